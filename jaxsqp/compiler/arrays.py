"""The forms that an array takes while it is compiled: a table of scalars, a formula for an entry, or a buffer."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jaxsqp.compiler.builder import Builder
from jaxsqp.compiler.ir import Buffer, Position, Run, Value

Shape = tuple[int, ...]
Index = Sequence[Value]


def objects(values: Iterable[Any], shape: Shape) -> np.ndarray:
    return np.fromiter(values, object, math.prod(shape)).reshape(shape)


def compact(data: np.ndarray) -> np.ndarray:
    """The array with each axis along which it was broadcast cut to one entry."""
    return data[tuple(slice(None if stride else 1) for stride in data.strides)] if 0 in data.strides else data


def squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def vector_axis(shape: Shape, long_enough: int) -> int:
    """The axis whose entries lie side by side in memory and in a vector: the last, unless that is too short."""
    return max(range(len(shape)), key=lambda axis: (min(shape[axis], long_enough), axis))


def row_major(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Array:
    shape: Shape
    size: int
    dtype: np.dtype

    def at(self, index: Index) -> Value:
        """One entry. The index must be in range."""
        raise NotImplementedError


class Table(Array):
    """Every entry by itself, so that rearranging them costs nothing. `data` holds values, or else plain numbers."""

    def __init__(self, builder: Builder, data: np.ndarray, dtype: np.dtype) -> None:
        self.builder, self.data, self.dtype = builder, data, dtype
        self.shape, self.size, self.is_constant = data.shape, data.size, not data.dtype.hasobject
        self.in_memory: tuple[Any, View] | None = None
        self._values = None if self.is_constant else data

    @property
    def values(self) -> np.ndarray:
        if self._values is None:
            numbers = compact(self.data)
            constants = [self.builder.constant(number, self.dtype) for number in numbers.ravel().tolist()]
            values = objects(constants, numbers.shape)
            self._values = values if values.shape == self.shape else np.broadcast_to(values, self.shape)
        return self._values

    def entries(self) -> list[Value]:
        """Its values in NumPy's order."""
        flat = self.data.ravel().tolist()
        return [self.builder.constant(number, self.dtype) for number in flat] if self.is_constant else flat

    def numbers(self) -> np.ndarray | None:
        """Its entries as plain numbers, if all are constants."""
        if self.is_constant:
            return self.data
        values = compact(self.data)
        if any(value.op != "constant" for value in values.flat):
            return None
        numbers = np.array([value.detail for value in values.flat], self.dtype).reshape(values.shape)
        return np.broadcast_to(numbers, self.shape)

    def at(self, index: Index) -> Value:
        return self._choose(self.data, index)

    def _choose(self, data: Any, index: Index) -> Value:
        """An index that is not known yet picks its entry by a chain of selections."""
        if not index:
            entry = data[()] if isinstance(data, np.ndarray) else data
            return entry if type(entry) is Value else self.builder.constant(entry, self.dtype)
        first, rest = index[0], index[1:]
        if first.op == "constant":
            return self._choose(data[first.detail], rest)
        entry = self._choose(data[0], rest)
        for k in range(1, len(data) if data.strides[0] else 1):
            entry = first.equals(k).select(self._choose(data[k], rest), entry)
        return entry


@dataclasses.dataclass(eq=False)
class View(Array):
    """A formula for any entry. It adds no code until something reads it.

    Attributes:
        cost: roughly how many operations an entry takes, loads apart.
        ready: the first position at which any entry can be read.
        ready_in_step: the same for a loop over this shape that reads only the entry at its own index. That may
            be the very loop that computes what the formula reads.
        depth: how many formulas deep it is.
    """

    shape: Shape
    dtype: np.dtype
    formula: Callable[[Index], Value]
    cost: int = 0
    ready: Position = ()
    ready_in_step: Position = ()
    depth: int = 0

    def __post_init__(self) -> None:
        self.size = math.prod(self.shape)

    def at(self, index: Index) -> Value:
        return self.formula(index)


class Stored(View):
    """Entries in a buffer, at `start` plus the sum of the index times `strides`.

    Attributes:
        whole: whether it is all of a scratch buffer, laid out as every other of its shape.
        just_written: an address and its value, which the loop that writes them need not load again.
    """

    def __init__(self, buffer: Buffer, shape: Shape, strides: Shape, start: Value, whole: bool = False) -> None:
        self.buffer, self.strides, self.start, self.whole = buffer, strides, start, whole
        self.just_written: tuple[Value, Value] | None = None
        # It has no `formula`: its own method would make a cycle, which only the garbage collector could free.
        self.shape, self.dtype, self.size = shape, buffer.dtype, math.prod(shape)
        self.refresh()

    def refresh(self, after: Run | None = None) -> None:
        """Note that the buffer has been written, by a statement that comes before this run."""
        if after is not None and after.position > self.buffer.ready.position:
            self.buffer.ready = after
        self.ready = self.ready_in_step = max(self.buffer.ready.position, self.start.run.position)

    def address(self, index: Index) -> Value:
        known, unknown = 0, []
        for entry, stride in zip((self.start, *index), (1, *self.strides), strict=True):
            if entry.op == "constant":
                known += int(entry.detail) * stride
            elif stride:
                unknown.append(entry if stride == 1 else entry * stride)
        if not unknown:
            return self.start.builder.index(known)
        # The terms of outer loops are added first, so that their sum leaves the inner loops.
        unknown.sort(key=lambda term: term.run.position)
        total = sum(unknown[1:], unknown[0])
        return total + known if known else total

    def region(self, starts: Index, shape: Shape, steps: Shape | None = None) -> "Stored":
        """A part of it. If `shape` has fewer axes, the first ones are dropped."""
        strides = self.strides if steps is None else tuple(map(math.prod, zip(self.strides, steps, strict=True)))
        return Stored(self.buffer, shape, strides[len(strides) - len(shape) :], self.address(starts))

    def at(self, index: Index) -> Value:
        address = self.address(index)
        if self.just_written is not None and self.just_written[0] is address:
            return self.just_written[1]
        return address.builder.load(self.buffer, address)
