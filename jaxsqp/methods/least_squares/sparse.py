"""The model of the cost for sparse residuals: J'J, in the pattern of the cost's Hessian, factorised as LDL'.

Forming J'J squares the condition number, and loses any direction that the data determine only weakly. Where a step
shows that, and before the fit ends, the factors only precondition conjugate gradients, which multiply by J itself.
"""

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
from jaxsqp.methods.least_squares.refinement import NEGLIGIBLE_SHARE, Preconditioned, Refined, refine
from jaxsqp.tolerances import epsilon, noise
from jaxsqp.tracing import jnp, lax

# Forming J'J takes a product for each pair of entries in a row. Each needs up to three indices in the compiled solver.
MOST_PRODUCTS = 2**25


class Accuracy(NamedTuple):
    """What the steps of one search have shown of the factors.

    Attributes:
        is_spoilt: whether their regularisation shortened a step.
        is_unresolved: whether conjugate gradients then ran out of iterations.
    """

    is_spoilt: Array
    is_unresolved: Array

    @classmethod
    def untried(cls) -> "Accuracy":
        return cls(is_spoilt=jnp.bool_(False), is_unresolved=jnp.bool_(False))

    def joined(self, other: "Accuracy") -> "Accuracy":
        return Accuracy(self.is_spoilt | other.is_spoilt, self.is_unresolved | other.is_unresolved)


class Damped(NamedTuple):
    """The factors of B + λI + δ·diag(B), for the variables that are `free`. With none free they mean nothing.

    The pivot order is fixed, so an undetermined direction needs the `regularisation` δ.
    """

    factors: Factors
    damping: Array
    regularisation: Array
    free: Array
    accuracy: Accuracy

    @property
    def is_definite(self) -> Array:
        reciprocals = self.factors.reciprocals
        return jnp.all(reciprocals > 0) & jnp.isfinite(norm_inf(reciprocals))


class Unformed(NamedTuple):
    """The model ‖Ju + r‖²/2 before J'J is formed, which is done once the variables' sizes are known.

    Attributes:
        diagonal, gradient: that of J'J, and J'r. Both are zero for a variable that a bound holds.
        squares, own_squares: ‖r‖², and for each variable the part of that from the residuals that depend on it.
        terms: ‖|J||x|‖, the size of the terms whose sums are the residuals.
        hessian: the pattern of the cost's Hessian, in a matrix without entries.
    """

    jacobian: Sparse
    diagonal: Array
    gradient: Array
    squares: Array
    own_squares: Array
    terms: Array
    hessian: Sparse

    @classmethod
    def of(cls, jacobian: Sparse, residuals: Array, x: Array, pattern: Pattern) -> "Unformed":
        rows, columns = jacobian.pattern.rows, jacobian.pattern.columns
        return cls(
            jacobian=jacobian,
            diagonal=column_squares(jacobian),
            gradient=residuals @ jacobian,
            squares=residuals @ residuals,
            own_squares=add_at(jacobian.shape[1], columns, take(residuals * residuals, rows)),
            terms=jnp.linalg.norm(Sparse(jnp.abs(jacobian.entries), jacobian.pattern) @ jnp.abs(x)),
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
            terms=jnp.zeros((), zeros.dtype),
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
            is_thorough=jnp.bool_(False),
            jacobian=jacobian,
            squares=self.squares,
            hessian=self.hessian,
        )


class Normal(NamedTuple):
    """A `Quadratic` that holds B itself, as its `diagonal` and the entries `below` that. The rest is as in `Unformed`.

    Attributes:
        is_gauss_newton: whether B is J'J, and not the cost's own Hessian.
        is_thorough: whether each step is refined, even if nothing shows that it needs to be.
    """

    diagonal: Array
    below: Sparse
    gradient: Array
    is_gauss_newton: Array
    is_thorough: Array
    jacobian: Sparse
    squares: Array
    hessian: Sparse

    def with_hessian(self, hessian: Sparse) -> "Normal":
        """Newton's model."""
        pattern, places = strict_triangle(hessian.pattern)
        below = Sparse(take(hessian.entries, places), pattern)
        no = jnp.bool_(False)
        return self._replace(diagonal=diagonal_of(hessian), below=below, is_gauss_newton=no, is_thorough=no)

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
        return Damped(factors, damping, regularisation, free, Accuracy.untried())

    def blank_factors(self) -> Damped:
        zero, none = jnp.zeros_like(self.squares), jnp.zeros(self.gradient.size, bool)
        return Damped(
            self._plan.blank(zero.dtype), damping=zero, regularisation=zero, free=none, accuracy=Accuracy.untried()
        )

    def minimiser(self, damping: Array, fixed: Array, current: Array, last: Damped) -> tuple[Damped, Array]:
        free = ~fixed & (self.diagonal != 0)
        are_stale = (damping != last.damping) | jnp.any(free != last.free)
        damped = when(are_stale, lambda _: self.factor(damping, jnp.full_like(damping, noise(current)), free), last)
        gradient = when(fixed.any(), lambda plain: plain + self.product(jnp.where(fixed, current, 0)), self.gradient)
        nothing = jnp.zeros_like(current), Accuracy.untried()
        step, accuracy = when(free.any(), lambda _: self._solve(damped, -gradient, self.is_thorough), nothing)
        return damped._replace(accuracy=last.accuracy.joined(accuracy)), step

    def solve(self, factors: Damped, right: Array) -> Array:
        return self._solve(factors, right, is_thorough=jnp.bool_(False))[0]

    def _solve(self, damped: Damped, right: Array, is_thorough: Array) -> tuple[Array, Accuracy]:
        def on_free(vector: Array) -> Array:
            return jnp.where(damped.free, vector, 0)

        system = Preconditioned(
            product=lambda vector: on_free(self.product(vector) + damped.damping * vector),
            by_factors=lambda vector: on_free(self._plan.solve(damped.factors, vector)),
            diagonal=self.diagonal,
            regularisation=damped.regularisation,
            slope_error=epsilon(right) * jnp.sqrt(self.squares / self.jacobian.shape[0]),
        )
        right = on_free(right)
        first = system.by_factors(right)
        curvature = right @ first
        by_regularisation = jnp.abs(damped.regularisation) * (self.diagonal @ (first * first))
        # Along a direction that the data do not determine at all, the slope is mere rounding.
        least = jnp.maximum(NEGLIGIBLE_SHARE * curvature, epsilon(right) * self.squares)
        looks_spoilt = by_regularisation > least
        # J'J was only regularised for its factors. A Hessian whose factors were is no more accurate than they are.
        can_be_refined = self.is_gauss_newton | (damped.regularisation < 0)
        is_refined = can_be_refined & (looks_spoilt | is_thorough)
        found = when(is_refined, lambda _: refine(system, right, first), Refined(first, jnp.bool_(False)))
        is_spoilt = looks_spoilt | (right @ found.answer - curvature > least)
        return found.answer, Accuracy(is_spoilt=is_spoilt, is_unresolved=found.is_unfinished)

    def inverse_norm(self, factors: Damped, vector: Array) -> Array:
        return jnp.sqrt(jnp.abs(vector @ self.solve(factors, vector)))
