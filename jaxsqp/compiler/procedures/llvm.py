"""Writing a procedure, and all that it calls, as LLVM's text. The text is naive, and meant for LLVM's optimiser."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.instructions import Text, literal, type_of
from jaxsqp.compiler.ir import INDEX
from jaxsqp.compiler.procedures.translate import Translator, source_of
from jaxsqp.compiler.procedures.values import Address, Number, Variable, leaves, named, renamed

_UNSIGNED = np.dtype(np.uint64)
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


def _type_of(value: Number | Address | None) -> str:
    return "void" if value is None else "ptr" if isinstance(value, Address) else type_of(value.dtype, value.lanes)


def typed(value: Number | Address) -> str:
    return f"{_type_of(value)} {value.name}"


class _Function(Translator):
    def __init__(self, module: Module, function: Callable[..., Any], parameters: tuple[Any, ...]) -> None:
        super().__init__(function, module.real, module.lanes)
        self.text = Text()
        self.module, self.text.extras, self.parameters = module, module.extras, parameters
        self._stack: list[str] = []

    def definition(self, name: str, linkage: str) -> str:
        names, body = source_of(self.function)
        for parameter, value in zip(names, self.parameters, strict=True):
            self.scope[parameter] = self._variable(value, parameter) if isinstance(value, Number | Address) else value
        self._block(body)
        head = f"{_type_of(self.result)} @{name}({', '.join(map(typed, leaves(self.parameters)))})"
        # Without the attribute, the optimiser would turn loops into calls of C's library.
        lines = [f'define {linkage} {head} nounwind "no-builtins" {{', "entry:", *self._stack, *self.text.lines]
        return "\n".join([*lines, "unreachable" if self.result else "ret void", "}"])

    def literal(self, number: Any, dtype: np.dtype) -> str:
        return literal(number, dtype)

    def convert(self, number: Number, dtype: np.dtype, lanes: int) -> str:
        name = self.text.convert(number.name, number.dtype, dtype, number.lanes)
        return name if number.lanes == lanes else self.text.splat(name, dtype, lanes)

    def compute(self, op: str, dtype: np.dtype, lanes: int, operands: list[str]) -> str:
        # `//` and `%` take no negative operands, so a power of two needs only a shift or a mask.
        return self.text.compute(op, _UNSIGNED if dtype == INDEX and op in ("div", "rem") else dtype, lanes, operands)

    def offset(self, vector: Address, index: Any) -> Address:
        entry = f"getelementptr {type_of(vector.dtype)}, {typed(vector)}, {typed(self.converted(index, INDEX))}"
        return named(vector, self.text.let(entry))

    def read(self, place: Variable | Address, lanes: int = 1) -> Any:
        if isinstance(place, Variable):
            return named(place.first, self.text.let(f"load {_type_of(place.first)}, ptr {place.place}"))
        name = self.text.let(f"load {type_of(place.dtype, lanes)}, {typed(place)}, align {place.dtype.itemsize}")
        number = Number(place.dtype, lanes, name)
        return number if place.dtype.kind == "f" else self.converted(number, INDEX)

    def write(self, place: Variable | Address, value: Any) -> None:
        value = self.held(value)
        if isinstance(place, Address):
            value = self.converted(value, place.dtype, value.lanes)
            self.text.lines.append(f"store {typed(value)}, {typed(place)}, align {place.dtype.itemsize}")
        else:
            assert named(value, "") == named(place.first, ""), "A variable of a procedure must keep its type."
            self.text.lines.append(f"store {typed(value)}, ptr {place.place}")

    def _allocate(self, kind: str) -> str:
        place = f"%{self.text.name()}"
        self._stack.append(f"{place} = alloca {kind}")
        return place

    def _variable(self, value: Any, name: str) -> Variable:
        value = self.held(value)
        variable = Variable(value, self._allocate(_type_of(value)))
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

    def _kept(self, value: Any, name: str) -> Any:
        return value

    def _return(self, value: Number | None) -> None:
        self.text.lines.append(f"ret {typed(value) if value else 'void'}")
        self.text.start(self.text.name())

    def _call(self, function: Callable[..., Any], args: Sequence[Any]) -> Number | None:
        name, result = self.module.define(function, args)
        call = f"call {_type_of(result)} @{name}({', '.join(map(typed, leaves(tuple(args))))})"
        if result is None:
            self.text.lines.append(call)
        return result and named(result, self.text.let(call))

    def _in_parallel(self, function: Callable[..., Any], most: Any, *args: Any) -> None:
        """The threads get the arguments in a structure on this one's stack."""
        args = tuple(self._passed(function, source_of(function)[0], (0, 1, *args)))
        shared, name = leaves(args)[2:], self.module.new_name("part")
        kind = f"{{{', '.join(map(_type_of, shared))}}}"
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

    def _lane(self, register: Number, lane: int) -> Number:
        return Number(register.dtype, 1, self.text.let(f"extractelement {typed(register)}, i32 {lane}"))

    def _total(self, register: Number) -> Number:
        return Number(self.real, 1, self.text.across_lanes("add", [register.name], self.real, register.lanes))
