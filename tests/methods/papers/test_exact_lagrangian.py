import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxsqp
from bench.tables.exact_lagrangian import planted
from jaxsqp import ExactLagrangian, Status
from jaxsqp.jaxpr.walk import equations
from jaxsqp.problems import hs39, maratos, maratos_starts

METHOD = "exact-lagrangian"


def test_a_problem_beyond_the_size_limit_is_solved():
    example, solution, multipliers = planted(5000, 50)
    with pytest.raises(ValueError, match=METHOD):
        example.solve(method=jaxsqp.SQP(hessian="bfgs"))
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


def test_c_rises_on_a_sign_falls_only_when_pinned_and_the_merit_falls_in_between():
    """HS39's constraints are dependent at the origin, which draws in some of these starts."""
    starts = np.r_[[hs39.x0], np.random.default_rng(0).uniform(0, 4, (59, 4))]
    method = ExactLagrangian(penalty=0.01, eta=0.01)
    result = jax.device_get(jax.vmap(lambda x0: hs39.solve(x0, method=method, history=True))(starts))
    assert result.success[0] and result.success.mean() >= 0.9
    np.testing.assert_allclose(result.fun[result.success], hs39.optimum, rtol=1e-6)

    taken = np.arange(1000) < result.stats.n_iter[:, None] - 1
    now, then = (lambda column: column[:, :-1][taken]), (lambda column: column[:, 1:][taken])
    info, penalty = result.history.info, result.history.penalty
    signed, pinned, merit = now(info["levelled"] | info["outweighed"]), now(info["pinned"]), info["merit"]
    assert pinned.any() and (now(penalty)[pinned] > 100).all()
    assert (then(penalty) >= np.where(signed, 4, 1) * now(penalty))[~pinned].all()
    # A refused step leaves no entry, but may raise c again before the next.
    assert np.median(then(penalty)[pinned]) == method.penalty
    same = (then(penalty) == now(penalty)) & ~now(info["rescaled"]) & ~pinned
    assert same.mean() > 0.8 and (now(info["rescaled"]) & ~signed).any()
    assert (then(merit) <= now(merit) + 1e-6 * np.abs(now(merit)) + 1e-12)[same].all()


def test_adam_solves_a_batch():
    method = ExactLagrangian(optax.adam(1e-2))
    solve = lambda x0: maratos.solve(x0, method=method, tol=1e-5, max_iter=20_000, history=True)
    result = jax.device_get(jax.vmap(solve)(maratos_starts))
    assert result.success.all()
    np.testing.assert_allclose(result.multipliers.eq, -0.5, atol=1e-4)
    np.testing.assert_array_equal(result.stats.n_hess, result.stats.n_iter + result.history.info["reviewed"].sum(1))


@pytest.fixture(scope="module")
def on_sphere():
    """A problem with a custom derivative and a domain. For a positive size, every xᵢ is √(size/3)."""

    @jax.custom_vjp
    def square(x):
        return x @ x

    square.defvjp(lambda x: (square(x), x), lambda x, weight: (2 * weight * x,))
    level = jaxsqp.LinearConstraint([1.0, -1.0, 0.0], 0.0, 0.0)

    @jax.jit
    @jax.vmap
    def solve(x0, size):
        fun, eq = lambda x: -jnp.log(x).sum(), lambda x: square(x) - size
        return jaxsqp.minimize(fun, x0, eq=eq, constraints=level, method=METHOD)

    return lambda starts, sizes: jax.device_get(solve(starts, np.broadcast_to(sizes, len(starts))))


RANDOM_STARTS = np.random.default_rng(0).uniform(0.1, 4.1, (100, 3))


@pytest.mark.parametrize("size", [0.03, 0.75, 300.0])
def test_every_start_converges_though_the_solution_is_of_another_size(on_sphere, size):
    """With the start's scaling, S falls without limit towards the poles of f, and some of these starts go there."""
    result = on_sphere(RANDOM_STARTS, size)
    assert result.success.all() and np.median(result.stats.n_iter) < 150
    np.testing.assert_allclose(result.x, (size / 3) ** 0.5, rtol=1e-6)


def test_rows_end_honestly(on_sphere):
    starts, sizes = RANDOM_STARTS.copy(), np.full(100, 0.75)
    starts[:4], sizes[:4] = [[0.5, 3, 2], [0.5, 3, 2], [-1, 1, 1], [np.nan, 1, 1]], [0.75, -1, 3, 3]
    result = on_sphere(starts, sizes)
    assert result.status[0] == Status.CONVERGED and result.status[1] in (Status.STALLED, Status.MAX_ITER)
    assert list(result.status[2:4]) == [Status.NONFINITE, Status.INVALID_INPUT]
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
