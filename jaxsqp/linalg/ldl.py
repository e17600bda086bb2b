"""LDL' factorisation of a sparse symmetric matrix in one fixed pivot order.

Short columns are eliminated entry by entry. For each such column k in turn, and each pair of rows i ≥ j below its
diagonal,

    aᵢⱼ ← aᵢⱼ − aᵢₖ·aⱼₖ/aₖₖ,    after which    dₖ = aₖₖ    and    lᵢₖ = aᵢₖ/dₖ.

Each of these updates is listed while tracing. Long columns, which lie above those in the elimination tree, are left
to `supernodal/`.
"""

import functools
import weakref
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import placeholder
from jaxsqp.jaxpr.cores import many_cores
from jaxsqp.jaxpr.procedures import MOST_LANES
from jaxsqp.jaxpr.tasks import Schedule, Tasks, run_tasks
from jaxsqp.linalg import symbolic
from jaxsqp.linalg.ordering import Ordering
from jaxsqp.linalg.sparse import add_at, pairs, sorting_order, take
from jaxsqp.linalg.supernodal import plan as supernodal
from jaxsqp.linalg.supernodal.layout import panel_starts, supernodes_of
from jaxsqp.linalg.supernodal.partition import Partition, partition
from jaxsqp.tracing import jnp

# Addresses have 32 bits.
LONGEST_MEMORY = 2**31 - 1
# Bytes at the peak, which for an index is while compiling: of a listed update, of a listed entry of L, of a supernode's
# row, and of an entry of the matrix.
LISTED_UPDATE_BYTES, LISTED_ENTRY_BYTES, ROW_BYTES, ENTRY_BYTES = 100, 150, 50, 50
# Many cores get every update listed up to this many, whose tables take 400 MB while compiling.
MOST_LISTED_ON_MANY_CORES = 2**22
# A solver holds so many factors at once, in doubles.
FACTORS_HELD = 2


class Factors(NamedTuple):
    """The listed columns of L below the diagonal, in the two orders in which a solve reads them; 1/D; and the rest.

    Attributes:
        panels: the factorisation's whole memory if there are supernodes, and otherwise nothing.
    """

    by_column: Array
    by_row: Array
    reciprocals: Array
    panels: Array


def _update(_: Array, first: Array, second: Array, pivot: Array) -> Array:
    """What column k adds to aᵢⱼ, from aᵢₖ, aⱼₖ and aₖₖ."""
    return -(first * (second / pivot))


def _substitute(_: Array, known: Array, entry: Array) -> Array:
    """What a solved unknown adds to another's right side, through an entry of L."""
    return -(entry * known)


class LDL:
    """The plan for a symmetric matrix with a diagonal, and with these entries and their mirror images beside it.

    The rows in `zero_diagonal` may have nothing on the diagonal, as a KKT matrix's constraints do. Only counts are
    found at first. The pattern of L waits until something is factorised.

    Attributes:
        fill: the entries of L.
        bytes: an estimate of the memory that compiling and running a solver with it takes at the peak, on its account.
        seconds: an estimate of the time of a factorisation and its solves.
        is_addressable: whether it can be factorised at all.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range = range(0)) -> None:
        self._ordering = Ordering(size, rows, columns, zero_diagonal)
        tree = self._ordering.cheapest()
        self.size, self.fill = size, tree.fill
        self._partition = partition(tree)
        self._rows, self._columns = rows, columns
        # A plan's tables can take as much memory as the solve, so it lasts only while some jaxpr uses it.
        self._plans = weakref.WeakValueDictionary[bool, _Plan]()
        self.bytes = peak_bytes(self._partition, rows.size)
        self.seconds = 1e-9 * self._partition.time
        self.is_addressable = _is_addressable(self._partition)

    @property
    def _plan(self) -> "_Plan":
        """Many cores get an order of their own, so factors suit only code that is traced for the same cores."""
        if (plan := self._plans.get(many_cores.value)) is None:
            assert self.is_addressable
            parts = self._for_many_cores() if many_cores.value else self._partition
            plan = self._plans[many_cores.value] = _Plan(parts, self._rows, self._columns)
        return plan

    def _for_many_cores(self) -> Partition:
        """Listed columns of one height take one step there, while a supernode takes one for each of its columns."""
        tree = self._ordering.shallowest(self._partition.tree)
        if tree.multiplications <= MOST_LISTED_ON_MANY_CORES:
            return partition(tree, may_group=False)
        parts = partition(tree)
        return parts if _is_addressable(parts) else self._partition

    @property
    def order(self) -> np.ndarray:
        """The matrix's row for each pivot."""
        return self._plan.order[:-1]

    def blank(self, dtype: np.dtype) -> Factors:
        """Factors without values, for a loop to start from."""
        plan = self._plan
        return Factors(
            by_column=placeholder(plan.columns.size, dtype),
            by_row=placeholder(plan.columns.size, dtype),
            reciprocals=placeholder(self.size, dtype),
            panels=placeholder(plan.length if plan.supernodal else 0, dtype),
        )

    def factor(self, diagonal: Array, *entries: Array) -> Factors:
        """The factors of the matrix with these values, which may come in several parts."""
        plan = self._plan
        memory = add_at(plan.length, plan.diagonal, diagonal)
        start = 0
        for part in entries:
            memory = add_at(memory, plan.entries[start : start + part.size], part)
            start += part.size

        memory = run_tasks(plan.by_entries, memory)
        if plan.supernodal:
            memory = plan.supernodal.factor(memory)
        reciprocals = 1 / memory[: self.size]
        lower = memory[self.size : self.size + plan.columns.size] * take(reciprocals, plan.columns)
        panels = memory if plan.supernodal else memory[:0]
        return Factors(by_column=lower, by_row=take(lower, plan.by_row), reciprocals=reciprocals, panels=panels)

    def solve(self, factors: Factors, right: Array) -> Array:
        """Permute, solve with L, D and L', and permute back. The tasks need one spare entry at the end."""
        plan = self._plan
        vector = take(right, plan.order)
        vector = run_tasks(plan.forward, vector, factors.by_column)
        if plan.supernodal:
            vector = plan.supernodal.forward(vector, factors.panels)
        vector = vector * jnp.append(factors.reciprocals, 0)
        if plan.supernodal:
            vector = plan.supernodal.backward(vector, factors.panels)
        vector = run_tasks(plan.backward, vector, factors.by_row)
        return take(vector, plan.place)

    def inverse_diagonal(self, factors: Factors) -> Array:
        """The diagonal of the matrix's inverse, from those of its entries that lie in the pattern of L.

        It takes about as long as two factorisations, and the memory of one more factor.
        """
        plan = self._plan
        inverse = jnp.zeros(plan.length, factors.reciprocals.dtype)
        if plan.supernodal:
            inverse = plan.supernodal.invert(inverse, factors.panels)
        inverse = add_at(inverse, np.arange(plan.n_listed), factors.reciprocals[: plan.n_listed])
        schedule, entries = plan.inversion
        return take(run_tasks(schedule, inverse, take(factors.by_column, entries)), plan.diagonal)


def _starts(parts: Partition) -> np.ndarray:
    """Those of the panels. Before them the memory holds the pivots, and then the listed columns' other entries."""
    return panel_starts(parts, parts.tree.order.size + int(parts.tree.counts[: parts.n_listed].sum()))


def _is_addressable(parts: Partition) -> bool:
    return bool(_starts(parts)[-1] + MOST_LANES <= LONGEST_MEMORY)


def peak_bytes(parts: Partition, n_entries: int) -> int:
    """`LDL.bytes`, for a matrix with so many entries below its diagonal."""
    listed = parts.tree.counts[: parts.n_listed]
    return int(
        FACTORS_HELD * 8 * _starts(parts)[-1]
        + LISTED_UPDATE_BYTES * parts.listed_updates
        + LISTED_ENTRY_BYTES * listed.sum()
        + ROW_BYTES * parts.heights.sum()
        + ENTRY_BYTES * (parts.tree.order.size + n_entries)
    )


class _Plan:
    """The index tables and the schedules.

    Attributes:
        order, place: the matrix's row for each pivot, with a spare one at the end; and the pivot for each row.
        rows, columns: those of each listed entry of L.
        by_row: the order in which the solve with L' reads those.
        length: that of the memory, which ends in a spare register.
        entries, diagonal: the addresses of the matrix's given entries, and of its diagonal.
    """

    def __init__(self, parts: Partition, rows: np.ndarray, columns: np.ndarray) -> None:
        tree, size, self.n_listed = parts.tree, parts.tree.order.size, parts.n_listed
        self._tree, self._counts = tree, tree.counts[: self.n_listed]
        self.order, self.place = np.append(tree.order, 0), symbolic.inverse_of(tree.order)
        below = symbolic.rows_below(tree, np.append(np.arange(self.n_listed), parts.firsts), rows, columns).members
        self.columns = np.repeat(np.arange(self.n_listed), self._counts)
        self.rows = below[: self.columns.size]
        self.by_row = sorting_order(size - self.rows).astype(np.int32)

        starts = _starts(parts)
        self.length = int(starts[-1]) + MOST_LANES
        self._nodes = supernodes_of(parts, below[self.columns.size :], starts)
        self.supernodal = supernodal.Plan(self._nodes) if self._nodes.number else None
        self.entries = self._locate(*symbolic.lower_triangle(tree.order, rows, columns))
        self.diagonal = self._locate(self.place, self.place)

        first, second = self._pairs()
        targets = self._locate(self.rows[first], self.rows[second])
        updates = np.stack([targets, size + first, size + second, self.columns[first]], axis=1, dtype=np.int32)
        # The updates of one column j by one column k follow each other, and share the quotient aⱼₖ/aₖₖ.
        self.by_entries = Schedule((Tasks(_update, updates, steps=lambda: self._heights[updates[:, -1]], shared=2),))

        # Each solved entry is subtracted from all that need it, so that no task waits for the one before.
        # A task's addresses are its target, then the solved entry.
        down = np.stack([self.rows, self.columns], axis=1, dtype=np.int32)
        up = down[self.by_row, ::-1]
        # JAX's caches keep these two, so they hold no reference to the rest of the plan.
        self.forward = Schedule((Tasks(_substitute, down, steps=lambda: symbolic.heights(tree.parents)[down[:, 1]]),))
        self.backward = Schedule(
            (Tasks(_substitute, up, steps=lambda: size - symbolic.heights(tree.parents)[up[:, 0]]),)
        )

    @functools.cached_property
    def _heights(self) -> np.ndarray:
        """Only a schedule for many cores needs them."""
        return symbolic.heights(self._tree.parents)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two listed entries of each update."""
        return pairs(symbolic.starts_of(self._counts)[:-1], self._counts)

    def _locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The addresses of these entries of the lower triangle."""
        size, addresses, in_panels = self.place.size, columns.astype(np.int32), columns >= self.n_listed
        addresses[in_panels] = self._nodes.locate(rows[in_panels], columns[in_panels])
        listed = ~in_panels & (rows != columns)
        keys = columns[listed] * np.int64(size) + rows[listed]
        addresses[listed] = size + np.searchsorted(self.columns * size + self.rows, keys)
        return addresses

    @functools.cached_property
    def inversion(self) -> tuple[Schedule, np.ndarray]:
        """The tasks that give the listed entries of the inverse Z, and the entry of L that each takes.

        From the last column k to the first, with sums over its rows j (Takahashi, Fagan and Chin, 1973):

            zᵢₖ = −Σ zᵢⱼ·lⱼₖ  for each of its rows i,    and then    zₖₖ = 1/dₖ − Σ zⱼₖ·lⱼₖ.
        """
        size, (first, second), own = self.place.size, self._pairs(), np.arange(self.columns.size)
        later, is_mirrored = self.by_entries.kinds[0].addresses[:, 0], first != second
        targets = np.concatenate([size + first, size + second[is_mirrored], self.columns])
        known = np.concatenate([later, later[is_mirrored], size + own])
        entries = np.concatenate([second, first[is_mirrored], own])
        order = np.argsort(-self.columns[entries], kind="stable")
        addresses, entries = np.stack([targets, known], axis=1, dtype=np.int32)[order], entries[order]

        def steps() -> np.ndarray:
            return 2 * (size - self._heights[self.columns[entries]]) + (addresses[:, 0] < size)

        return Schedule((Tasks(_substitute, addresses, steps=steps),)), entries
