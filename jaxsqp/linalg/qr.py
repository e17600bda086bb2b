"""QR factorisations of matrices whose columns may be dependent. A matrix is passed as its columns, one in each row."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg.gram_schmidt import orthonormalise
from jaxsqp.tolerances import epsilon, noise
from jaxsqp.tracing import jnp, lax

# Up to this many columns the loops are unrolled, so that each pass skips the columns that are done.
MOST_UNROLLED = 8
# Beyond either size Householder's method is used, for which XLA has LAPACK.
MOST_COLUMNS = 48
MOST_ENTRIES = 400_000
# A tall matrix is factorised in blocks of about this many entries, which stay in the cache.
BLOCK_ENTRIES = 2**15


class Triangular(NamedTuple):
    """R and Q'b, for A = QR. Then ‖Ax + b‖² and ‖Rx + Q'b‖² differ by a constant."""

    factor: Array
    right: Array


def column_tolerance(like: Array) -> float:
    """The rank tolerance for the columns of a fit's Jacobian, which is tighter than the `rank_tolerance` of rows.

    To leave out a constraint that is nearly dependent costs only that much feasibility. To leave out a column can
    raise the cost by any amount, because its coefficient may be huge. A cubic in t from 2,000 to 2,001 has a last
    pivot of 3e-12: with `rank_tolerance` its fit ends at 1,500 times the least cost, and with the whole `noise` it
    has no standard errors. Much less would fit rounding: with a temperature in both kelvins and degrees Celsius beside
    a constant, 24ε gives coefficients of up to 1e11. The floor, which acts in float32, is above the rounding of the
    elimination itself.
    """
    return max(noise(like) / 6, 24 * epsilon(like))


def safe_norm(vector: Array) -> Array:
    """The Euclidean norm. Behind a small pivot, a solution can be so long that its square overflows."""
    largest = jnp.maximum(norm_inf(vector), jnp.finfo(vector.dtype).tiny)
    return largest * jnp.linalg.norm(vector * (1 / largest))


def triangularise(columns: Array, right: Array) -> Triangular:
    """By modified Gram-Schmidt on [A b]. A column that depends on earlier ones gets zeros in R's row and in Q'b."""
    n = len(columns)
    is_large = n > MOST_COLUMNS or columns.size > MOST_ENTRIES
    augmented = _householder(columns, right) if is_large else jnp.concatenate([columns, right[None]])
    squares = jnp.sum(augmented[:n] * augmented[:n], axis=1)
    thresholds = column_tolerance(columns) ** 2 * squares + jnp.finfo(squares.dtype).tiny

    def by_gram_schmidt() -> Array:
        found = orthonormalise(augmented, jnp.pad(thresholds, (0, 1)), steps=n, with_coefficients=True)
        assert found.coefficients is not None
        return found.coefficients[:n]

    if n <= MOST_UNROLLED:
        factor = _unrolled_gram_schmidt(augmented, thresholds)
    elif n <= MOST_COLUMNS:
        factor = by_gram_schmidt()
    else:
        # Householder's factor is kept unless a column is dependent, for which its reflection is arbitrary.
        by_householder = jnp.pad(augmented.T, ((0, n + 1 - augmented.shape[1]), (0, 0)))[:n]
        has_full_rank = jnp.all(jnp.diagonal(by_householder) ** 2 > thresholds)
        factor = lax.cond(has_full_rank, lambda: by_householder, by_gram_schmidt)
    return Triangular(factor=factor[:, :n], right=factor[:, n])


def _householder(columns: Array, right: Array) -> Array:
    """The triangular factor of [A b], as columns. A tall matrix's is that of its blocks' factors, stacked."""
    n, m = columns.shape
    # A block must be far taller than its factor, or stacking the factors would save nothing.
    height = max(BLOCK_ENTRIES // n, 8 * n)

    def block(start: Array | int, count: int) -> Array:
        parts = [lax.dynamic_slice_in_dim(part, start, count, 1) for part in (columns, right[None])]
        return jnp.concatenate(parts).T

    if m < 2 * height:
        return _triangle(block(0, m)).T
    whole_blocks, left_over = divmod(m, height)
    factors = lax.map(lambda start: _triangle(block(start, height)), height * np.arange(whole_blocks))
    stacked = jnp.concatenate([factors.reshape(-1, n + 1), block(m - left_over, left_over)])
    return _triangle(stacked).T


def _triangle(matrix: Array) -> Array:
    """R alone. Native code takes this form of the factorisation, which never forms Q."""
    return jnp.triu(jnp.linalg.qr(matrix, mode="raw")[0].T[: matrix.shape[1]])


def _unrolled_gram_schmidt(remainders: Array, thresholds: Array) -> Array:
    """The coefficients of `orthonormalise`, with its loop unrolled so that finished columns drop out.

    It halves the time of a whole small fit, such as the decays of `python -m bench.fits`.
    """
    rows = []
    for k in range(thresholds.size):
        pivot_column = remainders[0]
        products = remainders @ pivot_column
        inverse_norm = jnp.where(products[0] > thresholds[k], lax.rsqrt(products[0]), 0)
        rows.append(jnp.pad(products * inverse_norm, (k, 0)))
        remainders = remainders[1:] - (products[1:] * inverse_norm * inverse_norm)[:, None] * pivot_column
    return jnp.stack(rows)


def substitute(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """The solution of Ru = b, or of R'u = b, with zero for each unknown whose pivot is zero."""
    n = right.size
    on_diagonal = np.eye(n, dtype=bool)
    pivots = jnp.sum(jnp.where(on_diagonal, factor, 0), axis=1)
    if n > MOST_UNROLLED:
        regular = jnp.where(on_diagonal & (pivots == 0), 1, factor)
        found = lax.linalg.triangular_solve(regular, right[:, None], left_side=True, transpose_a=transposed)
        return jnp.where(pivots == 0, 0, found[:, 0])
    reciprocals = jnp.where(pivots == 0, 0, 1 / pivots)
    unknowns = {}
    for k in range(n) if transposed else reversed(range(n)):
        unknowns[k] = right[k] * reciprocals[k]
        right = right - unknowns[k] * (factor[k] if transposed else factor[:, k])
    return jnp.stack([unknowns[k] for k in range(n)])


def split_space(matrix: Array, directions: Array, tolerance: float) -> tuple[Array, Array]:
    """Combine the rows of `directions` into those that `matrix` maps to orthonormal vectors, and those it maps to zero.

    This is QR with column pivoting, on their images. Each answer has the shape of `directions`, with zeros in the
    rows that belong to the other.
    """
    width = len(matrix)
    with_images = jnp.concatenate([directions @ matrix.T, directions], axis=1)
    found = orthonormalise(with_images, tolerance**2, width=width, steps=min(len(directions), width), pivoting=True)
    combined, independent = found.rows[:, width:], found.independent[:, None]
    return jnp.where(independent, combined, 0), jnp.where(independent, 0, combined)
