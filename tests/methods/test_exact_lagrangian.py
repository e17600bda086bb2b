import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxsqp
from bench.tables.exact_lagrangian import planted
from jaxsqp import ExactLagrangian, Status
from jaxsqp.backend.jaxprs import equations
from jaxsqp.problems import hs39, maratos, maratos_starts

METHOD = "exact-lagrangian"


def test_a_problem_beyond_the_size_limit_is_solved():
    example, solution, multipliers = planted(5000, 50)
    with pytest.raises(ValueError, match=METHOD):
        example.solve()
    result = example.solve(method=METHOD)
    # Badly estimated row lengths show here first, as several times the iterations.
    assert result.success and result.stats.n_iter < 500
    np.testing.assert_allclose(result.x, solution, atol=1e-6)
    np.testing.assert_allclose(result.multipliers.eq, multipliers, atol=1e-6)


def nearest_on_spheres(target):
    fun, eq = lambda x: jnp.sum((x - target) ** 2), lambda x: jnp.sum(x**2, axis=1) - 1
    return jaxsqp.minimize(fun, jnp.full(target.shape, target.shape[1] ** -0.5), eq=eq, method=METHOD).x


def test_no_matrix_is_formed_in_the_solve_or_its_derivative():
    target = jax.ShapeDtypeStruct((1000, 100), float)
    jaxpr = jax.make_jaxpr(jax.grad(lambda target: nearest_on_spheres(target).sum()))(target)
    sizes = {variable.aval.size for equation in equations(jaxpr) for variable in equation.outvars}
    assert max(sizes) == 10 * 101_000  # The memory of L-BFGS.


def test_the_derivative_matches_the_closed_form():
    target, weights = np.random.default_rng(0).uniform(1, 2, (2, 4, 3))
    exact = lambda target: target / jnp.linalg.norm(target, axis=1, keepdims=True)
    ours, theirs = (
        jax.jit(jax.grad(lambda t, f=f: jnp.sum(weights * f(t))))(target) for f in (nearest_on_spheres, exact)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_too_small_a_penalty_is_raised_and_the_merit_falls_between_raises():
    method = ExactLagrangian(penalty=0.01, eta=0.01)
    result = jax.device_get(hs39.solve(method=method, history=True))
    assert result.success and result.fun == pytest.approx(hs39.optimum)
    steps, info = result.stats.n_iter, result.history.info
    penalty, merit = result.history.penalty[:steps], info["merit"][:steps]
    kept = np.diff(penalty) == 0
    assert (np.diff(penalty) >= 0).all() and penalty[-1] > 1
    assert not (info["levelled"] | info["outweighed"])[: steps - 1][kept].any()
    assert (np.diff(merit)[kept] <= 1e-6 * np.abs(merit[:-1][kept])).all()


def test_adam_solves_a_batch():
    method = ExactLagrangian(optax.adam(1e-2))
    result = jax.vmap(lambda x0: maratos.solve(x0, method=method, tol=1e-5, max_iter=20_000))(maratos_starts)
    assert result.success.all()
    np.testing.assert_allclose(result.multipliers.eq, -0.5, atol=1e-4)
    np.testing.assert_array_equal(result.stats.n_hess, result.stats.n_iter)


def test_float32_runs_as_one_kernel():
    lowered = jax.jit(lambda x0: maratos.solve(x0, method=METHOD)).lower(np.float32([0.5, 1.0]))
    assert "xla_cpu_small_call" in lowered.as_text()
    result = lowered.compile()(np.float32([0.5, 1.0]))
    assert result.success and result.x.dtype == jnp.float32
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-3)


def test_rows_end_honestly_with_a_custom_derivative_and_a_domain():
    @jax.custom_vjp
    def square(x):
        return x @ x

    square.defvjp(lambda x: (square(x), x), lambda x, weight: (2 * weight * x,))
    level = jaxsqp.LinearConstraint([1.0, -1.0, 0.0], 0.0, 0.0)

    def solve(x0, size):
        fun, eq = lambda x: -jnp.log(x).sum(), lambda x: square(x) - size
        return jaxsqp.minimize(fun, x0, eq=eq, constraints=level, method=METHOD)

    starts = np.array([[0.5, 1.0, 1.0], [0.5, 3.0, 2.0], [-1.0, 1.0, 1.0], [np.nan, 1.0, 1.0]])
    result = jax.device_get(jax.vmap(solve)(starts, np.array([0.75, -1.0, 3.0, 3.0])))
    assert result.status[0] == Status.CONVERGED and result.status[1] in (Status.STALLED, Status.MAX_ITER)
    assert list(result.status[2:]) == [Status.NONFINITE, Status.INVALID_INPUT]
    assert np.isfinite(result.fun[1])
    np.testing.assert_allclose(result.x[0], 0.5, atol=1e-6)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(ValueError, match="equalities only"):
        maratos.solve(method=METHOD, bounds=(0, None))
    looped = lambda x: lax.while_loop(lambda value: value > 1, lambda value: value / 2, x @ x)
    with pytest.raises(TypeError, match=r"of fun in reverse mode.*while_loop"):
        jaxsqp.minimize(looped, maratos.x0, eq=maratos.eq, method=METHOD)
    with pytest.raises(TypeError, match=r"optimizer must be.*not function"):
        ExactLagrangian(optax.adam)
    with pytest.raises(ValueError, match="penalty_growth"):
        ExactLagrangian(penalty_growth=1)
