"""Measuring the size of each variable: the move that changes the functions by about their own magnitude.

The start does not tell. A variable at 0 or at 1e-9 may be a time in nanoseconds, a mass in the billions,
or an ordinary number. So each is moved by a geometric sequence of steps, and the functions are watched.
Nor does a large start make a large variable: see `lengths`.
"""

import numpy as np

from jaxsqp.scipy.function import Function
from jaxsqp.scipy.lengths import MISS, own_length
from jaxsqp.scipy.probes import DOUBLE, EPS, moved
from jaxsqp.scipy.statement import Statement
from jaxsqp.tolerances import resolution

# Each step of the sequence is this many times the one before.
RATIO = 256.0
# The first step from zero, which is about that of a forward difference, and the range of all steps.
FIRST, SHORTEST, LONGEST = RATIO**-3, RATIO**-16, RATIO**9
# A measured size replaces the present one only if they differ by more than this factor.
SIGNIFICANT = 64.0
# A change of less than this share of a value may be rounding error.
ROUNDING = 1e3 * EPS
# One of more than this share, which is the root of that, is clear.
CLEAR = 1e3**0.5 * resolution(DOUBLE)


def measure_sizes(statement: Statement, x: np.ndarray, objective_scale: float = 0.0) -> bool:
    """Update `statement.sizes` from the functions around x, and say whether any size changed.

    The objective's magnitude is taken as at least `objective_scale`, since at a solution its value may be zero.
    """
    sizes, values = statement.sizes, statement.values(x)
    if not np.isfinite(values).all():
        return False
    lines = {i: _Line(statement, x, values, i) for i in range(x.size) if sizes.lower[i] < sizes.upper[i]}
    lower, upper = statement.limits
    limits = np.abs([lower, upper])
    magnitudes = np.maximum(np.abs(values), [objective_scale, *np.where(np.isfinite(limits), limits, 0).max(axis=0)])
    lowered = _lower_ceilings(statement, x, lines, np.maximum(np.abs(values), _magnitudes_at_start(statement)))
    lines |= {i: _Line(statement, x, values, i) for i in lowered}
    if lowered:  # The objective's scale came from sizes that were too large.
        magnitudes[0] = abs(values[0])
    measured = np.full(x.size, np.nan)

    def measure(known: np.ndarray) -> None:
        # A function's magnitude is also that of its terms, which may cancel at x.
        for i, line in lines.items():
            if known[i] > 0:
                np.maximum(magnitudes, line.change_over(known[i]), out=magnitudes)
        for i, line in lines.items():
            if np.isnan(measured[i]):
                measured[i] = line.size(magnitudes)

    measure(sizes.magnitude(x))
    measure(measured)
    # If the objective still has no magnitude, take the one nearest to 1 that some variable would give it.
    changes = np.array([line.change_over(line.default)[0] for line in lines.values()])
    if magnitudes[0] == 0 and changes.any():
        magnitudes[0] = np.clip(1, changes[changes > 0].min(), changes.max())
        measure(measured)
        measure(measured)
    sizes.all_known = not np.isnan(measured[list(lines)]).any()
    measured = np.minimum(measured, sizes.upper - sizes.lower)
    ratio = np.minimum(np.maximum(np.abs(x), measured), sizes.limit(x)) / sizes.at(x)
    changed = (ratio > SIGNIFICANT) | (ratio < 1 / SIGNIFICANT)
    if not (changed.any() or lowered):
        return False
    sizes.floor = np.where(changed, measured, sizes.floor)
    for function in statement.functions:
        if function.differences is not None:
            function.differences.reset()
    return True


def _magnitudes_at_start(statement: Statement) -> np.ndarray:
    starts = [each.start if isinstance(each, Function) else each @ statement.x0 for each in statement.sources]
    return np.nan_to_num(np.abs(np.concatenate(starts)), posinf=0)


def _lower_ceilings(
    statement: Statement, x: np.ndarray, lines: dict[int, "_Line"], magnitudes: np.ndarray
) -> list[int]:
    """Find the variables that are far smaller than their magnitude, and limit their sizes.

    As in the solver, no size is below √ε·|x|.
    """
    sizes, lowered = statement.sizes, []
    thresholds = sizes.magnitude(x) / SIGNIFICANT
    for i, line in lines.items():
        travel, least = abs(x[i] - statement.x0[i]), resolution(x) * abs(x[i])
        if travel >= thresholds[i]:
            continue
        # A variable moves no further than the width of its bounds.
        length = max(sizes.upper[i] - sizes.lower[i], least)
        if line.step(0) > least and line.may_be_far(magnitudes, has_moved=travel > 0):
            step, is_two_sided = line.sign * line.step(0), line.step(0) <= line.room_behind
            length = min(length, own_length(line.probe, step, least, is_two_sided, magnitudes))
        if length < thresholds[i]:
            sizes.ceiling[i] = length
            lowered.append(i)
    return lowered


class _Line:
    """The change in every function as one variable moves. Step k has the length `first` · RATIO**k."""

    def __init__(self, statement: Statement, x: np.ndarray, values: np.ndarray, i: int) -> None:
        self.statement, self.x, self.values, self.i = statement, x, values, i
        limit = max(statement.sizes.ceiling[i], abs(x[i] - statement.x0[i]))
        self.magnitude = min(abs(x[i]), limit)
        self.default = min(max(self.magnitude, statement.sizes.default[i]), limit)
        below, above = x[i] - statement.lower[i], statement.upper[i] - x[i]
        # Away from zero if there is room, because many functions are defined for one sign only.
        upwards = above >= min(below, self.default) if x[i] >= 0 else below < min(above, self.default)
        self.sign, self.room, self.room_behind = (1, above, below) if upwards else (-1, below, above)
        self.first = min(max(self.magnitude / RATIO, SHORTEST) if x[i] else FIRST * self.default, self.room)
        self.changes: dict[int, np.ndarray] = {}

    def step(self, k: int) -> float:
        return self.first * RATIO**k

    def change(self, k: int) -> np.ndarray:
        if k not in self.changes:
            self.changes[k] = self._change_at(self.step(k))
        return self.changes[k]

    def may_be_far(self, magnitudes: np.ndarray, has_moved: bool) -> bool:
        """Whether the first step, though a small share of the variable, may be long beside its size.

        One side cannot show that, so this only saves calls: at the start, and where a change is too small to judge.
        """
        long = self.change(0)
        is_clear = np.abs(long) > resolution(long) * magnitudes
        if has_moved or not is_clear.any():
            return bool(is_clear.any())
        with np.errstate(invalid="ignore"):
            is_linear = np.abs(long - RATIO * self.change(-1)) <= MISS * np.abs(long)
        return bool((is_clear & ~(is_linear & (np.abs(long) <= magnitudes))).any())

    def probe(self, move: float) -> tuple[float, np.ndarray]:
        """The move as it is rounded, and the change over it. A point outside a function's domain is no error here."""
        point = moved(self.x, self.i, move, self.statement.lower, self.statement.upper)
        rounded = point[self.i] - self.x[self.i]
        if move == self.sign * self.step(0):
            return rounded, self.change(0)
        values = self._distant_values(point)
        return rounded, np.where(np.isfinite(values), values - self.values, np.inf)

    def _change_at(self, step: float) -> np.ndarray:
        point = self.x.copy()
        point[self.i] += self.sign * step
        point = np.clip(point, self.statement.lower, self.statement.upper)
        is_distant = abs(step) > max(self.magnitude, FIRST)
        try:
            values = self._distant_values(point) if is_distant else self.statement.values(point)
        except OverflowError:
            values = np.full_like(self.values, np.inf)
        return np.where(np.isfinite(values), values - self.values, np.inf)

    def _distant_values(self, point: np.ndarray) -> np.ndarray:
        """The solve may never come here, so a point outside a function's domain is not the user's error."""
        try:
            with np.errstate(all="ignore") if abs(point[self.i] - self.x[self.i]) > self.default else np.errstate():
                return self.statement.values(point)
        except (ArithmeticError, ValueError):
            return np.full_like(self.values, np.inf)

    def change_over(self, move: float) -> np.ndarray:
        """The size of the change over this move, extrapolated linearly from a shorter one."""
        k = max((k for k in self.changes if self.step(k) <= move), default=0)
        change = np.abs(self.change(k))
        return np.where(np.isfinite(change), change * (move / self.step(k)), 0)

    def size(self, magnitudes: np.ndarray) -> float:
        """The variable's size, or NaN if the functions do not show it."""
        top = 0
        while self._may_lengthen(top, magnitudes):
            top += 1
        if self.step(top) > self.default and not self._is_smooth(top, magnitudes):
            return np.nan
        # A function that has stopped changing, as beyond a narrow peak, has shown its whole range.
        levelled = self._has_levelled(top)
        magnitudes = np.where(levelled, np.minimum(magnitudes, np.abs(self.change(top))), magnitudes)
        while self._reached(bottom := min(self.changes), magnitudes).any() and self._may_shorten(bottom):
            self.change(bottom - 1)
        lengths, curved = self._lengths(magnitudes)
        if np.isnan(lengths).all():
            return np.nan
        # A linear function, such as x − 1e-12, is as easy at any size, so it gives way to the others.
        return min(np.nanmax(lengths), np.min(lengths[curved], initial=np.inf))

    def _reached(self, k: int, magnitudes: np.ndarray) -> np.ndarray:
        return (np.abs(self.change(k)) >= magnitudes / RATIO) & (magnitudes > 0)

    def _may_shorten(self, k: int) -> bool:
        return self.step(k - 1) >= max(SHORTEST, self.magnitude / RATIO**3, RATIO * EPS * abs(self.x[self.i]))

    def _may_lengthen(self, k: int, magnitudes: np.ndarray) -> bool:
        change = np.abs(self.change(k))
        if self.step(k + 1) > min(self.room, LONGEST) or not np.isfinite(change).all():
            return False
        if self.step(k + 1) <= self.default / RATIO**0.5:
            reached = self._reached(k, magnitudes)
            return not (reached.any() and (reached & self._lengths(magnitudes, k)[1]).any())
        # Steps beyond the default size are taken only while no function shows a clear change.
        return not (change > CLEAR * magnitudes).any()

    def _is_smooth(self, k: int, magnitudes: np.ndarray) -> bool:
        """Whether the change over a long step is that of a huge variable, and not of a kink or of rounding error."""
        long, short = self.change(k), self.change(k - 1)
        # A function with a kink may be flat on this side only.
        if (np.abs(self._change_at(-self.first)) > CLEAR * magnitudes + 4 * np.abs(self.change(0))).any():
            return False
        with np.errstate(all="ignore"):
            second = (long - RATIO * short) / (1 - 1 / RATIO)
            miss = np.abs(self._change_at(self.step(k) / 3) - (long - second) / 3 - second / 9)
            return bool(((miss <= np.abs(long) / 10) & (np.abs(long) > ROUNDING * magnitudes)).any())

    def _has_levelled(self, k: int) -> np.ndarray:
        def grows(k: int) -> np.ndarray:
            return np.abs(self.change(k)) > 4 * np.abs(self.change(k - 1))

        levelled = ~grows(k) & (np.abs(self.change(k)) > ROUNDING * np.abs(self.values))
        # Noise too is the same at every step, but a longer step then shows the function behind it.
        if levelled.any() and self.step(k + 1) <= self.room:
            levelled &= ~grows(k + 1)
        return levelled & np.isfinite(self.change(k))

    def _lengths(self, magnitudes: np.ndarray, only: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For each value, the move that changes it by its magnitude, and whether it is nonlinear over that move.

        Both come from a parabola through the first step that changes it clearly and the step before.
        """
        steps = sorted(self.changes)[1:] if only is None else [only]
        lengths, curved = np.full(magnitudes.size, np.nan), np.zeros(magnitudes.size, bool)
        for k in reversed(steps):
            h, long, short = self.step(k), self.change(k), self.change(k - 1)
            with np.errstate(all="ignore"):
                second = (long - RATIO * short) / (h**2 * (1 - 1 / RATIO))
                first = np.abs(long / h - second * h)
                second = np.abs(second) * (np.abs(second) * h**2 > ROUNDING * magnitudes)
                length = np.minimum(magnitudes / first, np.sqrt(magnitudes / second))
                # A constant added to the objective makes that move long, but does not shift the parabola's vertex.
                if second[0] * self.default**2 > ROUNDING * magnitudes[0]:
                    length[0] = np.minimum(length[0], max(self.default, first[0] / second[0]))
                # A change that is zero at the shorter step, or no smaller there, is rounding or noise.
                smooth = (short != 0) & (np.abs(long) > 4 * np.abs(short)) & (magnitudes > 0)
                length = np.where(smooth, np.where(np.isfinite(long), length, h), np.nan)
                chosen = (k == steps[-1]) | self._reached(k, magnitudes)
                lengths = np.where(chosen, length, lengths)
                curved = np.where(chosen, ~(second * length * RATIO <= first), curved)
        return lengths, curved & ~np.isnan(lengths)
