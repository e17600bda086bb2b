"""Time models with long stages: the first answer in a fresh process, and a solve once it is compiled."""

import importlib
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax

from bench.common import table
from bench.speed.isolation import Failed, isolated
from bench.speed.measure import Options
from bench.speed.report import number, target
from bench.yardstick import heavy

WIDEST = "network(256)"
MODELS: dict[str, Callable[[], heavy.Model]] = {
    "arm": heavy.arm,
    **{f"network({width})": partial(heavy.network, width) for width in (16, 32, 64)},
    WIDEST: partial(heavy.network, 256, 50),
}
MOST_SOLVES = 5


class Timing(NamedTuple):
    """Seconds of CPU time."""

    first: float = math.nan
    later: float = math.nan
    iterations: int | str = "-"
    outcome: str = ""


def run(name: str, build: Callable[[heavy.Model], Callable[[], heavy.Answer]], solves: int) -> Timing:
    """Importing the solver and starting JAX's backend come before the clock. Building the problem does not."""
    importlib.import_module("casadi" if build is heavy.ipopt else "jaxsqp.control")
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    model, times, began = MODELS[name](), [], time.process_time()
    solve = build(model)
    for _ in range(1 + solves):
        answer = solve()
        times.append(time.process_time() - began)
        began = time.process_time()
    if not answer.success:
        return Timing(outcome="no success")
    return Timing(times[0], min(times[1:]), answer.iterations, f"{answer.objective:.6f}")


def attempt(name: str, build: Callable, options: Options, source: Path | None = None) -> Timing:
    try:
        return isolated(run, name, build, min(options.repeats, MOST_SOLVES), source=source)
    except Failed as error:
        return Timing(outcome=str(error))


def heavy_models(options: Options, images: Path) -> str:
    """An arm and neural networks: first solves and later ones, against IPOPT's and the baseline's."""
    found = {name: {"jaxsqp": attempt(name, heavy.solver, options)} for name in MODELS}
    targets = []
    for name, timings in found.items():
        timings["IPOPT"] = attempt(name, heavy.ipopt, options)
        ratio = timings["IPOPT"].later / timings["jaxsqp"].later
        targets.append(target(f"{name}, times faster than IPOPT", ratio, at_least=4 if name == "arm" else 12))
    if options.baseline:
        for name in "arm", WIDEST:
            found[name]["baseline"] = attempt(name, heavy.solver, options, options.baseline)
        for name, timings in found.items():
            other, least = ("arm", 6) if name == "arm" else (WIDEST, 1)
            ratio = found[other]["baseline"].first / timings["jaxsqp"].first
            targets.append(target(f"{name}, times quicker at first than the baseline's {other}", ratio, at_least=least))
    rows = [
        [name, solver, number(each.first), number(each.later * 1e3), each.iterations, each.outcome]
        for name, timings in found.items()
        for solver, each in timings.items()
    ]
    header = ["Model", "Solver", "First solve, s", "Later solves, ms", "Iterations", "Objective"]
    return "\n\n".join(["## Long stages, on one core", table(header, rows, text_columns=2), "\n".join(targets)])
