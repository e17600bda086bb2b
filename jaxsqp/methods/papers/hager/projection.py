"""Section 8: projections and the preconditioner, from one Cholesky factor that follows the active bounds.

B stacks A on ∇h, and B̄ is B without the columns of the active bounds. The factor is that of
B̄B̄' + D, for a diagonal D. With D = 0 it gives the projection (31). With 1/p in the rows of ∇h,
eliminating the rows of A leaves R = I/p + CPC', so the same formula gives the preconditioner (29),
and a rank-one change in the factor makes Theorem 8.1's change in R.
"""

from typing import NamedTuple

from jax import Array, lax

from jaxsqp.arrays import one_hot, pick
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# An updated pivot must stay within these multiples of the old one. Beyond them the factor is computed afresh.
LEAST_CHANGE, MOST_CHANGE = 1e-3, 1e6
# Near a solution Pq is far shorter than q. Further solves make the error small beside Pq itself,
# which keeps a long step along it on the linear constraints.
SOLVES = 3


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
    return Factor(columns=jnp.outer(zeros, zeros), pivots=zeros, valid=jnp.bool_(False))


def factorise(metric: Metric, free: Array) -> Factor:
    """The factor for these free variables, computed from scratch, one column at a time."""
    rows, m = jnp.where(free, metric.rows, 0), metric.regularisation.size
    diagonal = (rows * rows).sum(axis=1) + metric.regularisation

    def eliminate(k: Array, factor: Factor) -> Factor:
        here = one_hot(k, m)
        column = rows @ pick(rows, k) + jnp.where(here, metric.regularisation, 0)
        column -= (factor.pivots * pick(factor.columns.T, k)) @ factor.columns
        pivot = pick(column, k)
        # A pivot is a difference of two sums as large as the diagonal, each good to about eight roundings.
        independent = pivot > 16 * epsilon(rows) * pick(diagonal, k)
        below = jnp.where(independent & (jnp.arange(m) > k), column / pivot, 0)
        return _write(factor, here, below, jnp.where(independent, pivot, 0))

    empty = unfactorised(metric)._replace(valid=jnp.bool_(True))
    return lax.fori_loop(jnp.int32(0), jnp.int32(m), eliminate, empty) if m else empty


class _Update(NamedTuple):
    """The factor, to whose remaining columns the term α·ww' has still to be added."""

    factor: Factor
    w: Array
    alpha: Array


def update(factor: Factor, column: Array, sign: Array) -> Factor:
    """The factor once a column has joined B̄ (sign 1) or left it (sign −1).

    This is method C1 of Gill, Golub, Murray and Saunders (1974).
    """
    m = column.size

    def revise(k: Array, old: _Update) -> _Update:
        p = pick(old.w, k)
        old_pivot, old_column = pick(old.factor.pivots, k), pick(old.factor.columns, k)
        pivot = old_pivot + old.alpha * p**2
        is_safe = (old_pivot > 0) & (pivot > LEAST_CHANGE * old_pivot) & (pivot < MOST_CHANGE * old_pivot)
        beta = jnp.where(is_safe, old.alpha * p / pivot, 0)
        w = jnp.where(jnp.arange(m) > k, old.w - p * old_column, 0)
        factor = _write(old.factor, one_hot(k, m), old_column + beta * w, pivot)
        return _Update(
            factor=factor._replace(valid=factor.valid & (is_safe | (p == 0))),
            w=w,
            alpha=jnp.where(is_safe, old.alpha * old_pivot / pivot, old.alpha),
        )

    start = _Update(factor=factor, w=column, alpha=sign)
    return lax.fori_loop(jnp.int32(0), jnp.int32(m), revise, start).factor if m else factor


def _write(factor: Factor, here: Array, below: Array, pivot: Array) -> Factor:
    """The factor with this column and pivot in the place that `here` marks."""
    columns = jnp.where(here[:, None], below, factor.columns)
    return factor._replace(columns=columns, pivots=jnp.where(here, pivot, factor.pivots))


def _solve(factor: Factor, right: Array) -> Array:
    """(B̄B̄' + D)⁻¹b, by substitution with L, the pivots and L'."""
    m = right.size

    def forward(k: Array, values: Array) -> Array:
        return values - pick(values, k) * pick(factor.columns, k)

    def backward(count: Array, values: Array) -> Array:
        k = m - 1 - count
        return values - jnp.where(one_hot(k, m), pick(factor.columns, k) @ values, 0)

    values = lax.fori_loop(jnp.int32(0), jnp.int32(m), forward, right)
    values = jnp.where(factor.pivots > 0, values / factor.pivots, 0)
    return lax.fori_loop(jnp.int32(0), jnp.int32(m), backward, values)


class _Reduction(NamedTuple):
    reduced: Array
    multipliers: Array


def reduce(metric: Metric, factor: Factor, free: Array, vector: Array) -> Array:
    """q − B'μ, where (B̄B̄' + D)μ = B̄q̄.

    Its free entries are those of the projection Pq, or of Hq for the preconditioner. The others are
    the negatives of the active bounds' multipliers.
    """
    if not metric.regularisation.size:
        return vector

    def refine(_: Array, old: _Reduction) -> _Reduction:
        residual = metric.rows @ jnp.where(free, old.reduced, 0) - metric.regularisation * old.multipliers
        change = _solve(factor, residual)
        return _Reduction(reduced=old.reduced - change @ metric.rows, multipliers=old.multipliers + change)

    start = _Reduction(reduced=vector, multipliers=jnp.zeros_like(metric.regularisation))
    return lax.fori_loop(jnp.int32(0), jnp.int32(SOLVES), refine, start).reduced
