"""`control.Controller` in closed loop, and when things go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsqp import Status, control


@pytest.fixture(scope="module")
def controller(cart):
    return control.Controller(cart.hard)


def test_the_plan_and_the_multipliers_are_shifted(cart, controller):
    start, data = cart.state(-1.5, 1.2), cart.data(2.0)
    action, memory, result = controller.step(controller.init(start, data), start, data)
    assert result.success and result.stats.n_iter <= 1 and action == result.x["control"][0]
    assert_array_equal(memory.plan["control"][:-1], result.x["control"][1:])
    old, new = result.multipliers, memory.warm_start.multipliers
    assert old.ineq["path"]["both"][1, 1] > 0
    assert_array_equal(new.ineq["path"]["both"][:-1], old.ineq["path"]["both"][1:])
    assert_array_equal(new.eq["step"]["speed"][:-1], old.eq["step"]["speed"][1:])


@pytest.mark.parametrize(
    ("speed", "status"), [(np.nan, Status.INVALID_INPUT), (-np.inf, Status.INVALID_INPUT), (9.0, Status.INFEASIBLE)]
)
def test_a_failed_step_follows_the_last_good_plan_and_the_next_recovers(cart, controller, speed, status):
    start, data = cart.state(0.0, 0.0), cart.data()
    _, memory, good = controller.step(controller.init(start, data), start, data)
    for k in range(1, 13):
        action, memory, result = controller.step(memory, cart.state(0.9, speed), data)
        assert result.status == status and memory.failures == k
        assert action == good.x["control"][min(k, cart.HORIZON - 1)]
    action, memory, result = controller.step(memory, start, data)
    assert result.success and memory.failures == 0
    assert_allclose(action, good.x["control"][0], atol=1e-6)


def test_a_controller_that_never_had_a_plan_acts_within_its_bounds(cart, controller):
    lost, data = cart.state(np.nan, 0.0), cart.data()
    memory = controller.init(lost, data, guess={"control": 7.0})
    action, memory, _ = controller.step(memory, lost, data)
    assert action == cart.MOST_FORCE and memory.failures == 2
    assert controller.step(memory, cart.state(0.0, 0.0), data)[2].success


def test_a_memory_of_other_shapes_is_refused(cart, controller):
    memory = controller.init(cart.state(0.0, 0.0), cart.data())
    with pytest.raises(ValueError, match=r"use jax\.vmap for a batch"):
        controller.step(memory, cart.state(np.zeros(3), np.zeros(3)), cart.data())


def test_the_gradient_of_a_batch_of_closed_loops_passes_through_a_lost_measurement(cart, controller):
    def loop(effort, noise):
        data, start = cart.data(1.2, effort), cart.state(jnp.float64(-0.5), jnp.float64(0))

        def step(carry, noise):
            memory, state = carry
            action, memory, _ = controller.step(memory, state | {"speed": state["speed"] + noise}, data)
            return (memory, cart.hard.step(state, action)), state["position"]

        return jax.lax.scan(step, (first, start), noise)[1].sum()

    first = controller.init(cart.state(-0.5, 0.0), cart.data())
    noises = np.zeros((3, 8))
    noises[:, 4] = np.nan
    efforts = 0.3 + np.array([0, -1e-4, 1e-4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loop)))(efforts, noises)
    assert_allclose(slopes[0], (values[2] - values[1]) / 2e-4, rtol=1e-4)


def test_init_and_step_are_one_compilation(compilations):
    problem = control.Problem(lambda x, u: x + 0.3 * u, lambda x, u: x @ x + u @ u, 3, control=np.zeros(1))
    controller, state = control.Controller(problem), np.ones(1)
    memory = controller.init(state)
    compilations.clear()
    _, memory, _ = controller.step(memory, state)
    controller.step(memory, state)
    assert not compilations


def test_numbers_and_arrays_are_the_same_state_to_a_step(cart, controller, compilations):
    weak, data = jnp.asarray(0.5), cart.data()
    numbers = [0.5, 1, np.float64(0.5), np.array(0.5), weak, jnp.asarray(weak, np.float64)]
    memory = controller.init(cart.state(0.0, 0.0), data)
    compilations.clear()
    for number in numbers:
        result = controller.step(memory, cart.state(-1.0, number), data)[2]
        assert_allclose(np.asarray(result.x["state"]["speed"])[0], np.asarray(number))
    assert not compilations
