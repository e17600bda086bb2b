"""Where the supernodes lie in memory, and which updates which. The tables follow their number and their rows.

A supernode's *panel* is a dense matrix, stored by rows. Its first rows are those of its own columns, and form a square.
Once it is factorised, it holds L below the diagonal. Native code also leaves zeros in each row from the diagonal to the
end of that register. D is at the start of the memory.
"""

from typing import NamedTuple

import numpy as np

from jaxsqp.jaxpr.procedures import MOST_LANES, Vector
from jaxsqp.linalg.sparse import ranges
from jaxsqp.linalg.supernodal.partition import Partition
from jaxsqp.linalg.symbolic import Lists, starts_of

# From so many columns, a panel's rows are padded to whole registers of any CPU, which lets threads share it.
WIDE = 32


class Supernodes(NamedTuple):
    """Supernode k has the columns from `firsts[k]`, and the `rows` from `row_starts[k]`, up to those of the next.

    Attributes:
        starts: the address of each panel, and the end of the last.
        strides: how far apart its rows are.
    """

    number: int
    firsts: Vector
    row_starts: Vector
    rows: Vector
    starts: Vector
    strides: Vector

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.firsts)

    @property
    def heights(self) -> np.ndarray:
        return np.diff(self.row_starts)

    def owners(self, columns: np.ndarray) -> np.ndarray:
        """The supernode of each of these columns."""
        return np.repeat(np.arange(self.number), self.widths)[columns - self.firsts[0]]

    def places(self, nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Which row of the panel of each of these supernodes the matching row of L is."""
        size = np.int64(self.firsts[-1])
        keys = np.repeat(np.arange(self.number) * size, self.heights) + self.rows
        return np.searchsorted(keys, nodes * size + rows) - self.row_starts[nodes]

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The addresses of these entries of the lower triangle."""
        nodes = self.owners(columns)
        return self.starts[nodes] + self.places(nodes, rows) * self.strides[nodes] + columns - self.firsts[nodes]


class Updates(NamedTuple):
    """In update k, the rows of panel `sources[k]` from `tops[k]` up to `ends[k]` are columns of panel `targets[k]`.

    They are sorted by their sources, and then by their targets.
    """

    sources: Vector
    targets: Vector
    tops: Vector
    ends: Vector


def strides_of(widths: np.ndarray) -> np.ndarray:
    """Padding one or two columns would cost more in memory than it saves."""
    unit = np.select([widths >= WIDE, widths > 2], [MOST_LANES, MOST_LANES // 2], 1)
    return -(-widths // unit) * unit


def panel_starts(partition: Partition, first: int) -> np.ndarray:
    """Those of panels that follow this address, each on the boundary of a register."""
    sizes = np.append(first, strides_of(partition.widths) * partition.heights)
    return np.cumsum(-(-sizes // MOST_LANES) * MOST_LANES)


def supernodes_of(partition: Partition, below: np.ndarray, starts: np.ndarray) -> Supernodes:
    """`below` has the rows below each supernode in turn."""
    widths, heights = partition.widths, partition.heights
    row_starts, rows = starts_of(heights), np.empty(heights.sum(), np.int32)
    rows[ranges(row_starts[:-1], widths)] = np.arange(partition.n_listed, partition.firsts[-1])
    rows[ranges(row_starts[:-1] + widths, heights - widths)] = below
    tables = partition.firsts, row_starts, rows, starts, strides_of(widths)
    return Supernodes(widths.size, *map(narrowed, tables))


def narrowed(table: np.ndarray) -> np.ndarray:
    return table.astype(np.int32, copy=False)


def updates_of(nodes: Supernodes) -> Updates:
    sources, targets = np.repeat(np.arange(nodes.number), nodes.heights), nodes.owners(nodes.rows)
    bounds = np.flatnonzero(np.r_[True, (np.diff(sources) != 0) | (np.diff(targets) != 0), True])
    is_below = targets[bounds[:-1]] != sources[bounds[:-1]]
    tops, ends = bounds[:-1][is_below], bounds[1:][is_below]
    first_rows = nodes.row_starts[sources[tops]]
    return Updates(*map(narrowed, (sources[tops], targets[tops], tops - first_rows, ends - first_rows)))


def by_target(nodes: Supernodes, updates: Updates) -> Lists:
    """The numbers of each supernode's updates."""
    return Lists(*map(narrowed, Lists.of(nodes.number, updates.targets, np.arange(updates.targets.size))))
