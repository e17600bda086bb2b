"""Measuring how noisy and how curved a function is around a point, from values inside the bounds."""

import math
from collections.abc import Callable

import numpy as np

from jaxsqp.tolerances import epsilon, vicinity

Evaluate = Callable[[np.ndarray], np.ndarray]

# The tolerances take something with a dtype. Every solve here is in float64.
DOUBLE = np.float64(0)
EPS = epsilon(DOUBLE)

# The move, as a share of a variable's size, over which a function shows its curvature through any noise.
WIDE = 0.02
# Noise is what a line of SAMPLES values leaves in its differences of this order.
SAMPLES, ORDER = 8, 4


class Sizes:
    """The typical size of each variable, to which steps and tolerances are relative.

    Attributes:
        default: the size of a variable near zero when nothing else is known.
        floor: that size as last measured.
        ceiling: the size of a variable that is far from its origin. For others it is infinite.
        all_known: False if some variable had no effect where the sizes were last measured.
    """

    def __init__(self, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.x0, self.lower, self.upper = x0, lower, upper
        self.default = self.floor = np.where(lower < upper, np.minimum(1, upper - lower), 1)
        self.ceiling = np.full(lower.size, np.inf)
        self.all_known = True

    def limit(self, x: np.ndarray) -> np.ndarray:
        """The ceiling, or as in the solver the distance that the variable has come, if that is greater."""
        return np.maximum(self.ceiling, np.abs(x - self.x0))

    def magnitude(self, x: np.ndarray) -> np.ndarray:
        """|x|, in so far as that says something of the size."""
        return np.minimum(np.abs(x), self.limit(x))

    def at(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(np.abs(x), self.floor), self.limit(x))


def moved(x: np.ndarray, i: int, step: float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    point = x.copy()
    point[i] = min(max(x[i] + step, lower[i]), upper[i])
    return point


def beside(x: np.ndarray, sizes: Sizes) -> np.ndarray:
    """A point near x and inside the bounds, off any kink that x is on. The moves differ, so that ties are broken."""
    step = vicinity(DOUBLE) * sizes.at(x) * np.sqrt(np.linspace(0.3, 1, x.size))
    return np.clip(np.where(x + step <= sizes.upper, x + step, x - step), sizes.lower, sizes.upper)


def curvature(evaluate: Evaluate, x: np.ndarray, value: np.ndarray, jacobian: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The absolute second derivative of each value along each variable, from a wide difference."""
    most, steps = np.zeros_like(jacobian), WIDE * sizes.at(x)
    for i, step in enumerate(steps):
        for point in (moved(x, i, side * step, sizes.lower, sizes.upper) for side in (1, -1)):
            if point[i] != x[i]:
                other = evaluate(point)
                with np.errstate(all="ignore"):
                    gap = np.abs((other - value) / (point[i] - x[i]) - jacobian[:, i])
                most[:, i] = np.maximum(most[:, i], np.where(np.isfinite(gap), gap, 0))
    return 2 * most / steps


def noise(evaluate: Evaluate, x: np.ndarray, value: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The standard deviation of each value's noise, from a table of differences as in Moré and Wild's ECnoise.

    The samples spread out until they differ, so that a coarsely rounded function shows its steps. A
    kink shows on one side only, so the side with less noise counts.
    """

    is_far = sizes.at(x) < np.abs(x)

    def fits(step: np.ndarray) -> np.ndarray:
        return (sizes.lower <= x + SAMPLES * step) & (x + SAMPLES * step <= sizes.upper)

    def along(sign: int) -> np.ndarray:
        # Unequal multipliers, so that a function of differences between variables changes too.
        direction = sign * np.sqrt(np.linspace(0.3, 1, x.size))
        was_flat = False
        for spacing in (1e-7 * sizes.magnitude(x), *(share * sizes.at(x) for share in (1e-6, 1e-4, 3e-3, 2e-2))):
            # Whole units in the last place, or the rounding of the points would count as noise.
            step = np.where(is_far, (x + direction * spacing) - x, direction * spacing)
            step = np.where(fits(step), step, np.where(fits(-step), -step, 0))
            samples = np.array([value, *(evaluate(x + k * step) if step.any() else value for k in range(1, SAMPLES))])
            if not np.isfinite(samples).all():
                return np.zeros_like(value)
            if np.diff(samples, axis=0).any(axis=1).sum() >= SAMPLES // 2:
                break
            was_flat |= bool(step.any())
        level = np.abs(np.diff(samples, ORDER, axis=0)).mean(axis=0) / math.comb(2 * ORDER, ORDER) ** 0.5
        # A rounded function can rise by one unit at each sample, which looks smooth. Closer samples were equal.
        rise = np.abs(np.diff(samples, axis=0)).min(axis=0)
        return np.where(was_flat & (level <= 1e-6 * rise), rise / 12**0.5, level)

    first = along(1)
    return first if (first <= np.spacing(np.abs(value))).all() else np.minimum(first, along(-1))
