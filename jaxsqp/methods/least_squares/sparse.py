"""The model of the cost for sparse residuals: J'J, in the pattern of the cost's Hessian, factorised as LDL'."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.backend.arrays import choose, epsilon, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import row_norms, row_sums
from jaxsqp.linalg.sparse import Pattern, Sparse, add_at, take
from jaxsqp.linalg.tiles import pairs
from jaxsqp.methods.least_squares.quadratic import StepBounds, Turn, equilibrating_scales

# Forming J'J takes a product for each pair of entries in a row. Each needs three indices in the compiled solver.
MOST_PRODUCTS = 2**25
POWER_ITERATIONS = 200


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


def diagonal_of(matrix: Sparse) -> Array:
    return take(matrix.entries, np.flatnonzero(matrix.pattern.rows == matrix.pattern.columns))


class Normal(NamedTuple):
    """A `Quadratic` that holds B itself."""

    matrix: Sparse
    gradient: Array

    @classmethod
    def of(cls, matrix: Sparse, gradient: Array, free: Array) -> "Normal":
        kept = take(free, matrix.pattern.rows) & take(free, matrix.pattern.columns)
        return cls(Sparse(jnp.where(kept, matrix.entries, 0), matrix.pattern), jnp.where(free, gradient, 0))

    def scaled(self, sizes: Array) -> "Normal":
        return Normal(self.matrix * sizes * sizes[:, None], self.gradient * sizes)

    def product(self, step: Array) -> Array:
        return self.matrix @ step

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
        return self._system(self.gradient).plan.blank(self.gradient.dtype)

    def minimiser(self, damping: Array, fixed: Array, current: Array) -> tuple[Any, Array]:
        # The pivot order is fixed, so a direction that the data do not determine needs a little curvature.
        factors = self._factor(epsilon(current) ** 0.75, damping, fixed).factors
        right = jnp.where(fixed, 0, self.gradient + self.product(jnp.where(fixed, current, 0)))
        return factors, -jnp.where(fixed | (diagonal_of(self.matrix) == 0), 0, self.solve(factors, right))

    def solve(self, factors: Any, right: Array) -> Array:
        return self._system(right).plan.solve(factors, right)

    def inverse_norm(self, factors: Any, vector: Array) -> Array:
        return jnp.sqrt(jnp.abs(vector @ self.solve(factors, vector)))

    def with_hessian(
        self, hessian: Any, gradient: Array, free: Array, box: StepBounds, look: Array, error: float
    ) -> tuple["Normal", Turn]:
        newton = Normal.of(hessian, gradient, free)
        definite = (newton._factor(-1e3 * error, 0, False).surplus == 0) & jnp.all(~free | (diagonal_of(hessian) > 0))

        def turn(_: Turn) -> Turn:
            scales = equilibrating_scales(row_norms(newton.matrix))
            vector = _lowest_eigenvector(newton.matrix * scales[:, None] * scales)
            return Turn.along(vector, scales, newton.matrix, gradient, box, error)

        return choose(definite, newton, self), when(look & ~definite, turn, Turn.none(gradient))


def _lowest_eigenvector(matrix: Sparse) -> Array:
    """A rough one, by the power method from a fixed random vector. It misses slightly negative curvature."""
    shift = norm_inf(row_sums(matrix)) + 1

    def multiply(_: Array, vector: Array) -> Array:
        vector = shift * vector - matrix @ vector
        return vector / norm_inf(vector)

    first = np.random.default_rng(0).normal(size=matrix.shape[0]).astype(matrix.entries.dtype)
    return lax.fori_loop(0, POWER_ITERATIONS, multiply, jnp.asarray(first))
