"""The one test of success, shared by every method. docs/statuses.md states it.

Each row and each variable is judged on its own:  residual ≤ tolerance · scale + rounding error.
The scales and the errors are those of `scales.py`. The user's own units can only make a scale smaller.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import Residuals
from jaxsqp.solver.progress import Progress
from jaxsqp.solver.scales import Floors, RowScales, VariableScales, relative_error, row_scales, variable_scales
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp


class Tolerances(NamedTuple):
    optimality: Array
    feasibility: Array
    floors: Floors


class Verdict(NamedTuple):
    """The test's outcome, and the multipliers for which it was reached. Residuals are in the user's units.

    Attributes:
        rests_on_floor: whether a row has shrunk far below its unit, and is still violated beside its own terms.
        rests_on_rounding: whether an entry of ∇L is beyond its tolerance, so that only rounding can excuse it.
        feasibility_tol: the violation that each row is allowed, rounding apart.
        complementarity_tol: a product of a multiplier and its gap that is small enough for every row and bound.
        unexplained: by how much each entry of ∇L exceeds twice the rounding error of its terms and of the
            multipliers: once for this point, and once for the step that led to it.
    """

    passes: Array
    feasible: Array
    rests_on_floor: Array
    rests_on_rounding: Array
    feasibility_tol: Array
    complementarity_tol: Array
    residuals: Residuals
    multipliers: Array
    bound_multipliers: Array
    unexplained: Array


class _Limits(NamedTuple):
    """The rows or the bounds: each one's multiplier, and the distance to the limit that it belongs to."""

    multipliers: Array
    gaps: Array

    @property
    def largest_product(self) -> Array:
        return norm_inf(self.multipliers * self.gaps)

    def beyond(self, errors: Array) -> "_Limits":
        """With only the part of each gap that rounding cannot explain."""
        return self._replace(gaps=jnp.maximum(self.gaps - errors, 0))


def kkt_test(
    problem: Problem, state: State, tolerances: Tolerances, progress: Progress, is_lazy: bool = False
) -> Verdict:
    """Whether the KKT conditions hold at the state's point. The test is the same however the solve ends.

    The path matters only through the scales: the units, the floors from the start, and the curvature that it has shown.
    If it `is_lazy`, an infeasible point gets no meaningful `complementarity_tol`, which saves most of the work there.
    """
    point, units, tol = state.point, problem.scaling, tolerances.optimality
    sizes = problem.local_sizes(point.x)

    # The multipliers, ∇L = ∇f + J'y + z, and the scales.
    slacks = jnp.where(problem.is_equality, 0, jnp.maximum(-point.constraints, 0))
    of_rows = _Limits(multipliers=problem.with_right_signs(state.multipliers), gaps=slacks)
    gradient = problem.lagrangian_gradient(point, of_rows.multipliers)
    of_bounds = _bounds(problem, point.x, gradient, state.bound_multipliers, near=tol * sizes)
    gradient += of_bounds.multipliers
    rows = row_scales(problem, point, tolerances.floors)
    users_slope = jnp.maximum(1, norm_inf(point.gradient * units.gradient))

    # 1. Feasibility. In the user's units no scale exceeds 1.
    violations = problem.violations(point.constraints)
    feasibility_tol = tolerances.feasibility * jnp.minimum(rows.of_violation, 1 / units.constraints)
    is_feasible = jnp.all(violations <= feasibility_tol + rows.errors)
    # What a row would be allowed if its scale were its own terms, and unseen terms counted only in the user's units.
    # At a double root the violation over the terms is only the square root of the usual one.
    without_floor = jnp.sqrt(tolerances.feasibility) * rows.terms + rows.rounding
    without_floor += jnp.minimum(rows.errors, tolerances.feasibility / units.constraints)

    def of_variables(_: VariableScales) -> VariableScales:
        multipliers = of_rows.multipliers, of_bounds.multipliers
        return variable_scales(problem, point, *multipliers, progress, tolerances.floors, tol)

    unknown = VariableScales(*[jnp.zeros_like(point.x)] * len(VariableScales._fields))
    variables = when(is_feasible, of_variables, unknown) if is_lazy else of_variables(unknown)

    # In the user's units no product of a multiplier and its gap has a scale above the larger of 1 and ‖∇f‖∞.
    allowed_terms = tol * variables.scales + variables.errors_of_products
    allowed_product = tol * users_slope / units.fun
    product = jnp.maximum(of_rows.largest_product, of_bounds.largest_product)

    def is_optimal(_: tuple[Array, Array]) -> tuple[Array, Array]:
        # 2. Stationarity. In the user's units no scale exceeds the larger of 1 and the terms, or of 1 and ‖∇f‖∞.
        users_scales = jnp.clip(variables.terms * units.gradient, 1, users_slope) / units.gradient
        allowed = tol * jnp.minimum(variables.scales, users_scales)
        is_stationary = jnp.all(jnp.abs(gradient) <= allowed + variables.errors)
        rests_on_rounding = jnp.any(jnp.abs(gradient) > allowed)

        # 3. Complementarity. A multiplier's terms in ∇L are errors in so far as its limit is not reached.
        clear_of_rows = of_rows.beyond(rows.errors)
        clear_of_bounds = of_bounds.beyond(2 * epsilon(point.x) * jnp.abs(point.x))
        is_complementary = (
            jnp.all(_unreached_terms(problem, point, clear_of_rows, clear_of_bounds, rows, sizes) <= allowed_terms)
            & (clear_of_rows.largest_product <= allowed_product)
            & (clear_of_bounds.largest_product <= allowed_product)
        )

        # 4. No pole.
        is_clear = _is_clear_of_poles(point, gradient, product, tolerances)
        return is_stationary & is_complementary & is_clear, rests_on_rounding

    residuals = Residuals(
        stationarity=norm_inf(gradient * units.gradient),
        feasibility=problem.largest_violation(point.constraints),
        complementarity=product * units.fun,
    )
    # A product p adds at most p/size to an entry of ∇L, or `steepness` times that if it belongs to a very steep row.
    complementarity_tol = jnp.minimum(jnp.min(allowed_terms * sizes) / rows.steepness, allowed_product)
    is_finite = jnp.isfinite(point.fun + residuals.stationarity)
    passes, rests_on_rounding = when(is_feasible & is_finite, is_optimal, (jnp.bool_(False), jnp.bool_(False)))
    return Verdict(
        passes=passes,
        feasible=is_feasible,
        rests_on_floor=jnp.any(rows.is_at_floor & (violations > without_floor)),
        rests_on_rounding=rests_on_rounding,
        feasibility_tol=feasibility_tol,
        complementarity_tol=complementarity_tol,
        residuals=residuals,
        multipliers=of_rows.multipliers,
        bound_multipliers=of_bounds.multipliers,
        unexplained=jnp.abs(gradient) - 2 * variables.of_multipliers,
    )


def _bounds(problem: Problem, x: Array, gradient: Array, estimates: Array, near: Array) -> _Limits:
    """On a bound, or this `near`, the best multiplier is known exactly: it cancels ∇f + J'y, if its sign is right."""
    if not problem.has_bounds:
        return _Limits(multipliers=jnp.zeros_like(x), gaps=jnp.zeros_like(x))
    below, above = x - problem.lower, problem.upper - x
    at_lower, at_upper = below <= near, above <= near
    exact = jnp.where(at_upper, jnp.maximum(-gradient, 0), 0) + jnp.where(at_lower, jnp.minimum(-gradient, 0), 0)
    multipliers = jnp.where(at_lower | at_upper, exact, estimates)
    gaps = jnp.where(multipliers > 0, above, below)
    exists = jnp.isfinite(gaps)
    return _Limits(multipliers=jnp.where(exists, multipliers, 0), gaps=jnp.where(exists, gaps, 0))


def _unreached_terms(
    problem: Problem, point: Point, of_rows: _Limits, of_bounds: _Limits, rows: RowScales, sizes: Array
) -> Array:
    """For each entry of ∇L, the largest of its multipliers' terms, each times min(1, its gap over that gap's scale)."""
    terms = jnp.abs(of_bounds.multipliers) * jnp.minimum(of_bounds.gaps / sizes, 1)
    if problem.m == problem.n_eq:
        return terms
    unreached = of_rows.multipliers * jnp.minimum(of_rows.gaps / rows.of_slack, 1)
    return jnp.maximum(terms, problem.largest_terms(point, unreached))


def _is_clear_of_poles(point: Point, gradient: Array, product: Array, tolerances: Tolerances) -> Array:
    """Beside a pole, such as log's, the terms are large enough to excuse anything.

    But there L would still change by about 1 if a gap closed or x moved by ε|x|, and elsewhere by about tol. The limit
    is halfway between, in digits.
    """
    change = jnp.maximum(product, epsilon(point.x) * norm_inf(gradient * point.x))
    share = jnp.sqrt(jnp.maximum(tolerances.optimality, relative_error(point.x)))
    return change <= share * jnp.maximum(tolerances.floors.objective, jnp.abs(point.fun))
