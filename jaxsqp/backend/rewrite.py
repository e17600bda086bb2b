"""Restating products, scatters, reductions and running sums in operations that suit a kernel.

The solver and the user's functions are written in ordinary `jnp`. XLA would hand some of their
operations to libraries, which a kernel cannot call, and compile others to slow code, so those
equations are replaced here.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.backend.arrays import LONG, apart, pick
from jaxsqp.backend.jaxprs import edit, replaced

# XLA gives a reduction over this many entries or more to a library.
LIBRARY_ELEMENTS = 4096
# XLA splits a reduction over a longer axis into windows, which is several times slower in a kernel.
LONGEST_AXIS = 32
# A product with fewer multiplications than this is fastest fused with its neighbours.
FUSED_PRODUCT = 200
SHORT_SEARCH = 8
# XLA sets up buffers for every reduction on each call, which dominates one small solve. Up to this many entries,
# a reduction is written out instead.
UNROLLED = 8
# A scatter is a masked sum up to this many comparisons, and beyond that a loop over its updates.
MASKED_SCATTER = 400

_COMBINERS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_RUNNING: dict[str, Callable[[Array, Array], Array]] = {
    "cumsum": lax.add,
    "cumprod": lax.mul,
    "cummax": lax.max,
    "cummin": lax.min,
    "cumlogsumexp": jnp.logaddexp,
}
_DTYPES = set(map(jnp.dtype, "bool int8 uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64".split()))


def for_kernel(jaxpr: Any) -> Any:
    """The jaxpr with every equation that has a kernel form replaced by it."""
    return edit(jaxpr, functools.partial(_replace, traces={}))


def has_plain_dtypes(variables: Iterable[Any]) -> bool:
    """Whether all of these are arrays that a kernel can hold."""
    return all(getattr(variable.aval, "dtype", None) in _DTYPES for variable in variables)


def has_idle_operand(equation: Any) -> bool:
    """Whether this is a reduction that `for_kernel` has already kept from the libraries."""
    return equation.primitive.name == "reduce" and [v.aval.dtype for v in equation.outvars[1:]] == [bool]


def is_matrix_vector(equation: Any) -> bool:
    """Whether this product is one that XLA emits as its own vectorised loop."""
    (_, (batch, _)), avals = equation.params["dimension_numbers"], [v.aval for v in equation.invars]
    same_dtype = len({v.aval.dtype for v in (*equation.invars, *equation.outvars)}) == 1
    matrix = max(avals, key=lambda aval: aval.ndim)
    shapes_fit = sorted(aval.ndim for aval in avals) == [1, 2] and equation.outvars[0].aval.ndim == 1
    real = jnp.issubdtype(matrix.dtype, jnp.floating)
    return not batch and same_dtype and real and shapes_fit and min(matrix.shape) > 1


def _replace(equation: Any, traces: dict[Any, Any]) -> Any:
    rule = _rule(equation)
    return equation if rule is None else replaced(equation, rule, traces)


def _rule(equation: Any) -> Callable[..., Array] | None:
    name, params = equation.primitive.name, equation.params
    if not has_plain_dtypes([*equation.invars, *equation.outvars]):
        return None
    if name == "dot_general":
        if is_matrix_vector(equation) and max(v.aval.size for v in equation.invars) >= FUSED_PRODUCT:
            return None
        return _partial(_product, numbers=params["dimension_numbers"], dtype=equation.outvars[0].aval.dtype)
    if name in _COMBINERS and _is_short(equation.invars[0].aval.shape, params["axes"]):
        return _partial(_unrolled, name=name, axes=tuple(params["axes"]))
    if name == "reduce_max" and math.prod(equation.invars[0].aval.shape[axis] for axis in params["axes"]) >= LONG:
        return _partial(_maximum, axes=tuple(params["axes"]))
    if name in _COMBINERS and _is_long(equation.invars[0].aval.shape, params["axes"]):
        return _partial(_reduce, name=name, axes=tuple(params["axes"]))
    if name in _RUNNING:
        return _partial(_running, combine=_RUNNING[name], axis=params["axis"], reverse=params["reverse"])
    if name == "argmax" and equation.invars[0].aval.ndim == 1 and equation.invars[0].aval.size > SHORT_SEARCH:
        return _partial(_argmax, dtype=params["index_dtype"])
    if name in ("scatter-add", "scatter"):
        operand, _, updates = (variable.aval for variable in equation.invars)
        add = name == "scatter-add"
        if operand.size * updates.size and not (add and operand.dtype == bool):
            return _partial(_scatter, numbers=params["dimension_numbers"], mode=params["mode"], add=add)
    return None


# One function object for each rule and setting lets `jit` reuse its trace.
_partial = functools.lru_cache(maxsize=1024)(functools.partial)


def _is_long(shape: tuple[int, ...], axes: tuple[int, ...]) -> bool:
    return math.prod(shape) >= LIBRARY_ELEMENTS or any(shape[axis] > LONGEST_AXIS for axis in axes)


def _is_short(shape: tuple[int, ...], axes: tuple[int, ...]) -> bool:
    return 0 < math.prod(shape[axis] for axis in axes) <= UNROLLED


def _unrolled(values: Array, *, name: str, axes: tuple[int, ...]) -> Array:
    """A short reduction, entry by entry. The barrier keeps it from being computed again by each of its readers."""
    for axis in axes:
        values = functools.reduce(_COMBINERS[name], lax.split(values, [1] * values.shape[axis], axis))
    return lax.optimization_barrier(lax.squeeze(values, axes))


def _reduce(values: Array, *, name: str, axes: tuple[int, ...]) -> Array:
    """A reduction with a second, idle operand, which XLA neither splits nor gives to a library."""
    combine = _COMBINERS[name]
    operands, starts = (values, jnp.zeros(values.shape, bool)), (_identity(name, values.dtype), False)
    # The first result must seem to read the idle operand, or that is dropped before XLA sees it.
    return lax.reduce(operands, starts, lambda a, b: (combine(a[0], lax.select(a[1], a[0], b[0])), a[1]), axes)[0]


def _identity(name: str, dtype: Any) -> np.ndarray:
    """The value that this reduction gives for no entries."""
    if name == "reduce_and":
        return ~np.zeros((), dtype)
    if name not in ("reduce_max", "reduce_min") or dtype.kind == "b":
        return np.array(name in ("reduce_prod", "reduce_min"), dtype)
    low, high = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array(low if name == "reduce_max" else high, dtype)


def _sum(values: Array, axis: int) -> Array:
    if values.dtype == bool:
        return _reduce(values, name="reduce_or", axes=(axis,))
    if _is_short(values.shape, (axis,)):
        return _unrolled(values, name="reduce_sum", axes=(axis,))
    if _is_long(values.shape, (axis,)):
        return _reduce(values, name="reduce_sum", axes=(axis,))
    return lax.reduce_sum(values, (axis,))


def _maximum(values: Array, *, axes: tuple[int, ...]) -> Array:
    """Floats are compared as integers in the same order, which need no care for NaN or the sign of zero."""
    if values.dtype.kind != "f":
        return _reduce(values, name="reduce_max", axes=axes) if _is_long(values.shape, axes) else values.max(axes)
    bits = values.view(f"int{8 * values.dtype.itemsize}")
    top = np.iinfo(bits.dtype).max

    def ordered(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ top, bits)

    return ordered(_maximum(jnp.where(values != values, top, ordered(bits)), axes=axes)).view(values.dtype)


def _argmax(values: Array, *, dtype: Any) -> Array:
    """Two reductions that vectorise, in place of one that does not."""
    top = _maximum(values, axes=(0,))
    positions = jnp.where((values == top) | (values != values), lax.iota(dtype, values.size), values.size - 1)
    return _reduce(positions, name="reduce_min", axes=(0,))


def _running(values: Array, *, combine: Callable[[Array, Array], Array], axis: int, reverse: bool) -> Array:
    """A running sum or the like, in one pass. XLA would add up each entry's terms afresh."""
    length, order = values.shape[axis], -1 if reverse else 1
    if not values.size:
        return values
    if length <= LONG:
        totals = list(itertools.accumulate(lax.split(values, [1] * length, axis)[::order], combine))
        return lax.optimization_barrier(lax.concatenate(totals[::order], axis))

    def extend(trip: Array, totals: Array) -> Array:
        index = length - 1 - trip if reverse else trip
        total = apart(combine(pick(totals, index - order, axis), pick(totals, index, axis)))
        return lax.dynamic_update_index_in_dim(totals, total, index, axis, allow_negative_indices=False)

    return lax.fori_loop(1, length, extend, values)


def _product(left: Array, right: Array, *, numbers: Any, dtype: Any) -> Array:
    """Any `dot_general`, as a sum of products or as a loop of matrix-vector products."""

    def arrange(array: Array, summed: Any, batch: Any) -> tuple[Array, list[int]]:
        kept = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in (batch, kept, summed)]
        arranged = array.astype(dtype).transpose(*batch, *kept, *summed).reshape(sizes)
        return arranged, [array.shape[axis] for axis in kept]

    (left_summed, right_summed), (left_batch, right_batch) = numbers
    batch_shape = [left.shape[axis] for axis in left_batch]
    left, left_shape = arrange(left, left_summed, left_batch)
    right, right_shape = arrange(right, right_summed, right_batch)
    batches, columns, length = right.shape
    if batches == 1 and min(columns, length) > 1 and right.size >= FUSED_PRODUCT and dtype.kind == "f":
        matrix = right[0]
        product = lax.map(lambda row: matrix @ row, left[0])
    else:
        product = _sum(left[:, :, None, :] * right[:, None, :, :], 3)
    return product.reshape(*batch_shape, *left_shape, *right_shape)


def _scatter(operand: Array, indices: Array, updates: Array, *, numbers: Any, mode: Any, add: bool) -> Array:
    """Any scatter that sets or adds. Gathering the operand's positions shows where each update lands."""
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(windows) for axis in range(operand.ndim)]
    inverse = lax.GatherDimensionNumbers(
        numbers.update_window_dims,
        numbers.inserted_window_dims,
        numbers.scatter_dims_to_operand_dims,
        numbers.operand_batching_dims,
        numbers.scatter_indices_batching_dims,
    )
    positions = lax.iota(jnp.int32, operand.size)
    rule = mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP
    targets = lax.gather(positions.reshape(operand.shape), indices, inverse, sizes, mode=rule, fill_value=-1)
    if operand.size * updates.size > MASKED_SCATTER:
        return _one_by_one(operand.ravel(), targets.ravel(), updates.ravel(), add).reshape(operand.shape)
    lands = positions[:, None] == targets.reshape(1, -1)
    if add:
        return operand + _sum(jnp.where(lands, updates.reshape(1, -1), 0), 1).reshape(operand.shape)
    order = jnp.where(lands, lax.iota(jnp.int32, updates.size)[None, :], -1)
    last = _reduce(order, name="reduce_max", axes=(1,)).reshape(operand.shape)
    return jnp.where(last >= 0, updates.ravel()[last], operand)


def _one_by_one(operand: Array, targets: Array, updates: Array, add: bool) -> Array:
    """Apply each update in place. One whose target is negative is dropped."""

    def apply(current: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        target, update = pair
        old = pick(current, target)
        new = jnp.where(target < 0, old, old + update if add else update)
        return lax.dynamic_update_index_in_dim(current, new, target, 0, allow_negative_indices=False), None

    return lax.scan(apply, operand, (targets, updates))[0]
