"""LDL' factorisation of a sparse symmetric matrix in one fixed pivot order.

Every operation is listed while tracing. Short columns are eliminated entry by entry. Long ones, which lie at the top
of the elimination tree, are left to `tiles.py`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.arrays import placeholder
from jaxsqp.jaxpr.tasks import Schedule, Tasks, run_tasks
from jaxsqp.linalg.ordering import Elimination, eliminate, heights
from jaxsqp.linalg.sparse import TooDense, add_at, take
from jaxsqp.linalg.tiles import SIDE, Tiles, pairs

# The time of a tile's update, and of clearing and finishing a tile, in updates of one entry.
UPDATE_COST, TILE_COST = 16, 60
# The most tasks in a factorisation. Each takes 16 bytes, and about 100 while compiling.
MOST_TASKS = 2**24


class Factors(NamedTuple):
    """L's entries below the diagonal, in the two orders in which a solve reads them; and 1/D."""

    by_column: Array
    by_row: Array
    reciprocals: Array


def _update(_: Array, first: Array, second: Array, pivot: Array) -> Array:
    return -(first * (second / pivot))


def _substitute(_: Array, known: Array, entry: Array) -> Array:
    return -(entry * known)


class LDL:
    """The plan for a symmetric matrix with a diagonal, and with these entries and their mirror images beside it.

    Attributes:
        fill: the entries of L.
        work: the time of a factorisation, in updates of one entry.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, hollow: range = range(0)) -> None:
        self.size, self._entries = size, (rows, columns)
        found = eliminate(size, rows, columns, hollow)
        self.work, is_tiled = _split(found)
        self._tree = found.reordered(np.argsort(is_tiled, kind="stable")) if is_tiled.any() else found
        self._short, self.fill = size - int(is_tiled.sum()), size + found.rows.size

    @functools.cached_property
    def _plan(self) -> "_Plan":
        return _Plan(self._tree, self._short, *self._entries)

    def blank(self, dtype: np.dtype) -> Factors:
        """Factors without values, for a loop to start from."""
        return Factors(
            *(placeholder(size, dtype) for size in (self.fill - self.size, self.fill - self.size, self.size))
        )

    def factor(self, diagonal: Array, *entries: Array) -> Factors:
        """The factors of the matrix with these values, which may come in several parts."""
        plan, start = self._plan, 0
        memory = add_at(plan.length, plan.diagonal[plan.place], diagonal)
        memory = add_at(memory, plan.padding, jnp.ones(plan.padding.size, diagonal.dtype))
        for part in entries:
            memory, start = add_at(memory, plan.entries[start:][: part.size], part), start + part.size
        memory = run_tasks(plan.by_tiles, run_tasks(plan.by_entries, memory))
        reciprocals = 1 / take(memory, plan.diagonal)
        lower = take(memory, plan.lower) * take(reciprocals, plan.columns)
        return Factors(lower, take(lower, plan.by_row), reciprocals)

    def solve(self, factors: Factors, right: Array) -> Array:
        plan = self._plan
        forward = run_tasks(plan.forward, take(right, plan.order), factors.by_column)
        return take(run_tasks(plan.backward, forward * jnp.append(factors.reciprocals, 0), factors.by_row), plan.place)


def _split(tree: Elimination) -> tuple[int, np.ndarray]:
    """The least work, and the columns to put in tiles for that: those of some length, and all above them."""
    longest, updates, columns = [*tree.counts.tolist(), 0], tree.counts * (tree.counts + 1) // 2, tree.columns
    for column, parent in enumerate(tree.parents.tolist()):
        longest[parent] = max(longest[parent], longest[column])
    lengths, choices = np.array(longest[:-1]), list[tuple[bool, int, np.ndarray]]()
    for least in (np.inf, 64, 32, 16, 8):
        is_tiled = lengths >= least
        if choices and (is_tiled == choices[-1][2]).all():
            continue
        numbers, entries = np.cumsum(is_tiled) - 1, is_tiled[columns]
        tiles = Tiles(int(is_tiled.sum()), numbers[tree.rows[entries]], numbers[columns[entries]])
        short = int(updates[~is_tiled].sum())
        work = short + UPDATE_COST * tiles.updates + TILE_COST * tiles.keys.size
        choices.append((short + tiles.updates + SIDE * tiles.keys.size > MOST_TASKS, work, is_tiled))
    too_many, work, is_tiled = min(choices, key=lambda choice: choice[:2])
    if too_many:
        raise TooDense(f"factorising its KKT matrix would take {int(updates.sum()):,} multiplications")
    return work, is_tiled


class _Plan:
    """The index tables. The memory holds the tiles, then the short columns' pivots and entries, then a spare tile."""

    def __init__(self, tree: Elimination, short: int, rows: np.ndarray, columns: np.ndarray) -> None:
        size, self.columns, self.place = tree.order.size, tree.columns, np.argsort(tree.order)
        count = int(tree.counts[:short].sum())
        tiles = Tiles(size - short, tree.rows[count:] - short, self.columns[count:] - short)
        pivots, keys = tiles.keys.size * SIDE**2, self.columns[:count] * size + tree.rows[:count]
        self.length = pivots + (-(-(short + count) // SIDE**2) + 1) * SIDE**2

        def locate(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            found, tiled = (pivots + columns).astype(np.int32), columns >= short
            found[tiled] = tiles.locate(rows[tiled] - short, columns[tiled] - short)
            listed = ~tiled & (rows != columns)
            found[listed] = pivots + short + np.searchsorted(keys, columns[listed] * size + rows[listed])
            return found

        rows, columns, padding = self.place[rows], self.place[columns], np.arange(size - short, tiles.across * SIDE)
        self.entries = locate(np.maximum(rows, columns), np.minimum(rows, columns))
        self.diagonal, self.lower = locate(np.arange(size), np.arange(size)), locate(tree.rows, self.columns)
        self.padding, self.order = tiles.locate(padding, padding), np.append(tree.order, 0)

        height = functools.cache(lambda: heights(tree.parents))
        first, second = pairs(tree.starts[:short], tree.counts[:short])
        target = locate(tree.rows[first], tree.rows[second])
        table = np.stack([target, self.lower[first], self.lower[second], self.diagonal[self.columns[first]]], axis=1)
        self.by_entries = Schedule((Tasks(_update, table, lambda: height()[table[:, 3] - pivots]),))
        self.by_tiles = tiles.schedule()

        # Each solved entry is subtracted from all that need it, so that no task waits for the one before.
        self.by_row = np.argsort(-tree.rows, kind="stable")
        down = np.stack([tree.rows, self.columns], axis=1, dtype=np.int32)
        up = down[self.by_row, ::-1]
        self.forward = Schedule((Tasks(_substitute, down, lambda: height()[down[:, 1]]),))
        self.backward = Schedule((Tasks(_substitute, up, lambda: size - height()[up[:, 1]]),))
