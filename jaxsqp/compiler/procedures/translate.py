"""Reading a procedure's source. `llvm.py` and `../c/procedures.py` write what it does in their languages."""

import abc
import ast
import builtins
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.ir import BOOL, Unsupported
from jaxsqp.compiler.procedures.values import Address, Arithmetic, Number, Variable, is_known
from jaxsqp.jaxpr import procedures


@functools.cache
def _definitions(module: str) -> dict[str, ast.FunctionDef]:
    if module not in procedures.SOURCES:
        raise Unsupported(f"the source of {module}, which cannot be read")
    return {node.name: node for node in ast.parse(procedures.SOURCES[module]).body if isinstance(node, ast.FunctionDef)}


def source_of(function: Callable[..., Any]) -> tuple[list[str], list[ast.stmt]]:
    """Its parameters' names, and its statements."""
    node = _definitions(function.__module__)[function.__name__]
    return [each.arg for each in node.args.args], node.body[ast.get_docstring(node) is not None :]


def names_in(*nodes: ast.AST, context: type = ast.expr_context) -> set[str]:
    """With the `context` ast.Store, only those that are assigned."""
    names = (each for node in nodes for each in ast.walk(node) if isinstance(each, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, context)}


def _may_change_its_value(node: ast.Assign) -> bool:
    """Whether one of several targets may be something that the right side reads."""
    targets = [each for target in node.targets for each in getattr(target, "elts", [target])]
    if len(targets) == 1:
        return False
    return not all(isinstance(each, ast.Name) and each.id not in names_in(node.value) for each in targets)


class Translator(Arithmetic):
    """It has a method for each kind of node in Python's syntax tree that a procedure may hold.

    Attributes:
        scope: what each local name stands for.
        result: the type that it returns, once a `return` has shown that.
    """

    def __init__(self, function: Callable[..., Any], real: np.dtype, lanes: int) -> None:
        super().__init__(real)
        self.function, self.lanes = function, lanes
        self.scope: dict[str, Any] = {}
        self.result: Number | None = None
        self._target = "item"

    def _block(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self._visit(statement)

    def _visit(self, node: ast.AST) -> Any:
        return getattr(self, f"_on_{type(node).__name__.lower()}")(node)

    # What a back end writes.

    @abc.abstractmethod
    def _variable(self, value: Any, name: str) -> Variable:
        """A new one, which starts with this value."""

    @abc.abstractmethod
    def _kept(self, value: Any, name: str) -> Any:
        """The value or the tuple, in a form that later assignments do not change."""

    @abc.abstractmethod
    def _branch(self, test: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> None: ...

    @abc.abstractmethod
    def _repeat(self, test: Callable[[], Any], step: Callable[[], None]) -> None: ...

    @abc.abstractmethod
    def _return(self, value: Number | None) -> None: ...

    @abc.abstractmethod
    def _call(self, function: Callable[..., Any], args: Sequence[Any]) -> Number | None: ...

    @abc.abstractmethod
    def _in_parallel(self, function: Callable[..., Any], most: Any, *args: Any) -> None: ...

    @abc.abstractmethod
    def _lane(self, register: Number, lane: int) -> Number: ...

    @abc.abstractmethod
    def _total(self, register: Number) -> Number: ...

    # Statements.

    def _on_expr(self, node: ast.Expr) -> None:
        self._visit(node.value)

    def _on_assign(self, node: ast.Assign) -> None:
        self._target = ast.unparse(node.targets[0])
        value = self._visit(node.value)
        if (isinstance(node.targets[0], ast.Name) and isinstance(value, tuple)) or _may_change_its_value(node):
            value = self._kept(value, self._target)
        for target in node.targets:
            self._assign(target, value)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for each, part in zip(target.elts, value, strict=True):
                self._assign(each, part)
        elif isinstance(target, ast.Name) and not isinstance(self.scope.get(target.id), Variable):
            self.scope[target.id] = value if isinstance(value, tuple | list) else self._variable(value, target.id)
        else:
            self.write(self._place(target), value)

    def _place(self, node: ast.expr) -> Variable | Address:
        if isinstance(node, ast.Name):
            return self.scope[node.id]
        assert isinstance(node, ast.Subscript)
        return self._entry(self._visit(node.value), self._visit(node.slice))

    def _entry(self, container: Any, index: Any) -> Any:
        return container[index] if isinstance(container, list) else self.offset(container, index)

    def _on_augassign(self, node: ast.AugAssign) -> None:
        place = self._place(node.target)
        self.write(place, self._combine(node.op, self.read(place), node.value))

    def _on_if(self, node: ast.If) -> None:
        if is_known(test := self._visit(node.test)):
            self._block(node.body if test else node.orelse)
        else:
            self._branch(test, lambda: self._block(node.body), lambda: self._block(node.orelse))

    def _on_while(self, node: ast.While) -> None:
        self._repeat(lambda: self._visit(node.test), lambda: self._block(node.body))

    def _on_for(self, node: ast.For) -> None:
        if isinstance(counted := self._visit(node.iter), range):
            self._unroll(node.target, counted, lambda: self._block(node.body))
        else:
            self._count(node, counted)

    def _count(self, node: ast.For, counted: "Range") -> None:
        counter, stop = self._variable(counted.start, "counter"), self._kept(counted.stop, "stop")

        def goes_on() -> Number:
            return self.binary(ast.Lt() if counted.step > 0 else ast.Gt(), self.read(counter), stop)

        def step() -> None:
            self._assign(node.target, self.read(counter))
            self._block(node.body)
            self.write(counter, self.apply("add", self.read(counter), counted.step))

        self._repeat(goes_on, step)

    def _unroll(self, counter: ast.expr, numbers: range, body: Callable[[], Any]) -> list[Any]:
        assert isinstance(counter, ast.Name)
        results = []
        for number in numbers:
            self.scope[counter.id] = number
            results.append(body())
        self.scope.pop(counter.id, None)
        return results

    def _on_return(self, node: ast.Return) -> None:
        self.result = None if node.value is None else self.held(self._visit(node.value))
        self._return(self.result)

    # Expressions.

    def _on_constant(self, node: ast.Constant) -> Any:
        return node.value

    def _on_name(self, node: ast.Name) -> Any:
        for names in (self.scope, self.function.__globals__, vars(builtins)):
            if node.id in names:
                return self.read(names[node.id]) if isinstance(names[node.id], Variable) else names[node.id]
        raise NameError(node.id)

    def _on_attribute(self, node: ast.Attribute) -> Any:
        return getattr(self._visit(node.value), node.attr)

    def _on_tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(map(self._visit, node.elts))

    def _on_listcomp(self, node: ast.ListComp) -> list[Any]:
        def entry() -> Any:
            value = self._visit(node.elt)
            return value if isinstance(value, list) else self._variable(value, self._target)

        (loop,) = node.generators
        return self._unroll(loop.target, self._visit(loop.iter), entry)

    def _on_subscript(self, node: ast.Subscript) -> Any:
        container = self._visit(node.value)
        if isinstance(node.slice, ast.Slice):
            assert node.slice.lower is not None and node.slice.upper is None
            return self.offset(container, self._visit(node.slice.lower))
        index = self._visit(node.slice)
        if isinstance(container, Number):
            return self._lane(container, index)
        entry = self._entry(container, index)
        return entry if isinstance(entry, list) else self.read(entry)

    def _on_unaryop(self, node: ast.UnaryOp) -> Any:
        assert isinstance(node.op, ast.USub)
        value = self._visit(node.operand)
        return -value if is_known(value) else self.apply("neg", value)

    def _on_binop(self, node: ast.BinOp) -> Any:
        return self._combine(node.op, self._visit(node.left), node.right)

    def _combine(self, sign: ast.operator, left: Any, right: ast.expr) -> Any:
        """a ± b·c is fused here, so that its rounding is the same wherever it stands."""
        if not (
            isinstance(sign, ast.Add | ast.Sub) and isinstance(right, ast.BinOp) and isinstance(right.op, ast.Mult)
        ):
            return self.binary(sign, left, self._visit(right))
        first, second = self._visit(right.left), self._visit(right.right)
        if self.held(first).dtype != self.real:
            return self.binary(sign, left, self.binary(right.op, first, second))
        return self.apply("fma", first if isinstance(sign, ast.Add) else self.apply("neg", first), second, left)

    def _on_compare(self, node: ast.Compare) -> Any:
        (sign,), (right,) = node.ops, node.comparators
        return self.binary(sign, self._visit(node.left), self._visit(right))

    def _on_boolop(self, node: ast.BoolOp) -> Number:
        outcome = self._variable(self._visit(node.values[0]), "outcome")
        for operand in node.values[1:]:
            branches = (lambda operand=operand: self.write(outcome, self._visit(operand))), lambda: None
            self._branch(self.read(outcome), *(branches if isinstance(node.op, ast.And) else branches[::-1]))
        assert outcome.first.dtype == BOOL
        return self.read(outcome)

    def _on_call(self, node: ast.Call) -> Any:
        function, args = self._visit(node.func), list(map(self._visit, node.args))
        if function in _BUILT_IN:
            return _BUILT_IN[function](self, *args)
        if isinstance(function, type):
            return function(*args, **{str(each.arg): self._visit(each.value) for each in node.keywords})
        names, body = source_of(function)
        if len(body) == 1 and isinstance(body[0], ast.Return):
            return self._substituted(function, dict(zip(names, args, strict=True)), body[0].value)
        return self._call(function, self._passed(function, names, args))

    def _substituted(self, function: Callable[..., Any], scope: dict[str, Any], expression: Any) -> Any:
        """A procedure of one expression is written out, so it may return a named tuple."""
        outer = self.function, self.scope
        self.function, self.scope = function, scope
        value = self._visit(expression)
        self.function, self.scope = outer
        return value

    def _passed(self, function: Callable[..., Any], names: Sequence[str], args: Sequence[Any]) -> list[Any]:
        pairs = zip(names, args, strict=True)
        return [arg if function.__annotations__[name] is procedures.Static else self.held(arg) for name, arg in pairs]

    def _extreme(self, a: Any, b: Any, *, function: Callable[..., Any]) -> Any:
        return function(a, b) if is_known(a) and is_known(b) else self.apply(function.__name__, a, b)


class Range(NamedTuple):
    """Its step is known when compiling."""

    start: Any
    stop: Any
    step: int = 1


def _reversed(writer: Translator, numbers: Range) -> Range:
    assert numbers.step == 1
    return Range(writer.apply("sub", numbers.stop, 1), writer.apply("sub", numbers.start, 1), -1)


_BUILT_IN: dict[Any, Callable[..., Any]] = {
    range: lambda _, *limits: Range(*limits) if len(limits) > 1 else Range(0, *limits),
    reversed: _reversed,
    min: functools.partial(Translator._extreme, function=min),
    max: functools.partial(Translator._extreme, function=max),
    float: lambda writer, number: writer.converted(number, writer.real),
    procedures.lanes: lambda writer: writer.lanes,
    procedures.unrolled: lambda _, *limits: range(*limits),
    procedures.zeros: lambda writer: writer.converted(0.0, writer.real, writer.lanes),
    procedures.load: lambda writer, vector, start: writer.read(writer.offset(vector, start), writer.lanes),
    procedures.store: lambda writer, vector, start, register: writer.write(writer.offset(vector, start), register),
    procedures.total: lambda writer, register: writer._total(register),
    procedures.in_parallel: lambda writer, *args: writer._in_parallel(*args),
}
