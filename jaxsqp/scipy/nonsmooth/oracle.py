"""Values and gradients of a piecewise smooth problem, in scaled variables and scaled functions."""

from typing import NamedTuple

import numpy as np

from jaxsqp.scipy.bridge import Bridge
from jaxsqp.scipy.function import Function, dense
from jaxsqp.scipy.optimality import is_feasible
from jaxsqp.scipy.probes import EPS, noise
from jaxsqp.scipy.stencil import difference
from jaxsqp.tolerances import epsilon

# A gradient is taken this many difference steps from a given point, so that few differences cross a kink.
CLEARANCE = 250.0
MOST_TRIES = 8
# A difference with an error of this share of its row's scale has crossed a kink, or is noise.
LARGEST_ERROR = 1e-5
SCALING_STEP = 1e-2
# Far from the origin the differences, of 1e-8 sizes, would be lost in the rounding of x. So a size is raised towards
# this share of |x|, but only so far that the test's radius of 1e-5 stays about 0.2% of the true size.
LEAST_SHARE_OF_X, MOST_STRETCH = 2.0**-11, 2.0**8


class Sample(NamedTuple):
    """The functions at a point where all are smooth. `errors` bounds each entry of the Jacobian's error."""

    x: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray
    errors: np.ndarray


class Oracle:
    """The problem around a point. Row 0 is the objective, and the other rows are the constraint values.

    Attributes:
        sizes: the variables' scaling factors.
        scales: those of the rows, by which each row's gradient is about one.
        rates: how fast each row changes with each variable, over a short move.
        is_exact: whether no gradient comes from finite differences.
        lower: the scaled bounds, with `upper`.
        row_lower: the rows' scaled limits, with `row_upper`.
    """

    def __init__(self, bridge: Bridge, x: np.ndarray) -> None:
        self.bridge, self.statement = bridge, bridge.statement
        sizes = self.statement.sizes.at(x)
        sizes = np.clip(LEAST_SHARE_OF_X * np.abs(x), sizes, MOST_STRETCH * sizes)
        # Powers of two, so that a scaled variable on its bound is exactly on it when unscaled.
        self.sizes = 2.0 ** np.round(np.log2(sizes))
        self.lower, self.upper = self.statement.lower / self.sizes, self.statement.upper / self.sizes
        lower, upper = self.statement.limits
        self.row_lower, self.row_upper = np.append(-np.inf, lower), np.append(np.inf, upper)
        self.scales = np.ones(self.row_lower.size)
        self.rates = np.ones((self.scales.size, x.size))
        self.random = np.random.default_rng(0)
        self.is_exact = all(function.differences is None for function in bridge.hosted)
        self.n_values, self.n_jacobians = 0, 0

    def rescale(self, x: np.ndarray) -> None:
        """Scale each row by its largest rate of change along one variable, over a short move from x."""
        centre, moves = self.values(x), SCALING_STEP * np.concatenate([np.eye(x.size), -np.eye(x.size)])
        changes = np.abs([self.values(self.clip(x + move)) - centre for move in moves])
        rates = np.where(np.isfinite(changes), changes, 0).reshape(2, x.size, -1).max(axis=0).T / SCALING_STEP
        norms = np.where(rates.any(axis=1), rates.max(axis=1), 1)
        self.rates = rates / norms[:, None]
        self.scales, self.row_lower, self.row_upper = (
            self.scales * norms,
            self.row_lower / norms,
            self.row_upper / norms,
        )

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def values(self, x: np.ndarray) -> np.ndarray:
        self.n_values += 1
        return self.statement.values(x * self.sizes) / self.scales

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.row_lower - values, values - self.row_upper), 0)

    def is_feasible(self, x: np.ndarray, values: np.ndarray, nearby: Sample, tol: float) -> bool:
        jacobian = nearby.jacobian * self.scales[:, None] / self.sizes
        return is_feasible(self.statement, x * self.sizes, values * self.scales, jacobian, tol)

    def sample(self, x: np.ndarray, spread: float) -> Sample | None:
        """A sample at a random point within `spread` of x, or None if no reliable gradients are found."""
        for _ in range(MOST_TRIES):
            point = self.random.uniform(self.clip(x - spread), self.clip(x + spread))
            values = self.values(point)
            if np.isfinite(values).all() and (found := self.sample_at(point, values, spread / CLEARANCE)) is not None:
                return found
        return None

    def sample_at(self, x: np.ndarray, values: np.ndarray, step: float) -> Sample | None:
        self.n_jacobians += 1
        point, errors = x * self.sizes, []
        blocks: list[np.ndarray] = []
        for source in self.statement.sources:
            if isinstance(source, Function) and source in self.bridge.hosted and source.differences is not None:
                scales = self.scales[sum(len(block) for block in blocks) :][: source.size]
                if (found := self._differences(source, point, step, scales)) is None:
                    return None
                block, error = found
            else:
                block = (
                    self.bridge.jacobian_of(source, point) if isinstance(source, Function) else dense(source)
                ) * self.sizes
                error = 100 * EPS * np.abs(block)
            blocks.append(block)
            errors.append(error)
        jacobian, error = (np.concatenate(parts) / self.scales[:, None] for parts in (blocks, errors))
        return Sample(x, values, jacobian, error) if np.isfinite(jacobian).all() else None

    def _differences(
        self, function: Function, x: np.ndarray, step: float, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Second-order differences and their errors, or None unless the function is smooth over every step."""
        value, (lower, upper) = function.value(x), (self.statement.lower, self.statement.upper)

        def column(i: int, step: float) -> tuple[np.ndarray, np.ndarray]:
            """The derivative, and how far the two first-order differences behind it disagree."""
            found = difference(function.evaluate, x, value, i, step * self.sizes[i], (lower, upper))
            return found.derivative * self.sizes[i], np.abs(found.first - found.second) * self.sizes[i]

        function.n_jacobians += 1
        jacobian, mismatch = np.transpose([column(i, step) for i in range(x.size)], (1, 2, 0))
        if not np.isfinite(jacobian).all():
            return None
        rounding = epsilon(function) * (np.abs(value) + np.abs(jacobian * x / self.sizes).max(axis=1)) / step
        errors = np.maximum(mismatch / 2, rounding[:, None])
        for i in np.flatnonzero((mismatch > 8 * rounding[:, None]).any(axis=0)).tolist():
            # Curvature separates the two differences in proportion to the step. A kink or noise does not.
            shorter, rest = column(i, step / 2)
            errors[:, i] = rounding + np.abs(shorter - jacobian[:, i]) + np.abs(2 * rest - mismatch[:, i])
            if not (errors[:, i] <= LARGEST_ERROR * scales + 32 * rounding).all():
                return None
        return jacobian, errors * (lower < upper)

    def is_noisy(self, x: np.ndarray) -> bool:
        """Whether noise beyond rounding error would spoil short differences. A rounded function looks flat to them."""
        if self.is_exact:
            return False
        point = self.random.uniform(self.clip(x - SCALING_STEP), self.clip(x + SCALING_STEP))
        values = self.values(point)
        level = noise(self.statement.values, point * self.sizes, values * self.scales, self.statement.sizes)
        return bool((level / self.scales > 1e3 * EPS * (np.abs(values) + np.abs(point).sum() + 1)).any())

    def kinked_rows(self, x: np.ndarray) -> np.ndarray:
        """Which rows have a kink at or near x.

        A second difference shrinks with the square of its step on a smooth function, in proportion
        to the step across a kink, and not at all in noise.
        """
        steps = 4.0 ** -np.arange(3, 11)
        room = np.minimum(x - self.lower, self.upper - x)
        direction = self.random.uniform(0.3, 1, x.size) * self.random.choice([-1, 1], x.size)
        direction *= np.minimum(
            1, np.minimum(room, np.where(x == 0, 1, np.maximum(np.abs(x), steps[2]))) / steps[0] / 2
        )
        centre = self.values(x)
        sides = np.array([[self.values(x + side * step * direction) for step in steps] for side in (1, -1)])
        with np.errstate(all="ignore"):
            second = np.abs(sides.sum(axis=0) - 2 * centre)
            ratios = second[:-1] / second[1:]
            clear = second[1:] > 1e3 * EPS * np.abs(centre) + 1e-6 * np.abs(sides[0] - centre)[1:]
        linear = (ratios > 3.5) & (ratios < 8) & clear
        return (linear[1:] & linear[:-1]).any(axis=0)
