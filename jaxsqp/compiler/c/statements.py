"""A function of the intermediate form as functions of C.

A value that is read once is written where it is read. Until then it is *pending*, and it gets a variable after all if
something that it reads is about to change, or if a loop or a branch begins.
"""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxsqp.compiler import outlining
from jaxsqp.compiler.c import syntax
from jaxsqp.compiler.c.helpers import Helpers
from jaxsqp.compiler.c.operations import Operations
from jaxsqp.compiler.c.pieces import Piece, Pieces
from jaxsqp.compiler.c.procedures import Procedures
from jaxsqp.compiler.c.ranges import Ranges
from jaxsqp.compiler.c.storage import Place, Storage, stem_of
from jaxsqp.compiler.c.syntax import INDENT
from jaxsqp.compiler.c.unrolling import unroll
from jaxsqp.compiler.ir import (
    BOOL,
    Buffer,
    Call,
    Carry,
    Function,
    If,
    Loop,
    ProcedureCall,
    Region,
    Run,
    Store,
    Value,
    While,
)

# Operands get variables until they take at most so many characters together, so that most lines fit.
LONGEST_OPERANDS = 70
COUNTERS = "ijklm"
# A comment names at most so many of the functions whose work one loop does.
MOST_ORIGINS = 3


@dataclasses.dataclass
class Unit:
    """What the functions of one file share.

    Attributes:
        definitions: each comes before its callers.
        subroutines: the name of each, and the names of the parameters that it turned out to need.
    """

    storage: Storage
    names: syntax.Names
    helpers: Helpers
    procedures: Procedures
    clock: str
    reads_clock: bool = False
    definitions: list[str] = dataclasses.field(default_factory=list)
    subroutines: dict[Function, tuple[str, list[str]]] = dataclasses.field(default_factory=dict)


class _Known(NamedTuple):
    """A value's expression. `reads` has the places in memory, and the loops' variables, on which that depends."""

    text: str
    reads: frozenset[Place | Value] = frozenset()


class Scope:
    """What the C functions that are made of one function of the intermediate form share."""

    def __init__(self, function: Function, unit: Unit) -> None:
        unroll(function)
        self.function, self.unit = function, unit
        self.operations, self.pieces = Operations(Ranges(function), unit.helpers), Pieces(function)
        self.variables: dict[Value, str] = {}
        self._count = 0

    def new_variable(self, value: Value) -> str:
        """A real number is an x, an integer an n, and a condition a c. Its name is the same in every piece."""
        self._count += 1
        self.variables[value] = f"{ {'f': 'x', 'b': 'c'}.get(value.dtype.kind, 'n') }{self._count}"
        return self.variables[value]


class Writer:
    """It writes the body of one C function.

    Attributes:
        parameters: the declarations of those that its buffers need, by name.
        depth: how many counted loops enclose the point that is being written, those of its callers included.
    """

    def __init__(self, scope: Scope, depth: int = 0) -> None:
        self.scope, self.unit, self.operations, self.depth = scope, scope.unit, scope.operations, depth
        self.lines: list[str] = []
        self.parameters: dict[str, str] = {}
        self._indent = INDENT
        self._pending: dict[Value, _Known] = {}
        self._repeated: dict[Value, _Known] = {}
        self._last_comment = ""
        self._is_in_array = self._is_unrolled = False

    def define(self, name: str, about: str, more_parameters: Sequence[str] = ()) -> list[str]:
        """Add the whole function to the file. Returns the names of the parameters that its buffers need."""
        needed = sorted(self.parameters, key=lambda name: (name != "w", name.rstrip("0123456789"), len(name), name))
        declarations = [*map(self.parameters.__getitem__, needed), *more_parameters]
        head = syntax.listed(f"static void {name}(", declarations or ["void"], ") {")
        self.unit.definitions.append("\n".join([*syntax.comment(about), *head, *self.lines, "}"]))
        return needed

    # Lines.

    def _line(self, text: str) -> None:
        self.lines.append(self._indent + text)

    def _call_line(self, name: str, args: Sequence[str]) -> None:
        self.lines += syntax.listed(f"{name}(", args, ");", self._indent)

    @contextlib.contextmanager
    def _nested(self, opening: str) -> Iterator[None]:
        self._line(f"{opening} {{")
        self._indent += INDENT
        yield
        assert not self._pending
        self._indent = self._indent.removesuffix(INDENT)
        self._line("}")

    def _origins(self, items: Sequence[Any]) -> list[Any]:
        """The Python functions that these items come from, those that wrote the most first."""
        origins = self.scope.function.origins
        parts = (part for item in outlining.within(items) for part in getattr(item, "values", (item,)))
        return [origin for origin, _ in collections.Counter(filter(None, map(origins.get, parts))).most_common()]

    def _origin(self, item: Any) -> list[Any]:
        """For a loop over an array, where its work comes from. For any other item, where it comes from itself."""
        is_array = type(item) is Run or getattr(item, "over_array", False)
        return self._origins([item]) if is_array else [self.scope.function.origins.get(item)]

    def _comment(self, origins: Sequence[Any]) -> None:
        """Say where the next lines come from, unless that has just been said."""
        text = "; ".join(str(origin).removeprefix("jaxsqp/") for origin in origins[:MOST_ORIGINS] if origin)
        if text and text != self._last_comment and not self._is_in_array:
            self.lines += syntax.comment(text, self._indent)
            self._last_comment = text

    # Values.

    def _take(self, value: Value) -> _Known:
        if value.op == "constant":
            return _Known(syntax.literal(value.detail, value.dtype))
        if known := self._pending.pop(value, None) or self._repeated.get(value):
            return known
        return _Known(self.scope.variables[value], frozenset([value] if value.op == "phi" else []))

    def _text(self, value: Value) -> str:
        return syntax.bare(self._take(value).text)

    def _declare(self, value: Value, text: str) -> None:
        self._comment(self._origin(value))
        self._line(f"const {self.operations.type_of(value)} {self.scope.new_variable(value)} = {syntax.bare(text)};")

    def _settle(self, is_affected: Callable[[Place | Value], bool] | None = None) -> None:
        """Give a variable to each pending value that reads something which is affected, or else to all."""
        for value, known in list(self._pending.items()):
            if is_affected is None or any(map(is_affected, known.reads)):
                self._declare(value, self._pending.pop(value).text)

    def _place(self, buffer: Buffer, reader: Any) -> Place:
        place = self.unit.storage.place(self.scope.function, buffer, reader)
        self.parameters.update([place.parameter] if place.parameter else [])
        return place

    def _value(self, value: Value) -> None:
        if not self.scope.pieces.uses[value]:  # Unrolling leaves some indices unused.
            return None
        if value.op == "call" and not value.args:
            self.unit.reads_clock = True
            return self._declare(value, syntax.call(self.unit.clock))
        self._settle_operands(value)
        args = list(map(self._take, value.args))
        reads = frozenset[Place | Value]().union(*(arg.reads for arg in args))
        if value.op == "load":
            place = self._place(value.detail, value)
            text, reads = place.entry(args[0].text), reads | {place}
        else:
            text = self.operations.written(value, [arg.text for arg in args])
        known = _Known(text, reads)
        if self._is_shifted_index(value):
            self._repeated[value] = known
        elif self.scope.pieces.uses[value] == 1:
            self._pending[value] = known
        else:
            self._declare(value, text)

    def _settle_operands(self, value: Value) -> None:
        texts = {arg: self._pending[arg].text for arg in value.args if arg in self._pending}
        is_logical = value.dtype == BOOL and value.op in ("and", "or")
        for arg in sorted(texts, key=lambda arg: -len(texts[arg])):
            # Clang suspects that && was meant if an operand of & calls a function.
            if sum(map(len, texts.values())) > LONGEST_OPERANDS or (is_logical and syntax.has_call(texts[arg])):
                self._declare(arg, self._pending.pop(arg).text)
                del texts[arg]

    def _is_shifted_index(self, value: Value) -> bool:
        """Whether it is like `i + 3`, in a loop over an array. That is written out wherever it is read."""
        if not (self._is_in_array and value.op == "add" and value.args[1].op == "constant"):
            return False
        is_stable = value.args[0] in self.scope.variables or value.args[0] in self._repeated
        return is_stable and self.operations.is_index(value)

    # Statements.

    def block(self, block: Region) -> None:
        self._items(self.scope.pieces.of(block))

    def _items(self, items: Sequence[Any]) -> None:
        for item in items:
            if type(item) is Run:
                for value in item.values:
                    self._value(value)
            else:
                _STATEMENTS[type(item)](self, item)

    def _store(self, store: Store) -> None:
        place = self._place(store.writes[0], store)
        if self._is_unrolled:  # With all their loads ahead of any store, the trips fit into vectors.
            self._settle()
        index, value = self._take(store.operands[0]).text, self._text(store.operands[1])
        self._settle(lambda read: isinstance(read, Place) and read.overlaps(place))
        self._comment(self._origin(store))
        self._line(syntax.assignment(place.entry(index), value))

    def _start(self, loop: Loop | While) -> None:
        """Declare the variables that the loop changes."""
        firsts = [self._text(carry.first) for carry in loop.carries]
        self._settle()
        self._comment(self._origin(loop))
        for carry, first in zip(loop.carries, firsts, strict=True):
            name = self.scope.variables[carry.result] = self.scope.new_variable(carry.current)
            self._line(f"{self.operations.type_of(carry.current)} {name} = {first};")

    def _advance(self, carries: Sequence[Carry]) -> None:
        """Give them their next values, as if all at once."""
        changing = [carry for carry in carries if carry.following is not carry.current]
        nexts = [self._take(carry.following) for carry in changing]
        earlier: set[Place | Value] = set()
        for k, carry in enumerate(changing):
            if nexts[k].reads & earlier:
                name = f"next_{self.scope.variables[carry.current]}"
                self._line(f"const {self.operations.type_of(carry.current)} {name} = {syntax.bare(nexts[k].text)};")
                nexts[k] = _Known(name)
            earlier.add(carry.current)
        for carry, known in zip(changing, nexts, strict=True):
            self._line(syntax.assignment(self.scope.variables[carry.current], known.text))

    def _copy(self, loop: Loop) -> bool:
        """Write the loop as a call, if it only copies consecutive entries to another place. Returns whether it does."""
        stores = [item for item in loop.blocks[0].items if type(item) is not Run]
        if loop.carries or loop.step > 1 or len(stores) != 1 or type(stores[0]) is not Store:
            return False
        (index, entry), (buffer,) = stores[0].operands, stores[0].writes
        if entry.op != "load" or entry.run.block is not loop.blocks[0]:
            return False
        to, since = _shift(index, loop), _shift(entry.args[0], loop)
        target, source = self._place(buffer, loop), self._place(entry.detail, entry)
        if to is None or since is None or target.overlaps(source):
            return False
        self._settle()
        pointers = [place.pointer(shift + loop.start) for place, shift in ((target, to), (source, since))]
        self._call_line(self.unit.helpers.copy(buffer.dtype), [*pointers, str(loop.count - loop.start)])
        return True

    def _loop(self, loop: Loop) -> None:
        if self._copy(loop):
            return
        self._start(loop)
        name = COUNTERS[self.depth] if self.depth < len(COUNTERS) else f"i{self.depth}"
        self.scope.variables[loop.counter] = name
        step = f"{name}++" if loop.step == 1 else f"{name} += {loop.step}"
        outer = self.depth, self._is_in_array, self._is_unrolled
        self._is_unrolled |= loop.step > 1
        self.depth, self._is_in_array = self.depth + 1, self._is_in_array or loop.over_array
        with self._nested(
            f"for ({self.operations.type_of(loop.counter)} {name} = {loop.start}; {name} < {loop.count}; {step})"
        ):
            self.block(loop.blocks[0])
            self._advance(loop.carries)
        self.depth, self._is_in_array, self._is_unrolled = outer

    def _while(self, loop: While) -> None:
        self._start(loop)
        head = len(self.lines)
        with self._nested("for (;;)"):
            self.block(loop.blocks[0])
            test = self._take(loop.operands[0]).text
            if len(self.lines) == head + 1:
                self.lines[head] = self.lines[head].replace("for (;;)", f"while ({test})")
            else:
                self._line(f"if ({syntax.logical_not(test)}) break;")
            self.block(loop.blocks[1])
            self._advance(loop.carries)

    def _branch(self, branch: If) -> None:
        test = self._take(branch.operands[0]).text
        self._settle()
        self._comment(self._origin(branch))
        self._declare_unset(branch.phis)
        for side, block in enumerate(branch.blocks, 1):
            if side == 2 and not (block.items or branch.phis):
                return
            if side == 2:
                self.lines.pop()
            with self._nested(f"if ({test})" if side == 1 else "} else"):
                self.block(block)
                for phi in branch.phis:
                    self._line(f"{self.scope.variables[phi]} = {self._text(phi.args[side])};")

    def _declare_unset(self, values: Sequence[Value]) -> None:
        by_type = collections.defaultdict(list)
        for value in values:
            name = self.scope.variables.get(value) or self.scope.new_variable(value)
            by_type[self.operations.type_of(value)].append(name)
        for kind, names in by_type.items():
            self.lines += syntax.listed(f"{kind} ", names, ";", self._indent)

    def _piece(self, piece: Piece) -> None:
        self._settle()
        inner, variables, type_of = Writer(self.scope, self.depth), self.scope.variables, self.operations.type_of
        inner._items(piece.items)
        inner._settle()
        for value in piece.outputs:
            inner._line(f"*out_{variables[value]} = {variables[value]};")
        origins = self._origin(piece.items[0]) if len(piece.items) == 1 else self._origins(piece.items)
        name = self.unit.names.new(stem_of(next(iter(origins), None)))
        scalars = [f"{type_of(value)} {variables[value]}" for value in piece.inputs]
        scalars += [f"{type_of(value)} *out_{variables[value]}" for value in piece.outputs]
        needed = inner.define(name, _about(origins), scalars)
        self.parameters |= inner.parameters
        self._declare_unset(piece.outputs)
        outputs = [f"&{variables[value]}" for value in piece.outputs]
        self._call_line(name, [*needed, *map(variables.__getitem__, piece.inputs), *outputs])
        self._last_comment = ""

    def _call(self, call: Call) -> None:
        self._settle()
        callee, unit = call.callee, self.unit
        if callee not in unit.subroutines:
            inner, name = Writer(Scope(callee, unit)), unit.names.new(callee.name or "shared_part")
            inner.block(callee.body)
            about = f"The subroutine {callee.name}. It reads its arguments, and writes its results."
            unit.subroutines[callee] = name, inner.define(name, about)
        name, needed = unit.subroutines[callee]
        own = (unit.storage.place(callee, parameter).array for parameter in callee.parameters)
        buffers = dict(zip(own, (*call.reads, *call.writes[:-1]), strict=True))
        self.parameters.update([unit.storage.workspace_parameter] if "w" in needed else [])
        self._comment(self._origin(call))
        self._call_line(
            name, [self._place(buffers[each], call).pointer() if each in buffers else each for each in needed]
        )

    def _procedure_call(self, call: ProcedureCall) -> None:
        self._settle()
        name, needed = self.unit.procedures.entry(call)
        arguments = (call.arguments[k] for k in needed)
        self._comment(self._origin(call))
        self._call_line(
            name, [str(each) if isinstance(each, int) else self._place(each, call).pointer() for each in arguments]
        )


def _shift(index: Value, loop: Loop) -> int | None:
    """The constant by which it exceeds the loop's counter, if there is one."""
    if index.op == "add" and index.args[1].op == "constant":
        inner = _shift(index.args[0], loop)
        return None if inner is None else inner + int(index.args[1].detail)
    return 0 if index is loop.counter else None


def _about(origins: Sequence[Any]) -> str:
    if not origins or origins[0] is None:
        return "A part of the exported function."
    summary = origins[0].summary and f', whose docstring says: "{origins[0].summary}"'
    return f"{'From' if len(origins) == 1 else 'Mostly from'} {origins[0]}{summary or '.'}"


_STATEMENTS: dict[type, Any] = {
    Store: Writer._store,
    Loop: Writer._loop,
    While: Writer._while,
    If: Writer._branch,
    Piece: Writer._piece,
    Call: Writer._call,
    ProcedureCall: Writer._procedure_call,
}
