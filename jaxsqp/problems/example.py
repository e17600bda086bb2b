"""A problem that is ready to solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxsqp


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A test problem, with the arguments of `minimize` under their own names.

    Attributes:
        name: what the literature calls it.
        fun: the objective.
        x0: the published start, as a NumPy array. It is solved in float64 if JAX has x64 enabled.
        optimum: the published optimal value. Where there are several local minima, it is the one
            usually reached from `x0`.
        eq: the equalities, or None.
        ineq: the inequalities, or None.
        bounds: `(lower, upper)`, or None.
        constraints: two-sided and linear constraints.

    Examples:
        >>> from jaxsqp import problems
        >>> print(f"{problems.hs71.solve().fun:.4f}", f"{problems.hs71.optimum:.4f}")
        17.0140 17.0140
    """

    name: str
    fun: Callable[[Any], Any]
    x0: np.ndarray
    optimum: float
    eq: Callable[[Any], Any] | None = None
    ineq: Callable[[Any], Any] | None = None
    bounds: tuple[Any, Any] | None = None
    constraints: Any = ()

    def solve(self, x0: Any = None, **options: Any) -> jaxsqp.Result:
        """Call `minimize` with these options, from `x0` or else from the published start."""
        statement = {"eq": self.eq, "ineq": self.ineq, "bounds": self.bounds, "constraints": self.constraints}
        return jaxsqp.minimize(self.fun, self.x0 if x0 is None else x0, **(statement | options))


def constant(*values: Any) -> np.ndarray:
    """An array that cannot be changed, since every user of an example shares it."""
    array = np.array(values, float)
    array.flags.writeable = False
    return array
