"""Stiff chemical reactors, as control problems with `control.radau` and as the same collocation for IPOPT."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bench.yardstick.control import squares
from bench.yardstick.control_peers import STAGE_OPTIONS, Answer, compiled_solver

STAGES = 3


class Reactor(NamedTuple):
    """A model over `steps` intervals of `dt`. Its functions take the state and the control as lists of scalars.

    Attributes:
        rate: (state, control, m) -> the state's derivative in time, where the module `m` has `exp`.
        rest: the control of the first guess.
        draw: (generator, count) -> initial states.
        algebraic: the number of entries, at the state's end, for which `rate` gives a residual.
    """

    steps: int
    dt: float
    rate: Callable
    running: Callable
    state_bounds: tuple[Sequence[float], Sequence[float]]
    control_bounds: tuple[Sequence[float], Sequence[float]]
    rest: Sequence[float]
    draw: Callable
    algebraic: int = 0


def tank(steps: int = 50) -> Reactor:
    """A cooled, stirred tank, taken from its cold steady state to the unstable one. Times are in minutes.

    A turns into B and back 10⁵ times a minute, and B gives off heat as it decays. The state is their concentrations and
    the temperatures of the tank and its jacket. The controls are the feed and the coolant's temperature.
    """

    def rate(x: list[Any], u: list[Any], m: Any) -> list[Any]:
        (a, b, temperature, jacket), (feed, coolant) = x, u
        exchange, decay = 1e5 * (a - b), 1.44e11 * m.exp(-8750 / temperature) * b
        heating = feed * (350 - temperature) + 209 * decay + 2.09 * (jacket - temperature)
        cooling = 40 * (coolant - jacket) + 4 * (temperature - jacket)
        return [feed * (1 - a) - exchange, exchange - decay - feed * b, heating, cooling]

    def draw(generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.uniform([0.4, 0.35, 315, 295], [0.5, 0.45, 330, 305], (count, 4))

    return Reactor(
        steps,
        dt=5 / steps,
        rate=rate,
        running=lambda x, u: squares([x[1] - 0.25, x[2] - 350, u[0] - 1, u[1] - 295], [100, 0.01, 1, 0.001]),
        state_bounds=([0, 0, 280, 250], [1, 1, 360, 360]),
        control_bounds=([0.5, 270], [1.5, 330]),
        rest=[1.0, 295.0],
        draw=draw,
    )


def robertson(steps: int = 50) -> Reactor:
    """Robertson's kinetics in a tank with a feed and a catalyst, which is to hold a level of the product."""

    def rate(x: list[Any], u: list[Any], m: Any) -> list[Any]:
        (a, b, c), (feed, catalyst) = x, u
        slow, fast, back = 0.04 * catalyst * a, 3e7 * b**2, 1e4 * b * c
        return [feed * (1 - a) - slow + back, slow - back - fast - feed * b, fast - feed * c]

    def draw(generator: np.random.Generator, count: int) -> np.ndarray:
        product = generator.uniform(0, 0.2, count)
        return np.column_stack([1 - product, np.zeros(count), product])

    return Reactor(
        steps,
        dt=50 / steps,
        rate=rate,
        running=lambda x, u: squares([x[2] - 0.4, u[0] - 0.02, u[1] - 1], [100, 100, 0.1]),
        state_bounds=([-np.inf] * 3, [np.inf] * 3),
        control_bounds=([0, 0.2], [0.1, 5]),
        rest=[0.02, 1.0],
        draw=draw,
    )


def buffered(steps: int = 50) -> Reactor:
    """A fed batch in which an acid forms and its protons speed the reaction. The dissociation is algebraic.

    The state is the reactant, the acid, the base, the temperature and the protons. The controls feed the base and heat.
    """

    def rate(x: list[Any], u: list[Any], m: Any) -> list[Any]:
        (reactant, acid, base, temperature, protons), (feed, heat) = x, u
        reaction = 30 * m.exp(15 - 4800 / temperature) * (protons + 0.002) * reactant
        heating = 40 * reaction + 5 * (300 + heat - temperature)
        charge = (protons + base) * (protons + 0.01) - 0.01 * acid
        return [-reaction, reaction, feed - 200 * base * protons, heating, charge]

    def draw(generator: np.random.Generator, count: int) -> np.ndarray:
        return generator.uniform([0.9, 0.05, 0, 295, 0.02], [1.1, 0.1, 0.01, 305, 0.02], (count, 5))

    return Reactor(
        steps,
        dt=5 / steps,
        rate=rate,
        running=lambda x, u: squares([x[0], *u], [10, 1, 0.001]),
        state_bounds=([-np.inf] * 5, [np.inf, np.inf, np.inf, 315, np.inf]),
        control_bounds=([0, -20], [1, 30]),
        rest=[0.1, 0.0],
        draw=draw,
        algebraic=1,
    )


def tube(steps: int = 30, cells: int = 12) -> Reactor:
    """A tubular reactor with diffusion, in finite volumes. The state is their conversions, then their temperatures.

    The controls are the temperatures of the wall's two halves, and the outlet is to reach a conversion.
    """

    def transport(values: list[Any]) -> list[Any]:
        before, after = [0, *values[:-1]], [*values[1:], values[-1]]
        return [
            cells * (left - own) + 0.5 * cells**2 * (left - 2 * own + right)
            for left, own, right in zip(before, values, after, strict=True)
        ]

    def rate(x: list[Any], u: list[Any], m: Any) -> list[Any]:
        conversions, temperatures = x[:cells], x[cells:]
        reactions = [(1 - c) * m.exp(t / (1 + t / 20)) for c, t in zip(conversions, temperatures, strict=True)]
        walls = [3 * (u[2 * k // cells] - t) for k, t in enumerate(temperatures)]
        sources = [*reactions, *(2 * reaction + wall for reaction, wall in zip(reactions, walls, strict=True))]
        flows = transport(conversions) + transport(temperatures)
        return [flow + source for flow, source in zip(flows, sources, strict=True)]

    return Reactor(
        steps,
        dt=3 / steps,
        rate=rate,
        running=lambda x, u: squares([x[cells - 1] - 0.8, *u], [100, 0.1, 0.1]),
        state_bounds=([-np.inf] * 2 * cells, [np.inf] * cells + [1.8] * cells),
        control_bounds=([-2, -2], [3, 3]),
        rest=[0.0, 0.0],
        draw=lambda generator, count: generator.uniform(0, 0.2, (count, 2)).repeat(cells, axis=1),
    )


REACTORS = {build.__name__: build for build in (tank, robertson, buffered, tube)}


def _is_algebraic(reactor: Reactor) -> np.ndarray:
    size = len(reactor.state_bounds[0])
    return np.arange(size) >= size - reactor.algebraic


def radau_problem(reactor: Reactor) -> Any:
    from jaxsqp import control

    def rate(state: Any, action: Any) -> Any:
        return jnp.stack(reactor.rate(list(state), list(action), jnp))

    return control.Problem(
        control.radau(rate, reactor.dt, STAGES, algebraic=_is_algebraic(reactor)),
        reactor.running,
        reactor.steps,
        state_bounds=np.array(reactor.state_bounds, float),
        control_bounds=np.array(reactor.control_bounds, float),
        control=reactor.rest,
    )


def ipopt(reactor: Reactor) -> Callable[[np.ndarray], Answer]:
    """start -> the answer, from the same first guess. The next state is the last stage value itself."""
    import casadi as ca

    n, m, is_algebraic = len(reactor.state_bounds[0]), len(reactor.rest), _is_algebraic(reactor)
    slopes = ca.collocation_coeff(ca.collocation_points(STAGES, "radau"))[0]
    x, u, values = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("values", n, STAGES)
    rates = ca.hcat([ca.vcat(reactor.rate(ca.vertsplit(y), ca.vertsplit(u), ca)) for y in ca.horzsplit(values)])
    defects = ca.horzcat(x, values) @ slopes - reactor.dt * rates
    defects = ca.vcat([(rates if flag else defects)[k, :] for k, flag in enumerate(is_algebraic)])
    collocation = ca.Function("collocation", [x, u, values], [ca.vec(defects)], STAGE_OPTIONS)
    running = ca.Function("running", [x, u], [reactor.running(ca.vertsplit(x), ca.vertsplit(u))])

    state = start = ca.MX.sym("start", n)
    variables, rows, cost = [], [], 0
    for _ in range(reactor.steps):
        action, stages = ca.MX.sym("u", m), [ca.MX.sym("y", n) for _ in range(STAGES)]
        variables += [action, *stages]
        rows.append(collocation(state, action, ca.hcat(stages)))
        cost += running(state, action)
        state = stages[-1]
    problem = {"x": ca.vcat(variables), "p": start, "f": cost, "g": ca.vcat(rows)}
    solver = compiled_solver("ipopt", problem, [True] * problem["g"].numel())
    lower, upper = (
        ca.DM(np.tile(np.r_[controls, np.full(n * (STAGES - 1), free), states], reactor.steps))
        for controls, states, free in zip(reactor.control_bounds, reactor.state_bounds, (-np.inf, np.inf), strict=True)
    )

    def run(start: np.ndarray) -> Answer:
        guess, p = ca.DM(np.tile(np.r_[reactor.rest, np.tile(start, STAGES)], reactor.steps)), ca.DM(start)
        began = time.process_time()
        found = solver(x0=guess, p=p, lbx=lower, ubx=upper, lbg=0, ubg=0)
        seconds, stats = time.process_time() - began, solver.stats()
        return Answer(float(found["f"]), stats["success"], stats["iter_count"], seconds)

    return run
