"""Whole solves by the matrix-free method, and when "auto" chooses it."""

import jax
import jax.numpy as jnp
import jax.scipy.signal
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import MatrixFree, Status, minimize
from jaxsqp.api.arguments import options_of
from jaxsqp.api.minimize import run
from jaxsqp.api.presolve import choose
from jaxsqp.expression import expression
from jaxsqp.model.assembly import assemble
from jaxsqp.solver.choice import Choice
from jaxsqp.solver.takeover import Takeover

N = 300
GRID = np.linspace(-2, 2, N)


@pytest.fixture
def no_graphs(monkeypatch):
    monkeypatch.setattr(expression, "graph_of", lambda *_: pytest.fail("A graph of scalars was made."))


def on_the_host(value_and_gradient):
    """A function with one derivative, in reverse mode alone."""

    def both(x):
        return jax.pure_callback(value_and_gradient, (jax.typeof(x[0]), jax.typeof(x)), x, vmap_method="sequential")

    function = jax.custom_vjp(lambda x: both(x)[0])
    function.defvjp(both, lambda gradient, weight: (weight * gradient,))
    return function


def chosen(fun, n, **statement):
    given = dict.fromkeys(["eq", "ineq", "bounds"]) | statement
    return choose("auto", True, assemble(fun, np.ones(n), (), **given, constraints=(), has_aux=False, callback=None))


@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
def test_the_greatest_entropy_is_found_in_any_units_and_impossible_moments_are_named(hessian, no_graphs):
    """It is undefined on its bounds, and its curvature spans four decades."""
    moments, wanted = np.array([GRID**0, GRID, GRID**2]), np.exp(GRID - 2 * GRID**2)
    wanted /= wanted.sum()

    def solve(units, weight, mean):
        entropy = lambda x: weight * (x / units) @ jnp.log(x / units)
        limits = {"eq": lambda x: moments[:2] @ (x / units) - jnp.array([1, mean]), "bounds": (0, None)}
        spread = lambda x: moments[2] @ (x / units - wanted)
        return minimize(entropy, units / N, ineq=spread, method=MatrixFree(hessian), **limits)

    solve, uneven = jax.jit(solve), 10 ** np.random.default_rng(0).uniform(-3, 3, N)
    for units, weight in (np.ones(N), 1.0), (uneven, 1e-6), (np.full(N, 1e5), 1e6):
        result = solve(units, weight, GRID @ wanted)
        assert result.success, result.message
        assert_allclose(result.x / units, wanted, rtol=1e-4)
        assert_allclose(result.multipliers.ineq / weight, 2, rtol=1e-5)
    assert solve(np.ones(N), 1.0, 3.0).status == Status.INFEASIBLE


def test_saddles_are_left_rays_are_reported_and_the_derivative_follows_the_active_bounds(no_graphs):
    def solve(curvature, quartic, slope, upper):
        fun = lambda x: jnp.sum(curvature * x**2 / 2 + quartic * x**4 / 4 - slope * x)
        return minimize(fun, np.zeros(N), bounds=(0, upper), method="matrix-free")

    ones = np.ones(N)
    tangents = 0 * ones, 0.0, ones, 2.0
    both = jax.jit(
        lambda *data: jax.jvp(lambda *data: (lambda r: (r.x, r))(solve(*data)), data, tangents, has_aux=True)
    )

    x, change, result = both(2 * ones, 0.0, GRID, 0.5)
    assert result.success
    assert_allclose(x, np.clip(GRID / 2, 0, 0.5), atol=1e-8)
    assert_allclose(change, np.select([GRID < 0, GRID < 1], [0, 0.5], 2), atol=1e-8)

    x, _, result = both(np.where(np.arange(N) % 50 == 0, -1.0, 1.0), 1.0, 0 * ones, np.inf)
    assert result.success
    assert_allclose(x, np.arange(N) % 50 == 0, atol=1e-6)
    assert both(np.maximum(GRID, 0), 0.0, ones, np.inf)[2].status == Status.UNBOUNDED


def test_a_simulation_on_the_host_is_called_once_for_each_point_and_has_no_derivative_of_its_solution(no_graphs):
    calls = []

    def compliance(x):
        calls.append(np.array(x))
        return np.sum((1 + GRID**2) / calls[-1]), -(1 + GRID**2) / calls[-1] ** 2

    fun = on_the_host(compliance)
    solve = lambda share: minimize(fun, np.full(N, 0.5), ineq=lambda x: x.mean() - share, bounds=(0.01, 0.6))
    result = solve(0.5)
    assert result.success and len(calls) == result.stats.n_fun < 40
    assert np.min(calls) >= 0.01 and np.max(calls) <= 0.6 and np.mean(calls, axis=1).max() < 0.5 + 1e-12
    sizes = lambda level: np.minimum(level * np.sqrt(1 + GRID**2), 0.6)
    assert_allclose(result.x, sizes(scipy.optimize.brentq(lambda level: sizes(level).mean() - 0.5, 0, 1)), rtol=1e-6)
    with pytest.raises(TypeError, match="cannot take second derivatives of fun"):
        jax.grad(lambda share: minimize(fun, result.x, bounds=(share, 1), method="matrix-free").fun)(0.1)


def test_auto_sees_without_a_graph_that_a_large_transform_is_too_dense(no_graphs):
    blurred = lambda x: jnp.sum(jnp.abs(jnp.fft.rfft2(jnp.exp(x[1:]).reshape(1000, 1000))) ** 2)
    choice = chosen(blurred, 1_000_001, bounds=(0, None))
    assert choice.method == MatrixFree() and not choice.takeovers and "Fourier" in choice.reason


def test_auto_keeps_matrices_where_they_are_cheap_or_the_constraints_many():
    in_rows = lambda x: jnp.sum(jnp.fft.rfft(x.reshape(-1, 4)).real ** 4)
    assert chosen(in_rows, 5000).method == jaxsqp.InteriorPoint()
    dense = lambda x: jnp.sum(jnp.fft.rfft(x).real ** 4)
    assert chosen(dense, 300).method == chosen(dense, 1000, ineq=lambda x: x[:65]).method == jaxsqp.SQP()
    choice = chosen(dense, 1000, ineq=lambda x: x[:64])
    assert 500 < choice.method.max_products < 20_000 and [each.method for each in choice.takeovers] == [jaxsqp.SQP()]
    assert choice.method.saddle_products == choice.method.max_products
    assert options_of(choice, None, "auto", "nan", False, False).factorising_method == jaxsqp.SQP()


def test_auto_tries_products_before_the_factors_of_a_wide_stencil():
    spread = lambda x: jnp.sum(jax.scipy.signal.convolve2d(x.reshape(50, 50), np.ones((9, 9)), "same") ** 2)
    found = jaxsqp.explain(spread, np.ones(2500), bounds=(0, None))
    assert isinstance(found.method, MatrixFree) and "InteriorPoint takes over" in found.method_reason
    # Two points of the grid are coupled if they are within 8 of each other along both axes.
    assert found.hessian_nonzeros == (50 * 17 - 8 * 9) ** 2


def test_a_solve_ends_with_its_products_and_its_history_has_the_keys_of_sqp():
    stiff = lambda x: 1e4 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - GRID) ** 2)
    result = minimize(stiff, np.zeros(N), method=MatrixFree(max_products=50), history=True)
    assert result.status == Status.MAX_ITER and 50 <= result.stats.n_hess < 80 and result.fun < GRID @ GRID
    of_sqp = jax.eval_shape(lambda: minimize(lambda x: x @ x, np.ones(2), history=True).history.info)
    assert all(result.history.info[key].dtype == column.dtype for key, column in of_sqp.items())


def test_gradients_alone_deblur_in_few_iterations_and_a_warm_start_saves_them():
    blur = scipy.linalg.toeplitz(np.exp(-(np.arange(30) ** 2) / 12.5)) / 6.3
    random = np.random.default_rng(0)
    seen = blur @ (random.random((30, 30)) > 0.8) @ blur + 0.01 * random.normal(size=(30, 30))
    misfit = lambda x: jnp.sum((blur @ x @ blur - seen) ** 2) + 1e-3 * jnp.sum(x**2)
    solve = jax.jit(lambda x, warm: minimize(misfit, x, bounds=(0, None), method=MatrixFree("lbfgs"), warm_start=warm))
    cold = solve(0 * seen, jaxsqp.WarmStart(jaxsqp.Multipliers(lower=0 * seen, upper=0 * seen)))
    assert cold.success and cold.stats.n_iter < 500  # With the noise left in the diagonal, it takes about 800.
    again = solve(cold.x, cold.warm_start)
    assert again.success and again.stats.n_iter < cold.stats.n_iter / 4


def test_bfgs_takes_over_unless_a_low_max_iter_has_ended_a_large_solve():
    fun = on_the_host(lambda x: (x @ x, 2 * x))
    (small,), (large,) = chosen(fun, 500).takeovers, chosen(fun, 5000).takeovers
    assert (small.method, large.method) == (jaxsqp.SQP(hessian="bfgs"), jaxsqp.InteriorPoint(hessian="lbfgs"))
    assert small.is_needed(Status.MAX_ITER, 300) and not large.is_needed(Status.MAX_ITER, 300)
    assert large.is_needed(Status.MAX_ITER, 1000) and large.is_needed(Status.STALLED, 5)


def test_too_many_constraints_and_unknown_options_are_refused():
    with pytest.raises(ValueError, match=r"at most 64 constraints, but the problem has 65;.*as bounds"):
        minimize(lambda x: x @ x, np.ones(100), ineq=lambda x: x[:65], method="matrix-free")
    with pytest.raises(ValueError, match="hessian"):
        MatrixFree(hessian="bfgs")
    for wrong in 0, 2.5, True:
        with pytest.raises(ValueError, match="max_products must be None or a positive"):
            MatrixFree(max_products=wrong)


@pytest.mark.parametrize("products", [1, 1000], ids=["by factors", "by products"])
def test_a_derivative_falls_back_on_the_dense_factors_of_the_method_that_takes_over(products):
    matrix, centre = scipy.linalg.hilbert(4) + np.eye(4), np.array([3.0, 2.0, -9.0, 3.0])
    choice = Choice(MatrixFree(max_products=products), "", (Takeover(jaxsqp.SQP()),))

    def solution(slopes):
        fun = lambda x, slopes: x @ matrix @ x / 2 - slopes @ x
        assembly = assemble(fun, np.ones(4), (slopes,), None, None, (0, None), (), False, None)
        return run(assembly, options_of(choice, None, "auto", "nan", False, False), None, None, None, None, None).x

    expected, free = np.zeros((4, 4)), np.ix_([0, 1, 3], [0, 1, 3])
    expected[free] = np.linalg.inv(matrix[free])
    assert_allclose(jax.jacrev(solution)(centre), expected, atol=1e-9)


def test_a_saddle_whose_negative_curvature_is_a_small_share_of_the_largest_is_left():
    """A string that buckles. Under the load, which is odd, the iterates keep a symmetry that the minimum lacks."""
    step = 1 / (N + 1)

    def energy(u, load):
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / step**2 / 2 + jnp.sum(u**4 / 4 - 10 * u**2 - load * GRID * u)

    for load, method in (0.0, MatrixFree()), (1.0, MatrixFree(saddle_products=1000)):
        result = minimize(energy, np.zeros(N), (load,), method=method)
        assert result.success
        assert np.linalg.eigvalsh(jax.hessian(energy)(result.x, load))[0] > 0
    with pytest.raises(ValueError, match="saddle_products must be a positive Python integer"):
        MatrixFree(saddle_products=0)
