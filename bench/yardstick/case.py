"""The one form in which every test problem reaches a solver."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np


@dataclass
class Case:
    """Minimise f(x) subject to eq(x) = 0, ineq(x) ≤ 0 and lo ≤ x ≤ hi."""

    name: str
    f: Callable
    eq: Callable | None
    ineq: Callable | None
    x0: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    def size(self, function: Callable | None, *args: object) -> int:
        """How many values `eq` or `ineq` returns."""
        return 0 if function is None else jax.eval_shape(function, self.x0, *args).size
