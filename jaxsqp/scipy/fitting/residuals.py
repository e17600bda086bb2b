"""The user's residuals and loss, called as SciPy would call them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxsqp.scipy.differences import Steps
from jaxsqp.scipy.fitting.steps import AdaptiveSteps
from jaxsqp.scipy.function import Function
from jaxsqp.scipy.probes import Sizes

Loss = Callable[[np.ndarray], Any]

KEPT_VALUES = 8


def _huber(z: np.ndarray) -> Any:
    outer, root = z > 1, np.sqrt(np.maximum(z, 1))
    return np.where(outer, 2 * root - 1, z), 1 / root, np.where(outer, -0.5 / root**3, 0)


# Each gives ρ(z) and its two derivatives, as a user's own loss does. The core's are private to it, and in JAX.
LOSSES: dict[str, Loss] = {
    "linear": lambda z: (z, np.ones_like(z), np.zeros_like(z)),
    "soft_l1": lambda z: (2 * z / (np.sqrt(1 + z) + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "huber": _huber,
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -((1 + z) ** -2)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


class Residuals:
    """The residuals with their Jacobian, on the host.

    Attributes:
        n_values: the calls of the function, apart from those for derivatives.
        kind: what the user's `jac` returns: `"dense"`, `"sparse"` or `"operator"`.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        arguments: tuple[tuple[Any, ...], dict[str, Any]],
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        step: Any,
    ) -> None:
        self.x0, self.bounds, self.kind, self.n_values, self.n_jacobians = x0, bounds, "dense", 1, 0
        self._jac, self._arguments = jac, arguments
        # A `partial`, because the search for side effects looks inside those.
        vector = functools.partial(_vector, fun, *arguments)
        steps = Steps(*bounds, Sizes(x0, *bounds), None, None)
        self.function = Function("the residual function", vector, (), "cs" if jac == "cs" else "3-point", x0, steps)
        self._differences = AdaptiveSteps(self.function, x0, bounds, step)
        self._values = {x0.tobytes(): self.function.start}
        self._last: tuple[bytes, np.ndarray] | None = None
        self._given = self._call_jac(x0) if callable(jac) else None

    def knows(self, x: np.ndarray) -> bool:
        return x.tobytes() in self._values

    def value(self, x: np.ndarray) -> np.ndarray:
        """The solver comes back to its iterate after each trial, so the latest few values are kept."""
        if (value := self._values.pop(x.tobytes(), None)) is None:
            value, self.n_values = self.function.evaluate(x), self.n_values + 1
        self._values = dict(list(self._values.items())[1 - KEPT_VALUES :]) | {x.tobytes(): value}
        return value

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        if self._last is None or self._last[0] != x.tobytes():
            self.n_jacobians += 1
            if callable(self._jac):
                found = _dense(self._given if np.array_equal(x, self.x0) else self._call_jac(x))
            elif self._jac == "cs":
                found = self.function.jacobian(x)
            else:
                found = self._differences.jacobian(x, self.value(x))
            self._last = x.tobytes(), found
        return self._last[1]

    def _call_jac(self, x: np.ndarray) -> Any:
        found = self._jac(x.copy(), *self._arguments[0], **self._arguments[1])
        if scipy.sparse.issparse(found):
            self.kind, found = "sparse", found.copy()
        elif isinstance(found, scipy.sparse.linalg.LinearOperator):
            self.kind = "operator"
        else:
            found = np.array(found, float, ndmin=2)
        if found.shape != (shape := (self.function.size, x.size)):
            raise ValueError(f"The return value of `jac` has wrong shape: expected {shape}, actual {found.shape}.")
        return found


def _vector(fun: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], x: Any) -> Any:
    value = fun(x, *args, **kwargs)
    if not isinstance(x, jax.core.Tracer) and np.ndim(value) > 1:
        raise ValueError(f"`fun` must return at most a vector, but returned shape {np.shape(value)}. Use its .ravel().")
    return value


def _dense(matrix: Any) -> np.ndarray:
    if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
        return np.asarray(matrix @ np.eye(matrix.shape[1]), float)
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, float)


def loss_terms(loss: str | Loss, scale: float, values: np.ndarray) -> np.ndarray:
    """s²·ρ, ρ' and ρ' + 2zρ'' for each residual. The last is the second derivative of the cost."""
    with np.errstate(all="ignore"):
        z = (values / scale) ** 2
        terms = np.array((LOSSES[loss] if isinstance(loss, str) else loss)(z), float)
        if terms.shape != (3, values.size):
            raise ValueError(f"The return value of `loss` has wrong shape: expected {(3, z.size)}, not {terms.shape}.")
        return np.array([scale**2 * terms[0], terms[1], terms[1] + 2 * z * terms[2]])
