"""One run: load the problem, compile the solver, solve from one start, and judge the point."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bench.common import use_compilation_cache
from bench.sweep.records import NOT_ACCEPTED, Key, Record
from bench.yardstick import cutest
from bench.yardstick.case import Case
from bench.yardstick.hard_cases import CASES, INFEASIBLE
from bench.yardstick.judge import FALSE_SUCCESS_SLACK, FLOAT32_SLACK, Judge, solved, starts
from bench.yardstick.peers import PEERS, Outcome, Run
from bench.yardstick.restate import Restatement

FLOAT32 = "jaxsqp-float32"
HESSIANS = ("bfgs", "finite-difference", "garcia-palomares")


class Refused(Exception):
    """The method does not take this kind of problem."""


def run(key: Key) -> Record:
    """Solve and judge. Runs of one problem should come together, to share what is compiled."""
    judge = judge_of(key.problem)
    x0 = starts(judge.case, key.start, key.seed)[key.start]
    solve = restated_solver(key) if key.kind else solver_of(key.solver, key.problem)
    began = time.perf_counter()
    try:
        outcome = solve(x0)
    except Refused as refusal:
        return Record(f"{NOT_ACCEPTED}: {refusal}")
    seconds = time.perf_counter() - began
    measures = judge.measure(outcome.x, relative=key.solver == FLOAT32)
    right, false_success = verdict(key, outcome, measures)
    return Record(outcome.status, outcome.success, right, false_success, outcome.n_grad, *measures, seconds)


def verdict(key: Key, outcome: Outcome, measures: tuple[float, float, float]) -> tuple[bool, bool]:
    """Whether the run is right, and whether it is a false success."""
    slack = FLOAT32_SLACK if key.solver == FLOAT32 else 1.0
    if key.problem not in CASES:
        best = cutest.BEST.get(key.problem, cutest.NO_BEST)
        nearly = solved(*measures, best, slack * FALSE_SUCCESS_SLACK)
        return solved(*measures, best, slack), outcome.success and not nearly
    hard, (objective, violation, _) = CASES[key.problem], measures
    false_success = outcome.success and not hard.reached(objective, violation, slack * FALSE_SUCCESS_SLACK)
    if not isinstance(hard.answer, str):
        return outcome.success and hard.reached(objective, violation, slack), false_success
    # A peer may fail in any way on an infeasible case; jaxsqp must say why.
    if hard.answer == INFEASIBLE and key.solver not in PEERS:
        return outcome.status == "INFEASIBLE", false_success
    return not outcome.success, false_success


@functools.lru_cache(maxsize=1)
def judge_of(problem: str) -> Judge:
    """The problem's judge. A name may carry SIF size parameters, as in "HAGER1:10"."""
    # Hundreds of compiled problems would exhaust the process's memory maps.
    if judge_of.cache_info().misses % 20 == 0:
        jax.clear_caches()
    if problem in CASES:
        return Judge(CASES[problem].case)
    name, *parameters = problem.split(":")
    sizes = [int(parameter) for parameter in parameters]
    case = cutest.load(name, *sizes)
    if problem not in cutest.BEST and not cutest.agrees(case, *sizes):
        raise ValueError(f"{problem} does not translate to JAX")
    return Judge(case)


@functools.lru_cache(maxsize=1)
def solver_of(solver: str, problem: str) -> Run:
    judge = judge_of(problem)
    if solver == FLOAT32 and problem not in CASES:
        # JAX remembers the precision in which it first met a NumPy array, so the judge's cannot be shared.
        name, *parameters = problem.split(":")
        return ours(solver, cutest.load(name, *map(int, parameters)))
    return PEERS[solver](judge) if solver in PEERS else ours(solver, judge.case)


def restated_solver(key: Key) -> Run:
    """A solver of the problem in the key's restatement. It takes and returns points of the published problem."""
    case = judge_of(key.problem).case
    restatement = Restatement.seeded(case, key.problem, key.kind, key.seed)
    solve = _for_restatements(key.solver, key.problem)

    def run_from(x0: np.ndarray) -> Outcome:
        outcome = solve(restatement.forth(x0), restatement)
        return outcome._replace(x=restatement.back(outcome.x))

    return run_from


@functools.lru_cache(maxsize=1)
def _for_restatements(solver: str, problem: str) -> Callable[..., Outcome]:
    return ours(solver, judge_of(problem).case)


def method_of(solver: str) -> Any:
    """The `method` argument that a solver's name stands for."""
    import jaxsqp

    variant = solver.removeprefix("jaxsqp-")
    if solver in ("jaxsqp", FLOAT32):
        return "auto"
    return jaxsqp.SQP(hessian=variant) if variant in HESSIANS else variant


def ours(solver: str, published: Case) -> Callable[..., Outcome]:
    """jaxsqp with default options, compiled at its first start. A `Restatement` may follow the start."""
    import jaxsqp

    method, double = method_of(solver), solver != FLOAT32
    dtype = np.float64 if double else np.float32

    def solve(x0: jax.Array, restatement: Restatement | None = None) -> tuple[jax.Array, ...]:
        case = published if restatement is None else restatement.of(published)
        has_bounds = np.isfinite([published.lo, published.hi]).any()
        bounds = (case.lo.astype(dtype), case.hi.astype(dtype)) if has_bounds else None
        result = jaxsqp.minimize(case.f, x0, eq=case.eq, ineq=case.ineq, bounds=bounds, method=method)
        return result.x, result.success, result.stats.n_grad, result.status

    executables = []

    def compiled(*inputs: Any) -> Any:
        try:
            traced = jax.jit(solve).trace(*inputs)
        except ValueError as error:
            raise Refused(str(error).partition("\n")[0]) from error
        # Every edit of the solver would leave hundreds of large, dead entries in the cache.
        use_compilation_cache(False)
        try:
            return traced.lower().compile()
        finally:
            use_compilation_cache(True)

    def run_from(x0: np.ndarray, *restatement: Restatement) -> Outcome:
        with jax.enable_x64(double):
            if not executables:
                executables.append(compiled(x0.astype(dtype), *restatement))
            x, success, n_grad, status = executables[0](x0.astype(dtype), *restatement)
            return Outcome(np.asarray(x), bool(success), int(n_grad), jaxsqp.Status(int(status)).name)

    return run_from
