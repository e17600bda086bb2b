"""Problems whose natural units, or whose origin, are far from those in which they are stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from bench.yardstick import cutest
from jaxsqp import Status, control, least_squares, minimize

TARGETS = np.linspace(-1, 2, 120)
UNIX_TIME = 1.7e9


def each(solve, *values, dtype=np.float64):
    return jax.device_get(jax.vmap(solve)(*(np.array(value, dtype) for value in values)))


@pytest.mark.parametrize(
    ("dtype", "sizes", "accuracy"), [(np.float64, [1, 1e-9, 1e-20, 1e9], 1e-8), (np.float32, [1, 1e-4, 1e-8], 1e-4)]
)
def test_the_barrier_leaves_no_trace_in_any_units(dtype, sizes, accuracy):
    def solve(size):
        misfit = lambda x: jnp.sum((x / size - TARGETS.astype(dtype)) ** 2)
        return minimize(misfit, np.zeros(120, dtype), ineq=lambda x: (x / size) ** 2 - 1, method="interior-point")

    result = each(solve, sizes, dtype=dtype)
    assert result.success.all()
    assert_allclose(result.x / np.c_[sizes], np.tile(np.clip(TARGETS, -1, 1), (len(sizes), 1)), atol=accuracy)


def test_a_steep_term_does_not_hide_the_barrier_from_the_other_variables():
    def solve(weight):
        fun = lambda x: weight * (1e10 * (x[0] - 2) ** 2 + jnp.sum((x - TARGETS)[1:] ** 2))
        return minimize(fun, np.zeros(120), ineq=lambda x: x**2 - 1, method="interior-point")

    result = each(solve, [1, 1e-10])
    assert result.success.all()
    assert_allclose(result.x[:, 1:], np.tile(np.clip(TARGETS[1:], -1, 1), (2, 1)), atol=1e-5)


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_a_length_that_only_the_constraints_curvature_shows(method):
    def solve(size, weight):
        return minimize(lambda x: weight * x.sum(), np.zeros(3), ineq=lambda x: (x / size) ** 2 - 1, method=method)

    sizes = [1e-9, 1e-9, 1e9]
    result = each(solve, sizes, [1, 1e-6, 1])
    assert result.success.all()
    assert_allclose(result.x / np.c_[sizes], -1, rtol=1e-7)


def test_a_sparse_fit_of_lines_through_unix_times():
    times = UNIX_TIME + np.array([0, 30, 60])
    result = least_squares(lambda p: p[:, :1] + p[:, 1:] * times - (times - UNIX_TIME) / 60, np.ones((50, 2)))
    assert result.success and result.stats.n_iter < 20
    assert_allclose(result.x[:, 1], 1 / 60, rtol=1e-6)


@pytest.mark.parametrize("residual", [lambda n: 1e33 / n - 1, lambda n: n / 1e33 - 1])
def test_a_huge_answer_is_neither_missed_nor_a_divergence(residual):
    for result in least_squares(residual, 1.0), minimize(lambda n: residual(n) ** 2, 1.0):
        assert result.success
        assert_allclose(result.x, 1e33, rtol=1e-9)


def test_a_line_through_unix_times_that_span_a_day():
    times, values = UNIX_TIME + np.array([0, 43200, 86400]), np.array([1, 2.1, 2.9])
    residuals = lambda p: p[0] + p[1] * times - values
    summed = minimize(lambda p: jnp.sum(residuals(p) ** 2), np.ones(2))
    for result in summed, least_squares(residuals, np.ones(2), ineq=lambda p: p[1] - 10):
        assert result.success
        assert_allclose(result.x[1] * 86400, 1.9, rtol=1e-6)


def test_in_float32_a_solve_that_still_creeps_down_a_flat_valley_is_no_success():
    """The Hessians are singular to rounding, so the steps are short however far the answer is."""

    def solve(times, values):
        return minimize(lambda p: jnp.sum((p[0] + p[1] * times - values) ** 2), np.zeros(2, np.float32))

    spans = np.array([0.2, 0.3, 0.4, 0.5, 1, 11])
    times = np.float32(2000 + np.linspace(0, spans, 12).T)
    result = each(solve, times, 5 + 2 * (np.float64(times) - 2000) / np.c_[spans], dtype=np.float32)
    assert result.success[-2:].all()
    assert_allclose((result.x[:, 1] * spans)[result.success], 2, rtol=0.03)


def test_a_robust_fit_on_a_minute_of_unix_time():
    seconds = np.linspace(0, 60, 20)
    values = seconds / 60 + 0.1 * np.random.default_rng(0).normal(size=20)
    fit = lambda times: least_squares(lambda p: p[0] + p[1] * times - values, np.ones(2), loss="soft_l1")
    result = each(fit, [seconds, UNIX_TIME + seconds])
    assert result.success.all()
    assert_allclose(result.x[1, 1], result.x[0, 1], rtol=1e-5)


def test_a_solve_that_is_cut_short_is_a_success_only_at_the_answer():
    for max_iter in 0, 30, 60:
        result = least_squares(lambda n: 1e33 / n - 1, 1.0, max_iter=max_iter)
        assert result.status == Status.MAX_ITER and result.stats.n_iter == max_iter


def test_the_iterations_of_all_units_share_one_history_and_one_limit():
    def solve(max_iter):
        grows = lambda x: jnp.append(1 - x[0], 1.5 * x[:-1] - x[1:])
        options = {"method": "interior-point", "history": True, "max_iter": max_iter}
        return minimize(lambda x: x.sum(), np.zeros(80), ineq=grows, **options)

    result = solve(200)
    steps = int(result.stats.n_iter)
    assert result.success and steps > 40
    assert_allclose(result.x, 1.5 ** np.arange(80), rtol=1e-7)
    assert np.isfinite(result.history.fun[: steps + 1]).all() and np.isnan(result.history.fun[steps + 1 :]).all()
    assert solve(steps - 3).stats.n_iter == steps - 3


@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 1e300), (np.float32, 1e30)])
def test_huge_bounds_are_no_obstacle(dtype, limit):
    result = minimize(
        lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(3, dtype), bounds=(-limit, limit), method=jaxsqp.InteriorPoint()
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_a_controller_goes_on_succeeding_as_its_state_dies_away():
    cart = control.rk4(lambda x, force: [x[1], force], dt=0.1)
    problem = control.Problem(cart, lambda x, force: x @ x + 0.1 * force**2, horizon=10, control_bounds=(-1, 1))
    controller, start = control.Controller(problem), jnp.array([2.0, 0.0])

    def tick(carry, _):
        force, memory, result = controller.step(*carry)
        return (memory, jnp.asarray(cart(carry[1], force))), result.success

    (_, state), succeeded = jax.lax.scan(tick, (controller.init(start), start), length=1500)
    assert succeeded.all() and jnp.abs(state).max() < 1e-14


def test_a_plant_that_cannot_be_held_has_its_best_plan():
    problem = control.Problem(lambda x, u: 1.5 * x + u, lambda x, u: x**2 + u**2, 50, control_bounds=(-1, 1))
    result = problem.solve(5.0)
    assert result.success
    assert_allclose(result.fun, np.sum((3 * 1.5 ** np.arange(50) + 2) ** 2) + 49, rtol=1e-8)


def test_a_solve_that_strays_from_a_nearly_feasible_point_goes_back_to_it():
    """CUTEst's TRO6X2, a truss. Where its bars vanish, f falls without limit at a violation of 1."""
    case = cutest.load("TRO6X2")
    solve = jax.jit(lambda x0: minimize(case.f, x0, eq=case.eq, ineq=case.ineq, bounds=(case.lo, case.hi)))
    for size in 0, 1e-12, 1e-10, 1e-8:
        result = solve(case.x0 * (1 + size * np.cos(np.arange(case.x0.size))))
        assert result.success and result.stats.n_iter < 100
        assert_allclose(result.fun, 1225, rtol=1e-6)


def test_in_float32_a_plan_converges_far_from_the_origin_and_in_large_units():
    def cart(state, force, origin, length):
        return jnp.stack([state[0] + 0.5 * state[1] + 0.0125 * force, state[1] + 0.05 * force])

    def cost(state, force, origin, length):
        return ((state[0] - origin) ** 2 + state[1] ** 2 + 1e-3 * force**2) / length**2

    with jax.enable_x64(False):
        problem = control.Problem(cart, cost, horizon=10, control=np.float32(0))
        for origin, length, distance in (0, 1e6, 5e6), (1000, 1, 2e-3), (1000, 1, 1e-4):
            result = problem.solve(np.float32([origin + distance, 0]), args=tuple(np.float32([origin, length])))
            assert result.success and result.stats.n_iter <= 5
