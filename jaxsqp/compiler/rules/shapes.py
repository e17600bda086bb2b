"""Primitives that only rearrange entries, in ways that are known when compiling."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsqp.compiler.arrays import Array, Shape, Stored, Table, compact, row_major, squeezed
from jaxsqp.compiler.loops import LARGEST_TABLE, Loops
from jaxsqp.jaxpr.folding import padded_shape


def _shape(equation: Any) -> Shape:
    return equation.outvars[0].aval.shape


def _iota(loops: Loops, equation: Any) -> Array:
    out, axis = equation.outvars[0].aval, equation.params["dimension"]
    if out.shape[axis] > LARGEST_TABLE:
        return loops.generate(out.shape, out.dtype, lambda index: index[axis].astype(out.dtype), cost=0)
    return loops.table(
        np.broadcast_to(np.indices(out.shape, sparse=True)[axis].astype(out.dtype), out.shape), out.dtype
    )


def zeros(loops: Loops, shape: Shape, dtype: np.dtype) -> Table:
    return loops.table(np.broadcast_to(np.zeros((), dtype), shape), dtype)


def transpose(loops: Loops, array: Array, order: Sequence[int]) -> Array:
    if isinstance(array, Table):
        return loops.table(array.data.transpose(order), array.dtype)
    inverse, moved = np.argsort(order), [axis for axis in order if array.shape[axis] != 1]
    shape = tuple(array.shape[axis] for axis in order)
    if isinstance(array, Stored) and moved != sorted(moved):
        return Stored(array.buffer, shape, tuple(array.strides[axis] for axis in order), array.start)
    if list(order) == sorted(order):
        return array
    return loops.reindex(array, shape, lambda index: [index[axis] for axis in inverse], moved == sorted(moved))


def reshape(loops: Loops, array: Array, shape: Shape) -> Array:
    if squeezed(shape) == squeezed(array.shape):
        if isinstance(array, Table):
            return loops.table(array.data.reshape(shape), array.dtype)

        def source(index: Any) -> list[Any]:
            kept = (entry for entry, length in zip(index, shape, strict=True) if length != 1)
            return [0 if length == 1 else next(kept) for length in array.shape]

        return loops.reindex(array, shape, source, in_step=True)
    if isinstance(array, Table) and array.size <= max(LARGEST_TABLE, compact(array.data).size):
        return loops.table(array.data.reshape(shape), array.dtype)
    if isinstance(array, Table) and compact(array.data).size == 1:
        return loops.table(np.broadcast_to(compact(array.data).reshape(()), shape), array.dtype)
    if len(squeezed(array.shape)) > 1:
        # Reading through a formula would take divisions and gathers, where writing takes neither.
        flat = loops.allocate((array.size,), array.dtype)
        loops.write(Stored(flat.buffer, array.shape, row_major(array.shape), flat.start), array)
        flat.refresh()
    else:
        flat = reshape(loops, loops.view(array), (array.size,))  # type: ignore[assignment]
    if shape == flat.shape:
        return flat
    return loops.reindex(flat, shape, lambda index: [sum(map(lambda i, s: i * s, index, row_major(shape)))])


def _reshape(loops: Loops, equation: Any, array: Array) -> Array:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        array = transpose(loops, array, equation.params["dimensions"])
    return reshape(loops, array, _shape(equation))


def section(loops: Loops, array: Array, starts: Sequence[int], shape: Shape, steps: Any = None) -> Array:
    steps = steps or [1] * len(shape)
    if isinstance(array, Table):
        ranges: Any = [slice(a, a + n * s, s) for a, n, s in zip(starts, shape, steps, strict=True)]
        return loops.table(array.data[(*ranges, ...)], array.dtype)
    if shape == array.shape:
        return array
    return loops.reindex(
        array, shape, lambda i: [k * int(s) + int(a) for k, s, a in zip(i, steps, starts, strict=True)]
    )


def _split(loops: Loops, equation: Any, array: Array) -> list[Array]:
    """Serves `split` and `unstack`."""
    axis, parts, array = equation.params["axis"], [], loops.share(array)
    sizes = [int(size) for size in equation.params.get("sizes", [1] * array.shape[axis])]
    for start, size, out in zip(itertools.accumulate([0, *sizes]), sizes, equation.outvars, strict=False):
        starts = [start * (k == axis) for k in range(len(array.shape))]
        part = section(loops, array, starts, (*array.shape[:axis], size, *array.shape[axis + 1 :]))
        parts.append(reshape(loops, part, out.aval.shape))
    return parts


def _reverse(loops: Loops, equation: Any, array: Array) -> Array:
    axes, shape = equation.params["dimensions"], array.shape
    return loops.reindex(
        array, shape, lambda index: [shape[k] - 1 - i if k in axes else i for k, i in enumerate(index)]
    )


def _tile(loops: Loops, equation: Any, array: Array) -> Array:
    pairs = list(zip(equation.params["reps"], array.shape, strict=True))
    repeated = loops.broadcast(array, tuple(itertools.chain(*pairs)), range(1, 2 * len(pairs), 2))
    return reshape(loops, repeated, _shape(equation))


def as_tables(arrays: Sequence[Array], size: int) -> list[np.ndarray] | None:
    """The data of these arrays, all of one kind, if a result of this size is best made as a table."""
    tables = [array for array in arrays if isinstance(array, Table)]
    if len(tables) < len(arrays):
        return None
    if all(table.is_constant for table in tables):
        stored = sum(compact(table.data).size for table in tables)
        return [table.data for table in tables] if size <= LARGEST_TABLE + 2 * stored else None
    return [table.values for table in tables] if size <= LARGEST_TABLE else None


def concatenate(loops: Loops, arrays: Sequence[Array], axis: int) -> Array:
    first, lengths = arrays[0], [array.shape[axis] for array in arrays]
    shape = (*first.shape[:axis], sum(lengths), *first.shape[axis + 1 :])
    if len(filled := [array for array in arrays if array.size]) == 1:
        return filled[0]
    if (parts := as_tables(arrays, int(np.prod(shape)))) is not None:
        return loops.table(np.concatenate(parts, axis), first.dtype)
    result = loops.allocate(shape, first.dtype)
    for start, array in zip(itertools.accumulate([0, *lengths]), arrays, strict=False):
        starts = [loops.builder.index(start * (k == axis)) for k in range(len(shape))]
        loops.write(result.region(starts, array.shape), array)
    result.refresh()
    return result


def stack(loops: Loops, arrays: Sequence[Array], axis: int) -> Array:
    shape = (*arrays[0].shape[:axis], 1, *arrays[0].shape[axis:])
    return concatenate(loops, [reshape(loops, array, shape) for array in arrays], axis)


def pad(loops: Loops, array: Array, filler: Array, padding: Sequence[tuple[int, int, int]]) -> Array:
    shape, skipped, kept, starts, steps = padded_shape(array.shape, padding), [], [], [], []
    for (low, _, between), old, new in zip(padding, array.shape, shape, strict=True):
        # Negative padding cuts entries off.
        step = int(between) + 1
        skipped.append(max(0, -(int(low) // step)))
        starts.append(int(low) + skipped[-1] * step)
        kept.append(max(0, min(old - skipped[-1], -((starts[-1] - new) // step))))
        steps.append(step)
    background = loops.broadcast(filler, shape)
    if 0 in kept:
        return background
    array = section(loops, array, skipped, tuple(kept))
    if array.shape == shape:
        return array
    if (parts := as_tables([array, filler], background.size)) is not None:
        data = np.broadcast_to(parts[1], shape).copy()
        data[tuple(slice(a, a + n * s, s) for a, n, s in zip(starts, kept, steps, strict=True))] = parts[0]
        return loops.table(data, array.dtype)
    result = loops.allocate(shape, array.dtype)
    loops.write(result, background)
    loops.write(
        result.region(list(map(loops.builder.index, starts)), array.shape, tuple(steps)), array, overwrites=True
    )
    result.refresh()
    return result


def _same(loops: Loops, equation: Any, *arrays: Array) -> Any:
    return arrays if equation.primitive.multiple_results else arrays[0]


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["copy", "stop_gradient", "optimization_barrier", "pvary", "jaxsqp_retype"], _same),
    **dict.fromkeys(["empty", "empty2"], lambda loops, e: zeros(loops, _shape(e), e.outvars[0].aval.dtype)),
    "iota": _iota,
    "broadcast_in_dim": lambda loops, e, x: loops.broadcast(x, _shape(e), e.params["broadcast_dimensions"]),
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda loops, e, x: transpose(loops, x, e.params["permutation"]),
    "rev": _reverse,
    "slice": lambda loops, e, x: section(loops, x, e.params["start_indices"], _shape(e), e.params["strides"]),
    "split": _split,
    "unstack": _split,
    "tile": _tile,
    "concatenate": lambda loops, e, *arrays: concatenate(loops, arrays, e.params["dimension"]),
    "stack": lambda loops, e, *arrays: stack(loops, arrays, e.params["axis"]),
    "pad": lambda loops, e, x, filler: pad(loops, x, filler, e.params["padding_config"]),
}
