"""`control.Problem` states the problem that its user means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import control
from jaxsqp.expression.dependence import depends


def solve(problem, state, data):
    """With the options of a `Controller`, whose compiled solver it then shares."""
    cold = jax.eval_shape(lambda: problem.solve(state, data, failed_derivative="zero").warm_start)
    cold = jax.tree.map(lambda leaf: np.zeros(leaf.shape), cold)
    return problem.solve(state, data, warm_start=cold, failed_derivative="zero")


def by_single_shooting(cart, start, goals, effort):
    """The cart's problem written out, with the forces as its only variables, for SciPy's SLSQP."""

    def simulate(forces):
        states = [start]
        for force in forces:
            states.append(cart.hard.step(states[-1], [force]))
        return (np.array([state[key] for state in states]) for key in ("position", "speed"))

    def total(forces):
        x, v = simulate(forces)
        running = (x[:-1] - goals[:-1]) ** 2 + 0.1 * v[:-1] ** 2 + effort * forces**2
        return running.sum() + 5 * (x[-1] - goals[-1]) ** 2

    def room(forces):
        x, v = simulate(forces)
        return np.r_[cart.WALL - x[1:], v[1:] + 1, cart.MOST_POWER - forces * v[:-1]]

    constraints = [{"type": "ineq", "fun": room}, {"type": "eq", "fun": lambda forces: list(simulate(forces))[1][-1]}]
    bounds = [(-cart.MOST_FORCE, cart.MOST_FORCE)] * cart.HORIZON
    return scipy.optimize.minimize(total, np.zeros(cart.HORIZON), bounds=bounds, constraints=constraints, tol=1e-12)


@pytest.mark.parametrize(
    ("position", "speed", "goal"),
    [(-1.5, 1.2, 2.0), (1.05, -1.3, -2.0)],
    ids=["the power limits the first step", "the first state breaks the wall and the bound"],
)
def test_it_agrees_with_single_shooting(cart, position, speed, goal):
    start, data = cart.state(position, speed), cart.data(goal)
    result, expected = solve(cart.hard, start, data), by_single_shooting(cart, start, data["goal"].data, 0.05)
    assert result.success and set(result.x) == {"state", "control"}
    assert_allclose(result.x["control"][:, 0], expected.x, atol=1e-4)
    assert_allclose(result.fun, expected.fun, rtol=1e-8)


def test_hard_limits_name_the_step_and_soft_ones_brake_fully(cart):
    too_fast, soft = cart.state(0.5, 2.5), cart.problem(soft=1e3)
    hard = solve(cart.hard, too_fast, cart.data())
    assert hard.status == jaxsqp.Status.INFEASIBLE
    assert " at step " in hard.message and "soft=" in hard.message and "eq[" not in hard.message.replace("ineq[", "")

    backwards = solve(cart.hard, cart.state(0.0, -3.0), cart.data())
    assert "It conflicts with the lower limit of state['speed'] at step 1." in backwards.message
    # Restarts reach speeds at which the step is wild. The conflict must not be one that is found there.
    assert backwards.last.residuals.feasibility < 10 * backwards.residuals.feasibility

    result = soft.solve(too_fast, cart.data())
    states, forces = result.x["state"], result.x["control"]
    assert result.success and np.allclose(forces[:5], -cart.MOST_FORCE)
    reached = jax.vmap(soft.step)(jax.tree.map(lambda x: x[:-1], states), forces)
    assert_allclose(reached["position"], states["position"][1:], atol=1e-8)
    assert_allclose(result.x["slack"]["ineq"]["wall"], np.maximum(states["position"][:-1] - cart.WALL, 0), atol=1e-7)

    # The penalty is exact, with the wall, the bound or the power in force.
    for start, goal in [(cart.state(-1.5, 1.2), 2.0), (cart.state(0.9, 0.0), -2.5)]:
        plans = soft.solve(start, cart.data(goal)).x, solve(cart.hard, start, cart.data(goal)).x
        assert_allclose(plans[0]["control"], plans[1]["control"], atol=1e-5)


def test_a_message_gives_the_step_before_the_entry():
    labels = (("start", (1, 2), 0), ("ineq['a']", (4, 3), 0), ("the lower limit of state", (4,), 1), ("final_eq", (2,)))
    found = [jaxsqp.messages.label(labels, index) for index in (1, 9, 14, 19)]
    assert found == [
        "start[1] at step 0",
        "ineq['a'][1] at step 2",
        "the lower limit of state at step 1",
        "final_eq[1]",
    ]


def test_an_entry_counts_as_free_of_the_control_only_if_it_is():
    def values(u):
        x = jnp.arange(3.0)
        mixed = 2 * jnp.concatenate([x, u])[::-1] - 1
        return mixed, jnp.stack([x[0], jnp.where(u[0] > 0, x[1], x[2]), jnp.clip(x[1], 0, 1), mixed[4], mixed.sum()])

    masks = depends(values, jnp.zeros(2))
    assert [mask.astype(int).tolist() for mask in masks] == [[1, 1, 0, 0, 0], [0, 1, 0, 0, 1]]


@pytest.mark.parametrize("substeps", [2, 8])
def test_rk4_has_order_four(substeps):
    def error(count):
        step = control.rk4(lambda x, u, w: {"a": x["b"], "b": u - w**2 * x["a"]}, 0.5, count)
        return abs(step({"a": 1, "b": 0}, 0.0, 2.0)["b"] + 2 * np.sin(1))

    assert 14 < error(substeps) / error(2 * substeps) < 19


def line(step=lambda x, u, *_: x + u, cost=lambda x, u, *_: jnp.sum(x**2 + u**2), horizon=3, **options):
    return control.Problem(step, cost, horizon, **{"control_bounds": (-1, 1)} | options)


@pytest.mark.parametrize(
    ("options", "guess", "shape"),
    [
        ({}, None, (3,)),
        ({"control_bounds": (None, [1, 2])}, None, (3, 2)),
        ({"control": jnp.zeros(2)}, {"control": 0.5}, (3, 2)),
        ({"control_bounds": None}, {"control": np.zeros((3, 2))}, (3, 2)),
    ],
)
def test_the_shape_of_the_control_and_the_dtype_of_the_state_are_kept(options, guess, shape):
    found = jax.eval_shape(lambda: line(**options).solve(np.ones(2, "f4"), guess=guess, max_iter=0).x["control"])
    assert (found.shape, found.dtype) == (shape, "f4")


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: line(horizon=0), ValueError, "horizon must be at least 1"),
        (lambda: line(horizon=2.0), TypeError, "horizon must be a Python integer"),
        (lambda: line(step=None), TypeError, "step must be a function"),
        (lambda: line(soft=True), ValueError, "soft must be None"),
        (lambda: line(soft=-1), ValueError, "soft must be None"),
        (lambda: line(state_bounds=1.0), ValueError, "state_bounds must be one pair"),
        (lambda: line(state_bounds=(1, [2, 0])).solve([0, 0]), ValueError, r"leave no room for state\[1\]"),
        (lambda: line(state_bounds=(None, np.ones(3))).solve([0, 0]), ValueError, r"state_bounds\[1\] .* not fit"),
        (lambda: line(control_bounds=None).solve(1.0), ValueError, "shape of the control is not known"),
        (lambda: line().solve("text"), TypeError, "state must be a real number"),
        (lambda: line().solve(1.0, guess=np.zeros(3)), TypeError, "guess must be a dict"),
        (lambda: line().solve(1.0, guess={"state": np.zeros(3)}), ValueError, r"guess\['state'\] does not fit"),
        (lambda: line().solve(1.0, control.PerStep(np.zeros(2))), ValueError, "one row for each of the 3 steps"),
        (lambda: line().solve(1.0, bounds=(0, 1)), TypeError, "Problem.solve has no option 'bounds'"),
        (lambda: line(step=lambda x, u: x[0] + u).solve([1, 2]), ValueError, "step must return .* like the state"),
        (lambda: line(step=lambda x, u: x + u[0]).solve(1.0), IndexError, r"a control of shape \(\)"),
        (lambda: line(cost=lambda x, u: x).solve([1, 2]), ValueError, "cost must return a scalar"),
        (lambda: line(ineq=lambda x, u: x < 1, soft=1).solve(1.0), TypeError, "ineq returned a comparison"),
        (lambda: line(final_eq=lambda x: None).solve(1.0), TypeError, "final_eq returned None"),
        (lambda: control.rk4(jnp.add, 0), ValueError, "dt must be one positive"),
        (lambda: control.rk4(lambda x, u: u, 1)(np.ones(2), 1.0), ValueError, "rate must return"),
        (lambda: control.Controller(line(), iterations=0), ValueError, "iterations must be at least 1"),
        (lambda: control.Controller(line(), iterations=1, max_iter=3), TypeError, "Leave out either max_iter"),
        (lambda: control.Controller(line()).step(1.0, None), TypeError, r"step\(memory, state, args\)"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_the_plot_has_a_panel_for_each_array_with_its_bounds(cart):
    from matplotlib.figure import Figure

    result = solve(cart.hard, cart.state(0.0, 0.0), cart.data())
    position, speed, force = jaxsqp.plot.trajectory(result, cart.hard, dt=cart.DT, axes=Figure().subplots(3))
    assert_allclose(position.lines[0].get_xydata().T, [cart.DT * np.arange(11), result.x["state"]["position"]])
    assert [[line.get_ydata()[0] for line in ax.lines[1:]] for ax in (position, speed, force)] == [[], [-1], [-2, 2]]
    with pytest.raises(ValueError, match="axes must hold 3"):
        jaxsqp.plot.trajectory(result, axes=Figure().subplots(2))
