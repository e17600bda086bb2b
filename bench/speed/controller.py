"""`control.Controller` in disturbed closed loops of the trajectory problems."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from bench.common import table
from bench.speed.isolation import isolated
from bench.speed.measure import Options
from bench.speed.report import number, target
from bench.speed.trajectories import HEADER, REPEATS, as_peer, best_of_turns, mean_seconds, summary, timed
from bench.yardstick.control import PLANTS, Plant, staged_problem
from bench.yardstick.control_peers import PEERS, Answer, peer
from bench.yardstick.judge import SEED

# Each step adds this times dt, times a standard normal number, to every entry of the state.
DISTURBANCE = 0.1
LOOPS, STEPS = 10, 100
# Where a disturbance makes the limits infeasible, full solves fail. With this weight on soft limits they do not.
SOFT = 100.0
# The warm steps are a sample of the first loops' steps, since the peers and the cold solves are slow.
WARM_LOOPS, SAMPLED = 3, 8
FULL, FULL_SOFT, EXACT, SQUARES = "full", "full, soft", "Exact", "By `Squares`"


def closed_loops(plant: Plant, controller: Any, loops: int) -> Iterator[tuple]:
    """Every step's memory, state, action and result. The same loop always has the same start and disturbances."""
    generator = np.random.default_rng(SEED)
    for state in plant.draw(generator, LOOPS)[:loops]:
        memory = controller.init(state)
        for noise in generator.normal(size=(STEPS, state.size)):
            action, following, result = controller.step(memory, state)
            yield memory, state, np.asarray(action), result
            state = np.array(plant.advance(state, np.asarray(action), np)) + DISTURBANCE * plant.dt * noise
            memory = following


def warm_runs(name: str) -> dict[str, list[Answer]]:
    from jaxsqp import control

    plant = PLANTS[name]()
    controller = control.Controller(staged_problem(plant))
    sample = [each[:2] for each in closed_loops(plant, controller, WARM_LOOPS)][1::SAMPLED]

    def from_plan(run: Callable) -> Callable[[tuple], Answer]:
        return lambda case: run(case[1], jax.device_get(case[0].plan))

    cold = jax.jit(lambda state: controller.problem.solve(state, method="interior-point"))
    solvers = {
        "warm": as_peer(lambda case: controller.step(*case)[2]),
        "cold": as_peer(lambda case: cold(case[1])),
        **{f"{other} from the plan": from_plan(peer(plant, other)) for other in PEERS},
    }
    found = best_of_turns(solvers, sample)
    # A disturbance can push the plant where no plan keeps the limits. Such a step has no answer to time.
    feasible = np.any([[answer.solved for answer in answers] for answers in found.values()], axis=0)
    return {solver: [a for a, keep in zip(answers, feasible, strict=True) if keep] for solver, answers in found.items()}


def warm_steps(options: Options, images: Path) -> str:
    """A controller's step to convergence, against a cold solve and against fatrop and IPOPT from the shifted plan."""
    results, targets = {name: isolated(warm_runs, name) for name in PLANTS}, []
    for name, found in results.items():
        warm, cold, *others = map(mean_seconds, found.values())
        targets.append(target(f"Times faster than cold, {name}", cold / warm, at_least=3))
        targets.append(target(f"Times faster than the faster peer, {name}", min(others) / warm, at_least=3))
    rows = [row for name, found in results.items() for row in summary(name, found)]
    return f"## Steps of disturbed loops, on one core\n\n{table(HEADER, rows, 2)}\n\n" + "\n".join(targets)


def best_of_three(runs: dict[str, tuple[Any, list[tuple]]]) -> dict[str, np.ndarray]:
    """The seconds of each controller on each of its cases. They take turns, so that a busy moment slows them all."""
    turns = [
        {name: [timed(controller.step, *case)[0] for case in cases] for name, (controller, cases) in runs.items()}
        for _ in range(REPEATS)
    ]
    return {name: np.min([turn[name] for turn in turns], axis=0) for name in runs}


class Loops(NamedTuple):
    """One controller's closed loops: their mean cost, and the seconds and the factorisations of each step."""

    cost: float
    seconds: np.ndarray
    inner: np.ndarray | None = None


def real_time_runs(name: str) -> dict[str, Loops]:
    """A full solve that fails is slow, and is not timed."""
    from jaxsqp import control

    plant = PLANTS[name]()
    controllers = {
        FULL: control.Controller(staged_problem(plant)),
        FULL_SOFT: control.Controller(staged_problem(plant, soft=SOFT)),
        EXACT: control.Controller(staged_problem(plant), 1),
        SQUARES: control.Controller(staged_problem(plant, with_squares=True), 1),
    }
    costs, inner, runs = {}, {}, {}
    for label, controller in controllers.items():
        steps = list(closed_loops(plant, controller, LOOPS))
        costs[label] = sum(plant.running(state, action) for _, state, action, _ in steps) / LOOPS
        if label in (EXACT, SQUARES):
            inner[label] = np.array([result.stats.n_inner for *_, result in steps])
        if label != FULL_SOFT:
            runs[label] = controller, [step[:2] for step in steps if label != FULL or step[3].success]
    seconds = best_of_three(runs)
    return {label: Loops(costs[label], seconds.get(label, np.zeros(0)), inner.get(label)) for label in controllers}


def cost_ratio(found: dict[str, Loops], label: str) -> float:
    return found[label].cost / min(found[FULL].cost, found[FULL_SOFT].cost)


def speedup(found: dict[str, Loops], label: str, average: Callable = np.median) -> float:
    return average(found[FULL].seconds) / average(found[label].seconds)


def real_time_table(results: dict[str, dict[str, Loops]]) -> str:
    def figures(found: dict[str, Loops], label: str) -> dict[str, str]:
        return {
            "the median step, in ms": number(1e3 * np.median(found[label].seconds)),
            "the slowest step, in ms": number(1e3 * found[label].seconds.max()),
            "times faster than steps to convergence, by the medians": number(speedup(found, label)),
            "by the means": number(speedup(found, label, np.mean)),
            "the closed-loop cost, over that of full solves": f"{cost_ratio(found, label):.3f}",
            "the steps with at most one factorisation": f"{np.mean(found[label].inner <= 1):.0%}",
        }

    rows = []
    for label in EXACT, SQUARES:
        columns = [figures(found, label) for found in results.values()]
        rows += [[label * (not k), what, *(each[what] for each in columns)] for k, what in enumerate(columns[0])]
    return table(["Hessian", "With `iterations=1`", *results], rows, text_columns=2)


def real_time(options: Options, images: Path) -> str:
    """The real-time iteration against steps to convergence: its closed-loop cost, and its time."""
    results = {name: isolated(real_time_runs, name) for name in PLANTS}
    cases = [(found, label) for found in results.values() for label in (EXACT, SQUARES)]
    excess = max(100 * (cost_ratio(*case) - 1) for case in cases)
    spread = max(found[label].seconds.max() / np.median(found[label].seconds) for found, label in cases)
    targets = [
        target("Largest excess of the closed-loop cost, in %", excess, at_most=15),
        target("Slowest step over the median", spread, at_most=3),
        target(
            "Times faster than steps to convergence, the least", min(speedup(*case) for case in cases), at_least=1.5
        ),
    ]
    return f"## {LOOPS} loops of {STEPS} steps, on one core\n\n{real_time_table(results)}\n\n" + "\n".join(targets)
