"""A pivot order that keeps the fill of a symmetric matrix low, and the pattern of its factor."""

import array
from typing import NamedTuple

import numpy as np

from jaxsqp.linalg.sparse import TooDense, ranges

# The most entries that a factor may have. With its index tables, each takes about 100 bytes while compiling.
MOST_FILL = 2**24


class Elimination(NamedTuple):
    """The pattern of L below its diagonal, by columns. Column k belongs to row `order[k]` of the matrix."""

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
        """The elimination tree. A root's parent is the number of columns."""
        return np.where(self.counts > 0, np.append(self.rows, 0)[self.starts], self.order.size)

    def reordered(self, columns: np.ndarray) -> "Elimination":
        """The same elimination in another order, in which every column still comes before its parent."""
        rows = np.argsort(columns)[self.rows[ranges(self.starts[columns], self.counts[columns])]]
        return Elimination(self.order[columns], self.counts[columns], rows)


def eliminate(size: int, rows: np.ndarray, columns: np.ndarray, hollow: range) -> Elimination:
    """That of the symmetric matrix with these entries below its diagonal. Raises `TooDense` at too much fill.

    The rows in `hollow` may have nothing on the diagonal.
    """
    order = _postponed(_minimum_degree(size, rows, columns), rows, columns, hollow)
    place = np.argsort(order)
    found = _fill(order, np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns]))
    return found.reordered(_postorder(found.parents.tolist()))


def _minimum_degree(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """SuperLU's multiple minimum degree order. SciPy offers it only with a factorisation, so all fill is dropped."""
    import scipy.sparse
    from scipy.sparse.linalg import spilu

    # A dense row goes last in any good order, and would make finding one take quadratic time.
    is_dense = np.bincount(np.r_[rows, columns], minlength=size) > max(16, 10 * size**0.5)
    kept, diagonal = ~(is_dense[rows] | is_dense[columns]), np.arange(size)
    places = np.r_[diagonal, rows[kept], columns[kept]], np.r_[diagonal, columns[kept], rows[kept]]
    matrix = scipy.sparse.csc_array(
        (np.where(places[0] == places[1], 1, 1e-30), np.array(places, np.int32)), (size, size)
    )
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.argsort(spilu(matrix, drop_tol=1, fill_factor=1, **options).perm_c + size * is_dense)


def _postponed(order: np.ndarray, rows: np.ndarray, columns: np.ndarray, hollow: range) -> np.ndarray:
    """The order with each hollow row after a neighbour of its own, whose elimination gives the row a pivot."""
    place, kept = np.argsort(order), (rows >= hollow.start) & (rows < hollow.stop)
    keys = np.sort(place[rows[kept]] * order.size + place[columns[kept]])
    ranks, taken, last = list(range(0, 2 * order.size, 2)), bytearray(order.size), -1
    for row, neighbour in zip(*(part.tolist() for part in np.divmod(keys, order.size)), strict=True):
        if row != last and not taken[neighbour]:
            ranks[row], taken[neighbour], last = max(2 * row, 2 * neighbour + 1), 1, row
    return order[np.argsort(ranks)]


def _fill(order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Elimination:
    """A column of L holds that of the matrix, and those of its children in the tree."""
    by_column = rows[np.argsort(columns, kind="stable")].tolist()
    ends = np.cumsum(np.bincount(columns, minlength=order.size)).tolist()
    inherited: dict[int, set[int]] = {}
    counts, found, start = [], array.array("i"), 0
    for column, end in enumerate(ends):
        entries = inherited.pop(column, None) or set()
        entries.discard(column)
        entries.update(by_column[start:end])
        listed, start = sorted(entries), end
        counts.append(len(listed))
        found.fromlist(listed)
        # The entries of one column form a full triangle in the later ones.
        if len(found) + len(listed) * (len(listed) - 1) // 2 > MOST_FILL:
            raise TooDense(f"the factor of its KKT matrix would have over {MOST_FILL:,} entries")
        if listed and (other := inherited.setdefault(listed[0], entries)) is not entries:
            other |= entries
    return Elimination(order, np.array(counts), np.frombuffer(found, np.intc))


def _postorder(parents: list[int]) -> np.ndarray:
    """An order that keeps each subtree together, and with it the columns that share their rows."""
    sizes = [1] * (len(parents) + 1)
    for column, parent in enumerate(parents):
        sizes[parent] += sizes[column]
    # Going down from the roots, each subtree takes the end of the room that its parent has left.
    ends, places = [len(parents)] * len(sizes), [0] * len(parents)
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
