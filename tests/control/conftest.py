"""One cart for most of the tests, since each distinct problem compiles for seconds."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxsqp import control

HORIZON, DT, DRAG, MOST_FORCE, WALL, MOST_POWER = 10, 0.2, 0.1, 2.0, 1.0, 1.5


def rate(state, force, *_):
    return {"position": state["speed"], "speed": force[0] - DRAG * state["speed"] ** 3}


def cost(state, force, data):
    return (state["position"] - data["goal"]) ** 2 + 0.1 * state["speed"] ** 2 + data["effort"] * force @ force


def limits(state, force, data):
    """The wall does not involve the control, and the power does."""
    return {"wall": state["position"] - WALL, "both": [-3 - state["position"], force[0] * state["speed"] - MOST_POWER]}


def problem(**options):
    statement = {
        "final_cost": lambda state, data: 5 * (state["position"] - data["goal"]) ** 2,
        "ineq": limits,
        "final_ineq": lambda state, data: state["position"] - WALL,
        "final_eq": lambda state, data: state["speed"],
        "state_bounds": ({"position": None, "speed": -1.0}, None),
        "control_bounds": ([-MOST_FORCE], [MOST_FORCE]),
    }
    return control.Problem(control.rk4(rate, DT), cost, HORIZON, **statement | options)


def data(goal=0.8, effort=0.05):
    return {"goal": control.PerStep(goal * np.linspace(0.5, 1, HORIZON + 1)), "effort": effort}


@pytest.fixture(scope="session")
def cart():
    def state(position, speed):
        return {"position": position, "speed": speed}

    return SimpleNamespace(**globals(), hard=problem(), state=state)
