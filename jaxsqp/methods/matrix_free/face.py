"""A face of the subproblem's feasible set: the moves that keep some variables and some rows where they are."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import one_hot, pick
from jaxsqp.tolerances import noise
from jaxsqp.tracing import jnp, lax


class Face(NamedTuple):
    """The held rows A, with the matrix AWA' that projects onto their null space in a diagonal metric D.

    Attributes:
        weights: W, which is D⁻¹ for a free variable and zero for a held one.
        inverse_factor: L⁻¹, where LL' = AWA'. It has zeros for a row that is not held.
    """

    weights: Array
    jacobian: Array
    inverse_factor: Array

    @classmethod
    def of(cls, weights: Array, jacobian: Array, is_held: Array) -> "Face":
        return cls(weights, jacobian, inverse_factor(gram_matrix(jacobian, weights), is_held))

    def times(self, units: Array) -> "Face":
        """The same face, for variables that are multiplied by these."""
        return self._replace(weights=self.weights * units * units, jacobian=self.jacobian / units)

    def reduced(self, residual: Array) -> Array:
        """r − A'u, for the u that makes AW(r − A'u) zero. So W times it is a move along the face."""
        if not len(self.jacobian):
            return residual
        multipliers = (self.inverse_factor @ (self.jacobian @ (self.weights * residual))) @ self.inverse_factor
        return residual - multipliers @ self.jacobian

    def nearest(self, move: Array) -> Array:
        """The move along the face that is nearest to this one, in the metric."""
        is_free = self.weights > 0
        if not len(self.jacobian):
            return jnp.where(is_free, move, 0)
        return self.weights * self.reduced(jnp.where(is_free, move / self.weights, 0))


def gram_matrix(rows: Array, weights: Array) -> Array:
    return (rows * weights) @ rows.T


def inverse_factor(gram: Array, is_kept: Array | bool = True) -> Array:
    """L⁻¹, where LL' is the matrix of the kept rows and columns. A row that is all zeros is not kept.

    The diagonal is raised by a little more than its rounding, so the rows may be dependent. Cholesky's elimination is
    written out, because a library's would be a call of its own on a GPU.
    """
    if not (size := len(gram)):
        return gram
    identity, least = np.eye(size, dtype=gram.dtype), noise(gram)
    diagonal = jnp.sum(gram * identity, axis=1)
    scales = jnp.where(is_kept & (diagonal > 0), 1 / jnp.sqrt(diagonal), 0)
    if size == 1:
        return scales[:, None]

    def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rows = state
        row = pick(rows, k)
        row /= jnp.sqrt(jnp.maximum(pick(row, k), least))
        below = jnp.where(np.arange(size, dtype=np.int32) > k, row[:size], 0)
        return k + 1, jnp.where(one_hot(k, size)[:, None], row, rows - below[:, None] * row)

    # The steps take [LL' I] to [L' L⁻¹].
    correlations = jnp.where(identity > 0, 1 + least, gram * scales * scales[:, None])
    first = jnp.int32(0), jnp.concatenate([correlations, identity * scales], axis=1)
    return lax.while_loop(lambda state: state[0] < size, eliminate, first)[1][:, size:]
