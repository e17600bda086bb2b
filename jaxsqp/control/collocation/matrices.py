"""The Jacobian of the collocation equations, and the choice of the form in which it is held.

With M the identity on the differential entries, its block for the stages i and j is WᵢⱼM, less Jᵢ if i = j. The
transformation that splits it into s small matrices needs one J for all stages, so it cannot give exact derivatives.
"""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from jax import Array

from jaxsqp.control.collocation.band import Band
from jaxsqp.control.collocation.dense import Dense
from jaxsqp.expression.expression import LEAST_ROOM
from jaxsqp.expression.follow import graph_of
from jaxsqp.expression.patterns import find_patterns
from jaxsqp.linalg.sparse import TooDense

# Up to this order the dense matrix is as fast as any band, whose code is longer.
SMALL_ORDER = 24
# A band pays if a step of its elimination has at most this share of a dense one's entries.
WIDEST_BAND = 1 / 4


class Matrix(Protocol):
    """The *slopes* are the entries of the rate's Jacobians Jᵢ, with the axes (stage, row, entry of that row).

    Attributes:
        scalars: the size of the arrays that its innermost loop works on, and that are best held in registers.
    """

    scalars: int

    def slopes(self, rate: Callable[[Array], Array], state: Array) -> Array:
        """Those of one stage."""

    def times(self, slopes: Array, values: Array) -> Array:
        """Each stage's JᵢYᵢ."""

    def diagonal(self, slopes: Array) -> Array:
        """That of each Jᵢ."""

    def factorise(self, slopes: Array) -> tuple[Any, Array]:
        """The factors, and the determinant's sign. If that is zero, they are those of a regular matrix nearby."""

    def sign_for_short_step(self, slopes: Array) -> Array:
        """The determinant's as h → 0. That of W is positive, which leaves those of the algebraic blocks."""

    def solve(self, factors: Any, right: Array) -> Array:
        """The right side and the solution have a row for each stage."""

    def packed_inverse(self, factors: Any) -> Any:
        """What the search hands on to the derivatives, whose many right sides are best served by a product."""

    def inverse(self, packed: Any) -> Array:
        """Its rows and columns go stage by stage."""


def matrix_for(jaxpr: Any, slope_matrix: np.ndarray, is_algebraic: np.ndarray) -> Matrix:
    """For a rate with this jaxpr, whose last input is the state."""
    order = len(slope_matrix) * is_algebraic.size
    if order > SMALL_ORDER:
        with contextlib.suppress(TooDense):
            pattern = find_patterns(graph_of(jaxpr, len(jaxpr.in_avals) - 1, LEAST_ROOM)[0]).jacobian
            band = Band(slope_matrix, is_algebraic, pattern.mask)
            if band.window <= WIDEST_BAND * order**2:
                return band
    return Dense(slope_matrix, is_algebraic)
