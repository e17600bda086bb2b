"""The penalty on the violation of the linearised rows, and what it shows when it is not enough."""

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.matrix_free.acceptance import violation
from jaxsqp.methods.matrix_free.projection import Limits
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import noise, vicinity
from jaxsqp.tracing import jnp

# In scaled units a multiplier is mostly about as large as ∇f. The penalty is at least this many times that.
MARGIN = 100.0
# It stays this factor above the multipliers, and so grows by it when one of them reaches it.
GROWTH = 10.0


def next_penalty(penalty: Array, point: Point, multipliers: Array) -> Array:
    """It grows until f is lost in its noise. The steps then minimise the violation alone."""
    slope = jnp.maximum(1, norm_inf(point.gradient))
    wanted = jnp.maximum(penalty, GROWTH * norm_inf(multipliers))
    return jnp.clip(wanted, MARGIN * slope, slope / noise(slope))


def is_least_violation(problem: Problem, old: Point, new: Point, limits: Limits, weights: Array) -> Array:
    """Whether neither the last step nor, to first order, a move over the variables' sizes reduces it noticeably.

    `weights` are the rows' multipliers over the penalty.
    """
    slopes = limits.pull(weights)
    room = jnp.minimum(jnp.where(slopes > 0, -limits.lower, limits.upper), problem.sizes(old.x))
    total = violation(problem, old, old.constraints)
    gained = total - violation(problem, old, new.constraints)
    return jnp.maximum(jnp.abs(slopes) @ room, jnp.abs(gained)) < vicinity(total) * total
