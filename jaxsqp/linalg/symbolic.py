"""The symbolic analysis of an LDL' factorisation in a given order: its tree, its counts, and then its pattern.

The counts take a time that follows the matrix's own entries, so a factor's size is known before it takes any memory.
The terms are those of Davis, Direct Methods for Sparse Linear Systems (2006), chapter 4. Throughout, the parent of a
root is the number of columns.
"""

from typing import NamedTuple

import numpy as np

from jaxsqp.compiler.procedures.code import run
from jaxsqp.jaxpr.procedures import Vector, procedure
from jaxsqp.linalg.sparse import key_starts, sorting_order


class Lists(NamedTuple):
    """List k is `members[starts[k] : starts[k + 1]]`."""

    starts: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, count: int, owners: np.ndarray, members: np.ndarray) -> "Lists":
        """So many lists, each with its members in their given order."""
        return cls(key_starts(owners, count), members[sorting_order(owners)])


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of these pieces begins if they lie in a row, and where the last ends."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def inverse_of(order: np.ndarray) -> np.ndarray:
    """The place of each number in this order."""
    place = np.empty(order.size, np.int64)
    place[order] = np.arange(order.size)
    return place


class Tree(NamedTuple):
    """The elimination tree. Column k of L belongs to row `order[k]` of the matrix, and comes before its parent.

    Attributes:
        counts: each column's entries below the diagonal.
    """

    order: np.ndarray
    parents: np.ndarray
    counts: np.ndarray

    @property
    def fill(self) -> int:
        """The entries of L, with its diagonal."""
        return self.order.size + int(self.counts.sum())

    @property
    def multiplications(self) -> float:
        """Those of a factorisation: one for each pair of rows i ≥ j in each column."""
        return float((self.counts * (self.counts + 1.0)).sum() / 2)

    def reordered(self, columns: np.ndarray) -> "Tree":
        """The same elimination in another order, in which every column still comes before its parent."""
        renumbered = np.append(inverse_of(columns), columns.size)
        return Tree(order=self.order[columns], parents=renumbered[self.parents[columns]], counts=self.counts[columns])


def elimination_tree(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Tree:
    """That of the symmetric matrix with these entries beside its diagonal, if its rows are eliminated in this order.

    The tree's own order is a postorder, which gives the same factor and keeps each subtree together.
    """
    size = order.size
    parents = np.full(size, size)
    run(_find_parents, size, Lists.of(size, *lower_triangle(order, rows, columns)), parents, np.full(size, size))
    subtrees, places = np.ones(size + 1, np.int64), np.empty(size, np.int64)
    run(_find_postorder, size, parents, subtrees, np.full(size + 1, size), places)
    postorder = inverse_of(places)
    tree = Tree(order, parents, counts=np.zeros(size, np.int64)).reordered(postorder)

    rows, columns = lower_triangle(tree.order, rows, columns)
    first_descendants = np.arange(size) + 1 - subtrees[postorder]
    weights = np.zeros(size + 1, np.int64)
    by_column, last_seen = Lists.of(size, columns, rows), np.full(size, -1)
    run(_weigh, size, by_column, tree.parents, first_descendants, weights, last_seen, np.arange(size + 1))
    sums = starts_of(weights)
    return tree._replace(counts=sums[1 : size + 1] - sums[first_descendants])


def lower_triangle(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns that these entries have in the lower triangle of the permuted matrix."""
    place = inverse_of(order)
    rows, columns = place[rows], place[columns]
    return np.maximum(rows, columns), np.minimum(rows, columns)


@procedure
def _find_parents(size: int, by_row: Lists, parents: Vector, ancestors: Vector) -> None:
    """Liu's algorithm: each row becomes the parent of the roots of the trees in which it has entries."""
    for row in range(size):
        for entry in range(by_row.starts[row], by_row.starts[row + 1]):
            column = by_row.members[entry]
            while column < row:
                above = ancestors[column]
                ancestors[column] = row
                if above == size:
                    parents[column] = row
                column = above


@procedure
def _find_postorder(size: int, parents: Vector, subtrees: Vector, ends: Vector, places: Vector) -> None:
    """Going down from the roots, each subtree takes the end of the room that its parent has left."""
    for column in range(size):
        subtrees[parents[column]] += subtrees[column]
    for column in reversed(range(size)):
        ends[column] = places[column] = ends[parents[column]] - 1
        ends[parents[column]] -= subtrees[column]


@procedure
def _weigh(
    size: int, by_column: Lists, parents: Vector, firsts: Vector, weights: Vector, last_seen: Vector, ancestors: Vector
) -> None:
    """Weights whose sum over a subtree is the count of its root (Gilbert, Ng and Peyton, 1994).

    Row i of L is the union of the paths from the columns of the matrix's row i up to i. So each such column gets +1.
    The ancestor at which its path joins that of the one before it gets −1, and so does i, where the paths end.
    """
    for column in range(size):
        for entry in range(by_column.starts[column], by_column.starts[column + 1]):
            row = by_column.members[entry]
            before = last_seen[row]
            last_seen[row] = column
            # If the one before lies in this column's subtree, its path already passes through here.
            if before < firsts[column]:
                weights[column] += 1
                if before < 0:
                    weights[row] -= 1
                else:
                    weights[_root(ancestors, before)] -= 1
        ancestors[column] = parents[column]


@procedure
def _root(ancestors: Vector, node: int) -> int:
    """That of the node's tree in a forest of disjoint sets, whose paths are halved on the way."""
    while ancestors[node] != node:
        ancestors[node] = ancestors[ancestors[node]]
        node = ancestors[node]
    return node


def largest_below(parents: np.ndarray, values: np.ndarray, step: int = 0) -> np.ndarray:
    """For each node, the largest of the integers in its subtree, each of which grows by `step` with each edge."""
    found = np.append(values, 0).astype(np.int64)
    run(_pass_up, parents.size, parents, step, found)
    return found[:-1]


@procedure
def _pass_up(size: int, parents: Vector, step: int, values: Vector) -> None:
    for node in range(size):
        values[parents[node]] = max(values[parents[node]], values[node] + step)


def heights(parents: np.ndarray) -> np.ndarray:
    """How far each node is from the deepest leaf below it. Nodes of one height do not need each other."""
    return largest_below(parents, np.zeros_like(parents), step=1)


def rows_below(tree: Tree, firsts: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Lists:
    """The rows of L below each group of columns, in ascending order, for the matrix with these entries.

    Group k runs from column `firsts[k]` up to `firsts[k + 1]`. It must hold the parent of each of its columns but the
    last, so the rows are those of that column.
    """
    size, count, lasts = tree.order.size, firsts.size - 1, firsts[1:] - 1
    group = np.append(np.repeat(np.arange(count), np.diff(firsts)), count)
    rows, columns = lower_triangle(tree.order, rows, columns)
    starts = starts_of(tree.counts[lasts])
    found = Lists(starts.copy(), np.empty(starts[-1], np.int32))
    by_row = Lists.of(size, rows, group[columns])
    run(_list_rows, size, by_row, group, group[tree.parents[lasts]], np.full(count, -1), found)
    return Lists(starts, found.members)


@procedure
def _list_rows(size: int, by_row: Lists, groups: Vector, parents: Vector, last_rows: Vector, found: Lists) -> None:
    """Each row in turn joins the groups on the paths from its entries up to its own. `found.starts` move along."""
    for row in range(size):
        last_rows[groups[row]] = row
        for entry in range(by_row.starts[row], by_row.starts[row + 1]):
            group = by_row.members[entry]
            while last_rows[group] != row:
                last_rows[group] = row
                found.members[found.starts[group]] = row
                found.starts[group] += 1
                group = parents[group]
