"""The model of the cost for sparse residuals: J'J, in the pattern of the cost's Hessian, factorised as LDL'.

Forming J'J squares the condition number, and loses any direction that the data determine only weakly. Where a step
shows that, the factors serve only to precondition conjugate gradients, whose products are with J itself.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.ldl import LDL, Factors
from jaxsqp.linalg.matrices import diagonal as diagonal_of
from jaxsqp.linalg.normal import below_diagonal, column_squares, strict_triangle
from jaxsqp.linalg.sparse import Pattern, Sparse, add_at, take
from jaxsqp.methods.least_squares.quadratic import Decrement
from jaxsqp.tolerances import epsilon, noise
from jaxsqp.tracing import jnp, lax

# Forming J'J takes a product for each pair of entries in a row. Each needs up to three indices in the compiled solver.
MOST_PRODUCTS = 2**25
# The factors are good enough if their regularisation accounts for less than this share of a step's curvature.
NEGLIGIBLE_SHARE = 1e-3
# Conjugate gradients end when they have cut the residual to that share, or after so many iterations.
MOST_ITERATIONS = 50


def count_products(jacobian: Pattern) -> int:
    lengths = np.diff(jacobian.starts)
    return int(lengths @ (lengths + 1)) // 2


class Damped(NamedTuple):
    """The factors of B + λI + δ·diag(B), for the variables that are `free`. With none free they mean nothing.

    The pivot order is fixed, so an undetermined direction needs the `regularisation` δ.
    """

    factors: Factors
    damping: Array
    regularisation: Array
    free: Array

    @property
    def is_definite(self) -> Array:
        reciprocals = self.factors.reciprocals
        return jnp.all(reciprocals > 0) & jnp.isfinite(norm_inf(reciprocals))


class _ConjugateGradients(NamedTuple):
    """`square` is the residual's squared norm under the preconditioner."""

    answer: Array
    residual: Array
    direction: Array
    square: Array
    steps: Array


class Unformed(NamedTuple):
    """The model ‖Ju + r‖²/2 before J'J is formed, which is done once the variables' sizes are known.

    Attributes:
        diagonal, gradient: that of J'J, and J'r. Both are zero for a variable that a bound holds.
        squares, own_squares: ‖r‖², and for each variable the part of that from the residuals that depend on it.
        hessian: the pattern of the cost's Hessian, in a matrix without entries.
    """

    jacobian: Sparse
    diagonal: Array
    gradient: Array
    squares: Array
    own_squares: Array
    hessian: Sparse

    @classmethod
    def of(cls, jacobian: Sparse, residuals: Array, pattern: Pattern) -> "Unformed":
        rows, columns = jacobian.pattern.rows, jacobian.pattern.columns
        return cls(
            jacobian=jacobian,
            diagonal=column_squares(jacobian),
            gradient=residuals @ jacobian,
            squares=residuals @ residuals,
            own_squares=add_at(jacobian.shape[1], columns, take(residuals * residuals, rows)),
            hessian=Sparse(None, pattern),
        )

    @classmethod
    def blank(cls, jacobian: Pattern, pattern: Pattern, zeros: Array) -> "Unformed":
        return cls(
            jacobian=Sparse(jnp.zeros(jacobian.size, zeros.dtype), jacobian),
            diagonal=zeros,
            gradient=zeros,
            squares=jnp.zeros((), zeros.dtype),
            own_squares=zeros,
            hessian=Sparse(None, pattern),
        )

    def restricted(self, free: Array) -> "Unformed":
        """The model in these variables alone."""
        return self._replace(diagonal=jnp.where(free, self.diagonal, 0), gradient=jnp.where(free, self.gradient, 0))

    def decrement(self) -> Decrement:
        """From the diagonal alone, which gives no bound. The steps themselves must show convergence."""
        estimate = jnp.sum(jnp.where(self.diagonal > 0, self.gradient**2 / self.diagonal, 0))
        return Decrement(estimate=estimate, upper_bound=jnp.where(estimate == 0, 0, jnp.inf))

    def scaled(self, sizes: Array) -> "Normal":
        """The model in u/sizes."""
        jacobian = self.jacobian * jnp.where(self.diagonal > 0, sizes, 0)
        return Normal(
            diagonal=self.diagonal * sizes * sizes,
            below=below_diagonal(jacobian, strict_triangle(self.hessian.pattern)[0]),
            gradient=self.gradient * sizes,
            is_gauss_newton=jnp.bool_(True),
            jacobian=jacobian,
            squares=self.squares,
            hessian=self.hessian,
        )


class Normal(NamedTuple):
    """A `Quadratic` that holds B itself, as its `diagonal` and the entries `below` that. The rest is as in `Unformed`.

    Attributes:
        is_gauss_newton: whether B is J'J, and not the cost's own Hessian.
    """

    diagonal: Array
    below: Sparse
    gradient: Array
    is_gauss_newton: Array
    jacobian: Sparse
    squares: Array
    hessian: Sparse

    def with_hessian(self, hessian: Sparse) -> "Normal":
        """Newton's model."""
        pattern, places = strict_triangle(hessian.pattern)
        below = Sparse(take(hessian.entries, places), pattern)
        return self._replace(diagonal=diagonal_of(hessian), below=below, is_gauss_newton=jnp.bool_(False))

    def product(self, step: Array) -> Array:
        def by_jacobian(step: Array) -> Array:
            """J'(Ju), which keeps what the rounding of J'J loses."""
            return (self.jacobian @ step) @ self.jacobian

        def by_entries(step: Array) -> Array:
            return self.below @ step + self.diagonal * step + step @ self.below

        return lax.cond(self.is_gauss_newton, by_jacobian, by_entries, step)

    def decrease(self, step: Array) -> Array:
        return -step @ (self.gradient + self.product(step) / 2)

    @property
    def _plan(self) -> LDL:
        """That of a KKT matrix without constraints."""
        return kkt.analyse(self.hessian.pattern, Pattern((0, self.gradient.size), np.zeros(0, int)), 0)

    def factor(self, damping: Array, regularisation: Array, free: Array) -> Damped:
        """The other variables are held at zero."""
        diagonal = self.diagonal + regularisation * jnp.abs(self.diagonal) + damping
        factors = self._plan.factor(jnp.where(free, diagonal, kkt.HELD), self.below.entries)
        return Damped(factors=factors, damping=damping, regularisation=regularisation, free=free)

    def blank_factors(self) -> Damped:
        zero, none = jnp.zeros_like(self.squares), jnp.zeros(self.gradient.size, bool)
        return Damped(factors=self._plan.blank(zero.dtype), damping=zero, regularisation=zero, free=none)

    def minimiser(self, damping: Array, fixed: Array, current: Array, last: Damped) -> tuple[Damped, Array]:
        free = ~fixed & (self.diagonal != 0)
        are_stale = (damping != last.damping) | jnp.any(free != last.free)
        damped = when(are_stale, lambda _: self.factor(damping, jnp.full_like(damping, noise(current)), free), last)
        gradient = when(fixed.any(), lambda plain: plain + self.product(jnp.where(fixed, current, 0)), self.gradient)
        return damped, when(free.any(), lambda _: -self.solve(damped, gradient), jnp.zeros_like(current))

    def solve(self, factors: Damped, right: Array) -> Array:
        right = jnp.where(factors.free, right, 0)
        answer = jnp.where(factors.free, self._plan.solve(factors.factors, right), 0)
        curvature = right @ answer
        by_regularisation = jnp.abs(factors.regularisation) * (self.diagonal @ (answer * answer))
        # Along a direction that the data do not determine at all, the slope is mere rounding.
        is_significant = by_regularisation > epsilon(right) * self.squares
        is_spoilt = is_significant & (by_regularisation > NEGLIGIBLE_SHARE * curvature)
        # J'J was only regularised for its factors. A Hessian whose factors were is no more accurate than they are.
        can_be_refined = self.is_gauss_newton | (factors.regularisation < 0)
        return when(is_spoilt & can_be_refined, functools.partial(self._by_conjugate_gradients, factors, right), answer)

    def _by_conjugate_gradients(self, damped: Damped, right: Array, by_factors: Array) -> Array:
        """(B + λI)⁻¹b, with the factors as the preconditioner (Nocedal and Wright, 2006, Algorithm 5.3)."""
        # This much curvature is lost even by products with J.
        diagonal = damped.damping + noise(right) ** 2 * self.diagonal

        def iterate(old: _ConjugateGradients) -> _ConjugateGradients:
            product = jnp.where(damped.free, self.product(old.direction) + diagonal * old.direction, 0)
            alpha = old.square / (old.direction @ product)
            residual = old.residual - alpha * product
            preconditioned = jnp.where(damped.free, self._plan.solve(damped.factors, residual), 0)
            square = residual @ preconditioned
            beta = square / old.square
            return _ConjugateGradients(
                answer=old.answer + alpha * old.direction,
                residual=residual,
                direction=preconditioned + beta * old.direction,
                square=square,
                steps=old.steps + 1,
            )

        start = _ConjugateGradients(
            answer=jnp.zeros_like(right),
            residual=right,
            direction=by_factors,
            square=right @ by_factors,
            steps=jnp.int32(0),
        )
        target = NEGLIGIBLE_SHARE**2 * start.square
        return lax.while_loop(lambda at: (at.square > target) & (at.steps < MOST_ITERATIONS), iterate, start).answer

    def inverse_norm(self, factors: Damped, vector: Array) -> Array:
        return jnp.sqrt(jnp.abs(vector @ self.solve(factors, vector)))
