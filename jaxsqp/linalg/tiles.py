"""The dense part of a sparse LDL' factorisation, in square tiles that fill the vector unit.

A tile is stored transposed, so its first index is the column. It holds LD, not L.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.jaxpr.tasks import Schedule, Tasks
from jaxsqp.linalg.sparse import ranges

SIDE = 8
# Where a diagonal tile keeps the reciprocal of each pivot: in the triangle that symmetry leaves free.
_RECIPROCALS = [(SIDE - 1, k) for k in range(SIDE - 1)] + [(1, 0)]


def _factor(tile: Array) -> Array:
    columns, reciprocals = list(tile), []
    for k in range(SIDE):
        reciprocals.append(1 / columns[k][k])
        multiples = columns[k] * reciprocals[k]
        columns[k + 1 :] = [columns[j] - multiples[j] * columns[k] for j in range(k + 1, SIDE)]
    lower = jnp.where(np.tri(SIDE, dtype=bool).T, jnp.stack(columns), tile)
    return lower.at[tuple(np.array(_RECIPROCALS, np.int32).T)].set(jnp.stack(reciprocals))


def _substitute(row: Array, diagonal: Array) -> Array:
    entries = list(row)
    for k in range(SIDE - 1):
        multiple = entries[k] * diagonal[_RECIPROCALS[k]]
        entries[k + 1 :] = [entries[j] - multiple * diagonal[k, j] for j in range(k + 1, SIDE)]
    return jnp.stack(entries)


def _update(_: Array, row: Array, other: Array, diagonal: Array) -> Array:
    return -functools.reduce(jnp.add, (row[k] * diagonal[_RECIPROCALS[k]] * other[k] for k in range(SIDE)))


def pairs(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair i ≥ j within each range of numbers, by j and then by i."""
    entries = ranges(starts, counts)
    below = np.repeat(starts + counts, counts) - entries
    return ranges(entries, below), np.repeat(entries, below)


class Tiles:
    """The tiles that hold these entries of a lower triangle, and its diagonal. They are numbered by columns."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self.across = -(-size // SIDE)
        keys = self._key(rows, columns)
        keys = keys[np.append(True, keys[1:] != keys[:-1])] if keys.size else keys
        self.keys = np.union1d(keys, np.arange(self.across) * (self.across + 1))
        self.below = np.bincount(self.keys // max(self.across, 1), minlength=self.across) - 1
        self.updates = int((self.below * (self.below + 1) // 2).sum())

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (columns // SIDE).astype(np.int64) * self.across + rows // SIDE

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries are in memory."""
        return (np.searchsorted(self.keys, self._key(rows, columns)) * SIDE + columns % SIDE) * SIDE + rows % SIDE

    def schedule(self) -> Schedule:
        """Each column of tiles in turn is factorised, and updates the later ones."""
        column, row = np.divmod(self.keys, max(self.across, 1))
        diagonal, lower = np.flatnonzero(row == column), np.flatnonzero(row != column)
        first, second = pairs(diagonal + 1, self.below)
        wanted = row[second] * self.across + row[first]
        target = np.searchsorted(self.keys, wanted)
        # If no tile is there, no column has entries in both tiles, and their product is zero.
        target, first, second = (part[self.keys[target] == wanted] for part in (target, first, second))

        @functools.cache
        def levels() -> np.ndarray:
            found = np.zeros(self.across, int)
            for k, start in enumerate(diagonal):
                later = row[start + 1 :][: self.below[k]]
                found[later] = np.maximum(found[later], found[k] + 1)
            return found

        def tasks(
            k: int, function: Callable[..., Array], addresses: list[np.ndarray], by_column: tuple[bool, ...]
        ) -> Tasks:
            table = np.stack(addresses, axis=1, dtype=np.int32)
            return Tasks(
                function, table, lambda: 3 * levels()[column[table[:, -1]]] + k, (SIDE, SIDE), by_column, k < 2
            )

        kinds = (
            tasks(0, _factor, [diagonal], ()),
            tasks(1, _substitute, [lower, diagonal[column[lower]]], (True, False)),
            tasks(2, _update, [target, first, second, diagonal[column[first]]], (True, True, False, False)),
        )
        counts = [np.bincount(column[kind.addresses[:, -1]], minlength=self.across) for kind in kinds]
        return Schedule(kinds, np.cumsum(counts, axis=1).T)
