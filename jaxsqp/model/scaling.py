"""Choosing the units in which a method works."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.model.balance import exp2, log2
from jaxsqp.model.problem import Point, ScalingFactors
from jaxsqp.model.units import AGREEMENT, Seen, variable_units
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# A slope that vanishes at the point says nothing of a row's size. Its unit is at least this share of its value.
LEAST_SHARE_OF_VALUE = 1e-2
# The barrier has a term for each limit, and together they would outweigh an objective of one variable, such as a final
# time. So with `Ranges`, f's unit is its mean change over so many variables, about those of one step of a trajectory.
SHARED_BY = 8


class Scale(NamedTuple):
    """Typical sizes, for the `scale` argument. Whatever is left as None is chosen automatically.

    Attributes:
        x: how far each variable may plausibly move: a positive scalar, or a pytree like `x0`.
        fun: how much the objective changes over such a move.
    """

    x: Any = None
    fun: Any = None


class Ranges(Scale):
    """Estimates of how far the variables have to move in all, from a caller that knows what they mean.

    They are the units unless the derivatives show that they are far too small. The interior-point method takes them
    for the extent over which its model can be trusted. Zero stands for one that is not known.
    """

    __slots__ = ()


def choose_scaling(
    start: Point,
    lower: Array,
    upper: Array,
    given: Scale | None,
    n_eq: int = 0,
    seen: Seen | None = None,
    is_curved: bool = False,
    is_warm: Array | bool = False,
) -> ScalingFactors:
    """Units in which, at this point, each function changes by about one when a variable moves by one.

    They are proportional to each function, so multiplying one by a constant changes nothing.
    In `given`, which is flat, a zero stands for a size to be chosen here. `is_curved` is whether the objective's
    curvature has been measured, and `is_warm` whether the start is an earlier solve's answer.
    """
    if given is None:
        return ScalingFactors(jnp.ones_like(start.x), jnp.ones_like(start.fun), jnp.ones_like(start.constraints))
    seen = seen or Seen.nothing(start.x)
    is_needed = (start.constraints > 0) | (np.arange(start.constraints.size) < n_eq)
    x = variable_units(start, seen, lower, upper, is_needed, is_curved, is_warm)
    if isinstance(given, Ranges):
        x = _from_ranges(given.x, x, upper - lower)
    elif given.x is not None:
        x = jnp.where(given.x > 0, exp2(log2(given.x)), x)

    # The objective's value may be mostly a constant, so it counts only where the slope is lost in its rounding.
    fun = jnp.maximum(norm_inf(start.gradient * x), resolution(x) * jnp.abs(start.fun))
    fun = jnp.maximum(fun, norm_inf(seen.curvature * x * x))
    if isinstance(given, Ranges):
        changes = jnp.abs(start.gradient * x) + seen.curvature * x * x
        fun = jnp.maximum(jnp.minimum(fun, SHARED_BY * changes.mean()), resolution(x) * jnp.abs(start.fun))
    rows = jnp.maximum(row_norms(start.jacobian * x), LEAST_SHARE_OF_VALUE * jnp.abs(start.constraints))
    return ScalingFactors(x, _usable(fun) if given.fun is None else given.fun, _usable(rows))


def _from_ranges(ranges: Array, by_derivatives: Array, between_bounds: Array) -> Array:
    """A unit that is too small shortens every step, so the derivatives' estimate counts for its largest likely value.

    That is where no range is known. One that is known gives way only if it is twice as far off, in digits.
    """
    doubt = 2**AGREEMENT
    units = jnp.where(
        ranges > 0, jnp.maximum(ranges, by_derivatives / doubt**2), jnp.maximum(1, doubt * by_derivatives)
    )
    return exp2(log2(jnp.where(between_bounds > 0, jnp.minimum(units, between_bounds), units)))


def _usable(units: Array) -> Array:
    """One in place of a unit that cannot be divided by; and none so large that a slope of 1 would underflow in it."""
    info = jnp.finfo(units.dtype)
    return jnp.where((units > info.tiny**0.75) & jnp.isfinite(units), jnp.minimum(units, info.max**0.75), 1)
