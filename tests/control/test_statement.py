"""Equalities along the path, parameters, rates, bounds that vary, and weights for soft limits, all together."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import Status, control
from jaxsqp.control import PerStep

N, RATE, INF = 6, 0.4, np.inf
WEIGHTS = {"ceiling": 0.5, "power": 0.05}


def step(x, u, p, data):
    return x + p["dt"] * jnp.stack([x[1], u[0] - 0.1 * x[1] ** 3])


def cost(x, u, p, data):
    return (x[0] - data["goal"]) ** 2 + 0.01 * u @ u + 5 * (p["dt"] - 0.3) ** 2


def eq(x, u, p, data):
    """The second control is the power."""
    return u[1] - u[0] * x[1]


def ineq(x, u, p, data):
    return {"power": u[1] - 0.1, "speed": x[1] - 0.9}


WHOLE = control.Problem(
    step,
    cost,
    N,
    rate_cost=lambda change, p, data: 0.1 * change[0] ** 2 / p["dt"],
    eq=eq,
    ineq=ineq,
    state_bounds=lambda data: (None, [data["ceiling"], None]),
    control_bounds=(-np.array([1, INF]), lambda data: [data["most"], INF]),
    rate_bounds=([-RATE, None], [RATE, None]),
    parameters={"dt": 0.2},
    parameter_bounds=(0.1, 0.5),
    soft={"state_bounds": WEIGHTS["ceiling"], "ineq": {"power": WEIGHTS["power"]}},
)
CONTROLLER = control.Controller(WHOLE)
START = np.zeros(2)


def data(goal=1.5, most=0.9):
    ceiling = np.array([INF, INF, INF, 0.2, INF, INF, 0.5])
    return {"goal": np.float64(goal), "ceiling": PerStep(ceiling), "most": PerStep(np.linspace(most, most / 2, N))}


def first_step(previous, given):
    """Every solve of the whole problem goes through the controller's one compiled step."""
    return CONTROLLER.step(with_previous(previous), START, given)


@functools.cache
def cold_memory():
    shapes = jax.eval_shape(lambda: CONTROLLER.init(START, data()))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)._replace(restart=np.array(True))


def with_previous(force):
    last = {"previous": np.array([np.inf if force is None else force, 0])}
    return cold_memory()._replace(plan=cold_memory().plan | last)


def by_slsqp(previous, given):
    """The same problem by single shooting, in the forces, the time step and the slacks."""
    ceiling, most = given["ceiling"].data, given["most"].data

    def parts(z):
        forces, dt, states = z[:N], z[N], [START]
        for force in forces:
            states.append(states[-1] + dt * np.array([states[-1][1], force - 0.1 * states[-1][1] ** 3]))
        changes = np.diff(forces, prepend=forces[0] if previous is None else previous)
        return forces, dt, *np.transpose(states), changes, z[N + 1 : N + 3], z[N + 3 :]

    def total(z):
        forces, dt, x, v, changes, above, over = parts(z)
        running = (x[:-1] - given["goal"]) ** 2 + 0.01 * forces**2 * (1 + v[:-1] ** 2) + 5 * (dt - 0.3) ** 2
        penalty = WEIGHTS["ceiling"] * above.sum() + WEIGHTS["power"] * over.sum()
        return running.sum() + 0.1 * changes @ changes / dt + penalty

    def room(z):
        forces, _, x, v, changes, above, over = parts(z)
        soft = (ceiling - x)[[3, 6]] + above, 0.1 - forces * v[:-1] + over
        return np.concatenate([RATE - changes, RATE + changes, 0.9 - v[1:-1], *soft])

    bounds = [(-1, each) for each in most] + [(0.1, 0.5)] + [(0, None)] * (N + 2)
    first = np.r_[np.zeros(N), 0.2, np.zeros(N + 2)]
    return scipy.optimize.minimize(total, first, bounds=bounds, constraints={"type": "ineq", "fun": room}, tol=1e-13)


@pytest.mark.parametrize("previous", [None, -0.2])
def test_it_agrees_with_single_shooting(previous):
    (action, memory, result), expected = first_step(previous, data()), by_slsqp(previous, data())
    assert result.success and result.x.keys() == {"state", "control", "parameters", "slack"}
    assert_allclose(result.fun, expected.fun, rtol=1e-7)
    assert_allclose(np.r_[result.x["control"][:, 0], result.x["parameters"]["dt"]], expected.x[: N + 1], atol=1e-4)
    assert_allclose(action[0], 0.9 if previous is None else previous + RATE)
    slack = jax.device_get(result.x["slack"])
    assert slack["ineq"]["speed"] is None and slack["ineq"]["power"].max() > 0.1
    assert slack["state_bounds"].shape == (N, 1) and slack["state_bounds"][-1] > 0.1
    assert memory.plan["parameters"] == result.x["parameters"] and (memory.plan["previous"] == action).all()


def test_a_closed_loop_keeps_its_rate_through_failures_and_its_bounds_before_that():
    memory, state, actions = with_previous(-0.5), START, [-0.5]
    for k in range(8):
        given = data(most=-0.8 if k == 5 else 0.9)
        action, memory, result = CONTROLLER.step(memory, state * (np.nan if k in (2, 3) else 1), given)
        assert result.success == (k not in (2, 3, 5)) and (k != 5 or "the rate limit of control[0]" in result.message)
        state, memory = np.asarray(step(state, action, {"dt": 0.1}, None)), pickle.loads(pickle.dumps(memory))
        actions.append(float(action[0]))
    changes = np.diff(actions)
    assert actions[6] == -0.8 and changes[5] < -RATE and (np.abs(np.delete(changes, 5)) <= RATE + 1e-12).all()


@pytest.mark.parametrize("most", [np.nan, -INF, -2.0])
def test_bounds_without_room_fail_a_step_and_leave_its_action_finite(most):
    action, memory, result = first_step(0.0, data() | {"most": PerStep(np.full(N, most))})
    assert result.status == Status.INVALID_INPUT and memory.failures == 1 and np.isfinite(action).all()


def test_the_derivative_reaches_the_previous_control_and_a_bound_in_args():
    def outcome(inputs):
        given = data() | {"most": PerStep(inputs[1] * np.linspace(1, 0.5, N))}
        memory = with_previous(0.0)
        memory = memory._replace(plan=memory.plan | {"previous": inputs[0] * np.array([1, 0])})
        action, _, result = CONTROLLER.step(memory, START, given)
        return action[0] + result.x["state"][-1, 0] + result.x["parameters"]["dt"]

    at, moves = np.array([-0.2, 0.6]), 1e-5 * np.eye(2)
    expected = [(outcome(at + move) - outcome(at - move)) / 2e-5 for move in moves]
    assert np.abs(expected).min() > 0.01
    assert_allclose(jax.jit(jax.grad(outcome))(at), expected, rtol=1e-4)


def line(step=lambda x, u, *_: x + u, cost=lambda x, u, *_: jnp.sum(x**2 + u**2), horizon=3, **options):
    return control.Problem(step, cost, horizon, **{"control_bounds": (-1, 1)} | options)


def bounds_of(problem, state=0.0, args=(), guess=None):
    shooting, _, args = problem._prepare(state, args, guess)
    return jax.device_get(shooting.bounds(args))


ROWS = np.array([1.0, 2, INF, 4])


@pytest.mark.parametrize(
    ("bounds", "args"),
    [
        ((None, PerStep(ROWS)), ()),
        (PerStep((None, ROWS)), ()),
        ((None, {"a": PerStep(list(ROWS))}), ()),
        (lambda top: (None, top), PerStep(ROWS)),
        (lambda top: (None, PerStep(top)), ROWS),
        ((None, lambda top, k: {"a": top * k}), (PerStep(ROWS), 1)),
    ],
)
def test_each_spelling_of_a_bound_gives_row_k_to_step_k(bounds, args):
    lower, upper = bounds_of(line(state_bounds=bounds, control_bounds=bounds), {"a": np.zeros(2)}, args)
    assert (lower["state"]["a"] == -INF).all() and (upper["state"]["a"].T == [INF, 2, INF, 4]).all()
    assert (jax.tree.leaves(upper["control"])[0] == ROWS[:3]).all()


def test_a_hard_entry_beside_soft_ones_stays_a_bound_or_has_no_room_for_its_slack():
    weights = {"state_bounds": [INF, 1], "final_eq": [1, None]}
    upper = bounds_of(line(state_bounds=(None, 2), final_eq=lambda x: x, soft=weights), np.zeros(2))[1]
    assert (upper["state"][1:] == [2, INF]).all() and upper["slack"]["state_bounds"].shape == (3, 1)
    assert (upper["slack"]["final_eq"]["above"] == [INF, 0]).all()


def test_an_equality_of_the_given_state_alone_is_left_out_at_the_first_step():
    """The second row repeats the first."""
    problem = line(cost=lambda x, u: u @ u + (x[0] - 1) ** 2, eq=lambda x, u: (x[0] - x[1]) * jnp.array([1, 2]))
    result = problem.solve([0.5, 0.0], guess={"control": np.zeros((3, 2))}, method="interior-point")
    assert result.success and result.multipliers.eq["path"].shape == (3, 2)
    assert_allclose(result.x["state"][1:3, 0], result.x["state"][1:3, 1], atol=1e-8)


def test_a_part_of_the_first_state_that_is_none_is_chosen_within_its_bounds():
    problem = control.Problem(
        lambda x, noise, y: {"at": x["at"] + x["speed"], "speed": x["speed"] + noise},
        lambda x, noise, y: (x["at"] - y) ** 2 + noise**2,
        4,
        state_bounds=(None, {"at": None, "speed": 3.0}),
        control=0.0,
    )
    estimator, state = control.Controller(problem), {"at": 0.0, "speed": None}
    guess = {"state": {"at": 0.0, "speed": np.zeros(5)}}
    memory = estimator.init(state, PerStep(2.0 * np.arange(4)), guess)
    assert_allclose(memory.plan["state"]["speed"], 2, atol=1e-7)
    result = estimator.step(memory, state, PerStep(5.0 * np.arange(4)))[2]
    assert result.success and result.x["state"]["speed"][0] == 3 and result.x["state"]["at"][0] == 0


def test_a_final_time_is_found_from_rough_guesses_in_si_units():
    """Bryson and Ho's transfer to the orbit of Mars, with a thrust that can only be steered."""
    sun, earth, steps = 1.327e20, 1.496e11, 20

    def rate(x, angle, time):
        radius, outward, along = x[:3]
        pull, thrust = along**2 / radius - sun / radius**2, 3.78 / x[3]
        turn = -outward * along / radius
        return time * jnp.array([outward, pull + thrust * jnp.sin(angle), turn + thrust * jnp.cos(angle), -6.77e-5])

    first, last = (np.array([r, 0, np.sqrt(sun / r), mass]) for r, mass in ((earth, 4536), (1.525 * earth, 3400)))
    problem = control.Problem(
        control.rk4(rate, 1 / steps),
        lambda x, angle, time: time / steps,
        steps,
        final_eq=lambda x, time: (x - last)[:3],
        parameters=1e7,
        parameter_bounds=(0, None),
    )
    guess = {"state": np.linspace(first, last, steps + 1), "control": np.linspace(0.5, 5.5, steps)}
    for time in (5e6, 1.5e7, 3e7):
        result = problem.solve(first, guess=guess | {"parameters": time}, method="interior-point", max_iter=100)
        assert result.success and 192 < result.fun / 86400 < 195


def test_the_plot_follows_bounds_that_vary():
    from matplotlib.figure import Figure

    result = first_step(None, data())[2]
    states, controls = jaxsqp.plot.trajectory(result, WHOLE, args=data(), dt=0.5, axes=Figure().subplots(2))
    assert_allclose(states.lines[1].get_ydata(), [np.nan, np.nan, np.nan, 0.2, np.nan, np.nan, 0.5])
    assert_allclose(controls.lines[2].get_ydata()[:-1], data()["most"].data)


def test_explain_counts_the_parameters_and_the_slacks():
    assert jaxsqp.explain(WHOLE, START, data(), previous=np.zeros(2)).variables == 2 * (N + 1) + 2 * N + 1 + 2 * N


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: line(parameter_bounds=(0, 1)), ValueError, "Give the parameters' guess too"),
        (lambda: line(parameters=np.nan).solve(0.0), ValueError, "parameters must be finite"),
        (lambda: line(parameters=1.0, parameter_bounds=(PerStep(ROWS), None)), ValueError, "cannot be PerStep"),
        (lambda: line(parameters=1.0, parameter_bounds=(2, 1)).solve(0.0), ValueError, "no room for parameters"),
        (lambda: line(step=lambda x, u: x, parameters=1.0).solve(0.0), TypeError, r"control, parameters, \*args"),
        (lambda: line().solve(0.0, guess={"parameters": 1.0}), ValueError, "the problem has none"),
        (lambda: line(rate_bounds=1.0), ValueError, "rate_bounds must be one pair"),
        (lambda: line(rate_cost=jnp.square).solve(0.0, previous=np.nan), ValueError, "previous must be a whole"),
        (lambda: line(rate_cost=jnp.square).solve(0.0, previous=[0, 0]), ValueError, "previous does not fit"),
        (lambda: line(state_bounds=(PerStep(ROWS[:2]), None)), ValueError, "one row for each of the 3 steps"),
        (lambda: line(state_bounds=(3, PerStep(ROWS[::-1]))).solve(0.0), ValueError, "no room for state at step 2"),
        (lambda: line(control_bounds=lambda top: (0, top)).solve(0.0, -1.0), ValueError, "no room for control"),
        (lambda: line(state_bounds=lambda x, top: (0, top)).solve(0.0, 1.0), TypeError, r"state_bounds\(\*args\)"),
        (lambda: line(soft={"ineqs": 1.0}), ValueError, "Did you mean 'ineq'"),
        (lambda: line(soft={"ineq": 1.0}), ValueError, "which this problem lacks"),
        (lambda: line(eq=jnp.add, soft={"eq": [1, 0]}), ValueError, r"soft\['eq'\]\[1\] must be a positive weight"),
        (lambda: line(eq=jnp.add, soft={"eq": {"a": 1}}).solve(0.0), ValueError, r"soft\['eq'\] does not fit"),
        (lambda: line().solve(None), ValueError, "the first state is free"),
        (lambda: line().solve(None, guess={"state": 0.0}), ValueError, "must have 4 rows"),
        (lambda: line().solve({"a": 0.0, "b": None}), TypeError, r"free only if guess\['state'\]"),
        (lambda: CONTROLLER.step(cold_memory(), None, data()), ValueError, "None in the same parts"),
    ],
)
def test_bad_input_is_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_a_real_time_loop_in_float32_keeps_the_rate_and_nears_the_full_solve():
    def loop(first, previous):
        def advance(carry, _):
            action, memory, _ = controller.step(*carry, data())
            return (memory, step(carry[1], action, {"dt": 0.1}, None)), (action[0], memory.failures)

        first = first._replace(plan=first.plan | {"previous": previous})
        return jax.lax.scan(advance, (first, jnp.zeros(2)), length=6)[1]

    controller, (full, memory, _) = control.Controller(WHOLE, iterations=2), first_step(-0.2, data())
    single = jax.tree.map(lambda leaf: np.asarray(leaf, "f4" if leaf.dtype == float else leaf.dtype), memory)
    previous = np.array([[-0.2, 0], [-0.9, 0]], "f4")
    with jax.enable_x64(False):
        single = single._replace(warm_start=single.warm_start._replace(hessian=None))
        forces, failures = jax.device_get(jax.jit(jax.vmap(loop, (None, 0)))(single, previous))
    assert forces.dtype == "f4" and not failures.any()
    assert (np.abs(np.diff(forces, prepend=previous[:, :1])) <= RATE + 1e-6).all()
    assert_allclose(forces[0, 0], full[0], atol=1e-2)
