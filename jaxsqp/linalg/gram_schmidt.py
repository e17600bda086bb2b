"""Modified Gram-Schmidt, for vectors that may be dependent (Golub and Van Loan, Matrix Computations, section 5.2)."""

from typing import NamedTuple

from jax import Array, lax

from jaxsqp.arrays import argmax, one_hot, pick
from jaxsqp.tracing import jnp


class Orthonormalised(NamedTuple):
    """The outcome, with each vector in the row that it came in.

    Attributes:
        rows: an independent row is a unit vector q, orthogonal to the others. Any other holds what was left of it.
        coefficients: if they were asked for, R of A = QR. Its row for a dependent vector is zero.
    """

    rows: Array
    independent: Array
    coefficients: Array | None


def orthonormalise(
    rows: Array,
    thresholds: Array | float,
    *,
    width: int | None = None,
    steps: Array | int | None = None,
    pivoting: bool = False,
    with_coefficients: bool = False,
) -> Orthonormalised:
    """Take each row a in turn, make it q = a/‖a‖, and replace every row b that is still to come by b − (q'b)q.

    Args:
        rows: the vectors.
        thresholds: a row is dependent, and is skipped, unless ‖a‖² exceeds this or its own entry of this.
        width: how many leading entries of a row count in products. The rest only undergo the same operations.
        steps: how many rows to take, if not all.
        pivoting: whether to take the longest row that is left, and not the next. That reveals the rank.
        with_coefficients: whether to keep the products q'b.
    """
    count = len(rows)
    numbers = lax.iota(jnp.int32, count)
    thresholds = jnp.broadcast_to(thresholds, (count,))

    def eliminate(step: Array, old: Orthonormalised) -> Orthonormalised:
        vectors = old.rows[:, :width]
        if pivoting:
            waiting = ~old.independent
            index = argmax(jnp.where(waiting, jnp.sum(vectors * vectors, axis=1), -1))
        else:
            waiting, index = numbers >= step, step
        row = pick(old.rows, index)
        products = vectors @ row[:width]
        square = pick(products, index)
        is_independent = square > pick(thresholds, index)
        inverse_norm = jnp.where(is_independent, lax.rsqrt(square), 0)
        coefficients = jnp.where(waiting, products * inverse_norm, 0)
        remainders = old.rows - (coefficients * inverse_norm)[:, None] * row
        return Orthonormalised(
            rows=_with_row(remainders, index, row * jnp.where(is_independent, inverse_norm, 1)),
            independent=old.independent | (one_hot(index, count) & is_independent),
            coefficients=None if old.coefficients is None else _with_row(old.coefficients, index, coefficients),
        )

    start = Orthonormalised(
        rows=rows,
        independent=jnp.zeros(count, bool),
        coefficients=jnp.zeros((count, count), rows.dtype) if with_coefficients else None,
    )
    if not count:
        return start
    return lax.fori_loop(jnp.int32(0), jnp.int32(count if steps is None else steps), eliminate, start)


def _with_row(matrix: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, index, 0, allow_negative_indices=False)
