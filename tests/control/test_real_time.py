"""The real-time iteration, and the interior-point method's warm steps, on a swing-up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import Status, control

MOST_FORCE, TRACK, STEPS = 15.0, 0.8, 60
HANGING = np.array([0.0, 3.1, 0.0, 0.0])
NOISE = 0.003 * np.random.default_rng(0).normal(size=(STEPS, 4))


def rate(x, force):
    sine, cosine = jnp.sin(x[1]), jnp.cos(x[1])
    push = (force + 0.15 * sine * x[3] ** 2 - 2.943 * sine * cosine) / (1 + 0.3 * sine**2)
    return jnp.stack([x[2], x[3], push, 2 * (9.81 * sine - cosine * push)])


def cost(x, force):
    return 0.05 * (x**2 @ np.array([1, 2, 0.1, 0.05]) + 0.02 * force**2)


PROBLEM = control.Problem(
    lambda x, force: x + 0.05 * rate(x + 0.025 * rate(x, force), force),
    cost,
    40,
    final_cost=lambda x: x**2 @ np.array([20, 50, 5, 5]),
    state_bounds=([-TRACK, None, None, None], [TRACK, None, None, None]),
    control_bounds=(-MOST_FORCE, MOST_FORCE),
    soft=100.0,
)
FULL, REAL_TIME = control.Controller(PROBLEM), control.Controller(PROBLEM, iterations=1, inner_iterations=6)
plant = jax.jit(PROBLEM.step)


@pytest.fixture(scope="module")
def first():
    memory = FULL.init(HANGING)
    assert memory.failures == 0
    return memory


def closed_loop(controller, memory, errors=None):
    """The cost, the last state, and each step's result and failures. `errors` are added to measurements, by step."""
    state, total, steps = HANGING, 0.0, []
    for k, noise in enumerate(NOISE):
        force, memory, result = controller.step(memory, state + (errors or {}).get(k, 0.0))
        assert abs(force) <= MOST_FORCE and (memory.failures or force == result.x["control"][0])
        total, state = total + cost(state, float(force)), np.asarray(plant(state, force)) + noise
        steps.append((result, memory.failures))
    return total, state, *jax.tree.map(lambda *leaves: np.stack(leaves), *steps)


def test_one_iteration_a_step_swings_up_as_well_as_full_solves_within_its_bound(first):
    best, _, full, _ = closed_loop(FULL, first)
    assert full.success.all() and np.median(full.stats.n_qp) <= 3

    total, last, results, failures = closed_loop(REAL_TIME, first)
    assert total < 1.02 * best and abs(last[1]) < 0.1 and not failures.any()
    stats = results.stats
    assert (stats.n_iter[1:] == 1).all() and stats.n_inner[1:].min() >= 1 and stats.n_inner.max() <= 6
    assert np.median(stats.n_inner) == 1
    assert stats.n_fun.max() <= 4 and stats.n_hess.max() <= 2


@pytest.mark.parametrize("error", [np.nan, 50.0, 1e8])
def test_it_survives_a_lost_or_wild_measurement(first, error):
    _, last, results, failures = closed_loop(REAL_TIME, first, {45: error})
    assert abs(last[1]) < 0.2 and not failures[46:].any()
    assert (results.status[45] == Status.INVALID_INPUT) == np.isnan(error)


def test_its_derivative_is_close_to_that_of_the_converged_action():
    first = FULL.init(leaning := np.array([0.1, 0.1, 0.0, 0.0]))
    state, way = leaning + 0.002, np.array([1.0, -0.5, 0.3, 0.2])
    slope = jax.jvp(lambda state: REAL_TIME.step(first, state)[0], (state,), (way,))[1]
    forces = [FULL.step(first, state + h * way)[0] for h in (-1e-5, 1e-5)]
    assert abs(slope) > 0.1
    assert_allclose(slope, (forces[1] - forces[0]) / 2e-5, rtol=0.02)
