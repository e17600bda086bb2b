"""The diagonal of Z(Z'AZ)⁻¹Z' for a sparse A, where the columns of Z span the null space of a sparse N.

It is the leading part of the diagonal of the inverse of the KKT matrix

    ⎡ A + N'N + δI     N' ⎤
    ⎣ N              −ρI  ⎦

N'N changes nothing in the null space. But without it, a variable that only N knows would have a pivot of δ, and the
selected inverse would have errors of ε/δ². A long row is left out of N'N, which it would fill.

The pivot order is fixed, so the regularisation δ and ρ is needed. Without N the diagonal is Σᵢ vᵢ²/(λᵢ + δ), over A's
eigenvalues and eigenvectors. So doubling the regularisation shows what it has done. An entry is halved if a direction
without curvature makes it up. Any other changes linearly, and is extrapolated to no regularisation.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import argmax, choose, norm_inf, oblique, one_hot, pick, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.ldl import LDL, Factors
from jaxsqp.linalg.normal import normal_matrix
from jaxsqp.linalg.sparse import Pattern, Sparse, add_at, pairs, take
from jaxsqp.tolerances import coarse, epsilon, noise, rank_tolerance, resolution, vicinity
from jaxsqp.tracing import jnp, lax

# A row is long if it has more entries than this.
LONGEST_ROW = 64
# The least δ is this many ε: the rounding of an entry of A that is a sum of some thousands of terms.
ROUNDINGS = 64
# If rounding spoils the inertia, δ or ρ grows by this factor, at most so many times. Beyond that A is to blame.
BOOST, MOST_BOOSTS = 16, 3
# A variable is undetermined if doubling δ takes this share from its variance, as it does where λ < 8δ. At that limit
# the extrapolation is right to 2%, and its error falls with the square of δ/λ.
UNDETERMINED = 0.1
# So δ is raised to no more than this share of the least λ.
LARGEST_SHARE = 1e-3
# So many steps of inverse iteration find the least λ to within a small factor.
INVERSE_ITERATIONS = 3


class Variances(NamedTuple):
    """The diagonal, and what it is worth.

    Attributes:
        rank: that of Z'AZ.
        is_valid: whether that has no negative eigenvalue, and rounding has not spoilt the inverse.
    """

    values: Array
    is_undetermined: Array
    rank: Array
    is_valid: Array


class _Augmented(NamedTuple):
    """The pattern of A + N'N; which rows of N are long; and the pattern of the others, with their entries' places."""

    pattern: Pattern
    is_long: np.ndarray
    short_rows: Pattern
    sources: np.ndarray


@functools.lru_cache(maxsize=4)
def _augmented(matrix: Pattern, normals: Pattern) -> _Augmented:
    is_long = np.diff(normals.starts) > LONGEST_ROW
    short, sources = normals.select(np.flatnonzero(~is_long))
    first, second = pairs(short.starts[:-1], np.diff(short.starts))
    products = Pattern.of(matrix.shape, short.columns[first], short.columns[second])[0]
    pattern = Pattern.symmetric(matrix.shape[0], [matrix, products]) if short.size else matrix
    return _Augmented(pattern=pattern, is_long=is_long, short_rows=short, sources=sources)


def analyse(matrix: Pattern, normals: Pattern) -> LDL:
    """The plan for these patterns."""
    return kkt.analyse(_augmented(matrix, normals).pattern, normals, 0)


def _with_normals(system: kkt.System) -> kkt.System:
    own = system.hessian.pattern
    pattern, _, short_rows, sources = _augmented(own, system.jacobian.pattern)
    if not short_rows.size:
        return system
    products = normal_matrix(Sparse(take(system.jacobian.entries, sources), short_rows), pattern)
    entries = add_at(products.entries, pattern.find(own.rows, own.columns), system.hessian.entries)
    return system._replace(hessian=Sparse(entries, pattern))


class _Factored(NamedTuple):
    """The factors with the regularisation `added`, after so many `boosts`."""

    factors: Factors
    extra_positive: Array
    added: Array
    boosts: Array


def _factor(system: kkt.System, added: Array) -> _Factored:
    """With as much more regularisation as the right inertia needs."""

    def attempt(last: _Factored) -> _Factored:
        is_to_blame = jnp.where(system.is_variable, last.extra_positive < 0, last.extra_positive != 0)
        added = jnp.where(is_to_blame, BOOST * last.added, last.added)
        found = kkt.factor(system, added)
        return _Factored(found.factors, found.extra_positive, added, boosts=last.boosts + 1)

    def goes_on(last: _Factored) -> Array:
        return (last.boosts < 0) | ((last.extra_positive != 0) & (last.boosts < MOST_BOOSTS))

    blank = kkt.Factorisation.blank(system)
    return lax.while_loop(goes_on, attempt, _Factored(blank.factors, blank.extra_positive, added, jnp.int32(-1)))


def _least_curvature(system: kkt.System, factors: Factors) -> Array:
    """An estimate from above of the least λ + δ in the null space. It is infinite if no variable is free."""
    is_free = system.is_variable & (system.diagonal == 0)

    def iterate(_: Array, vector: Array) -> Array:
        return jnp.where(is_free, system.plan.solve(factors, vector / jnp.linalg.norm(vector)), 0)

    start = jnp.where(is_free, oblique(system.diagonal), 0)
    return 1 / jnp.linalg.norm(lax.fori_loop(0, INVERSE_ITERATIONS, iterate, start))


def _raised(system: kkt.System, found: _Factored, curvature: Array, has_long_rows: Array) -> Array:
    """The regularisation that these factors call for. A pivot that is no more than δ or ρ spreads large errors."""
    reciprocals, added = found.factors.reciprocals, found.added
    is_singular = UNDETERMINED * curvature < added[0]
    # Only a long row can leave such a pivot to a variable that is determined. This δ balances ε/δ² and (δ/λ)².
    has_tiny_pivot = has_long_rows & (jnp.max(reciprocals) * curvature * resolution(added) > vicinity(added))
    balanced = jnp.minimum(coarse(added) * jnp.sqrt(jnp.minimum(curvature, 1)), LARGEST_SHARE * curvature)
    delta = jnp.where(is_singular, rank_tolerance(added), jnp.where(has_tiny_pivot, balanced, 0))
    has_dependent_row = -jnp.min(reciprocals) * resolution(added) > 1
    return jnp.maximum(added, jnp.where(system.is_variable, delta, has_dependent_row * resolution(added)))


class _Pass(NamedTuple):
    """The inverse's diagonal and 1/D, with the regularisation `added`."""

    diagonal: Array
    reciprocals: Array
    added: Array


class _Passes(NamedTuple):
    """The pass that counts, the one that doubles its regularisation, and the regularisation for the next."""

    first: _Pass
    doubled: _Pass
    is_valid: Array
    added: Array
    may_raise: Array
    is_doubling: Array
    goes_on: Array


def _run_passes(system: kkt.System, error: Array, has_long_rows: Array) -> _Passes:
    """One is enough if δ is negligible beside every λ. They share a loop, so that it is compiled once."""
    has_rows = jnp.any(system.diagonal[system.n :] == 0)

    def one_pass(old: _Passes) -> _Passes:
        found = _factor(system, old.added)
        factors, is_definite = found.factors, found.extra_positive == 0
        curvature = _least_curvature(system, factors)
        raised = _raised(system, found, curvature, has_long_rows)
        raises = old.may_raise & jnp.any(raised > 2 * found.added)
        diagonal = when(is_definite & ~raises, lambda _: system.plan.inverse_diagonal(factors), old.added)
        new = _Pass(diagonal=diagonal, reciprocals=factors.reciprocals, added=found.added)

        def agrees_with_a_solve(_: Array) -> Array:
            """In the entry that the doubling changed the most. The errors of a solve are only ε/δ."""
            index = argmax(jnp.where(system.is_variable, jnp.abs(diagonal - old.first.diagonal), -1))
            unit = one_hot(index, diagonal.size).astype(diagonal.dtype)
            by_solve = pick(system.plan.solve(factors, unit), index)
            return jnp.abs(pick(diagonal, index) - by_solve) <= LARGEST_SHARE * by_solve + vicinity(error)

        is_accurate = when(old.is_doubling & has_long_rows, agrees_with_a_solve, jnp.bool_(True))
        is_exact = ~has_rows & (found.added[0] < vicinity(error) * curvature)
        return _Passes(
            first=choose(old.is_doubling, old.first, new),
            doubled=new,
            is_valid=is_definite & is_accurate,
            added=jnp.where(raises, raised, 2 * found.added),
            may_raise=jnp.bool_(False),
            is_doubling=~raises,
            goes_on=is_definite & (raises | ~(is_exact | old.is_doubling)),
        )

    added = jnp.where(system.is_variable, error + ROUNDINGS * epsilon(error), noise(error)).astype(error.dtype)
    blank, yes = _Pass(added, added, added), jnp.bool_(True)
    start = _Passes(blank, blank, is_valid=yes, added=added, may_raise=yes, is_doubling=~yes, goes_on=yes)
    return lax.while_loop(lambda passes: passes.goes_on, one_pass, start)


def variances(system: kkt.System, error: Array) -> Variances:
    """A and each row of N must have entries of up to one. `error` is that of A's eigenvalues, beyond rounding.

    The system's diagonal is zero, or holds a variable at zero, or leaves a row out.
    """
    n, is_used = system.n, system.diagonal == 0
    has_long_rows = jnp.any(is_used[n:] & _augmented(system.hessian.pattern, system.jacobian.pattern).is_long)
    passes = _run_passes(_with_normals(system), error, has_long_rows)
    first, doubled = passes.first, passes.doubled

    # One that the constraints make zero is left with the error of the extrapolation, and with rounding.
    fall = first.diagonal - doubled.diagonal
    values = first.diagonal + fall
    rounding = 8 * epsilon(error) * norm_inf(jnp.where(has_long_rows | (first.reciprocals < 0), first.reciprocals, 0))
    is_undetermined = is_used & (fall > UNDETERMINED * first.diagonal) & (fall > rounding)
    is_fixed = ~is_used | (values <= UNDETERMINED * first.diagonal) | (values <= rounding)

    # The determinant doubles for each direction without curvature, and for each row that depends on others.
    doublings = jnp.sum(jnp.round(jnp.log2(first.reciprocals / doubled.reciprocals)))
    dependent_rows = jnp.round(-first.added[n:] @ first.diagonal[n:])
    independent_rows = jnp.sum(is_used[n:]) - dependent_rows
    rank = jnp.sum(is_used[:n]) - independent_rows - (doublings - dependent_rows)
    return Variances(jnp.where(is_fixed, 0, values)[:n], is_undetermined[:n], rank.astype(jnp.int32), passes.is_valid)
