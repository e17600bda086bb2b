"""A pivot order that keeps the fill of a symmetric matrix low, and the pattern of its factor.

The terms are those of Davis, Direct Methods for Sparse Linear Systems (2006), chapters 4 and 7.
"""

import array
import itertools
from typing import NamedTuple

import numpy as np

from jaxsqp.linalg.sparse import TooDense, ranges

# The most entries that a factor may have. With its index tables, each takes about 100 bytes while compiling.
MOST_FILL = 2**24


class Elimination(NamedTuple):
    """The pattern of L below its diagonal, by columns. Column k belongs to row `order[k]` of the matrix.

    Its `counts[k]` entries are in the rows that `rows` lists from `starts[k]` on, in ascending order.
    """

    order: np.ndarray
    counts: np.ndarray
    rows: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def columns(self) -> np.ndarray:
        return np.repeat(np.arange(self.order.size), self.counts)

    @property
    def parents(self) -> np.ndarray:
        """The elimination tree: a column's parent is the row of its first entry. A root's is the number of columns."""
        return np.where(self.counts > 0, np.pad(self.rows, (0, 1))[self.starts], self.order.size)

    def reordered(self, columns: np.ndarray) -> "Elimination":
        """The same elimination in another order, in which every column still comes before its parent."""
        entries = ranges(self.starts[columns], self.counts[columns])
        renumbered = np.argsort(columns)
        return Elimination(order=self.order[columns], counts=self.counts[columns], rows=renumbered[self.rows[entries]])


def eliminate(size: int, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range) -> Elimination:
    """That of the symmetric matrix with these entries below its diagonal. Raises `TooDense` at too much fill.

    The rows in `zero_diagonal` may have nothing on the diagonal.
    """
    order = _minimum_degree(size, rows, columns)
    order = _delay_zero_pivots(order, rows, columns, zero_diagonal)
    place = np.argsort(order)
    rows, columns = place[rows], place[columns]
    found = _symbolic_factorisation(order, np.maximum(rows, columns), np.minimum(rows, columns))
    return found.reordered(_postorder(found.parents.tolist()))


def _minimum_degree(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """SuperLU's multiple minimum degree order. SciPy offers it only with a factorisation, so all fill is dropped."""
    import scipy.sparse
    from scipy.sparse.linalg import spilu

    # A dense row goes last in any good order, and would make finding one take quadratic time. The limit is AMD's.
    degrees = np.bincount(np.r_[rows, columns], minlength=size)
    is_dense = degrees > max(16, 10 * size**0.5)
    kept = ~(is_dense[rows] | is_dense[columns])
    all_rows = np.r_[np.arange(size), rows[kept], columns[kept]]
    all_columns = np.r_[np.arange(size), columns[kept], rows[kept]]

    # The identity, with entries so small that the incomplete factorisation drops them all.
    values = np.where(all_rows == all_columns, 1, 1e-30)
    matrix = scipy.sparse.csc_array((values, np.array([all_rows, all_columns], np.int32)), (size, size))
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    place = spilu(matrix, drop_tol=1, fill_factor=1, **options).perm_c
    return np.argsort(place + size * is_dense)


def _delay_zero_pivots(order: np.ndarray, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range) -> np.ndarray:
    """The order with each row of zero diagonal after a neighbour, whose elimination gives the row a pivot.

    Each such row is matched greedily to its earliest neighbour that no other has taken.
    """
    size, place = order.size, np.argsort(order)
    kept = (rows >= zero_diagonal.start) & (rows < zero_diagonal.stop)
    sorted_rows, neighbours = np.divmod(np.sort(place[rows[kept]] * size + place[columns[kept]]), size)
    # The ranks are even, which leaves room for a row just after its neighbour.
    ranks = list(range(0, 2 * size, 2))
    is_taken = bytearray(size)
    last_matched = -1
    for row, neighbour in zip(sorted_rows.tolist(), neighbours.tolist(), strict=True):
        if row != last_matched and not is_taken[neighbour]:
            ranks[row] = max(2 * row, 2 * neighbour + 1)
            is_taken[neighbour] = True
            last_matched = row
    return order[np.argsort(ranks)]


def _symbolic_factorisation(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Elimination:
    """The pattern of a column of L is the union of the matrix's own, and those of its children in the tree."""
    by_column = rows[np.argsort(columns, kind="stable")].tolist()
    ends = np.cumsum(np.bincount(columns, minlength=order.size)).tolist()
    from_children: dict[int, set[int]] = {}
    counts = []
    all_rows = array.array("i")
    for column, (start, end) in enumerate(itertools.pairwise([0, *ends])):
        pattern = from_children.pop(column, None) or set()
        pattern.discard(column)
        pattern.update(by_column[start:end])
        listed = sorted(pattern)
        counts.append(len(listed))
        all_rows.fromlist(listed)
        # The entries of one column form a full triangle in the later ones.
        if len(all_rows) + len(listed) * (len(listed) - 1) // 2 > MOST_FILL:
            raise TooDense(f"the factor of its KKT matrix would have over {MOST_FILL:,} entries")
        if not listed:
            continue
        parent = listed[0]
        if parent in from_children:
            from_children[parent] |= pattern
        else:
            from_children[parent] = pattern
    return Elimination(order=order, counts=np.array(counts), rows=np.frombuffer(all_rows, np.intc))


def _postorder(parents: list[int]) -> np.ndarray:
    """An order that keeps each subtree together, and with it the columns that share their rows."""
    sizes = [1] * (len(parents) + 1)
    for column, parent in enumerate(parents):
        sizes[parent] += sizes[column]
    # Going down from the roots, each subtree takes the end of the room that its parent has left.
    ends = [len(parents)] * len(sizes)
    places = [0] * len(parents)
    for column in reversed(range(len(parents))):
        parent = parents[column]
        ends[column] = places[column] = ends[parent] - 1
        ends[parent] -= sizes[column]
    return np.argsort(places)


def heights(parents: np.ndarray) -> np.ndarray:
    """How far each column is from the deepest leaf below it. Columns of one height do not need each other."""
    found = [0] * (parents.size + 1)
    for column, parent in enumerate(parents.tolist()):
        found[parent] = max(found[parent], found[column] + 1)
    return np.array(found[:-1])
