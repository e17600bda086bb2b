"""Unscaled directional derivatives, with each function in a mode that it allows."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.frontend.traced import Traced
from jaxsqp.model.functions import Block, Functions


def along(function: Callable[[Array], Array], x: Array, direction: Array, mode: str) -> Array:
    """The derivative of `function` along `direction`."""
    if mode == FORWARD:
        return jax.jvp(function, (x,), (direction,))[1]
    # The reverse derivative is linear in its weights, so its own reverse derivative is the forward one.
    value, pull_back = jax.vjp(function, x)
    return jax.grad(lambda weights: pull_back(weights)[0] @ direction)(jnp.zeros_like(value))


def constraint_change(functions: Functions, x: Array, direction: Array) -> Array:
    """Jd, without J."""

    @functools.cache
    def change(function: Traced) -> Array:
        mode = FORWARD if function.allows(FORWARD, REVERSE) else REVERSE
        return along(functools.partial(functions.call, function), x, direction, mode)

    def of_block(block: Block) -> Array:
        if block.function is None:
            return (functions.parameters.matrices[block.name] @ direction)[:, None]
        return change(block.function)[block.span, None]

    return _rows(functions, of_block, jnp.zeros((0, 1), x.dtype))[:, 0]


def slope_changes(functions: Functions, x: Array, direction: Array) -> tuple[Array, Array]:
    """The derivatives of ∇f and of the Jacobian along `direction`."""

    @functools.cache
    def change(function: Traced) -> Array:
        (inner, outer), values = function.second_modes(), functools.partial(functions.call, function)
        return along(JACOBIAN[inner](values, function.taped_entries), x, direction, outer)

    def of_block(block: Block) -> Array:
        if block.function is None:
            return jnp.zeros((block.shapes.size, x.size), x.dtype)
        return change(block.function)[block.span]

    return change(functions.model.staged.objective)[0], _rows(functions, of_block, jnp.zeros((0, x.size), x.dtype))


def _rows(functions: Functions, of_block: Callable[[Block], Array], empty: Array) -> Array:
    parts = [of_block(block) for block in functions.model.blocks if block.shapes.size]
    rows = functions.model.rows
    return rows.limited(rows.select(jnp.concatenate(parts) if parts else empty), functions.parameters.limits)
