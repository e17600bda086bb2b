"""The interior-point method keeps the promises of the others. `test_properties.py` has more."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import InteriorPoint, Status
from jaxsqp.methods.interior_point import finish
from jaxsqp.methods.interior_point.memory import ACTIVE_SET
from jaxsqp.solver import driver, endings

# The weights of x₀, x₁, x₀², x₁² and log x₀ in the objective, and the squared radius of the disc.
PROBLEMS = {
    "disc": ([-1, -1, 0, 0, 0], 2, Status.CONVERGED, [1, 1]),
    "inside": ([-1, 1, 1, 1, 0], 2, Status.CONVERGED, [0.5, -0.5]),
    "saddle": ([0, 0, 1, -1, 0], 4, Status.CONVERGED, [0, 2]),
    "infeasible": ([1, 1, 0, 0, 0], -1, Status.INFEASIBLE, [0, 0]),
    "unbounded": ([-1, 0, 0, 1, 0], np.inf, Status.UNBOUNDED, None),
    "not finite": ([0, 0, 1, 1, 1], 2, Status.NONFINITE, [-0.5, 0]),
}


def objective(x, weights, _):
    return weights[:4] @ jnp.append(x, x**2) + weights[4] * jnp.log(jnp.where(weights[4] == 0, 1, x[0]))


def disc(x, _, squared):
    return jnp.where(jnp.isinf(squared), -1, x @ x - squared)


@functools.cache
def solver(**options):
    def solve(weights, squared, x0, bounds, warm_start):
        return jaxsqp.minimize(
            objective,
            x0,
            (weights, squared),
            ineq=disc,
            bounds=tuple(bounds),
            warm_start=warm_start,
            method=InteriorPoint(**options),
            history=True,
            max_iter=200,
        )

    return jax.jit(solve)


def solve(name, x0=(-0.5, 0.0), bounds=((-np.inf,) * 2, (np.inf,) * 2), multiplier=0.0, **options):
    given = [np.array(part, float) for part in (*PROBLEMS[name][:2], x0, bounds)]
    return solver(**options)(*given, jaxsqp.WarmStart(jaxsqp.Multipliers(ineq=multiplier)))


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_ending(name):
    result, (*_, status, x) = solve(name), PROBLEMS[name]
    assert result.status == status, result.message
    if x is not None:
        assert_allclose(np.abs(result.x), np.abs(x), atol=1e-3 if status == Status.INFEASIBLE else 1e-6)


def test_a_fixed_variable_keeps_its_value_and_gets_its_multiplier():
    result = solve("disc", bounds=((-np.inf, 0.5), (np.inf, 0.5)))
    assert result.success and result.x[1] == 0.5
    assert_allclose(result.x[0], 1.75**0.5, rtol=1e-8)
    assert_allclose(result.multipliers.upper[1], 1 - 0.5 / 1.75**0.5, rtol=1e-6)


def test_a_warm_start_saves_iterations():
    cold, warm = solve("disc", (1.01, 0.98)), solve("disc", (1.01, 0.98), multiplier=0.5)
    assert warm.success and warm.stats.n_iter < cold.stats.n_iter
    assert_allclose(warm.x, 1, atol=1e-7)


def test_the_history_follows_the_barrier_down():
    result = solve("disc")
    steps = int(result.stats.n_iter)
    assert result.history.info["barrier"][steps - 1] < 1e-6 < result.history.info["barrier"][0]
    assert_allclose(result.history.x[steps], result.x)


def steps_by_phase(result):
    """The barrier parameters of the steps, and which of the steps were on the active set."""
    info = jax.tree.map(lambda column: np.asarray(column)[: result.stats.n_iter], result.history.info)
    return info["barrier"], info["task"] == ACTIVE_SET


@pytest.mark.parametrize(("upper", "x"), [(np.inf, [1, 1]), (0.5, [1.75**0.5, 0.5]), (1.1, [1, 1])])
def test_the_barrier_ends_early_once_the_active_limits_are_clear(upper, x):
    result = solve("disc", bounds=((-np.inf,) * 2, (np.inf, upper)))
    barriers, on_active_set = steps_by_phase(result)
    assert result.success and on_active_set[-1] and barriers[~on_active_set].min() > 1e-7
    assert_allclose(result.x, x, atol=1e-9)


def test_after_an_early_try_that_fails_the_barrier_goes_on_and_still_finishes_on_the_active_set(monkeypatch):
    monkeypatch.setattr(finish, "EARLY_BARRIER", 1e-2)
    monkeypatch.setattr(finish, "MOST_EARLY_STEPS", 1)
    limits = {"ineq": lambda x: x @ x - 2, "bounds": (None, np.array([9, 0.5]))}
    result = jaxsqp.minimize(lambda x: -x.sum(), np.zeros(2), **limits, method="interior-point", history=True)
    _, on_active_set = steps_by_phase(result)
    assert np.diff(on_active_set).sum() == 3
    assert result.success and result.x[1] == 0.5
    assert_allclose(result.x[0], 1.75**0.5, rtol=1e-12)


@pytest.mark.parametrize("name", ["disc", "inside", "infeasible"])
def test_limited_memory_bfgs_needs_no_hessian(name):
    result = solve(name, hessian="lbfgs")
    assert result.status == PROBLEMS[name][2] and result.stats.n_hess == 0
    assert_allclose(result.x, PROBLEMS[name][3], atol=1e-3 if name == "infeasible" else 1e-6)


def transport(cost, supply, demand, curvature=0.0):
    """A degenerate program: each of 20 sources ships to each of 20 sinks, and one equality is redundant."""
    ones, identity = np.ones((1, 20)), scipy.sparse.eye_array(20)
    rows = scipy.sparse.vstack([scipy.sparse.kron(identity, ones), scipy.sparse.kron(ones, identity)], "csr")
    hessian = scipy.sparse.csr_array((np.full(400, curvature), np.arange(400), np.arange(401)))
    return jaxsqp.solve_qp(hessian, cost, eq=(rows, np.append(supply, demand)), bounds=(0, None))


@pytest.mark.parametrize("size", [1.0, 1e6, 1e9])
def test_a_degenerate_linear_program_needs_few_steps_at_any_size(size):
    cost = np.random.default_rng(0).uniform(1, 2, (20, 20))
    result = transport(cost.ravel(), np.full(20, size), np.full(20, size))
    assert result.success and result.stats.n_qp <= 25
    assert_allclose(result.fun, size * cost[scipy.optimize.linear_sum_assignment(cost)].sum(), rtol=1e-8)


def test_an_objective_that_is_flat_at_the_start_is_judged_by_its_slope_at_the_solution():
    """The first source can ship only by its curved routes, so the others' multipliers dwarf their own costs."""
    supply, curvature = np.append(1.5e7, np.full(19, 5e6 / 19)), np.append(np.arange(1, 21), np.zeros(380))
    result = transport(1e-6 * np.cos(np.arange(400)), supply, np.full(20, 1e6), curvature)
    assert result.success and result.stats.n_qp <= 30
    slopes = (curvature * result.x)[:20]
    assert_allclose(slopes, np.minimum(slopes.max(), 1e6 * curvature[:20]), rtol=1e-7)


def test_a_program_that_converges_is_not_started_again_in_new_units(monkeypatch):
    monkeypatch.setattr(driver, "PATIENCE", 3)
    monkeypatch.setattr(endings, "outgrows_units", lambda *_: True)
    options = {"bounds": (0, None), "method": "interior-point", "history": True}
    result = jaxsqp.minimize(lambda x: (x.sum() - 3) ** 2 + x @ np.arange(3.0), np.ones(3), **options)
    barriers = result.history.info["barrier"][1:5]
    assert result.success and np.all(np.diff(barriers) < 0) and barriers[-1] > 0


def test_an_infeasible_linear_program_is_not_tried_again():
    result = transport(np.ones(400), np.ones(20), np.full(20, 2.0))
    assert result.status == Status.INFEASIBLE and result.stats.n_qp <= result.stats.n_iter + 5


def test_regularisation_does_not_hide_a_slight_negative_curvature_of_a_quadratic_program():
    def fun(x):
        return (x[0] + x[1]) ** 2 / 4 - 1e-5 * (x[0] - x[1]) ** 2 / 2

    result = jaxsqp.minimize(fun, np.ones(2), bounds=(-2, 2), method="interior-point")
    assert result.success
    assert_allclose(result.fun, -8e-5, atol=1e-8)
