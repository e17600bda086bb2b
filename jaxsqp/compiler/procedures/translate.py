"""Writing a procedure, and all that it calls, as LLVM's text. The text is naive, and meant for LLVM's optimiser."""

import ast
import builtins
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.instructions import Text
from jaxsqp.compiler.ir import BOOL, Unsupported
from jaxsqp.compiler.procedures.values import (
    Address,
    Arithmetic,
    Number,
    Variable,
    is_known,
    leaves,
    named,
    renamed,
    typed,
)
from jaxsqp.jaxpr import procedures

# `void FORK(ptr function, ptr arguments, i64 most)` calls `function(part, parts, arguments)` for each part.
FORK = "jaxsqp.fork"


class Module:
    """The functions of one entry, for this dtype of floats and so many lanes."""

    def __init__(self, real: np.dtype, lanes: int) -> None:
        self.real, self.lanes = real, lanes
        self.extras: dict[str, str] = {}
        self.forks = False
        self._defined: dict[Hashable, _Defined] = {}
        self._numbers = itertools.count()

    def text(self) -> str:
        return "\n".join(self.extras.values())

    def new_name(self, stem: str) -> str:
        return f"{stem}.{next(self._numbers)}"

    def define(self, function: Callable[..., Any], args: Sequence[Any], exported_as: str = "") -> "_Defined":
        """The procedure, for arguments of these types."""
        parameters = renamed(tuple(args), (f"%argument{k}" for k in itertools.count()))
        if (function, parameters) not in self._defined:
            writer, name = _Function(self, function, parameters), exported_as or self.new_name(function.__name__)
            self.extras[name] = writer.definition(name, "" if exported_as else "internal")
            self._defined[function, parameters] = _Defined(name, writer.result)
        return self._defined[function, parameters]


class _Defined(NamedTuple):
    name: str
    result: Number | None


@functools.cache
def _definitions(module: str) -> dict[str, ast.FunctionDef]:
    if module not in procedures.SOURCES:
        raise Unsupported(f"the source of {module}, which cannot be read")
    return {node.name: node for node in ast.parse(procedures.SOURCES[module]).body if isinstance(node, ast.FunctionDef)}


def _source(function: Callable[..., Any]) -> tuple[list[str], list[ast.stmt]]:
    """Its parameters' names, and its statements."""
    node = _definitions(function.__module__)[function.__name__]
    return [each.arg for each in node.args.args], node.body[ast.get_docstring(node) is not None :]


class _Function(Arithmetic):
    """It has a method for each kind of node in Python's syntax tree that a procedure may hold.

    Attributes:
        scope: what each local name stands for.
        result: the type that it returns, once a `return` has shown that.
    """

    def __init__(self, module: Module, function: Callable[..., Any], parameters: tuple[Any, ...]) -> None:
        super().__init__(Text(), module.real)
        self.module, self.text.extras, self.function, self.parameters = module, module.extras, function, parameters
        self.scope: dict[str, Any] = {}
        self.result: Number | None = None
        self._stack: list[str] = []

    def definition(self, name: str, linkage: str) -> str:
        names, body = _source(self.function)
        for parameter, value in zip(names, self.parameters, strict=True):
            self.scope[parameter] = self._variable(value) if isinstance(value, Number | Address) else value
        self._block(body)
        head = f"{_type_of(self.result)} @{name}({', '.join(map(typed, leaves(self.parameters)))})"
        # Without the attribute, the optimiser would turn loops into calls of C's library.
        lines = [f'define {linkage} {head} nounwind "no-builtins" {{', "entry:", *self._stack, *self.text.lines]
        return "\n".join([*lines, "unreachable" if self.result else "ret void", "}"])

    def _block(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self._visit(statement)

    def _visit(self, node: ast.AST) -> Any:
        return getattr(self, f"_on_{type(node).__name__.lower()}")(node)

    def _allocate(self, kind: str) -> str:
        place = f"%{self.text.name()}"
        self._stack.append(f"{place} = alloca {kind}")
        return place

    def _variable(self, value: Any) -> Variable:
        value = self.held(value)
        variable = Variable(value, self._allocate(value.type))
        self.write(variable, value)
        return variable

    def _jump(self, label: str) -> None:
        self.text.lines.append(f"br label %{label}")

    def _branch(self, test: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> None:
        labels, done = (self.text.name(), self.text.name()), self.text.name()
        self.text.lines.append(f"br {typed(self.held(test))}, label %{labels[0]}, label %{labels[1]}")
        for label, write in zip(labels, (if_true, if_false), strict=True):
            self.text.start(label)
            write()
            self._jump(done)
        self.text.start(done)

    def _repeat(self, test: Callable[[], Any], step: Callable[[], None]) -> None:
        head, body, done = self.text.name(), self.text.name(), self.text.name()
        self._jump(head)
        self.text.start(head)
        self.text.lines.append(f"br {typed(self.held(test()))}, label %{body}, label %{done}")
        self.text.start(body)
        step()
        self._jump(head)
        self.text.start(done)

    # Statements.

    def _on_expr(self, node: ast.Expr) -> None:
        self._visit(node.value)

    def _on_assign(self, node: ast.Assign) -> None:
        value = self._visit(node.value)
        for target in node.targets:
            self._assign(target, value)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Tuple):
            for each, part in zip(target.elts, value, strict=True):
                self._assign(each, part)
        elif isinstance(target, ast.Name) and not isinstance(self.scope.get(target.id), Variable):
            self.scope[target.id] = value if isinstance(value, tuple | list) else self._variable(value)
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
            return
        counter = self._variable(counted.start)

        def goes_on() -> Number:
            return self.binary(ast.Lt() if counted.step > 0 else ast.Gt(), self.read(counter), counted.stop)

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
        self.text.lines.append(f"ret {typed(self.result) if self.result else 'void'}")
        self.text.start(self.text.name())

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
            return value if isinstance(value, list) else self._variable(value)

        (loop,) = node.generators
        return self._unroll(loop.target, self._visit(loop.iter), entry)

    def _on_subscript(self, node: ast.Subscript) -> Any:
        container = self._visit(node.value)
        if isinstance(node.slice, ast.Slice):
            assert node.slice.lower is not None and node.slice.upper is None
            return self.offset(container, self._visit(node.slice.lower))
        index = self._visit(node.slice)
        if isinstance(container, Number):
            return Number(container.dtype, 1, self.text.let(f"extractelement {typed(container)}, i32 {index}"))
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
        outcome = self._variable(self._visit(node.values[0]))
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
        names, body = _source(function)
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

    def _call(self, function: Callable[..., Any], args: Sequence[Any]) -> Number | None:
        name, result = self.module.define(function, args)
        call = f"call {_type_of(result)} @{name}({', '.join(map(typed, leaves(tuple(args))))})"
        if result is None:
            self.text.lines.append(call)
        return result and named(result, self.text.let(call))

    def _in_parallel(self, function: Callable[..., Any], most: Any, *args: Any) -> None:
        """The threads get the arguments in a structure on this one's stack."""
        args = tuple(self._passed(function, _source(function)[0], (0, 1, *args)))
        shared, name = leaves(args)[2:], self.module.new_name("part")
        kind = f"{{{', '.join(each.type for each in shared)}}}"
        fields = [f"%field{k}" for k in range(len(shared))]
        call = ", ".join(map(typed, leaves(renamed(args, iter(["%part", "%parts", *fields])))))
        lines = [
            f"define internal void @{name}(i64 %part, i64 %parts, ptr %arguments) nounwind {{",
            f"%all = load {kind}, ptr %arguments",
            *(f"{field} = extractvalue {kind} %all, {k}" for k, field in enumerate(fields)),
            f"call void @{self.module.define(function, args).name}({call})",
            "ret void }",
        ]
        self.module.extras[name], self.module.forks = "\n".join(lines), True

        structure, place = "poison", self._allocate(kind)
        for k, each in enumerate(shared):
            structure = self.text.let(f"insertvalue {kind} {structure}, {typed(each)}, {k}")
        self.text.lines.append(f"store {kind} {structure}, ptr {place}")
        self.text.lines.append(f"call void @{FORK}(ptr @{name}, ptr {place}, {typed(self.held(most))})")

    def _extreme(self, a: Any, b: Any, *, function: Callable[..., Any]) -> Any:
        return function(a, b) if is_known(a) and is_known(b) else self.apply(function.__name__, a, b)

    def _total(self, register: Number) -> Number:
        return Number(self.real, 1, self.text.across_lanes("add", [register.name], self.real, register.lanes))


def _type_of(result: Number | None) -> str:
    return "void" if result is None else result.type


class _Range(NamedTuple):
    """Its step is known when compiling."""

    start: Any
    stop: Any
    step: int = 1


def _reversed(writer: _Function, numbers: _Range) -> _Range:
    assert numbers.step == 1
    return _Range(writer.apply("sub", numbers.stop, 1), writer.apply("sub", numbers.start, 1), -1)


_BUILT_IN: dict[Any, Callable[..., Any]] = {
    range: lambda _, *limits: _Range(*limits) if len(limits) > 1 else _Range(0, *limits),
    reversed: _reversed,
    min: functools.partial(_Function._extreme, function=min),
    max: functools.partial(_Function._extreme, function=max),
    float: lambda writer, number: writer.converted(number, writer.real),
    procedures.lanes: lambda writer: writer.module.lanes,
    procedures.unrolled: lambda _, *limits: range(*limits),
    procedures.zeros: lambda writer: Number(writer.real, writer.module.lanes, "zeroinitializer"),
    procedures.load: lambda writer, vector, start: writer.read(writer.offset(vector, start), writer.module.lanes),
    procedures.store: lambda writer, vector, start, register: writer.write(writer.offset(vector, start), register),
    procedures.total: _Function._total,
    procedures.in_parallel: _Function._in_parallel,
}
