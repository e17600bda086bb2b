"""INFEASIBLE for linear constraints comes with a certificate, and only with one."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jaxsqp import Status, control, minimize, solve_qp
from tests.solver.cases import one_by_one

METHODS = ["sqp", "interior-point", "matrix-free", "he-diao-gao", "garcia-mangasarian", "tzallas-rustem", "hager"]


def conflicting_rows():
    """G and h, of which the first two rows and the last cannot hold together."""
    random = np.random.default_rng(0)
    G, h = random.normal(size=(6, 3)), random.uniform(size=6)
    return np.r_[G, -G[:1] - G[1:2]], np.r_[h, -h[0] - h[1] - 0.01]


@pytest.mark.parametrize("method", [*METHODS, "solve_qp"])
def test_a_linear_program_is_infeasible_in_any_units_and_its_multipliers_prove_it(method):
    G, h = conflicting_rows()

    def solve(size):
        if method == "solve_qp":
            return solve_qp(np.zeros((3, 3)), np.ones(3), ineq=(G, size * h))
        return minimize(lambda x: x.sum(), np.zeros(3), ineq=lambda x: G @ x - size * h, method=method)

    result = one_by_one(solve)(np.array([1, 1e-6, 1e-12, 1e6]))
    assert (result.status == Status.INFEASIBLE).all()
    weights = result.multipliers.ineq
    assert_allclose(weights / weights[:, :1], np.tile([1, 1, 0, 0, 0, 0, 1], (4, 1)), rtol=1e-6)
    assert all("These conflict: ineq[0], ineq[1] and ineq[6]." in message for message in result.message)


@pytest.mark.parametrize("size", [6, 150])
def test_the_message_names_the_users_limits_before_the_balance_equations(size):
    upper = np.where(np.arange(size + 1) == size - 1, 1.0, np.inf)
    stated = {"eq": lambda x: jnp.diff(x[:-1]), "ineq": lambda x: [2 - x[0], x[-1] - 5], "bounds": (None, upper)}
    result = minimize(lambda x: jnp.sum(jnp.cosh(x)), np.zeros(size + 1), **stated)
    assert result.status == Status.INFEASIBLE
    assert f"These conflict: ineq[0]; the upper bound of x[{size - 1}]; eq[0]," in result.message
    assert result.multipliers.ineq[1] == 0


@pytest.mark.parametrize("method", ["auto", "sqp"])
def test_a_chain_that_grows_is_feasible_however_far_it_goes(method):
    size, rate = (400, 1.08) if method == "auto" else (60, 1.7)
    grows = lambda x: jnp.append(1 - x[0], rate * x[:-1] - x[1:])
    result = minimize(lambda x: x.sum(), np.zeros(size), ineq=grows, method=method)
    assert result.success
    assert_allclose(result.x, rate ** np.arange(size), rtol=1e-7)


def test_a_long_second_difference_in_float32_is_feasible():
    rows = lambda x: jnp.append(x[:2], jnp.diff(x, 2) - 1)
    result = minimize(lambda x: 0 * x.sum(), np.zeros(5000, np.float32), eq=rows)
    assert result.success
    assert_allclose(result.x[-1], 4999 * 4998 / 2, rtol=1e-2)


def test_a_large_sparse_program_gets_its_certificate_in_a_few_steps():
    random, n = np.random.default_rng(0), 200
    G = scipy.sparse.diags([random.normal(size=n - k) for k in range(3)], range(3)).tocsr()
    G, h = scipy.sparse.vstack([G, -G[[50]] - G[[52]]]).tocsr(), np.r_[np.ones(n), -2.5]
    result = solve_qp(scipy.sparse.eye(n).tocsr(), np.ones(n), ineq=(G, h))
    assert result.status == Status.INFEASIBLE and result.stats.n_iter < 30
    weights = np.asarray(result.multipliers.ineq)
    assert weights @ h < 0 and (np.abs(G.T @ weights) <= 1e-7 * (abs(G).T @ weights)).all()


def test_limits_that_leave_exactly_one_value_are_no_conflict():
    """With no interior the multipliers grow without limit, as they do on an infeasible program."""
    random, n = np.random.default_rng(0), 120
    A = scipy.sparse.diags([random.uniform(0.5, 2, n - k) for k in range(3)], range(3)).tocsr()[::2]
    solution = random.uniform(1, 1e3, n) * (np.arange(n) % 12 > 4)
    result = solve_qp(scipy.sparse.eye(n).tocsr(), -solution - 1e3, eq=(A, A @ solution), bounds=(0, None))
    assert result.success
    assert_allclose(result.x[np.arange(n) % 12 < 5], 0, atol=1e-7)


def test_weights_that_polishing_has_shrunk_are_judged_beside_themselves():
    """Every control is feasible, though the state passes 10³⁶. The weights halve from step to step."""
    problem = control.Problem(lambda x, u: 2 * x + u, lambda x, u: x**2 + u**2, horizon=120, control_bounds=(-1, 1))
    assert problem.solve(3.0, method="interior-point").status != Status.INFEASIBLE
