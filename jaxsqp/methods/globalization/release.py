"""Leaving the bounds that keep a warm start from becoming feasible.

After a disturbance there may be no feasible point near the old solution, because variables that were at their bounds
would have to go further. Restoration then ends at a local minimum of the violation. A *release* moves those variables
well inside their ranges, lets the equalities follow, and starts again from there.
"""

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.model.problem import Problem
from jaxsqp.tracing import jnp

# A bound stands in the way of feasibility if its multiplier is at least this share of the largest one.
BLOCKING = 0.1


def release_step(problem: Problem, x: Array, bound_multipliers: Array) -> Array:
    """The move that takes each variable whose bound blocks to the middle of its range, but by at most its own size."""
    blocks = jnp.abs(bound_multipliers) > BLOCKING * norm_inf(bound_multipliers)
    distance = jnp.minimum((problem.upper - problem.lower) / 2, problem.sizes(x))
    target = jnp.where(bound_multipliers > 0, problem.upper - distance, problem.lower + distance)
    return jnp.where(blocks, target - x, 0)
