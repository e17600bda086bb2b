"""Time one solver on one workload, and have the judge check its answers."""

import functools
import math
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from bench.speed import solvers
from bench.speed.isolation import Failed, TooSlow, isolated, peak_megabytes, time_limit
from bench.yardstick.cutest import NO_BEST
from bench.yardstick.judge import FLOAT32_SLACK, SEED, solved
from bench.yardstick.native import SETTINGS
from bench.yardstick.peers import JAX_PEERS, slsqp
from bench.yardstick.workloads import WORKLOADS, Workload, jax_ops

SOLVED_SHARE = 0.99
JUDGED_ROWS = 8192
SLSQP_ROWS = 100
SLSQP_REPEATS = 10
PILOT_ROWS = 8
PEER_SECONDS = 0.5  # CasADi loops over its rows, so it gets only as many as take this long.
REPEAT_SECONDS = 2.0  # Long enough for every solver to meet a quiet moment on a shared machine.


@dataclass(frozen=True)
class Options:
    """The command line's choices."""

    workloads: tuple[str, ...] = tuple(WORKLOADS)
    rows: int = 8192
    cores: int = 2
    repeats: int = 200
    time_limit: float = 10.0
    baseline: Path | None = None

    def rows_of(self, workload: str) -> int:
        return max(1, self.rows // 32) if workload == "mpc" else self.rows


@dataclass(frozen=True)
class Trial:
    """What to time. `steps` sets the horizon of `mpc`; a later `turn` times the same thing again, unjudged."""

    solver: str
    workload: str
    rows: int
    cores: int | None = 1
    steps: int | None = None
    dtype: str = "float64"
    device: str = "cpu"
    turn: int = 0
    source: Path | None = None


@dataclass(frozen=True)
class Measurement:
    """Seconds a solve, which are a lower bound after a time limit; and the judged rows' objectives."""

    seconds: float = math.nan
    objectives: np.ndarray = field(default_factory=lambda: np.zeros(0))  # NaN where a row is unsolved.
    megabytes: float = math.nan
    added_megabytes: float = math.nan  # The peak, less what the process held before it loaded the solver.
    setting: str = ""
    failure: str = ""

    @property
    def solved_share(self) -> float:
        return float(np.isfinite(self.objectives).mean()) if self.objectives.size else 0.0


def best_time(call: solvers.Call, options: Options) -> tuple[float, Any]:
    """The shortest of several calls, and the answer. Slow calls are repeated less."""
    times: list[float] = []
    while len(times) < options.repeats and sum(times) < REPEAT_SECONDS * (4 if len(times) < 2 else 1):
        with time_limit(options.time_limit):
            began = time.perf_counter()
            answer = call()
            times.append(time.perf_counter() - began)
    return min(times), answer


def judged(workload: Workload, x: np.ndarray, p: np.ndarray, float32: bool = False) -> np.ndarray:
    """Each row's objective, or NaN unless it is a feasible KKT point. A huge batch is sampled evenly."""
    judge, stride = solvers.judge_of(workload), math.ceil(len(x) / JUDGED_ROWS)
    slack = FLOAT32_SLACK if float32 else 1.0
    measures = [judge.measure(*row, relative=float32) for row in zip(x[::stride], p[::stride], strict=True)]
    return np.array([found[0] if solved(*found, NO_BEST, slack) else np.nan for found in measures])


def slsqp_loop(workload: Workload, x0: np.ndarray, p: np.ndarray, options: Options) -> Measurement:
    """SLSQP with jitted derivatives, timed by its median row.

    On `maratos` a few rows stall until the iteration limit. A mean, or a time limit on the whole loop,
    would measure little but those.
    """
    solve, few = slsqp(solvers.judge_of(workload)), replace(options, repeats=min(options.repeats, SLSQP_REPEATS))
    solve(x0[0], p[0])
    times, answers = zip(*(best_time(partial(solve, *row), few) for row in zip(x0, p, strict=True)), strict=True)
    objectives = judged(workload, np.array([answer.x for answer in answers]), p)
    return Measurement(
        float(np.median(times)), objectives, setting=f"median row; the mean is {np.mean(times) * 1e6:,.0f}"
    )


def run(trial: Trial, options: Options) -> Measurement:
    """The measurement itself, for a fresh process."""
    build = partial(WORKLOADS[trial.workload], **(dict(steps=trial.steps) if trial.steps else {}))
    workload, before = build(jax_ops()), peak_megabytes()
    x0, p = workload.draw(np.random.default_rng(SEED), trial.rows)
    if trial.solver == "slsqp":
        return slsqp_loop(workload, x0[:SLSQP_ROWS], p[:SLSQP_ROWS], options)
    with jax.enable_x64(trial.dtype == "float64"):
        if trial.solver.startswith("jaxsqp:"):
            call = solvers.ours(trial.solver.split(":")[1], build, x0.astype(trial.dtype), p.astype(trial.dtype))
        elif trial.solver in JAX_PEERS:
            call = solvers.jax_peer(trial.solver, build, x0, p)
        else:
            prepare = solvers.casadi_map(trial.solver, build, trial.cores or 1)
            if trial.rows > PILOT_ROWS:
                pilot, _ = best_time(prepare(x0[:PILOT_ROWS], p[:PILOT_ROWS]), replace(options, repeats=2))
                rows = max(PILOT_ROWS, int(PILOT_ROWS * PEER_SECONDS / pilot))
                x0, p = x0[:rows], p[:rows]
            call = prepare(x0, p)
        seconds, x = best_time(call, options)
        peak, x = peak_megabytes(), np.asarray(x)
    objectives = np.zeros(0) if trial.turn else judged(workload, x, p, trial.dtype == "float32")
    return Measurement(seconds / len(x0), objectives, peak, peak - before)


@functools.cache
def measure(trial: Trial, options: Options) -> Measurement:
    """Run the trial in its own process, once for all the sections that need it."""
    try:
        with tqdm(desc=f"{trial.solver} on {trial.workload}", bar_format="{desc}", leave=False, disable=None):
            return isolated(run, trial, options, cores=trial.cores, device=trial.device, source=trial.source)
    except TooSlow:
        # A peer that loops was stopped on an unknown share of the rows; all of them gives a safe bound.
        return Measurement(options.time_limit / trial.rows, failure=f"time limit of {options.time_limit:g} s")
    except Failed as error:
        return Measurement(failure=str(error))


def best_casadi(trial: Trial, options: Options) -> Measurement:
    """CasADi's fastest setting among those that solve 99% of the rows, or nearly as many as any does."""
    found = [
        replace(measure(replace(trial, solver=f"{trial.solver}:{setting}", cores=1, turn=0), options), setting=setting)
        for setting in SETTINGS
    ]
    finished = [measurement for measurement in found if not measurement.failure]
    if not finished:
        return found[0]
    needed = SOLVED_SHARE * max(measurement.solved_share for measurement in finished)
    best = min((each for each in finished if each.solved_share >= needed), key=lambda each: each.seconds)
    threaded = measure(replace(trial, solver=f"{trial.solver}:{best.setting}"), options)
    return replace(threaded, setting=best.setting)
