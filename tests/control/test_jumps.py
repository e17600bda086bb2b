"""A controller whose plan no longer fits the measurement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsqp import control
from jaxsqp.control.jumps import refitted

TURN, HORIZON = 2 * np.pi, 20
# The state is origin + unit × angle.
ROTATION = control.Problem(
    lambda x, u, goal, origin, unit: x + 0.1 * u * unit,
    lambda x, u, goal, origin, unit: 1 - jnp.cos((x - origin) / unit - goal) + 0.1 * (u - 0.5) ** 2,
    HORIZON,
    control_bounds=(-2, 2),
    control=0.5,
)
# It is upright at π, where it is unstable and its measured angle wraps.
PENDULUM = control.Problem(
    lambda x, u: x + 0.05 * jnp.stack([x[1], u - 9.81 * jnp.sin(x[0])]),
    lambda x, u: 10 * (1 + jnp.cos(x[0])) + 0.1 * x[1] ** 2 + 0.01 * u**2,
    40,
    control_bounds=(-8, 8),
)
CART = control.Problem(
    lambda x, u: x + 0.1 * jnp.stack([x[1], u]), lambda x, u: x @ x + 0.1 * u**2, 40, control_bounds=(-1, 1)
)


def wrapped(angle):
    return (angle + np.pi) % TURN - np.pi


def goals(k, origin=0.0, unit=1.0):
    return control.PerStep(3.0 + 0.05 * (k + np.arange(HORIZON + 1))), origin, unit


def states_for(problem, planned, state, args=(), controls=0.0):
    """The states of the guess that a controller with this plan would start from."""
    plan = {"state": planned, "control": np.broadcast_to(controls, problem.horizon)}
    shooting, state, args = problem._prepare(state, args, plan)
    return refitted(shooting, "auto", plan, state, args)["state"]


@pytest.mark.parametrize("iterations", [1, None])
def test_a_steady_rotation_goes_on_when_the_angle_wraps(iterations):
    controller = control.Controller(ROTATION, iterations)
    memory = controller.init(3.0, goals(0))
    for k in range(6):
        action, memory, result = controller.step(memory, wrapped(3.0 + 0.05 * k), goals(k))
        assert memory.failures == 0
        assert_allclose(action, 0.5, atol=1e-6)
    assert_allclose(result.x["state"], goals(5)[0].data - TURN, atol=1e-6)


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1.0), (5.4e6, 1.0), (0.0, 1e-9), (-3e9, -1e6)])
@pytest.mark.parametrize(("gap", "follows"), [(-TURN, True), (2 * TURN, True), (2.5, True), (0.02, False)])
def test_the_rule_is_the_same_in_any_units(origin, unit, gap, follows):
    planned = origin + unit * goals(0)[0].data
    found = states_for(ROTATION, planned, planned[0] + unit * gap, goals(0, origin, unit), 0.5)
    assert_allclose((found - planned) / unit, gap * follows, atol=1e-6)


def test_an_unstable_plant_acts_the_same_whether_or_not_its_angle_wraps():
    controller, noise = control.Controller(PENDULUM, 1), 0.01 * np.random.default_rng(0).normal(size=(30, 2))
    states, actions = np.array([np.pi, 0]) + noise, []
    assert np.count_nonzero(np.diff(states[:, 0] > np.pi)) > 5
    for measured in (states, np.c_[wrapped(states[:, 0]), states[:, 1]]):
        memory = controller.init(measured[0])
        for state in measured:
            action, memory, _ = controller.step(memory, state)
            actions.append(action)
    assert_allclose(actions[30:], actions[:30], atol=1e-3)


@pytest.mark.parametrize("gap", [[1e-6, 0], [0.01, 0], [0.4, 0.5]])
def test_an_unstable_plant_keeps_its_plan_after_a_push(gap):
    planned = np.tile([np.pi, 0], (41, 1))
    assert_array_equal(states_for(PENDULUM, planned, planned[0] + gap), planned)


def test_an_unstable_plant_keeps_its_plan_even_if_no_cost_sees_it_run_away():
    problem = control.Problem(lambda x, u: 1.5 * x + u, lambda x, u: u**2, 50, final_eq=lambda x: x, control=0.0)
    assert_array_equal(states_for(problem, np.zeros(51), 0.3), 0)


def test_one_iteration_answers_a_jump_in_full():
    controller = control.Controller(CART, 1)
    memory = controller.init(np.zeros(2))
    actions = jax.vmap(controller.step, (None, 0))(memory, np.array([[100.0, 0], [0, -30], [np.nan, 0]]))[0]
    assert_allclose(actions, [-1, 1, 0], atol=1e-3)


def test_the_functions_are_not_called_outside_the_limits():
    seen = []

    def step(x, u):
        jax.debug.callback(seen.append, x)
        return x + u

    problem = control.Problem(step, lambda x, u: u**2, 4, state_bounds=(None, 6.0), control=0.0)
    assert_array_equal(states_for(problem, 0.5 * np.arange(5.0), 5.0, controls=0.5), [5, 5.5, 6, 6, 6])
    jax.effects_barrier()
    assert max(map(np.max, seen)) == 6


def test_an_integer_in_args_compiles_nothing_again(compilations):
    problem = control.Problem(lambda x, u, k: x + u, lambda x, u, k: (x - k) ** 2 + u**2, 3, control=0.0)
    states_for(problem, np.zeros(4), 1.0, (1,))
    compilations.clear()
    assert_array_equal(states_for(problem, np.zeros(4), 7.0, (2,)), 7)
    assert not compilations
