"""Large sparse matrices, as lists of entries at places that are known while tracing."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxsqp.tracing import jnp

_GATHER, _SCATTER = lax.GatherDimensionNumbers((), (0,), (0,)), lax.ScatterDimensionNumbers((), (0,), (0,))
_IN_RANGE = lax.GatherScatterMode.PROMISE_IN_BOUNDS


class TooDense(Exception):
    """Something would need more memory than a sparse solve may take. The message says what."""


def take(values: Any, indices: np.ndarray) -> Any:
    """`values[indices]` for a vector, and indices that are known to be valid. NumPy's values stay NumPy's."""
    if isinstance(values, np.ndarray):
        return values[indices]
    if not indices.size:
        return jnp.zeros(indices.shape, values.dtype)
    first, last = int(indices.flat[0]), int(indices.flat[-1])
    if last - first + 1 == indices.size and (np.diff(indices.ravel()) == 1).all():
        return values[first : last + 1].reshape(indices.shape)
    return lax.gather(values, indices.astype(np.int32, copy=False)[..., None], _GATHER, (1,), mode=_IN_RANGE)


def add_at(total: Array | int, places: np.ndarray, values: Array, combine: Any = lax.scatter_add) -> Array:
    """A vector, or so many zeros, with each value added at its place."""
    total = jnp.zeros(total, values.dtype) if isinstance(total, int) else total
    if not places.size:
        return total
    return combine(total, places.astype(np.int32, copy=False)[:, None], values, _SCATTER, mode=_IN_RANGE)


def largest_at(size: int, places: np.ndarray, values: Array) -> Array:
    """For each of so many places, the largest magnitude of its values. They are compared as in `norm_inf`."""
    bits = lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    return lax.bitcast_convert_type(add_at(size, places, bits, lax.scatter_max), values.dtype)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`counts[k]` consecutive numbers from each `starts[k]`, all in a row."""
    ends = np.cumsum(counts)
    found = np.arange(ends[-1] if ends.size else 0)
    if found.size == counts.size and counts.all():  # Each has one number, and `repeat` is slow.
        return starts.astype(found.dtype)
    found += np.repeat(starts - (ends - counts), counts)
    return found


def pairs(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair i ≥ j within each range of numbers, by j and then by i."""
    entries = ranges(starts, counts)
    below = np.repeat(starts + counts, counts) - entries
    return ranges(entries, below), np.repeat(entries, below)


def key_starts(keys: np.ndarray, count: int) -> np.ndarray:
    """Where each of so many numbers would begin among these keys if they were sorted, and where the last would end."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(keys, minlength=count), out=starts[1:])
    return starts


def _is_sorted(keys: np.ndarray) -> bool:
    """The keys of a regular problem mostly are, and NumPy's sort is no quicker for it."""
    return bool((keys[1:] >= keys[:-1]).all())


def distinct(keys: np.ndarray) -> np.ndarray:
    """The sorted values. `np.unique` hashes them first, which takes many times as long."""
    keys = keys if _is_sorted(keys) else np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])] if keys.size else keys


def sorting_order(keys: np.ndarray) -> np.ndarray:
    """A stable `argsort` of integers that are not negative. To sort each with its place as one number is quicker."""
    if _is_sorted(keys):
        return np.arange(keys.size)
    bits = keys.size.bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 63:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64)
    packed <<= bits
    packed |= np.arange(keys.size)
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


class Pattern:
    """Where a matrix may be nonzero, by rows and then by columns. Equal patterns compare equal."""

    def __init__(self, shape: tuple[int, int], keys: np.ndarray) -> None:
        """`keys` are the sorted places in the flattened matrix."""
        self.shape, self.size = (int(shape[0]), int(shape[1])), keys.size
        rows = keys // shape[1]
        self.rows, self.columns = rows.astype(np.int32), (keys - rows * shape[1]).astype(np.int32)

    @classmethod
    def of(cls, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """The pattern of these entries, which may repeat, and the place of each in it."""
        keys = rows.astype(np.int64) * shape[1] + columns
        order = sorting_order(keys)
        keys = keys[order]
        is_first = np.ones(keys.size, bool)
        is_first[1:] = keys[1:] != keys[:-1]
        places = np.empty(keys.size, np.int32)
        places[order] = np.cumsum(is_first, dtype=np.int32) - 1
        return cls(shape, keys[is_first]), places

    @classmethod
    def full(cls, shape: tuple[int, int]) -> "Pattern":
        return cls(shape, np.arange(shape[0] * shape[1]))

    @classmethod
    def identity(cls, n: int) -> "Pattern":
        return cls((n, n), np.arange(n) * (n + 1))

    @classmethod
    def symmetric(cls, n: int, triangles: Sequence["Pattern"]) -> "Pattern":
        """That of a sum of matrices with these lower triangles. It has the diagonal, so that a shift can be added."""
        mirrored = (each.columns.astype(np.int64) * n + each.rows for each in triangles)
        keys = np.concatenate([np.arange(n) * (n + 1), *(each.keys for each in triangles), *mirrored])
        return cls((n, n), distinct(keys))

    @property
    def keys(self) -> np.ndarray:
        return self.rows.astype(np.int64) * self.shape[1] + self.columns

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The places of these entries, or -1 for one that is not in the pattern."""
        keys, wanted = self.keys, rows.astype(np.int64) * self.shape[1] + columns
        places = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[places] == wanted, places, -1)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Where each row's entries begin, and where the last row's end."""
        return key_starts(self.rows, self.shape[0])

    def select(self, rows: np.ndarray) -> tuple["Pattern", np.ndarray]:
        """The pattern of these rows, and where its entries come from."""
        counts = np.diff(self.starts)[rows]
        places = ranges(self.starts[rows], counts)
        keys = np.repeat(np.arange(rows.size), counts) * self.shape[1] + self.columns[places]
        return Pattern((rows.size, self.shape[1]), keys), places

    @property
    def mask(self) -> np.ndarray:
        flags = np.zeros(self.shape, bool)
        flags[self.rows, self.columns] = True
        return flags

    @property
    def places(self) -> np.ndarray:
        """For each entry of the matrix, its place in the pattern, or -1."""
        places = np.full(self.shape, -1, np.int32)
        places[self.rows, self.columns] = np.arange(self.size)
        return places

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        digest = hashlib.blake2b(self.rows.data)
        digest.update(self.columns.data)
        return self.shape, digest.digest()

    @property
    def digested(self) -> tuple[Any, ...]:
        """What stands for it in a key of the disk cache."""
        return self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Pattern) and self._key == other._key)

    def __repr__(self) -> str:
        return f"Pattern({self.shape}, {self.size} nonzeros)"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """A matrix with the operators that `matrices.py` describes."""

    entries: Any
    pattern: Pattern = dataclasses.field(metadata={"static": True})

    # NumPy's arrays then leave `vector @ matrix` to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def __matmul__(self, vector: Array) -> Array:
        return add_at(self.shape[0], self.pattern.rows, (self * vector).entries)

    def __rmatmul__(self, vector: Array) -> Array:
        return add_at(self.shape[1], self.pattern.columns, self.entries * take(vector, self.pattern.rows))

    def _aligned(self, factors: Any) -> Array:
        """A vector has a factor for each column of the matrix, and a column one for each row."""
        if jnp.ndim(factors) == 2:
            return take(factors[:, 0], self.pattern.rows)
        return take(factors, self.pattern.columns) if jnp.ndim(factors) else factors

    def __mul__(self, factors: Any) -> "Sparse":
        return Sparse(self.entries * self._aligned(factors), self.pattern)

    def __truediv__(self, factors: Any) -> "Sparse":
        return Sparse(self.entries / self._aligned(factors), self.pattern)
