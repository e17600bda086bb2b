"""A procedure, and all that it calls, as C. It keeps the names that it has in Python, and starts no thread.

A named tuple becomes a variable for each field. A register becomes a *pack*, a structure of a few numbers, which a
compiler can keep in a vector register if the processor has those.
"""

import ast
import contextlib
import inspect
import itertools
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.c import syntax
from jaxsqp.compiler.c.helpers import Helpers
from jaxsqp.compiler.c.syntax import INDENT, SIGNS, bare
from jaxsqp.compiler.ir import BOOL, INDEX, Buffer, ProcedureCall
from jaxsqp.compiler.procedures.translate import Range, Translator, names_in, source_of
from jaxsqp.compiler.procedures.values import Address, Number, Variable, is_known, leaves, named, renamed


class _Defined(NamedTuple):
    """`needed` has the numbers of the parameters that it reads, which are all that it takes."""

    name: str
    needed: list[int]
    result: Number | None


class Procedures:
    """Those of one file. Each of the `definitions` comes before its callers."""

    def __init__(self, names: syntax.Names, helpers: Helpers, vector_bytes: int) -> None:
        self.names, self.helpers, self.vector_bytes = names, helpers, vector_bytes
        self.definitions: list[str] = []
        self._defined: dict[Hashable, _Defined] = {}

    def entry(self, call: ProcedureCall) -> tuple[str, list[int]]:
        """The name of its function, and the numbers of the arguments that this takes."""
        read_only = iter([isinstance(each, Buffer) and each not in call.writes for each in call.arguments])

        def marked(leaf: Number | Address, _: str) -> Number | Address:
            is_read_only = next(read_only)
            return Address(leaf.dtype, is_read_only=is_read_only) if isinstance(leaf, Address) else leaf

        return self.define(call.entry.function, _mapped(marked, call.entry.types, ""), call.entry.real)[:2]

    def define(self, function: Callable[..., Any], args: Sequence[Any], real: np.dtype) -> _Defined:
        types = renamed(tuple(args), itertools.repeat(""))
        if (function, types, real) not in self._defined:
            name = self.names.new(f"{function.__module__.rpartition('.')[2]}_{function.__name__}")
            writer = _Function(self, function, real)
            text, needed = writer.definition(name, types)
            self.definitions.append(text)
            self._defined[function, types, real] = _Defined(name, needed, writer.result)
        return self._defined[function, types, real]


def _mapped(function: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    """The same structure, with `function(leaf, its name)` for each number and address."""
    if not isinstance(value, tuple):
        return function(value, name) if isinstance(value, Number | Address) else value
    fields = getattr(value, "_fields", None)
    labels = [f"{name}_{field}" for field in fields] if fields else [name] * len(value)
    parts = [_mapped(function, part, label) for part, label in zip(value, labels, strict=True)]
    return type(value)(*parts) if fields else tuple(parts)


class _Line(NamedTuple):
    """If it only assigns a variable, that is its `target`, and `text` is what follows the name."""

    indent: str
    text: str
    target: str = ""


class _Function(Translator):
    """An expression is only text until a statement uses it. All variables but counters are declared at the top."""

    def __init__(self, owner: Procedures, function: Callable[..., Any], real: np.dtype) -> None:
        super().__init__(function, real, owner.vector_bytes // real.itemsize)
        self.owner, self.helpers, self.names = owner, owner.helpers, syntax.Names()
        self._lines: list[_Line] = []
        self._indent = INDENT
        self._locals: list[Number | Address] = []
        self._counters: dict[str, str] = {}

    def definition(self, name: str, types: Sequence[Any]) -> tuple[str, list[int]]:
        """Its text, and the numbers of the parameters that it needs."""
        parameters: list[Number | Address] = []
        names, body = source_of(self.function)
        for parameter, given in zip(names, types, strict=True):
            value = _mapped(lambda leaf, label: named(leaf, self.names.new(label)), given, parameter)
            self.scope[parameter] = Variable(value, value.name) if isinstance(value, Number | Address) else value
            parameters += leaves(value)
        self._block(body)
        read = self._drop_unread()
        needed = [k for k, parameter in enumerate(parameters) if parameter.name in read]
        returned = self._declaration(named(self.result, name)) if self.result else f"void {name}"
        about = (inspect.getdoc(self.function) or "").split("\n\n")[0]
        lines = [
            *syntax.comment(f"{self.function.__module__.replace('.', '/')}.py: {self.function.__name__}. {about}"),
            *syntax.listed(f"static {returned}(", [self._declaration(parameters[k]) for k in needed], ") {"),
            *self._declarations([each for each in self._locals if each.name in read]),
            *(line.indent + line.target + line.text for line in self._lines),
            "}",
        ]
        return "\n".join(lines), needed

    def _drop_unread(self) -> set[str]:
        """Remove the assignments of variables that nothing reads, of which compilers warn. Returns those it reads."""
        while True:
            read = set(re.findall(r"\w+", " ".join(line.text for line in self._lines)))
            kept = [line for line in self._lines if not line.target or line.target in read]
            if len(kept) == len(self._lines):
                return read
            self._lines = kept

    def _type(self, value: Number | Address) -> str:
        if isinstance(value, Address):
            return "const " * value.is_read_only + syntax.type_of(value.dtype)
        return syntax.type_of(value.dtype) if value.lanes == 1 else self.helpers.pack(value.dtype, value.lanes)

    def _declaration(self, value: Number | Address) -> str:
        return f"{self._type(value)} {_declarator(value)}"

    def _declarations(self, variables: list[Number | Address]) -> Iterator[str]:
        for kind, alike in itertools.groupby(sorted(variables, key=self._type), self._type):
            yield from syntax.listed(f"{kind} ", list(map(_declarator, alike)), ";", INDENT)

    def _line(self, text: str, target: str = "") -> None:
        self._lines.append(_Line(self._indent, text, target))

    @contextlib.contextmanager
    def _nested(self, opening: str) -> Iterator[None]:
        self._line(f"{opening} {{")
        self._indent += INDENT
        yield
        self._indent = self._indent.removesuffix(INDENT)
        self._line("}")

    def _on_pack(self, op: str, *operands: str) -> str:
        return syntax.call(self.helpers.on_pack(op, self.real, self.lanes), *operands)

    # Arithmetic.

    def literal(self, number: Any, dtype: np.dtype) -> str:
        return syntax.literal(number, dtype)

    def convert(self, number: Number, dtype: np.dtype, lanes: int) -> str:
        text = number.name
        if number.dtype != dtype and text.isdigit():
            text = self.literal(int(text), dtype)
        elif number.dtype != dtype:
            text = syntax.cast(syntax.type_of(dtype), bare(text), keeps_number=dtype == INDEX)
        return text if number.lanes == lanes else self._on_pack("splat", text)

    def compute(self, op: str, dtype: np.dtype, lanes: int, operands: list[str]) -> str:
        if lanes > 1:
            return self._on_pack(op, *operands)
        if op in ("max", "min"):
            return syntax.call(self.helpers.operation(op, dtype), *map(bare, operands))
        return syntax.negative(*operands) if op == "neg" else syntax.binary(operands[0], SIGNS[op], operands[1])

    def _combine(self, sign: ast.operator, left: Any, right: ast.expr) -> Any:
        """Whether to fuse a product with its sum is left to the compiler."""
        return self.binary(sign, left, self._visit(right))

    def offset(self, vector: Address, index: Any) -> Address:
        text = self.converted(index, INDEX).name
        return vector if text == "0" else named(vector, syntax.binary(vector.name, "+", bare(text)))

    def read(self, place: Variable | Address, lanes: int = 1) -> Any:
        if isinstance(place, Variable):
            return named(place.first, place.place)
        if lanes > 1:
            return Number(place.dtype, lanes, self._on_pack("load", place.name))
        number = Number(place.dtype, 1, _first_entry(place))
        return number if place.dtype.kind == "f" else self.converted(number, INDEX)

    def write(self, place: Variable | Address, value: Any) -> None:
        value = self.held(value)
        if isinstance(place, Variable):
            assert named(value, "") == named(place.first, ""), "A variable of a procedure must keep its type."
            self._line(f" = {bare(value.name)};", target=place.place)
        elif value.lanes > 1:
            self._line(f"{self._on_pack('store', place.name, value.name)};")
        else:
            self._line(syntax.assignment(_first_entry(place), self.converted(value, place.dtype).name))

    # Statements.

    def _new_variable(self, like: Number | Address, name: str) -> Variable:
        self._locals.append(named(like, self.names.new(name)))
        return Variable(like, self._locals[-1].name)

    def _variable(self, value: Any, name: str) -> Variable:
        variable = self._new_variable(self.held(value), name)
        self.write(variable, value)
        return variable

    def _kept(self, value: Any, name: str) -> Any:
        return _mapped(lambda leaf, label: self.read(self._variable(leaf, label)), value, name)

    def _branch(self, test: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> None:
        with self._nested(f"if ({self.held(test).name})"):
            if_true()
        closing = self._lines.pop()
        end = len(self._lines)
        with self._nested("} else"):
            if_false()
        if len(self._lines) == end + 2:
            self._lines[end:] = [closing]

    def _repeat(self, test: Callable[[], Any], step: Callable[[], None]) -> None:
        head = len(self._lines)
        with self._nested("for (;;)"):
            outcome = self.held(test()).name
            if len(self._lines) == head + 1:
                self._lines[head] = self._lines[head]._replace(text=f"while ({outcome}) {{")
            else:
                self._line(f"if ({syntax.logical_not(outcome)}) break;")
            step()

    def _count(self, node: ast.For, counted: Range) -> None:
        """As C's own `for`, if nothing else assigns the counter. It then cannot be read after the loop."""
        assert isinstance(node.target, ast.Name)
        target, assigned = node.target.id, names_in(*node.body, context=ast.Store)
        if target in self.scope or target in assigned:
            return super()._count(node, counted)
        if target not in self._counters:
            self._counters[target] = self.names.new(target)
        name, start, stop = self._counters[target], self.held(counted.start).name, counted.stop
        reads_memory = any(isinstance(each, ast.Subscript) for each in ast.walk(node.iter))
        if not is_known(stop) and (reads_memory or names_in(node.iter) & assigned):
            stop = self._kept(stop, f"{target}_stop")
        test = syntax.binary(name, "<" if counted.step > 0 else ">", self.held(stop).name)
        step = {1: f"{name}++", -1: f"{name}--"}.get(counted.step, f"{name} += {counted.step}")
        self.scope[target] = Variable(Number(INDEX), name)
        with self._nested(f"for (int64_t {name} = {bare(start)}; {test}; {step})"):
            self._block(node.body)
        del self.scope[target]

    def _on_boolop(self, node: ast.BoolOp) -> Number:
        """As C's own operator, unless an operand calls a procedure."""
        if any(isinstance(each, ast.Call) for each in ast.walk(node)):
            return super()._on_boolop(node)
        text, *others = (self.held(self._visit(operand)).name for operand in node.values)
        for other in others:
            text = syntax.binary(text, "&&" if isinstance(node.op, ast.And) else "||", other)
        return Number(BOOL, 1, text)

    def _return(self, value: Number | None) -> None:
        self._line(f"return {bare(value.name)};" if value else "return;")

    def _call(self, function: Callable[..., Any], args: Sequence[Any]) -> Number | None:
        """It is a statement of its own, so that it stays in its place among the reads of memory."""
        name, needed, result = self.owner.define(function, args, self.real)
        passed = leaves(tuple(args))
        variable = self._new_variable(result, "returned") if result else None
        opening = f"{variable.place} = {name}(" if variable else f"{name}("
        for line in syntax.listed(opening, [bare(passed[k].name) for k in needed], ");", self._indent):
            self._lines.append(_Line("", line))
        return self.read(variable) if variable else None

    def _in_parallel(self, function: Callable[..., Any], most: Any, *args: Any) -> None:
        self._call(function, self._passed(function, source_of(function)[0], (0, 1, *args)))

    def _lane(self, register: Number, lane: int) -> Number:
        return Number(register.dtype, 1, f"{register.name}.lane[{lane}]")

    def _total(self, register: Number) -> Number:
        return Number(self.real, 1, self._on_pack("total", register.name))


def _declarator(value: Number | Address) -> str:
    return "*" * isinstance(value, Address) + value.name


def _first_entry(vector: Address) -> str:
    return syntax.subscript(*getattr(vector.name, "operands", None) or (vector.name, "0"))
