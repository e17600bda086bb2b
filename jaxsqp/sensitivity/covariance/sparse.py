"""The variances alone, from the diagonal of the inverse of the sparse KKT matrix

    ⎡ A + δI     N' ⎤
    ⎣ N        −ρI  ⎦

Its pivot order is fixed, so it needs the regularisation δ and ρ. Without N, that diagonal is Σᵢ vᵢ²/(λᵢ + δ) over A's
eigenvalues and eigenvectors. So doubling the regularisation shows what it has done. An entry is halved if a direction
that the data do not determine makes it up. Any other changes linearly, and is extrapolated to no regularisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import choose, oblique
from jaxsqp.linalg import kkt
from jaxsqp.linalg.ldl import Factors
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.linalg.normal import normal_matrix
from jaxsqp.linalg.sparse import Pattern, Sparse, take
from jaxsqp.model.functions import Model
from jaxsqp.model.residuals import fit_of, sparse_jacobian
from jaxsqp.model.sparse import SparseFunctions, structure_of
from jaxsqp.sensitivity.covariance.information import Active, Solution, Verdict, noise_variance
from jaxsqp.sensitivity.sizes import divisor
from jaxsqp.sensitivity.solution import lagrangian_hessian
from jaxsqp.tolerances import coarse, epsilon, noise, rank_tolerance, resolution, vicinity

# The least δ is this many ε: the rounding of an entry of A that is a sum of some thousands of terms.
ROUNDINGS = 64
# If rounding spoils the inertia, δ or ρ grows by this factor, at most so many times. Beyond that A is to blame.
BOOST, MOST_BOOSTS = 16, 3
# A variable is undetermined if doubling δ takes this share from its variance, as it does where λ < 8δ. At that limit
# the extrapolation is right to 2%, and its error falls with the square of δ/λ.
UNDETERMINED = 0.1
# So many steps of inverse iteration find the least eigenvalue to within a small factor.
INVERSE_ITERATIONS = 3


class _Inverse(NamedTuple):
    """The leading block of the inverse, without regularisation.

    Attributes:
        rank: how many directions are free and determined.
    """

    variances: Array
    is_undetermined: Array
    rank: Array
    is_minimum: Array


def normals_pattern(model: Model) -> Pattern:
    """That of the Jacobian of the stacked constraint values."""
    stacked = structure_of(model).stacked
    return stacked.select(np.arange(1, stacked.shape[0]))[0]


def analyse(model: Model, after_barrier: bool, at: Solution) -> tuple[Array, Verdict]:
    """The variances at a solution."""
    functions, x = SparseFunctions.of(model, at.parameters), at.x
    gradient, jacobian = functions.stacked_derivatives(x)
    if model.staged.fit is None:
        matrix = lagrangian_hessian(functions, x, at.multipliers)
    else:
        residuals = functions.call(fit_of(functions).residuals, x)
        matrix = normal_matrix(sparse_jacobian(functions, x), structure_of(model).hessian)
    assert isinstance(matrix, Sparse)
    active = Active.of(functions, at, gradient, jacobian, matrix, after_barrier)
    sizes = active.sizes(matrix)
    error = active.curvature_error(sizes) if model.staged.fit is None else jnp.zeros((), x.dtype)
    inverse = _invert(_system(matrix, active, sizes), error)

    variances = inverse.variances * sizes * sizes
    if model.staged.fit is None:
        return variances, Verdict(inverse.is_undetermined, inverse.is_minimum, degrees_of_freedom=None)
    degrees_of_freedom = residuals.size - inverse.rank
    variance = noise_variance(functions, residuals, degrees_of_freedom)
    unknown = inverse.is_undetermined | ((variances > 0) & ~jnp.isfinite(variance))
    variances *= jnp.where(jnp.isfinite(variance), variance, 0)
    return variances, Verdict(unknown, inverse.is_minimum, degrees_of_freedom)


def _system(matrix: Sparse, active: Active, sizes: Array) -> kkt.System:
    """In these sizes, with normals of unit length. A variable on its bound, and a slack row, are held."""

    def scaled(whole: Sparse, factors: Array) -> Sparse:
        """A derivative may be infinite at a bound."""
        return Sparse(jnp.where(factors == 0, 0, whole.entries * factors), whole.pattern)

    assert isinstance(active.normals, Sparse)
    normals = scaled(active.normals, take(sizes, active.normals.pattern.columns))
    return kkt.System(
        hessian=scaled(matrix, take(sizes, matrix.pattern.rows) * take(sizes, matrix.pattern.columns)),
        jacobian=normals / divisor(row_norms(normals))[:, None],
        diagonal=jnp.where(jnp.append(active.free, active.rows), 0, kkt.HELD).astype(sizes.dtype),
    )


class _Search(NamedTuple):
    """The factors with δ and ρ on the diagonal, and those to try next."""

    factors: Factors
    extra_positive: Array
    added: Array
    boosts: Array


def _factor(system: kkt.System, added: Array) -> _Search:
    """With as much more regularisation than `added` as the right inertia needs."""

    def attempt(last: _Search) -> _Search:
        is_to_blame = jnp.where(system.is_variable, last.extra_positive < 0, last.extra_positive != 0)
        added = jnp.where(is_to_blame, BOOST * last.added, last.added)
        found = kkt.factor(system, added)
        return _Search(found.factors, found.extra_positive, added, boosts=last.boosts + 1)

    def goes_on(last: _Search) -> Array:
        return (last.boosts < 0) | ((last.extra_positive != 0) & (last.boosts < MOST_BOOSTS))

    blank = kkt.Factorisation.blank(system)
    return lax.while_loop(goes_on, attempt, _Search(blank.factors, blank.extra_positive, added, jnp.int32(-1)))


def _least_curvature(system: kkt.System, factors: Factors) -> Array:
    """An estimate from above of the least λ + δ, in the free directions."""

    def iterate(_: Array, vector: Array) -> Array:
        return jnp.where(is_free, system.plan.solve(factors, vector / divisor(jnp.linalg.norm(vector))), 0)

    is_free = system.is_variable & (system.diagonal == 0)
    start = jnp.where(is_free, oblique(system.diagonal), 0)
    return 1 / jnp.linalg.norm(lax.fori_loop(0, INVERSE_ITERATIONS, iterate, start))


class _Pass(NamedTuple):
    """The inverse's diagonal and 1/D with the regularisation `added`, and the same from the pass before."""

    diagonal: Array
    reciprocals: Array
    added: Array


class _Passes(NamedTuple):
    """The last two passes, and the regularisation for the next."""

    earlier: _Pass
    last: _Pass
    is_minimum: Array
    next_added: Array
    left: Array


def _invert(system: kkt.System, error: Array) -> _Inverse:
    """`error` is that of A's eigenvalues, beyond rounding. The passes share one loop, so that it is compiled once.

    The first pass is the only one if δ is negligible beside every eigenvalue. Otherwise a last one doubles it. With
    active constraints a pivot may be δ alone, which leaves errors of ε/δ. So a pass between raises δ as far as it can.
    """
    n, is_variable, is_used = system.n, system.is_variable, system.diagonal == 0
    has_rows, eps = jnp.any(is_used[n:]), epsilon(error)

    def one_pass(old: _Passes) -> _Passes:
        found = _factor(system, old.next_added)
        delta, curvature = found.added[0], _least_curvature(system, found.factors)
        is_exact = ~has_rows & (delta < vicinity(error) * curvature)
        raised = jnp.maximum(delta, jnp.minimum(coarse(error) * curvature, resolution(error)))
        raises = has_rows & (old.left == 3) & (raised > 2 * delta)
        is_minimum = found.extra_positive == 0
        left = jnp.where(raises, 2, jnp.where(is_exact | ~is_minimum | (old.left == 1), 0, 1))
        new = _Pass(system.plan.inverse_diagonal(found.factors), found.factors.reciprocals, found.added)
        return _Passes(
            earlier=choose(old.left == 1, old.last, new),
            last=new,
            is_minimum=is_minimum,
            next_added=jnp.where(raises, jnp.where(is_variable, raised, found.added), 2 * found.added),
            left=left.astype(jnp.int32),
        )

    delta = error + jnp.where(has_rows, rank_tolerance(error), ROUNDINGS * eps)
    added = jnp.where(is_variable, delta, noise(error)).astype(error.dtype)
    blank = _Pass(added, added, added)
    start = _Passes(blank, blank, is_minimum=jnp.bool_(True), next_added=added, left=jnp.int32(3))
    first, doubled, is_minimum, _, _ = lax.while_loop(lambda passes: passes.left > 0, one_pass, start)

    # The variances. One that the constraints make zero is left with the error of the extrapolation, and with rounding.
    fall = first.diagonal - doubled.diagonal
    variances = first.diagonal + fall
    rounding = jnp.where(has_rows, ROUNDINGS * eps * jnp.max(first.reciprocals), 0)
    is_undetermined = is_used & (fall > UNDETERMINED * first.diagonal) & (fall > rounding)
    is_fixed = ~is_used | (variances <= UNDETERMINED * first.diagonal) | (variances <= rounding)

    # The determinant doubles for each undetermined direction, and for each row that depends on others.
    doublings = jnp.sum(jnp.round(jnp.log2(first.reciprocals / doubled.reciprocals)))
    dependent_rows = jnp.round(-first.added[n:] @ first.diagonal[n:])
    independent_rows = jnp.sum(is_used[n:]) - dependent_rows
    rank = jnp.sum(is_used[:n]) - independent_rows - (doublings - dependent_rows)
    return _Inverse(jnp.where(is_fixed, 0, variances)[:n], is_undetermined[:n], rank.astype(jnp.int32), is_minimum)
