"""A sparse matrix does what the dense one does, and `norm_inf` what a maximum of magnitudes does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import matrices


def operations(matrix, left, right):
    scaled = matrix * right / left[:, None] * 2.0
    sums = jnp.abs(matrices.nonzeros(scaled)).sum(axis=1)
    rows = jax.vmap(lambda index: matrices.row(matrix, index))(jnp.arange(len(left)))
    square = matrices.dense(matrices.shifted(matrix, 3.0)) if len(left) == len(right) else None
    return matrix @ right, left @ matrix, matrices.dense(scaled / right), sums, rows, square


@pytest.mark.parametrize("shape", [(50, 50), (30, 70), (90, 40)])
def test_every_operation_agrees_with_the_dense_one(shape):
    random = np.random.default_rng(0)
    mask = random.random(shape) < 0.03
    mask[3] = mask[:, 5] = False
    if shape[0] == shape[1]:
        mask |= np.eye(shape[0], dtype=bool)
    values, sources = random.normal(size=20), np.where(mask, random.integers(0, 20, shape), -1)
    sparse, full = (matrices.assemble(jnp.asarray(values), sources, kind) for kind in (True, False))
    assert isinstance(sparse, matrices.Padded)
    np.testing.assert_array_equal(full, np.where(mask, values[sources], 0))
    vectors = [random.uniform(1, 2, size) for size in shape]
    chex.assert_trees_all_close(*(jax.jit(operations)(matrix, *vectors) for matrix in (sparse, full)), atol=1e-13)


def test_one_full_row_keeps_a_matrix_dense():
    sources = np.where(np.eye(50) + (np.arange(50) == 0)[:, None], 0, -1)
    assert isinstance(matrices.assemble(jnp.ones(1), sources, True), jax.Array)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_largest_magnitude_keeps_nan_and_infinity_of_either_sign(dtype):
    rows = np.array([[1, -3, 2], [0, -0.0, 0], [1, -np.inf, 2], [np.inf, -np.nan, 1], [np.nan, 1e-30, 1]], dtype)
    np.testing.assert_array_equal(norm_inf(rows, axis=1), np.abs(rows).max(axis=1), strict=True)
    assert norm_inf(rows[:0]) == 0 and norm_inf(rows[0]) == 3 and norm_inf(rows[:, :0], axis=1).tolist() == [0] * 5
