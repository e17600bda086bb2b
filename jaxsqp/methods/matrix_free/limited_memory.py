"""Limited-memory BFGS in its compact form (Byrd, Nocedal and Schnabel, 1994), from a diagonal matrix D:

    B = D − V'K⁻¹V,    V = [SD]    K = [SDS'   L]
                           [Y ],       [L'    −I].

The rows of S and Y are the steps and the changes in the gradient, scaled so that each s'y is 1. Lᵢⱼ is sᵢ'yⱼ if pair i
is the newer, and otherwise zero. Unlike the form in `hessians/limited_memory.py`, it can be inverted on a face.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import all_finite, choose, one_hot
from jaxsqp.methods.hessians.bfgs import damped_change
from jaxsqp.methods.matrix_free.conjugate_gradients import FaceStep
from jaxsqp.methods.matrix_free.face import Face, gram_matrix, inverse_factor
from jaxsqp.methods.matrix_free.subproblem import Quadratic
from jaxsqp.model.balance import mean
from jaxsqp.tracing import jnp, lax

# How many pairs are kept. Nocedal and Wright advise 3 to 20.
KEPT = 10
# This lets a step change an entry of D by a fifth. On ill-scaled, entropy and grid problems, 1 to 3 do about as well.
DAMPING = 2.0
# Where all the variables are alike, the learned entries still scatter by about a factor of two, which would more than
# double the iterations. This is that standard deviation of their log₂, and the most that is put down to it.
NOISE, MOST_NOISE = 1.0, 3.0


class LimitedMemory(NamedTuple):
    """The pairs. A new one takes the place of the oldest.

    Attributes:
        learned: each variable's curvature, as the pairs have shown it. `diagonal`, which is D, is that less its noise.
        rows: those of S above those of Y, with zeros for none.
        crossed: L.
        count: how many pairs there have been.
    """

    learned: Array
    diagonal: Array
    rows: Array
    crossed: Array
    count: Array

    @classmethod
    def at_start(cls, x: Array) -> "LimitedMemory":
        rows, crossed = jnp.zeros((2 * KEPT, x.size), x.dtype), jnp.zeros((KEPT, KEPT), x.dtype)
        ones = jnp.ones_like(x)
        return cls(learned=ones, diagonal=ones, rows=rows, crossed=crossed, count=jnp.int32(0))

    def quadratic(self) -> Quadratic:
        matrix = _Matrix.of(self)

        def on_face(face: Face, gradient: Array, *_: object) -> FaceStep:
            return FaceStep.of(matrix.minimum_on(face, gradient))

        return Quadratic(matrix.product, self.diagonal, on_face, forcing=jnp.ones((), self.diagonal.dtype))

    def after(self, step: Array, change: Array, product: Array, is_accepted: Array) -> "LimitedMemory":
        """With this step, whose `product` with B is known. After a failed search, the pairs are forgotten."""
        return lax.cond(
            is_accepted,
            lambda: self._with_pair(step, damped_change(step, change, product)),
            lambda: self.at_start(step)._replace(learned=self.learned, diagonal=self.diagonal),
        )

    def _with_pair(self, step: Array, change: Array) -> "LimitedMemory":
        """A pair that rounding has spoilt only drops the oldest."""
        length = jnp.sqrt(step @ change)
        step, change = step / length, change / length
        # A variable that a bound has held says nothing of the face on which the others move.
        on_face = jnp.where(step != 0, change, 0)
        learned = _updated_diagonal(self.learned, step, on_face)
        diagonal = _sized(_without_noise(learned, step != 0), on_face)
        is_usable = all_finite(step, change, diagonal) & (jnp.min(diagonal) > 0)
        step, change = jnp.where(is_usable, step, 0), jnp.where(is_usable, change, 0)

        place = self.count % KEPT
        rows = lax.dynamic_update_index_in_dim(self.rows, step, place, 0)
        rows = lax.dynamic_update_index_in_dim(rows, change, KEPT + place, 0)
        is_new = one_hot(place, KEPT)
        crossed = jnp.where(is_new, 0, jnp.where(is_new[:, None], (rows @ step)[KEPT:], self.crossed))
        learned, diagonal = choose(is_usable, (learned, diagonal), (self.learned, self.diagonal))
        return LimitedMemory(learned, diagonal, rows, crossed, count=self.count + 1)


def _updated_diagonal(diagonal: Array, step: Array, change: Array) -> Array:
    """D learns each variable's curvature, so that the variables' units do not matter for long. Here s'y = 1."""
    # The diagonal of its BFGS update (Gilbert and Lemaréchal, 1989), which is slow to lower an entry.
    diagonal = _sized(diagonal, change)
    of_step, of_change = diagonal * step * step, change * change / diagonal
    of_step /= jnp.sum(of_step)
    # If D were the Hessian, each variable would have the same share of s'Ds as of y'D⁻¹y. The square root of their
    # ratio would make it so, and is exact for a separable function. For others it is mostly noise, so it is damped.
    damping = DAMPING * (of_step + of_change)
    factors = (1 - of_step + of_change) * jnp.sqrt((of_change + damping) / (of_step + damping))
    return _sized(diagonal * jnp.where(damping > 0, factors, 1), change)


def _sized(diagonal: Array, change: Array) -> Array:
    """So that y'D⁻¹y = s'y, as for the usual multiple of the identity."""
    return diagonal * (change @ (change / diagonal))


def _without_noise(learned: Array, has_moved: Array) -> Array:
    """Each logarithm goes towards their mean, by the share of their variance that noise accounts for."""
    logs, weights = jnp.log2(learned), has_moved.astype(learned.dtype)
    deviations = logs - mean(logs, weights)
    of_noise = NOISE**2 / jnp.maximum(mean(deviations * deviations, weights), NOISE**2)
    return learned * jnp.exp2(-of_noise * jnp.clip(deviations, -MOST_NOISE, MOST_NOISE))


class _Factors(NamedTuple):
    """Those of a matrix [A C'; C −N] in which N and A + C'N⁻¹C are positive definite, as in K and its restrictions.

    Attributes:
        of_negative, of_complement: the inverse Cholesky factors of those two.
        coupling: the first times C.
    """

    of_negative: Array
    coupling: Array
    of_complement: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Factors":
        of_negative = inverse_factor(-matrix[KEPT:, KEPT:])
        coupling = of_negative @ matrix[KEPT:, :KEPT]
        return cls(of_negative, coupling, inverse_factor(matrix[:KEPT, :KEPT] + coupling.T @ coupling))

    def solve(self, right: Array) -> Array:
        reduced = self.of_negative @ right[KEPT:]
        first = (self.of_complement @ (right[:KEPT] + reduced @ self.coupling)) @ self.of_complement
        return jnp.concatenate([first, (self.coupling @ first - reduced) @ self.of_negative])


class _Matrix(NamedTuple):
    """B, with V as `rows` and K as `middle`."""

    diagonal: Array
    rows: Array
    middle: Array
    factors: _Factors

    @classmethod
    def of(cls, pairs: LimitedMemory) -> "_Matrix":
        diagonal = pairs.diagonal
        steps, identity = pairs.rows[:KEPT], np.eye(KEPT, dtype=diagonal.dtype)
        rows = pairs.rows * jnp.where((np.arange(2 * KEPT) < KEPT)[:, None], diagonal, 1)
        corner = rows[:KEPT] @ steps.T
        middle = jnp.block([[corner, pairs.crossed], [pairs.crossed.T, -identity]])
        return cls(diagonal=diagonal, rows=rows, middle=middle, factors=_Factors.of(middle))

    def product(self, vector: Array) -> Array:
        return self.diagonal * vector - self.factors.solve(self.rows @ vector) @ self.rows

    def minimum_on(self, face: Face, gradient: Array) -> Array:
        """The move to the minimum, by Woodbury's formula: −(P + PV'(K − VPV')⁻¹VP)·gradient.

        P is the inverse of D on the face, whose metric must be D.
        """
        projected = gram_matrix(self.rows, face.weights)
        if len(face.jacobian):
            along_rows = face.inverse_factor @ ((face.jacobian * face.weights) @ self.rows.T)
            projected -= along_rows.T @ along_rows
        residual = face.reduced(-gradient)
        amounts = _Factors.of(self.middle - projected).solve(self.rows @ (face.weights * residual))
        return face.weights * face.reduced(residual + amounts @ self.rows)
