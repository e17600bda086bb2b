"""The pivot orders: how much they fill, which is chosen, and how deep the one for many cores is."""

import sys

import numpy as np
import pytest
import scipy.sparse

from jaxsqp.cache import environment
from jaxsqp.linalg import ordering
from jaxsqp.linalg.orders import dissection
from jaxsqp.linalg.orders.minimum_degree import approximate_minimum_degree, multiple_minimum_degree
from jaxsqp.linalg.orders.zero_pivots import delay_zero_pivots
from jaxsqp.linalg.symbolic import elimination_tree, heights


def band(size, width=1):
    return sum(scipy.sparse.eye_array(size, k=k) for k in range(-width, width + 1))


def grid(side, dimensions):
    matrix = band(side)
    for _ in range(dimensions - 1):
        matrix = scipy.sparse.kronsum(matrix, band(side), "csr")
    return matrix


def scattered(size, count, seed=0):
    ends = np.random.default_rng(seed).integers(size, size=(2, count))
    return scipy.sparse.coo_array((np.ones(count), ends), (size, size))


def below(matrix):
    """The size, and the rows and columns below the diagonal of the symmetric part."""
    return matrix.shape[0], *scipy.sparse.tril(matrix + matrix.T, -1).nonzero()


def fill_by(method, matrix):
    size, rows, columns = below(matrix)
    order = method(ordering._graph(size, rows, columns, kept=np.ones(rows.size, bool)))
    assert (np.sort(order) == np.arange(size)).all()
    return elimination_tree(order, rows, columns).fill


def approximate(graph):
    return approximate_minimum_degree(graph, ordering.HOPELESS_FILL)


MATRICES = {
    "plane": grid(20, 2),
    "cube": grid(7, 3),
    "poses": scipy.sparse.kron(grid(8, 2), np.ones((3, 3)), "csr"),
    "random": scattered(300, 700),
    "in pieces": scattered(300, 120),
    "full": scipy.sparse.csr_array(np.ones((20, 20))),
    "diagonal": scipy.sparse.eye_array(5),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_approximate_degrees_fill_about_as_little_as_exact_ones(matrix):
    assert fill_by(approximate, matrix) <= 1.1 * fill_by(multiple_minimum_degree, matrix)


def test_a_tree_gets_no_fill():
    children = np.arange(1, 500)
    parents = np.random.default_rng(0).integers(children)
    assert fill_by(approximate, scipy.sparse.coo_array((np.ones(499), (children, parents)), (500, 500))) == 999


def test_the_search_ends_only_once_the_fill_is_past_its_limit():
    matrix = MATRICES["random"]
    whole = fill_by(approximate, matrix)
    assert fill_by(lambda graph: approximate_minimum_degree(graph, whole), matrix) == whole
    assert fill_by(lambda graph: approximate_minimum_degree(graph, 300), matrix) > whole


def test_each_zero_pivot_follows_a_neighbour_of_its_own():
    """Rows 3 and 4 both come first. Row 3 takes variable 0, so row 4 waits for variable 2."""
    rows, columns = np.array([3, 3, 4, 4]), np.array([0, 1, 0, 2])
    assert delay_zero_pivots(np.array([3, 4, 0, 1, 2]), rows, columns, range(3, 5)).tolist() == [0, 3, 1, 2, 4]


def test_dissection_is_chosen_for_a_cube_and_minimum_degree_without_it(monkeypatch):
    pytest.importorskip("pymetis")
    orders = ordering.Ordering(*below(grid(24, 3)), range(0))
    dissected, versions = orders.cheapest(), environment.versions.__wrapped__()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected.multiplications < 0.7 * orders.cheapest().multiplications
    assert environment.versions.__wrapped__() != versions


@pytest.mark.parametrize("matrix", [band(20_000, 3), grid(100, 2)], ids=["band", "plane"])
def test_dissection_is_not_tried_where_the_factor_is_cheap(monkeypatch, matrix):
    monkeypatch.setattr(dissection, "by_metis", lambda _: pytest.fail("METIS was called."))
    assert ordering.Ordering(*below(matrix), range(0)).cheapest().fill < 30 * matrix.shape[0]


def comb(teeth, length):
    """Chains that hang from a chain, as the scenarios of a stochastic program do."""
    spine = scipy.sparse.kron(band(teeth), scipy.sparse.coo_array(([1.0], ([0], [0])), (length, length)))
    return spine + scipy.sparse.kron(scipy.sparse.eye_array(teeth), band(length))


def with_a_full_row(matrix):
    return scipy.sparse.block_array([[matrix, None], [np.ones((1, matrix.shape[0])), np.ones((1, 1))]])


@pytest.mark.parametrize(
    ("matrix", "width"),
    [
        (band(4000), 1),
        (band(4000, 6), 6),
        (band(4000) + scipy.sparse.eye_array(4000, k=3999), 2),
        (comb(8, 500), 2),
        (with_a_full_row(band(4000)), 2),
    ],
    ids=["chain", "band", "ring", "comb", "arrow"],
)
def test_the_order_for_many_cores_has_logarithmic_depth(matrix, width):
    size, rows, columns = below(matrix)
    shuffled = np.random.default_rng(0).permutation(size)
    orders = ordering.Ordering(size, shuffled[rows], shuffled[columns], range(0))
    cheapest = orders.cheapest()
    shallow = orders.shallowest(cheapest)
    assert heights(shallow.parents).max() <= 2 * width * np.log2(size)
    assert shallow.fill <= 3 * cheapest.fill
