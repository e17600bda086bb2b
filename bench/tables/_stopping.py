"""Running a method under its paper's own stopping rule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsqp
from bench.yardstick import cutest
from bench.yardstick.case import Case
from bench.yardstick.judge import Judge, solved

MAX_ITER = 200


class Run(NamedTuple):
    """A solve, cut off after `steps` steps. `stopped` is False if the rule never held before the limit."""

    history: jaxsqp.History
    steps: int
    stopped: bool
    fun: float
    solved: bool


def run_until(
    case: Case, method: Any, rule: Callable[[dict[str, np.ndarray]], np.ndarray], best: float | None = None
) -> Run:
    """Solve unscaled and with no tolerance, and judge the first iterate whose `history.info` meets the rule.

    Without a tolerance the solver itself stops only where the KKT conditions hold to rounding. `best` is the best
    known objective, for a problem that has none recorded.
    """
    bounded = np.isfinite(case.lo).any() or np.isfinite(case.hi).any()
    statement = {"eq": case.eq, "ineq": case.ineq, "bounds": (case.lo, case.hi) if bounded else None}
    options = {"method": method, "scale": None, "tol": 0.0, "max_iter": MAX_ITER, "history": True}
    result = jaxsqp.minimize(case.f, case.x0, **statement, **options)
    history = jax.tree.map(np.asarray, result.history)
    (met,) = np.nonzero(rule(history.info))
    steps = int(met[0] if met.size else result.stats.n_iter)
    measures = Judge(case).measure(history.x[steps])
    jax.clear_caches()  # A hundred compiled problems would exhaust the process's memory maps.
    stopped = bool(met.size or result.success)
    best = cutest.BEST.get(case.name, cutest.NO_BEST) if best is None else best
    return Run(history, steps, stopped, measures[0], solved(*measures, best))
