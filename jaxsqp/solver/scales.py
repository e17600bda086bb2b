"""The scale and the rounding error of each row and each variable, for the KKT test. All are in scaled units.

The error model: a function and its derivatives are computed exactly at a point within ε|x| of x, from terms that each
have a relative error of ε. Terms that cancel inside the function cannot be seen. They are taken to be as large as its
scale, but no larger than its unit.
"""

from typing import NamedTuple, Self

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem, rounding_of
from jaxsqp.model.scaling import Scale
from jaxsqp.solver.progress import Progress
from jaxsqp.tolerances import coarse, epsilon, resolution
from jaxsqp.tracing import jnp


def relative_error(like: Array) -> float:
    """That of a term after 64 operations.

    The errors of k operations add up to about √k·ε/2 (Higham, Accuracy and Stability of Numerical Algorithms, 2002,
    section 2.8).
    """
    return 4 * epsilon(like)


def _scale_range(like: Array) -> float:
    """The factor by which a scale may follow its function away from its unit, either way.

    With a tolerance of √ε the test then asks for between a quarter and three quarters of the digits.
    """
    return coarse(like)


class Floors(NamedTuple):
    """The least scales. A function may flatten out altogether, as exp(−x) does, and must still be able to pass.

    Attributes:
        row: that of any row.
        slopes: for each variable, that of the change in f over its size.
        objective: that of f itself: the least unit that it has had.
    """

    row: Array | float
    slopes: Array
    objective: Array

    @classmethod
    def at_start(cls, problem: Problem, start: Point, given: Scale | None, least_unit: Array) -> Self:
        """A unit that the user chose is a floor as it is. `least_unit` is the objective's in earlier rounds."""
        slopes = jnp.minimum(_scale_range(start.x) * jnp.abs(start.gradient), 1 / problem.scaling.fun)
        return cls(
            row=1.0 if given is None else _scale_range(start.x),
            slopes=jnp.ones_like(slopes) if given is None or given.fun is not None else slopes,
            objective=jnp.minimum(1, least_unit / problem.scaling.fun),
        )


def clear_change(
    problem: Problem, fun: Array, floors: Floors, share: Array | float, has_unseen_terms: bool = True
) -> Array:
    """A change in f that exceeds this share of its scale, and the error of its unseen terms.

    The scale is f's value, or its least unit if that is more. In the user's units that one counts for at most 1.
    """
    unit = jnp.minimum(floors.objective, 1 / problem.scaling.fun)
    return share * jnp.maximum(unit, jnp.abs(fun)) + has_unseen_terms * relative_error(fun) * floors.objective


class RowScales(NamedTuple):
    """For each row.

    Attributes:
        terms, rounding: `Point.row_terms` and `Point.rounding`.
        of_slack: the most that it changes when one variable moves by its size.
        of_violation: the same, or less if all of x is far below its units.
        steepness: by what factor the steepest row's slope exceeds the cap on `of_slack`, or 1 if it does not.
        is_at_floor: whether `of_violation` is only the floor.
    """

    terms: Array
    rounding: Array
    of_slack: Array
    of_violation: Array
    errors: Array
    steepness: Array
    is_at_floor: Array


def row_scales(problem: Problem, point: Point, floors: Floors) -> RowScales:
    true_slopes = point.row_sizes(problem.local_sizes(point.x))
    # A row that has become far steeper than its unit shows only that the sizes are too long.
    steepest = norm_inf(problem.sizes(point.x)) / _scale_range(point.x)
    slopes = jnp.minimum(true_slopes, steepest)
    of_violation = slopes * jnp.minimum(norm_inf(point.x), 1)
    terms = point.row_terms
    rounding = rounding_of(terms)
    # A row may be steep only because a factor is huge, as x·exp(y) is at x = 0, and then nothing cancels in it.
    # So unseen terms excuse no violation that is plain both beside its visible terms and in the user's units.
    plain = coarse(point.x) * jnp.maximum(terms, 1 / problem.scaling.constraints)
    of_unseen_terms = jnp.minimum(relative_error(point.x) * jnp.minimum(slopes, 1), plain)
    return RowScales(
        terms=terms,
        rounding=rounding,
        of_slack=jnp.maximum(slopes, floors.row),
        of_violation=jnp.maximum(of_violation, floors.row),
        errors=rounding + of_unseen_terms,
        steepness=jnp.maximum(1, norm_inf(true_slopes) / steepest),
        is_at_floor=of_violation < _scale_range(point.x),
    )


class VariableScales(NamedTuple):
    """For each entry of ∇L.

    Attributes:
        terms: the sum of the magnitudes of its terms.
        of_multipliers: the part of its `errors` that comes from the terms and the multipliers, and not from x.
        errors_of_products: the part that may excuse a multiplier whose limit is not reached.
    """

    scales: Array
    terms: Array
    errors: Array
    of_multipliers: Array
    errors_of_products: Array


def variable_scales(
    problem: Problem,
    point: Point,
    multipliers: Array,
    bound_multipliers: Array,
    progress: Progress,
    floors: Floors,
    tol: Array,
) -> VariableScales:
    """A scale is the size of the entry's terms, plus its change over the variables' reach.

    A variable's reach is `Problem.sizes`, and its size here is `Problem.local_sizes`, which is never longer.
    """
    error, curvature = relative_error(point.x), progress.curvature
    sizes, reach = problem.local_sizes(point.x), problem.sizes(point.x)

    # The scale.
    of_rows = problem.constraint_terms(point, multipliers)
    terms = jnp.abs(point.gradient) + of_rows
    # Large multipliers that cancel must excuse nothing, so the terms count for no more than the steepest slope of f.
    steepest = norm_inf(point.gradient * sizes) / sizes
    changes = _gradient_changes(point, curvature, reach, floors)
    scales = jnp.minimum(terms, steepest) + changes

    # The entry's own errors: from x, from its terms, and from terms that cancel unseen.
    # Far along an unbounded ray rounding x would excuse any slope, so its effect stops growing after 1/√ε units.
    along_a_ray = jnp.minimum(norm_inf(reach), -point.fun)
    of_x = error * curvature.over_x / jnp.maximum(1, resolution(reach) * along_a_ray)
    if problem.m:
        # Where a row's gradient vanishes, its multiplier grows without limit, and so does the curvature that it adds.
        # So beyond what f's least unit allows, that of a constrained point excuses only a small share of f's slope.
        is_constrained = jnp.any(of_rows > coarse(of_rows) * steepest)
        of_objective = error * norm_inf(point.x) * floors.objective / _scale_range(point.x)
        most = jnp.maximum(of_objective, coarse(of_x) * steepest)
        of_x = jnp.where(is_constrained, jnp.minimum(of_x, most), of_x)
    of_terms = jnp.minimum(error * terms, tol * steepest)
    of_hidden_terms = error * jnp.minimum(changes, 1)
    # The first and the last are bounds on each entry alone, and would also cover a true slope along a flat direction.
    # There the method's step would be long, so they count only once it is not.
    own = of_terms + jnp.where(progress.is_at_rounding, of_x + of_hidden_terms, 0)

    # The multipliers solve one linear system, so each may be off by the largest error on its right side.
    # That compares the variables in their units, which may be wrong, so it too waits for a short step.
    largest = error * steepest + jnp.where(progress.is_at_rounding, norm_inf(own * reach) / reach, 0)
    # So may the step, also in a variable that has no such terms. That may cost it one digit of the tolerance.
    of_step = jnp.where(progress.is_at_rounding, 10 * tol * scales, 0)
    passed_on = jnp.minimum(largest, of_rows + jnp.abs(bound_multipliers) + of_step)
    # A multiplier on a limit that is not reached is a method's choice, and no rounding error. So what is passed on
    # excuses one only in a variable that has next to no scale at all.
    has_no_scale = tol * scales < error * largest
    return VariableScales(
        scales=scales,
        terms=terms,
        errors=own + passed_on,
        of_multipliers=error * terms + passed_on,
        errors_of_products=own + jnp.where(has_no_scale, passed_on, 0),
    )


def _gradient_changes(point: Point, curvature: Curvature, reach: Array, floors: Floors) -> Array:
    """The change in each entry of ∇L over the variables' reach."""
    # Curvature that would change f by more than its unit and its value shows only that the reach is too long.
    changes = jnp.minimum(curvature.over_sizes * reach, jnp.maximum(1, jnp.abs(point.fun)))
    changes = jnp.maximum(changes, floors.slopes)
    # A variable that f does not depend on may have none. So no scale is below that of the one in which f is flattest.
    in_objective = (point.gradient != 0) | (floors.slopes > 0)
    flattest = jnp.min(jnp.where(in_objective, changes + jnp.abs(point.gradient) * reach, jnp.inf))
    return jnp.maximum(changes, jnp.minimum(flattest, 1)) / reach
