"""Choosing the units in which a method works."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.model.balance import exp2, log2
from jaxsqp.model.problem import Point, ScalingFactors
from jaxsqp.model.units import Seen, variable_units
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# A slope that vanishes at the point says nothing of a row's size. Its unit is at least this share of its value.
LEAST_SHARE_OF_VALUE = 1e-2


class Scale(NamedTuple):
    """Typical sizes, for the `scale` argument. Whatever is left as None is chosen automatically.

    Attributes:
        x: how far each variable may plausibly move: a positive scalar, or a pytree like `x0`.
        fun: how much the objective changes over such a move.
    """

    x: Any = None
    fun: Any = None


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
    if given.x is not None:
        x = jnp.where(given.x > 0, exp2(log2(given.x)), x)

    # The objective's value may be mostly a constant, so it counts only where the slope is lost in its rounding.
    fun = jnp.maximum(norm_inf(start.gradient * x), resolution(x) * jnp.abs(start.fun))
    fun = jnp.maximum(fun, norm_inf(seen.curvature * x * x))
    rows = jnp.maximum(row_norms(start.jacobian * x), LEAST_SHARE_OF_VALUE * jnp.abs(start.constraints))
    return ScalingFactors(x, _usable(fun) if given.fun is None else given.fun, _usable(rows))


def _usable(units: Array) -> Array:
    """One in place of a unit that cannot be divided by; and none so large that a slope of 1 would underflow in it."""
    info = jnp.finfo(units.dtype)
    return jnp.where((units > info.tiny**0.75) & jnp.isfinite(units), jnp.minimum(units, info.max**0.75), 1)
