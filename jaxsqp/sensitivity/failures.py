"""The derivative after a failed solve: NaN, or a zero that does not spoil the parameters that a batch shares.

In reverse mode a failed row adds zero times its Jacobian to a shared parameter, and that Jacobian
may be NaN. Masking each row's term would need a copy of the parameters for every row. So a failed
row is linearised at the data of a row that succeeded instead, which makes its term exactly zero.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxsqp.sensitivity.modes import is_inexact, keep_custom_jvp


def tangent_unless_failed(
    tangent: Callable[[Any, Any, Array], Any], data: Any, changes: Any, success: Array, failed_derivative: str
) -> Any:
    """`tangent(data, changes, succeeded)` for a row that succeeded, and what `failed_derivative` says for any other.

    Unless `succeeded`, no mask in `tangent` may stop a NaN on its way to an input.
    """
    if failed_derivative == "nan":
        # A product, because reverse mode keeps only what is linear in the tangent.
        return _map_tangents(lambda leaf: leaf * nan_unless(success, leaf), tangent(data, changes, success))
    any_succeeded, data = _replace_failed(success, data)
    changes = _map_tangents(lambda leaf: jnp.where(any_succeeded, leaf, 0), changes)
    return _map_tangents(lambda leaf: jnp.where(success, leaf, 0), tangent(data, changes, jnp.bool_(True)))


def nan_unless(success: Array, like: Array) -> Array:
    return jnp.where(success, 1, jnp.nan).astype(like.dtype)


@custom_vmap
def in_any_row(flag: Array) -> Array:
    """One flag for all the rows of a `vmap`. A `cond` on a row's own would run both branches."""
    return flag


@in_any_row.def_vmap
def _across_rows(size: int, batched: list[Any], flags: Array) -> tuple[Array, bool]:
    return in_any_row(flags.any()), False


def _map_tangents(change: Callable[[Array], Array], tangents: Any) -> Any:
    return jax.tree.map(lambda t: change(t) if is_inexact(t) and not isinstance(t, SymbolicZero) else t, tangents)


def _replace_failed(success: Array, data: Any) -> tuple[Array, Any]:
    """Whether any row succeeded, and the data with each failed row's replaced by such a row's."""
    usable, data = keep_custom_jvp(_replaced)(success, data)

    def gate(leaf: Array) -> Array:
        return jnp.where(usable, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    return usable, jax.tree.map(gate, data)


@custom_vmap
def _replace(success: Array, data: Any) -> tuple[Array, Any]:
    return success, data


@_replace.def_vmap
def _replace_across_rows(size: int, batched: list[Any], success: Array, data: Any) -> tuple[Any, Any]:
    is_success_batched, is_data_batched = batched
    if is_success_batched and size:
        rows = jnp.where(success, jnp.arange(size), jnp.argmax(success))
        data = jax.tree.map(lambda leaf, mapped: leaf[rows] if mapped else leaf, data, is_data_batched)
    # An outer `vmap` may have a successful row where this one has none.
    return _replace(success.any(), data), (False, is_data_batched)


@jax.custom_jvp
def _replaced(success: Array, data: Any) -> tuple[Array, Any]:
    return _replace(success, data)


def _replaced_rule(inputs: tuple[Array, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """Each row keeps its own tangent: the result of a failed one is discarded."""
    return keep_custom_jvp(_replaced)(*inputs), tangents


_replaced.defjvp(_replaced_rule, symbolic_zeros=True)
