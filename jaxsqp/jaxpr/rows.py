"""A search that `vmap` leaves whole, so that native code can run its rows in vector lanes.

Under JAX's own `vmap`, each scalar of a small function becomes an array in memory, and every row repeats a loop until
the slowest has finished. Here `vmap` only notes its axes. XLA still gets JAX's own: see `compiler/rules/rows.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.primitives import ROWS

T = TypeVar("T")


def row_by_row(function: Callable[..., T], examples: Sequence[Any], scalars: int) -> Callable[..., T]:
    """The function of such arrays, traced once. It may close over nothing that is traced, and has no derivative.

    In lanes, its arrays of up to so many entries are held as `scalars`, and longer ones in memory. A `custom_jvp`
    right around it may use no function that its body does not hold, since the disk cache does not trace that rule.
    """
    body, outputs = jax.make_jaxpr(function, return_shape=True)(*examples)

    def call(*arrays: Array) -> T:
        return jax.tree.unflatten(
            jax.tree.structure(outputs), rows_p.bind(*lax.stop_gradient(arrays), body=body, axes=(), scalars=scalars)
        )

    return call


def under_vmap(*arrays: Array, body: Any, axes: Sequence[Axis], **_: Any) -> list[Array]:
    """What the primitive computes. The outermost of the axes is the first."""
    function = core.jaxpr_as_fun(body)
    for axis in reversed(axes):
        function = jax.vmap(function, tuple(0 if flag else None for flag in axis.mapped))
    return function(*arrays)


def _types(*_: Any, body: Any, axes: Sequence[Axis], scalars: int) -> tuple[list[Any], Any]:
    sizes = tuple(axis.size for axis in axes)
    return [jax.core.ShapedArray(sizes + out.shape, out.dtype) for out in body.out_avals], body.effects


def _batched(arrays: Sequence[Array], places: Sequence[int | None], *, axes: Sequence[Axis], **params: Any) -> Any:
    pairs = list(zip(arrays, places, strict=True))
    moved = [array if place is None else jnp.moveaxis(array, place, 0) for array, place in pairs]
    size = next(array.shape[place] for array, place in pairs if place is not None)
    axis = Axis(size, tuple(place is not None for place in places))
    return rows_p.bind(*moved, axes=(axis, *axes), **params), [0] * len(params["body"].out_avals)


rows_p = core.Primitive(ROWS)
rows_p.multiple_results = True
rows_p.def_impl(under_vmap)
rows_p.def_effectful_abstract_eval(_types)
batching.primitive_batchers[rows_p] = _batched
mlir.register_lowering(rows_p, mlir.lower_fun(under_vmap, multiple_results=True))
