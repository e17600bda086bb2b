"""The whole covariance, from dense matrices.

It is σ²·WW', where the columns of W span the directions that the active constraints leave free and the data
determine, and are scaled so that W'AW is the identity. For a fit, J'J is never factorised.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, norm_inf, oblique, one_hot, pick
from jaxsqp.linalg import matrices
from jaxsqp.linalg.qr import column_tolerance, split_space, triangularise
from jaxsqp.model.functions import Functions, Model
from jaxsqp.model.residuals import fit_of, residual_jacobian
from jaxsqp.sensitivity.covariance.information import Active, Solution, Verdict, influence, noise_variance
from jaxsqp.sensitivity.sizes import divisor
from jaxsqp.sensitivity.solution import lagrangian_hessian
from jaxsqp.tolerances import coarse, epsilon, rank_tolerance

# A curvature counts only if it survives a move of so many times the error that the solve has left in x.
MARGIN = 100


class Directions(NamedTuple):
    """The geometry of a solution. Directions are rows, and those that do not exist are zeros.

    Attributes:
        determined: W'.
        normal: directions that change the active constraints.
        active: which constraint values are held at a limit.
    """

    determined: Array
    normal: Array
    active: Array
    degrees_of_freedom: Array | None


def analyse(model: Model, after_barrier: bool, at: Solution) -> tuple[Array, Directions, Verdict]:
    """The covariance at a solution, and the directions that it comes from."""
    return (_of_likelihood if model.staged.fit is None else _of_fit)(Functions(model, at.parameters), at, after_barrier)


def _of_fit(functions: Functions, at: Solution, after_barrier: bool) -> tuple[Array, Directions, Verdict]:
    x = at.x
    residuals = functions.call(fit_of(functions).residuals, x)
    columns = residual_jacobian(functions, x).T
    factor = triangularise(columns, residuals).factor
    gradient = columns @ influence(functions, residuals)
    active = Active.of(functions, at, gradient, functions.stacked_jacobian(x), factor.T @ factor, after_barrier)
    sizes = _sizes(columns, jnp.where(active.free, matrices.dense(active.normals), 0))
    normal, tangents = _split_by_constraints(active, sizes)

    # Of the free directions, the ones that the data determine.
    determined, undetermined = split_space(factor * sizes, tangents, column_tolerance(x))
    rank = jnp.sum(norm_inf(determined, axis=1) > 0, dtype=jnp.int32)
    degrees_of_freedom = residuals.size - rank
    variance = noise_variance(functions, residuals, degrees_of_freedom)
    # Rounding leaves a trace of every variable in an undetermined direction, in proportion to its own error.
    relative_errors = jnp.linalg.norm(determined, axis=0)
    is_undetermined = norm_inf(undetermined, axis=0) > column_tolerance(x) * jnp.maximum(relative_errors, 1)
    unknown = is_undetermined | ((relative_errors > 0) & ~jnp.isfinite(variance))

    directions = Directions(determined * sizes, normal * sizes, active.rows, degrees_of_freedom)
    verdict = Verdict(unknown=unknown, is_valid=jnp.bool_(True), degrees_of_freedom=degrees_of_freedom)
    return scaled_product(directions.determined, directions.determined, variance), directions, verdict


def _of_likelihood(functions: Functions, at: Solution, after_barrier: bool) -> tuple[Array, Directions, Verdict]:
    x = at.x
    hessian = matrices.dense(lagrangian_hessian(functions, x, at.multipliers))
    active = Active.of(functions, at, functions.gradient(x), functions.stacked_jacobian(x), hessian, after_barrier)
    # The curvature may be infinite at a bound.
    hessian = jnp.where(active.free[:, None] & active.free, hessian, 0)
    sizes = active.sizes(hessian)
    normal, tangents = _split_by_constraints(active, sizes)

    tolerance = column_tolerance(x) + active.curvature_error(sizes)
    scaled = hessian * sizes * sizes[:, None]
    change = _hessian_beside(functions, at, active, sizes) * sizes * sizes[:, None] - scaled
    change = jnp.where(jnp.isfinite(change), change, 0)
    determined, others = _split_by_curvature(scaled, change, tangents, tolerance)
    others /= divisor(jnp.linalg.norm(others, axis=1))[:, None]
    doubts = tolerance + jnp.abs(jnp.sum((others @ change) * others, axis=1))

    # A variable is undetermined if a flat direction would outweigh its variance, even with the curvature in doubt.
    variances = jnp.sum(determined * determined, axis=0)
    curvatures = jnp.maximum(tolerance, jnp.minimum(doubts, coarse(x)))[:, None]
    unknown = jnp.any(others * others > curvatures * jnp.maximum(variances, curvatures), axis=0)
    # If A has no negative curvature, no coupling between two flat directions exceeds the curvature of both.
    is_valid = jnp.all(jnp.abs(others @ scaled @ others.T) <= doubts + doubts[:, None])

    directions = Directions(determined * sizes, normal * sizes, active.rows, degrees_of_freedom=None)
    verdict = Verdict(unknown=unknown, is_valid=is_valid, degrees_of_freedom=None)
    return directions.determined.T @ directions.determined, directions, verdict


def _hessian_beside(functions: Functions, at: Solution, active: Active, sizes: Array) -> Array:
    """Along a curve on which the likelihood is constant, the curvature is in proportion to the error in x."""
    errors = jnp.abs(active.gradient) * sizes * sizes + epsilon(at.x) * jnp.abs(at.x) * active.free
    x = at.x + MARGIN * errors * oblique(at.x)
    if functions.model.has_bounds:
        x = jnp.clip(x, *at.limits[:, -x.size :])
    return matrices.dense(lagrangian_hessian(functions, x, at.multipliers))


def _split_by_constraints(active: Active, sizes: Array) -> tuple[Array, Array]:
    """The directions that change the active constraints, and those that do not."""
    tangents = jnp.where(np.eye(sizes.size, dtype=bool) & active.free, 1, 0).astype(sizes.dtype)
    if not active.rows.size:
        return jnp.zeros_like(tangents), tangents
    normals = jnp.where(active.free, matrices.dense(active.normals) * sizes, 0)
    normal, tangents = split_space(_unit_rows(normals), tangents, rank_tolerance(sizes))
    return normal, _unit_rows(jnp.where(jnp.abs(tangents) > 16 * epsilon(sizes), tangents, 0))


class _Conjugation(NamedTuple):
    """Directions w as `rows`, their `images` Aw and `changes` Ew, and which are done."""

    rows: Array
    images: Array
    changes: Array
    is_determined: Array


def _split_by_curvature(matrix: Array, change: Array, directions: Array, tolerance: Array) -> tuple[Array, Array]:
    """Combine the directions into those with W'AW = I, and others with w'Aw ≤ tolerance·w'w + |w'Ew|.

    E is the `change`. This is Cholesky's method with diagonal pivoting, on A in these directions.
    """

    def eliminate(_: Array, old: _Conjugation) -> _Conjugation:
        curvatures, squares = jnp.sum(old.rows * old.images, axis=1), jnp.sum(old.rows * old.rows, axis=1)
        doubts = tolerance * squares + jnp.abs(jnp.sum(old.rows * old.changes, axis=1))
        is_candidate = ~old.is_determined & (curvatures > doubts)
        index = argmax(jnp.where(is_candidate, curvatures / squares, 0))
        is_pivot = one_hot(index, len(directions)) & is_candidate
        scale = jnp.where(is_pivot.any(), lax.rsqrt(pick(curvatures, index)), 0)
        row, image = scale * pick(old.rows, index), scale * pick(old.images, index)
        couplings = jnp.where(old.is_determined, 0, old.rows @ image)[:, None]
        return _Conjugation(
            rows=jnp.where(is_pivot[:, None], row, old.rows - couplings * row),
            images=old.images - couplings * image,
            changes=old.changes - couplings * (scale * pick(old.changes, index)),
            is_determined=old.is_determined | is_pivot,
        )

    none = jnp.zeros(len(directions), bool)
    start = _Conjugation(rows=directions, images=directions @ matrix, changes=directions @ change, is_determined=none)
    rows, *_, is_determined = lax.fori_loop(0, len(directions), eliminate, start)
    return jnp.where(is_determined[:, None], rows, 0), jnp.where(is_determined[:, None], 0, rows)


def _sizes(columns: Array, normals: Array) -> Array:
    """Those that give every column of J a norm of one, so that the rank does not depend on the variables' units.

    A variable that only the constraints know takes its size from them.
    """
    norms = jnp.linalg.norm(columns, axis=1)
    from_data = jnp.where(norms > 0, 1 / norms, 0)
    row_sizes = divisor(norm_inf(normals * from_data, axis=1))
    from_constraints = 1 / divisor(norm_inf(normals / row_sizes[:, None], axis=0))
    return jnp.where(norms > 0, from_data, from_constraints)


def scaled_product(left: Array, right: Array, variance: Array) -> Array:
    """σ²·left'right, or zeros if σ² is not finite."""
    return (jnp.where(jnp.isfinite(variance), variance, 0) * left).T @ right


def _unit_rows(rows: Array) -> Array:
    return rows / divisor(norm_inf(rows, axis=1))[:, None]
