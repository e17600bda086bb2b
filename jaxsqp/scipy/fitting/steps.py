"""The Jacobian of residuals by differences of second order, with a step that adapts to each variable."""

import numpy as np

from jaxsqp.scipy.function import Function
from jaxsqp.scipy.stencil import difference
from jaxsqp.tolerances import vicinity

# A step is kept if the slopes to its two points agree to this many times its own share of the variable's size.
AGREEMENT = 30.0
# Otherwise it is changed by this factor, so many times at most, for as long as they agree better.
STEP_RATIO, MOST_CHANGES = 30.0, 6
# A step does not grow beyond this share of the variable's size, where curvature would outweigh any rounding.
LONGEST_SHARE = 0.01
# Slopes that differ by more than this share have no digit in common, so one change that gains nothing proves nothing.
ONE_DIGIT = 0.1


class AdaptiveSteps:
    """Two slopes differ through curvature if the step is too long, and through rounding if it is too short.

    No rule of thumb knows which: the centre of a narrow peak may be 10⁶, and an offset may start at 10⁻¹².
    """

    def __init__(
        self, function: Function, x0: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], share: object
    ) -> None:
        """`share` is the user's relative step, which is meant to get over noise and so is never shortened, or None."""
        self.evaluate, self.bounds, self.chosen = function.evaluate, bounds, share is not None
        self.shares = np.broadcast_to(vicinity(function) if share is None else np.asarray(share), x0.shape)
        self.first_sizes = self.floors = np.where(x0 == 0, 1, np.abs(x0))
        self.factors = np.ones(x0.size)

    def jacobian(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        steps = self.shares * np.maximum(np.abs(x), self.floors)
        jacobian = np.stack([self._tuned(x, value, i, step) for i, step in enumerate(steps)], axis=1)
        # A variable near zero keeps a step whose effect shows beside the terms of the others.
        with np.errstate(all="ignore"):
            norms = np.linalg.norm(jacobian, axis=0)
            self.floors = np.fmin(self.first_sizes, (norms @ np.abs(x) + np.linalg.norm(value)) / norms)
        self.floors = np.where(self.floors > 0, self.floors, self.first_sizes)
        return jacobian

    def _tuned(self, x: np.ndarray, value: np.ndarray, i: int, step: float) -> np.ndarray:
        column, gap = self._column(x, value, i, step * self.factors[i])
        longest = max(step, LONGEST_SHARE * max(1, abs(x[i])))
        for ratio in (STEP_RATIO,) if self.chosen or gap == np.inf else (1 / STEP_RATIO, STEP_RATIO):
            factor = first = self.factors[i]
            for _ in range(MOST_CHANGES):
                factor *= ratio
                if gap <= AGREEMENT * self.shares[i] or (ratio > 1 and step * factor > longest):
                    break
                other, other_gap = self._column(x, value, i, step * factor)
                if other_gap < gap / 2:
                    column, gap, self.factors[i] = other, other_gap, factor
                elif gap < ONE_DIGIT or other_gap == np.inf > gap:
                    break
            if self.factors[i] != first:
                break
        return column

    def _column(self, x: np.ndarray, value: np.ndarray, i: int, step: float) -> tuple[np.ndarray, float]:
        """One column, and the relative gap between its two slopes."""
        found = difference(self.evaluate, x, value, i, step, self.bounds)
        with np.errstate(all="ignore"):
            size, gap = np.linalg.norm(found.first) + np.linalg.norm(found.second), found.first - found.second
            is_informative = size > 0 and np.isfinite(found.derivative).all()
            return found.derivative, float(np.linalg.norm(gap) / size) if is_informative else np.inf
