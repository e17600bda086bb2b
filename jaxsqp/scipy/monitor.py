"""What the host does after each iteration: call the user's callback, and decide whether to pause."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxsqp import Iterate
from jaxsqp.scipy.differences import Differences
from jaxsqp.scipy.function import Function

# Forward differences serve until the Lagrangian's gradient is this share of the objective's.
ROUGH = 1e-3
# How often a residual that is already good enough may fail to halve.
MOST_SETBACKS = 4


class Progress:
    """Counts the iterations over all rounds, and shows each to the user's callback."""

    def __init__(self, callback: Callable[..., Any] | None) -> None:
        self.callback, self.n_iter, self.interrupted = callback, 0, False
        self.by_name = callback is not None and _parameters(callback) == {"intermediate_result"}

    def __call__(self, iterate: Iterate) -> bool:
        self.n_iter += 1
        try:
            if self.callback is not None and self.by_name:
                self.callback(intermediate_result=OptimizeResult(x=iterate.x.copy(), fun=float(iterate.fun)))
            elif self.callback is not None:
                self.callback(iterate.x.copy())
        except StopIteration:
            self.interrupted = True
        return self.interrupted


def _parameters(callback: Callable[..., Any]) -> set[str]:
    try:
        return set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()


@dataclasses.dataclass
class Monitor:
    """Ends a round at the limit on iterations, or when it seems that noise is all that moves the iterates.

    Attributes:
        good_enough: the residual to settle for, given the objective's largest slope.
        patience: how many iterations may pass with no clear gain in the objective or a residual.
        x: the last iterate.
    """

    progress: Progress
    maxiter: int
    objective: Function
    differences: list[Differences]
    good_enough: Callable[[float], float]
    patience: int
    x: np.ndarray | None = None
    records: np.ndarray | None = None
    idle: int = 0
    setbacks: int = 0

    def __call__(self, iterate: Iterate) -> bool:
        residual, violation, _ = map(float, iterate.residuals)
        slope, scheme = np.abs(self.objective.last_slopes).max(), self.objective.differences
        noise = scheme.rounding if scheme is not None and scheme in self.differences else 0
        if residual <= max(ROUGH * max(1, slope), 100 * noise):
            for scheme in self.differences:
                scheme.refine()
        self.x = iterate.x
        measures = np.array([residual, violation, iterate.fun])
        records = measures if self.records is None else self.records
        gains = measures < records - np.array([0.5, 0.5, 0.1]) * np.abs(records)
        self.records, self.idle = np.where(gains, measures, records), 0 if gains.any() else self.idle + 1
        self.setbacks += not gains[:2].any() and residual <= max(self.good_enough(slope), 10 * noise)
        return self.progress(iterate) or self.progress.n_iter >= self.maxiter or self.is_stuck

    @property
    def is_stuck(self) -> bool:
        return self.setbacks > MOST_SETBACKS or self.idle >= self.patience
