"""One of the user's functions, called as SciPy would call it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsqp.scipy.differences import Differences, Steps
from jaxsqp.scipy.effects import watch

COMPLEX_STEP = 1e-30


def as_numbers(given: Any) -> np.ndarray:
    """A copy as an array. Numbers held as Python objects, as pandas and SymPy give them, become floats."""
    array = np.array(given)
    if array.dtype != object:
        return array
    # One entry at a time, because a cast of the whole array would turn None into NaN.
    entries = [np.asarray(entry).item() if np.size(entry) == 1 else None for entry in array.flat]
    if any(isinstance(entry, str | bytes) for entry in entries):
        return array
    try:
        numbers = [entry if isinstance(entry, complex) else float(entry) for entry in entries]  # type: ignore[arg-type]
    except TypeError:
        return array
    return np.array(numbers).reshape(array.shape)


def dense(matrix: Any) -> np.ndarray:
    return as_numbers(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


class Function:
    """A vector function of x, which remembers its last value and Jacobian.

    Attributes:
        jac: a function, True if `fun` returns its gradient too, or the name of a difference scheme, or None.
        start: the value at x0.
        effect: what the first call was seen to do besides returning a value, if anything.
        dtype: that in which it computes, which sets its rounding error.
        differences: how the Jacobian is estimated, or None if it is exact.
    """

    def __init__(
        self, name: str, fun: Callable[..., Any], args: tuple[Any, ...], jac: Any, x0: np.ndarray, steps: Steps
    ) -> None:
        self.name, self.fun, self.args, self.jac, self._steps = name, fun, args, jac, steps
        self.n_calls, self.n_jacobians = 0, 0
        with watch(fun, args) as seen:
            first, self._given = self._call(x0)
        self.effect, self.size = seen.effect, first.size
        self.start = first.astype(float)
        self._at, self._value = x0.copy(), self.start
        self._limits: tuple[np.ndarray, np.ndarray] | None = None
        self._is_free = np.zeros(self.size, bool)
        self._jacobian: tuple[Any, np.ndarray] | None = None
        self.dtype = np.dtype(np.float32 if first.dtype == np.float32 else float)
        self.differences = None
        if not (self.has_jac or jac == "cs"):
            self.differences = Differences(self.evaluate, steps, self.dtype, forward=jac != "3-point")

    @property
    def has_jac(self) -> bool:
        return self.jac is True or callable(self.jac)

    def set_limits(self, lower: np.ndarray, upper: np.ndarray) -> None:
        """Make this a constraint, whose values are from now on `finite`."""
        self._limits = lower, upper
        self._remember(self._at, self.start)
        self.start = self._value

    def finite(self, value: np.ndarray) -> np.ndarray:
        """The values, with a constant inside the limits for each infinite one that holds. Differences need that."""
        if self._limits is None or not np.isinf(value).any():
            return value
        lower, upper = self._limits
        limit = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        holds = np.isinf(value) & ((value == lower) | (value == upper))
        return np.where(holds, limit + np.sign(value) * np.maximum(1, np.abs(limit)), value)

    def _remember(self, x: np.ndarray, value: np.ndarray) -> None:
        self._at, self._value = x.copy(), self.finite(value)
        self._is_free = np.isinf(value) & np.isfinite(self._value)

    def jac_error(self, x: np.ndarray, reference: np.ndarray | None = None) -> float:
        """How far the user's jac is from `reference`, or else from finite differences; zero if they agree roughly."""
        value, jacobian, free = self.value(x), self.jacobian(x), self._steps.lower < self._steps.upper
        if reference is None:
            reference = Differences(self.evaluate, self._steps, self.dtype, forward=False).jacobian(x, value)
        if not (np.isfinite(jacobian).all() and np.isfinite(reference).all()):
            return 0.0
        gap = np.abs(jacobian - reference)[:, free].max(initial=0)
        return float(gap) if gap > 1e-3 * np.abs([1, *reference.ravel(), *value]).max() else 0.0

    def output(self, x: Any) -> tuple[Any, Any]:
        """What the function returns, as a value and, with `jac=True`, a gradient. x may be a tracer."""
        output = self.fun(x, *self.args)
        if self.jac is not True:
            return output, None
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With jac=True, fun must return a pair (value, gradient).")
        return output[0], output[1]

    def _call(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        self.n_calls += 1
        # A copy, because the function may change its argument or keep it.
        output, jacobian = self.output(x.copy())
        try:
            value = as_numbers(output).ravel()
        except ValueError:
            value = np.array([None])
        if value.dtype.kind not in "biuf" and not (value.dtype.kind == "c" and np.iscomplexobj(x)):
            if self.name == "fun":
                raise ValueError(f"The user-provided objective function must return a scalar value, not {output!r}.")
            raise ValueError(f"{self.name} must return a real number or an array of them, not {output!r}.")
        return value, jacobian if jacobian is None else dense(jacobian)

    def _checked(self, value: np.ndarray) -> np.ndarray:
        if value.size != self.size:
            raise ValueError(f"{self.name} returned {self.size} values at x0, but {value.size} later.")
        return value

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        """The value at a point that is not worth remembering."""
        return self.finite(self._checked(self._call(x)[0]).astype(float))

    def value(self, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._at):
            value, self._given = self._call(x)
            self._remember(x, self._checked(value).astype(float))
        return self._value

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian, with one row for each value."""
        key = (x.tobytes(), self.differences and self.differences.revision)
        if self._jacobian is None or self._jacobian[0] != key:
            self.n_jacobians += 1
            jacobian = self._differentiate(x)
            if self._is_free.any():
                self.value(x)  # This finds which values are infinite at x. Their constants have no slope.
                jacobian = np.where(self._is_free[:, None], 0, jacobian)
            self._jacobian = key, jacobian
        return self._jacobian[1]

    @property
    def was_forward(self) -> bool:
        """Whether the last Jacobian came from forward differences, even if the scheme has been refined since."""
        if self.differences is None or self._jacobian is None:
            return False
        return self.differences.forward or self._jacobian[0][1] != self.differences.revision

    @property
    def last_jacobian(self) -> np.ndarray:
        assert self._jacobian is not None
        return self._jacobian[1]

    def _differentiate(self, x: np.ndarray) -> np.ndarray:
        if self.differences is not None:
            return self.differences.jacobian(x, self.value(x))
        if self.jac == "cs":
            columns = [self._checked(self._call(x + 1j * step)[0]).imag for step in COMPLEX_STEP * np.eye(x.size)]
            return np.stack(columns, axis=1) / COMPLEX_STEP
        if self.jac is True:
            self.value(x)
        jacobian = dense(self._given if self.jac is True else self.jac(x.copy(), *self.args))
        shape = (self.size, x.size)
        if jacobian.dtype.kind not in "biuf" or jacobian.squeeze().shape != tuple(size for size in shape if size != 1):
            raise ValueError(
                f"The jac of {self.name} must return real numbers of shape {shape[self.name == 'fun' :]}, "
                f"but returned shape {jacobian.shape} and dtype {jacobian.dtype}."
            )
        return jacobian.reshape(shape).astype(float)
