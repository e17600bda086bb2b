"""Near an equilibrium most slopes are small only because x is. They must not set the units, whatever the user's are."""

import jax
import numpy as np
import pytest

from jaxsqp.model.problem import Point
from jaxsqp.model.units import Seen, variable_units

HORIZON, DT, STATES = 6, 0.1, 6
N = (HORIZON + 1) * STATES
UNITS = {
    "plain": np.ones(STATES),
    "thousandths": np.full(STATES, 1e3),
    "mixed": np.array([1e3, 1e-3, 57.3, 1, 1e3, 1e-3]),
}
WEIGHTS = {"every state": np.ones(STATES), "every other state": np.resize([1.0, 0.0], STATES)}


@jax.jit
def chosen(point, curvature, bound, is_warm):
    seen = Seen.nothing(point.x)._replace(curvature=curvature)
    return variable_units(point, seen, -bound, bound, np.ones(N, bool), True, is_warm)


def logarithms(of_states, weights, distance, is_warm, jump=0.0):
    """Those of the chosen units over the plant's own, for a chain of integrators at this distance from its goal.

    Its terms of second and third order couple each state to all the others. The first state is off by the `jump`.
    """
    generator, units = np.random.default_rng(0), np.tile(of_states, HORIZON + 1)
    x, curvature = distance * generator.normal(size=N), np.tile(weights, HORIZON + 1)
    orders = 1 + np.tril(np.ones((STATES, STATES)))
    step = np.eye(STATES) + DT * np.eye(STATES, k=1) + DT * distance**orders * generator.normal(size=orders.shape)
    jacobian = np.eye(N) - np.kron(np.eye(HORIZON + 1, k=-1), step)
    point = Point(
        x=x * units,
        fun=curvature @ x**2 / 2,
        constraints=np.where(np.arange(N) < STATES, jump, 1e-3 * distance) * units,
        gradient=curvature * x / units,
        jacobian=jacobian * units[:, None] / units,
    )
    return np.log2(chosen(point, curvature / units**2, 10 * units, is_warm) / units)


@pytest.mark.parametrize("is_warm", [True, False])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("units", UNITS)
def test_the_ratios_stay_the_plants_own_as_the_state_dies_away(units, weights, is_warm):
    for distance in 1e-3, 1e-7, 1e-12:
        assert np.ptp(logarithms(UNITS[units], WEIGHTS[weights], distance, is_warm)) <= (8 if distance > 1e-4 else 3)


@pytest.mark.parametrize("units", UNITS)
def test_a_warm_start_is_within_a_unit_of_a_new_measurement(units):
    found = logarithms(UNITS[units], WEIGHTS["every state"], 1e-7, is_warm=True, jump=0.1)
    assert found[:STATES].min() >= np.log2(0.1) and np.ptp(found) <= 8
