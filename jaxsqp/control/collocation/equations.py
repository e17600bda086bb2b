"""The equations of Radau IIA collocation (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5).

A polynomial starts at the state x, and has the values Yᵢ at the times cᵢh. Its slope there must be the rate f:

    Σⱼ Wᵢⱼ (Yⱼ − x) − h f(Yᵢ) = 0     for a differential entry
                      − g(Yᵢ) = 0     for an algebraic one, whose residual is g

The last time is the end of the step, so the last stage value is the next state.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from numpy.polynomial import Legendre

from jaxsqp.control.collocation.matrices import Matrix, matrix_for
from jaxsqp.jaxpr.fingerprint import fingerprint


def nodes(stages: int) -> np.ndarray:
    """The times c, which are the zeros of Pₛ − Pₛ₋₁ for Legendre's polynomials on [0, 1]."""
    polynomial = Legendre.basis(stages, (0, 1)) - Legendre.basis(stages - 1, (0, 1))
    inner = np.sort(polynomial.roots().real)[:-1]
    inner -= polynomial(inner) / polynomial.deriv()(inner)  # The eigenvalue solver leaves the last digit wrong.
    return np.append(inner, 1.0)


@functools.cache
def slope_matrix(stages: int) -> np.ndarray:
    """W, the inverse of Butcher's matrix: Wᵢⱼ is the slope at cᵢ of the Lagrange polynomial of cⱼ among 0 and c."""
    times = np.append(0.0, nodes(stages))
    gaps = times[:, None] - times + np.eye(stages + 1)
    products = gaps.prod(axis=1)
    slopes = products[:, None] / (products * gaps)
    # A constant has no slope, so each row adds up to zero.
    np.fill_diagonal(slopes, 0)
    np.fill_diagonal(slopes, -slopes.sum(axis=1))
    return slopes[1:, 1:]


def mixed(matrix: np.ndarray, values: Array) -> Array:
    """`matrix @ values`, for values with a row for each stage. Written by entries, so that its loop joins others."""
    matrix = matrix.astype(values.dtype)
    return functools.reduce(jnp.add, (matrix[:, k, None] * row for k, row in enumerate(values)))


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """Equal to others that compute the same, so that a step that is called outside `jit` is compiled only once.

    Attributes:
        jaxpr: takes the *data*, which are all else that the rate depends on, and a flat state. Gives hf, or g.
        is_algebraic: a flag for each entry of the state.
    """

    jaxpr: Any
    stages: int
    is_algebraic: np.ndarray

    @functools.cached_property
    def _key(self) -> Hashable:
        return fingerprint(self.jaxpr), self.stages, self.is_algebraic.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self._key == other._key

    @property
    def slope_matrix(self) -> np.ndarray:
        return slope_matrix(self.stages)

    @functools.cached_property
    def matrix(self) -> Matrix:
        """The form in which their Jacobian is held."""
        return matrix_for(self.jaxpr, self.slope_matrix, self.is_algebraic)

    def rate(self, data: Sequence[Array], state: Array) -> Array:
        return core.jaxpr_as_fun(self.jaxpr)(*data, state)[0]

    def differential(self, values: Array) -> Array:
        """The values, with zero for each algebraic entry."""
        return jnp.where(self.is_algebraic, 0, values) if self.is_algebraic.any() else values

    def left_sides(self, values: Array, start: Array, rates: Array) -> Array:
        """From the stage values Y, the state x and the rates at Y. All but x have a row for each stage."""
        return mixed(self.slope_matrix, self.differential(values - start)) - rates
