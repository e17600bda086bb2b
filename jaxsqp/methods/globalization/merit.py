"""What the methods' merit functions share."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import epsilon


def merit_rounding(point: Point, weights: Array | float = 0.0, objective_weight: Array | float = 1.0) -> Array:
    """The slack for an acceptance test on f + weights'|c|, whose values differ only by rounding near a solution."""
    objective = 10 * epsilon(point.x) * (jnp.abs(point.fun) + norm_inf(point.gradient * point.x))
    constraints = 5 * point.rounding + 10 * epsilon(point.x) * jnp.abs(point.constraints)
    return objective_weight * objective + jnp.sum(weights * constraints)
