"""Section 8: projections and the preconditioner, from one Cholesky factor that follows the active bounds.

B stacks A on ∇h, and B̄ is B without the columns of the active bounds. The factor is that of
B̄B̄' + D, for a diagonal D. With D = 0 it gives the projection (31). With 1/p in the rows of ∇h,
eliminating the rows of A leaves R = I/p + CPC', so the same formula gives the preconditioner (29),
and a rank-one change in the factor makes Theorem 8.1's change in R.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import one_hot, pick
from jaxsqp.tolerances import epsilon


class Metric(NamedTuple):
    """B and the diagonal of D, which regularises it. A row of zeros in B takes no part."""

    rows: Array
    regularisation: Array

    def product(self, left: Array, right: Array) -> Array:
        """u'(I + pC'C)v. Within the active constraints, that matrix is the inverse of H."""
        penalties = jnp.where(self.regularisation > 0, 1 / self.regularisation, 0)
        return left @ right + (self.rows @ left) @ (penalties * (self.rows @ right))


class Factor(NamedTuple):
    """B̄B̄' + D = L diag(pivots) L', with L unit lower triangular.

    Attributes:
        columns: row k holds column k of L, below its diagonal.
        pivots: zero for a row that depends on earlier ones, and is skipped.
        valid: False once an update has lost too many digits, or may have changed the rank.
    """

    columns: Array
    pivots: Array
    valid: Array


def unfactorised(metric: Metric) -> Factor:
    """A factor of the right shape that is not yet valid."""
    zeros = jnp.zeros_like(metric.regularisation)
    return Factor(jnp.outer(zeros, zeros), zeros, jnp.bool_(False))


def factorise(metric: Metric, free: Array) -> Factor:
    """The factor for these free variables, computed from scratch."""
    rows, m = jnp.where(free, metric.rows, 0), metric.regularisation.size
    diagonal = (rows * rows).sum(axis=1) + metric.regularisation

    def eliminate(k: Array, factor: Factor) -> Factor:
        here = one_hot(k, m)
        column = rows @ pick(rows, k) + jnp.where(here, metric.regularisation, 0)
        column -= (factor.pivots * pick(factor.columns.T, k)) @ factor.columns
        pivot = pick(column, k)
        independent = pivot > 16 * epsilon(rows) * pick(diagonal, k)
        below = jnp.where(independent & (jnp.arange(m) > k), column / pivot, 0)
        return _write(factor, here, below, jnp.where(independent, pivot, 0))

    empty = unfactorised(metric)._replace(valid=jnp.bool_(True))
    return lax.fori_loop(jnp.int32(0), jnp.int32(m), eliminate, empty) if m else empty


def update(factor: Factor, column: Array, sign: Array) -> Factor:
    """The factor once a column has joined B̄ (sign 1) or left it (sign −1).

    This is method C1 of Gill, Golub, Murray and Saunders (1974).
    """
    m = column.size

    def revise(k: Array, carry: tuple[Factor, Array, Array]) -> tuple[Factor, Array, Array]:
        factor, rest, weight = carry
        entry, old, below = pick(rest, k), pick(factor.pivots, k), pick(factor.columns, k)
        new = old + weight * entry**2
        usable = (old > 0) & (new > 1e-3 * old) & (new < 1e6 * old)
        rest = jnp.where(jnp.arange(m) > k, rest - entry * below, 0)
        below += jnp.where(usable, weight * entry / new, 0) * rest
        factor = _write(factor, one_hot(k, m), below, new)._replace(valid=factor.valid & (usable | (entry == 0)))
        return factor, rest, jnp.where(usable, weight * old / new, weight)

    return lax.fori_loop(jnp.int32(0), jnp.int32(m), revise, (factor, column, sign))[0] if m else factor


def _write(factor: Factor, here: Array, below: Array, pivot: Array) -> Factor:
    return Factor(jnp.where(here[:, None], below, factor.columns), jnp.where(here, pivot, factor.pivots), factor.valid)


def _solve(factor: Factor, right: Array) -> Array:
    m = right.size

    def forward(k: Array, values: Array) -> Array:
        return values - pick(values, k) * pick(factor.columns, k)

    def backward(count: Array, values: Array) -> Array:
        k = m - 1 - count
        return values - jnp.where(one_hot(k, m), pick(factor.columns, k) @ values, 0)

    middle = lax.fori_loop(jnp.int32(0), jnp.int32(m), forward, right)
    return lax.fori_loop(jnp.int32(0), jnp.int32(m), backward, jnp.where(factor.pivots > 0, middle / factor.pivots, 0))


def reduce(metric: Metric, factor: Factor, free: Array, vector: Array) -> Array:
    """q − B'μ, where (B̄B̄' + D)μ = B̄q̄.

    Its free entries are those of the projection Pq, or of Hq for the preconditioner. The others are
    the negatives of the active bounds' multipliers.
    """

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced, multipliers = carry
        change = _solve(factor, metric.rows @ jnp.where(free, reduced, 0) - metric.regularisation * multipliers)
        return reduced - change @ metric.rows, multipliers + change

    # Near a solution Pq is far shorter than q. Further passes make the error small beside Pq itself,
    # which keeps a long step along it on the linear constraints.
    start = (vector, jnp.zeros_like(metric.regularisation))
    return lax.fori_loop(jnp.int32(0), jnp.int32(3), refine, start)[0] if metric.regularisation.size else vector
