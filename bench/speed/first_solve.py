"""Time a first solve of HS71, tracing and compilation included, in fresh processes."""

import importlib
import math
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from bench.common import table, use_compilation_cache
from bench.speed.isolation import Failed, isolated
from bench.speed.measure import Options, judged
from bench.speed.report import number, target
from bench.speed.solvers import problem_arguments
from bench.yardstick import peers
from bench.yardstick.case import Case
from bench.yardstick.workloads import hs71, jax_ops

STARTS = np.array([[1.0, 5.0, 5.0, 1.0], [1.2, 4.5, 4.5, 1.5]])
PROCESSES = 3


class FirstSolve(NamedTuple):
    seconds: float
    second_seconds: float
    later_traces: float  # Of the objective, during a second call with new values.
    outcome: str


def run(solver: str, cache: Path | None) -> FirstSolve:
    """Two solves. Imports and the start of JAX's backend come before the clock."""
    package = importlib.import_module("jaxsqp" if solver == "jaxsqp" else "septal.jax.sqp")
    if cache:
        use_compilation_cache(folder=cache)
    workload, p, traces = hs71(jax_ops()), np.zeros((2, 1)), []
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()

    def objective(x: jax.Array, p: jax.Array) -> jax.Array:
        traces.append(None)
        return workload.f(x, p)

    def ours(x0: np.ndarray, p: np.ndarray) -> jax.Array:
        return package.minimize(objective, x0, (p,), **problem_arguments(workload)).x

    def septal(x0: jax.Array, p: jax.Array) -> jax.Array:
        functions = [partial(function, p=p) for function in (objective, workload.eq, workload.ineq)]
        return peers.septal(Case("", *functions, STARTS[0], workload.lo, workload.hi), x0)

    solve, times, points = ours if solver == "jaxsqp" else jax.jit(septal), [], []
    for index, x0 in enumerate(STARTS):
        traces.clear()
        began = time.perf_counter()
        points.append(np.asarray(solve(x0, p[index] + index)))
        times.append(time.perf_counter() - began)
    solved = np.isfinite(judged(workload, np.array(points), p)).sum()
    return FirstSolve(times[0], times[1], len(traces), f"{solved} of 2")


def attempt(solver: str, cache: Path | None = None) -> FirstSolve:
    try:
        return isolated(run, solver, cache)
    except Failed as error:
        return FirstSolve(math.nan, math.nan, math.nan, str(error))


def first_solves(options: Options, images: Path) -> str:
    """A first solve of HS71 against septal's, and again from the persistent cache."""
    # Taking turns spreads a slow spell of the machine over both solvers.
    rounds = [(attempt("jaxsqp"), attempt("septal")) for _ in range(min(PROCESSES, options.repeats))]
    ours, septal = (min(attempts) for attempts in zip(*rounds, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        attempt("jaxsqp", Path(folder))
        cached = attempt("jaxsqp", Path(folder))
    rows = [
        [name, number(found.seconds), number(found.second_seconds * 1e3), found.outcome]
        for name, found in (
            ("jaxsqp", ours),
            ("septal", septal),
            ("jaxsqp, from the persistent cache", cached),
        )
    ]
    return "\n".join(
        [
            "## A first solve of HS71, on one core\n",
            table(["Solver", "First solve, s", "Second solve, ms", "Solved"], rows) + "\n",
            target("First solve / septal's", ours.seconds / septal.seconds, at_most=1),
            target("Traces in a second call", ours.later_traces, at_most=0),
        ]
    )
