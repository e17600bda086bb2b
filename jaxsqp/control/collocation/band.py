"""The collocation equations' Jacobian as a band, for a plant whose entries each affect only a few neighbours.

The entries are put in the order of reverse Cuthill-McKee, with each entry's stages side by side. A band of half-width k
is held by rows, each from k columns before its diagonal to k after it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, pick
from jaxsqp.control.collocation.dense import row_scales
from jaxsqp.derivatives.modes import forward_passes


class _Factors(NamedTuple):
    """For each step: which row of the window was the pivot's, the multipliers, and that row over the pivot."""

    scales: Array
    choices: Array
    lower: Array
    upper: Array
    reciprocals: Array


class Band:
    """A `matrices.Matrix`. A row of the slopes has the entries of the `_neighbours`, and zeros where there are none."""

    def __init__(self, slope_matrix: np.ndarray, is_algebraic: np.ndarray, pattern: np.ndarray) -> None:
        from scipy.sparse import csgraph, csr_array

        self._slope_matrix, self._is_algebraic, n = slope_matrix, is_algebraic, is_algebraic.size
        self._order = csgraph.reverse_cuthill_mckee(csr_array(pattern | pattern.T), symmetric_mode=True)
        self._places = np.argsort(self._order)
        rows, columns = pattern.nonzero()
        self._reach = int(np.abs(self._places[rows] - self._places[columns]).max(initial=1))
        near = self._places[:, None] + np.arange(-self._reach, self._reach + 1)
        self._neighbours = self._order[near.clip(0, n - 1)]
        self._is_entry = (near >= 0) & (near < n) & np.take_along_axis(pattern, self._neighbours, axis=1)
        half = self._reach * len(slope_matrix)
        self.window = (half + 1) * (2 * half + 1)
        self.scalars = self.window

    def slopes(self, rate: Callable[[Array], Array], state: Array) -> Array:
        # Columns that are further apart than the band is wide share no row, and so share a pass.
        colours = self._places % (2 * self._reach + 1)
        passes = forward_passes(rate, state, colours, 0)
        return jnp.where(self._is_entry, passes[colours[self._neighbours], np.arange(state.size)[:, None]], 0)

    def times(self, slopes: Array, values: Array) -> Array:
        return (slopes * values[:, self._neighbours]).sum(axis=2)

    def diagonal(self, slopes: Array) -> Array:
        return slopes[:, :, self._reach]

    def factorise(self, slopes: Array) -> tuple[_Factors, Array]:
        stages, half = len(slopes), self._reach * len(slopes)
        rows, offsets = np.arange(stages * self._order.size)[:, None], np.arange(-half, half + 1)
        entries, own = self._order[rows // stages], rows % stages
        other = own + offsets
        is_mixed = (other >= 0) & (other < stages) & ~self._is_algebraic[entries]
        constant = np.where(is_mixed, self._slope_matrix[own, other % stages], 0).astype(slopes.dtype)
        same_stage = slopes[own, entries, np.arange(slopes.shape[2])]
        return _factorise(constant - lax.pad(same_stage, np.zeros((), slopes.dtype), [(0, 0, 0), (0, 0, stages - 1)]))

    def sign_for_short_step(self, slopes: Array) -> Array:
        in_block = self._is_algebraic[:, None] & self._is_algebraic[self._neighbours]
        ones = ~self._is_algebraic[:, None] & (np.arange(slopes.shape[2]) == self._reach)
        blocks = jnp.where(in_block, -slopes, ones.astype(slopes.dtype))[:, self._order]
        return lax.map(lambda block: _factorise(block)[1], blocks).prod()

    def solve(self, factors: _Factors, right: Array) -> Array:
        stages, n = right.shape
        unknowns = np.arange(stages * n)
        solution = _solve(factors, right[unknowns % stages, self._order[unknowns // stages]])
        return solution[self._places * stages + np.arange(stages)[:, None]]

    def packed_inverse(self, factors: _Factors) -> Array:
        """Its transpose."""
        shape = len(self._slope_matrix), self._order.size
        numbers = np.arange(factors.scales.size, dtype=np.int32)

        def column(k: Array) -> Array:
            return self.solve(factors, (numbers.reshape(shape) == k).astype(factors.scales.dtype)).ravel()

        return lax.map(column, numbers)

    def inverse(self, packed: Array) -> Array:
        return packed.T


def _exchanged(window: Array, choice: Array) -> tuple[Array, Array]:
    """The chosen row, and the rows after the first, among which the first has taken its place."""
    is_chosen = np.arange(1, len(window), dtype=np.int32) == choice
    return pick(window, choice), jax.vmap(jnp.where, (0, None, 0))(is_chosen, window[0], window[1:])


def _later(rows: Array, count: int) -> Array:
    """The row that enters the window at each step, if it holds so many. Past the end they are zeros."""
    return jnp.concatenate([rows[count:], jnp.zeros((count, *rows.shape[1:]), rows.dtype)])


def _factorise(band: Array) -> tuple[_Factors, Array]:
    """By Gaussian elimination with scaled partial pivoting, on a window of the k + 1 rows that may be the pivot's."""
    half, scales = band.shape[1] // 2, row_scales(band)
    band = band * scales[:, None]

    def eliminate(carry: tuple[Array, Array], entering: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        window, sign = carry
        choice = argmax(jnp.abs(window[:, 0]))
        top, rest = _exchanged(window, choice)
        sign = sign * jnp.sign(jnp.where(choice == 0, top[0], -top[0]))
        reciprocal = 1 / jnp.where(top[0] == 0, 1, top[0])
        lower, upper = rest[:, 0], top[1:] * reciprocal
        rest = jnp.pad(rest[:, 1:] - lower[:, None] * upper, ((0, 0), (0, 1)))
        return (jnp.vstack([rest, entering]), sign), (choice, lower, upper, reciprocal)

    first = jnp.stack([jnp.pad(band[k, half - k :], (0, half - k)) for k in range(half + 1)])
    (_, sign), steps = lax.scan(eliminate, (first, jnp.ones((), band.dtype)), _later(band, half + 1))
    return _Factors(scales, *steps), sign


def _solve(factors: _Factors, right: Array) -> Array:
    half, right = factors.lower.shape[1], factors.scales * right

    def forwards(window: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        choice, lower, reciprocal, entering = step
        top, rest = _exchanged(window, choice)
        return jnp.append(rest - lower * (top * reciprocal), entering), top * reciprocal

    def backwards(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, reduced = step
        # The newest entry comes last in the sum, so that the next step waits for one operation alone.
        found = reduced - jnp.sum((upper * later)[::-1])
        return jnp.append(found, later[:-1]), found

    steps = factors.choices, factors.lower, factors.reciprocals, _later(right, half + 1)
    reduced = lax.scan(forwards, right[: half + 1], steps)[1]
    return lax.scan(backwards, jnp.zeros(2 * half, right.dtype), (factors.upper, reduced), reverse=True)[1]
