"""LDL' factorisation of a sparse symmetric matrix in one fixed pivot order.

It is the right-looking method. For each column k in turn, and each pair of rows i ≥ j below its diagonal,

    aᵢⱼ ← aᵢⱼ − aᵢₖ·aⱼₖ/aₖₖ,    after which    dₖ = aₖₖ    and    lᵢₖ = aᵢₖ/dₖ.

Every operation is listed while tracing. Short columns are eliminated entry by entry. Long ones, which lie at the top
of the elimination tree, are left to `tiles.py`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import placeholder
from jaxsqp.jaxpr.tasks import Schedule, Tasks, run_tasks
from jaxsqp.linalg.ordering import Elimination, eliminate, heights
from jaxsqp.linalg.sparse import TooDense, add_at, take
from jaxsqp.linalg.tiles import SIDE, Tiles, pairs
from jaxsqp.tracing import jnp

# The time of a tile's update, and of clearing and finishing a tile, in updates of one entry.
UPDATE_COST = 16
TILE_COST = 60
# The lengths of column from which tiling is tried. The first tiles nothing.
TILED_LENGTHS = (np.inf, 64, 32, 16, 8)
# The most tasks in a factorisation. Each takes 16 bytes, and about 100 while compiling.
MOST_TASKS = 2**24


class Factors(NamedTuple):
    """L's entries below the diagonal, in the two orders in which a solve reads them; and 1/D."""

    by_column: Array
    by_row: Array
    reciprocals: Array


def _update(_: Array, first: Array, second: Array, pivot: Array) -> Array:
    """What column k adds to aᵢⱼ, from aᵢₖ, aⱼₖ and aₖₖ."""
    return -(first * (second / pivot))


def _substitute(_: Array, known: Array, entry: Array) -> Array:
    """What a solved unknown adds to another's right side, through an entry of L."""
    return -(entry * known)


class LDL:
    """The plan for a symmetric matrix with a diagonal, and with these entries and their mirror images beside it.

    The rows in `zero_diagonal` may have nothing on the diagonal, as a KKT matrix's constraints do.

    Attributes:
        fill: the entries of L.
        work: the time of a factorisation, in updates of one entry.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range = range(0)) -> None:
        tree = eliminate(size, rows, columns, zero_diagonal)
        tiling = _cheapest_tiling(tree)
        if tiling.is_tiled.any():
            tree = tree.reordered(np.argsort(tiling.is_tiled, kind="stable"))
        self.size = size
        self.fill = size + tree.rows.size
        self.work = tiling.work
        self._tree = tree
        self._n_short = size - int(tiling.is_tiled.sum())
        self._rows, self._columns = rows, columns

    @functools.cached_property
    def _plan(self) -> "_Plan":
        return _Plan(self._tree, self._n_short, self._rows, self._columns)

    def blank(self, dtype: np.dtype) -> Factors:
        """Factors without values, for a loop to start from."""
        below = self.fill - self.size
        return Factors(
            by_column=placeholder(below, dtype),
            by_row=placeholder(below, dtype),
            reciprocals=placeholder(self.size, dtype),
        )

    def factor(self, diagonal: Array, *entries: Array) -> Factors:
        """The factors of the matrix with these values, which may come in several parts."""
        plan = self._plan
        memory = add_at(plan.length, plan.diagonal[plan.place], diagonal)
        memory = add_at(memory, plan.padding, jnp.ones(plan.padding.size, diagonal.dtype))
        start = 0
        for part in entries:
            memory = add_at(memory, plan.entries[start : start + part.size], part)
            start += part.size

        memory = run_tasks(plan.by_entries, memory)
        memory = run_tasks(plan.by_tiles, memory)
        reciprocals = 1 / take(memory, plan.diagonal)
        lower = take(memory, plan.lower) * take(reciprocals, plan.columns)
        return Factors(by_column=lower, by_row=take(lower, plan.by_row), reciprocals=reciprocals)

    def solve(self, factors: Factors, right: Array) -> Array:
        """Permute, solve with L, D and L', and permute back. The tasks need one spare entry at the end."""
        plan = self._plan
        vector = take(right, plan.order)
        vector = run_tasks(plan.forward, vector, factors.by_column)
        vector = vector * jnp.append(factors.reciprocals, 0)
        vector = run_tasks(plan.backward, vector, factors.by_row)
        return take(vector, plan.place)


class _Tiling(NamedTuple):
    """Which columns go in tiles, and the `LDL.work` that follows."""

    is_tiled: np.ndarray
    work: int
    has_too_many_tasks: bool


def _cheapest_tiling(tree: Elimination) -> _Tiling:
    """Of those that tile each column of some length, and all above it in the tree."""
    # The longest column of each subtree. The extra entry is the roots' parent.
    longest = [*tree.counts.tolist(), 0]
    for column, parent in enumerate(tree.parents.tolist()):
        longest[parent] = max(longest[parent], longest[column])
    lengths = np.array(longest[:-1])
    updates = tree.counts * (tree.counts + 1) // 2
    columns = tree.columns

    tilings: list[_Tiling] = []
    for least in TILED_LENGTHS:
        is_tiled = lengths >= least
        if tilings and (is_tiled == tilings[-1].is_tiled).all():
            continue
        renumbered = np.cumsum(is_tiled) - 1
        in_tiles = is_tiled[columns]
        tiles = Tiles(int(is_tiled.sum()), renumbered[tree.rows[in_tiles]], renumbered[columns[in_tiles]])
        single_updates = int(updates[~is_tiled].sum())
        work = single_updates + UPDATE_COST * tiles.updates + TILE_COST * tiles.keys.size
        tasks = single_updates + tiles.updates + SIDE * tiles.keys.size
        tilings.append(_Tiling(is_tiled=is_tiled, work=work, has_too_many_tasks=tasks > MOST_TASKS))

    best = min(tilings, key=lambda tiling: (tiling.has_too_many_tasks, tiling.work))
    if best.has_too_many_tasks:
        raise TooDense(f"factorising its KKT matrix would take {int(updates.sum()):,} multiplications")
    return best


class _Layout:
    """The memory holds the tiles, then the short columns' pivots, then their other entries, then a spare tile."""

    def __init__(self, tree: Elimination, columns: np.ndarray, n_short: int) -> None:
        self._size, self._n_short = tree.order.size, n_short
        n_entries = int(tree.counts[:n_short].sum())
        self.tiles = Tiles(self._size - n_short, tree.rows[n_entries:] - n_short, columns[n_entries:] - n_short)
        self.first_pivot = self.tiles.keys.size * SIDE**2
        self.length = self.first_pivot + (math.ceil((n_short + n_entries) / SIDE**2) + 1) * SIDE**2
        self._keys = columns[:n_entries] * self._size + tree.rows[:n_entries]

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The addresses of these entries of the lower triangle."""
        addresses = (self.first_pivot + columns).astype(np.int32)
        tiled = columns >= self._n_short
        addresses[tiled] = self.tiles.locate(rows[tiled] - self._n_short, columns[tiled] - self._n_short)
        listed = ~tiled & (rows != columns)
        keys = columns[listed] * self._size + rows[listed]
        addresses[listed] = self.first_pivot + self._n_short + np.searchsorted(self._keys, keys)
        return addresses


class _Plan:
    """The index tables and the schedules.

    Attributes:
        order, place: the matrix's row for each pivot, with a spare one at the end; and the pivot for each row.
        columns, by_row: the column of each entry of L, and the order in which the solve with L' reads them.
        entries, diagonal, lower: the addresses of the matrix's given entries, of the pivots, and of L's entries.
        padding: the addresses of the pivots that only fill the last tile.
    """

    def __init__(self, tree: Elimination, n_short: int, rows: np.ndarray, columns: np.ndarray) -> None:
        size = tree.order.size
        self.order = np.append(tree.order, 0)
        self.place = np.argsort(tree.order)
        self.columns = tree.columns
        self.by_row = np.argsort(-tree.rows, kind="stable")

        layout = _Layout(tree, self.columns, n_short)
        rows, columns = self.place[rows], self.place[columns]
        self.length = layout.length
        self.entries = layout.locate(np.maximum(rows, columns), np.minimum(rows, columns))
        self.diagonal = layout.locate(np.arange(size), np.arange(size))
        self.lower = layout.locate(tree.rows, self.columns)
        padding = np.arange(size - n_short, layout.tiles.across * SIDE)
        self.padding = layout.tiles.locate(padding, padding)

        # Only a schedule for many cores needs the heights, so they are found on demand.
        height = functools.cache(lambda: heights(tree.parents))
        first, second = pairs(tree.starts[:n_short], tree.counts[:n_short])
        targets = layout.locate(tree.rows[first], tree.rows[second])
        updates = np.stack([targets, self.lower[first], self.lower[second], self.diagonal[self.columns[first]]], axis=1)
        first_pivot = layout.first_pivot
        # The updates of one column j by one column k follow each other, and share the quotient aⱼₖ/aₖₖ.
        tasks = Tasks(_update, updates, steps=lambda: height()[updates[:, -1] - first_pivot], shared=2)
        self.by_entries = Schedule((tasks,))
        self.by_tiles = layout.tiles.schedule()

        # Each solved entry is subtracted from all that need it, so that no task waits for the one before.
        # A task's addresses are its target, then the solved entry.
        down = np.stack([tree.rows, self.columns], axis=1, dtype=np.int32)
        up = down[self.by_row, ::-1]
        self.forward = Schedule((Tasks(_substitute, down, steps=lambda: height()[down[:, 1]]),))
        self.backward = Schedule((Tasks(_substitute, up, steps=lambda: size - height()[up[:, 1]]),))
