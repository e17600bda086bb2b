"""The model of the cost for dense residuals: a triangular factor, so that the condition number is never squared."""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxsqp.linalg.matrices import diagonal
from jaxsqp.linalg.qr import safe_norm, substitute, triangularise
from jaxsqp.methods.least_squares.quadratic import LEAST_PIVOT, Decrement
from jaxsqp.tracing import jnp


class Newton(NamedTuple):
    """Newton's model, the Hessian in its free variables, and whether that is clearly positive definite."""

    model: "Factored"
    hessian: Array
    is_definite: Array


class Factored(NamedTuple):
    """The `Quadratic` ‖Ru + c‖²/2, in which B = R'R and g = R'c. `factor` is R, and `right` is c."""

    factor: Array
    right: Array

    @classmethod
    def of(cls, columns: Array, residuals: Array) -> "Factored":
        """That of ‖Ju + r‖²/2, from the columns of J."""
        found = triangularise(columns, residuals)
        return cls(factor=found.factor, right=found.right)

    @property
    def gradient(self) -> Array:
        return self.right @ self.factor

    def scaled(self, sizes: Array) -> "Factored":
        """The model in u/sizes."""
        return self._replace(factor=self.factor * sizes)

    def product(self, step: Array) -> Array:
        return (self.factor @ step) @ self.factor

    def decrease(self, step: Array) -> Array:
        change = self.factor @ step
        return -change @ (self.right + change / 2)

    def decrement(self) -> Decrement:
        exact = self.right @ self.right
        return Decrement(estimate=exact, upper_bound=exact)

    def blank_factors(self) -> Array:
        return self.factor

    def minimiser(self, damping: Array, fixed: Array, current: Array, last: Array) -> tuple[Array, Array]:
        """By the QR factors of R stacked on √λ·I (Nocedal and Wright, 2006, section 10.3)."""
        root = jnp.where(np.eye(fixed.size, dtype=bool), jnp.sqrt(damping), 0)
        columns = jnp.where(fixed[:, None], 0, jnp.concatenate([self.factor.T, root], axis=1))
        residuals = self.right + self.factor @ jnp.where(fixed, current, 0)
        damped = triangularise(columns, jnp.pad(residuals, (0, fixed.size)))
        return damped.factor, -substitute(damped.factor, damped.right)

    def solve(self, factors: Array, right: Array) -> Array:
        return substitute(factors, substitute(factors, right, transposed=True))

    def inverse_norm(self, factors: Array, vector: Array) -> Array:
        return safe_norm(substitute(factors, vector, transposed=True))

    def newton(self, hessian: Array, gradient: Array, free: Array, error: float) -> Newton:
        """R is the Cholesky factor of the Hessian, whose entries have this relative `error`, and c solves R'c = g."""
        hessian = jnp.where(free[:, None] & free, hessian, 0)
        padded = jnp.where(np.eye(free.size, dtype=bool) & ~free, 1, hessian)
        factor = lax.linalg.cholesky(padded, symmetrize_input=False).T
        is_definite = jnp.all(jnp.square(diagonal(factor)) > LEAST_PIVOT * error * diagonal(hessian))
        factor = jnp.where(free[:, None], factor, 0)
        model = Factored(factor=factor, right=substitute(factor, gradient, transposed=True))
        return Newton(model=model, hessian=hessian, is_definite=is_definite)
