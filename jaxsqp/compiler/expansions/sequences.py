"""Running sums, reductions by the user's own function, and sorting."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core


def _running(combine: Callable[[Array, Array], Array], values: Array, *, axis: int, reverse: bool) -> Array:
    def step(total: Array, entry: Array) -> tuple[Array, Array]:
        return (combine(total, entry),) * 2

    rows = jnp.moveaxis(values, axis, 0)
    first, rest = (rows[-1:], rows[:-1]) if reverse else (rows[:1], rows[1:])
    totals = lax.scan(step, lax.squeeze(first, [0]), rest, reverse=reverse)[1]
    return jnp.moveaxis(lax.concatenate([totals, first] if reverse else [first, totals], 0), 0, axis)


def _reduce(*operands: Array, jaxpr: Any, dimensions: Sequence[int], **_: Any) -> list[Array]:
    arrays, starts = operands[: len(operands) // 2], operands[len(operands) // 2 :]
    shape = tuple(n for axis, n in enumerate(arrays[0].shape) if axis not in dimensions)
    count = math.prod(arrays[0].shape[axis] for axis in dimensions)
    rows = [jnp.moveaxis(a, dimensions, range(len(dimensions))).reshape(count, math.prod(shape)) for a in arrays]
    combine = jax.vmap(core.jaxpr_as_fun(jaxpr))
    firsts = [jnp.full(math.prod(shape), start) for start in starts]
    totals = lax.scan(lambda carry, row: (combine(*carry, *row), None), firsts, rows)[0]
    return [total.reshape(shape) for total in totals]


def _sort_key(values: Array) -> Array:
    """Integers in JAX's order, where the zeros are equal and every NaN comes last."""
    if values.dtype.kind != "f":
        return values.astype(np.int8) if values.dtype == bool else values
    bits = lax.bitcast_convert_type(lax.abs(values), np.dtype(f"i{values.dtype.itemsize}"))
    return jnp.where(values != values, np.iinfo(bits.dtype).max, jnp.where(values < 0, -bits, bits))


def _order(keys: Sequence[Array]) -> Array:
    """The stable order along the last axis, by Batcher's (1968) bitonic network, which has no branches."""
    length = keys[0].shape[-1]
    places = lax.broadcasted_iota(np.int32, keys[0].shape, keys[0].ndim - 1)
    levels = range((length - 1).bit_length())
    masks = [mask for level in levels for mask in (2 * 2**level - 1, *(2**k for k in reversed(range(level))))]

    def exchange(columns: list[Array], mask: Any) -> tuple[list[Array], None]:
        own = lax.iota(np.int32, length)
        partner = jnp.where(own ^ mask < length, own ^ mask, own)
        others = [jnp.take(column, partner, axis=-1, mode="clip") for column in columns]
        before = others[-1] < columns[-1]
        for other, column in zip(others[-2::-1], columns[-2::-1], strict=True):
            before = (other < column) | ((other == column) & before)
        return [jnp.where(before == (own < partner), *pair) for pair in zip(others, columns, strict=True)], None

    return lax.scan(exchange, [*keys, places], np.array(masks, np.int32))[0][-1]


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    moved = [jnp.moveaxis(operand, dimension, -1) for operand in operands]
    order = _order(list(map(_sort_key, moved[:num_keys])))
    return [jnp.moveaxis(jnp.take_along_axis(each, order, -1, mode="clip"), -1, dimension) for each in moved]


def _top_k(values: Array, *, k: int, axis: int, **_: Any) -> list[Array]:
    """Unlike `sort`, it tells the zeros apart, and puts a NaN at the end that its sign points to."""
    key = moved = jnp.moveaxis(values, axis, -1)
    if values.dtype.kind == "f":
        key = lax.bitcast_convert_type(moved, np.dtype(f"i{values.dtype.itemsize}"))
        key = jnp.where(key < 0, key ^ np.iinfo(key.dtype).max, key)
    order = _order([~_sort_key(key)])[..., :k]
    return [jnp.moveaxis(each, -1, axis) for each in (jnp.take_along_axis(moved, order, -1, mode="clip"), order)]


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cumsum": functools.partial(_running, lax.add),
    "cumprod": functools.partial(_running, lax.mul),
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
    "cumlogsumexp": functools.partial(_running, jnp.logaddexp),
    "reduce": _reduce,
    "sort": _sort,
    "top_k": _top_k,
}
