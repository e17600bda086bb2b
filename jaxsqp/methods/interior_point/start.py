"""The first iterate strictly inside the limits, from a cold start or a warm one."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.state import Start
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import SIDES, Box, Interior
from jaxsqp.tolerances import epsilon

FIRST_BARRIER = 0.02
# A cold start keeps this share of a variable's unit, or of the distance between two bounds, away from it.
MARGIN = 1e-2


def is_warm(start: Start) -> Array:
    return jnp.any(start.multipliers != 0) | jnp.any(start.bound_multipliers != 0)


def first_iterate(problem: Problem, box: Box, start: Start) -> tuple[Interior, Array]:
    """The iterate, to which the first step moves x; and the barrier parameter."""
    point, warm, n = start.point, is_warm(start), problem.n
    given = jnp.maximum(jnp.append(-SIDES * start.bound_multipliers, SIDES * start.multipliers, axis=1), 0)

    # A warm start needs a barrier only as wide as the change in the problem, which its residuals measure.
    gradient = problem.lagrangian_gradient(point, start.multipliers) + start.bound_multipliers
    error = jnp.maximum(
        norm_inf(jnp.where(box.fixed[:n], 0, gradient)), norm_inf(problem.violations(point.constraints))
    )
    barrier = jnp.where(warm, jnp.clip(1e-3 * error, epsilon(error) ** 0.6, FIRST_BARRIER), FIRST_BARRIER)
    margins = MARGIN * jnp.pad(jnp.minimum(1, problem.upper - problem.lower), (0, problem.m), constant_values=1)
    margins = jnp.where(warm, jnp.minimum(margins, barrier / jnp.maximum(given, jnp.sqrt(barrier))), margins)

    inward = jnp.where(box.present, margins, 0)[:, :n]
    x = jnp.clip(point.x, problem.lower + inward[0], problem.upper - inward[1])
    values = jnp.append(x, start.multipliers)
    slacks = jnp.pad(-point.constraints, (n, 0))
    primal = jnp.maximum(jnp.where(box.is_variable, box.distances(values), slacks), margins)
    dual = jnp.where(warm, jnp.maximum(given, barrier / primal), cold_duals(primal, barrier))
    return consistent(box, box.paired(values, primal, dual)), barrier


def cold_duals(primal: Array, barrier: Array) -> Array:
    return jnp.minimum(barrier / primal, 1)


def consistent(box: Box, at: Interior) -> Interior:
    """The iterate with each inequality's multiplier equal to its gap."""
    return at._replace(values=jnp.where(box.present[0] & ~box.is_variable, at.gaps[0], at.values))
