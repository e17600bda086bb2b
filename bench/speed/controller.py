"""`control.Controller` in disturbed closed loops of the trajectory problems."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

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


def real_time_runs(name: str) -> dict[str, float]:
    from jaxsqp import control

    plant, found = PLANTS[name](), {}
    for label, soft, iterations in (("full", None, None), ("soft", SOFT, None), ("real time", None, 1)):
        controller = control.Controller(staged_problem(plant, soft=soft), iterations)
        steps = list(closed_loops(plant, controller, LOOPS))
        found[label] = sum(plant.running(state, action) for _, state, action, _ in steps) / LOOPS
    seconds = np.min([[timed(controller.step, *each[:2])[0] for each in steps] for _ in range(REPEATS)], axis=0)
    inner = [int(result.stats.n_inner) for *_, result in steps]
    return found | {"median": np.median(seconds), "slowest": seconds.max(), "inner": np.mean(inner)}


def real_time(options: Options, images: Path) -> str:
    """The closed-loop cost of the real-time iteration, and the spread of its time."""
    results = {name: isolated(real_time_runs, name) for name in PLANTS}
    rows = [
        [name, *(f"{r[key]:.3f}" for key in ("full", "soft", "real time"))]
        + [number(value) for value in (1e3 * r["median"], 1e3 * r["slowest"], r["inner"])]
        for name, r in results.items()
    ]
    header = ["Model", "Cost, full solves", "With soft limits", "One iteration", "Median ms", "Slowest ms", "n_inner"]
    excess = max(100 * (r["real time"] / min(r["full"], r["soft"]) - 1) for r in results.values())
    spread = max(r["slowest"] / r["median"] for r in results.values())
    targets = [
        target("Largest excess of the closed-loop cost, in %", excess, at_most=15),
        target("Slowest step over the median", spread, at_most=3),
    ]
    return f"## {LOOPS} loops of {STEPS} steps, on one core\n\n{table(header, rows)}\n\n" + "\n".join(targets)
