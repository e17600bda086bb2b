"""Solutions on a kink of abs, max or a norm. Each is compared with that of an equivalent smooth problem."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxsqp.api.presolve import choose
from jaxsqp.model.assembly import assemble
from jaxsqp.model.lifted import lifted_of
from jaxsqp.scipy import minimize
from jaxsqp.scipy.statement import state
from jaxsqp.scipy.tracing import trace

BUDGET = {"type": "eq", "fun": lambda w: w.sum() - 1}
both = pytest.mark.parametrize("trace", [True, False])


def solve(fun, x0, trace, can_be_lifted=True, **keywords):
    """Only the bundle method speaks of a kink, and presolve leaves it nothing to do."""
    result = minimize(fun, x0, options={"trace": trace}, **keywords)
    assert result.success and result.traced == trace, result.message
    assert not (trace and can_be_lifted and "kink" in result.message)
    return result


def data(n):
    random = np.random.default_rng(n)
    A = random.normal(size=(2 * n, n))
    return A, A @ (random.normal(size=n) * (random.random(n) < 0.3)) + 0.1 * random.normal(size=2 * n)


@both
def test_a_limit_on_turnover(trace):
    variances, seen = np.array([0.01, 0.03, 0.04, 0.09]), []
    turnover = {"type": "ineq", "fun": lambda w: 0.2 - abs(w - 0.25).sum()}
    fun = lambda w: variances @ w**2
    result = solve(fun, np.full(4, 0.25), trace, constraints=[BUDGET, turnover], callback=seen.append)
    assert_allclose(result.x, [0.35, 0.25, 0.25, 0.15], atol=1e-6)
    assert_allclose(result.multipliers, [0.017, 0.01], atol=1e-6)
    assert (trace or "kink" in result.message) and len(seen) == result.nit and result.fun == fun(result.x)


@pytest.mark.parametrize(("n", "trace"), [(10, False), (20, False), (50, True)])
def test_larger_portfolios(n, trace):
    random = np.random.default_rng(n)
    factors = 0.1 * random.normal(size=(n, 3))
    covariance, start = factors @ factors.T + np.diag(random.uniform(0.01, 0.09, n)), np.full(n, 1 / n)

    def risk(w):
        assert trace or (w >= 0).all()
        return w @ covariance @ w

    turnover = {"type": "ineq", "fun": lambda w: 0.2 - abs(w - start).sum()}
    result = solve(risk, start, trace, bounds=[(0, 1)] * n, constraints=[BUDGET, turnover])
    weights = lambda trades: start + trades[:n] - trades[n:]
    smooth = scipy.optimize.minimize(
        lambda trades: 1e3 * weights(trades) @ covariance @ weights(trades),
        np.zeros(2 * n),
        bounds=[(0, 1)] * n + [(0, 1 / n)] * n,
        constraints=scipy.optimize.LinearConstraint([[1] * n + [0] * n, [0] * n + [1] * n], 0.1, 0.1),
        tol=1e-13,
    )
    assert result.fun == pytest.approx(smooth.fun / 1e3, rel=1e-6)
    assert turnover["fun"](result.x) >= -1e-8 and abs(BUDGET["fun"](result.x)) <= 1e-8


@both
def test_lasso(trace):
    (A, b), expected = data(8), np.zeros(8)
    for i in np.tile(np.arange(8), 500):  # Coordinate descent.
        fit = A[:, i] @ (b - A @ expected + A[:, i] * expected[i])
        expected[i] = np.sign(fit) * max(abs(fit) - 2, 0) / (A[:, i] @ A[:, i])
    fun = lambda x: ((A @ x - b) ** 2).sum() / 2 + 2 * abs(x).sum()
    assert_allclose(solve(fun, np.zeros(8), trace).x, expected, atol=1e-10 if trace else 2e-5)


def test_a_jac_may_give_any_subgradient_but_a_wrong_one_is_reported():
    target = np.array([3.0, 0.5, -0.5])
    fun = lambda x: ((x - target) ** 2).sum() / 2 + abs(x).sum()
    with warnings.catch_warnings(action="error"):
        result = solve(fun, np.zeros(3), True, method="SLSQP", jac=lambda x: x - target + np.sign(x))
    assert_allclose(result.x, [2, 0, 0], atol=1e-12)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="jac differs"):
        solve(fun, np.zeros(3), True, method="SLSQP", jac=lambda x: x - target)


def test_a_traced_kink_beside_plain_python():
    budget = {"type": "ineq", "fun": lambda x: 2 - abs(x).sum()}
    result = minimize(lambda x: float(((x - [3, 4, 0.3]) ** 2).sum()), np.zeros(3), constraints=budget)
    assert result.success and not result.traced and result.nit < 20
    assert_allclose([*result.x, *result.multipliers], [0.5, 1.5, 0, 5], atol=1e-5)


def traced(fun):
    return trace(state(fun, np.arange(3.0), (), None, None, (), None, None).objective, 3)


@pytest.mark.parametrize(
    ("fun", "new_variables", "new_rows"),
    [
        (lambda x: 0.1 * abs(x).sum(), 6, 3),
        (lambda x: jnp.maximum(x, 0).sum(), 3, 3),
        (lambda x: x.clip(0.0, np.inf).sum(), 3, 3),
        (lambda x: jnp.where(x > 0, x, 0.0).sum(), 3, 3),
        (lambda x: jnp.where(x > 1.5, x - 1.5, 1.5 - x).sum(), 6, 3),
        (lambda x: (x * (0.3 - (x < 0))).sum(), 3, 3),
        (lambda x: sum(u**2 for u in x) ** 0.5, 1, 1),
    ],
)
def test_numbers_as_inputs_do_not_hide_a_kink(fun, new_variables, new_rows):
    with jax.enable_x64(True):
        program = traced(fun)
        objective = lambda x, numbers: program(x, numbers)[0]
        assembly = assemble(objective, np.ones(3), (program.numbers,), None, None, None, (), False, None, None)
        lifted = lifted_of(assembly.model, choose("auto", True, assembly).lifts).model
    assert (lifted.n - 3, lifted.m) == (new_variables, new_rows)


@pytest.mark.parametrize(
    ("fun", "values", "compiles_again"),
    [
        (lambda x, c: c * abs(x - c).sum() + jnp.maximum(x + c, 0).sum(), (0.0, 2.0), False),
        (lambda x, c: jnp.maximum(x, c).sum() / 2 + (x - c).sum(), (1.0, 2.0), False),
        (lambda x, c: jnp.maximum(x, c).sum(), (1e-9, 2.0), False),
        (lambda x, c: jnp.log(jnp.clip(x, c, 1 - c)).sum(), (1e-12, 1e-9), True),
    ],
)
def test_a_weight_a_target_and_a_threshold_are_inputs_but_a_safeguard_is_not(fun, values, compiles_again):
    with jax.enable_x64(True):
        first, second = (traced(lambda x, c=c: fun(x, c)) for c in values)
    assert (str(first.jaxpr) != str(second.jaxpr)) == compiles_again


@both
@pytest.mark.parametrize(("factor", "unit"), [(1, 1), (1e-6, 1), (1e6, 1), (1, 1e-9), (1, 1e6)])
def test_minimax(factor, unit, trace):
    A, b = data(6)
    rows = np.column_stack([np.concatenate([A, -A]), -np.ones(24)])
    expected = scipy.optimize.linprog(np.eye(7)[6], rows, np.concatenate([b, -b]), bounds=(None, None))
    result = solve(lambda x: factor * abs(A @ (x / unit) - b).max(), np.zeros(6), trace)
    assert_allclose(result.x / unit, expected.x[:6], atol=2e-5)


def test_the_tip_of_a_cone():
    points = np.random.default_rng(0).normal(size=(8, 2))
    result = solve(lambda x: np.linalg.norm(points - x, axis=1) @ [9, *[1] * 7], [3, 1], False)
    assert_allclose(result.x, points[0], atol=1e-5)


@both
def test_a_curved_kink(trace):
    result = solve(lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2, [-1, 2], trace)
    assert_allclose(result.x, 1, atol=1e-4)


@both
def test_an_equality_with_a_kink(trace):
    gross = {"type": "eq", "fun": lambda w: abs(w).sum() - 1}
    fun = lambda w: ((w - np.array([1, -0.6, 0.1, 0])) ** 2).sum()
    result = solve(fun, [0.3, -0.2, 0.3, 0.2], trace, can_be_lifted=False, constraints=gross)
    assert "kink" in result.message
    assert_allclose(result.x, [0.7, -0.3, 0, 0], atol=2e-5)


@pytest.mark.parametrize(
    ("fun", "least"),
    [
        (lambda x: x.max() - x.sum() / 2 + x @ x, -1 / 48),  # Central differences at 0 are all zero.
        (lambda x: 2 * abs(x[0]) + abs(x[2]) - abs(x[1]) + x @ x, -1 / 4),  # The hull at 0 holds zero.
        (lambda x: 1e3 * abs(x[0] - x[1]) + (x.sum() - 1) ** 2 / 100, 0),
    ],
)
def test_a_kink_that_is_no_minimum_is_left(fun, least):
    assert solve(fun, np.zeros(3), False).fun == pytest.approx(least, abs=1e-5)


@both
def test_the_limit_on_iterations_holds_at_a_kink(trace):
    curved = lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2
    result = minimize(curved, [-1, 2], options={"maxiter": 4, "trace": trace})
    assert (result.success, result.status, result.nit) == (False, 9, 4)


@pytest.mark.parametrize(
    "problem",
    [
        {"constraints": {"type": "ineq", "fun": lambda x: -1e-3 - abs(x - 1).sum()}},
        {"jac": lambda x: np.sign(x - 0.5)},
        {"fun": lambda x: abs(x - 1).sum() + 1e-3 * np.sin(1e12 * (x[0] + np.pi * x[1]))},
        {"fun": lambda x: abs(x[0] - x[1]) - x.sum()},
    ],
)
def test_a_wrong_point_on_a_kink_is_not_certified(problem):
    result = minimize(**{"fun": lambda x: abs(x - 1).sum(), **problem}, x0=[0, 0.2], options={"trace": False})
    assert not result.success or ("jac" in problem and result.fun < 1e-5)
