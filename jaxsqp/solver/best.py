"""Which of two points is the better one to return. Iterations, rounds and takeovers all choose by this rule."""

from typing import NamedTuple

from jax import Array

from jaxsqp.tracing import jnp


class Standing(NamedTuple):
    """What a point is compared by. `violation` is its largest, in the user's units."""

    feasible: Array
    violation: Array
    fun: Array


def is_better(new: Standing, old: Standing, allowance: Array | float = 0.0) -> Array:
    """Feasibility first, then the objective. A tie goes to the newer, whose multipliers are better.

    `allowance` is by how much the new objective may be the higher, and still count as a tie.
    """
    is_lower = ~(new.fun > old.fun + allowance) & ~jnp.isnan(new.fun)
    is_closer = ~(new.violation > old.violation)
    return jnp.where(old.feasible, new.feasible & is_lower, new.feasible | is_closer)
