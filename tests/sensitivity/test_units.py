"""A derivative does not depend on the variables' units, nor on their origin."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsqp
from jaxsqp import control
from jaxsqp.model.problem import Point
from jaxsqp.sensitivity import iterative
from jaxsqp.sensitivity.active import classify

CHANGES = ["small", "large", "mixed", "origin", "mixed origin"]


def units_and_origin(change, n):
    generator = np.random.default_rng(0)
    units = {"small": 1e-6, "large": 1e6, "mixed": generator.permutation(np.resize([1e-6, 1e6, 1], n))}.get(change, 1)
    origin = {"origin": 1e6, "mixed origin": np.resize([1e6, 0], n)}.get(change, 0)
    return np.ones(n) * units, np.ones(n) * origin


@pytest.mark.parametrize("curvature", [0.0, 1.0])
@pytest.mark.parametrize("change", CHANGES)
def test_what_a_barrier_leaves_does_not_change_the_active_set(change, curvature):
    """Two bounds and a row are active, and the others are only 0.01 away. Each multiplier times its gap is 1e-10."""
    gaps = np.array([1e-10, 1e-2, 1e-10, 1e-2, 1e-8])
    multipliers = 1e-10 / gaps * [1, 1, -1, -1, -1]
    z, rows = gaps[2:], np.array([[1.0, 2.0, -1.0], [1.0, -1.0, 3.0]])
    gradient = -multipliers[:2] @ rows - multipliers[2:]

    units, origin = units_and_origin(change, 3)
    point = Point(origin + units * z, np.zeros(()), -gaps[:2], gradient / units, rows / units)
    limits = np.array([np.r_[-np.inf, -np.inf, origin], np.r_[0, 0, origin + units]])
    found = jax.jit(classify)(point, np.diag(curvature / units**2), multipliers / np.r_[1, 1, units], limits)
    assert_array_equal(found.binding, gaps < 1e-3)
    assert_array_equal(found.touching, gaps < 1e-3)
    assert found.drift < 2e-6  # The widest active gap is a millionth of the largest variable.


@pytest.mark.parametrize("change", CHANGES)
def test_the_same_with_bounds_alone_on_a_curved_and_a_flat_variable(change):
    gaps = np.array([1e-10, 1e-2, 1e-9, 0.5])
    multipliers, curvatures = -1e-10 / gaps, np.array([1.0, 1.0, 0.0, 1.0])
    units, origin = units_and_origin(change, 4)
    point = Point(origin + units * gaps, np.zeros(()), np.zeros(0), -multipliers / units, np.zeros((0, 4)))
    limits = np.array([origin, origin + units])
    found = jax.jit(classify)(point, np.diag(curvatures / units**2), multipliers / units, limits)
    assert_array_equal(found.binding, gaps < 1e-3)


after_a_barrier = jax.jit(functools.partial(classify, after_barrier=True))


@pytest.mark.parametrize("change", CHANGES)
def test_a_limit_whose_multiplier_outweighs_its_gap_may_still_be_inactive(change):
    """On the central path of a linear program whose first row passes 1e-4 from the answer, the corner z = 0."""
    rows, z, product = np.array([[-1.0, -1.0], [1.0, 1.0]]), np.array([1e-6, 2e-6]), 1e-9
    gaps = np.r_[1e-4, 1] - rows @ z
    multipliers = product / np.r_[gaps, -z]
    gradient = -multipliers[:2] @ rows - multipliers[2:]

    units, origin = units_and_origin(change, 2)
    # A third variable, far from its bounds, sets the length by which a gap is judged.
    units, origin, z, gradient = np.r_[units, 1], np.r_[origin, 0], np.r_[z, 0.5], np.r_[gradient, 0]
    point = Point(origin + units * z, np.zeros(()), -gaps, gradient / units, np.c_[rows, [0, 1e-3]] / units)
    limits = np.array([np.r_[-np.inf, -np.inf, origin], np.r_[0, 0, origin + units]])
    found = after_a_barrier(point, np.diag([0, 0, 1e-3]), np.r_[multipliers, 0] / np.r_[1, 1, units], limits)
    assert_array_equal(found.binding, [False, False, True, True, False])


@pytest.mark.parametrize(("n", "m"), [(6, 0), (40, 20)])
def test_the_derivative_beside_a_change_of_the_active_set_after_a_loose_solve(n, m):
    """Each minimum is 1e-3 from its limit. Without second derivatives, the solve ends on the central path."""
    target = 1 + 1e-3 * np.resize([1, 1, -1, -1], n)

    def solve(shift):
        def fun(x):
            errors = (x - target - shift).reshape(-1, 2)
            return 1e-2 * jnp.sum(errors**2) + jnp.sum(errors.sum(axis=1) ** 2)

        ineq, upper = (lambda x: x[:m] - 1) if m else None, np.where(np.arange(n) < m, np.inf, 1)
        method = jaxsqp.InteriorPoint(hessian="lbfgs")
        return jaxsqp.minimize(fun, np.zeros(n), ineq=ineq, bounds=(None, upper), method=method, tol=1e-4).x

    assert_allclose(jax.jvp(solve, (0.0,), (1.0,))[1], target < 1, atol=1e-6)


N, M = 60, 40


@functools.partial(jax.jit, static_argnums=0)
def slopes(method, units, origin, rows, limits, cost, change):
    def solve(t):
        result = jaxsqp.minimize(
            lambda x: (cost + t * change[:N]) @ ((x - origin) / units),
            origin + units / 2,
            ineq=lambda x: rows @ ((x - origin) / units) - limits - t * change[N:],
            bounds=(origin, origin + units),
            method=method,
        )
        return (result.x / units, result.multipliers.ineq), result.success

    return jax.jvp(solve, (0.0,), (1.0,), has_aux=True)[1:]


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
@pytest.mark.parametrize("change", ["none", *CHANGES])
def test_the_vertex_of_a_linear_program(method, change):
    """The first k variables are basic, and the first k rows are active."""
    generator, k = np.random.default_rng(0), 25
    for _ in range(5):
        rows = generator.normal(size=(M, N)) * (generator.random((M, N)) < 0.5) + 3 * np.eye(M, N)
        x = np.where(np.arange(N) < k, 0.5, 0)
        limits = rows @ x + (np.arange(M) >= k)
        cost = -generator.uniform(0.1, 1, k) @ rows[:k] + (x == 0)
        direction = generator.normal(size=N + M)
        (dx, dy), success = slopes(method, *units_and_origin(change, N), rows, limits, cost, direction)
        assert success
        assert_allclose(dx, np.r_[np.linalg.solve(rows[:k, :k], direction[N:][:k]), np.zeros(N - k)], atol=1e-7)
        assert_allclose(dy, np.r_[np.linalg.solve(rows[:k, :k].T, -direction[:k]), np.zeros(M - k)], atol=1e-7)


def drone(state, thrust):
    """Two axes that tilt to accelerate, and a heading that turns them. Most slopes vanish as the state does."""
    _, speed, tilt, spin, (heading, turn) = state.reshape(5, 2)
    sine, cosine = jnp.sin(heading), jnp.cos(heading)
    push = 10 * jnp.array([[cosine, sine], [-sine, cosine]]) @ jnp.sin(tilt)
    rates = [speed, push, spin + turn * tilt[::-1], 20 * thrust[:2] + turn * spin[::-1]]
    return state + 0.1 * jnp.concatenate([*rates, jnp.stack([turn + spin[0] * tilt[1], thrust[2]])])


def test_a_feedback_gain_has_its_limit_as_the_state_nears_the_goal():
    @jax.jit
    def gain(state, change, units, weights):
        problem = control.Problem(
            lambda x, u: drone(x / units, u) * units,
            lambda x, u: weights @ (x / units) ** 2 + u @ u,
            8,
            control=np.zeros(3),
        )
        first_control = lambda state: problem.solve(state * units, method="interior-point").x["control"][0]
        return jax.jvp(first_control, (state,), (change,))[1]

    way = np.cos(np.arange(10.0))
    for weights in np.ones(10), np.isin(np.arange(10), [0, 1, 8]).astype(float):
        at_goal = gain(0 * way, way, np.ones(10), weights)
        for units in np.ones(10), np.resize([1e3, 1e-3, 57.3], 10):
            for distance in 1e-6, 1e-10, 1e-20:
                assert_allclose(gain(distance * way, way, units, weights), at_goal, rtol=1e-4)


@jax.jit
def by_minres(matrix, right):
    return iterative.solve(lambda vector: matrix @ vector, right, n=9)


@pytest.mark.parametrize("change", ["small", "large", "mixed"])
def test_minres(change):
    generator = np.random.default_rng(0)
    root, rows, answer = generator.normal(size=(12, 9)), generator.normal(size=(3, 9)), generator.normal(size=12)
    root[:, :2] = 0
    matrix = np.block([[root.T @ root, rows.T], [rows, np.zeros((3, 3))]])
    units = np.r_[units_and_origin(change, 9)[0], np.ones(3)]
    assert_allclose(by_minres(matrix / units / units[:, None], matrix @ answer / units) / units, answer, rtol=1e-6)
