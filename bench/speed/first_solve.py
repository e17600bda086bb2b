"""Time first solves, tracing and compilation included, in fresh processes."""

import importlib
import math
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from bench.common import table
from bench.speed.isolation import Failed, isolated
from bench.speed.measure import Options
from bench.speed.report import number, target
from bench.speed.solvers import problem_arguments
from bench.yardstick import control, peers
from bench.yardstick.case import Case
from bench.yardstick.workloads import hs71, jax_ops

START = np.array([1.0, 5.0, 5.0, 1.0])
HORIZON = 20
PROCESSES = 3

# From a small shift of the start to the objective at the solution, or NaN if the solver claims no success.
Solve = Callable[[float], Any]


class FirstSolve(NamedTuple):
    seconds: float = math.nan
    second_seconds: float = math.nan
    outcome: str = ""


def _objective(result: Any) -> float:
    return float(result.fun) if result.success else math.nan


def small() -> Solve:
    import jaxsqp

    workload = hs71(jax_ops())
    return lambda shift: _objective(jaxsqp.minimize(workload.f, START + shift, (0.0,), **problem_arguments(workload)))


def by_septal() -> Solve:
    importlib.import_module("septal.jax.sqp")
    workload = hs71(jax_ops())
    functions = [partial(function, p=0.0) for function in (workload.f, workload.eq, workload.ineq)]
    solve = jax.jit(lambda x0: peers.septal(Case("", *functions, START, workload.lo, workload.hi), x0))
    return lambda shift: workload.f(np.asarray(solve(START + shift)), 0.0)


def with_numpy() -> Solve:
    """HS71 in functions that JAX cannot trace."""
    from jaxsqp.scipy import minimize

    def fun(x: np.ndarray) -> float:
        return float(x[0] * x[3] * x[:3].sum() + x[2])

    constraints = [
        {"type": "eq", "fun": lambda x: float(x @ x - 40)},
        {"type": "ineq", "fun": lambda x: float(x.prod() - 25)},
    ]
    return lambda shift: _objective(minimize(fun, START + shift, bounds=[(1, 5)] * 4, constraints=constraints))


def trajectory(build: Callable[[int], control.Plant]) -> Solve:
    import jaxsqp

    plant = build(HORIZON)
    start = plant.draw(np.random.default_rng(0), 1)[0]
    arguments = control.statement(plant, start)
    return lambda shift: _objective(jaxsqp.minimize(**arguments | {"args": (start + shift,)}))


PROBLEMS: dict[str, Callable[[], Solve]] = {
    "HS71": small,
    "HS71 in NumPy, through jaxsqp.scipy": with_numpy,
    f"cartpole({HORIZON})": partial(trajectory, control.cartpole),
    f"quadrotor({HORIZON})": partial(trajectory, control.quadrotor),
}


def run(prepare: Callable[[], Solve], cache: Path | None) -> FirstSolve:
    """Two solves. Importing the solver and starting JAX's backend come before the clock."""
    solve, times, found = prepare(), [], []
    if cache:
        os.environ["JAXSQP_CACHE"] = str(cache)  # JAX's own cache stays off, as it is by default.
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    for shift in (0.0, 1e-3):
        began = time.perf_counter()
        found.append(solve(shift))
        times.append(time.perf_counter() - began)
    return FirstSolve(*times, f"{found[0]:.6f}")


def attempt(prepare: Callable[[], Solve], cache: Path | None = None, source: Path | None = None) -> FirstSolve:
    try:
        return isolated(run, prepare, cache, source=source)
    except Failed as error:
        return FirstSolve(outcome=str(error))


def twice(prepare: Callable[[], Solve]) -> tuple[FirstSolve, FirstSolve]:
    """With an empty cache, and then in a second process."""
    with tempfile.TemporaryDirectory() as folder:
        return attempt(prepare, Path(folder)), attempt(prepare, Path(folder))


def first_solves(options: Options, images: Path) -> str:
    """First solves, also from the disk cache; against septal's, and the baseline's."""
    rows, targets = [], []
    for name, prepare in PROBLEMS.items():
        solvers = {"jaxsqp": partial(attempt, prepare)}
        if prepare is small:
            solvers["septal"] = partial(attempt, by_septal)
        if options.baseline:
            solvers["baseline"] = partial(attempt, prepare, source=options.baseline)
        # Taking turns spreads a slow spell of the machine over all the solvers.
        rounds = [[each() for each in solvers.values()] for _ in range(min(PROCESSES, options.repeats))]
        best = dict(zip(solvers, map(min, zip(*rounds, strict=True)), strict=True))
        for peer, least in (("septal", 1), ("baseline", 5)):
            if peer in best:
                ratio = best[peer].seconds / best["jaxsqp"].seconds
                targets.append(target(f"{name}, times quicker than {peer}", ratio, at_least=least))
        best["jaxsqp, from the disk cache"] = twice(prepare)[1]
        rows += [[name, key, number(b.seconds), number(b.second_seconds * 1e3), b.outcome] for key, b in best.items()]
    header = ["Problem", "Solver", "First solve, s", "Second solve, ms", "Objective"]
    return "\n\n".join(["## First solves, on one core", table(header, rows, text_columns=2), "\n".join(targets)])
