"""Problems on which a careless test of convergence, or of failure, gives the wrong verdict."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import SQP, Status, minimize

ALL_METHODS = [
    "sqp",
    SQP(hessian="bfgs"),
    "matrix-free",
    "lucidi",
    "he-diao-gao",
    "garcia-mangasarian",
    "tzallas-rustem",
    "hager",
]


def each(solve, *values, dtype=np.float64):
    return jax.device_get(jax.vmap(solve)(*(np.array(value, dtype) for value in values)))


@pytest.mark.parametrize(("dtype", "slopes"), [(np.float64, [1e5, 1e9, 1e14, 1e30]), (np.float32, [1e3, 1e5, 1e10])])
def test_a_steep_term_does_not_hide_the_other_variables(dtype, slopes):
    fun = lambda x, a: a * x[0] + (x[1] - 3) ** 2
    result = each(lambda a: minimize(fun, np.zeros(2, dtype), (a,), ineq=lambda x, a: -x[0]), slopes, dtype=dtype)
    assert result.success.all()
    assert_allclose(result.x, np.tile([0, 3], (len(slopes), 1)), atol=1e-4)


@pytest.mark.parametrize("method", ALL_METHODS, ids=str)
def test_no_method_claims_success_while_a_steep_term_hides_a_variable(method):
    constraint = {"eq" if method in ("lucidi", "hager") else "ineq": lambda x: -x[0]}
    solve = lambda a: minimize(lambda x: a * x[0] + (x[1] - 3) ** 2, np.zeros(2), method=method, **constraint)
    result = each(solve, [1, 1e9, 1e12])
    assert result.success[0]
    assert_allclose(result.x[result.success, 1], 3, atol=1e-5)


def test_a_steep_row_excuses_no_plain_violation():
    """x·exp(y) and x·exp(1.01y) have the same sign. Where y is large, their slopes in x are huge even at x = 0."""
    eq = lambda x: x[0] * jnp.exp(x[1] * jnp.array([1, 1.01])) - jnp.array([0.4, -0.1])
    result = each(lambda x0: minimize(lambda x: 0.0, x0, eq=eq), [[0, 500], [1, 40], [1, 60], [1, 100], [1, 1]])
    assert not result.success.any()


def test_a_saddle_is_left_however_the_scales_differ():
    solve = lambda size: minimize(lambda x: (x[0] ** 2 - 1) ** 2 + ((x[1] / size) ** 2 - 1) ** 2, np.zeros(2))
    result = each(solve, [1e-4, 1e2, 1e4, 1e6])
    assert result.success.all()
    assert_allclose(result.fun, 0, atol=1e-12)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_an_objective_that_is_far_flatter_at_its_minimum_than_at_the_start(hessian):
    solve = lambda a, x0: minimize(lambda x: a * (jnp.cosh(x - 1) - 1), x0, method=SQP(hessian=hessian))
    result = each(solve, [1e-8, 1e-8, 1e-20, 1], [45, 30, 60, 45])
    assert result.success.all()
    assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(("dtype", "limits"), [(np.float64, [1e6, 1e11, 1e17]), (np.float32, [1e4, 1e6, 1e8])])
def test_linear_constraints_far_from_the_start_are_met(dtype, limits):
    result = each(lambda a: minimize(lambda x: x @ x, np.zeros(3, dtype), ineq=lambda x: a - x[2]), limits, dtype=dtype)
    assert result.success.all()
    assert_allclose(result.x[:, 2], limits, rtol=1e-6)


def test_linear_constraints_are_called_infeasible_when_they_are():
    solve = lambda a, b: minimize(lambda x: x @ x, np.zeros(2), ineq=lambda x: [a - x.sum(), x.sum() - b])
    result = each(solve, [1e11, 1e11, 1], [2e11, 5e10, 0])
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INFEASIBLE]


@pytest.mark.parametrize(("dtype", "minima"), [(np.float64, [1e5, 1e12, 1e16]), (np.float32, [1e3, 1e5, 1e7])])
def test_a_distant_minimum_is_told_from_none(dtype, minima):
    solve = lambda a: minimize(lambda x: -x + x**2 / (2 * a), dtype(0), bounds=(0, None))
    result = each(solve, [*minima, np.inf], dtype=dtype)
    assert result.status.tolist() == [Status.CONVERGED] * 3 + [Status.UNBOUNDED]
    assert_allclose(result.x[:3], minima, rtol=1e-4 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_minimum_negligibly_near_a_bound(hessian):
    def solve(a):
        fun = lambda x: x[0] * jnp.log(x[0]) + a * x[0] + (x[1] - 1) ** 2
        return minimize(fun, [1.0, 0.0], bounds=([0, -np.inf], None), method=SQP(hessian=hessian))

    slopes = np.array([10, 30, 100, 1e4])
    result = each(solve, slopes)
    assert result.success.all()
    assert_allclose(result.x, np.c_[np.exp(-1 - slopes), np.ones(4)], atol=1e-7)


@pytest.mark.parametrize("method", ["sqp", "he-diao-gao", "tzallas-rustem"])
def test_a_start_without_a_gradient_is_left(method):
    result = minimize(lambda x: 3 * x[0] + 4 * x[1], np.zeros(2), ineq=lambda x: jnp.linalg.norm(x) - 2, method=method)
    assert result.success
    assert_allclose(result.fun, -10, rtol=1e-7)


def test_what_is_not_finite_is_named():
    def solve(a, b):
        # With b = -9 the root is that of zero wherever x is, so its slope is infinite.
        steep = lambda x: jnp.sqrt(x["v"][1] - jax.lax.stop_gradient(x["v"][1]) + (b + 9)) - 5
        fun = lambda x: jnp.log(x["u"] + a) ** 2 + x["v"] @ x["v"]
        return minimize(fun, {"u": 0.0, "v": np.zeros(2)}, eq=lambda x: x["u"], ineq=lambda x: {"c": steep(x)})

    result = each(solve, [-9, 1], [9, -9])
    assert (result.status == Status.NONFINITE).all() and (result.x["v"] == 0).all()
    assert "The value of fun is not finite" in result.message[0]
    assert "derivative of ineq['c'] with respect to x['v'][1] is not finite" in result.message[1]


@pytest.mark.parametrize("size", [4, 30])
def test_a_solve_at_a_kink_stops_early_and_names_it(size):
    variances = np.array([0.01, 0.03, 0.04, 0.09]) if size == 4 else np.random.default_rng(0).uniform(0.01, 0.1, size)
    turnover = lambda w: jnp.abs(w - 1 / size).sum() - 0.2
    constraints = {"eq": lambda w: w.sum() - 1, "ineq": turnover}
    result = minimize(lambda w: variances @ w**2, np.ones(size) / size, **constraints, presolve=False)
    assert result.status == Status.STALLED and result.stats.n_iter < 300
    assert "The abs in ineq is at its kink" in result.message and "u - t ≤ 0 and -u - t ≤ 0" in result.message
    assert "worst constraint" not in result.message and "max_iter" not in result.message


def test_the_kink_that_is_named_is_the_one_at_the_point():
    def solve(offset):
        fun = lambda x: jnp.maximum(x[0] + offset, -2 * x[0] - 2 * offset) + 3 * jnp.abs(x[1] - 7) ** 2
        return minimize(lambda x: fun(x) + 6 * x[1], [1.0, 2.0], presolve=False)

    assert all("The max in fun is at its kink" in text for text in each(solve, [0.3, -4]).message)


def test_going_on_from_the_last_iterate_leads_to_the_solution():
    fun, curve = lambda z: (z[1] - 0.5) ** 2 + 0.01 * z[0] ** 2, lambda z: z[1] - jnp.sin(z[0])
    result = minimize(fun, np.zeros(2), eq=curve, max_iter=1, warm_start=jaxsqp.cold_start(fun, np.zeros(2), eq=curve))
    assert result.status == Status.MAX_ITER and "result.last.x" in result.message
    assert result.fun == 0.25 and result.last.fun < 0.003 and result.last.n_iter == 1
    assert_allclose(result.last.residuals.feasibility, abs(curve(result.last.x)))
    for _ in range(5):
        result = minimize(fun, result.last.x, eq=curve, max_iter=1, warm_start=result.warm_start)
    assert result.success and (result.last.x == result.x).all()


def lines_through_unix_times(spans, **options):
    """For 24 lines over each of these spans: the span, whether the solve succeeds, and the rise, which should be 2."""
    spans = np.repeat(spans, 24)
    since = spans[:, None] * np.linspace(0, 1, 12)
    times = 1.7e9 + 1000 * (np.arange(spans.size) % 24)[:, None] + since
    solve = lambda t, y: minimize(lambda p: jnp.sum((p[0] + p[1] * t - y) ** 2), jnp.zeros(2), **options)
    results = jax.device_get(jax.vmap(solve)(times, 5 + 2 * since / spans[:, None]))
    return spans, results.success, results.x[:, 1] * spans


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_the_rounding_of_x_excuses_no_slope_along_a_flat_valley(method):
    """Within a minute the Hessian is singular to rounding, so the solve may fail, and Mehrotra's steps may diverge."""
    spans, success, rise = lines_through_unix_times([3600.0, 600.0, 200.0, 60.0, 5.0], method=method)
    assert success[spans > 60].all() and success[spans == 60].any()
    assert_allclose(rise[success], 2, atol=1e-4)


def test_steps_that_only_regularisation_makes_short_give_no_success():
    """They creep along the valley, where the rise is still near zero."""
    spans, success, rise = lines_through_unix_times([600.0, 30.0, 15.0], method="interior-point", bounds=(-1e14, 1e14))
    assert success[spans == 600].all()
    assert_allclose(rise[success], 2, atol=0.05)


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_a_row_far_below_its_unit_is_solved_to_its_own_terms(method):
    """A weak acid in water: the concentrations of H⁺, OH⁻, A⁻ and HA, in mol/L."""

    def balances(x, total):
        return jnp.array([x[0] * x[1] - 1e-14, x[0] * x[2] - 1.8e-5 * x[3], x[2] + x[3] - total, x[0] - x[1] - x[2]])

    def net_charge(h, total):
        return h - 1e-14 / h - total * 1.8e-5 / (1.8e-5 + h)

    solve = jax.jit(
        lambda x0, total: minimize(lambda *_: 0.0, x0, (total,), eq=balances, bounds=(0, None), method=method)
    )
    for total, start in itertools.product((1e-5, 1e-6, 1e-7), (1.0, 1e-3)):
        expected = scipy.optimize.brentq(net_charge, 1e-12, 1, args=(total,), xtol=1e-25)
        result = solve(np.full(4, start), total)
        assert result.success and result.x[0] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_a_linear_program_of_any_size_gets_its_verdict(method):
    @jax.jit
    def solve(size, least, x0):
        def rows(x):
            return jnp.array([x[0] + 2 * x[1] - 4 * size, 3 * x[0] + x[1] - 7 * size, least * size - x.sum()])

        return minimize(lambda x: -x.sum() / size, x0, ineq=lambda x: rows(x) / size, bounds=(0, None), method=method)

    distant = solve(2e30, -1.0, np.zeros(2))
    assert distant.success and np.allclose(distant.x / 2e30, [2, 1], rtol=1e-7)
    for size in 1e-9, 1e-12, 1e-15:
        assert not solve(size, 3.1, np.ones(2)).success
