"""Which columns of L form supernodes, and which have their updates listed, by estimates of native code's time.

A supernode is a connected part of the elimination tree. All its columns are given the rows of its top one, so some of
its entries may be zeros: it is *relaxed* (Ashcraft and Grimes, 1989). Listed columns form whole subtrees.
"""

from typing import NamedTuple

import numpy as np

from jaxsqp.compiler.procedures.code import run
from jaxsqp.jaxpr.procedures import Vector, procedure
from jaxsqp.linalg.symbolic import Tree, starts_of

# The most columns of a supernode. A square of this side stays in the second cache. Rows of 128 would compete for a few
# sets of the first.
WIDEST = 120

# Nanoseconds for a factorisation and three solves. They were fitted, to within a tenth, to the times of eleven KKT
# matrices in five partitions each, on a CPU with AVX2. Only their ratios matter.
# In a listed column: an update, and an entry.
LISTED_UPDATE, LISTED_ENTRY = 1.1, 11.5
# In a supernode: a multiplication, an entry, a column, a row below it, an entry of its update, and all the rest.
MULTIPLICATION, ENTRY, COLUMN, ROW, UPDATE, SUPERNODE = 0.14, 5.0, 25.0, 40.0, 0.15, 260.0
# A factor of so many entries is beyond the caches. The list then comes from memory, and making it weighs on the first
# solve, so an update counts for more.
LARGE_FILL, LARGE_LISTED_UPDATE = 2**21, 4.0
# A listed update takes as much memory as several entries of a supernode. So whatever their time, there are at most so
# many in all, or so many for each column. The first number of them take 0.8 GB while compiling.
MOST_LISTED, MOST_LISTED_FOR_A_COLUMN = 2**23, 2
# Supernodes must save this much to be worth the time that it takes to compile their procedures.
LEAST_SAVING = 3e4


class Partition(NamedTuple):
    """The `tree` has the listed columns first. Supernode k then has the columns from `firsts[k]` to `firsts[k + 1]`.

    Attributes:
        time: its estimate, in the units above.
    """

    tree: Tree
    firsts: np.ndarray
    time: float

    @property
    def n_listed(self) -> int:
        return int(self.firsts[0])

    @property
    def listed_updates(self) -> int:
        counts = self.tree.counts[: self.n_listed]
        return int((counts * (counts + 1) // 2).sum())

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.firsts)

    @property
    def heights(self) -> np.ndarray:
        """How many rows each supernode has, those of its own columns included."""
        return self.widths + self.tree.counts[self.firsts[1:] - 1]


class _Groups(NamedTuple):
    """For each column, as the top of a supernode. The last entries are those of the roots' parent.

    Attributes:
        waste: the time that its zeros take.
        listed, best: the time of its subtree if all that is listed; and if it is not, and the rest is chosen well.
        tops: the top column of the supernode that it ends up in, or -1 if it is listed.
    """

    widths: Vector
    waste: Vector
    listed: Vector
    best: Vector
    tops: Vector


def partition(tree: Tree, may_group: bool = True) -> Partition:
    of_update = LARGE_LISTED_UPDATE if tree.fill > LARGE_FILL else LISTED_UPDATE
    parts = _quickest(tree, of_update, may_group)
    while may_group and parts.listed_updates > max(MOST_LISTED, MOST_LISTED_FOR_A_COLUMN * tree.order.size):
        of_update *= 2
        parts = _quickest(tree, of_update, may_group)
    return parts


def _quickest(tree: Tree, of_update: float, may_group: bool) -> Partition:
    """If a listed update takes this time."""
    size, counts = tree.order.size, np.append(tree.counts, 0)
    listed = counts * (LISTED_ENTRY + of_update * (counts + 1) / 2)
    if may_group and listed.sum() > LEAST_SAVING:
        groups = _Groups(
            widths=np.ones(size + 1, np.int64),
            waste=np.zeros(size + 1),
            listed=listed.copy(),
            best=np.append(COLUMN + tree.counts * (ENTRY + MULTIPLICATION * (tree.counts + 1) / 2), 0),
            tops=np.full(size + 1, size),
        )
        run(_group, size, tree.parents, counts, groups)
        if groups.best[size] + LEAST_SAVING < listed.sum():
            tops = groups.tops[:size]
            firsts = (tops < 0).sum() + starts_of(groups.widths[:size][tops == np.arange(size)])
            return Partition(tree.reordered(np.argsort(tops, kind="stable")), firsts, time=float(groups.best[size]))
    return Partition(tree, firsts=np.array([size]), time=float(listed.sum()))


@procedure
def _group(size: int, parents: Vector, counts: Vector, groups: _Groups) -> None:
    """Going up the tree, each supernode joins its parent's, stays apart, or is listed with all that is below it.

    It may join while all its zeros take less time than being apart would. On a band, that gives the best width.
    """
    for column in range(size):
        parent, width, count = parents[column], groups.widths[column], counts[column]
        extra = SUPERNODE + count * (ROW + UPDATE * count / 2)
        groups.tops[column] = column
        waste = width * (counts[parent] + groups.widths[parent] - count) * (ENTRY + MULTIPLICATION * counts[parent])
        has_room = parent < size and width + groups.widths[parent] <= WIDEST
        if has_room and (waste == 0 or groups.waste[column] + waste < extra):
            groups.tops[column], extra = parent, waste
        if groups.listed[column] <= groups.best[column] + extra:
            groups.tops[column] = -1
        elif groups.tops[column] == parent:
            groups.widths[parent] += width
            groups.waste[parent] += groups.waste[column] + waste
        groups.listed[parent] += groups.listed[column]
        groups.best[parent] += min(groups.listed[column], groups.best[column] + extra)

    for column in reversed(range(size)):
        if groups.tops[parents[column]] < 0 or groups.tops[column] == parents[column]:
            groups.tops[column] = groups.tops[parents[column]]
