"""A pivot order that keeps the fill of a symmetric matrix low.

The terms are those of Davis, Direct Methods for Sparse Linear Systems (2006), chapter 7.
"""

import numpy as np


def pivot_order(size: int, rows: np.ndarray, columns: np.ndarray, zero_diagonal: range) -> np.ndarray:
    """That of the symmetric matrix with these entries below its diagonal.

    The rows in `zero_diagonal` may have nothing on the diagonal.
    """
    return _delay_zero_pivots(_minimum_degree(size, rows, columns), rows, columns, zero_diagonal)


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
