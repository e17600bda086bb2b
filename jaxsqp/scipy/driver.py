"""Solving a problem whose functions are all traced, and what that shares with a solve on the host.

Traced functions have exact derivatives, so one run of the solver is enough, and its verdict and its choice of another
method after a failure stand. So does a success on a kink, which presolve has certified. Only a run that fails, as it
does at a kink that cannot be lifted, is continued and tested by `nonsmooth`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsqp import Status
from jaxsqp.scipy.bridge import Bridge, Run
from jaxsqp.scipy.monitor import Progress
from jaxsqp.scipy.nonsmooth import finish_at_kink
from jaxsqp.scipy.outcome import Ending
from jaxsqp.scipy.sizing import measure_sizes
from jaxsqp.scipy.statement import Settings

DEFAULT_TOL, TIGHTEST_TOL = 1e-8, 1e-10
# A compiled run that used up a limit of at least this many iterations at a kink was jammed, not merely cut short.
JAMMED = 100
ON_KINK = "The solution is on a kink, and was tested with the gradients around it."
NEAR_KINK = "A function has a kink here, as abs, max or a norm has. Try a smooth form, with extra variables."


class Tolerances(NamedTuple):
    optimality: float
    feasibility: float

    @classmethod
    def of(cls, settings: Settings) -> "Tolerances":
        tol = DEFAULT_TOL if settings.tol is None else max(settings.tol, TIGHTEST_TOL)
        return cls(optimality=tol, feasibility=min(tol, DEFAULT_TOL))


def solve_compiled(bridge: Bridge, settings: Settings) -> Ending:
    # Compiled evaluations are not counted on the host, but each iteration takes at least one.
    settings = settings._replace(maxiter=min(settings.maxiter, settings.maxfun))
    statement, tolerances = bridge.statement, Tolerances.of(settings)
    progress = Progress(settings, statement.objective)
    last = bridge.run(
        statement.x0,
        monitor=progress if settings.callback is not None or settings.keeps_path else None,
        verbose=settings.verbose,
        tol=tolerances.optimality,
        feasibility_tol=tolerances.feasibility,
        max_iter=settings.maxiter,
        max_memory=settings.max_memory if statement.is_large else None,
    )
    stats, status, note = last.result.stats, Status(int(last.result.status)), ""
    n_fun, n_grad, progress.n_iter = int(stats.n_fun), int(stats.n_grad), int(stats.n_iter)
    if status in (Status.STALLED, Status.MAX_ITER, Status.INFEASIBLE) and not statement.is_large:
        measure_sizes(statement, statement.x0)
        was_jammed = status == Status.MAX_ITER and progress.n_iter >= JAMMED
        maxiter = settings.maxiter + progress.n_iter * was_jammed
        if finish := finish_at_kink(bridge, last, progress, maxiter, tolerances.feasibility):
            n_fun, n_grad = n_fun + finish.n_fun, n_grad + finish.n_grad
            if finish.certified:
                last, status, note = finish.run, Status.CONVERGED, ON_KINK * finish.on_kink
            else:
                last, note = best_run([last, finish.run]), NEAR_KINK * finish.on_kink
                if status != Status.INFEASIBLE:
                    status = Status.MAX_ITER if progress.n_iter >= maxiter else Status.STALLED
    return ending(last, status, progress, n_fun, n_grad, traced=not bridge.hosted, note=note)


def ending(last: Run, status: Status, progress: Progress, n_fun: int, n_grad: int, traced: bool, note: str) -> Ending:
    interrupted = progress.interrupted
    if progress.is_spent:
        status, interrupted, note = Status.MAX_ITER, False, "The calls of fun have exceeded maxfun."
    return Ending(last, status, progress.n_iter, n_fun, n_grad, interrupted, traced, note, progress.path)


def best_run(runs: Sequence[Run]) -> Run:
    """Feasibility first, then the objective. A tie goes to the later run.

    Each run returns the best point that the solver saw. The solver cannot choose between separate calls, or judge a
    point of the bundle method, so this is the one place where `jaxsqp.scipy` does.
    """
    return min(runs[::-1], key=lambda run: (max(run.result.residuals.feasibility, DEFAULT_TOL), run.result.fun))
