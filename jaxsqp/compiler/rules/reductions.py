"""Sums and extremes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsqp.compiler.arrays import Array, Index, Stored, Table, View, objects, squeezed, vector_axis
from jaxsqp.compiler.ir import Store, Value
from jaxsqp.compiler.loops import LARGEST_TABLE, LONG_AXIS, Loops
from jaxsqp.compiler.rules import elementwise, shapes

# A reduction of this many entries is written out, so that it can fuse with what reads it.
SHORT = 6
# A product of matrices is computed in tiles of so many rows.
TILE = 4


def identity(op: str, dtype: np.dtype) -> Any:
    """What this reduction gives for no entries."""
    if op == "and":
        return ~dtype.type(0)
    if op not in ("max", "min") or dtype.kind == "b":
        return dtype.type(op in ("mul", "min"))
    low, high = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return dtype.type(low if op == "max" else high)


def _combined(op: str, terms: Sequence[Value]) -> Value:
    """A sum runs in order, so that each product fuses with it. Anything else is a tree, whose depth is less."""
    binary = functools.partial(terms[0].builder.binary, op)
    if op in ("add", "mul") or len(terms) < 4:
        return functools.reduce(binary, terms)
    return binary(_combined(op, terms[: len(terms) // 2]), _combined(op, terms[len(terms) // 2 :]))


def _key(op: str, x: Value) -> Value:
    """An integer in the same order as the float, with NaN as the extreme. A loop compares those far faster."""
    limits = np.iinfo(f"i{x.dtype.itemsize}")
    return x.equals(x).select(elementwise.flipped(x.view(limits.dtype)), limits.max if op == "max" else limits.min)


def reduce(loops: Loops, op: str, array: Array, axes: Sequence[int], most: int, along: int | None = None) -> Array:
    """Reduce by scalars if at most `most` entries matter, and otherwise in loops, with `along` in lanes."""
    kept = [axis for axis in range(len(array.shape)) if axis not in axes]
    shape, count = tuple(array.shape[axis] for axis in kept), math.prod(array.shape[axis] for axis in axes)
    dtype = array.dtype
    if count == 0:
        return loops.table(np.broadcast_to(identity(op, dtype), shape), dtype)
    if count == 1:
        return shapes.reshape(loops, array, shape)
    if isinstance(array, Table) and array.is_constant and op in ("and", "or") and array.size <= 2**24:
        return loops.table(getattr(np, f"bitwise_{op}").reduce(array.data, tuple(axes)), dtype)
    if array.size <= most or (op == "add" and _nonzeros(loops, array) <= most):
        rows = loops.values(array).transpose(*kept, *axes).reshape(-1, count).tolist()
        return loops.table(objects((_combined(op, row) for row in rows), shape), dtype)
    if count <= SHORT and (math.prod(shape) > 1 or isinstance(array, Table) or count < loops.lanes // 2):
        inverse, rests = np.argsort([*kept, *axes]), list(loops.indices(tuple(array.shape[axis] for axis in axes)))

        def entry(index: Index, array: Array) -> Value:
            return _combined(op, [array.at([(*index, *rest)[k] for k in inverse]) for rest in rests])

        return loops.generate(shape, dtype, entry, array, cost=count * (1 + getattr(array, "cost", 0)))
    if op in ("max", "min") and dtype.kind == "f":
        keys = loops.map(functools.partial(_key, op), np.dtype(f"i{dtype.itemsize}"), array)
        return loops.map(lambda key: elementwise.flipped(key).view(dtype), dtype, reduce(loops, op, keys, axes, most))
    view, start = loops.view(array), loops.builder.constant(identity(op, dtype), dtype)
    if math.prod(shape) == 1:
        nest = loops.nest(array.shape, view.ready_in_step)
        total = loops.accumulate(nest.loops, op, start, view.at(nest.index_for(array.shape, loops.builder.index(0))))
        return loops.table(objects([total], shape), dtype)
    return in_loops(loops, op, start, view, kept, adjacent_axis(view) if along is None else along)


def in_loops(
    loops: Loops, op: str, start: Value, view: View, kept: list[int], along: int, tiled: int | None = None
) -> Array:
    """Loops over the kept axes, and within them over the others. Along `tiled`, each trip does several entries."""
    counts = [-(-length // TILE) if axis == tiled else length for axis, length in enumerate(view.shape)]
    real = [axis for axis, length in enumerate(view.shape) if length > 1]
    # Lanes over a kept axis go outside the tiles, so that the strip of a matrix that they read stays in the cache.
    order = sorted(real, key=lambda axis: (axis not in kept, axis == tiled, axis == along))
    nest = loops.new_nest(tuple(counts[axis] for axis in real), list(map(real.index, order)), real.index(along))
    result = loops.allocate(tuple(view.shape[axis] for axis in kept), view.dtype)
    index, outer = nest.index_for(view.shape, loops.builder.index(0)), len(squeezed(result.shape))
    padded = along in kept and kept.index(along) == vector_axis(result.shape, LONG_AXIS)
    indices = [index]
    if tiled is not None:  # The last tile repeats its last entry.
        places = ((index[tiled] * TILE + k).min(view.shape[tiled] - 1) for k in range(TILE))
        indices = [[*index[:tiled], place, *index[tiled + 1 :]] for place in places]
    for each in indices:
        total = loops.accumulate(nest.loops[outer:], op, start, view.at(each))
        store = Store(result.buffer, result.address([each[axis] for axis in kept]), total, padded)
        loops.append_store(nest.loops[outer - 1][0], store)
    result.refresh(nest.loops[0][1])
    return result


def adjacent_axis(array: Array) -> int:
    """The axis along which entries are likely to lie side by side."""
    if isinstance(array, Stored):
        for axis, (stride, length) in enumerate(zip(array.strides, array.shape, strict=True)):
            if stride == 1 and length >= LONG_AXIS:
                return axis
    return vector_axis(array.shape, LONG_AXIS)


def _nonzeros(loops: Loops, array: Array) -> int:
    if not isinstance(array, Table) or array.is_constant or array.size > LARGEST_TABLE:
        return array.size
    return array.size - array.data.ravel().tolist().count(loops.builder.structural_zero(array.dtype))


def _reduction(op: str) -> Callable[..., Array]:
    return lambda loops, equation, array: reduce(loops, op, array, equation.params["axes"], loops.small)


def _arg_extreme(op: str) -> Callable[..., Array]:
    """The first place of a NaN if there is one, and otherwise of the extreme."""

    def rule(loops: Loops, equation: Any, array: Array) -> Array:
        (axis,), out = equation.params["axes"], equation.outvars[0].aval
        length = array.shape[axis]

        def search(row: list[Value]) -> Value:
            best, place = row[0], loops.builder.constant(0, out.dtype)
            for k, entry in enumerate(row[1:], 1):
                better = ~(entry <= best if op == "max" else entry >= best) & best.equals(best)
                best, place = better.select(entry, best), better.select(k, place)
            return place

        if array.size <= loops.small:
            rows = np.moveaxis(loops.values(array), axis, -1).reshape(-1, length).tolist()
            return loops.table(objects(map(search, rows), out.shape), out.dtype)

        def candidate(entry: Value, best: Value, place: Value) -> Value:
            return (entry.equals(best) | entry.differs(entry)).select(place, length - 1)

        array, others = loops.share(array), [k for k in range(len(array.shape)) if k != axis]
        best = loops.broadcast(reduce(loops, op, array, [axis], loops.small), array.shape, others)
        places = loops.generate(array.shape, np.dtype(np.int64), lambda index: index[axis], cost=0)
        first = reduce(loops, "min", loops.map(candidate, places.dtype, array, best, places), [axis], loops.small)
        return elementwise.convert(loops, first, out.dtype)

    return rule


RULES: dict[str, Callable[..., Any]] = {
    "reduce_sum": _reduction("add"),
    "reduce_prod": _reduction("mul"),
    **{f"reduce_{op}": _reduction(op) for op in ("max", "min", "and", "or", "xor")},
    "argmax": _arg_extreme("max"),
    "argmin": _arg_extreme("min"),
}
