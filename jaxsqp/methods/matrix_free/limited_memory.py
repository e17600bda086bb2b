"""Limited-memory BFGS in its compact form (Byrd, Nocedal and Schnabel, 1994), from a diagonal matrix D:

    B = D − V'K⁻¹V,    V = [SD]    K = [SDS'   L]
                           [Y ],       [L'    −I].

The rows of S and Y are the steps and the changes in the gradient, scaled so that each s'y is 1. Lᵢⱼ is sᵢ'yⱼ if pair i
is the newer, and otherwise zero. Unlike the form in `hessians/limited_memory.py`, it can be inverted on a face.
"""

import os
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import all_finite, norm_inf, one_hot
from jaxsqp.methods.hessians.bfgs import damped_change
from jaxsqp.methods.matrix_free.face import Face, gram_matrix
from jaxsqp.tracing import jnp, lax

# How many pairs are kept. Nocedal and Wright advise 3 to 20.
KEPT = int(os.environ.get("KEPT", 10))
DIAG = os.environ.get("DIAG", "gl")


class Pairs(NamedTuple):
    """The rows of S above those of Y, with zeros for none. A new pair takes the place of the oldest.

    Attributes:
        crossed: L.
        count: how many pairs there have been.
    """

    rows: Array
    crossed: Array
    count: Array

    @classmethod
    def none(cls, x: Array) -> "Pairs":
        return cls(jnp.zeros((2 * KEPT, x.size), x.dtype), jnp.zeros((KEPT, KEPT), x.dtype), count=jnp.int32(0))

    def with_pair(self, step: Array, change: Array) -> "Pairs":
        """A pair of zeros only drops the oldest."""
        place = self.count % KEPT
        rows = lax.dynamic_update_index_in_dim(self.rows, step, place, 0)
        rows = lax.dynamic_update_index_in_dim(rows, change, KEPT + place, 0)
        is_new = one_hot(place, KEPT)
        crossed = jnp.where(is_new, 0, jnp.where(is_new[:, None], (rows @ step)[KEPT:], self.crossed))
        return Pairs(rows=rows, crossed=crossed, count=self.count + 1)


class Matrix(NamedTuple):
    """B, with V as `rows` and K as `middle`."""

    diagonal: Array
    rows: Array
    middle: Array
    inverse_middle: Array

    @classmethod
    def of(cls, pairs: Pairs, diagonal: Array) -> "Matrix":
        steps, identity = pairs.rows[:KEPT], np.eye(KEPT, dtype=diagonal.dtype)
        rows = pairs.rows * jnp.where((np.arange(2 * KEPT) < KEPT)[:, None], diagonal, 1)
        corner = rows[:KEPT] @ steps.T
        corner = jnp.where((corner == 0) & (identity > 0), 1, corner)
        middle = jnp.block([[corner, pairs.crossed], [pairs.crossed.T, -identity]])
        return cls(diagonal=diagonal, rows=rows, middle=middle, inverse_middle=jnp.linalg.inv(middle))

    def product(self, vector: Array) -> Array:
        return self.diagonal * vector - (self.inverse_middle @ (self.rows @ vector)) @ self.rows

    def minimum_on(self, face: Face, gradient: Array) -> Array:
        """The move to the minimum, by Woodbury's formula: −(P + PV'(K − VPV')⁻¹VP)·gradient.

        P is the inverse of D on the face, whose metric must be D.
        """
        projected = gram_matrix(self.rows, face.weights)
        if len(face.jacobian):
            along_rows = face.inverse_factor @ ((face.jacobian * face.weights) @ self.rows.T)
            projected -= along_rows.T @ along_rows
        residual = face.reduced(-gradient)
        amounts = jnp.linalg.solve(self.middle - projected, self.rows @ (face.weights * residual))
        return face.weights * face.reduced(residual + amounts @ self.rows)


def updated(pairs: Pairs, diagonal: Array, step: Array, change: Array, product: Array) -> tuple[Pairs, Array]:
    """The pairs and D after this step, whose `product` with B is known. Powell's damping keeps B positive definite."""
    change = damped_change(step, change, product)
    length = jnp.sqrt(step @ change)
    step, change = step / length, change / length
    moved = jnp.where(step != 0, change, 0)
    if DIAG == "ss":
        new = diagonal / (step @ (diagonal * step))
    elif DIAG == "yy":
        new = diagonal * (moved @ (moved / diagonal))
    else:
        new = diagonal * (moved @ (moved / diagonal)) if DIAG == "gl" else diagonal / (step @ (diagonal * step))
        new = new + moved * moved - jnp.square(new * step) / (step @ (new * step))
    is_usable = all_finite(step, change, new) & (jnp.min(new) > 0)
    pairs = pairs.with_pair(jnp.where(is_usable, step, 0), jnp.where(is_usable, change, 0))
    return pairs, jnp.where(is_usable, new, diagonal)
