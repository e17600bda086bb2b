"""The algebra of a primal-dual interior-point step, for a quadratic program and a nonlinear one alike.

The variables x and the multipliers y form one vector, and each entry may have a lower and an upper limit: an
inequality's multiplier is at least 0, and an elastic row's at most its penalty. Each limit has a *gap* to it and a
*dual*, whose product the method drives to zero. The dual of a bound on x is its multiplier, and that of a limit on y
is the row's slack. With F = (∇f + J'y, −c), the KKT conditions are F = lower duals − upper duals.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.tolerances import epsilon

SIDES = np.array([[1], [-1]], np.int8)


class Interior(NamedTuple):
    """An iterate or a step. `gaps` and `duals` have a row for the lower limits and one for the upper."""

    values: Array
    gaps: Array
    duals: Array


class Box(NamedTuple):
    """The limits. Where there is none, the gap stays 1 and the dual 0. A `fixed` variable has none, and never moves."""

    limits: Array
    present: Array
    fixed: Array
    n: int

    @classmethod
    def of(cls, lower: Array, upper: Array, n_eq: int, penalties: Array) -> "Box":
        """`penalties` is infinite for a row that must hold."""
        least = jnp.where(np.arange(penalties.size) < n_eq, -penalties, 0)
        limits = jnp.stack([jnp.append(lower, least), jnp.append(upper, penalties)])
        fixed = jnp.pad(
            upper - lower <= 8 * epsilon(lower) * jnp.minimum(jnp.abs(lower), jnp.abs(upper)), (0, least.size)
        )
        fixed &= jnp.isfinite(limits[0])
        # The squares and products of a more distant limit's gap could overflow. Steps are still clipped to it.
        present = (jnp.abs(limits) < float(jnp.finfo(limits.dtype).max) ** (1 / 3)) & ~fixed
        return cls(jnp.where(present, limits, 0), present, fixed, lower.size)

    @property
    def is_variable(self) -> np.ndarray:
        return np.arange(self.fixed.size) < self.n

    def distances(self, values: Array) -> Array:
        return jnp.where(self.present, SIDES * (values - self.limits), 1)

    def primal(self, at: Interior) -> Array:
        """The bounds' gaps and the rows' slacks."""
        return jnp.where(self.is_variable, at.gaps, at.duals)

    def dual(self, at: Interior) -> Array:
        """The multipliers that go with those."""
        return jnp.where(self.is_variable, at.duals, at.gaps)

    def paired(self, values: Array, primal: Array, dual: Array) -> Interior:
        """The inverse of `primal` and `dual`."""
        gaps, duals = jnp.where(self.is_variable, primal, dual), jnp.where(self.is_variable, dual, primal)
        return Interior(values, jnp.where(self.present, gaps, 1), jnp.where(self.present, duals, 0))

    def residual(self, at: Interior, gradient: Array, constraints: Array) -> Array:
        """What the first KKT condition lacks, given ∇f + J'y and c."""
        return jnp.where(self.fixed, 0, jnp.append(gradient, -constraints) - at.duals[0] + at.duals[1])

    def diagonal(self, at: Interior) -> Array:
        """What the limits add to the KKT matrix."""
        return jnp.where(self.fixed, kkt.HELD, (at.duals / at.gaps).sum(axis=0))

    def newton(
        self,
        factorisation: kkt.Factorisation,
        at: Interior,
        residual: Array,
        products: Array,
        tolerance: Array,
        drift: Array | float = 0.0,
        refinements: int = kkt.MOST_REFINEMENTS,
    ) -> Interior:
        """The step that removes `residual`, and makes each product of a gap and a dual the one in `products`.

        `drift` is by how much each distance exceeds its gap, if x may lie outside its bounds.
        """
        pulls = jnp.where(self.present, (products - at.duals * drift) / at.gaps - at.duals, 0)
        right = factorisation.system.signs * (pulls[0] - pulls[1] - residual)
        values = jnp.where(self.fixed, 0, kkt.solve(factorisation, right, tolerance, refinements))
        gaps = jnp.where(self.present, SIDES * values + drift, 0)
        return Interior(values, gaps, jnp.where(self.present, (products - at.duals * gaps) / at.gaps - at.duals, 0))

    def reach(self, at: Interior, step: Interior) -> tuple[Array, Array]:
        """The step sizes at which a primal and a dual quantity first reach zero. They may be infinite."""
        falls = Interior(step.values, -step.gaps / at.gaps, jnp.where(self.present, -step.duals / at.duals, 0))
        return 1 / norm_inf(jnp.maximum(self.primal(falls), 0)), 1 / norm_inf(jnp.maximum(self.dual(falls), 0))

    def moved(self, at: Interior, step: Interior, primal: Array, dual: Array) -> Interior:
        own, other = jnp.where(self.is_variable, primal, dual), jnp.where(self.is_variable, dual, primal)
        return Interior(at.values + own * step.values, at.gaps + own * step.gaps, at.duals + other * step.duals)

    def mean_product(self, at: Interior) -> Array:
        return jnp.sum(at.gaps * at.duals) / jnp.maximum(1, self.present.sum()).astype(at.gaps.dtype)

    def bound_multipliers(self, at: Interior) -> Array:
        return (at.duals[1] - at.duals[0])[: self.n]
