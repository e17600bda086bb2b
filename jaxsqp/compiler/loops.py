"""Turning arrays into scalars or into fused loops.

A small array is computed entry by entry. A long one stays a formula for as long as it has one reader, and is then
written to a buffer by a nest of loops. It joins the last nest of its shape if all that it reads is ready by then.
A store that nothing loads is pruned later, so an array that is only read within its own nest takes no memory.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.arrays import (
    Array,
    Index,
    Shape,
    Stored,
    Table,
    View,
    compact,
    objects,
    row_major,
    squeezed,
    vector_axis,
)
from jaxsqp.compiler.builder import Builder
from jaxsqp.compiler.constants import Constants
from jaxsqp.compiler.ir import Buffer, Function, Loop, Position, Run, Store, Value

# A table may have this many entries if few of them differ, as in the derivatives of a formula of scalars.
LARGEST_TABLE = 4096
# Among up to so many values, comparing and selecting is quicker than a gather.
MOST_CHOICES = 3
# A formula of more operations is stored, which bounds the depth of Python's recursion.
LONGEST_FORMULA = 40
# A last axis shorter than this would leave too many lanes idle.
LONG_AXIS = 16
# An axis of up to so many vectors may be done all at once, and a longer one so many at a time.
MOST_VECTORS, VECTORS_A_TRIP = 16, 4
# Buffers start on such a boundary, and may be read this far past their end.
ALIGNMENT = 512


class Nest(NamedTuple):
    """Loops, the outermost first, each with the run that follows it; and their counters, by axis."""

    loops: list[tuple[Loop, Run]]
    counters: list[Value]

    @property
    def position(self) -> Position:
        return self.loops[0][0].blocks[0].position

    def index_for(self, shape: Shape, zero: Value) -> list[Value]:
        counters = iter(self.counters)
        return [zero if length == 1 else next(counters) for length in shape]


class Loops:
    """The arrays of one function.

    Attributes:
        small: the most entries that are computed one by one.
        lanes: how many entries a loop computes at once.
        per_row: whether new buffers belong to one row of a batch.
        constants: every long constant.
        subroutines: those that have been translated, by their jaxpr and the form of their arguments.
        kept: this function's buffers that outlast a call, by their keys.
        most_scalars_in_calls: no subroutine is called while `small` is larger. It is only in lanes, where a call would
            have to pass every scalar through memory.
    """

    def __init__(self, builder: Builder, small: int, lanes: int, may_call: bool = True) -> None:
        self.builder, self.small, self.lanes, self.per_row = builder, small, lanes, False
        self.constants = Constants()
        self._pool: dict[int, Buffer] = {}
        self._nests: dict[Shape, Nest] = {}
        self.subroutines: dict[Hashable, Function] = {}
        self.kept: dict[Hashable, Buffer] = {}
        self._is_entry = True
        self.most_scalars_in_calls = small if may_call else -1

    def for_subroutine(self) -> "Loops":
        """Those of a new function, which shares the constants and the subroutines."""
        inner = Loops(self.builder.for_subroutine(), self.small, self.lanes)
        inner.constants, inner._pool, inner.subroutines = self.constants, self._pool, self.subroutines
        inner._is_entry = False
        return inner

    def kept_buffer(self, key: Hashable, dtype: np.dtype, size: int) -> Buffer:
        """The buffer that all functions know by this key. When the program starts, its first entry is zero."""
        if key not in self.kept:
            body, kind = self.builder.body, "scratch" if self._is_entry else "output"
            self.kept[key] = Buffer(dtype, size, kind, body, body.first, is_kept=True)
            if self._is_entry:
                self.builder.prepend(Store(self.kept[key], self.builder.index(0), self.builder.constant(0, dtype)))
        return self.kept[key]

    def table(self, data: Any, dtype: np.dtype) -> Table:
        return Table(self.builder, np.asarray(data), dtype)

    def indices(self, shape: Shape) -> Iterator[tuple[Value, ...]]:
        return itertools.product(*([self.builder.index(k) for k in range(length)] for length in shape))

    def values(self, array: Array) -> np.ndarray:
        """Every entry, as an array of values."""
        if isinstance(array, Table):
            return array.values
        return objects(map(array.at, self.indices(array.shape)), array.shape)

    def generate(self, shape: Shape, dtype: np.dtype, entry: Callable[..., Value], *sources: Array, cost: int) -> Array:
        """The array whose entries are `entry(index, *sources)`."""
        if math.prod(shape) <= self.small:
            return self.table(objects((entry(index, *sources) for index in self.indices(shape)), shape), dtype)
        views = list(map(self.view, sources))
        ready = max((view.ready for view in views), default=())
        cost += sum(view.cost for view in views)
        return self._bounded(View(shape, dtype, lambda index: entry(index, *views), cost, ready, ready), views)

    def _bounded(self, view: View, sources: Sequence[View]) -> View:
        view.depth = 1 + max((source.depth for source in sources), default=0)
        return self.store(view) if max(view.cost, view.depth) > LONGEST_FORMULA else view

    def reindex(self, array: Array, shape: Shape, source: Callable[[Any], Any], in_step: bool = False) -> Array:
        """The array whose entry at `index` is the one at `source(index)`, which gets values or NumPy's index arrays.

        With `in_step`, only axes of length one come or go.
        """
        if not math.prod(shape):
            return self.table(np.zeros(shape, array.dtype), array.dtype)
        if isinstance(array, Table):
            data = compact(array.data)
            places = zip(source(np.indices(shape, sparse=True)), data.shape, strict=True)
            picked = np.asarray(data[tuple(place if length > 1 else 0 for place, length in places)], data.dtype)
            return self.table(picked if picked.shape == shape else np.broadcast_to(picked, shape), array.dtype)
        assert isinstance(array, View)
        if math.prod(shape) > array.size:
            array = self.view(self.share(array))

        def entry(index: Index, array: Array) -> Value:
            return array.at([i if type(i) is Value else self.builder.index(i) for i in source(index)])

        result = self.generate(shape, array.dtype, entry, array, cost=0)
        if in_step and type(result) is View:
            result.ready_in_step = array.ready_in_step
        return result

    def broadcast(self, array: Array, shape: Shape, axes: Sequence[int] | None = None) -> Array:
        """As `lax.broadcast_in_dim`; by default the axes match from the first."""
        if array.shape == shape and (axes is None or list(axes) == sorted(axes)):
            return array
        if isinstance(array, Table) and not array.shape:
            return self.table(np.broadcast_to(array.data, shape), array.dtype)
        pairs = list(zip(range(len(array.shape)) if axes is None else axes, array.shape, strict=True))
        in_step = math.prod(shape) == array.size and pairs == sorted(pairs)
        return self.reindex(array, shape, lambda index: [index[a] if n > 1 else 0 for a, n in pairs], in_step)

    def map(self, function: Callable[..., Value], dtype: np.dtype, *arrays: Array, most: int | None = None) -> Array:
        """`function` of the matching entries. It is done by scalars if at most `most` of them need any work."""
        shape, most = arrays[0].shape, self.small if most is None else most
        if math.prod(shape) <= most:
            columns = [self.values(array).ravel().tolist() for array in arrays]
            return self.table(objects(map(function, *columns), shape), dtype)
        if (table := self._map_distinct(function, dtype, arrays, most)) is not None:
            return table
        views = list(map(self.view, arrays))
        result = View(
            shape,
            dtype,
            lambda index: function(*(view.at(index) for view in views)),
            1 + sum(view.cost for view in views),
            max(view.ready for view in views),
            max(view.ready_in_step for view in views),
        )
        return self._bounded(result, views)

    def _map_distinct(self, function: Any, dtype: np.dtype, arrays: Sequence[Array], most: int) -> Table | None:
        tables = [array for array in arrays if isinstance(array, Table)]
        if len(tables) < len(arrays):
            return None
        shape = np.broadcast_shapes(*(compact(table.data).shape for table in tables))
        if math.prod(shape) > LARGEST_TABLE:
            return None
        columns = [np.broadcast_to(compact(table.values), shape).ravel().tolist() for table in tables]
        rows, zero = list(zip(*columns, strict=True)), self.builder.structural_zero(dtype)
        distinct = dict.fromkeys(rows)
        if sum(zero not in row for row in distinct) > most:
            return None
        found = {row: function(*row) for row in distinct}
        return self.table(np.broadcast_to(objects(map(found.__getitem__, rows), shape), arrays[0].shape), dtype)

    def share(self, array: Array) -> Array:
        """The same array, fit to be read many times."""
        return self.store(array) if isinstance(array, View) and array.cost else array

    def addressable(self, array: Array) -> Array:
        """The same array, fit to be read at an index that is not known yet."""
        return self.view(array) if isinstance(array, Table) and compact(array.data).size > self.small else array

    def view(self, array: Array) -> View:
        """The same array, fit to be read in a loop."""
        if isinstance(array, View):
            return array
        assert isinstance(array, Table)
        if array.in_memory is None or array.in_memory[0].closed:
            array.in_memory = self.builder.block, self._table_as_view(array)
        return array.in_memory[1]

    def _table_as_view(self, table: Table) -> View:
        data = compact(table.data)
        if self.constants.once(_is_uniform, data):
            value = table.at([self.builder.index(0)] * data.ndim)
            return View(table.shape, table.dtype, lambda _: value, 0, value.run.position, value.run.position)
        if (numbers := table.numbers()) is not None:
            stored = self.constant(compact(numbers))
        elif data.size > self.small and (repeated := self._repeated(table)) is not None:
            return repeated
        else:
            stored = self.allocate(data.shape, table.dtype)
            self._write_entries(stored, self.table(data, table.dtype))
        if data.shape == table.shape:
            return stored
        strides = tuple(stride * (length > 1) for stride, length in zip(stored.strides, data.shape, strict=True))
        return Stored(stored.buffer, table.shape, strides, stored.start)

    def _repeated(self, table: Table) -> View | None:
        """A table in which a few values recur, as a choice among them or a gather from a list of them."""
        data = compact(table.data)
        places = {value: k for k, value in enumerate(dict.fromkeys(data.flat))}
        if sum(value.op != "constant" for value in data.flat) <= 4 * len(places) + 32:
            return None
        codes = np.array([places[value] for value in data.flat]).reshape(data.shape)
        choices = self.table(objects(places, (len(places),)), table.dtype)
        listed = choices if len(places) <= MOST_CHOICES else self.view(choices)
        ready = listed.ready if isinstance(listed, View) else max(value.run.position for value in places)
        where = self.view(self.table(np.broadcast_to(codes, table.shape), codes.dtype))
        return View(table.shape, table.dtype, lambda index: listed.at([where.at(index)]), 0, ready, ready)

    def constant(self, data: np.ndarray) -> Stored:
        (strides, size), body = self.layout(data.shape), self.builder.body
        offset = self.constants.offset_of(data, strides, size)
        if offset not in self._pool:
            self._pool[offset] = Buffer(data.dtype, size, "constant", body, body.first, offset)
        return Stored(self._pool[offset], data.shape, strides, self.builder.index(0))

    def layout(self, shape: Shape) -> tuple[Shape, int]:
        """The strides and the size. The vector axis comes last, padded to whole vectors."""
        if not shape:
            return (), 1
        axis = vector_axis(shape, LONG_AXIS)
        unit = self.lanes * (VECTORS_A_TRIP if self.lanes > 1 and shape[axis] > MOST_VECTORS * self.lanes else 1)
        length = -(-shape[axis] // unit) * unit
        # Rows that start at multiples of a large power of two would compete for a few sets of the cache.
        padded = (*shape[:axis], *shape[axis + 1 :], length + unit * (length % 256 == 0))
        *strides, _ = row_major(padded)
        return (*strides[:axis], 1, *strides[axis:]), math.prod(padded)

    def allocate(self, shape: Shape, dtype: np.dtype, *, plain: bool = False) -> Stored:
        """A new scratch array. A `plain` one is in NumPy's order, without padding."""
        strides, size = (row_major(shape), math.prod(shape)) if plain else self.layout(shape)
        buffer = Buffer(dtype, size, "scratch", self.builder.block, self.builder.floor, per_row=self.per_row)
        return Stored(buffer, shape, strides, self.builder.index(0), whole=not plain)

    def store(self, array: Array) -> Stored:
        """The array in a scratch buffer. Other arrays may share that, so it must not be changed."""
        if isinstance(array, Stored) and array.whole:
            return array
        if isinstance(array, Table) and array.size > self.small:
            return self.store(self.view(array))
        stored = self.allocate(array.shape, array.dtype)
        nest = self.write(stored, array)
        if nest is not None:
            index = nest.index_for(array.shape, self.builder.index(0))
            stored.just_written, stored.ready_in_step = nest.loops[-1][0].blocks[0].items[-1].operands, nest.position
            assert stored.just_written[0] is stored.address(index)
        return stored

    def copy(self, target: Stored, array: Array) -> None:
        """Overwrite all of `target`. Memory planning gives both one place if it can, and drops the copy."""
        source = self.store(array)
        if source.buffer is not target.buffer:
            loop, after = self.builder.new_loop(self.builder.block, target.buffer.size, self.lanes, True)
            value = self.builder.load(source.buffer, loop.counter)
            self.append_store(loop, Store(target.buffer, loop.counter, value, True))
            loop.copies = target.buffer, source.buffer
            target.refresh(after)

    def write(self, target: Stored, array: Array, *, overwrites: bool = False) -> Nest | None:
        """Put the array's entries into `target`. Returns the nest that does so, if any."""
        if not array.size:
            return None
        if array.size == 1 or (array.size <= self.small and isinstance(array, Table)):
            self._write_entries(target, array)
            return None
        view = self.view(array)
        nest = self.nest(
            array.shape, max(view.ready_in_step, target.ready if overwrites else target.start.run.position)
        )
        index = nest.index_for(array.shape, self.builder.index(0))
        self.append_store(nest.loops[-1][0], Store(target.buffer, target.address(index), view.at(index), target.whole))
        target.refresh(nest.loops[0][1])
        return nest

    def _write_entries(self, target: Stored, array: Array) -> None:
        """One store for each entry, except that a long table's constants are written by a loop first."""
        builder, values = self.builder, self.values(array)
        pairs = list(zip(self.indices(array.shape), values.flat, strict=True))
        if array.size > self.small and any(value.op == "constant" for value in values.flat):
            numbers = [value.detail if value.op == "constant" else 0 for value in values.flat]
            constants = self.table(np.array(numbers, array.dtype).reshape(array.shape), array.dtype)
            self.write(target, constants)
            pairs = [pair for pair in pairs if pair[1].op != "constant"]
        for store in [Store(target.buffer, target.address(index), value) for index, value in pairs]:
            target.refresh(builder.append(store, builder.block))

    def append_store(self, loop: Loop, store: Store) -> None:
        store.parent = loop.blocks[0]
        store.parent.items.append(store)

    def nest(self, shape: Shape, ready: Position) -> Nest:
        """Loops over this shape that start no sooner than `ready`."""
        shape = squeezed(shape)
        nest = self._nests.get(shape)
        usable = nest is not None and nest.loops[0][0].parent is self.builder.block
        if nest is None or not usable or nest.position < max(ready, self.builder.floor.position):
            axis = vector_axis(shape, LONG_AXIS)
            nest = self._nests[shape] = self.new_nest(shape, sorted(range(len(shape)), key=axis.__eq__), axis)
        return nest

    def new_nest(self, shape: Shape, order: Sequence[int], vector: int) -> Nest:
        """Loops over the axes in this order, of which one runs in lanes."""
        loops, counters, block = [], {}, self.builder.block
        for axis in order:
            loop, after = self.builder.new_loop(block, shape[axis], self.lanes if axis == vector else 1, True)
            loops.append((loop, after))
            block, counters[axis] = loop.blocks[0], loop.counter
        return Nest(loops, [counters[axis] for axis in range(len(shape))])

    def accumulate(self, loops: Sequence[tuple[Loop, Run]], op: str, identity: Value, term: Value) -> Value:
        """Combine `term` over all trips of these loops."""
        carries, first = [], identity
        for loop, after in loops:
            # Each lane starts from the identity, or the total so far would be counted once for each of them.
            carries.append((self.builder.new_carry(loop, identity if loop.lanes > 1 else first, after), first))
            first = carries[-1][0].current
        total = self.builder.binary(op, first, term)
        for carry, before in reversed(carries):
            carry.combine, total = op, self.builder.close_carry(carry, total)
            if carry.first is not before:
                total = self.builder.binary(op, before, total)
        return total


def _is_uniform(data: np.ndarray) -> bool:
    if data.dtype == object:
        return len(set(data.flat)) == 1
    bits = data.view(f"u{data.itemsize}")
    return bits.size > 0 and bool((bits == bits.flat[0]).all())
