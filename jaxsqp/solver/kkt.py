"""The one test of success, shared by every method. docs/statuses.md states it.

Each row and each variable is judged on its own:  residual ≤ tolerance · scale + rounding error.
The scales and the errors are those of `scales.py`. The user's own units can only make a scale smaller.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.state import State
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Problem
from jaxsqp.result import Residuals
from jaxsqp.solver.scales import Floors, relative_error, row_scales, variable_scales
from jaxsqp.tolerances import epsilon


class Tolerances(NamedTuple):
    optimality: Array
    feasibility: Array
    floors: Floors


class Verdict(NamedTuple):
    """The test's outcome, and the multipliers for which it was reached. Residuals are in the user's units.

    Attributes:
        feasibility_tol: the violation that each row is allowed, rounding apart.
        complementarity_tol: a product of a multiplier and its gap that is small enough for every row and bound.
        unexplained: by how much each entry of ∇L exceeds the rounding error of its terms and of the multipliers.
    """

    passes: Array
    feasible: Array
    feasibility_tol: Array
    complementarity_tol: Array
    residuals: Residuals
    multipliers: Array
    bound_multipliers: Array
    unexplained: Array


def kkt_test(problem: Problem, state: State, tolerances: Tolerances, curvature: Curvature) -> Verdict:
    """Whether the KKT conditions hold at the state's point. It does not matter how the solve got there."""
    point, units, tol, floors = state.point, problem.scaling, tolerances.optimality, tolerances.floors
    eps, error, sizes = epsilon(point.x), relative_error(point.x), problem.local_sizes(point.x)

    # The multipliers, with their signs made right, and ∇L.
    multipliers = jnp.where(problem.is_equality, state.multipliers, jnp.maximum(state.multipliers, 0))
    gradient = problem.lagrangian_gradient(point, multipliers)
    bound_multipliers, gaps = _bound_terms(problem, point.x, gradient, state.bound_multipliers, tol * sizes)
    gradient += bound_multipliers
    rows = row_scales(problem, point, floors, point.rounding)
    variables = variable_scales(problem, point, (multipliers, bound_multipliers), curvature, floors, tol)

    # Feasibility. In the user's units no scale exceeds 1.
    violations = problem.violations(point.constraints)
    feasibility_tol = tolerances.feasibility * jnp.minimum(rows.of_violation, 1 / units.constraints)
    feasible = jnp.all(violations <= feasibility_tol + rows.errors)

    # Stationarity. In the user's units no scale exceeds the larger of 1 and the terms, or of 1 and ‖∇f‖∞.
    users_slope = jnp.maximum(1, norm_inf(point.gradient * units.gradient))
    users_scales = jnp.clip(variables.terms * units.gradient, 1, users_slope) / units.gradient
    stationary = jnp.all(jnp.abs(gradient) <= tol * jnp.minimum(variables.scales, users_scales) + variables.errors)

    # Complementarity. A multiplier's terms in ∇L are errors in so far as its limit is not reached.
    slacks = jnp.where(problem.is_equality, 0, jnp.maximum(-point.constraints, 0))
    clear_slacks = jnp.maximum(slacks - rows.errors, 0)
    clear_gaps = jnp.maximum(gaps - 2 * eps * jnp.abs(point.x), 0)
    unreached = jnp.abs(bound_multipliers) * jnp.minimum(clear_gaps / sizes, 1)
    if problem.m > problem.n_eq:
        of_rows = problem.largest_terms(point, multipliers * jnp.minimum(clear_slacks / rows.of_slack, 1))
        unreached = jnp.maximum(unreached, of_rows)
    allowed = tol * variables.scales + variables.errors_of_products
    # In the user's units no product of a multiplier and its gap has a scale above the larger of 1 and ‖∇f‖∞.
    users_product = tol * users_slope / units.fun
    clear_products = jnp.maximum(norm_inf(multipliers * clear_slacks), norm_inf(bound_multipliers * clear_gaps))
    complementary = jnp.all(unreached <= allowed) & (clear_products <= users_product)

    # Beside a pole, such as log's, the terms are large enough to excuse anything. But there f would still change by
    # about 1 if a gap closed or x moved by ε|x|, and elsewhere by about tol. The limit is halfway between, in digits.
    products = jnp.maximum(norm_inf(multipliers * slacks), norm_inf(bound_multipliers * gaps))
    change = jnp.maximum(products, eps * norm_inf(gradient * point.x))
    no_pole = change <= jnp.sqrt(jnp.maximum(tol, error)) * jnp.maximum(floors.objective, jnp.abs(point.fun))

    residuals = Residuals(
        stationarity=norm_inf(gradient * units.gradient),
        feasibility=norm_inf(violations * units.constraints),
        complementarity=products * units.fun,
    )
    return Verdict(
        passes=feasible & stationary & complementary & no_pole & jnp.isfinite(point.fun + residuals.stationarity),
        feasible=feasible,
        feasibility_tol=feasibility_tol,
        complementarity_tol=jnp.minimum(jnp.min(allowed * sizes) / rows.excess, users_product),
        residuals=residuals,
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
        unexplained=jnp.abs(gradient) - 2 * variables.of_multipliers,
    )


def _bound_terms(problem: Problem, x: Array, gradient: Array, estimates: Array, near: Array) -> tuple[Array, Array]:
    """The bounds' multipliers and their gaps. On a bound, or this `near`, the best multiplier is known exactly."""
    if not problem.has_bounds:
        return jnp.zeros_like(x), jnp.zeros_like(x)
    at_lower, at_upper = x - problem.lower <= near, problem.upper - x <= near
    exact = jnp.where(at_upper, jnp.maximum(-gradient, 0), 0) + jnp.where(at_lower, jnp.minimum(-gradient, 0), 0)
    multipliers = jnp.where(at_lower | at_upper, exact, estimates)
    gaps = jnp.where(multipliers > 0, problem.upper - x, x - problem.lower)
    return jnp.where(jnp.isfinite(gaps), multipliers, 0), jnp.where(jnp.isfinite(gaps), gaps, 0)
