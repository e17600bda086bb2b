"""The filter, against the equations of Wächter and Biegler (2006)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp.methods.globalization.filter import CAPACITY, Filter, Measures, Step

EMPTY = Filter.empty(jnp.ones(()))


@jax.jit
def judged(filter, old, new, slope, size):
    step = Step(Measures(*old), Measures(*new), slope, size)
    return filter.accepts(step), step.augments_filter


@pytest.mark.parametrize(
    ("old", "new", "slope", "size", "accepted", "augments"),
    [
        pytest.param((1.0, 0.0), (0.5, 9.0), 1.0, 1.0, True, True, id="a lower infeasibility is enough"),
        pytest.param((1.0, 0.0), (9.0, -0.1), -0.1, 1.0, True, True, id="so is a lower objective"),
        pytest.param((1.0, 0.0), (1 - 5e-6, -5e-9), 1.0, 1.0, False, True, id="but not within the margins"),
        pytest.param((1.0, 0.0), (2e4, -9.0), -9.0, 1.0, False, False, id="nor beyond the largest infeasibility"),
        pytest.param((1e-5, 0.0), (0.0, 1e-3), -1.0, 1.0, False, True, id="near feasibility the objective must fall"),
        pytest.param((1e-5, 0.0), (1e-3, -0.5), -1.0, 1.0, True, False, id="and then the filter stays as it is"),
        pytest.param((1e-5, 0.0), (0.0, 1e-3), -1.0, 1e-6, True, True, id="unless the step is too short to switch"),
        pytest.param((1e-3, 0.0), (0.0, 1e-3), -1.0, 1.0, True, True, id="or the infeasibility is not small"),
        pytest.param((0.0, 0.0), (0.0, -5e-9), -1.0, 1.0, False, True, id="Armijo's condition asks for a share"),
        pytest.param((1.0, 0.0), (np.nan, -1.0), -1.0, 1.0, False, False, id="a NaN is refused"),
    ],
)
def test_a_step_is_judged_as_in_the_paper(old, new, slope, size, accepted, augments):
    assert tuple(map(bool, judged(EMPTY, old, new, slope, size))) == (accepted, augments)


@jax.jit
def filled(points):
    return jax.lax.scan(lambda filter, point: (filter.add(Measures(*point), True), None), EMPTY, points)[0]


def admitted(filter, points):
    return np.asarray(jax.vmap(lambda point: filter.admits(Measures(*point)))(points))


def test_it_refuses_exactly_what_an_entry_dominates():
    random = np.random.default_rng(0)
    entries, trials = random.random((40, 2)), random.random((2000, 2)) ** 2
    with_margins = entries - entries[:, :1] * [1e-5, 1e-8]
    dominated = (trials[:, None] >= with_margins).all(axis=2).any(axis=1)
    assert 100 < dominated.sum() < 1900
    assert (admitted(filled(entries), trials) == ~dominated).all()


def test_a_full_filter_forgets_its_least_feasible_entry():
    infeasibilities = np.arange(CAPACITY + 1, 0.0, -1)
    entries = np.c_[infeasibilities, -infeasibilities]
    assert admitted(filled(entries), entries).tolist() == [True] + [False] * CAPACITY


def test_it_changes_only_if_the_condition_holds():
    point = Measures(jnp.ones(()), jnp.zeros(()))
    holding = EMPTY.add(point, True)
    assert not holding.admits(point) and not holding.emptied(False).admits(point)
    assert EMPTY.add(point, False).admits(point) and holding.emptied(True).admits(point)


@pytest.mark.parametrize(
    ("infeasibility", "slope", "least"), [(1.0, 1.0, 1e-5), (1.0, -100.0, 1e-10), (1e-6, -1e6, 1e-6**1.1 / 1e6**2.3)]
)
def test_the_least_step_size_has_the_three_cases_of_the_paper(infeasibility, slope, least):
    found = EMPTY.least_size(Measures(jnp.asarray(infeasibility), jnp.zeros(())), jnp.asarray(slope))
    assert found == pytest.approx(0.05 * least, rel=1e-9, abs=0)
