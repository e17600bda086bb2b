"""The dense part of a sparse LDL' factorisation, in square tiles that fill the vector unit.

It is the block form of the method in `ldl.py`. For each column k of tiles, and tiles i ≥ j below its diagonal:

    factor        Aₖₖ = LₖₖDₖLₖₖ'
    substitute    Aᵢₖ ← AᵢₖLₖₖ'⁻¹
    update        Aᵢⱼ ← Aᵢⱼ − AᵢₖDₖ⁻¹Aⱼₖ'

So a finished tile holds LD, not L. A tile is stored transposed: its first index is the column.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxsqp.jaxpr.tasks import Schedule, Tasks
from jaxsqp.linalg.sparse import ranges
from jaxsqp.tracing import jnp

# A row of a tile fills one vector of the widest CPUs, in float64.
SIDE = 8
# Where a diagonal tile keeps the reciprocal of each pivot: in the triangle that symmetry leaves free.
_RECIPROCALS = [(SIDE - 1, k) for k in range(SIDE - 1)] + [(1, 0)]


def _factor(tile: Array) -> Array:
    """LD of a diagonal tile, with 1/D beside it."""
    columns = list(tile)
    reciprocals = []
    for k in range(SIDE):
        reciprocals.append(1 / columns[k][k])
        multiples = columns[k] * reciprocals[k]
        columns[k + 1 :] = [columns[j] - multiples[j] * columns[k] for j in range(k + 1, SIDE)]
    lower = jnp.where(np.tri(SIDE, dtype=bool).T, jnp.stack(columns), tile)
    return lower.at[tuple(np.array(_RECIPROCALS, np.int32).T)].set(jnp.stack(reciprocals))


def _substitute(row: Array, diagonal: Array) -> Array:
    """One row of AᵢₖLₖₖ'⁻¹, by forward substitution with the finished `diagonal` tile."""
    entries = list(row)
    for k in range(SIDE - 1):
        multiple = entries[k] * diagonal[_RECIPROCALS[k]]
        entries[k + 1 :] = [entries[j] - multiple * diagonal[k, j] for j in range(k + 1, SIDE)]
    return jnp.stack(entries)


def _update(_: Array, row: Array, other: Array, diagonal: Array) -> Array:
    """One row of −AᵢₖDₖ⁻¹Aⱼₖ', where `other` is Aⱼₖ."""
    return -functools.reduce(jnp.add, (row[k] * diagonal[_RECIPROCALS[k]] * other[k] for k in range(SIDE)))


def pairs(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair i ≥ j within each range of numbers, by j and then by i."""
    entries = ranges(starts, counts)
    below = np.repeat(starts + counts, counts) - entries
    return ranges(entries, below), np.repeat(entries, below)


class Tiles:
    """The tiles that hold these entries of a lower triangle, and its diagonal. They are numbered by columns.

    Attributes:
        across: how many tiles span the matrix.
        keys: for each tile, its column times `across` plus its row.
        below: for each column of tiles, how many are below the diagonal.
        updates: how many updates a factorisation takes, at most.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray) -> None:
        self.across = math.ceil(size / SIDE)
        keys = self._key(rows, columns)
        if keys.size:
            # Most entries share a tile with the one before. Dropping those first makes the sort short.
            keys = keys[np.append(True, keys[1:] != keys[:-1])]
        diagonal_keys = np.arange(self.across) * (self.across + 1)
        self.keys = np.union1d(keys, diagonal_keys)
        self.below = np.bincount(self.keys // max(self.across, 1), minlength=self.across) - 1
        self.updates = int((self.below * (self.below + 1) // 2).sum())

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (columns // SIDE).astype(np.int64) * self.across + rows // SIDE

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries are in memory."""
        tiles = np.searchsorted(self.keys, self._key(rows, columns))
        return (tiles * SIDE + columns % SIDE) * SIDE + rows % SIDE

    def schedule(self) -> Schedule:
        """Each column of tiles in turn is factorised, and updates the later ones."""
        column, row = np.divmod(self.keys, max(self.across, 1))
        diagonal = np.flatnonzero(row == column)
        lower = np.flatnonzero(row != column)
        first, second = pairs(diagonal + 1, self.below)
        wanted = row[second] * self.across + row[first]
        target = np.searchsorted(self.keys, wanted)
        # If no tile is there, no column has entries in both tiles, and their product is zero.
        exists = self.keys[target] == wanted
        target, first, second = target[exists], first[exists], second[exists]

        @functools.cache
        def levels() -> np.ndarray:
            """For each column of tiles, the length of the longest chain of columns that must come before it."""
            found = np.zeros(self.across, int)
            for k, start in enumerate(diagonal):
                later = row[start + 1 :][: self.below[k]]
                found[later] = np.maximum(found[later], found[k] + 1)
            return found

        def tasks(
            stage: int, function: Callable[..., Array], operands: list[np.ndarray], by_column: tuple[bool, ...]
        ) -> Tasks:
            """The last operand is always the diagonal tile of the column that is being eliminated."""
            addresses = np.stack(operands, axis=1, dtype=np.int32)
            eliminated = column[addresses[:, -1]]
            return Tasks(
                function=function,
                addresses=addresses,
                steps=lambda: 3 * levels()[eliminated] + stage,  # Each level has three stages.
                shape=(SIDE, SIDE),
                by_column=by_column,
                replaces=function is not _update,
            )

        kinds = (
            tasks(0, _factor, [diagonal], by_column=()),
            tasks(1, _substitute, [lower, diagonal[column[lower]]], by_column=(True, False)),
            tasks(2, _update, [target, first, second, diagonal[column[first]]], by_column=(True, True, False, False)),
        )
        counts = [np.bincount(column[kind.addresses[:, -1]], minlength=self.across) for kind in kinds]
        return Schedule(kinds=kinds, ends=np.cumsum(counts, axis=1).T)
