"""The compiler's intermediate form: scalar values in nested loops and branches, with buffers for long arrays.

It has no vector instructions. A loop whose trips are independent is only marked, and `emit.py` runs it in lanes.
`c/` writes the same form as C.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

BOOL, BYTE, INDEX, FLOAT64 = np.dtype(bool), np.dtype(np.uint8), np.dtype(np.int64), np.dtype(np.float64)
DTYPES = frozenset(map(np.dtype, "bool int8 uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64".split()))

# Tuples of this kind compare in the order of the program's text.
Position = tuple[int, ...]


class Product(enum.Enum):
    """What is being made: code for this process, or an export. An export computes a float32 without any double."""

    IN_PROCESS = "in process"
    OBJECT_FILE = "object file"
    C_SOURCE = "C source"


class Unsupported(Exception):
    """The computation holds something that the compiler does not take. The message names it."""


class BackendFailure(Unsupported):
    """LLVM, or XLA's interface to foreign code, failed. Nothing in the computation is to blame."""

    def warn(self) -> None:
        warnings.warn(
            f"This solve runs through XLA, which is slower. Native code cannot be made because of {self}. Check that "
            'llvmlite is installed and up to date, or pass layout="xla" to choose XLA without this warning.',
            RuntimeWarning,
            stacklevel=1,  # The caller is JAX's lowering, or machine code.
        )


def _operator(op: str, *, reflected: bool = False) -> Any:
    def method(self: Value, other: Any) -> Value:
        if type(other) is not Value:
            other = self.builder.constant(other, self.dtype)
        return self.builder.binary(op, other, self) if reflected else self.builder.binary(op, self, other)

    return method


class Value:
    """One scalar, assigned once. Arithmetic on it adds instructions; `==` is identity, so use `equals`.

    Attributes:
        op: the operation. A "phi" is set by its loop or branch, and its `args` are all that it depends on.
        detail: a constant's number, a load's buffer, or a library function's name.
        run: where it is computed.
    """

    __slots__ = ("args", "builder", "detail", "dtype", "op", "run")

    def __init__(self, builder: Any, op: str, dtype: np.dtype, args: tuple[Value, ...], detail: Any, run: Run) -> None:
        self.builder, self.op, self.dtype, self.args, self.detail, self.run = builder, op, dtype, args, detail, run

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __le__ = _operator("lt"), _operator("le")
    __gt__, __ge__ = _operator("lt", reflected=True), _operator("le", reflected=True)
    equals, differs, remainder = _operator("eq"), _operator("ne"), _operator("rem")
    max, min = _operator("max"), _operator("min")
    # Without this, NumPy's scalars would try to make an array of a value.
    __array_ufunc__ = None

    def __neg__(self) -> Value:
        return self.builder.unary("neg", self)

    def __abs__(self) -> Value:
        return self.builder.unary("abs", self)

    def __invert__(self) -> Value:
        return self ^ ~self.dtype.type(0)

    def select(self, if_true: Any, if_false: Any) -> Value:
        """One of two values, by this boolean. One of them may be a plain number."""
        if type(if_true) is not Value:
            if_true = self.builder.constant(if_true, if_false.dtype)
        elif type(if_false) is not Value:
            if_false = self.builder.constant(if_false, if_true.dtype)
        return self.builder.select(self, if_true, if_false)

    def astype(self, dtype: Any) -> Value:
        return self.builder.convert(self, np.dtype(dtype))

    def view(self, dtype: Any) -> Value:
        return self.builder.bitcast(self, np.dtype(dtype))


@dataclasses.dataclass(eq=False, slots=True)
class Run:
    """The values that are computed between two statements. It can still grow after later statements are added."""

    block: Region
    position: Position
    values: list[Value] = dataclasses.field(default_factory=list)


class Region:
    """Runs of values, and statements, in order.

    Attributes:
        owner: the loop or branch whose body this is.
        closed: whether the builder has left it, so that its values are out of scope.
        is_rare, is_run_once: whether it is a branch that `arrays.rarely`, or `arrays.once`, has marked.
    """

    is_rare = is_run_once = False

    def __init__(self, position: Position, owner: Statement | None) -> None:
        self.position, self.owner, self.closed = position, owner, False
        self.items: list[Any] = []
        self.first = self.new_run()

    @property
    def end(self) -> Position:
        return (*self.position, len(self.items))

    def new_run(self) -> Run:
        self.items.append(Run(self, self.end))
        return self.items[-1]

    def walk(self) -> Iterator[Any]:
        """Every run and statement, those in inner blocks included."""
        waiting = self.items[::-1]
        while waiting:
            yield (item := waiting.pop())
            if type(item) is not Run:
                for inner in reversed(item.blocks):
                    waiting += reversed(inner.items)


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory for `size` entries.

    Attributes:
        kind: "scratch", "constant", "argument", "input" or "output". Only the first three may be read a vector past
            their end. An argument is one of those three that has been passed to a subroutine.
        block: the block that creates it.
        ready: the first run that may read it.
        offset: the number of an argument, an input or an output, and otherwise where it starts, in bytes.
        per_row: whether each row of a batch has its own.
        is_kept: whether it keeps its entries from one call of a subroutine to the next. It is scratch memory of the
            entry, and to the subroutines an output that they may read.
    """

    dtype: np.dtype
    size: int
    kind: str
    block: Region
    ready: Run
    offset: int = 0
    per_row: bool = False
    is_kept: bool = False


class Statement:
    """Anything with an effect or a body. `operands` are the values that it needs whenever it runs."""

    parent: Region
    blocks: tuple[Region, ...] = ()
    operands: tuple[Value, ...] = ()
    reads: tuple[Buffer, ...] = ()
    writes: tuple[Buffer, ...] = ()


class Store(Statement):
    """With `padded`, the buffer has room for whatever the spare lanes of a last vector would write."""

    def __init__(self, buffer: Buffer, index: Value, value: Value, padded: bool = False) -> None:
        self.writes, self.operands, self.padded = (buffer,), (index, value), padded


class Callback(Statement):
    """A call of a Python function, whose arguments and results are in buffers. It stays if it `has_effect`."""

    def __init__(self, function: Any, reads: tuple[Buffer, ...], writes: tuple[Buffer, ...], has_effect: bool) -> None:
        self.function, self.reads, self.writes, self.has_effect = function, reads, writes, has_effect


class Call(Statement):
    """A call of a subroutine. The last buffer that it writes, the `frame`, is the subroutine's scratch memory."""

    def __init__(
        self, callee: Function, reads: tuple[Buffer, ...], results: tuple[Buffer, ...], at: Run, has_effect: bool
    ) -> None:
        self.callee, self.frame, self.has_effect = callee, Buffer(BYTE, 0, "scratch", at.block, at), has_effect
        self.reads, self.writes = reads, (*results, self.frame)


class ProcedureCall(Statement):
    """A call of a procedure (`procedures/`), whose `arguments` are integers and buffers."""

    def __init__(
        self, entry: Any, arguments: list[int | Buffer], reads: tuple[Buffer, ...], writes: tuple[Buffer, ...]
    ) -> None:
        self.entry, self.arguments, self.reads, self.writes = entry, arguments, reads, writes


@dataclasses.dataclass(eq=False)
class Carry:
    """A value that a loop updates. If `combine` names an operation, partial results may be joined by it."""

    first: Value
    current: Value
    following: Value
    result: Value
    combine: str | None = None
    is_read_after: bool = True


class Loop(Statement):
    """`count` trips, at least one.

    Attributes:
        lanes: how many trips fit in one of the CPU's vectors, or 1 if they run one by one.
        vectors: how many such vectors run at once.
        over_array: whether it only computes the entries of arrays, so that memory planning takes it as one step.
        copies: (target, source), if it does nothing but copy a buffer.
        start, step: in C, where a loop may be unrolled, its counter runs over `range(start, count, step)`.
    """

    counter: Value
    start, step = 0, 1

    def __init__(self, count: int, lanes: int, over_array: bool) -> None:
        self.count, self.lanes, self.over_array, self.vectors = count, lanes, over_array, 1
        self.carries: list[Carry] = []
        self.copies: tuple[Buffer, Buffer] | None = None


class While(Statement):
    """Its blocks are the test and the body, and its operand is the test's outcome. See `arrays.seldom`."""

    carries: list[Carry]
    is_seldom = False


class If(Statement):
    """Its blocks are the two branches. Each phi's `args` are the condition and the two branches' values."""

    phis: list[Value]


@dataclasses.dataclass(eq=False)
class Function:
    """All that the passes work on: a function of the jaxpr's inputs whose numbers are in `inputs`.

    Attributes:
        rows: how many rows the batch has. If several, the body is a loop over them.
        row_lanes: how many of them run at once.
        constants: the bytes of the constant buffers.
        scratch: the bytes that the scratch buffers take, or None until they have their places.
        subroutines: of the entry, all that it calls at any depth. Each comes before its callers.
        parameters: of a subroutine, its buffers for what a call reads, then for the results, and last those in `kept`.
        kept: its buffers that outlast a call, by a key that is the same in every function.
        name: of a subroutine, what it computes.
        has_typed_memory: whether each dtype has scratch memory of its own, as C needs. A buffer's offset is then within
            that, and calls have no frames.
        origins: for C, the Python function that each value and statement comes from.
    """

    body: Region
    inputs: list[int]
    rows: int
    row_lanes: int
    constants: np.ndarray
    scratch: int | None = None
    subroutines: list[Function] = dataclasses.field(default_factory=list)
    parameters: list[Buffer] = dataclasses.field(default_factory=list)
    kept: dict[Any, Buffer] = dataclasses.field(default_factory=dict)
    name: str = ""
    has_typed_memory: bool = False
    origins: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether it holds a callback, at any depth. Ask only once it has been pruned."""
        items = self.body.walk()
        return any(type(item) is Callback or (type(item) is Call and item.callee.calls_back) for item in items)

    def bytes_of(self, buffer: Buffer) -> int:
        return (
            buffer.size
            * buffer.dtype.itemsize
            * (self.row_lanes if buffer.per_row and not self.has_typed_memory else 1)
        )
