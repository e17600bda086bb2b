"""The model of the cost for sparse residuals: J'J, in the pattern of the cost's Hessian, factorised as LDL'.

Forming J'J squares the condition number, and loses any direction that the data determine only weakly. Where a step
shows that, the factors serve only to precondition conjugate gradients, whose products are with J itself.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.ldl import LDL, Factors
from jaxsqp.linalg.matrices import diagonal as diagonal_of
from jaxsqp.linalg.sparse import Pattern, Sparse, add_at, pairs, take
from jaxsqp.methods.least_squares.quadratic import LEAST_PIVOT, Decrement, Newton
from jaxsqp.tolerances import epsilon, noise
from jaxsqp.tracing import jnp, lax

# Forming J'J takes a product for each pair of entries in a row. Each needs three indices in the compiled solver.
MOST_PRODUCTS = 2**25
# The factors are good enough if their regularisation accounts for less than this share of a step's curvature.
NEGLIGIBLE_SHARE = 1e-3
# Conjugate gradients end when they have cut the residual to that share, or after so many iterations.
MOST_ITERATIONS = 50


def count_products(jacobian: Pattern) -> int:
    lengths = np.diff(jacobian.starts)
    return int(lengths @ (lengths + 1)) // 2


class _Products(NamedTuple):
    """How J'J is formed.

    Attributes:
        first, second, places: for each product, its two entries of J and its place in the lower triangle.
        mirrors: for each entry of J'J, the place in the lower triangle that has its value.
    """

    first: np.ndarray
    second: np.ndarray
    places: np.ndarray
    mirrors: np.ndarray


@functools.lru_cache(maxsize=8)
def _products(jacobian: Pattern, hessian: Pattern) -> _Products:
    first, second = pairs(jacobian.starts[:-1], np.diff(jacobian.starts))
    places = hessian.find(jacobian.columns[first], jacobian.columns[second])
    mirrors = hessian.find(np.maximum(hessian.rows, hessian.columns), np.minimum(hessian.rows, hessian.columns))
    exists = places >= 0
    return _Products(first=first[exists], second=second[exists], places=places[exists], mirrors=mirrors)


def _normal_matrix(jacobian: Sparse, pattern: Pattern) -> Sparse:
    """J'J."""
    plan = _products(jacobian.pattern, pattern)
    products = take(jacobian.entries, plan.first) * take(jacobian.entries, plan.second)
    lower = add_at(pattern.size, plan.places, products)
    return Sparse(take(lower, plan.mirrors), pattern)


class Damped(NamedTuple):
    """The factors of B + λI + δ·diag(B), for the variables that are `free`.

    The pivot order is fixed, so an undetermined direction needs the regularisation δ, which is the `noise`.
    """

    factors: Factors
    damping: Array
    free: Array


class _ConjugateGradients(NamedTuple):
    """`square` is the residual's squared norm under the preconditioner."""

    answer: Array
    residual: Array
    direction: Array
    square: Array
    steps: Array


class Normal(NamedTuple):
    """A `Quadratic` that holds B itself, as in the normal equations.

    Attributes:
        jacobian, column_scales: J is the first, with its columns multiplied by the second.
        squares: ‖r‖² if B is J'J; or infinite if it is the cost's own Hessian.
    """

    matrix: Sparse
    gradient: Array
    jacobian: Sparse
    column_scales: Array
    squares: Array

    @classmethod
    def of(cls, jacobian: Sparse, residuals: Array, gradient: Array, pattern: Pattern) -> "Normal":
        """That of ‖Ju + r‖²/2, whose `gradient` is J'r."""
        return cls(
            matrix=_normal_matrix(jacobian, pattern),
            gradient=gradient,
            jacobian=jacobian,
            column_scales=jnp.ones_like(gradient),
            squares=residuals @ residuals,
        )

    @classmethod
    def blank(cls, jacobian: Pattern, pattern: Pattern, zeros: Array) -> "Normal":
        return cls(
            matrix=Sparse(jnp.zeros(pattern.size, zeros.dtype), pattern),
            gradient=zeros,
            jacobian=Sparse(jnp.zeros(jacobian.size, zeros.dtype), jacobian),
            column_scales=zeros,
            squares=jnp.zeros((), zeros.dtype),
        )

    def restricted(self, free: Array) -> "Normal":
        """The model in these variables alone."""
        pattern = self.matrix.pattern
        kept = take(free, pattern.rows) & take(free, pattern.columns)
        return self._replace(
            matrix=Sparse(jnp.where(kept, self.matrix.entries, 0), pattern),
            gradient=jnp.where(free, self.gradient, 0),
            column_scales=jnp.where(free, self.column_scales, 0),
        )

    def scaled(self, sizes: Array) -> "Normal":
        return self._replace(
            matrix=self.matrix * sizes * sizes[:, None],
            gradient=self.gradient * sizes,
            column_scales=self.column_scales * sizes,
        )

    def product(self, step: Array) -> Array:
        is_gauss_newton = jnp.isfinite(self.squares)
        return lax.cond(is_gauss_newton, self._product_by_jacobian, self.matrix.__matmul__, step)

    def _product_by_jacobian(self, step: Array) -> Array:
        """J'(Ju), which keeps what the rounding of J'J loses."""
        change = self.jacobian @ (self.column_scales * step)
        return self.column_scales * (change @ self.jacobian)

    def decrease(self, step: Array) -> Array:
        return -step @ (self.gradient + self.product(step) / 2)

    def decrement(self) -> Decrement:
        """From the diagonal alone, which gives no bound. The steps themselves must show convergence."""
        diagonal = diagonal_of(self.matrix)
        estimate = jnp.sum(jnp.where(diagonal > 0, self.gradient**2 / diagonal, 0))
        return Decrement(estimate=estimate, upper_bound=jnp.where(estimate == 0, 0, jnp.inf))

    def _system(self, added: Array) -> kkt.System:
        """B + diag(added), as a KKT system without constraints."""
        no_rows = Sparse(added[:0], Pattern((0, added.size), np.zeros(0, int)))
        return kkt.System(self.matrix, no_rows, added)

    @property
    def _plan(self) -> LDL:
        return self._system(self.gradient).plan

    def _factor(self, share: float, damping: Array | float, fixed: Array | bool) -> kkt.Factorisation:
        """Of B + λI, with this share of its diagonal added. An empty row is held at zero."""
        diagonal = diagonal_of(self.matrix)
        added = jnp.where(fixed | (diagonal == 0), kkt.HELD, share * jnp.abs(diagonal) + damping)
        return kkt.factor(self._system(added), jnp.zeros_like(added))

    def blank_factors(self) -> Damped:
        factors = self._plan.blank(self.gradient.dtype)
        return Damped(factors=factors, damping=jnp.zeros_like(self.squares), free=jnp.zeros(self.gradient.size, bool))

    def minimiser(self, damping: Array, fixed: Array, current: Array) -> tuple[Damped, Array]:
        free = ~fixed & (diagonal_of(self.matrix) != 0)
        damped = Damped(factors=self._factor(noise(current), damping, fixed).factors, damping=damping, free=free)
        gradient = self.gradient + self.product(jnp.where(fixed, current, 0))
        step = -self.solve(damped, jnp.where(fixed, 0, gradient))
        return damped, jnp.where(free, step, 0)

    def solve(self, factors: Damped, right: Array) -> Array:
        answer = self._plan.solve(factors.factors, right)
        curvature = right @ answer
        by_regularisation = noise(right) * (diagonal_of(self.matrix) @ (answer * answer))
        # Along a direction that the data do not determine at all, the slope is mere rounding.
        is_significant = by_regularisation > epsilon(right) * self.squares
        is_held_back = is_significant & (by_regularisation > NEGLIGIBLE_SHARE * curvature)
        return when(is_held_back, functools.partial(self._by_conjugate_gradients, factors, right), answer)

    def _by_conjugate_gradients(self, damped: Damped, right: Array, by_factors: Array) -> Array:
        """(J'J + λI)⁻¹b, with the factors as the preconditioner (Nocedal and Wright, 2006, Algorithm 5.3)."""
        right = jnp.where(damped.free, right, 0)
        # This much curvature is lost even by products with J.
        diagonal = damped.damping + noise(right) ** 2 * diagonal_of(self.matrix)

        def iterate(old: _ConjugateGradients) -> _ConjugateGradients:
            product = jnp.where(damped.free, self._product_by_jacobian(old.direction) + diagonal * old.direction, 0)
            alpha = old.square / (old.direction @ product)
            residual = old.residual - alpha * product
            preconditioned = self._plan.solve(damped.factors, residual)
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

    def newton(self, hessian: Sparse, gradient: Array, free: Array, error: float) -> Newton:
        """The Hessian is clearly positive definite if it stays so when a share of its diagonal is taken away."""
        model = self._replace(matrix=hessian, gradient=gradient, squares=self.squares + jnp.inf).restricted(free)
        reduced = model._factor(-LEAST_PIVOT * error, damping=0, fixed=False)
        is_definite = reduced.has_right_inertia & jnp.all(~free | (diagonal_of(hessian) > 0))
        return Newton(model=model, hessian=model.matrix, is_definite=is_definite)
