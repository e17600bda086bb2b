"""A controller acts on a solve that has not converged, if its plan is feasible and better than the old one."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import Status, control
from jaxsqp.control.unfinished import salvaged


def test_a_relu_network_is_controlled_though_its_solves_stall():
    """The best plan holds the control at the kink of the first unit."""
    hidden, output = np.array([[0, 1], [0, -1], [1, 0], [-1, 0.0]]), np.array([0.05, -0.5, -0.1, 0.1])

    def step(x, u):
        return x + output @ jax.nn.relu(hidden @ jax.numpy.stack([x, u - 0.5]))

    problem = control.Problem(step, lambda x, u: (x - 1) ** 2 + u**2, 5, control_bounds=(-1, 1))
    controller, state = control.Controller(problem), 0.0
    memory = controller.init(state)
    assert memory.failures == 0
    for state in (0.0, 0.1, -0.1):
        action, memory, result = controller.step(memory, state)
        assert result.status == Status.STALLED and memory.failures == 0
        assert_allclose(action, 0.5, atol=1e-3)


PROBLEM = control.Problem(
    lambda x, u: x + u,
    lambda x, u: x**2,
    3,
    ineq=lambda x, u: {"hard": -0.5 - x, "soft": u - 0.25},
    control_bounds=(-2, 2),
    rate_bounds=(-1.5, 1.5),
    soft={"ineq": {"soft": 10.0}},
)


@pytest.fixture(scope="module")
def choice():
    shooting, *_ = PROBLEM._prepare(1.0, (), None)
    blank = jax.eval_shape(lambda: PROBLEM.solve(1.0))
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank)

    def plan(controls):
        """Its states are not those that the controls lead to."""
        return shooting.first_guess(np.array(1.0)) | {"control": np.array(controls, float)}

    def choose(old, new, status=Status.STALLED, n_iter=5):
        stats = blank.stats._replace(n_iter=np.array(n_iter, "i4"))
        result = dataclasses.replace(blank, x=plan(new), status=np.array(status, "i4"), stats=stats, _last=None)
        return salvaged(shooting, {}, plan(old), result, shooting.start(np.array(1.0), np.array(0.0)), ())

    return choose


GOOD, POOR = [-1, 0, 0], [-0.5, 0, 0]


@pytest.mark.parametrize(
    ("old", "new", "is_usable"),
    [
        (POOR, GOOD, True),
        (GOOD, GOOD, True),
        (GOOD, POOR, False),
        pytest.param([-1.4, -0.2, 0], [0, 0, 0], True, id="the old one is cheaper, but breaks a hard limit"),
        pytest.param([0, 0, 0], [-1.4, -0.2, 0], False, id="the new one breaks a hard limit"),
        pytest.param(POOR, [-1, 0, -1.6], False, id="the new one breaks the rate"),
        pytest.param(POOR, [-1, 0, 0.5], False, id="the new one pays more for a soft limit"),
        (POOR, [np.nan, 0, 0], False),
    ],
)
def test_both_plans_are_judged_by_what_their_controls_would_do(choice, old, new, is_usable):
    assert choice(old, new).is_usable == is_usable


def test_the_plan_that_is_kept_has_its_true_states_and_slacks(choice):
    plan = choice([0, 0, 0], [-1, 0, 0.3]).plan
    assert_allclose(plan["state"], [1, 0, 0, 0.3])
    assert_allclose(plan["slack"]["ineq"]["soft"], [0, 0, 0.05])


def test_only_a_solve_that_has_searched_and_found_no_fault_counts(choice):
    usable = {status for status in Status if choice(POOR, GOOD, status).is_usable}
    assert usable == {Status.STALLED, Status.MAX_ITER, Status.MAX_TIME, Status.STOPPED}
    assert not choice(POOR, GOOD, Status.MAX_TIME, n_iter=0).is_usable
