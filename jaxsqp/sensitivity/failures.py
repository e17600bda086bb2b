"""Keeping a failed row's NaN out of the derivatives of parameters that a batch shares.

In reverse mode a failed row adds zero times its Jacobian to a shared parameter, and that Jacobian
may be NaN. Masking each row's term would need a copy of the parameters for every row. So a failed
row is linearised at the data of a row that succeeded instead, which makes its term exactly zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsqp.sensitivity.modes import is_inexact, lasting


def stand_in(success: Array, data: Any) -> tuple[Array, Any]:
    """Whether any row succeeded, and the data with each failed row's replaced by such a row's."""
    usable, data = lasting(_borrowed)(success, data)

    def gate(leaf: Array) -> Array:
        return jnp.where(usable, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    return usable, jax.tree.map(gate, data)


@custom_vmap
def _borrow(success: Array, data: Any) -> tuple[Array, Any]:
    return success, data


@_borrow.def_vmap
def _borrow_across_rows(size: int, batched: list[Any], success: Array, data: Any) -> tuple[Any, Any]:
    if batched[0] and size:
        rows = jnp.where(success, jnp.arange(size), jnp.argmax(success))
        data = jax.tree.map(lambda leaf, mapped: leaf[rows] if mapped else leaf, data, batched[1])
    # An outer `vmap` may have a success to lend where this one has none.
    return _borrow(success.any(), data), (False, batched[1])


@jax.custom_jvp
def _borrowed(success: Array, data: Any) -> tuple[Array, Any]:
    return _borrow(success, data)


def _borrowed_rule(inputs: tuple[Array, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """Each row keeps its own tangent: the result of a failed one is discarded."""
    return lasting(_borrowed)(*inputs), tangents


_borrowed.defjvp(_borrowed_rule, symbolic_zeros=True)
