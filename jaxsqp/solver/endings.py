"""The signs, apart from the KKT test, that a solve should end or change its units."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, rarely
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# Units have proved wrong when the objective or a variable is this factor from them. Regularisation, the barrier and
# the first radius are set for a scaled problem, and work over about four decades either way.
WRONG_BY = 1e4
# Steps that keep growing never settle on curved constraints, so along a ray those need hold only to this share.
RAY_FEASIBILITY = 1e-4
# Beyond this a distance counts as infinite. Near 1/ε² in float64, a few steps on, a subproblem would lose its rows.
INFINITE_DISTANCE = 1e28


class Descent(NamedTuple):
    """How far f has fallen, at a point that is nearly feasible and has no linear row ahead. Elsewhere all are False.

    Attributes:
        diverges: f or x is on its way to overflow. Nothing less will do, as a true minimum may be very low and far.
        is_far_along_a_ray: so far that rounding in f could be what halts a solve that cannot go on.
        runs_away: f has fallen by so many units that new ones would only hide a divergence.
    """

    diverges: Array
    is_far_along_a_ray: Array
    runs_away: Array


def descent(problem: Problem, start: Point, point: Point) -> Descent:
    if problem.functions.model.staged.fit is not None:  # A sum of losses is not negative.
        no = jnp.bool_(False)
        return Descent(diverges=no, is_far_along_a_ray=no, runs_away=no)
    largest, half_digits = float(jnp.finfo(point.x.dtype).max), resolution(point.x)
    sizes = problem.sizes(point.x)
    is_unlimited = jnp.isinf(jnp.where(point.x > problem.origin, problem.upper, problem.lower))
    distance = norm_inf(jnp.where(is_unlimited, sizes * jnp.minimum(1, problem.scaling.x), 0))

    # The powers leave room for a product of f with a distance, and for the square of a distance.
    fun_overflows = point.fun * problem.scaling.fun < -(largest**0.75)
    x_overflows = distance > min(INFINITE_DISTANCE, largest**0.45)
    # An f that has levelled off is bounded, however far x has gone.
    still_falls = norm_inf(point.gradient * sizes) > half_digits
    has_fallen = point.fun < start.fun
    # Once f and x have outgrown their units by half of the digits, a step of one unit hardly shows in f.
    found = Descent(
        diverges=has_fallen & (fun_overflows | (x_overflows & still_falls)),
        is_far_along_a_ray=has_fallen & (distance > 10 / half_digits) & (point.fun < -1 / half_digits),
        runs_away=point.fun < -WRONG_BY * jnp.maximum(1, jnp.abs(start.fun)),
    )

    is_suspect = found.diverges | found.is_far_along_a_ray | found.runs_away

    def is_on_a_ray(_: Array) -> Array:
        return _is_nearly_feasible(problem, point) & ~_is_blocked(problem, start, point)

    is_open = rarely(is_suspect, is_on_a_ray, is_suspect)
    return Descent(*(sign & is_open for sign in found))


def _is_blocked(problem: Problem, start: Point, point: Point) -> Array:
    """Whether a linear row would stop the variables that have come furthest, if they went on as they came."""
    if not (problem.m and hasattr(point, "jacobian")):
        return jnp.bool_(False)
    travel = point.x - start.x
    ray = jnp.where(jnp.abs(travel) >= RAY_FEASIBILITY * norm_inf(travel), travel, 0)
    # The variables that were left out may account for ten times their share.
    grows = problem.violations(point.jacobian @ ray) > 10 * RAY_FEASIBILITY * point.row_sizes(ray)
    return jnp.any(grows & ~point.rows_differ_from(start))


def _is_nearly_feasible(problem: Problem, point: Point) -> Array:
    reach = jnp.maximum(problem.local_sizes(point.x), jnp.abs(point.x - problem.origin))
    return jnp.all(problem.violations(point.constraints) <= RAY_FEASIBILITY * point.row_sizes(reach))


def outgrows_units(
    problem: Problem, point: Point, curvature: Curvature, feasible: Array, minds_flatness: bool
) -> Array:
    """Whether the objective's scale at the point, or the distance that a variable has come, is far from its unit."""
    sizes = problem.sizes(point.x)
    change = jnp.maximum(norm_inf(point.gradient * sizes), norm_inf(curvature.diagonal * sizes * sizes))
    # Restoration sets f aside, and may lead to where it is huge.
    is_steeper = feasible & (change > WRONG_BY)
    is_flatter = (change > 0) & (change < 1 / WRONG_BY)
    return (norm_inf(sizes) > WRONG_BY) | is_steeper | (is_flatter & minds_flatness)
