"""One problem by jaxsqp and by its peer, in one process. Times are those of the CPU, compilation apart."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsqp
from bench.yardstick import cutest, judge, power, quadratic
from bench.yardstick.case import Case
from bench.yardstick.restate import KINDS, Restatement

# IPOPT's limit on a CUTEst problem, in seconds.
PEER_LIMIT = 8.0
# The published optima of the networks have five digits.
NETWORK_ROUNDING = 5e-5


class Run(NamedTuple):
    """`first` is the time of the first solve, with all compiling or model building."""

    solved: bool
    false_success: bool
    claimed: bool
    iterations: int
    seconds: float
    first: float


def each(function: Callable[..., list[Run]], problems: list[tuple[Any, ...]]) -> list[list[Run]]:
    return [function(*problem) for problem in problems]


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return jax.block_until_ready(call()), time.process_time() - began


def best_time(call: Callable[[], float]) -> float:
    """The least of three times, or the first if that is long."""
    first = call()
    return first if first > 0.5 else min(first, call(), call())


def _ours(solve: Callable[[], jaxsqp.Result], verdict: Callable[[jaxsqp.Result, float], bool]) -> Run:
    result, first = timed(solve)
    false = bool(result.success) and not verdict(result, judge.FALSE_SUCCESS_SLACK)
    # A failure may have been through every method, and is too slow to repeat.
    seconds = best_time(lambda: timed(solve)[1]) if result.success else first
    return Run(verdict(result, 1.0), false, bool(result.success), int(result.stats.n_iter), seconds, first)


def nonlinear(
    case: Case, rule: Callable[..., bool], method: Any = "auto", peer_limit: float | None = 60.0
) -> list[Run]:
    """jaxsqp's run, then IPOPT's unless its limit is None. `rule` takes the judge's three measures and a slack."""

    def verdict(result: jaxsqp.Result, slack: float) -> bool:
        parts = [np.ravel(part) for part in result.multipliers[:2] if part is not None]
        return rule(*judge.certify(case, result.x, np.concatenate([[], *parts])), slack)

    options = {"eq": case.eq, "ineq": case.ineq, "bounds": (case.lo, case.hi), "method": method}
    ours = _ours(lambda: jaxsqp.minimize(case.f, case.x0, **options), verdict)
    if peer_limit is None:
        return [ours]
    from bench.yardstick import twin

    solve, building = timed(lambda: twin.ipopt(case, peer_limit))
    answer = solve(case.x0)
    measures = judge.certify(case, answer.x, answer.multipliers)
    seconds = answer.seconds if answer.seconds > 0.5 else min(answer.seconds, solve(case.x0).seconds)
    false = answer.success and not rule(*measures, judge.FALSE_SUCCESS_SLACK)
    return [
        ours,
        Run(rule(*measures, 1.0), false, answer.success, answer.iterations, seconds, building + answer.seconds),
    ]


def cutest_problem(name: str, sizes: list[int], best: float, method: Any, with_peer: bool) -> list[Run]:
    def rule(objective: float, violation: float, residual: float, slack: float) -> bool:
        return judge.solved(objective, violation, residual, best, slack)

    return nonlinear(cutest.load(name, *sizes), rule, method, PEER_LIMIT if with_peer else None)


def restated_problem(name: str, sizes: list[int], best: float, method: Any) -> list[Run]:
    """A run for each kind of restatement, judged in the published problem. They share one compiled solver."""
    case = cutest.load(name, *sizes)

    @jax.jit
    def solve(restatement: Restatement) -> jaxsqp.Result:
        new = restatement.of(case)
        return jaxsqp.minimize(new.f, new.x0, eq=new.eq, ineq=new.ineq, bounds=(new.lo, new.hi), method=method)

    def run(restatement: Restatement) -> Run:
        result, seconds = timed(lambda: solve(restatement))
        weighted = zip(result.multipliers[:2], (restatement.of_eq, restatement.of_ineq), strict=True)
        parts = [weights * np.ravel(part) / restatement.of_objective for part, weights in weighted if part is not None]
        measures = judge.certify(case, restatement.back(np.asarray(result.x)), np.concatenate([[], *parts]))
        false = bool(result.success) and not judge.solved(*measures, best, judge.FALSE_SUCCESS_SLACK)
        return Run(
            judge.solved(*measures, best), false, bool(result.success), int(result.stats.n_iter), seconds, seconds
        )

    return [run(Restatement.seeded(case, name, kind)) for kind in KINDS]


def network(folder: Path, name: str, method: Any, with_peer: bool) -> list[Run]:
    def rule(objective: float, violation: float, _: float, slack: float) -> bool:
        return (
            violation <= 1e-6 * slack and abs(objective / power.optimum(folder, name) - 1) <= NETWORK_ROUNDING * slack
        )

    return nonlinear(power.load(folder, name), rule, method, 60.0 if with_peer else None)


def quadratic_program(folder: Path, name: str) -> list[Run]:
    program, best = quadratic.load(folder, name), quadratic.optimum(folder, name)
    limits = {"eq": (program.A, program.b), "ineq": (program.G, program.h), "bounds": (program.lo, program.hi)}
    ours = _ours(
        lambda: jaxsqp.solve_qp(program.P, program.q, **limits),
        lambda result, slack: quadratic.solved(program, result.x, best, slack),
    )
    x, claimed, first = quadratic.piqp(program)
    false = claimed and not quadratic.solved(program, x, best, judge.FALSE_SUCCESS_SLACK)
    seconds = best_time(lambda: quadratic.piqp(program)[2])
    return [ours, Run(quadratic.solved(program, x, best), false, claimed, 0, seconds, first)]
