"""Choosing the units in which a method works."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.backend.arrays import epsilon, norm_inf
from jaxsqp.linalg.matrices import dense, row_norms
from jaxsqp.linalg.sparse import Sparse, largest_at, take
from jaxsqp.model.problem import Point, ScalingFactors


class Scale(NamedTuple):
    """Typical sizes, for the `scale` argument. Whatever is left as None is chosen automatically.

    Attributes:
        x: how far each variable may plausibly move: a positive scalar, or a pytree like `x0`.
        fun: how much the objective changes over such a move.
    """

    x: Any = None
    fun: Any = None


def choose_scaling(start: Point, lower: Array, upper: Array, given: Scale | None, n_eq: int = 0) -> ScalingFactors:
    """Units in which, at the start, every variable and every function's slope is about one.

    They are proportional to each function, so multiplying one by a constant changes nothing.
    In `given`, which is flat, a zero stands for a size to be chosen here.
    """
    if given is None:
        return ScalingFactors(jnp.ones_like(start.x), jnp.ones_like(start.fun), jnp.ones_like(start.constraints))
    values = jnp.abs(jnp.concatenate([start.fun[None], start.constraints]))
    violations = jnp.maximum(
        start.constraints, jnp.where(np.arange(start.constraints.size) < n_eq, -start.constraints, 0)
    )
    x = _variable_sizes(start, values, violations, upper - lower)
    if given.x is not None:
        x = jnp.where(given.x > 0, given.x, x)
    x = _power_of_two(x)
    # A slope that vanishes at the start says nothing, so the value sets a floor.
    floors = jnp.where(jnp.arange(values.size) == 0, epsilon(x) ** 0.5, 1e-2).astype(x.dtype)
    sizes = jnp.maximum(_changes(start, x), floors * values)
    sizes = jnp.where((sizes > jnp.finfo(x.dtype).tiny ** 0.75) & jnp.isfinite(sizes), sizes, 1)
    return ScalingFactors(x, sizes[0] if given.fun is None else given.fun, sizes[1:])


def _changes(start: Point, moves: Array) -> Array:
    """The most that f and each constraint change when one variable moves so far."""
    return jnp.append(norm_inf(start.gradient * moves), row_norms(start.jacobian * moves))


def _reach(start: Point, magnitudes: Array) -> Array:
    """How far each variable must move to change some function by that function's own magnitude."""

    def ratios(sizes: Array, slopes: Array) -> Array:
        return jnp.where(jnp.abs(slopes) > 0, sizes / jnp.abs(slopes), 0)

    if isinstance(jacobian := start.jacobian, Sparse):
        sizes = take(magnitudes[1:], jacobian.pattern.rows)
        of_rows = largest_at(start.x.size, jacobian.pattern.columns, ratios(sizes, jacobian.entries))
    else:
        of_rows = jnp.max(ratios(magnitudes[1:, None], dense(jacobian)), axis=0, initial=0)
    return jnp.maximum(ratios(magnitudes[0], start.gradient), of_rows)


def _variable_sizes(start: Point, values: Array, violations: Array, widths: Array) -> Array:
    """A large start is its own size. A small one may be an accident, so the functions must confirm it."""
    x, changes = jnp.abs(start.x), _changes(start, start.x)
    reach = _reach(start, jnp.maximum(values, changes))
    small = (x > 100 * epsilon(x) * norm_inf(x)) & (jnp.abs(start.gradient) > 0) & (reach < 1e-2)
    # A constraint that moves of this size cannot satisfy shows that the start is merely near zero.
    small &= jnp.all(violations <= 100 * changes[1:])
    sizes = jnp.maximum(x, jnp.where(small, reach, 1))
    sizes = jnp.where(widths > 0, jnp.minimum(sizes, widths), sizes)
    return jnp.where(jnp.isfinite(sizes), sizes, 1)


def _power_of_two(x: Array) -> Array:
    """The nearest power of two, exactly: the mantissa's bits are rounded away."""
    info = jnp.finfo(x.dtype)
    bits = jnp.clip(x, info.tiny**0.5, info.max**0.5).view(f"int{info.bits}")
    return ((bits + (1 << (info.nmant - 1))) & -(1 << info.nmant)).view(x.dtype)
