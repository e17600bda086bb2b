"""Sparse matrices are never made dense, and a large problem that is dense is refused with its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxsqp import LinearConstraint, minimize
from jaxsqp.frontend.matrix_inputs import matrix_of
from jaxsqp.linalg.sparse import Sparse

# One place is given twice, one entry is an explicit zero, and one row is empty.
DATA, PLACES = np.array([1.0, 2, 0, 4, 5]), np.array([[2, 1], [0, 3], [0, 0], [2, 1], [2, 0]])
COO = scipy.sparse.coo_array((DATA, PLACES.T), (3, 4))
FORMS = {
    **{name: lambda name=name: COO.copy().asformat(name) for name in ("coo", "csr", "csc", "lil", "dia")},
    "integers": lambda: COO.astype(int),
    "BCOO": lambda: BCOO((DATA, PLACES), shape=(3, 4)),
    "padded BCOO": lambda: BCOO.fromdense(COO.toarray(), nse=7),
    "BCSR": lambda: BCSR.from_scipy_sparse(COO.tocsr()),
    "padded BCSR": lambda: BCSR.fromdense(COO.toarray(), nse=7),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_matrix(form):
    matrix = matrix_of("A", FORMS[form]())
    whole = np.zeros(matrix.shape)
    whole[matrix.pattern.rows, matrix.pattern.columns] = matrix.entries
    np.testing.assert_array_equal(whole, COO.toarray())


def test_a_matrix_built_under_jit_stays_sparse():
    def product(data):
        matrix = matrix_of("A", BCOO((data, PLACES), shape=(3, 4)))
        assert isinstance(matrix, Sparse)
        return matrix @ jnp.arange(4.0)

    np.testing.assert_array_equal(jax.jit(product)(DATA), COO @ np.arange(4))


def test_traced_indices_are_refused_with_advice():
    n = 10_000

    def solve(matrix):
        return minimize(lambda x: x @ x, np.ones(n), constraints=LinearConstraint(matrix, 1, 2)).x

    with pytest.raises(ValueError, match=r"traced indices.*close over it"):
        jax.jit(solve)(BCOO.from_scipy_sparse(scipy.sparse.eye(n)))


@pytest.mark.parametrize(
    "dense",
    [
        lambda x, _: x.sum() ** 2,
        lambda x, _: jnp.cumsum(x) ** 2,
        lambda x, _: ((x[:, None] - x) ** 2).sum(),
    ],
    ids=["sum", "running sum", "broadcast"],
)
def test_the_dense_function_is_named(dense):
    n = 100_000
    with pytest.raises(ValueError, match=r"ineq makes the problem dense.*close over integer indices"):
        minimize(
            lambda x, _: x @ x, np.ones(n), (np.arange(n),), eq=lambda x, _: jnp.diff(x), ineq=dense, presolve=False
        )


def test_a_kink_in_a_huge_array_is_refused_before_memory_is_taken():
    with pytest.raises(ValueError, match="fun makes the problem dense"):
        minimize(lambda x: jnp.abs(x[:, None] - x).sum(), np.ones(100_000))


def test_traced_indices_that_make_a_problem_too_dense_are_named():
    solve = lambda order: minimize(lambda x, _: x @ x, np.ones(order.size), order, ineq=lambda x, i: x[i] * x).x
    with (
        pytest.warns(match="indices in args are traced"),
        pytest.raises(ValueError, match="ineq makes the problem dense"),
    ):
        jax.eval_shape(solve, np.arange(10_000))
