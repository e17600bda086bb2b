"""The finite difference, from points inside the bounds. Every derivative that is estimated on the host uses it.

Only the choice of its step differs, with what is known of the error that may be allowed:

| Caller | Chooses the step so that |
|---|---|
| `differences.py`, for `minimize` | the error in ∇L is within the tolerance of the KKT test |
| `fitting/steps.py` | the two slopes agree, since a fit has no measured sizes and no test of its own |
| `nonsmooth/oracle.py` | it crosses no kink |
"""

from typing import NamedTuple

import numpy as np

from jaxsqp.scipy.probes import Evaluate, moved

# The points, in steps from x, in the order of trial.
_FIRST_ORDER = ((1,), (-1,))
_SECOND_ORDER = ((1, -1), (1, 2), (-1, -2))


class Difference(NamedTuple):
    """The derivative of each value along one variable.

    Attributes:
        first: the slope to the first point, and `second` that to the last. Curvature and noise set them apart.
        step: the one that was taken, which is infinite if the bounds leave the variable no room.
    """

    derivative: np.ndarray
    first: np.ndarray
    second: np.ndarray
    step: float


def difference(
    evaluate: Evaluate,
    x: np.ndarray,
    value: np.ndarray,
    i: int,
    step: float,
    bounds: tuple[np.ndarray, np.ndarray],
    forward: bool = False,
) -> Difference:
    """Along variable i, from the first stencil that fits the bounds and gives finite values.

    With slopes s(a) and s(b) to the points at offsets a and b, the parabola through them and x has the derivative
    (b·s(a) − a·s(b)) / (b − a). A `forward` difference is one slope.
    """
    lower, upper = bounds
    below, above = x[i] - lower[i], upper[i] - x[i]
    step = min(max(step, 4 * np.spacing(abs(x[i]))), max(below, above) / 2)
    zero = np.zeros_like(value)
    found = Difference(derivative=zero, first=zero, second=zero, step=np.inf)
    for stencil in _FIRST_ORDER if forward else _SECOND_ORDER:
        points = [moved(x, i, k * step, lower, upper) for k in stencil]
        offsets = [point[i] - x[i] for point in points]
        fits = all(-below <= k * step <= above for k in stencil)
        are_distinct = len({0.0, *offsets}) > len(offsets)
        if not (fits and are_distinct):
            continue
        values = [evaluate(point) for point in points]
        with np.errstate(all="ignore"):
            slopes = [(other - value) / offset for other, offset in zip(values, offsets, strict=True)]
            a, b = offsets[0], offsets[-1]
            derivative = slopes[0] if forward else (b * slopes[0] - a * slopes[1]) / (b - a)
        found = Difference(derivative=derivative, first=slopes[0], second=slopes[-1], step=step)
        if np.isfinite(derivative).all():
            break
    return found
