"""Which constraints are active at a solution.

A method may leave a small multiplier on a slack constraint, or a small gap at an active one. So each multiplier is
weighed against its gap, by tests that do not depend on the units of the objective, a constraint or a variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.jaxpr.deferred import deferred
from jaxsqp.linalg.matrices import Matrix, entrywise, magnitudes, row_norms
from jaxsqp.model.problem import Point
from jaxsqp.sensitivity import path
from jaxsqp.sensitivity.sizes import balanced_sizes, curvatures, divisor
from jaxsqp.sensitivity.solution import with_variables
from jaxsqp.tolerances import coarse, epsilon, resolution, vicinity


class Activity(NamedTuple):
    """Which values are strongly active, and which are active at all.

    Attributes:
        binding: an equality, a fixed variable, or at a limit with a multiplier beyond its own error.
        touching: at a limit, whatever its multiplier.
        drift: the largest distance of a binding value from its limit, relative to the problem's own length.
        sizes: the `balanced_sizes` of the variables.
    """

    binding: Array
    touching: Array
    drift: Array
    sizes: Array


def at_upper(values: Array, multipliers: Array, limits: Array) -> Array:
    """Whether the upper limit is the one that counts: by the multiplier's sign, or failing that by distance."""
    lower, upper = limits
    return jnp.where(multipliers == 0, upper - values < values - lower, multipliers > 0)


def classify(
    point: Point,
    hessian: Matrix,
    multipliers: Array,
    limits: Array,
    of_objective: Array | None = None,
    after_barrier: bool = False,
) -> Activity:
    """`point` is that of `constraints_at`, `hessian` is the Lagrangian's, and `of_objective` f's own curvatures.

    `after_barrier` is whether the point may be a barrier's, with a multiplier and a gap at every limit.
    """
    sizes, rows = balanced_sizes(point, hessian, of_objective), point.jacobian
    has_bounds = multipliers.size > point.constraints.size
    if has_bounds:
        point = with_variables(point)
    lower, upper = limits
    values, jacobian, y = point.constraints, magnitudes(point.jacobian), jnp.abs(multipliers)
    is_upper = at_upper(values, multipliers, limits)
    gaps = jnp.where(is_upper, upper - values, values - lower)
    rounding = 16 * point.rounding
    row_sizes = jacobian @ sizes
    extent = _extent(point.x / sizes, (upper - lower) / row_sizes)
    relative_gaps = jnp.where(gaps == 0, 0, gaps / (row_sizes * extent))

    # The size of the terms in each row of ∇f + N'y = 0, and the share of the largest that each multiplier supplies.
    terms = jnp.abs(point.gradient) + y @ jacobian
    slope = divisor(norm_inf(terms * sizes))
    shares = y * row_sizes / slope
    # The solve has made each share times its gap tiny. If it does not seem so, x is near zero and is no measure.
    is_extent_too_short = shares * jnp.minimum(relative_gaps, 1) >= coarse(y)
    outweighs_gap = (shares >= relative_gaps) | is_extent_too_short
    is_at_limit = (gaps <= rounding) | (outweighs_gap & _would_cross(jacobian, hessian, y, gaps))
    if after_barrier:
        # Within these ratios, the test above rests on how well `slope` and `extent` suit each single limit.
        are_alike = (shares > vicinity(y) * relative_gaps) & (relative_gaps > vicinity(y) * shares)
        is_doubtful = are_alike & (gaps > rounding) & (lower < upper)
        is_held, signs = is_at_limit | (lower == upper), jnp.where(is_upper, 1, -1).astype(y.dtype)
        scaled = path.Limits(relative_gaps, shares, signs=signs, is_doubtful=is_doubtful, is_held=is_held)

        def decide(guess: Array) -> Array:
            scaled_hessian = hessian * (sizes * extent / slope) * sizes[:, None]
            scaled_rows = rows * sizes / divisor(row_sizes[: rows.shape[0]])[:, None]
            return deferred(path.stay_active, guess, scaled_hessian, scaled_rows, scaled)

        is_at_limit = when(is_doubtful.any(), decide, is_at_limit)
    binding = (lower == upper) | (is_at_limit & _is_significant(point, hessian, multipliers, terms, sizes))

    # Where x is no measure, the distance over which the gradients change by their own size takes its place.
    newton_length = slope / norm_inf(curvatures(hessian) * sizes * sizes)
    length = jnp.where(jnp.any(binding & is_extent_too_short) | (extent == 0), newton_length, extent)
    distance = norm_inf(jnp.where(binding & (row_sizes > 0), gaps / row_sizes, 0))
    drift = distance / length
    touching = binding | (gaps <= 4 * jnp.minimum(distance, resolution(y) * length) * row_sizes + rounding)
    return Activity(binding=binding, touching=touching, drift=drift, sizes=sizes)


def _extent(x: Array, widths: Array) -> Array:
    """The length by which a gap is judged: ‖x‖, but no more than the widest finite interval between two limits."""
    widest = norm_inf(jnp.where(jnp.isfinite(widths), widths, 0))
    return jnp.minimum(norm_inf(x), jnp.where(widest > 0, widest, jnp.inf))


def _would_cross(jacobian: Matrix, hessian: Matrix, y: Array, gaps: Array) -> Array:
    """Whether a value would pass its limit without its multiplier. It would move by y·a'H⁻¹a, for its normal a.

    H's diagonal stands in for H. A variable without curvature would move without limit.
    """
    curvature = curvatures(hessian)
    is_flat = curvature == 0
    compliances = entrywise(jnp.square, jacobian * jnp.where(is_flat, 0, curvature**-0.5)) @ jnp.ones_like(curvature)
    return (jacobian @ is_flat.astype(y.dtype) > 0) | (gaps <= y * compliances)


def _is_significant(point: Point, hessian: Matrix, multipliers: Array, terms: Array, sizes: Array) -> Array:
    """Whether a multiplier's term exceeds the error in some row of ∇L = 0, which rounding x adds to."""
    finite_hessian = entrywise(lambda entries: jnp.where(jnp.isfinite(entries), jnp.abs(entries), 0), hessian)
    terms = terms + finite_hessian @ jnp.abs(point.x)
    residual = point.gradient + multipliers @ point.jacobian
    relative_residual = norm_inf(residual * sizes) / divisor(norm_inf(terms * sizes))
    error = 8 * epsilon(terms) + jnp.minimum(10 * relative_residual, resolution(terms))
    return row_norms(point.jacobian * multipliers[:, None] / jnp.where(terms > 0, terms, 1)) > error
