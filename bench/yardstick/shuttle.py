"""The space shuttle's re-entry with the greatest cross-range, in SI units.

It is the example of J. T. Betts, Practical Methods for Optimal Control and Estimation Using Nonlinear Programming,
without the limit on heating. The state is (altitude, longitude, latitude, speed, flight-path angle, azimuth), and the
control (angle of attack, bank angle).
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bench.yardstick.control_peers import Answer, compiled_solver

FOOT, SLUG, DEGREE = 0.3048, 14.593903, np.pi / 180
MASS, AREA = 203_000 / 32.174 * SLUG, 2690 * FOOT**2
EARTH_RADIUS, GRAVITY = 20_902_900 * FOOT, 0.14076539e17 * FOOT**3
DENSITY, SCALE_HEIGHT = 0.002378 * SLUG / FOOT**3, 23_800 * FOOT

STEPS = 100
START = np.array([260_000 * FOOT, 0, 0, 25_600 * FOOT, -DEGREE, 90 * DEGREE])
# The altitude, the speed and the flight-path angle are given at the end.
GIVEN, END = np.array([0, 3, 4]), np.array([80_000 * FOOT, 2500 * FOOT, -5 * DEGREE])
STATE_BOUNDS = (
    np.array([0, -np.inf, -89 * DEGREE, FOOT, -89 * DEGREE, -np.inf]),
    np.array([np.inf, np.inf, 89 * DEGREE, np.inf, 89 * DEGREE, np.inf]),
)
CONTROL_BOUNDS = np.array([-90, -89]) * DEGREE, np.array([90, 1]) * DEGREE
# The solution's latitude in degrees and its final time in seconds, to the digits by which a solve is judged.
LATITUDE, FINAL_TIME = 34.141, 2008.6


def rate(state: Any, control: Any, xp: Any) -> list[Any]:
    """`xp` is `jax.numpy` or `casadi`."""
    altitude, _, latitude, speed, path, azimuth = (state[k] for k in range(6))
    attack, bank = control[0] / DEGREE, control[1]
    radius = EARTH_RADIUS + altitude
    gravity = GRAVITY / radius**2
    pressure = DENSITY * xp.exp(-altitude / SCALE_HEIGHT) * speed**2 / 2
    lift = pressure * AREA / MASS * (-0.20704 + 0.029244 * attack)
    drag = pressure * AREA / MASS * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    over_ground = speed * xp.cos(path) / radius
    eastward = over_ground * xp.sin(azimuth) / xp.cos(latitude)
    return [
        speed * xp.sin(path),
        eastward,
        over_ground * xp.cos(azimuth),
        -drag - gravity * xp.sin(path),
        lift * xp.cos(bank) / speed + over_ground - gravity * xp.cos(path) / speed,
        lift * xp.sin(bank) / (speed * xp.cos(path)) + eastward * xp.sin(latitude),
    ]


def guess(final_time: float, attack: float = 17, bank: float = -45) -> dict[str, Any]:
    """A straight line to what is given at the end, under a constant control in degrees."""
    last = START.copy()
    last[GIVEN] = END
    controls = np.tile(np.array([attack, bank]) * DEGREE, (STEPS, 1))
    return {"state": np.linspace(START, last, STEPS + 1), "control": controls, "parameters": final_time}


def is_solution(latitude: float, final_time: float) -> bool:
    return abs(latitude / DEGREE - LATITUDE) <= 5e-4 and abs(final_time - FINAL_TIME) <= 0.05


def by_jaxsqp() -> Callable[[dict[str, Any]], Answer]:
    """Multiple shooting, with one step of RK4 in each interval."""
    import jax
    import jax.numpy as jnp

    from jaxsqp import control

    problem = control.Problem(
        control.rk4(lambda state, angles, duration: duration * jnp.stack(rate(state, angles, jnp)), 1 / STEPS),
        lambda state, angles, duration: 0.0,
        STEPS,
        final_cost=lambda state, duration: -state[2],
        final_eq=lambda state, duration: state[GIVEN] - END,
        state_bounds=STATE_BOUNDS,
        control_bounds=CONTROL_BOUNDS,
        parameters=1000.0,
        parameter_bounds=(0, None),
    )

    def run(plan: dict[str, Any]) -> Answer:
        began = time.process_time()
        result = jax.block_until_ready(problem.solve(START, guess=plan))
        seconds = time.process_time() - began
        solved = bool(result.success) and is_solution(-float(result.fun), float(result.x["parameters"]))
        return Answer(float(result.fun), solved, int(result.stats.n_iter), seconds)

    return run


def by_ipopt() -> Callable[[dict[str, Any]], Answer]:
    """Hermite-Simpson collocation, which has the same order and, in its compressed form, the same variables."""
    import casadi as ca

    symbols = [ca.SX.sym(name, size) for name, size in (("left", 6), ("right", 6), ("control", 2), ("duration", 1))]
    left, right, angles, length = *symbols[:3], symbols[3] / STEPS
    at_left, at_right = (ca.vcat(rate(state, angles, ca)) for state in (left, right))
    at_middle = ca.vcat(rate((left + right) / 2 + length / 8 * (at_left - at_right), angles, ca))
    rows = right - left - length / 6 * (at_left + 4 * at_middle + at_right)
    # Each interval's Jacobian and Hessian are then formed once, symbolically, which is CasADi's fastest way.
    options = {"jac_penalty": 0, "cse": True, "der_options": {"jac_penalty": 0, "cse": True}}
    defect = ca.Function("defect", symbols, [rows], options)

    states, controls = ca.MX.sym("states", 6, STEPS + 1), ca.MX.sym("controls", 2, STEPS)
    duration = ca.MX.sym("duration")
    defects = defect.map(STEPS)(states[:, :-1], states[:, 1:], controls, duration)
    equalities = [ca.vec(defects), states[:, 0] - START, states[GIVEN.tolist(), -1] - END]
    problem = {"x": ca.veccat(states, controls, duration), "f": -states[2, -1], "g": ca.vcat(equalities)}
    solver = compiled_solver("ipopt", problem, [True] * problem["g"].numel())

    def flat(state: Any, control: Any, parameters: float) -> Any:
        rows = np.broadcast_to(state, (STEPS + 1, 6)), np.broadcast_to(control, (STEPS, 2))
        return ca.DM(np.r_[rows[0].ravel(), rows[1].ravel(), parameters])

    lower, upper = map(flat, STATE_BOUNDS, CONTROL_BOUNDS, (0, np.inf))

    def run(plan: dict[str, Any]) -> Answer:
        x0, began = flat(**plan), time.process_time()
        found = solver(x0=x0, lbx=lower, ubx=upper, lbg=0, ubg=0)
        seconds, stats = time.process_time() - began, solver.stats()
        solved = stats["success"] and is_solution(-float(found["f"]), float(found["x"][-1]))
        return Answer(float(found["f"]), solved, stats["iter_count"], seconds)

    return run
