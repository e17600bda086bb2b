"""Solves of lifted problems, as their users see them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from jaxsqp import Status, control
from jaxsqp.presolve import monotonicity

TARGET = np.array([2.0, 0.3, -1.5, -0.1])


def shrunk(target, weight):
    """The minimum of ½‖x − target‖² + Σ weight·|x|, for a weight of either sign."""
    return np.sign(target) * np.maximum(abs(target) - weight, 0)


def lasso(x, target, weight):
    return jnp.sum((x - target) ** 2) / 2 + jnp.sum(weight * jnp.abs(x))


@jax.jit
def solve_lasso(weight, target=TARGET):
    return jaxsqp.minimize(lasso, target, (target, weight))


def test_weights_in_args_may_have_any_signs():
    weights = np.array([[0.5] * 4, [-0.5] * 4, [0.0] * 4, [0.5, 0.5, -0.5, -0.5]])
    result = jax.vmap(solve_lasso)(weights)
    assert result.success.all() and result.stats.n_iter.max() <= 4
    np.testing.assert_allclose(result.x, shrunk(TARGET, weights), atol=1e-12)


def test_a_coefficient_that_is_held_at_zero_has_the_derivative_zero():
    weights, slopes = np.array([0.5, 0.5, -0.5, 0.5]), np.diag([-1.0, 0, 1, 0])
    both = jax.jit(lambda w: [mode(lambda w: solve_lasso(w).x)(w) for mode in (jax.jacfwd, jax.jacrev)])
    for jacobian in both(weights):
        np.testing.assert_allclose(jacobian, slopes, atol=1e-10)


@functools.cache
def on_a_diamond():
    """The point nearest to (2, 0.5, 1) with ‖x‖₁ ≤ 1.5, x₂ ≥ 0.5 and x₀ + x₁ + x₂ = 1.5 or less."""
    seen = []

    def solve(x0, warm_start):
        return jaxsqp.minimize(
            lambda x: (jnp.sum((x["point"] - jnp.array([3.0, 0.5, 1.0])) ** 2) / 2, 2 * x["point"]),
            x0,
            ineq=lambda x: {"budget": jnp.abs(x["point"]).sum() - 1.5, "peak": jnp.max(x["point"]) - 10},
            bounds=({"point": np.array([-5, -5, 0.5])}, None),
            has_aux=True,
            history=True,
            max_iter=20,
            warm_start=warm_start,
            callback=lambda iterate: jax.debug.callback(lambda *shown: seen.append(shown), iterate.x, iterate.fun),
        )

    x0 = {"point": np.array([1.0, -2.0, 3.0])}
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape), jax.eval_shape(lambda: solve(x0, None).warm_start))
    cold = solve(x0, blank)
    jax.effects_barrier()
    return cold, list(seen), solve(cold.x, cold.warm_start)


def test_the_result_is_in_the_users_terms():
    result, seen, _ = on_a_diamond()
    assert result.success and result.residuals.feasibility <= 1e-12
    np.testing.assert_allclose(result.x["point"], [1, 0, 0.5], atol=1e-12)
    np.testing.assert_allclose([result.fun, *result.aux], [2.25, 2, 0, 1], atol=1e-12)
    assert result.multipliers.eq is None
    assert result.multipliers.ineq == pytest.approx({"budget": 2.0, "peak": 0.0})
    np.testing.assert_allclose(result.multipliers.lower["point"], [0, 0, 1.5], atol=1e-12)
    np.testing.assert_array_equal(result.last.x["point"], result.x["point"])

    steps = int(result.stats.n_iter)
    assert result.history.x["point"].shape == (21, 3) and result.history.feasibility[0] == 4.5
    np.testing.assert_array_equal([x["point"] for x, _ in seen], result.history.x["point"][1 : steps + 1])
    np.testing.assert_array_equal([fun for _, fun in seen], result.history.fun[1 : steps + 1])


def test_a_warm_start_stays_on_its_kinks():
    cold, _, warm = on_a_diamond()
    assert warm.success and warm.stats.n_iter == 0
    np.testing.assert_allclose(warm.x["point"], cold.x["point"], atol=1e-12)


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_a_norm_may_vanish_at_the_solution(method):
    def solve(target):
        fun = lambda x: jnp.sum((x - target) ** 2) / 2 + jnp.linalg.norm(x, axis=1).sum()
        result = jaxsqp.minimize(fun, jnp.zeros((2, 2)), method=method)
        return result.x, result

    jacobian, result = jax.jit(jax.jacfwd(solve, has_aux=True))(np.array([[3.0, 4.0], [0.3, -0.4]]))
    assert result.success
    np.testing.assert_allclose(result.x, [[2.4, 3.2], [0, 0]], atol=1e-7)
    np.testing.assert_allclose(jacobian[0, :, 0], 0.8 * np.eye(2) + np.outer([3, 4], [3, 4]) / 125, atol=1e-6)
    np.testing.assert_allclose(jacobian[1], 0, atol=1e-6)


def test_a_small_norm_far_from_the_origin_is_not_taken_for_zero():
    centre, direction = np.array([1.7e9, -1.7e9]), np.array([0.6, 0.8])
    fun = lambda x: jnp.linalg.norm(x - centre) + jnp.sum((x - centre - 1.05 * direction) ** 2) / 2
    result = jaxsqp.minimize(fun, centre + 3)
    assert result.success
    np.testing.assert_allclose(result.x - centre, 0.05 * direction, atol=1e-5)


# For each seed, the optimum by CVXPY with Clarabel.
SUMS_OF_NORMS = {8: -0.936142, 20: -3.269214, 26: 0.912249, 30: -11.189392, 41: 2.332685}


@pytest.mark.parametrize("presolve", [True, False])
def test_a_norm_that_vanishes_on_the_way_excuses_no_slope(presolve):
    """SQP is drawn to where a norm is zero, and the curvature there is the reciprocal of a rounding error."""

    def fun(x, A, b, centre, slopes, weights):
        return weights @ jnp.sum((A @ x - b) ** 2, axis=1) ** 0.5 + jnp.abs(x - centre).max() + slopes @ x

    for seed, best in SUMS_OF_NORMS.items():
        A, b, centre, slopes = map(np.random.default_rng(seed).standard_normal, [(3, 3, 7), (3, 3), 7, 7])
        args = A, b * (seed % 2), centre, slopes, np.array([1, 0.3, 3]) * (np.arange(3) <= seed % 3) + 0.01
        x0 = np.random.default_rng(seed + 99).uniform(-3, 3, 7) * (seed % 5 > 0)
        result = jaxsqp.minimize(fun, x0, args, bounds=(-3, 3), method="sqp", presolve=presolve)
        assert result.success or not presolve
        assert not result.success or result.fun == pytest.approx(best, abs=1e-5)


def test_a_variable_that_is_not_tight_certifies_nothing():
    """At x₀ = 0 the lifted |x₁| may be anything, and from 1 on it would make the bound's multiplier positive."""
    fun = lambda x: x[0] * (jnp.abs(x[1]) - 1) + (x[1] - 0.5) ** 2
    result = jaxsqp.minimize(fun, np.array([0.0, 5.0]), bounds=([0, None], [1, None]))
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-8)


def test_after_a_lift_that_is_wrong_the_problem_is_solved_as_written(monkeypatch):
    monkeypatch.setattr(monotonicity, "turned", lambda effects: effects)

    def solve(target):
        result = jaxsqp.minimize(lambda x: jnp.cosh(x - target) - jnp.abs(x) / 2, 1.0)
        return result.x, result

    slope, result = jax.jit(jax.grad(solve, has_aux=True))(2.0)
    assert result.success and result.x == pytest.approx(2 + np.arcsinh(0.5)) and slope == pytest.approx(1)
    assert solve(2.0)[0] == pytest.approx(result.x)


def test_a_running_maximum_may_start_from_minus_infinity():
    def peak(x):
        return lax.scan(lambda peak, u: (jnp.maximum(peak, jnp.abs(u)), None), -jnp.inf, x)[0]

    result = jaxsqp.minimize(peak, np.arange(60.0), eq=lambda x: x.mean() - 2)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-7)


def test_a_failure_names_the_users_constraints():
    solve = lambda shift: jaxsqp.minimize(
        lambda x, _: x.sum(), np.ones(2), shift, eq=lambda x, _: x[0] - 2, ineq=lambda x, c: jnp.abs(x - c).sum() - 1
    )
    infeasible, undefined = solve(0.0), solve(np.nan)
    assert infeasible.status == Status.INFEASIBLE and "ineq" in infeasible.message and "ineq[" not in infeasible.message
    assert undefined.status == Status.NONFINITE and "The value of ineq is not finite" in undefined.message


def test_a_kink_that_cannot_be_lifted_gets_advice_that_holds():
    statement = dict(fun=lambda x: x[1] + (x[0] + 0.1) ** 2, x0=np.ones(2), eq=lambda x: x[1] - jnp.abs(x[0]))
    result = jaxsqp.minimize(**statement)
    assert result.status == Status.STALLED
    assert "may be far from a minimum" in result.message and "smooth function" in result.message
    assert "new variable" not in result.message


def test_a_fit_takes_a_kink_in_its_constraints():
    budget = lambda x: jnp.abs(x).sum() - 2.5
    fit = jaxsqp.least_squares(lambda x: jnp.tile(x - TARGET, 2), np.ones(4), ineq=budget, covariance=True)
    assert fit.success and fit.covariance.shape == (4, 4) and fit.degrees_of_freedom == 7
    np.testing.assert_allclose(fit.x, shrunk(TARGET, 0.5), atol=1e-10)
    assert np.array_equal(fit.standard_errors == 0, [False, True, False, True])


def test_a_factor_model_is_solved_as_a_sparse_problem():
    rng = np.random.default_rng(0)
    exposure, mean = rng.normal(size=(300, 3)), rng.normal(size=300)

    def solve(mean):
        result = jaxsqp.minimize(lambda w: (jnp.sum((w @ exposure) ** 2) + w @ w) / 2 - mean @ w, jnp.zeros(300))
        return result.x, result.success

    x, change, success = jax.jit(lambda mean: jax.jvp(solve, (mean,), (mean,), has_aux=True))(mean)
    expected = np.linalg.solve(exposure @ exposure.T + np.eye(300), mean)
    assert success
    np.testing.assert_allclose([x, change], [expected] * 2, atol=1e-8)


@pytest.mark.parametrize("iterations", [None, 1])
def test_a_controller_with_a_cost_on_fuel_comes_to_rest(iterations):
    problem = control.Problem(lambda x, u: x + u, lambda x, u: x**2 + jnp.abs(u), 4, control_bounds=(-1.0, 1.0))
    controller, state, actions = control.Controller(problem, iterations), np.float64(2.0), []
    memory = controller.init(state)
    for _ in range(4):
        action, memory, _ = controller.step(memory, state)
        state, actions = np.float64(state + action), [*actions, float(action)]
        assert memory.failures == 0
    # With three states to go, the last move ends where 2·3·x = 1.
    np.testing.assert_allclose(actions, [-1, -5 / 6, 0, 0], atol=1e-3)


def test_presolve_can_be_turned_off_and_takes_only_a_boolean():
    explain = functools.partial(jaxsqp.explain, lambda x: jnp.abs(x).sum(), np.ones(3))
    assert "The abs in fun (3 entries) is lifted to 6 variables and 3 constraints." in repr(explain())
    assert explain(presolve=False).new_variables == 0
    with pytest.raises(TypeError, match="presolve must be True or False"):
        explain(presolve="auto")
