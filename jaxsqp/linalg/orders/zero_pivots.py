"""A row with nothing on its diagonal must follow a neighbour, whose elimination gives it a pivot."""

import numpy as np

from jaxsqp.compiler.procedures.code import run
from jaxsqp.jaxpr.procedures import Vector, procedure
from jaxsqp.linalg.sparse import sorting_order
from jaxsqp.linalg.symbolic import inverse_of


def delay_zero_pivots(order: np.ndarray, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range) -> np.ndarray:
    """Each such row in turn takes its earliest neighbour that no other has, and moves behind it if it was ahead."""
    size, place = order.size, inverse_of(order)
    kept = (rows >= zero_diagonal.start) & (rows < zero_diagonal.stop)
    entries, partners = np.sort(place[rows[kept]] * size + place[columns[kept]]), np.arange(size)
    run(_match, size, entries.size, entries, np.zeros(size, np.int32), partners)
    # The ranks are even, which leaves room for a row just after its partner.
    own = np.arange(size)
    return order[sorting_order(np.where(partners > own, 2 * partners + 1, 2 * own))]


@procedure
def _match(size: int, count: int, entries: Vector, is_taken: Vector, partners: Vector) -> None:
    for entry in range(count):
        row, neighbour = entries[entry] // size, entries[entry] % size
        if partners[row] == row and is_taken[neighbour] == 0:
            partners[row], is_taken[neighbour] = neighbour, 1
