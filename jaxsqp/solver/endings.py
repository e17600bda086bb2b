"""The signs, apart from the KKT test, that a solve should end or change its units."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon

# Units have proved wrong when the objective or a variable is this factor from them. Regularisation, the barrier and
# the first radius are set for a scaled problem, and work over about four decades either way.
WRONG_BY = 1e4


def is_unbounded(problem: Problem, start: Point, point: Point, ending: Array) -> Array:
    """Whether f falls without limit at nearly feasible points. `ending` is whether the solve cannot go on anyway."""
    if problem.functions.model.staged.fit is not None:
        return jnp.bool_(False)
    eps, most = epsilon(point.x), float(jnp.finfo(point.x.dtype).max)
    sizes = problem.sizes(point.x)
    unlimited = jnp.isinf(jnp.where(point.x > problem.origin, problem.upper, problem.lower))
    distance = norm_inf(jnp.where(unlimited, sizes * jnp.minimum(1, problem.scaling.x), 0))
    # A true minimum may be very low and very far, so only what is on its way to overflow counts.
    overflows = point.fun * problem.scaling.fun < -(most**0.75)
    # An f that has levelled off is bounded, however far x has gone.
    still_falls = norm_inf(point.gradient * sizes) > eps**0.5
    diverges = (distance > min(1e30, most**0.45)) & still_falls
    # Rounding in f can halt a run along a ray well before that. It is a failure either way.
    halted = ending & (distance > eps**-0.6) & (point.fun < -(eps**-0.5))
    falls = (point.fun < start.fun) & (overflows | diverges | halted)
    return when(falls, lambda _: _nearly_feasible(problem, point), falls)


def _nearly_feasible(problem: Problem, point: Point) -> Array:
    """Steps that keep growing never settle on curved constraints, so those need hold only to four digits."""
    allowed = 1e-4 * point.row_sizes(jnp.maximum(problem.local_sizes(point.x), jnp.abs(point.x - problem.origin)))
    return jnp.all(problem.violations(point.constraints) <= allowed)


def runs_away(problem: Problem, start: Point, point: Point) -> Array:
    """Whether f has fallen by so many units that new ones would only hide a divergence."""
    has_fallen = point.fun < -WRONG_BY * jnp.maximum(1, jnp.abs(start.fun))
    return when(has_fallen, lambda _: _nearly_feasible(problem, point), has_fallen)


def outgrows_units(
    problem: Problem, point: Point, curvature: Curvature, feasible: Array, minds_flatness: bool
) -> Array:
    """Whether the objective's scale at the point, or the distance that a variable has come, is far from its unit."""
    sizes = problem.sizes(point.x)
    change = jnp.maximum(norm_inf(point.gradient * sizes), norm_inf(curvature.diagonal * sizes * sizes))
    # Restoration sets f aside, and may lead to where it is huge.
    is_steeper, is_flatter = feasible & (change > WRONG_BY), (change > 0) & (change < 1 / WRONG_BY)
    return (norm_inf(sizes) > WRONG_BY) | is_steeper | (is_flatter & minds_flatness)
