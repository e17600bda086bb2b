"""Measuring how noisy and how curved a function is around a point, from values inside the bounds."""

import math
from collections.abc import Callable

import numpy as np

Evaluate = Callable[[np.ndarray], np.ndarray]

# The move, as a share of a variable's size, over which a function shows its curvature through any noise.
WIDE = 0.02
# Noise is what a line of SAMPLES values leaves in its differences of this order.
SAMPLES, ORDER = 8, 4


def sizes(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The size of each variable, to which a step is relative."""
    return np.maximum(np.abs(x), np.minimum(1, upper - lower))


def moved(x: np.ndarray, i: int, step: float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    point = x.copy()
    point[i] = min(max(x[i] + step, lower[i]), upper[i])
    return point


def bending(
    evaluate: Evaluate, x: np.ndarray, value: np.ndarray, slopes: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """How far the slope of a wide chord departs from the slope at x, for each value and variable."""
    most = np.zeros_like(slopes)
    for i, step in enumerate(WIDE * sizes(x, lower, upper)):
        for point in (moved(x, i, step, lower, upper), moved(x, i, -step, lower, upper)):
            if point[i] != x[i]:
                other = evaluate(point)
                with np.errstate(all="ignore"):
                    gap = np.abs((other - value) / (point[i] - x[i]) - slopes[:, i])
                most[:, i] = np.maximum(most[:, i], np.where(np.isfinite(gap), gap, 0))
    return most


def noise(evaluate: Evaluate, x: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The standard deviation of each value's noise, from a table of differences as in Moré and Wild's ECnoise.

    The samples spread out until they differ, so that a coarsely rounded function shows its steps. A
    kink shows on one side only, so the quieter side counts.
    """

    def fits(step: np.ndarray) -> np.ndarray:
        return (lower <= x + SAMPLES * step) & (x + SAMPLES * step <= upper)

    def along(sign: int) -> np.ndarray:
        # Unequal weights, so that a function of differences between variables changes too.
        direction = sign * np.sqrt(np.linspace(0.3, 1, x.size))
        was_flat = False
        for spacing in (1e-7 * np.abs(x), *(share * sizes(x, lower, upper) for share in (1e-6, 1e-4, 3e-3, 2e-2))):
            step = direction * spacing
            step = np.where(fits(step), step, np.where(fits(-step), -step, 0))
            samples = np.array([value, *(evaluate(x + k * step) if step.any() else value for k in range(1, SAMPLES))])
            if not np.isfinite(samples).all():
                return np.zeros_like(value)
            if np.diff(samples, axis=0).any(axis=1).sum() >= SAMPLES // 2:
                break
            was_flat |= bool(step.any())
        level = np.abs(np.diff(samples, ORDER, axis=0)).mean(axis=0) / math.comb(2 * ORDER, ORDER) ** 0.5
        # Samples that climb a staircase in stride lie on a perfect line. Its flat treads gave it away.
        rise = np.abs(np.diff(samples, axis=0)).min(axis=0)
        return np.where(was_flat & (level <= 1e-6 * rise), rise / 12**0.5, level)

    first = along(1)
    return first if (first <= np.spacing(np.abs(value))).all() else np.minimum(first, along(-1))
