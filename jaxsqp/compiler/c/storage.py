"""Where each buffer lies in C: in the workspace, in a constant table, or in what a function is given.

The workspace is a structure with one array for each type, so no byte is ever read as two types. No function calls
itself, so each has a fixed part of those arrays, beyond the parts of all its callers.
"""

import collections
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.c import syntax
from jaxsqp.compiler.c.ranges import entries_of
from jaxsqp.compiler.ir import Buffer, Call, Function
from jaxsqp.compiler.outlining import flow_of


class Member(NamedTuple):
    """An array in the structure of the inputs or of the outputs. `path` is like "memory.plan.state"."""

    path: str
    shape: tuple[int, ...]


class Place(NamedTuple):
    """Some entries of a C array, from `start` on.

    Attributes:
        array: its expression. That of a member without a shape is the scalar itself.
        parameter: the name and the declaration of what a function needs in order to reach it.
    """

    array: str
    start: int
    size: int
    parameter: tuple[str, str] | None
    is_scalar: bool = False

    def overlaps(self, other: "Place") -> bool:
        return self.array == other.array and max(self.start, other.start) < min(self.end, other.end)

    @property
    def end(self) -> int:
        return self.start + self.size

    def pointer(self, index: int = 0) -> str:
        return f"&{self.entry(str(index))}" if self.is_scalar or self.start + index else self.array

    def entry(self, index: str) -> str:
        """The constant part of the index is added to the start."""
        if self.is_scalar:
            return self.array
        start = self.start
        while isinstance(index, syntax.Expression) and index.sign == "+" and index.operands[1].isdigit():
            start, index = start + int(index.operands[1]), index.operands[0]
        if index.isdigit():
            return syntax.subscript(self.array, str(start + int(index)))
        if not start:
            return syntax.subscript(self.array, index)
        # An int has only 16 bits on some processors, and a longer constant then has a longer type.
        index = syntax.bare(index) if start + self.size < 2**15 or start >= 2**16 else index
        is_sum = getattr(index, "sign", "") in ("+", "-")
        return syntax.subscript(self.array, f"{start} + {index}" if is_sum else syntax.binary(str(start), "+", index))


class Storage:
    """That of one file.

    Attributes:
        workspace: how many entries of each dtype it has.
        tables: the definitions of the constant tables that have been asked for.
    """

    def __init__(
        self, entry: Function, name: str, inputs: Sequence[Member], outputs: Sequence[Member], names: syntax.Names
    ) -> None:
        self.entry, self.name, self.names = entry, name, names
        self.members = {"input": [inputs[k] for k in entry.inputs], "output": outputs}
        self.workspace_parameter = "w", f"{name}_workspace *restrict w"
        self.tables: list[str] = []
        self.workspace: collections.Counter[np.dtype] = collections.Counter()
        self._table_names: dict[Buffer, str] = {}
        self._starts: dict[Function, collections.Counter[np.dtype]] = {entry: collections.Counter()}
        for function in (entry, *reversed(entry.subroutines)):
            if function in self._starts:
                self._lay_out(function)

    def _lay_out(self, function: Function) -> None:
        """Its callers have been laid out."""
        ends = self._starts[function].copy()
        for buffer in flow_of(function.body.items).buffers:
            if buffer.kind == "scratch" and buffer.size:
                ends[buffer.dtype] = max(ends[buffer.dtype], self.place(function, buffer).end)
        self.workspace |= ends
        for item in function.body.walk():
            if type(item) is Call:
                self._starts[item.callee] = self._starts.get(item.callee, collections.Counter()) | ends

    def place(self, function: Function, buffer: Buffer, reader: Any = None) -> Place:
        """A constant table is named after the origin of its first `reader`."""
        kind = syntax.type_of(buffer.dtype)
        if buffer.kind == "scratch":
            start = self._starts[function][buffer.dtype] + buffer.offset // buffer.dtype.itemsize
            return Place(f"w->{syntax.suffix(buffer.dtype)}", start, buffer.size, self.workspace_parameter)
        if buffer.kind == "constant":
            return Place(self._table(buffer, function.origins.get(reader)), 0, buffer.size, None)
        qualifier = "" if buffer.kind == "output" else "const "
        if function is not self.entry:
            name = f"{'result' if buffer.kind == 'output' else 'argument'}{buffer.offset}"
            return Place(name, 0, buffer.size, (name, f"{qualifier}{kind} *restrict {name}"))
        member, name = self.members[buffer.kind][buffer.offset], buffer.kind.removesuffix("put")
        array = f"{name}->{member.path}"
        if len(member.shape) > 1:
            array = syntax.cast(f"{qualifier}{kind} *", f"&{array}")
        parameter = name, f"{qualifier}{self.name}_{buffer.kind}s *restrict {name}"
        return Place(array, 0, math.prod(member.shape), parameter, is_scalar=not member.shape)

    def _table(self, buffer: Buffer, origin: Any) -> str:
        if buffer not in self._table_names:
            word = {"f": "numbers", "b": "flags"}.get(buffer.dtype.kind, "indices")
            name = self._table_names[buffer] = self.names.new(f"{stem_of(origin)}_{word}")
            entries = [syntax.literal(each, buffer.dtype) for each in entries_of(self.entry, buffer).tolist()]
            opening = f"static const {syntax.type_of(buffer.dtype)} {name}[{buffer.size}] = {{"
            self.tables.append("\n".join(syntax.listed(opening, entries, "};")))
        return self._table_names[buffer]


def stem_of(origin: Any) -> str:
    """The start of a name for something from this Python function, such as `filter_accepts`."""
    if origin is None:
        return "main_part"
    file = origin.file.rpartition("/")[2].removesuffix(".py")
    function = syntax.identifier(origin.function.rpartition(".")[2]).lower()
    return f"{file}_{function}" if not function.startswith(file) or "_" not in function else function
