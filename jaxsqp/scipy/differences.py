"""The Jacobian of one function by finite differences, with steps that are tuned against their own error."""

from typing import NamedTuple

import numpy as np

from jaxsqp.scipy.probes import EPS, Evaluate, Sizes, noise
from jaxsqp.scipy.stencil import difference
from jaxsqp.tolerances import epsilon, resolution, vicinity

# The error of a difference is judged against another with a step this much longer.
COMPARISON_RATIO = 2.5
# A better step is sought in multiples of STEP_RATIO, within these limits on the default.
STEP_RATIO, SHORTEST, LONGEST = 16.0, 16.0**-8, 16.0**2


class Steps(NamedTuple):
    """The bounds, the sizes that all functions of a problem share, and the user's choice of step if there is one."""

    lower: np.ndarray
    upper: np.ndarray
    sizes: Sizes
    absolute: np.ndarray | None
    relative: np.ndarray | None


class Differences:
    """The Jacobian of one function, by forward differences while `forward` and to second order after that.

    Attributes:
        dtype: that in which the function computes its values.
        noise: that of each value, as last measured.
        revision: grows whenever the scheme or a step changes.
        rounding: the largest error that rounding and noise can have caused in the last Jacobian.
    """

    def __init__(self, evaluate: Evaluate, steps: Steps, dtype: np.dtype, forward: bool) -> None:
        self.evaluate, self.steps, self.dtype, self.forward = evaluate, steps, dtype, forward
        self.factors = np.ones(steps.lower.size)
        self.revision, self.rounding = 0, 0.0
        self.noise = np.zeros(1)

    def refine(self) -> None:
        """Switch to second order, at twice the evaluations."""
        self.forward, self.revision = False, self.revision + self.forward

    def reset(self) -> None:
        """Forget the tuned steps, after the sizes of the variables have changed."""
        self.factors, self.revision = np.ones_like(self.factors), self.revision + 1

    def jacobian(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        steps = self._steps(x) * self.factors
        columns, rounding = zip(*(self._column(x, value, i, step) for i, step in enumerate(steps)), strict=True)
        self.rounding = float(np.max(rounding, initial=0))
        return np.stack(columns, axis=1)

    def errors(
        self, x: np.ndarray, value: np.ndarray, jacobian: np.ndarray, multipliers: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """The error of multipliers'jacobian for each variable. Where it is more than allowed, the step is retuned."""
        errors, self.noise = np.zeros(x.size), noise(self.evaluate, x, value, self.steps.sizes)
        for i, step in enumerate(self._steps(x)):
            factor, column = self.factors[i], jacobian[:, i]
            errors[i] = self._error(x, value, i, step * factor, column, multipliers)
            # A user chooses a step to get over a function's noise, so that one is never shortened.
            chosen = self.steps.absolute is not None or self.steps.relative is not None
            # Near a singularity at zero, as of x·log x, no step helps until it is well below |x|.
            if not chosen and errors[i] > allowed[i] and 0 < (short := abs(x[i]) / STEP_RATIO**2) < step * factor:
                trial = self._column(x, value, i, short)[0]
                if (error := self._error(x, value, i, short, trial, multipliers)) < errors[i] / 2:
                    factor, errors[i] = short / step, error
            for change in (STEP_RATIO,) if chosen else (STEP_RATIO, 1 / STEP_RATIO):
                while errors[i] > allowed[i] and SHORTEST <= factor * change <= LONGEST:
                    trial = self._column(x, value, i, step * factor * change)[0]
                    error = self._error(x, value, i, step * factor * change, trial, multipliers)
                    # Over too short a step a coarsely rounded function looks flat, with an estimated error of zero.
                    flat = change < 1 and not (np.abs(multipliers) @ np.abs(trial)) > 0
                    if flat or not (error < errors[i] / 2 or errors[i] == np.inf):
                        break
                    factor, errors[i] = factor * change, error
            self.revision += int(factor != self.factors[i])
            self.factors[i] = factor
        return errors

    def _steps(self, x: np.ndarray) -> np.ndarray:
        if self.steps.absolute is not None and self.steps.relative is None:
            return self.steps.absolute
        sizes = self.steps.sizes.at(x)
        if self.steps.relative is not None:
            return self.steps.relative * sizes
        # Rounding x errs by ε|x|, which far from the origin is so many times ε·size. The best step grows with the root.
        excess = np.maximum(1, EPS * np.abs(x) / (epsilon(self) * sizes))
        return sizes * (resolution(self) * np.sqrt(excess) if self.forward else vicinity(self) * np.cbrt(excess))

    def _error(
        self, x: np.ndarray, value: np.ndarray, i: int, step: float, column: np.ndarray, multipliers: np.ndarray
    ) -> float:
        other, rounding = self._column(x, value, i, COMPARISON_RATIO * step)
        with np.errstate(all="ignore"):
            error = np.abs(multipliers) @ (np.abs(column - other) + COMPARISON_RATIO * rounding)
        return float(error) if np.isfinite(error) else np.inf

    def _column(self, x: np.ndarray, value: np.ndarray, i: int, step: float) -> tuple[np.ndarray, np.ndarray]:
        """One column of the Jacobian, and its rounding error."""
        found = difference(self.evaluate, x, value, i, step, (self.steps.lower, self.steps.upper), self.forward)
        with np.errstate(all="ignore"):
            return found.derivative, np.maximum(epsilon(self) * np.abs(value), 2 * self.noise) / found.step
