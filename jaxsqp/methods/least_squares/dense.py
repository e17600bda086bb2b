"""The model of the cost for dense residuals: a triangular factor, so that the condition number is never squared."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, choose, norm_inf, pick, when
from jaxsqp.linalg.qr import safe_norm, substitute, triangularise
from jaxsqp.methods.least_squares.quadratic import StepBounds, Turn, equilibrating_scales

# After so many squarings, eigenvalues that differ by a billionth of the largest have been told apart.
SQUARINGS = 34


class Factored(NamedTuple):
    """The `Quadratic` ‖Ru + c‖²/2."""

    factor: Array
    right: Array

    @property
    def gradient(self) -> Array:
        return self.right @ self.factor

    def scaled(self, sizes: Array) -> "Factored":
        return Factored(self.factor * sizes, self.right)

    def product(self, step: Array) -> Array:
        return (self.factor @ step) @ self.factor

    def fall(self, step: Array) -> Array:
        change = self.factor @ step
        return -change @ (self.right + change / 2)

    def removable(self) -> tuple[Array, Array]:
        squares = self.right @ self.right
        return squares, squares

    def blank_factors(self) -> Array:
        return self.factor

    def minimiser(self, damping: Array, fixed: Array, current: Array) -> tuple[Array, Array]:
        """By the QR factors of R stacked on √λ·I."""
        diagonal = jnp.where(np.eye(fixed.size, dtype=bool), jnp.sqrt(damping), 0)
        columns = jnp.where(fixed[:, None], 0, jnp.concatenate([self.factor.T, diagonal], axis=1))
        right = jnp.pad(self.right + self.factor @ jnp.where(fixed, current, 0), (0, fixed.size))
        damped, projected = triangularise(columns, right)
        return damped, -substitute(damped, projected)

    def solve(self, factors: Array, right: Array) -> Array:
        return substitute(factors, substitute(factors, right, transposed=True))

    def inverse_norm(self, factors: Array, vector: Array) -> Array:
        return safe_norm(substitute(factors, vector, transposed=True))

    def with_hessian(
        self, hessian: Array, gradient: Array, free: Array, box: StepBounds, look: Array, error: float
    ) -> tuple["Factored", Turn]:
        identity = np.eye(free.size, dtype=bool)
        hessian = jnp.where(free[:, None] & free, hessian, 0)
        factor = lax.linalg.cholesky(jnp.where(identity & ~free, 1, hessian), symmetrize_input=False).T
        pivots, diagonal = (jnp.sum(jnp.where(identity, matrix, 0), axis=1) for matrix in (factor, hessian))
        # Where a pivot is not well above the Hessian's error, the Jacobian's factor is the more accurate model.
        definite = jnp.all(pivots * pivots > 1e3 * error * diagonal)
        factor = jnp.where(free[:, None], factor, 0)
        newton = Factored(factor, substitute(factor, gradient, transposed=True))

        def turn(_: Turn) -> Turn:
            scales = equilibrating_scales(norm_inf(hessian, axis=1))
            return Turn.along(
                _lowest_eigenvector(hessian * scales[:, None] * scales), scales, hessian, gradient, box, error
            )

        return choose(definite, newton, self), when(look & ~definite, turn, Turn.none(gradient))


def _lowest_eigenvector(matrix: Array) -> Array:
    """By repeated squaring, which native code can do."""
    shifted = jnp.where(np.eye(len(matrix), dtype=bool), jnp.abs(matrix).sum(axis=1).max() + 1, 0) - matrix

    def square(_: Array, power: Array) -> Array:
        power = power @ power
        return power * (1 / norm_inf(power))

    power = lax.fori_loop(0, SQUARINGS, square, shifted)
    return pick(power, argmax(norm_inf(power, axis=1)))
