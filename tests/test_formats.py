"""What a released version pickled still loads, whole.

`formats/version-1.pickle` holds `(result, result.warm_start)` of `solve()`, as the first release wrote them.
`formats/version-2.pickle` holds `outcomes()` and the message of each, as commit 49f6c1c wrote them.
"""

import pickle
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Status, control


def solve(x0=None, **options):
    return jaxsqp.minimize(
        lambda x: (jnp.sum((x["a"] - 2) ** 2) + jnp.cosh(x["b"]), {"twice": 2 * x["b"]}),
        x0 or {"a": np.zeros(2), "b": 1.0},
        eq=lambda x: x["a"] @ x["a"] - 2,
        ineq=lambda x: {"floor": 0.5 - x["b"]},
        constraints=[jaxsqp.LinearConstraint(np.ones(3), upper=9.0)],
        bounds=(-5, 5),
        method=jaxsqp.SQP(hessian="bfgs"),
        has_aux=True,
        history=True,
        max_iter=30,
        **options,
    )


def fit():
    times, heights = np.arange(4.0), np.array([1.1, 2.9, 5.2, 6.8])
    return jaxsqp.least_squares(lambda x: x[0] * times + x[1] - heights, np.ones(2), covariance=True)


def infeasible(limit=1.0):
    return jaxsqp.minimize(
        lambda x, limit: x @ x, np.zeros(2), limit, ineq=lambda x, limit: 3 - limit * x, bounds=(0, 2)
    )


CART = control.Problem(
    lambda x, u: x + u, lambda x, u: x**2 + u**2, 3, state_bounds=(None, 2.5), control_bounds=(-1, 1)
)


def outcomes():
    result, controller = solve(), control.Controller(CART)
    return {
        "result": result,
        "warm_start": result.warm_start,
        "fit": fit(),
        "memory": controller.step(controller.init(3.0), 3.0)[1],
        "infeasible": infeasible(),
        "infeasible plan": CART.solve(9.0),
        "batch": jax.vmap(infeasible)(np.array([2.0, 1.0, np.nan])),
        "kink": jaxsqp.minimize(lambda x: jnp.abs(x[0] - 0.3) + jnp.cosh(x[1] - x[0]), np.ones(2)),
    }


def load(version):
    return pickle.loads((Path(__file__).parent / "formats" / f"version-{version}.pickle").read_bytes())


@pytest.fixture(scope="module")
def stored():
    return load(1)


@pytest.fixture(scope="module")
def second():
    return load(2)


def test_a_result_of_version_1_loads_whole(stored):
    old, new = stored[0], solve()
    assert type(old) is jaxsqp.Result and jax.tree.structure(old) == jax.tree.structure(new)
    for name in ("x", "fun", "aux", "success", "status", "multipliers"):
        chex.assert_trees_all_close(getattr(old, name), getattr(new, name), atol=1e-6)
    assert old.history.fun[old.stats.n_iter] == old.fun
    assert old.message.startswith("Converged") and "CONVERGED" in repr(old)
    chex.assert_trees_all_equal(jax.jit(lambda result: result)(old).x, old.x)


def test_a_warm_start_of_version_1_still_helps(stored):
    result, warm_start = stored
    assert type(warm_start) is jaxsqp.WarmStart
    again = solve(result.x, warm_start=warm_start)
    assert again.success and again.stats.n_iter <= 1 < result.stats.n_iter


@pytest.mark.parametrize(("name", "make"), [("result", solve), ("fit", fit)])
def test_a_result_of_version_2_loads_whole(second, name, make):
    old, new = second[name], make()
    assert type(old) is type(new) and jax.tree.structure(old) == jax.tree.structure(new)
    for field in vars(new).keys() & {"x", "fun", "aux", "status", "multipliers", "covariance", "standard_errors"}:
        chex.assert_trees_all_close(getattr(old, field), getattr(new, field), atol=1e-6)
    chex.assert_trees_all_equal(old.last.x, old.x)
    chex.assert_trees_all_equal(jax.jit(lambda result: result)(old).x, old.x)
    assert old.message == second["messages"][name] and "CONVERGED" in repr(old)


def test_a_warm_start_of_version_2_still_helps(second):
    result, warm_start = second["result"], second["warm_start"]
    chex.assert_trees_all_equal(result.warm_start, warm_start)
    again = solve(result.x, warm_start=warm_start)
    assert again.success and again.stats.n_iter <= 1 < result.stats.n_iter


def test_a_memory_of_version_2_goes_on(second):
    action, memory, result = control.Controller(CART).step(second["memory"], 2.0)
    assert result.success and jax.tree.structure(memory) == jax.tree.structure(second["memory"])
    np.testing.assert_allclose(action, -1, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("infeasible", Status.INFEASIBLE),
        ("infeasible plan", Status.INFEASIBLE),
        ("kink", Status.STALLED),
        ("batch", [Status.CONVERGED, Status.INFEASIBLE, Status.NONFINITE]),
    ],
)
def test_a_failure_of_version_2_still_says_why(second, name, status):
    old = second[name]
    np.testing.assert_array_equal(old.status, status)
    np.testing.assert_array_equal(old.message, second["messages"][name])
    np.testing.assert_array_equal(jax.jit(lambda result: result)(old).message, second["messages"][name])
