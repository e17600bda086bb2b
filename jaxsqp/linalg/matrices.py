"""Matrices whose zeros are known while tracing, behind the operators of dense ones.

Code that keeps to `@`, to scaling by `*` and `/`, and to the functions here, takes every kind. `Padded` suits a dense
method, which reads single rows, and `Sparse` a problem of any size.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import gather, norm_inf, pick
from jaxsqp.linalg.sparse import Sparse, add_at, largest_at, take
from jaxsqp.tracing import jnp

# An entry that is reached through an index costs about this many that are read in order.
INDIRECTION = 5


def _listed(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns of each row's nonzeros, padded to one length, and which of them are not padding."""
    counts = mask.sum(axis=1)
    width = counts.max(initial=1)
    return np.argsort(~mask, axis=1, kind="stable")[:, :width].astype(np.int32), np.arange(width) < counts[:, None]


@dataclasses.dataclass(frozen=True)
class Mask:
    """Where a matrix may be nonzero. It is held as bytes, so that equal patterns compare equal."""

    shape: tuple[int, int]
    flags: bytes

    @functools.cached_property
    def mask(self) -> np.ndarray:
        return np.frombuffer(self.flags, bool).reshape(self.shape)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return _listed(self.mask)[0]

    @functools.cached_property
    def by_column(self) -> np.ndarray:
        """Where each column's nonzeros lie among the flattened entries. Padding points just past their end."""
        rows, real = _listed(self.mask.T)
        places = np.cumsum(self.mask, axis=1) - 1 + np.arange(self.shape[0])[:, None] * self.columns.shape[1]
        return np.where(real, np.take_along_axis(places.T, rows, axis=1), self.columns.size).astype(np.int32)

    @property
    def saves_work(self) -> bool:
        return bool(self.mask.size) and INDIRECTION * (self.columns.size + self.by_column.size) <= 2 * self.mask.size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Padded:
    """Each row's nonzeros, padded with zeros to one length: the ELLPACK format.

    It earns its place beside `Sparse` because its products need no scatter, and one row is read without a search. On a
    trajectory of 92 variables, a solve by SQP takes 1.2 times as long with `Sparse`, and 1.4 times with arrays.
    """

    entries: Array
    pattern: Mask = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def __matmul__(self, vector: Array) -> Array:
        return (self * vector).entries.sum(axis=1)

    def __rmatmul__(self, vector: Array) -> Array:
        products = jnp.append(self.entries * vector[:, None], 0)
        return gather(products, self.pattern.by_column).sum(axis=1)

    def _aligned(self, factors: Any) -> Array:
        """A scalar or a column applies to the entries as it is. A vector has a factor for each column."""
        return gather(jnp.asarray(factors), self.pattern.columns) if jnp.ndim(factors) == 1 else factors

    def __mul__(self, factors: Any) -> "Padded":
        return Padded(self.entries * self._aligned(factors), self.pattern)

    def __truediv__(self, factors: Any) -> "Padded":
        return Padded(self.entries / self._aligned(factors), self.pattern)


Matrix = Array | Padded | Sparse


def assemble(values: Array, sources: np.ndarray, may_be_sparse: bool) -> Matrix:
    """The matrix with entries `values[sources]`, and zeros where `sources` is negative."""
    pattern, padded = Mask(sources.shape, (sources >= 0).tobytes()), jnp.append(values, 0)
    sources = np.where(sources < 0, values.size, sources).astype(np.int32)
    if may_be_sparse and pattern.saves_work:
        return Padded(gather(padded, np.take_along_axis(sources, pattern.columns, axis=1)), pattern)
    return gather(padded, sources)


def nonzeros(matrix: Matrix) -> Array:
    """An array that holds every nonzero. Unless the matrix is `Sparse`, each is in its own row."""
    return matrix.entries if isinstance(matrix, Padded | Sparse) else matrix


def entrywise(function: Callable[..., Array], *matrices: Matrix) -> Matrix:
    """A function that keeps zeros, of the entries of matrices with one pattern."""
    return jax.tree.map(function, *matrices)


def magnitudes(matrix: Matrix) -> Matrix:
    return entrywise(jnp.abs, matrix)


def row_sums(matrix: Matrix) -> Array:
    """The sum of the magnitudes in each row."""
    if isinstance(matrix, Sparse):
        return add_at(matrix.shape[0], matrix.pattern.rows, jnp.abs(matrix.entries))
    return jnp.abs(nonzeros(matrix)).sum(axis=1)


def row_norms(matrix: Matrix) -> Array:
    """The largest magnitude in each row."""
    if isinstance(matrix, Sparse):
        return largest_at(matrix.shape[0], matrix.pattern.rows, matrix.entries)
    return norm_inf(nonzeros(matrix), axis=1)


def column_norms(matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        return largest_at(matrix.shape[1], matrix.pattern.columns, matrix.entries)
    if isinstance(matrix, Padded):
        return norm_inf(gather(jnp.append(matrix.entries, 0), matrix.pattern.by_column), axis=1)
    return norm_inf(matrix, axis=0)


def diagonal(matrix: Matrix) -> Array:
    """Of a square matrix. A pattern must include the diagonal."""
    if isinstance(matrix, Sparse):
        return take(matrix.entries, np.flatnonzero(matrix.pattern.rows == matrix.pattern.columns))
    if isinstance(matrix, Padded):
        places = np.argmax(matrix.pattern.columns == np.arange(matrix.shape[0])[:, None], axis=1)
        return take(matrix.entries.ravel(), places + np.arange(matrix.shape[0]) * matrix.entries.shape[1])
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def dense(matrix: Matrix) -> Array:
    if isinstance(matrix, Sparse):
        (m, n), pattern = matrix.shape, matrix.pattern
        return add_at(m * n, pattern.rows * n + pattern.columns, matrix.entries).reshape(m, n)
    if not isinstance(matrix, Padded):
        return matrix
    places = np.arange(matrix.shape[0], dtype=np.int32)[:, None] * matrix.shape[1] + matrix.pattern.columns
    return _spread(matrix.entries, places, matrix.pattern.mask.size).reshape(matrix.shape)


def row(matrix: Matrix, index: Array) -> Array:
    """One row, dense."""
    if isinstance(matrix, Sparse):
        return add_at(
            matrix.shape[1], matrix.pattern.columns, jnp.where(matrix.pattern.rows == index, matrix.entries, 0)
        )
    if not isinstance(matrix, Padded):
        return pick(matrix, index)
    entries, columns = pick(matrix.entries, index), pick(jnp.asarray(matrix.pattern.columns), index)
    return jnp.where(columns[:, None] == lax.iota(jnp.int32, matrix.shape[1]), entries[:, None], 0).sum(axis=0)


def _spread(entries: Array, places: Any, size: int) -> Array:
    blank = jnp.zeros(size, entries.dtype)
    return blank.at[places].set(entries, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)


def shifted(matrix: Matrix, shift: Array) -> Matrix:
    """The matrix plus `shift` times the identity. A pattern must include the diagonal."""
    if isinstance(matrix, Sparse):
        return Sparse(matrix.entries + shift * (matrix.pattern.rows == matrix.pattern.columns), matrix.pattern)
    if not isinstance(matrix, Padded):
        return matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    assert matrix.pattern.mask.diagonal().all()
    diagonal = matrix.pattern.columns == np.arange(matrix.shape[0])[:, None]
    return Padded(jnp.where(diagonal, matrix.entries + shift, matrix.entries), matrix.pattern)
