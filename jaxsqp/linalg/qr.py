"""QR factorisations of matrices whose columns may be dependent. A matrix is passed as its columns, one in each row."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, norm_inf, one_hot, pick
from jaxsqp.tolerances import epsilon

# Up to this many columns the loop is unrolled, so that each pass skips the columns that are done.
MOST_UNROLLED = 8
# Beyond either size LAPACK is faster, and the solve runs through XLA anyway.
MOST_COLUMNS, MOST_ENTRIES = 48, 400_000
# A tall matrix is factorised in blocks of about this many entries, which stay in the cache.
BLOCK_ENTRIES = 2**15


def rank_tolerance(like: Array) -> float:
    """A column depends on others if no more than this share of it is left outside their span."""
    return epsilon(like) ** 0.8


def safe_norm(vector: Array) -> Array:
    """The Euclidean norm. Behind a small pivot, a solution can be so long that its square overflows."""
    largest = jnp.maximum(norm_inf(vector), epsilon(vector) ** 4)
    return largest * jnp.linalg.norm(vector * (1 / largest))


def triangularise(columns: Array, right: Array) -> tuple[Array, Array]:
    """R and Q'b, for A = QR, by modified Gram-Schmidt. A column that depends on earlier ones gets zeros in both."""
    n = len(columns)
    is_large = n > MOST_COLUMNS or columns.size > MOST_ENTRIES
    rest = _householder(columns, right) if is_large else jnp.concatenate([columns, right[None]])
    least = rank_tolerance(rest) ** 2 * jnp.sum(rest[:n] * rest[:n], axis=1) + jnp.finfo(rest.dtype).tiny
    if n > MOST_COLUMNS:
        # Householder's factor is kept unless a column is dependent, for which its reflection is arbitrary.
        top = jnp.pad(rest.T, ((0, n + 1 - rest.shape[1]), (0, 0)))[:n]
        factor = lax.cond(jnp.all(jnp.diagonal(top) ** 2 > least), lambda: top, lambda: _rolled(rest, least))
    else:
        factor = (_unrolled if n <= MOST_UNROLLED else _rolled)(rest, least)
    return factor[:, :n], factor[:, n]


def _householder(columns: Array, right: Array) -> Array:
    """The triangular factor of [A b], as columns. Of a tall matrix only one block at a time is copied."""
    n, m = columns.shape
    height = max(BLOCK_ENTRIES // n, 8 * n)

    def rows(start: Array | int, count: int) -> Array:
        return jnp.concatenate([lax.dynamic_slice_in_dim(part, start, count, 1) for part in (columns, right[None])]).T

    if m < 2 * height:
        return jnp.linalg.qr(rows(0, m), mode="r").T
    blocks = lax.map(lambda start: jnp.linalg.qr(rows(start, height), mode="r"), height * np.arange(m // height))
    stacked = jnp.concatenate([blocks.reshape(-1, n + 1), rows(m - m % height, m % height)])
    return jnp.linalg.qr(stacked, mode="r").T


def _unrolled(rest: Array, least: Array) -> Array:
    rows = []
    for k in range(least.size):
        products = rest @ rest[0]
        inverse = jnp.where(products[0] > least[k], lax.rsqrt(products[0]), 0)
        rows.append(jnp.pad(products * inverse, (k, 0)))
        rest = rest[1:] - (products[1:] * inverse * inverse)[:, None] * rest[0]
    return jnp.stack(rows)


def _rolled(rest: Array, least: Array) -> Array:
    places = lax.iota(jnp.int32, len(rest))

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = pick(rest, k)
        products = rest @ column
        inverse = jnp.where(pick(products, k) > pick(least, k), lax.rsqrt(pick(products, k)), 0)
        row = jnp.where(places >= k, products * inverse, 0)
        return rest - (row * inverse)[:, None] * column, row

    return lax.scan(eliminate, rest, places[:-1])[1]


def substitute(factor: Array, right: Array, *, transposed: bool = False) -> Array:
    """The solution of Ru = b, or of R'u = b, with zero for each unknown whose pivot is zero."""
    n, pivots = right.size, jnp.sum(jnp.where(np.eye(right.size, dtype=bool), factor, 0), axis=1)
    if n > MOST_UNROLLED:
        regular = jnp.where(np.eye(n, dtype=bool) & (pivots == 0), 1, factor)
        found = lax.linalg.triangular_solve(regular, right[:, None], left_side=True, transpose_a=transposed)[:, 0]
        return jnp.where(pivots == 0, 0, found)
    inverses, entries = jnp.where(pivots == 0, 0, 1 / pivots), []
    for k in range(n) if transposed else reversed(range(n)):
        entries.append(right[k] * inverses[k])
        right = right - entries[-1] * (factor[k] if transposed else factor[:, k])
    return jnp.stack(entries if transposed else entries[::-1])


def split_space(matrix: Array, directions: Array, tolerance: float) -> tuple[Array, Array]:
    """Combine the rows of `directions` into those that `matrix` maps to orthonormal vectors, and those it maps to zero.

    This is Gram-Schmidt with column pivoting, so it reveals the rank. Each answer has the shape of `directions`,
    with zeros in the rows that belong to the other.
    """
    count, width = len(directions), len(matrix)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, taken = carry
        squares = jnp.where(taken, 0, jnp.sum(rows[:, :width] ** 2, axis=1))
        index = argmax(squares)
        new = pick(squares, index) > tolerance**2
        unit = jnp.where(new, pick(rows, index) * lax.rsqrt(pick(squares, index)), 0)
        chosen, shares = one_hot(index, count) & new, jnp.where(taken, 0, rows[:, :width] @ unit[:width])
        return jnp.where(chosen[:, None], unit, rows - shares[:, None] * unit), taken | chosen

    first = jnp.concatenate([directions @ matrix.T, directions], axis=1), jnp.zeros(count, bool)
    rows, taken = lax.fori_loop(jnp.int32(0), jnp.int32(min(count, width)), eliminate, first)
    return jnp.where(taken[:, None], rows[:, width:], 0), jnp.where(taken[:, None], 0, rows[:, width:])
