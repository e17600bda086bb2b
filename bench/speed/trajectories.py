"""Cold solves of the trajectory problems, beside fatrop and IPOPT with their derivatives compiled to C."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bench.common import table
from bench.speed.isolation import isolated
from bench.speed.measure import Options
from bench.speed.report import geometric_mean, number, target
from bench.yardstick.control import PLANTS, first_guess, staged_problem, statement, unicycle
from bench.yardstick.control_peers import PEERS, Answer, peer
from bench.yardstick.judge import SEED

STARTS, REPEATS = 12, 3
HORIZONS, FIRST_ITERATIONS = (50, 500, 5000), 10
BATCH, BATCH_HORIZON = 1024, 20


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The CPU time that a call takes, and what it returns."""
    began = time.process_time()
    answer = jax.block_until_ready(call(*arguments))
    return time.process_time() - began, answer


def as_peer(solve: Callable[..., Any]) -> Callable[..., Answer]:
    def run(*arguments: Any) -> Answer:
        seconds, result = timed(solve, *arguments)
        return Answer(float(result.fun), bool(result.success), int(result.stats.n_iter), seconds)

    return run


def best_of_turns(solvers: dict[str, Callable[[Any], Answer]], cases: list[Any]) -> dict[str, list[Answer]]:
    """Each solver's fastest run on each case. They take turns, so that a busy moment slows them all."""
    turns = [{name: list(map(solve, cases)) for name, solve in solvers.items()} for _ in range(REPEATS)]
    runs = {name: zip(*(turn[name] for turn in turns), strict=True) for name in solvers}
    return {name: [min(each, key=lambda answer: answer.seconds) for each in found] for name, found in runs.items()}


def mean_seconds(answers: list[Answer]) -> float:
    return float(np.mean([answer.seconds for answer in answers]))


def mean_objectives(found: dict[str, list[Answer]]) -> dict[str, float]:
    """Each solver's, over the cases that every solver solved."""
    common = np.all([[answer.solved for answer in answers] for answers in found.values()], axis=0)
    return {solver: np.mean([each.objective for each in answers], where=common) for solver, answers in found.items()}


def summary(name: str, found: dict[str, list[Answer]]) -> list[list[str]]:
    """A table's rows."""
    objectives = mean_objectives(found)
    return [
        [
            name,
            solver,
            number(1e3 * mean_seconds(answers)),
            number(np.mean([answer.iterations for answer in answers])),
            f"{sum(answer.solved for answer in answers)} of {len(answers)}",
            f"{objectives[solver]:.4f}",
        ]
        for solver, answers in found.items()
    ]


HEADER = ["Model", "Solver", "ms a solve", "Iterations", "Solved", "Mean objective"]


def cold_runs(name: str) -> dict[str, list[Answer]]:
    import jaxsqp

    plant = PLANTS[name]()
    starts = plant.draw(np.random.default_rng(SEED), STARTS)
    arguments, problem = statement(plant, starts[0]), staged_problem(plant)
    solvers = {
        "minimize": as_peer(lambda case: jaxsqp.minimize(**arguments | {"x0": case[1], "args": case[:1]})),
        "control.Problem": as_peer(lambda case: problem.solve(case[0])),
        **{other: lambda case, run=peer(plant, other): run(*case) for other in PEERS},  # noqa: B008
    }
    return best_of_turns(solvers, [(start, first_guess(plant, start)) for start in starts])


def cold_solves(options: Options, images: Path) -> str:
    """Cold solves of three trajectory problems, against fatrop and IPOPT."""
    results = {name: isolated(cold_runs, name) for name in PLANTS}
    seconds = [{solver: mean_seconds(answers) for solver, answers in found.items()} for found in results.values()]
    ratios = [min(each[other] for other in PEERS) / each["minimize"] for each in seconds]
    staged = geometric_mean(each["control.Problem"] / each["minimize"] for each in seconds)
    targets = [
        target("Times faster than the faster peer, geometric mean", geometric_mean(ratios), at_least=2),
        target("The least of those ratios", min(ratios), at_least=1),
        target("Time of control.Problem over that of minimize", staged, at_most=1),
    ]
    rows = [row for name, found in results.items() for row in summary(name, found)]
    return f"## Cold solves from {STARTS} starts, on one core\n\n{table(HEADER, rows, 2)}\n\n" + "\n".join(targets)


def iteration_seconds(name: str, steps: int) -> float:
    """Over a solve's first iterations, so that every horizon is timed on the same kind of work."""
    plant = PLANTS[name](steps)
    start, problem = plant.draw(np.random.default_rng(SEED), 1)[0], staged_problem(plant)
    solve = as_peer(jax.jit(lambda state: problem.solve(state, method="interior-point", max_iter=FIRST_ITERATIONS)))
    return min((answer := solve(start)).seconds / answer.iterations for _ in range(2 * REPEATS))


def horizons(options: Options, images: Path) -> str:
    """The time of an iteration as a trajectory problem's horizon grows."""
    times = {name: [isolated(iteration_seconds, name, steps) / steps for steps in HORIZONS] for name in PLANTS}
    rows = [[name, *(number(1e6 * seconds) for seconds in found)] for name, found in times.items()]
    growth = max(found[-1] / found[0] for found in times.values())
    text = table(["Model", *(f"{steps:,} steps" for steps in HORIZONS)], rows)
    return f"## µs an iteration and a step, on one core\n\n{text}\n\n" + target("Largest growth", growth, at_most=1.5)


def batch_rates(cores: int) -> dict[str, tuple[float, float, float]]:
    """Solves a second by CPU time, if every core is free; the same by the clock; and the share solved."""
    import jaxsqp

    plant = unicycle(BATCH_HORIZON)
    starts, problem = plant.draw(np.random.default_rng(SEED), BATCH), staged_problem(plant)

    def effort(state: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = problem.solve(state)
        return (result.x["control"] ** 2).sum(), result.success

    found = {}
    for label, function in {"solve": effort, "solve and gradient": jax.grad(effort, has_aux=True)}.items():
        batched, seconds = jaxsqp.batch(function), []
        for _ in range(2 * REPEATS):
            began, (used, (_, solved)) = time.perf_counter(), timed(batched, starts)
            seconds.append([used / cores, time.perf_counter() - began])
        found[label] = *(BATCH / np.min(seconds, axis=0)), float(np.mean(solved))
    for other in PEERS:
        run, cases = peer(plant, other), [(start, first_guess(plant, start)) for start in starts[:64]]
        answers = best_of_turns({other: lambda case, run=run: run(*case)}, cases)[other]
        found[other] = cores / mean_seconds(answers), np.nan, float(np.mean([answer.solved for answer in answers]))
    return found


def batches(options: Options, images: Path) -> str:
    """A batch of short trajectory problems with their gradients, against fatrop and IPOPT."""
    found = isolated(batch_rates, options.cores, cores=options.cores)
    rows = [[label, *map(number, rates), f"{share:.1%}"] for label, (*rates, share) in found.items()]
    ratio = found["solve and gradient"][0] / max(found[other][0] for other in PEERS)
    return "\n\n".join(
        [
            f"## {BATCH:,} unicycles of {BATCH_HORIZON} steps, on {options.cores} cores",
            table(["Solver", "Problems a second, by CPU time", "By the clock", "Solved"], rows),
            target("Rate with the gradient, over the faster peer's without", ratio, at_least=4),
        ]
    )
