"""Index arrays in `args` become constants where they would make a large problem dense, and nowhere else."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

import jaxsqp
from jaxsqp.frontend.indices import index_places
from jaxsqp.model.assembly import assemble
from jaxsqp.model.indices import LEAST_VARIABLES as N

RING = np.stack([np.arange(N), np.roll(np.arange(N), 1)])
TARGET = np.sin(np.arange(N))


def smooth(x, data):
    return jnp.sum((x[data["edges"][0]] - x[data["edges"][1]]) ** 2) + jnp.sum((x - TARGET * data["counts"]) ** 2)


def data(edges=RING, count=1):
    return {"edges": edges, "counts": np.full(N, count)}


def model_of(fun, *args, n=N):
    return assemble(fun, np.zeros(n), args, None, None, None, (), False, None).model


def test_a_fit_with_constant_indices_has_the_right_answer():
    result = jaxsqp.least_squares(lambda x, edges: (x[edges[0]] - x[edges[1]], x - TARGET), np.zeros(N), RING)
    difference = np.eye(N)[RING[0]] - np.eye(N)[RING[1]]
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(np.eye(N) + difference.T @ difference, TARGET), atol=1e-7)


def test_a_new_value_of_a_single_index_makes_no_new_model():
    def fun(x, k):
        return x @ x + x[k] ** 2

    assert model_of(fun, 3) is model_of(fun, 4)


def test_only_new_indices_make_a_new_model():
    edges = RING.copy()
    first = model_of(smooth, data(edges))
    assert first.plan.structure.hessian.size == 3 * N
    assert model_of(smooth, data(jnp.asarray(RING), count=2)) is first
    edges[1] = np.roll(edges[0], 7)
    assert model_of(smooth, data(edges)).plan.structure.hessian.mask[7, 0]


@pytest.mark.parametrize(
    ("fun", "n"),
    [
        (lambda x, i: jnp.sum(x[i] ** 2), N - 1),
        (lambda x, i: jnp.sum(x[i] ** 2) + jnp.sum(x) ** 2, N),
        (lambda x, i: jnp.sum(x[i]) + x @ x, N),
        (lambda x, i: jnp.sum((x - jnp.asarray(TARGET)[i]) ** 2), N),
    ],
    ids=["small", "dense anyway", "sparse anyway", "indices of data"],
)
def test_indices_that_make_no_difference_stay_inputs_without_a_warning(fun, n):
    assert model_of(fun, RING[0], n=n) is model_of(fun, RING[1], n=n)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda i: model_of(fun, i, n=n).n, RING[0])


def test_traced_indices_get_a_warning_that_names_them():
    with pytest.warns(UserWarning, match=r"indices in args\[0\]\['edges'\] are traced.*close over") as caught:
        jax.eval_shape(lambda given: model_of(smooth, given).n, data())
    assert caught[0].filename == __file__
    found = []
    with warnings.catch_warnings(action="error"):  # Its advice works.
        jax.eval_shape(lambda counts: found.append(model_of(smooth, data() | {"counts": counts})), np.ones(N, int))
    assert found[0] is model_of(smooth, data())


def test_a_sparse_matrix_in_args_keeps_its_pattern():
    matrix = BCOO((TARGET + 2, RING.T), shape=(N, N))
    assert model_of(lambda x, a: jnp.sum((a @ x - x) ** 2), matrix).plan.structure.hessian.size == 3 * N


def test_indices_are_found_in_loops_and_branches():
    def fun(x, steps, rows, labels, places):
        total = lax.scan(lambda c, row: ((c[0] + x[c[1]].sum() * labels[0], row[0]), None), (0.0, 0), (rows,))[0][0]
        return lax.cond(steps > 0, lambda: jnp.zeros(9).at[places].add(x[:2]).prod(), lambda: total)

    assert index_places(model_of(fun, np.array(2), RING[0], RING[0], RING[0, :2], n=5).staged.objective) == {1, 3}
