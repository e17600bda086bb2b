"""Finding the variables whose magnitude overstates their size, because their origin is far away.

A temperature of 1,000,003 may matter to the last degree. That shows in the functions, which are then far from linear
over a small share of |x|. So they are sampled over ever shorter steps, and each step's samples are compared with a
parabola.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsqp.scipy.probes import EPS
from jaxsqp.tolerances import resolution

# Each step is this many times shorter than the one before.
RATIO = 16.0
# A function follows a line, or a parabola, if it misses that by no more than this share of its change.
MISS = 0.1

# From a move along one variable to the move that rounding makes of it, and the change in each function's value.
Probe = Callable[[float], tuple[float, np.ndarray]]


class Shape(NamedTuple):
    """Each function over one step, or with a leading axis over several.

    Attributes:
        change: the largest change in its value.
        bend: the part of that which is of second order.
        miss: how far a further sample lies from the parabola.
    """

    change: np.ndarray
    bend: np.ndarray
    miss: np.ndarray

    @property
    def is_parabolic(self) -> np.ndarray:
        return np.isfinite(self.change) & (self.miss <= MISS * self.change)

    @property
    def is_linear(self) -> np.ndarray:
        return self.is_parabolic & (self.bend <= MISS * self.change)


def _is_ordinary(change: np.ndarray, step: np.ndarray | float, magnitudes: np.ndarray) -> np.ndarray:
    """Whether a change is within the function's magnitude.

    At a minimum of zero every change exceeds that. So the user's units break the tie, as they do in the solver.
    """
    return np.abs(change) <= np.maximum(magnitudes, np.where(np.abs(step) <= 1, 1, 0))


def own_length(probe: Probe, longest: float, least: float, is_two_sided: bool, magnitudes: np.ndarray) -> float:
    """The length on which the functions vary with this variable; infinity unless that is less than `longest`.

    It is the shorter of two, but no less than `least`, or than the move whose effect stands clear of noise:

    - The width of the narrowest smooth feature, such as a peak: the step from which down a function is a parabola.
    - The move that changes the nonlinear functions by their `magnitudes`. A parabola has no other length, and nor
      has a kink.
    """
    first = _shape(probe, longest, is_two_sided)
    rows = ~first.is_linear & (first.change > resolution(magnitudes) * magnitudes)
    if not rows.any() or (first.is_parabolic & _is_ordinary(first.change, longest, magnitudes))[rows].all():
        return np.inf
    # The last step is well below the least length, so that it shows noise alone.
    n_above_least = int(np.log(abs(longest) / least) / np.log(RATIO)) + 1
    steps = longest / RATIO ** np.arange(n_above_least + 2)
    shorter = (_shape(probe, step, is_two_sided) for step in steps[1:])
    shapes = Shape(*(np.array(field)[:, rows] for field in zip(first, *shorter, strict=True)))
    steps, magnitudes = np.abs(steps)[:, None], magnitudes[rows]

    # A coarsely rounded function is flat over the shortest steps. Its least change is then its noise.
    least_change = np.where(shapes.change > 0, shapes.change, np.inf).min(axis=0)
    noise = np.maximum(np.where(shapes.change[-1] > 0, shapes.miss[-1], least_change), EPS * magnitudes)
    is_clear = shapes.change >= noise / resolution(noise)
    clear = np.where(is_clear, steps, np.inf).min(axis=0)

    stays_parabolic = np.logical_and.accumulate((shapes.is_parabolic | ~is_clear)[::-1])[::-1]
    # Beside a kink or the tip of a cone a function is a parabola too, but further off it grows as a line or a
    # parabola does. Beyond a feature it levels off, or grows much faster.
    with np.errstate(all="ignore"):
        growth = shapes.change[0] / shapes.change[1]
    may_be_kink = (growth > RATIO / 4) & (growth < 4 * RATIO**2)
    is_curved = shapes.bend >= shapes.change / RATIO**2
    is_feature = stays_parabolic & ~stays_parabolic[0] & is_clear & is_curved & ~may_be_kink
    widths = np.where(is_feature.any(axis=0), np.where(is_feature, steps, 0).max(axis=0), np.inf)

    moves = np.where(_is_ordinary(shapes.change, steps, magnitudes), steps, 0).max(axis=0)
    move = np.maximum(moves, clear).max()
    length = min(widths.min(), move)
    # The true length lies between this step and the one before.
    return max(RATIO**0.5 * length, least) if length < abs(longest) else np.inf


def _shape(probe: Probe, step: float, is_two_sided: bool) -> Shape:
    (a, at_a), (b, at_b), (c, at_c) = map(probe, (step, -step if is_two_sided else step / 4, step / 2))
    with np.errstate(all="ignore"):
        # The parabola through x and the first two samples is t·at_a/a + t·(t − a)·second.
        second = (at_a / a - at_b / b) / (a - b)
        miss = np.abs(at_c - c * at_a / a - c * (c - a) * second)
        change = np.abs([at_a, at_b, at_c]).max(axis=0)
        return Shape(change, np.abs(second) * a**2, np.where(np.isfinite(miss), miss, np.inf))
