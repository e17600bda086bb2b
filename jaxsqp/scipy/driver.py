"""Solving to a tolerance that the accuracy of the derivatives allows.

Traced functions have exact derivatives and need one run of the solver. With functions on the host, each
run ends with a check of the variables' sizes and of the finite differences. The solver is restarted if
either changes, and the point is otherwise judged by `optimality.kkt_test`. A run that ends at a kink is
continued and tested by `nonsmooth`.
"""

from typing import Any

import numpy as np

import jaxsqp
from jaxsqp import Status
from jaxsqp.scipy.bridge import Bridge, Run
from jaxsqp.scipy.monitor import Monitor, Progress
from jaxsqp.scipy.nonsmooth import Finish, finish_at_kink
from jaxsqp.scipy.optimality import ACCEPTABLE_TOL, LOOSEST_TOL, kkt_test, objective_scale
from jaxsqp.scipy.outcome import Ending
from jaxsqp.scipy.sizing import measure_sizes
from jaxsqp.scipy.statement import Settings

DEFAULT_TOL, TIGHTEST_TOL = 1e-8, 1e-10
# A run ends after this many iterations without progress, plus one for each variable.
FIRST_STALL_LIMIT = 15
MOST_RUNS, MOST_FINISHES = 12, 3
# A compiled run that used up a limit of at least this many iterations at a kink was jammed, not merely cut short.
JAMMED = 100
_ON_KINK = "The solution is on a kink, and was tested with the gradients around it."
_NEAR_KINK = "A function has a kink here, as abs, max or a norm has. Try a smooth form, with extra variables."


def _tolerances(settings: Settings) -> tuple[float, float]:
    """On optimality and on feasibility."""
    tol = DEFAULT_TOL if settings.tol is None else max(settings.tol, TIGHTEST_TOL)
    return tol, min(tol, DEFAULT_TOL)


def solve_compiled(bridge: Bridge, settings: Settings) -> Ending:
    # Compiled evaluations are not counted on the host, but each iteration takes at least one.
    settings = settings._replace(maxiter=min(settings.maxiter, settings.maxfun))
    progress, (tol, feasibility_tol) = Progress(settings, bridge.statement.objective), _tolerances(settings)
    monitor = progress if settings.callback is not None or settings.keeps_path else None
    options = {"tol": tol, "feasibility_tol": feasibility_tol, "max_iter": settings.maxiter}
    last = bridge.run(bridge.statement.x0, monitor, verbose=settings.verbose, **options)
    n_iter, n_fun, n_grad, *_ = map(int, last.result.stats)
    status, note, progress.n_iter = Status(int(last.result.status)), "", n_iter
    if status in (Status.STALLED, Status.MAX_ITER, Status.INFEASIBLE) and not bridge.statement.is_large:
        measure_sizes(bridge.statement, bridge.statement.x0)
        maxiter = settings.maxiter + n_iter * (status == Status.MAX_ITER and n_iter >= JAMMED)
        if finish := finish_at_kink(bridge, last, progress, maxiter, feasibility_tol):
            n_fun, n_grad = n_fun + finish.n_fun, n_grad + finish.n_grad
            if finish.certified:
                last, status, note = finish.run, Status.CONVERGED, _ON_KINK * finish.on_kink
            else:
                last, note = _best([last, finish.run]), _NEAR_KINK * finish.on_kink
                if status != Status.INFEASIBLE:
                    status = Status.MAX_ITER if progress.n_iter >= maxiter else Status.STALLED
    return _ending(last, status, progress, n_fun, n_grad, traced=not bridge.hosted, note=note)


def solve_on_host(bridge: Bridge, settings: Settings) -> Ending:
    statement, progress = bridge.statement, Progress(settings, bridge.statement.objective)
    objective, x = statement.objective, statement.x0
    differences = [function.differences for function in bridge.hosted if function.differences is not None]
    tol, feasibility_tol = _tolerances(settings)
    # Measuring costs a few calls for each variable, so with exact derivatives it waits for a failure.
    if differences:
        measure_sizes(statement, x)
    scale, warm_start, run_tol = objective_scale(statement, x), _cold_start(x.size), tol
    stall_limit, note = FIRST_STALL_LIMIT + x.size, ""
    runs: list[Run] = []
    finishes: list[Finish] = []
    # The monitor enforces the limit on iterations, so that another limit needs no compilation.
    fixed = {"feasibility_tol": feasibility_tol, "max_iter": (2**31 - 1) * (settings.maxiter > 0)}
    for _ in range(MOST_RUNS):
        acceptable_tol = max(run_tol, ACCEPTABLE_TOL * run_tol / tol)
        # A variable with no effect at the start, such as the rate of a term whose factor is 0, has one after a step.
        one_step = not runs and not statement.sizes.all_known
        maxiter = min(settings.maxiter, 1) if one_step else settings.maxiter
        monitor = Monitor(progress, maxiter, objective, differences, acceptable_tol, scale, stall_limit)
        sizes = jaxsqp.Scale(x=statement.sizes.at(x), fun=scale)
        last = bridge.run(
            x, monitor, verbose=settings.verbose, tol=run_tol, scale=sizes, warm_start=warm_start, **fixed
        )
        runs.append(last)
        moved = not np.array_equal(x, last.result.x)
        x, warm_start, status = last.result.x, last.result.warm_start, Status(int(last.result.status))
        if status == Status.INFEASIBLE and progress.n_iter < settings.maxiter and measure_sizes(statement, x, scale):
            warm_start = _cold_start(x.size)
            continue
        if progress.interrupted or status not in (Status.CONVERGED, Status.STALLED, Status.STOPPED):
            break
        converged, was_forward = status == Status.CONVERGED, any(function.was_forward for function in bridge.hosted)
        status = Status.MAX_ITER if progress.n_iter >= settings.maxiter else Status.STALLED
        if status == Status.MAX_ITER and not converged:
            break
        # A huge variable has a gradient so small that it is left where it started.
        unmoved = (
            (np.abs(x - statement.x0) <= LOOSEST_TOL * statement.sizes.at(x))
            & (statement.lower < x)
            & (x < statement.upper)
        )
        if (differences or not converged or unmoved.any()) and measure_sizes(statement, x, scale):
            scale, warm_start = min(scale, objective_scale(statement, x)), _cold_start(x.size)
            continue
        if one_step and not converged:
            continue
        # Differences across a kink belong to no gradient, so even a run that converged is tested again there.
        if finish := finish_at_kink(bridge, last, progress, settings.maxiter, feasibility_tol):
            finishes.append(finish)
            if finish.certified:
                last, status, note = finish.run, Status.CONVERGED, _ON_KINK * finish.on_kink
                break
            status = Status.MAX_ITER if progress.n_iter >= settings.maxiter else status
            if progress.interrupted or status == Status.MAX_ITER or len(finishes) == MOST_FINISHES:
                break
            if finish.run.result.fun < last.result.fun - ACCEPTABLE_TOL * min(1, scale) or not converged:
                x, warm_start = _best([last, finish.run]).result.x, _cold_start(x.size)
                continue
        verdict = kkt_test(bridge, last, tol, feasibility_tol, scale, converged)
        if verdict.passes and (converged or not was_forward):
            status, note = Status.CONVERGED, ""
            if verdict.tol > max(tol, ACCEPTABLE_TOL):
                note = f"Noise or rounding error in the functions limited the tolerance to {verdict.tol:.1g}."
            break
        if status == Status.MAX_ITER:
            break
        is_slow = monitor.idle >= stall_limit
        stall_limit *= 1 + is_slow
        if verdict.retuned and is_slow:  # The BFGS matrix was built from bad differences.
            warm_start = warm_start._replace(hessian=_cold_start(x.size).hessian)
        if was_forward or verdict.retuned:
            continue
        if measure_sizes(statement, x):  # The scale of the objective at the start was too large for this point.
            scale, warm_start = min(scale, objective_scale(statement, x)), _cold_start(x.size)
        elif verdict.too_noisy:
            note = "The functions are too noisy, or not smooth enough, for finite differences to test the point."
            break
        elif is_slow and monitor.x is not None and verdict.noise < DEFAULT_TOL**2 * scale:
            x = monitor.x  # Slow progress: continue from the last point, not the best.
        elif converged or monitor.is_stalled:
            run_tol /= 100
        elif not moved:
            break
    if status != Status.CONVERGED:
        last = _best([*runs, *(finish.run for finish in finishes)])
        note = _NEAR_KINK if finishes and finishes[-1].on_kink else note
    n_fun, n_grad = map(int, np.sum([run.result.stats[1:3] for run in runs], axis=0))
    if objective in bridge.hosted:
        n_fun, n_grad = objective.n_calls, objective.n_jacobians
    return _ending(last, status, progress, n_fun, n_grad, traced=False, note=note)


def _ending(last: Run, status: Status, progress: Progress, n_fun: int, n_grad: int, traced: bool, note: str) -> Ending:
    interrupted = progress.interrupted
    if progress.is_spent:
        status, interrupted, note = Status.MAX_ITER, False, "The calls of fun have exceeded maxfun."
    return Ending(last, status, progress.n_iter, n_fun, n_grad, interrupted, traced, note, progress.path)


def _best(runs: list[Run]) -> Run:
    """Feasibility first, then the objective. A tie goes to the later run."""
    return min(runs[::-1], key=lambda run: (max(run.result.residuals.feasibility, DEFAULT_TOL), run.result.fun))


def _cold_start(n: int) -> jaxsqp.WarmStart:
    """Shaped like a later run's warm start, so that all runs share one compiled solver."""
    hessian: Any = np.zeros((n, n))
    return jaxsqp.WarmStart(jaxsqp.Multipliers(), hessian)
