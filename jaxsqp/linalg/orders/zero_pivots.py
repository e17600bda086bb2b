"""A row with nothing on its diagonal must follow a neighbour, whose elimination gives it a pivot."""

import numpy as np

from jaxsqp.compiler.procedures.code import run
from jaxsqp.jaxpr.procedures import Vector, procedure
from jaxsqp.linalg.sparse import sorting_order
from jaxsqp.linalg.symbolic import inverse_of


def partners_in(order: np.ndarray, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range) -> np.ndarray:
    """For each such row in turn, its earliest neighbour that no other has taken. Any other row is its own partner."""
    size, place = order.size, inverse_of(order)
    kept = (rows >= zero_diagonal.start) & (rows < zero_diagonal.stop)
    entries, partners = np.sort(place[rows[kept]] * size + place[columns[kept]]), np.arange(size)
    run(_match, size, entries.size, entries, np.zeros(size, np.int32), partners)
    return order[partners[place]]


@procedure
def _match(size: int, count: int, entries: Vector, is_taken: Vector, partners: Vector) -> None:
    for entry in range(count):
        row, neighbour = entries[entry] // size, entries[entry] % size
        if partners[row] == row and is_taken[neighbour] == 0:
            partners[row], is_taken[neighbour] = neighbour, 1


def delayed(order: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """The order with each row that comes before its partner moved to just after it."""
    place = inverse_of(order)
    return sorting_order(np.where(place[partners] > place, 2 * place[partners] + 1, 2 * place))
