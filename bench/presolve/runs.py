"""The measurements. Each is for a new process, and gives times of CPU."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsqp
from bench.common import compile_quickly
from bench.presolve import by_hand, minimax
from bench.yardstick import natural

# A solve is repeated so often, or until it has had so many seconds.
REPEATS, SECONDS = 20, 2.0
# Besides its published start, a nonconvex problem gets so many others, each within its own size of that one.
OTHER_STARTS = 9


class Peer(NamedTuple):
    best: float
    seconds: float


class Timing(NamedTuple):
    """`first` includes the compilation."""

    solved: bool
    first: float
    seconds: float


class Counts(NamedTuple):
    """For each start, whether the solve has succeeded at the best value known, and whether it has at all."""

    at_best: list[bool]
    converged: list[bool]


def _wants_more(times: list[float]) -> bool:
    return len(times) < REPEATS and sum(times) < SECONDS


def peer(name: str) -> Peer:
    problem, times = natural.problems()[name], list[float]()
    while _wants_more(times):
        best, seconds = natural.peer(problem)
        times.append(seconds)
    return Peer(best, min(times))


def timing(name: str, best: float, is_by_hand: bool) -> Timing:
    """Plain calls of `minimize`, of which only the first is made for a problem that is lifted by hand."""
    problem = natural.problems()[name]
    arguments = by_hand.statements()[name] if is_by_hand else natural.arguments(problem)
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()

    def timed() -> tuple[Any, float]:
        began = time.process_time()
        return jax.block_until_ready(jaxsqp.minimize(**arguments)), time.process_time() - began

    (result, first), times = timed(), list[float]()
    while not is_by_hand and _wants_more(times):
        times.append(timed()[1])
    solved = bool(result.success) and natural.solved(problem, result.x["x"] if is_by_hand else result.x, best)
    return Timing(solved, first, min(times, default=np.nan))


def counts(names: list[str]) -> dict[str, tuple[Counts, Counts]]:
    """Those of each nonconvex problem as it is written, and in its smooth form."""
    compile_quickly()
    return {name: (_counts(minimax.PROBLEMS[name], False), _counts(minimax.PROBLEMS[name], True)) for name in names}


def _counts(problem: minimax.Problem, is_smooth: bool) -> Counts:
    @jax.jit
    def solve(x0: Any) -> tuple[Any, Any]:
        result = jaxsqp.minimize(**problem.smooth_form(x0)) if is_smooth else jaxsqp.minimize(problem.fun, x0)
        return result.success, problem.fun(result.x["x"] if is_smooth else result.x)

    x0 = np.array(problem.x0, float)
    moves = np.random.default_rng(0).uniform(-1, 1, (OTHER_STARTS, x0.size)) * np.maximum(abs(x0), 1)
    converged, values = np.array([solve(start) for start in (x0, *(x0 + moves))]).T
    at_best = values <= problem.best + natural.TOLERANCE * max(1, abs(problem.best))
    return Counts(at_best=((converged > 0) & at_best).tolist(), converged=(converged > 0).tolist())
