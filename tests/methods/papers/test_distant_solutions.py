"""A solution far from the start is neither a reason to shorten a step nor a sign of infeasibility."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp import GarciaMangasarian, LinearConstraint, Status, TzallasRustem, minimize
from tests.solver.cases import one_by_one

METHODS = ["he-diao-gao", "tzallas-rustem", "garcia-mangasarian", "hager"]
FARTHEST = {np.float32: 9, np.float64: 14}
DISTANCES = np.array([1e3, 1e6, 1e9])


@pytest.mark.parametrize("method", [TzallasRustem(), TzallasRustem(hessian="exact"), GarciaMangasarian("exact")])
def test_an_exact_hessian_solves_a_quadratic_in_one_step(method):
    def solve(far):
        return minimize(lambda x: jnp.sum((x - far) ** 2), jnp.zeros(3), method=method, history=True, max_iter=2)

    result = jax.vmap(solve)(DISTANCES)
    np.testing.assert_allclose(result.history.x[:, 1] / DISTANCES[:, None], 1, rtol=1e-15)
    # A second step may correct the last digit.
    assert result.success.all()


@pytest.mark.parametrize("method", ["lucidi", "he-diao-gao", "garcia-mangasarian", "hager"])
def test_a_first_order_method_takes_one_step_where_the_hessian_is_the_identity(method):
    def solve(far):
        return minimize(lambda x: jnp.sum((x - far) ** 2) / 2, jnp.zeros(1), method=method, scale=None)

    result = jax.vmap(solve)(DISTANCES)
    assert result.success.all() and (result.stats.n_iter == 1).all()


def polyhedra(dtype, count=100):
    """A and b, with rows of different scales, such that a distant c has Ac = b in the first row and Ac < b below."""
    generator = np.random.default_rng(0)
    matrices = generator.normal(size=(count, 6, 4)) * 10 ** generator.uniform(-2, 2, (count, 6, 1))
    distances = 10 ** generator.uniform(2, FARTHEST[dtype], (count, 1))
    limits = np.einsum("kij,kj->ki", matrices, generator.normal(size=(count, 4)) * distances)
    limits[:, 1:] += generator.uniform(0.01, 1, (count, 5)) * distances * np.abs(matrices[:, 1:]).max(axis=2)
    return matrices.astype(dtype), limits.astype(dtype)


@pytest.mark.parametrize("dtype", FARTHEST)
@pytest.mark.parametrize(("method", "declared"), [*((method, False) for method in METHODS), ("hager", True)])
def test_only_inconsistent_linear_constraints_are_infeasible(method, declared, dtype):
    """Hager's method alone treats a `LinearConstraint` differently from a function."""

    def solve(matrix, limit):
        if declared:
            rows = [LinearConstraint(matrix[:1], limit[:1], limit[:1]), LinearConstraint(matrix[1:], None, limit[1:])]
            stated = {"constraints": rows}
        else:
            stated = {"eq": lambda x: matrix[0] @ x - limit[0], "ineq": lambda x: matrix[1:] @ x - limit[1:]}
        return minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(4, dtype), method=method, **stated)

    matrices, limits = polyhedra(dtype)
    # The first has x₀ = 1 and x₁ ≥ far. The second adds x₁ ≤ far/2.
    far = 1e6 if dtype is np.float32 else 1e11
    matrices[:2] = np.eye(4)[[0, 1, 1, 2, 3, 3]] * np.array([1, -1, 1, 1, 1, -1])[:, None]
    limits[:2] = [[1, -far, 2 * far, 9, 9, 9], [1, -far, far / 2, 9, 9, 9]]
    result = one_by_one(solve)(matrices, limits)
    assert not (np.delete(result.status, 1) == Status.INFEASIBLE).any()
    # In float32 a probe near the start cannot change so distant a constraint, and some methods then claim nothing.
    assert result.status[1] in ((Status.INFEASIBLE, Status.STALLED) if dtype is np.float32 else (Status.INFEASIBLE,))
    assert result.x[0, 1] == pytest.approx(far, rel=1e-6)
    # f is 1e12 there. In float32 Hager's line search cannot see the other variables' terms, and must say so.
    assert result.success[0] == np.allclose(result.x[0, 2:], 1, atol=1e-2)
    assert result.success[0] or (method, dtype) == ("hager", np.float32)
    # In float32 Hager's conjugate gradients can reach the limit of rounding before the KKT test passes.
    assert result.success.sum() >= (95 if (method, dtype) == ("hager", np.float32) else 99)


@pytest.mark.parametrize("dtype", FARTHEST)
def test_lucidi_reaches_distant_equalities_though_one_is_redundant(dtype):
    def solve(matrix, limit):
        eq = lambda x: (matrix @ x - limit)[np.array([0, 1, 2, 0])]
        return minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(4, dtype), eq=eq, method="lucidi")

    assert jax.vmap(solve)(*polyhedra(dtype)).success.all()


@pytest.mark.parametrize("method", METHODS)
def test_a_search_that_fails_far_from_a_linear_constraint_is_no_sign_of_infeasibility(method):
    """The objective jumps as soon as x leaves the start, so a search on a merit function accepts no step."""
    fun = lambda x: jnp.where(x[0] == 0, 0, 1e30) + x @ x
    result = minimize(fun, jnp.zeros(1, np.float32), constraints=LinearConstraint([1.0], 1e6), method=method)
    assert result.status != Status.INFEASIBLE
