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
from jaxsqp.scipy.statement import Settings

# Forward differences are used until the Lagrangian's gradient is this share of the objective's.
FORWARD_TOL = 1e-3
# How often a residual that is already acceptable may fail to halve.
MOST_FAILURES = 4


class Progress:
    """Counts the iterations over all runs, and shows each to the user's callback.

    Attributes:
        interrupted: whether the solve must end now, because the callback says so or because it `is_spent`.
        is_spent: whether the objective has been called more often than `maxfun` allows.
        path: the iterates, if the settings ask for them.
    """

    def __init__(self, settings: Settings, objective: Function) -> None:
        self.settings, self.objective, self.callback = settings, objective, settings.callback
        self.n_iter, self.interrupted, self.is_spent = 0, False, False
        self.by_name = self.callback is not None and takes_result(self.callback)
        self.path: list[np.ndarray] = []

    def __call__(self, iterate: Iterate) -> bool:
        self.n_iter += 1
        if self.settings.keeps_path:
            self.path.append(iterate.x.copy())
        try:
            if self.callback is not None and self.by_name:
                self.callback(intermediate_result=OptimizeResult(x=iterate.x.copy(), fun=float(iterate.fun)))
            elif self.callback is not None:
                self.callback(iterate.x.copy())
        except StopIteration:
            self.interrupted = True
        if not self.interrupted and self.objective.n_calls > self.settings.maxfun:
            self.interrupted = self.is_spent = True
        return self.interrupted


def takes_result(callback: Callable[..., Any]) -> bool:
    """Whether it is called with an `OptimizeResult`, and not with x."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        return False


@dataclasses.dataclass
class Monitor:
    """Ends a run at the limit on iterations, or when it seems that noise is all that moves the iterates.

    Attributes:
        acceptable_tol: the tolerance to accept when the residual has stopped falling.
        scale: the objective's typical change.
        stall_limit: how many iterations may pass with no clear decrease in the objective or a residual.
        x: the last iterate.
    """

    progress: Progress
    maxiter: int
    objective: Function
    differences: list[Differences]
    acceptable_tol: float
    scale: float
    stall_limit: int
    x: np.ndarray | None = None
    best: np.ndarray | None = None
    idle: int = 0
    failures: int = 0

    def __call__(self, iterate: Iterate) -> bool:
        residual, violation, _ = map(float, iterate.residuals)
        gradient_norm, scheme = np.abs(self.objective.last_jacobian).max(), self.objective.differences
        noise = scheme.rounding if scheme is not None and scheme in self.differences else 0
        if residual <= max(FORWARD_TOL * max(1, gradient_norm), 100 * noise):
            for scheme in self.differences:
                scheme.refine()
        self.x = iterate.x
        measures = np.array([residual, violation, iterate.fun])
        best = measures if self.best is None else self.best
        improved = measures < best - np.array([0.5, 0.5, 0.1]) * np.abs(best)
        self.best, self.idle = np.where(improved, measures, best), 0 if improved.any() else self.idle + 1
        acceptable = self.acceptable_tol * max(min(1, self.scale), gradient_norm)
        self.failures += not improved[:2].any() and residual <= max(acceptable, 10 * noise)
        return self.progress(iterate) or self.progress.n_iter >= self.maxiter or self.is_stalled

    @property
    def is_stalled(self) -> bool:
        return self.failures > MOST_FAILURES or self.idle >= self.stall_limit
