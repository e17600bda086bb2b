"""The one test of convergence, shared by every method. docs/statuses.md states it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.backend.arrays import epsilon, norm_inf
from jaxsqp.model.problem import Problem
from jaxsqp.model.state import State
from jaxsqp.result import Residuals
from jaxsqp.solver.progress import Progress

# A function may be far flatter at its solution than at the start, where its scaling factor was chosen.
# Automatic factors therefore follow it down, by up to these ratios, for as long as steps make progress.
FLATTEST_OBJECTIVE = 1e-6
FLATTEST_CONSTRAINT = 1e-2


class Tolerances(NamedTuple):
    """`follow_objective` and `follow_constraints` say whether those scaling factors were chosen automatically.

    `first_cost` is the scaled cost of a fit at its start, which gives the size of the data; or else zero.
    """

    optimality: Array
    feasibility: Array
    follow_objective: bool
    follow_constraints: bool
    first_cost: Array | float = 0.0


class Verdict(NamedTuple):
    """The test's outcome, and the multipliers for which it was reached. Residuals are in the user's units.

    Attributes:
        feasibility_tol: the violation that each constraint is allowed.
        complementarity_tol: the product that a multiplier and the distance to its limit are allowed.
        unexplained: by how much each entry of ∇L exceeds the rounding error of its terms.
        rounding: `Point.rounding`, so that it is computed once.
    """

    passes: Array
    feasible: Array
    feasibility_tol: Array
    complementarity_tol: Array
    residuals: Residuals
    multipliers: Array
    bound_multipliers: Array
    unexplained: Array
    rounding: Array


def kkt_test(problem: Problem, state: State, tolerances: Tolerances, progress: Progress, stalled: Array) -> Verdict:
    """Whether the KKT conditions hold, in the user's units and in the scaled ones.

    Each residual is allowed the error that rounding x would cause; for the gradient that is set by
    `progress.curvature`, an estimate of |∇²f||x|. However large the multipliers, no threshold exceeds that for ‖∇f‖∞.
    """
    point, scaling, eps, tol = state.point, problem.scaling, epsilon(state.point.x), tolerances.optimality
    magnitudes = jnp.maximum(1, jnp.abs(point.x))
    rounding, curvature = point.rounding, progress.curvature

    violations = problem.violations(point.constraints)
    sizes: Array | float = 1.0
    if tolerances.follow_constraints:
        sizes = jnp.maximum(point.row_sizes(magnitudes), jnp.where(stalled, 1, FLATTEST_CONSTRAINT))
    allowed = tolerances.feasibility * jnp.minimum(1 / scaling.constraints, sizes)
    feasible = jnp.all(violations <= allowed + rounding)

    multipliers = jnp.where(problem.is_equality, state.multipliers, jnp.maximum(state.multipliers, 0))
    gradient = problem.lagrangian_gradient(point, multipliers)
    slack = jnp.where(problem.is_equality, 0, jnp.maximum(-point.constraints, 0))
    products = norm_inf(multipliers * slack)
    beyond_rounding = norm_inf(multipliers * jnp.maximum(slack - rounding, 0))
    bound_multipliers = state.bound_multipliers
    if problem.has_bounds:
        negligible = jnp.where(stalled, tol, eps) * jnp.minimum(1, 1 / scaling.x)
        bound_multipliers, gap = _bound_terms(problem, point.x, gradient, bound_multipliers, negligible)
        gradient += bound_multipliers
        products = jnp.maximum(products, norm_inf(bound_multipliers * gap))
        gap = jnp.maximum(gap - 2 * eps * jnp.abs(point.x), 0)
        beyond_rounding = jnp.maximum(beyond_rounding, norm_inf(bound_multipliers * gap))

    # Each entry of ∇L is judged beside its own terms, so that a steep variable excuses no other.
    steepest = norm_inf(point.gradient * scaling.gradient)
    constraint_terms = problem.constraint_terms(point, multipliers)
    terms = jnp.abs(point.gradient) + constraint_terms
    # The subproblem may pass the rounding of one multiplier on to the others.
    passed_on = jnp.minimum(4 * eps * norm_inf(point.gradient), 2 * constraint_terms)
    unexplained = jnp.abs(gradient) - 8 * eps * terms - 16 * passed_on
    terms = jnp.minimum(terms, steepest / scaling.gradient)
    for_user = tol * jnp.maximum(1 / scaling.gradient, terms) + stalled * passed_on
    if tolerances.follow_objective:
        # A steep slope against a bound says nothing of how well the other variables can be found.
        slopes = jnp.maximum(jnp.abs(point.gradient * magnitudes), curvature)
        held = jnp.abs(bound_multipliers) > tol * jnp.abs(point.gradient)
        local = norm_inf(jnp.where(held, jnp.minimum(slopes, 1), slopes))
        scaled = tol * jnp.maximum(local, jnp.where(stalled, 1, FLATTEST_OBJECTIVE))
        # Far from the start, curvature that holds x in place counts, but for no more than the slope at the start.
        holding = jnp.maximum(curvature, jnp.where(stalled, progress.distant_secant, 0))
        limit = jnp.maximum(scaled / magnitudes, tol * jnp.minimum(holding, 1))
    else:
        limit = scaled = tol * jnp.maximum(1, norm_inf(point.gradient))
    # Far enough along an unbounded ray rounding would excuse any slope, so its allowance stops growing.
    # The amplitudes of a fit may rightly grow until the model is as large as the data.
    largest = jnp.maximum(jnp.maximum(1, curvature / norm_inf(magnitudes)), tolerances.first_cost / magnitudes)
    noise = 4 * jnp.minimum(eps * curvature, eps**0.6 * largest)
    stationary = jnp.all(jnp.abs(gradient) <= jnp.minimum(for_user, limit) + noise)
    largest_product = jnp.minimum(tol * jnp.maximum(1, steepest) / scaling.fun, scaled)
    complementary = beyond_rounding <= largest_product
    # Beside a pole, such as log's, the gradient is so large that it excuses anything. But a product
    # is also how far f would fall if its gap closed, and that must be small beside f itself.
    fall = jnp.maximum(products, eps * norm_inf(gradient * point.x))
    no_pole = fall <= jnp.maximum(tol, eps) ** (2 / 3) * jnp.maximum(1, jnp.abs(point.fun))

    residuals = Residuals(
        norm_inf(gradient * scaling.gradient), norm_inf(violations * scaling.constraints), products * scaling.fun
    )
    passes = feasible & stationary & complementary & no_pole & jnp.isfinite(point.fun + residuals.stationarity)
    return Verdict(
        passes, feasible, allowed, largest_product, residuals, multipliers, bound_multipliers, unexplained, rounding
    )


def _bound_terms(
    problem: Problem, x: Array, gradient: Array, estimates: Array, negligible: Array
) -> tuple[Array, Array]:
    """The bounds' multipliers and their gaps. On a bound, or negligibly near, the best multiplier is known exactly."""
    at_lower, at_upper = x - problem.lower <= negligible, problem.upper - x <= negligible
    exact = jnp.where(at_upper, jnp.maximum(-gradient, 0), 0) + jnp.where(at_lower, jnp.minimum(-gradient, 0), 0)
    multipliers = jnp.where(at_lower | at_upper, exact, estimates)
    gap = jnp.where(multipliers > 0, problem.upper - x, x - problem.lower)
    return jnp.where(jnp.isfinite(gap), multipliers, 0), jnp.where(jnp.isfinite(gap), gap, 0)
