"""The default method: its rate, and its ways out of trouble."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from bench.yardstick import workloads
from jaxsqp import SQP, Status
from jaxsqp.problems import hs71
from tests.solver.cases import one_by_one


def errors(result):
    return np.abs(result.history.x[: int(result.stats.n_iter)] - result.x).max(axis=1)


def test_the_rate_is_quadratic_though_the_hessian_is_indefinite():
    result = hs71.solve(tol=1e-13, history=True)
    assert result.success
    assert_allclose(result.x, [1, 4.74299963, 3.82114998, 1.37940829], atol=1e-7)
    lagrangian = lambda x: hs71.fun(x) + result.multipliers.eq * x @ x - result.multipliers.ineq * x.prod()
    assert np.linalg.eigvalsh(jax.jit(jax.hessian(lagrangian))(result.x))[0] < -1
    error = errors(result)
    near = error[:-1] < 0.2
    assert near.sum() >= 2 and (error[1:] <= 2 * error[:-1] ** 2 + 1e-14)[near].all()


def test_bfgs_takes_no_second_derivative_and_converges_superlinearly():
    result = hs71.solve(method=SQP(hessian="bfgs"), tol=1e-11, history=True)
    assert result.success and result.stats.n_hess == 0 and result.stats.n_iter < 20
    assert_allclose(result.fun, 17.0140173, rtol=1e-8)
    assert errors(result)[-1] < 1e-2 * errors(result)[-3]
    assert np.linalg.eigvalsh(result.warm_start.hessian)[0] > 0


@functools.cache
def on_maratos_problem(hessian):
    angles = np.array([0.01, 0.05, 0.1, -0.2])
    solve = lambda x0: jaxsqp.minimize(
        lambda x: 10 * (x @ x - 1) - x[0], x0, eq=lambda x: x @ x - 1, method=SQP(hessian=hessian), history=True
    )
    return jax.device_get(jax.vmap(solve)(np.stack([np.cos(angles), np.sin(angles)], axis=1)))


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_full_steps_near_the_solution_of_maratos_problem(hessian):
    result = on_maratos_problem(hessian)
    assert result.success.all()
    assert_allclose(result.multipliers.eq, -9.5, atol=1e-6)
    for sizes, count in zip(result.history.step_size, result.stats.n_iter, strict=True):
        assert (sizes[0 if hessian == "exact" else 1 : count] == 1).all()


def test_an_inconsistent_linearisation_is_relaxed():
    # At the start the linearised constraint asks for x ≥ 20, beyond the bound.
    result = jaxsqp.minimize(lambda x: x, 0.1, ineq=lambda x: 4 - x**2, bounds=(0, 3), history=True)
    assert result.success and result.history.info["elastic"][0]
    assert_allclose([result.x, result.multipliers.ineq], [2, 0.25], atol=1e-8)


def test_saddles_and_maxima_on_a_constraint_are_left():
    weights = np.array([1.0, 2.0, 3.0, 4.0])
    solve = lambda x0: jaxsqp.minimize(lambda x: weights @ x**2, x0, eq=lambda x: x @ x - 1)
    # Every axis is a KKT point, and the origin is a maximum of the violation.
    result = jax.vmap(solve)(np.vstack([np.eye(4), np.zeros(4), [0, 0, 0.6, 0.8]]))
    assert result.success.all()
    assert_allclose(result.fun, 1, atol=1e-7)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_trial_point_outside_the_domain_shortens_the_step(hessian):
    def solve(x0):
        fun = lambda x: x[0] - jnp.log(x[0]) + x[1]
        return jaxsqp.minimize(fun, x0, ineq=lambda x: 0.1 - jnp.sqrt(x[1]), method=SQP(hessian=hessian))

    result = jax.vmap(solve)(10 ** np.random.default_rng(0).uniform(-4, 4, (50, 2)))
    assert result.success.all(), result.status
    assert_allclose(result.x, np.broadcast_to([1, 0.01], (50, 2)), atol=1e-6)


def test_equalities_that_are_redundant_only_where_they_hold():
    target = np.random.default_rng(0).normal(size=(3, 3))
    orthogonal = lambda R: [R.T @ R - jnp.eye(3), R @ R.T - jnp.eye(3)]
    left, _, right = np.linalg.svd(target)
    starts = left @ right + 0.2 * np.random.default_rng(1).normal(size=(12, 3, 3))
    result = one_by_one(lambda R: jaxsqp.minimize(lambda R: jnp.sum((R - target) ** 2), R, eq=orthogonal))(starts)
    assert result.success.all()
    assert_allclose(result.x, np.broadcast_to(left @ right, starts.shape), atol=1e-6)


def test_diverging_multipliers_do_not_excuse_the_gradient():
    # The constraint's gradient vanishes on the whole feasible line x₀ = 0, so its multiplier has no limit.
    fun = lambda x: x[0] + jnp.cosh(x[1] - 1)
    starts = np.random.default_rng(0).uniform(0.5, 3, (12, 2))
    result = jax.vmap(lambda x: jaxsqp.minimize(fun, x, eq=lambda x: x[0] ** 2))(starts)
    assert result.success.all()
    assert (result.residuals.stationarity <= 1e-8).all() and (result.residuals.feasibility <= 1e-8).all()
    assert_allclose(result.x, np.broadcast_to([0, 1], starts.shape), atol=1e-4)


def test_a_second_order_correction_saves_the_full_step():
    result = jax.tree.map(lambda leaf: leaf[2], on_maratos_problem("exact"))
    corrected = result.history.info["corrections"] > 0
    assert result.success and corrected.any() and (result.history.step_size[corrected] == 1).all()


def test_restoration_and_then_restarts_follow_a_local_minimum_of_the_violation():
    def solve(restarts):
        # The left well of this constraint stays above zero. Only the right one is feasible.
        wells = lambda x: (x**2 - 1) ** 2 - 0.3 * x + 0.1
        return jaxsqp.minimize(lambda x: (x + 2) ** 2, -1.5, ineq=wells, method=SQP(restarts=restarts), history=True)

    near, anywhere = solve(0), solve(4)
    assert near.status == Status.INFEASIBLE and near.history.info["restoring"].any()
    assert not near.history.info["restarts"].any() and (near.history.x[: int(near.stats.n_iter)] < 0).all()
    assert anywhere.success and anywhere.x > 0 and anywhere.history.info["restarts"].any()


def test_negative_curvature_is_tried_both_ways():
    # The bound blocks one way down from the maximum at the start, whichever way is tried first.
    solve = lambda sign: jaxsqp.minimize(lambda x: x**4 - 2 * x**2, 0.0, ineq=lambda x: sign * x)
    result = jax.vmap(solve)(np.array([1.0, -1.0]))
    assert result.success.all()
    assert_allclose(result.x, [-1, 1], atol=1e-7)


def test_a_maximum_that_only_the_constraint_shows_is_left():
    # The objective is convex. Only with the multiplier does the Hessian show the farthest point to be a maximum.
    result = jaxsqp.minimize(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [-1.0, 0.0], eq=lambda x: x @ x - 1)
    assert result.success
    assert_allclose(result.x, [1, 0], atol=1e-7)


def test_an_elastic_first_step_leaves_no_trace_in_the_later_hessians():
    """To first order this arm cannot reach its targets. The penalty's multipliers would add several steps."""
    arm = workloads.arm(workloads.jax_ops())
    for target in np.array([[3.3, 0.6], [3.6, 0.6], [3.9, 0.6]]):
        limits = {"eq": arm.eq, "ineq": arm.ineq, "bounds": (arm.lo, arm.hi)}
        result = jaxsqp.minimize(arm.f, np.full(6, 0.2), (target,), **limits, history=True)
        info, steps = result.history.info, int(result.stats.n_iter)
        assert result.success and info["elastic"][0]
        assert steps <= 7 and not info["convexified"][:steps].any()
