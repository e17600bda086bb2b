"""The choice of a pivot order: little fill for a CPU, and for a GPU also few steps that must follow each other."""

from typing import Any

import numpy as np

from jaxsqp.linalg.orders import dissection
from jaxsqp.linalg.orders.adjacent_rows import gather_updated_rows
from jaxsqp.linalg.orders.minimum_degree import approximate_minimum_degree, multiple_minimum_degree
from jaxsqp.linalg.orders.zero_pivots import delay_zero_pivots
from jaxsqp.linalg.symbolic import Tree, elimination_tree, heights

# SuperLU's order needs no compiling, but its time can grow with the cube of the rows: to half a second for so many.
FEW_ROWS = 2**13
# Twice the entries that a factor's addresses can reach. Past it no other order would help, so the search ends.
HOPELESS_FILL = 2**32
# Another order is tried from so many multiplications, which take about 10 ms. That is for its fixed cost, of an import
# or a compilation.
LEAST_WORK = 10**8
# METIS takes about 2 µs for each row and each entry of the matrix. On a grid it saves a third of the multiplications,
# which run at 10¹⁰ a second, in each of some 20 factorisations. So it pays from this many for each row and entry.
WORK_FOR_DISSECTION = 3000
# Gathering the updated rows saves at least this share of the work, and takes about a tenth as long as METIS.
GAIN_OF_GATHERING, WORK_FOR_GATHERING = 0.05, 1000
# A graph has no small separators if a column of its factor holds this share of the rows: a random one has about a
# quarter, and a large cube under a twentieth. METIS then saves too little to make a huge factor fit.
LONG_COLUMN, HUGE_FILL = 1 / 8, 2**28
# A step on a GPU takes tens of microseconds, in which it could do at least this many multiplications.
WORK_OF_A_STEP = 10**5
# Cyclic reduction has about three times the fill of a band. An order with far more has not found a band.
MOST_FILL_GROWTH = 5


class Ordering:
    """The orders of the symmetric matrix with these entries below its diagonal, each with its elimination tree.

    The rows in `zero_diagonal` may have nothing on the diagonal.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range) -> None:
        self._size, self._rows, self._columns, self._zero_diagonal = size, rows, columns, zero_diagonal
        # A dense row goes last in any good order, and would make finding one take quadratic time. The limit is AMD's.
        degrees = np.bincount(rows, minlength=size) + np.bincount(columns, minlength=size)
        self._is_dense = degrees > max(16, 10 * size**0.5)

    def cheapest(self) -> Tree:
        """The one of least work, among those that could repay the time to find them."""
        size, rows, columns = self._size, self._rows, self._columns
        neighbours = _graph(size, rows, columns, kept=~(self._is_dense[rows] | self._is_dense[columns]))
        found = [self._tree(multiple_minimum_degree(neighbours))] if size <= FEW_ROWS else []
        if not found or found[0].multiplications >= LEAST_WORK:
            found.append(self._tree(approximate_minimum_degree(neighbours, HOPELESS_FILL)))
        best = min(found, key=_work)

        if self._repays_dissection(best) and (order := dissection.by_metis(neighbours)) is not None:
            best = min(best, self._tree(order), key=_work)
        return self._gathered(best)

    def _gathered(self, tree: Tree) -> Tree:
        is_worth_it = tree.multiplications >= max(LEAST_WORK, WORK_FOR_GATHERING * (self._size + self._rows.size))
        if not is_worth_it or tree.fill > HOPELESS_FILL:
            return tree
        gathered = self._tree(gather_updated_rows(tree, self._rows, self._columns))
        # A zero pivot may now have to wait for another neighbour, which adds fill.
        return gathered if _work(gathered) <= (1 + GAIN_OF_GATHERING) * _work(tree) else tree

    def _repays_dissection(self, best: Tree) -> bool:
        is_costly = best.multiplications >= max(LEAST_WORK, WORK_FOR_DISSECTION * (self._size + self._rows.size))
        has_separators = best.counts.max(initial=0) < LONG_COLUMN * self._size
        return is_costly and best.fill <= (HOPELESS_FILL if has_separators else HUGE_FILL)

    def shallowest(self, cheapest: Tree) -> Tree:
        """The quicker on many cores, of the cheapest and one of logarithmic depth."""
        halved = self._tree(dissection.by_halving(cheapest, self._rows, self._columns))
        if halved.fill > MOST_FILL_GROWTH * cheapest.fill:
            return cheapest
        return min(cheapest, halved, key=_time_on_many_cores)

    def _tree(self, order: np.ndarray) -> Tree:
        order = np.concatenate([order[~self._is_dense[order]], order[self._is_dense[order]]])
        order = delay_zero_pivots(order, self._rows, self._columns, self._zero_diagonal)
        return elimination_tree(order, self._rows, self._columns)


def _graph(size: int, rows: np.ndarray, columns: np.ndarray, kept: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    rows, columns = rows[kept], columns[kept]
    both = np.concatenate([rows, columns], dtype=np.int32), np.concatenate([columns, rows], dtype=np.int32)
    return csr_array((np.ones(2 * rows.size, bool), both), (size, size))


def _work(tree: Tree) -> float:
    return tree.multiplications


def _time_on_many_cores(tree: Tree) -> float:
    return tree.multiplications + WORK_OF_A_STEP * int(heights(tree.parents).max())
