"""The symbolic analysis agrees with the elimination of a dense pattern, in Python and as machine code."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsqp.compiler.procedures import code
from jaxsqp.linalg import symbolic


def filled(order, rows, columns):
    """The pattern of L below its diagonal."""
    pattern = np.zeros((order.size,) * 2, bool)
    pattern[rows, columns] = pattern[columns, rows] = True
    pattern = pattern[np.ix_(order, order)]
    for k in range(order.size):
        pattern[k + 1 :, k + 1 :] |= np.outer(pattern[k + 1 :, k], pattern[k + 1 :, k])
    return np.tril(pattern, -1)


@pytest.mark.parametrize("most_interpreted", [0, np.inf])
def test_the_tree_the_counts_and_the_rows_are_those_of_the_dense_elimination(monkeypatch, most_interpreted):
    monkeypatch.setattr(code, "MOST_INTERPRETED", most_interpreted)
    random = np.random.default_rng(0)
    for size in [1, 2, *random.integers(3, 60, 40).tolist()]:
        rows, columns = random.integers(size, size=(2, random.integers(3 * size)))
        rows, columns, order = rows[rows != columns], columns[rows != columns], random.permutation(size)
        tree = symbolic.elimination_tree(order, rows, columns)
        pattern = filled(tree.order, rows, columns)
        assert tree.fill == size + filled(order, rows, columns).sum()
        assert_array_equal(tree.counts, pattern.sum(axis=0))
        assert_array_equal(tree.parents, np.where(pattern.any(axis=0), pattern.argmax(axis=0), size))
        assert_array_equal(
            symbolic.rows_below(tree, np.arange(size + 1), rows, columns).members, pattern.T.nonzero()[1]
        )
        heights = np.append(symbolic.heights(tree.parents), size)
        assert_array_equal(heights[:-1], [max(heights[:-1][tree.parents == k] + 1, default=0) for k in range(size)])
