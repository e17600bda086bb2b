"""Solving with functions on the host, to a tolerance that the accuracy of their derivatives allows.

The solver runs more than once. That is no change of method, which is the solver's own business, but a change of what
it cannot see: the variables' measured sizes, and the steps of the differences. A solve goes through these stages, and
each can also send it back to RUN or on to END:

    RUN → REVIEW → CHECK_SIZES → CHECK_KINK → TEST → ADJUST
"""

import enum
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsqp
from jaxsqp import Status
from jaxsqp.scipy.bridge import Bridge, Run
from jaxsqp.scipy.driver import DEFAULT_TOL, NEAR_KINK, ON_KINK, Tolerances, best_run, ending
from jaxsqp.scipy.monitor import Monitor, Progress
from jaxsqp.scipy.nonsmooth import Finish, finish_at_kink
from jaxsqp.scipy.optimality import ACCEPTABLE_TOL, LOOSEST_TOL, Scales, Verdict, kkt_test, objective_scale
from jaxsqp.scipy.outcome import Ending
from jaxsqp.scipy.sizing import measure_sizes
from jaxsqp.scipy.statement import NO_LIMIT, Settings

# A run ends after this many iterations without progress, plus one for each variable.
FIRST_STALL_LIMIT = 15
MOST_RUNS, MOST_FINISHES = 12, 3
# The solver's tolerance is divided by this when it has stopped at a point that fails the test.
TIGHTENING = 100
_TOO_NOISY = "The functions are too noisy, or not smooth enough, for finite differences to test the point."


class Stage(enum.Enum):
    RUN = enum.auto()
    REVIEW = enum.auto()
    CHECK_SIZES = enum.auto()
    CHECK_KINK = enum.auto()
    TEST = enum.auto()
    ADJUST = enum.auto()
    END = enum.auto()


def solve_on_host(bridge: Bridge, settings: Settings) -> Ending:
    solve, stage = _Solve(bridge, settings), Stage.RUN
    actions: dict[Stage, Callable[[], Stage]] = {
        Stage.RUN: solve.run,
        Stage.REVIEW: solve.review,
        Stage.CHECK_SIZES: solve.check_sizes,
        Stage.CHECK_KINK: solve.check_kink,
        Stage.TEST: solve.test,
        Stage.ADJUST: solve.adjust,
    }
    while stage != Stage.END:
        stage = actions[stage]()
    return solve.ending()


class _Solve:
    """A solve so far. Each stage is a method that returns the next.

    Attributes:
        x: where the next run starts, with `warm_start`, `run_tol` and `stall_limit`.
        status: what the solve reports if it ends now, with `note`.
        last: the latest run, which `monitor` watched and `verdict` judges.
        moved: whether that run left its start.
        was_forward: whether it ended with forward differences.
        is_first_step: whether it was cut short after one step, to measure the sizes again.
    """

    last: Run
    monitor: Monitor
    verdict: Verdict

    def __init__(self, bridge: Bridge, settings: Settings) -> None:
        self.bridge, self.statement, self.settings = bridge, bridge.statement, settings
        self.progress, self.tolerances = Progress(settings, self.statement.objective), Tolerances.of(settings)
        self.differences = [function.differences for function in bridge.hosted if function.differences is not None]
        self.x = self.statement.x0
        # Measuring costs a few calls for each variable, so with exact derivatives it waits for a doubt.
        if self.differences:
            measure_sizes(self.statement, self.x)
        self.scales = Scales.at_start(self.statement)
        self.warm_start = _cold_start(self.x.size)
        self.run_tol = self.tolerances.optimality
        self.stall_limit = FIRST_STALL_LIMIT + self.x.size
        self.status, self.note = Status.STALLED, ""
        self.moved = self.was_forward = self.is_first_step = False
        self.runs: list[Run] = []
        self.finishes: list[Finish] = []

    @property
    def converged(self) -> bool:
        """Whether the solver's own test passed, with the derivatives that it was given."""
        return int(self.last.result.status) == Status.CONVERGED

    @property
    def is_out_of_steps(self) -> bool:
        return self.progress.n_iter >= self.settings.maxiter

    def run(self) -> Stage:
        """Call the solver."""
        if len(self.runs) == MOST_RUNS:
            return Stage.END
        settings, sizes = self.settings, self.statement.sizes
        # A variable with no effect at the start, such as the rate of a term whose factor is 0, has one after a step.
        self.is_first_step = not self.runs and not sizes.all_known
        self.monitor = Monitor(
            progress=self.progress,
            maxiter=min(settings.maxiter, 1) if self.is_first_step else settings.maxiter,
            objective=self.statement.objective,
            differences=self.differences,
            acceptable_tol=max(self.run_tol, ACCEPTABLE_TOL * self.run_tol / self.tolerances.optimality),
            scale=self.scales.objective,
            stall_limit=self.stall_limit,
        )
        self.last = self.bridge.run(
            self.x,
            self.monitor,
            verbose=settings.verbose,
            tol=self.run_tol,
            feasibility_tol=self.tolerances.feasibility,
            scale=jaxsqp.Scale(x=sizes.at(self.x), fun=self.scales.objective),
            warm_start=self.warm_start,
            # The monitor enforces the limit on iterations, so that another limit needs no compilation.
            max_iter=NO_LIMIT if settings.maxiter > 0 else 0,
        )
        self.runs.append(self.last)
        result = self.last.result
        self.moved = not np.array_equal(self.x, result.x)
        self.x, self.warm_start, self.status = result.x, result.warm_start, Status(int(result.status))
        self.was_forward = any(function.was_forward for function in self.bridge.hosted)
        return Stage.REVIEW

    def review(self) -> Stage:
        """Accept the endings that better derivatives would not change."""
        if self.status == Status.INFEASIBLE and not self.is_out_of_steps and self._finds_other_sizes():
            self.warm_start = _cold_start(self.x.size)
            return Stage.RUN
        if self.progress.interrupted or self.status not in (Status.CONVERGED, Status.STALLED, Status.STOPPED):
            return Stage.END
        self.status = Status.MAX_ITER if self.is_out_of_steps else Status.STALLED
        return Stage.END if self.is_out_of_steps and not self.converged else Stage.CHECK_SIZES

    def check_sizes(self) -> Stage:
        """Start afresh if the variables' sizes here are not those that the run had."""
        statement, x = self.statement, self.x
        # A variable that is huge, or far from its origin, seems to have stayed where it started.
        is_unmoved = np.abs(x - statement.x0) <= LOOSEST_TOL * statement.sizes.at(x)
        is_free = (statement.lower < x) & (x < statement.upper)
        is_doubtful = bool(self.differences) or not self.converged or (is_unmoved & is_free).any()
        if is_doubtful and self._finds_other_sizes():
            return self._run_in_new_units()
        return Stage.RUN if self.is_first_step and not self.converged else Stage.CHECK_KINK

    def check_kink(self) -> Stage:
        """Differences across a kink belong to no gradient, so even a run that converged is tested again there."""
        maxiter, feasibility_tol = self.settings.maxiter, self.tolerances.feasibility
        if (finish := finish_at_kink(self.bridge, self.last, self.progress, maxiter, feasibility_tol)) is None:
            return Stage.TEST
        self.finishes.append(finish)
        if finish.certified:
            self.last, self.status, self.note = finish.run, Status.CONVERGED, ON_KINK * finish.on_kink
            return Stage.END
        if self.is_out_of_steps:
            self.status = Status.MAX_ITER
        if self.progress.interrupted or self.is_out_of_steps or len(self.finishes) == MOST_FINISHES:
            return Stage.END
        is_lower = finish.run.result.fun < self.last.result.fun - ACCEPTABLE_TOL * min(1, self.scales.objective)
        if self.converged and not is_lower:
            return Stage.TEST
        self.x, self.warm_start = best_run([self.last, finish.run]).result.x, _cold_start(self.x.size)
        return Stage.RUN

    def test(self) -> Stage:
        """Apply the KKT test that knows the errors of the derivatives."""
        tol = self.tolerances.optimality
        self.verdict = kkt_test(self.bridge, self.last, tol, self.tolerances.feasibility, self.scales, self.converged)
        if self.verdict.passes and (self.converged or not self.was_forward):
            self.status, self.note = Status.CONVERGED, ""
            if self.verdict.tol > max(tol, ACCEPTABLE_TOL):
                self.note = f"Noise or rounding error in the functions limited the tolerance to {self.verdict.tol:.1g}."
            return Stage.END
        return Stage.END if self.is_out_of_steps else Stage.ADJUST

    def adjust(self) -> Stage:
        """Change the first thing that may have kept the run from a point that passes."""
        verdict, monitor = self.verdict, self.monitor
        is_slow = monitor.idle >= self.stall_limit
        if is_slow:
            self.stall_limit *= 2
        if verdict.retuned and is_slow:  # The BFGS matrix was built from bad differences.
            self.warm_start = self.warm_start._replace(hessian=_cold_start(self.x.size).hessian)
        if self.was_forward or verdict.retuned:
            return Stage.RUN
        if measure_sizes(self.statement, self.x):  # The objective's scale at the start was too large for this point.
            return self._run_in_new_units()
        if verdict.too_noisy:
            self.note = _TOO_NOISY
            return Stage.END
        if is_slow and monitor.x is not None and verdict.noise < DEFAULT_TOL**2 * self.scales.objective:
            self.x = monitor.x  # Slow progress: continue from the last point, not the best.
            return Stage.RUN
        if self.converged or monitor.is_stalled:
            self.run_tol /= TIGHTENING
            return Stage.RUN
        return Stage.RUN if self.moved else Stage.END

    def ending(self) -> Ending:
        last, note, objective = self.last, self.note, self.statement.objective
        if self.status != Status.CONVERGED:
            last = best_run([*self.runs, *(finish.run for finish in self.finishes)])
            note = NEAR_KINK if self.finishes and self.finishes[-1].on_kink else note
        if objective in self.bridge.hosted:
            n_fun, n_grad = objective.n_calls, objective.n_jacobians
        else:
            n_fun = sum(int(run.result.stats.n_fun) for run in self.runs)
            n_grad = sum(int(run.result.stats.n_grad) for run in self.runs)
        return ending(last, self.status, self.progress, n_fun, n_grad, traced=False, note=note)

    def _finds_other_sizes(self) -> bool:
        return measure_sizes(self.statement, self.x, self.scales.objective)

    def _run_in_new_units(self) -> Stage:
        scale = min(self.scales.objective, objective_scale(self.statement, self.x))
        self.scales, self.warm_start = self.scales._replace(objective=scale), _cold_start(self.x.size)
        return Stage.RUN


def _cold_start(n: int) -> jaxsqp.WarmStart:
    """Shaped like a later run's warm start, so that all runs share one compiled solver."""
    hessian: Any = np.zeros((n, n))
    return jaxsqp.WarmStart(jaxsqp.Multipliers(), hessian)
