"""The model of the cost for sparse residuals: J'J, in the pattern of the cost's Hessian, factorised as LDL'.

Forming J'J squares the condition number, and loses any direction that the data determine only weakly. Where a step
shows that, the factors serve only to precondition conjugate gradients, whose products are with J itself.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import diagonal as diagonal_of
from jaxsqp.linalg.matrices import row_norms, row_sums
from jaxsqp.linalg.sparse import Pattern, Sparse, add_at, take
from jaxsqp.linalg.tiles import pairs
from jaxsqp.methods.least_squares.quadratic import StepBounds, Turn, equilibrating_scales
from jaxsqp.tolerances import epsilon

# Forming J'J takes a product for each pair of entries in a row. Each needs three indices in the compiled solver.
MOST_PRODUCTS = 2**25
POWER_ITERATIONS = 200
# The factors are good enough if their regularisation accounts for less than this share of a step's curvature.
# Conjugate gradients end when they have cut the error's energy to its square, or after so many iterations.
NEGLIGIBLE_SHARE, MOST_ITERATIONS = 1e-3, 50


def count_products(jacobian: Pattern) -> int:
    lengths = np.diff(jacobian.starts)
    return int(lengths @ (lengths + 1)) // 2


@functools.lru_cache(maxsize=8)
def _products(jacobian: Pattern, hessian: Pattern) -> tuple[np.ndarray, ...]:
    """The two entries of each product and its place in the lower triangle; and the lower twin of each place."""
    first, second = pairs(jacobian.starts[:-1], np.diff(jacobian.starts))
    places = hessian.find(jacobian.columns[first], jacobian.columns[second])
    twins = hessian.find(np.maximum(hessian.rows, hessian.columns), np.minimum(hessian.rows, hessian.columns))
    return first[places >= 0], second[places >= 0], places[places >= 0], twins


def gram(jacobian: Sparse, pattern: Pattern) -> Sparse:
    first, second, places, twins = _products(jacobian.pattern, pattern)
    lower = add_at(pattern.size, places, take(jacobian.entries, first) * take(jacobian.entries, second))
    return Sparse(take(lower, twins), pattern)


class Damped(NamedTuple):
    """The factors of B + λI, for the variables that are `free`."""

    factors: Any
    damping: Array
    free: Array


class _Descent(NamedTuple):
    """The state of conjugate gradients. `energy` is the residual's squared norm under the preconditioner."""

    answer: Array
    residual: Array
    direction: Array
    energy: Array
    steps: Array


class Normal(NamedTuple):
    """A `Quadratic` that holds B itself.

    Attributes:
        jacobian: J, whose columns count times `columns`.
        squares: ‖r‖² if B is J'J; or infinite if it is the cost's own Hessian.
    """

    matrix: Sparse
    gradient: Array
    jacobian: Sparse
    columns: Array
    squares: Array

    def restricted(self, free: Array) -> "Normal":
        pattern = self.matrix.pattern
        kept = take(free, pattern.rows) & take(free, pattern.columns)
        return self._replace(
            matrix=Sparse(jnp.where(kept, self.matrix.entries, 0), pattern),
            gradient=jnp.where(free, self.gradient, 0),
            columns=jnp.where(free, self.columns, 0),
        )

    def scaled(self, sizes: Array) -> "Normal":
        matrix = self.matrix * sizes * sizes[:, None]
        return self._replace(matrix=matrix, gradient=self.gradient * sizes, columns=self.columns * sizes)

    def product(self, step: Array) -> Array:
        return lax.cond(jnp.isfinite(self.squares), self._gram_product, self.matrix.__matmul__, step)

    def _gram_product(self, step: Array) -> Array:
        return self.columns * ((self.jacobian @ (self.columns * step)) @ self.jacobian)

    def fall(self, step: Array) -> Array:
        return -step @ (self.gradient + self.product(step) / 2)

    def removable(self) -> tuple[Array, Array]:
        """From the diagonal alone, which gives no bound. The steps themselves must show convergence."""
        diagonal = diagonal_of(self.matrix)
        estimate = jnp.sum(jnp.where(diagonal > 0, self.gradient**2 / diagonal, 0))
        return estimate, jnp.where(estimate == 0, 0, jnp.inf)

    def _system(self, added: Array) -> kkt.System:
        no_rows = Sparse(added[:0], Pattern((0, added.size), np.zeros(0, int)))
        return kkt.System(self.matrix, no_rows, added)

    def _factor(self, share: float, damping: Array | float, fixed: Array | bool) -> kkt.Factorisation:
        """Of B + λI, with this share of its diagonal added. An empty row is held at zero."""
        diagonal = diagonal_of(self.matrix)
        added = jnp.where(fixed | (diagonal == 0), kkt.HELD, share * jnp.abs(diagonal) + damping)
        return kkt.factor(self._system(added), jnp.zeros_like(added))

    def blank_factors(self) -> Any:
        blank = self._system(self.gradient).plan.blank(self.gradient.dtype)
        return Damped(blank, jnp.zeros_like(self.squares), self.gradient != 0)

    def minimiser(self, damping: Array, fixed: Array, current: Array) -> tuple[Any, Array]:
        free = ~fixed & (diagonal_of(self.matrix) != 0)
        factors = Damped(self._factor(_regularisation(current), damping, fixed).factors, damping, free)
        right = jnp.where(fixed, 0, self.gradient + self.product(jnp.where(fixed, current, 0)))
        return factors, -jnp.where(free, self.solve(factors, right), 0)

    def solve(self, factors: Any, right: Array) -> Array:
        answer = self._system(right).plan.solve(factors.factors, right)
        added = _regularisation(right) * (diagonal_of(self.matrix) @ (answer * answer))
        # Along a direction that the data do not determine at all, the slope is mere rounding.
        is_held_back = (added > NEGLIGIBLE_SHARE * (right @ answer)) & (added > epsilon(right) * self.squares)
        return when(is_held_back, functools.partial(self._by_conjugate_gradients, factors, right), answer)

    def _by_conjugate_gradients(self, damped: Damped, right: Array, first: Array) -> Array:
        """`first` is the solution by the factors."""
        plan, right = self._system(right).plan, jnp.where(damped.free, right, 0)
        # This much curvature is lost even by products with J.
        diagonal = damped.damping + _regularisation(right) ** 2 * diagonal_of(self.matrix)

        def iterate(old: _Descent) -> _Descent:
            image = jnp.where(damped.free, self._gram_product(old.direction) + diagonal * old.direction, 0)
            size = old.energy / (old.direction @ image)
            residual = old.residual - size * image
            preconditioned = plan.solve(damped.factors, residual)
            energy = residual @ preconditioned
            direction = preconditioned + energy / old.energy * old.direction
            return _Descent(old.answer + size * old.direction, residual, direction, energy, old.steps + 1)

        start = _Descent(jnp.zeros_like(first), right, first, right @ first, jnp.int32(0))
        enough = NEGLIGIBLE_SHARE**2 * start.energy
        return lax.while_loop(lambda at: (at.energy > enough) & (at.steps < MOST_ITERATIONS), iterate, start).answer

    def inverse_norm(self, factors: Any, vector: Array) -> Array:
        return jnp.sqrt(jnp.abs(vector @ self.solve(factors, vector)))

    def with_hessian(
        self, hessian: Any, gradient: Array, free: Array, box: StepBounds, look: Array, error: float
    ) -> tuple["Normal", Turn]:
        newton = self._replace(matrix=hessian, gradient=gradient, squares=self.squares + jnp.inf).restricted(free)
        definite = newton._factor(-1e3 * error, 0, False).has_right_inertia & jnp.all(
            ~free | (diagonal_of(hessian) > 0)
        )

        def turn(_: Turn) -> Turn:
            scales = equilibrating_scales(row_norms(newton.matrix))
            vector = _lowest_eigenvector(newton.matrix * scales[:, None] * scales)
            return Turn.along(vector, scales, newton.matrix, gradient, box, error)

        return choose(definite, newton, self), when(look & ~definite, turn, Turn.none(gradient))


def _regularisation(like: Array) -> float:
    """The share of its diagonal that B gets. The pivot order is fixed, so an undetermined direction needs a little."""
    return epsilon(like) ** 0.75


def _lowest_eigenvector(matrix: Sparse) -> Array:
    """A rough one, by the power method from a fixed random vector. It misses slightly negative curvature."""
    shift = norm_inf(row_sums(matrix)) + 1

    def multiply(_: Array, vector: Array) -> Array:
        vector = shift * vector - matrix @ vector
        return vector / norm_inf(vector)

    first = np.random.default_rng(0).normal(size=matrix.shape[0]).astype(matrix.entries.dtype)
    return lax.fori_loop(0, POWER_ITERATIONS, multiply, jnp.asarray(first))
