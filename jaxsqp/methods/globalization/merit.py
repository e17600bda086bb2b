"""What the methods' merit functions share."""

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# A difference of two values is trusted only beyond so many times the rounding error of one. This is the allowance of
# Wächter and Biegler (2006), section 3.10.
ROUNDINGS = 10


def objective_rounding(point: Point) -> Array:
    """The slack for a comparison of two values of f: for the rounding of f itself, and for that of x."""
    return ROUNDINGS * epsilon(point.x) * (jnp.abs(point.fun) + norm_inf(point.gradient * point.x))


def row_rounding(rounding: Array) -> Array:
    """The same for each row, as far as x is the cause. `rounding` is `Point.rounding`, which allows for two."""
    return ROUNDINGS / 2 * rounding


def merit_rounding(point: Point, weights: Array | float = 0.0, objective_weight: Array | float = 1.0) -> Array:
    """The slack for an acceptance test on f + weights'|c|, whose values differ only by rounding near a solution."""
    constraints = row_rounding(point.rounding) + ROUNDINGS * epsilon(point.x) * jnp.abs(point.constraints)
    return objective_weight * objective_rounding(point) + jnp.sum(weights * constraints)
