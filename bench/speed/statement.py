"""Control problems with parameters: the shuttle's re-entry beside IPOPT, and a whole statement as its horizon grows."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.common import table
from bench.speed.isolation import isolated
from bench.speed.measure import Options
from bench.speed.report import number, target
from bench.speed.trajectories import FIRST_ITERATIONS, REPEATS, timed
from bench.yardstick import shuttle
from bench.yardstick.control_peers import Answer

FINAL_TIMES = (500.0, 1000.0, 1500.0, 2000.0, 2500.0)
# Further constant controls for the guess, in degrees. At zero the lift points down.
OTHER_CONTROLS = ((0, 0), (20, 0), (30, -30), (10, -60))
OURS, PEER = "jaxsqp", "IPOPT"
HORIZONS = (100, 1000, 4000)


class Reentries(NamedTuple):
    """Each solver's answer from each final time, and jaxsqp's from the other controls."""

    answers: dict[str, list[Answer]]
    others: list[Answer]


def reentries() -> Reentries:
    solvers = {OURS: shuttle.by_jaxsqp(), PEER: shuttle.by_ipopt()}
    answers: dict[str, list[Answer]] = {name: [] for name in solvers}
    for guess in map(shuttle.guess, FINAL_TIMES):
        for name, solve in solvers.items():
            first = solve(guess)
            again = [solve(guess) for _ in range(REPEATS - 1)] if first.solved else []
            answers[name].append(min([first, *again], key=lambda answer: answer.seconds))
    others = [solvers[OURS](shuttle.guess(time, *angles)) for angles in OTHER_CONTROLS for time in FINAL_TIMES]
    return Reentries(answers, others)


def times_faster(found: Reentries, peer: str) -> float:
    """Over the guesses that both solve."""
    pairs = [pair for pair in zip(found.answers[OURS], found.answers[peer], strict=True) if all(a.solved for a in pair)]
    return sum(theirs.seconds for _, theirs in pairs) / sum(ours.seconds for ours, _ in pairs) if pairs else np.nan


def reentry_table(found: Reentries) -> str:
    def cells(answers: list[Answer]) -> list[str]:
        solved = [answer for answer in answers if answer.solved]
        means = np.mean([(each.iterations, 1e3 * each.seconds) for each in solved] or [(np.nan, np.nan)], axis=0)
        return [f"{len(solved)} of {len(answers)}", *map(number, means)]

    rows = [
        [name, *cells(answers), "" if name == OURS else number(times_faster(found, name))]
        for name, answers in found.answers.items()
    ]
    rows.append([f"{OURS}, from four other controls", *cells(found.others), ""])
    return table(["Solver", "Solved", "Iterations", "ms a solve", "jaxsqp is faster by"], rows)


def reentry(options: Options, images: Path) -> str:
    """The shuttle's re-entry from rough guesses, against IPOPT on a collocation."""
    found = isolated(reentries)
    targets = [
        target("Guesses solved", sum(answer.solved for answer in found.answers[OURS]), at_least=len(FINAL_TIMES)),
        target("Times faster than IPOPT", times_faster(found, PEER), at_least=5),
    ]
    return f"## The shuttle's re-entry, on one core\n\n{reentry_table(found)}\n\n" + "\n".join(targets)


def whole_statement(steps: int) -> tuple[Any, Any, tuple[Any, ...]]:
    """A point that must pass a disc quickly, stated with all that a problem can have; its start; and its args."""
    import jax.numpy as jnp

    from jaxsqp import control

    def rate(state: Any, thrust: Any, shared: Any, *_: Any) -> Any:
        drag = 0.1 * state[2:] * (state[2:] @ state[2:])
        return shared["duration"] * jnp.concatenate([state[2:], shared["engine"] * thrust[:2] - drag])

    def limits(state: Any, *_: Any) -> dict[str, Any]:
        return {"disc": 0.25 - (state[0] - 1) ** 2 - (state[1] - 0.8) ** 2, "speed": state[2:] @ state[2:] - 2}

    problem = control.Problem(
        control.rk4(rate, 1 / steps),
        lambda state, thrust, shared, ceiling: shared["duration"] * (1 + 0.1 * thrust @ thrust) / steps,
        steps,
        final_cost=lambda state, shared, ceiling: shared["engine"] ** 2,
        rate_cost=lambda change, shared, ceiling: 1e-3 * steps * change @ change,
        eq=lambda state, thrust, shared, ceiling: thrust[2] - thrust[0] * state[2] - thrust[1] * state[3],
        ineq=limits,
        final_eq=lambda state, shared, ceiling: state - jnp.array([2.0, 2.0, 0.0, 0.0]),
        state_bounds=lambda ceiling: (None, [None, ceiling, None, None]),
        control_bounds=(-np.ones(3), control.PerStep(np.linspace(1, 2, steps))),
        rate_bounds=(-20 / steps, 20 / steps),
        parameters={"duration": 4.0, "engine": 1.0},
        parameter_bounds=(0.1, 10),
        soft={"state_bounds": 100 / steps, "ineq": {"speed": 100 / steps}},
    )
    ceiling = np.where(np.arange(steps + 1) < steps / 4, 0.3, np.inf)
    return problem, np.zeros(4), (control.PerStep(ceiling),)


class Horizon(NamedTuple):
    """The seconds of the first call, and those of an iteration."""

    first: float
    iteration: float


def horizon(steps: int) -> Horizon:
    """Over a solve's first iterations, so that every horizon is timed on the same kind of work."""
    problem, start, args = whole_statement(steps)
    options = {"previous": np.zeros(3), "method": "interior-point", "max_iter": FIRST_ITERATIONS}
    runs = [timed(lambda: problem.solve(start, args, **options)) for _ in range(2 * REPEATS)]
    return Horizon(runs[0][0], min(seconds / int(result.stats.n_iter) for seconds, result in runs))


def horizon_table(found: dict[int, Horizon]) -> str:
    rows = [
        ["The first call, in s", *(number(each.first) for each in found.values())],
        ["An iteration, in µs a step", *(number(1e6 * each.iteration / steps) for steps, each in found.items())],
    ]
    return table(["Steps", *(f"{steps:,}" for steps in found)], rows)


def horizons(options: Options, images: Path) -> str:
    """The time of a problem with parameters, rates and varying bounds, as its horizon grows."""
    found = {steps: isolated(horizon, steps) for steps in HORIZONS}
    first, *_, last = (each.iteration / steps for steps, each in found.items())
    growth = target("Growth of the time for a step", last / first, at_most=1.5)
    return f"## A whole statement, on one core\n\n{horizon_table(found)}\n\n{growth}"
