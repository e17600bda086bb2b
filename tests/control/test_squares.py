"""`Squares`, and the Gauss-Newton Hessian that it gives a real-time iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxsqp import control

HORIZON, START = 6, np.array([0.4, -0.3])


@jax.custom_jvp
def cosine(angle):
    return jnp.cos(angle)


@cosine.defjvp
def refuse(*_):
    raise NotImplementedError


@jax.custom_jvp
def sine(angle):
    """It has a first derivative only."""
    return jnp.sin(angle)


sine.defjvps(lambda tangent, _, angle: cosine(angle) * tangent)


def swing(x, torque, *_, sin=jnp.sin):
    return x + 0.3 * jnp.stack([x[1], torque - 2 * sin(x[0])])


def test_it_is_called_like_a_cost():
    cost = control.Squares(lambda x, u, goal: {"error": (x - goal, 2), "effort": [u, 3 * u], "wave": u * (3 + 4j)})
    assert cost(np.array([[1.0, 2.0]]), 2.0, 3.0) == (4 + 1) + 4 + (4 + 36) + 100


@pytest.mark.parametrize(
    ("residual", "words"),
    [(np.ones(2), "must be a function"), (lambda x: None, "`return`"), (lambda x: x > 0, "comparison"), (str, "'1.0'")],
)
def test_a_wrong_residual_is_explained(residual, words):
    with pytest.raises(TypeError, match=words):
        control.Squares(residual)(np.float64(1))


def test_a_step_is_that_of_gauss_newton_and_takes_no_second_derivative():
    def residual(x, torque, sin=sine):
        return {"height": sin(x[0]) - 0.7, "others": jnp.stack([x[0] * x[1], 0.5 * torque])}

    def final_cost(x):
        return jnp.cosh(x[0] + x[1])

    problem = control.Problem(
        lambda x, torque: swing(x, torque, sin=sine),
        control.Squares(residual),
        HORIZON,
        final_cost=final_cost,
        rate_cost=control.Squares(lambda change: 0.3 * change),
        control=0.0,
    )
    controller, plan = control.Controller(problem, iterations=1), {"control": np.linspace(1, 0, HORIZON)}
    plan["state"] = START + np.linspace(0, 1, HORIZON + 1)[:, None]
    shapes = jax.eval_shape(lambda: controller.init(START))
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    _, _, result = controller.step(memory._replace(plan=plan | {"previous": np.inf}), START)
    assert result.stats.n_iter == 1

    x, unravel = ravel_pytree(plan)

    def residuals(x):
        states, torques = unravel(x)["state"], unravel(x)["control"]
        along = jax.vmap(lambda *step: residual(*step, sin=jnp.sin))(states[:-1], torques)
        return ravel_pytree((along, 0.3 * jnp.diff(torques)))[0]

    def defects(x):
        states, torques = unravel(x)["state"], unravel(x)["control"]
        return jnp.ravel(states - jnp.vstack([START, jax.vmap(swing)(states[:-1], torques)]))

    def rest(x):
        return final_cost(unravel(x)["state"][-1])

    parts = residuals, jax.jacfwd(residuals), defects, jax.jacfwd(defects), jax.grad(rest), jax.hessian(rest)
    r, J, c, A, g, H = jax.device_get(jax.jit(lambda x: [part(x) for part in parts])(x))
    matrix = np.block([[2 * J.T @ J + H, A.T], [A, np.zeros((c.size, c.size))]])
    step = np.linalg.solve(matrix, -np.append(2 * J.T @ r + g, c))[: x.size]
    assert_allclose(ravel_pytree(result.x)[0], x + step, atol=1e-5)

    first = controller.init(START)
    assert first.failures == 0 and controller.step(first, START)[2].residuals.stationarity < 1e-7


def test_with_kinks_and_soft_limits_it_converges_and_has_the_exact_derivative():
    """The goal is out of reach, so the residuals stay large and the two Hessians differ."""
    problem = control.Problem(
        swing,
        control.Squares(lambda x, torque, goal: [jnp.sin(x[0]) - goal, jnp.maximum(x[1] - 0.2, 0), 0.5 * torque]),
        HORIZON,
        final_cost=lambda x, goal: 0.2 * jnp.linalg.norm(x - jnp.array([2.0, 1.0])) + 0.1 * jnp.abs(x[1]),
        ineq=lambda x, torque, goal: jnp.abs(torque + 0.1 * x[1]) - 1.9,
        control=0.0,
        soft=10.0,
    )
    controller = control.Controller(problem, iterations=60)
    memory = controller.init(START, (1.1,))

    def plan(goal):
        result = controller.step(memory, START, (goal,))[2]
        return result.x["control"], result.success

    with_slope = jax.jit(lambda goal: jax.jvp(plan, (goal,), (1.0,), has_aux=True))
    plans, slopes, are_solved = zip(*map(with_slope, (1.1, 1.2 - 1e-3, 1.2, 1.2 + 1e-3)), strict=True)
    assert memory.failures == 0 and all(are_solved) and np.abs(slopes[2]).max() > 0.1
    assert_allclose(plans[0], memory.plan["control"], atol=1e-6)
    assert_allclose(slopes[2], (plans[3] - plans[1]) / 2e-3, atol=1e-4)


def test_a_singular_matrix_in_float32_still_steers_a_batch():
    """Six controls have two residuals to decide them."""
    problem = control.Problem(
        swing, lambda x, torque: 0.0, HORIZON, final_cost=control.Squares(lambda x: x), control_bounds=(-3, 3)
    )
    controller, starts = control.Controller(problem, iterations=4), np.float32([START, -2 * START])
    shapes = jax.eval_shape(jax.vmap(controller.init), starts)
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    action, memory, result = jax.vmap(controller.step)(memory, starts)
    assert action.dtype == np.float32 and not memory.failures.any() and not result.stats.n_hess.any()
    assert result.fun.max() < 1e-6 and result.residuals.feasibility.max() < 1e-4
