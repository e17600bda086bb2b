"""The collocation equations' Jacobian as a dense matrix, and its inverse."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, pick
from jaxsqp.derivatives.modes import forward_passes

# A larger matrix stays in memory, since each of its entries would take a dozen instructions of code.
MOST_SCALARS = 32**2


class _Inverse(NamedTuple):
    """Entry (k, j) of the inverse is `table[rows[k], columns[j]] * scales[j]`. The two orders undo each other."""

    table: Array
    rows: Array
    columns: Array
    scales: Array


class Dense:
    """A `matrices.Matrix`, whose slopes are whole rows and whose factors are its inverse."""

    def __init__(self, slope_matrix: np.ndarray, is_algebraic: np.ndarray) -> None:
        self._slope_matrix, self._is_algebraic = slope_matrix, is_algebraic
        entries = (len(slope_matrix) * is_algebraic.size) ** 2
        self.scalars = entries if entries <= MOST_SCALARS else 0

    def slopes(self, rate: Callable[[Array], Array], state: Array) -> Array:
        return forward_passes(rate, state, state.size, 0).T

    def times(self, slopes: Array, values: Array) -> Array:
        return (slopes * values[:, None]).sum(axis=2)

    def diagonal(self, slopes: Array) -> Array:
        return jnp.where(np.eye(slopes.shape[1], dtype=bool), slopes, 0).sum(axis=2)

    def factorise(self, slopes: Array) -> tuple[Any, Array]:
        stages, n, _ = slopes.shape
        blocks = [jnp.pad(block, ((0, 0), (k * n, (stages - 1 - k) * n))) for k, block in enumerate(slopes)]
        constant = np.kron(self._slope_matrix, np.diag(~self._is_algebraic)).astype(slopes.dtype)
        return _invert(constant - jnp.concatenate(blocks))

    def sign_for_short_step(self, slopes: Array) -> Array:
        places = np.flatnonzero(self._is_algebraic)
        return jax.vmap(_invert)(-slopes[:, places[:, None], places])[1].prod()

    def solve(self, factors: _Inverse, right: Array) -> Array:
        table, rows, _, scales = factors
        ordered = _at(scales * right.ravel(), rows)
        return _at(jnp.dot(table, ordered, precision="highest"), rows).reshape(right.shape)

    def packed_inverse(self, factors: _Inverse) -> _Inverse:
        """They are put in order only later, where the table lies in memory and an index is cheap."""
        return factors

    def inverse(self, packed: _Inverse) -> Array:
        return _at(packed.table, (packed.rows[:, None], packed.columns)) * packed.scales


def row_scales(matrix: Array) -> Array:
    """What makes each row's largest entry 1, so that the choice of pivots does not follow the equations' units."""
    largest = jnp.abs(matrix).max(axis=1)
    return 1 / jnp.where(largest > 0, largest, 1)


def _at(array: Array, indices: Any) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def _invert(matrix: Array) -> tuple[_Inverse, Array]:
    """The inverse and the determinant's sign, by Gauss-Jordan elimination in place, with scaled partial pivoting.

    Each step drops the first column and appends one of the inverse, and no row moves. So all steps are the same few
    operations on fixed places, whose code is far shorter than that of an LU factorisation and its solves.
    """
    places = lax.iota(np.int32, len(matrix))
    scales = row_scales(matrix)

    def eliminate(carry: tuple[Array, Array, Array], k: Array) -> tuple[tuple[Array, Array, Array], Array]:
        table, columns, sign = carry  # Each row that has been a pivot has its column, and the others −1.
        column, rest, is_free = table[:, 0], table[:, 1:], columns < 0
        row = argmax(jnp.where(is_free, jnp.abs(column), -1))
        is_pivot, pivot = places == row, pick(column, row)
        # Bringing the pivot's row to the top would pass each free row above it.
        is_odd = jnp.sum(is_free & (places < row), dtype=np.int32) & 1 == 1
        sign = sign * jnp.sign(jnp.where(is_odd, -pivot, pivot))
        pivot = jnp.where(pivot == 0, 1, pivot)
        # The multiple (p − 1)/p of the pivot's own row divides that by p. The scaling keeps p from being large.
        multiples = jnp.where(is_pivot, pivot - 1, column) * (1 / pivot)
        rest = rest - multiples[:, None] * pick(rest, row)
        last = jnp.where(is_pivot, 1 / pivot, -multiples)
        return (jnp.column_stack([rest, last]), jnp.where(is_pivot, k, columns), sign), row

    first = matrix * scales[:, None], jnp.full(len(matrix), -1, np.int32), jnp.ones((), matrix.dtype)
    (table, columns, sign), rows = lax.scan(eliminate, first, places)
    return _Inverse(table, rows, columns, scales), sign
