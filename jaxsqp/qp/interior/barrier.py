"""The algebra of a primal-dual interior-point step, for a quadratic program and a nonlinear one alike.

The variables x and the multipliers y form one vector v, and each entry may have a lower and an upper limit: an
inequality's multiplier is at least 0, and an elastic row's at most its penalty. Each limit has a *gap* g to it and a
*dual* z, whose product the method drives to zero.

| Entry of v | Its gap is | Its dual is |
|---|---|---|
| a variable x | the distance to a bound | that bound's multiplier |
| an inequality's multiplier y | y itself | the row's slack s |

With F = (∇f + J'y, −c), the barrier problem's KKT conditions are equations (4) of Wächter and Biegler (2006):

    F − z_lower + z_upper = 0,      g·z = μ  for each limit.

Newton's equations for them, with the residual r of the first and the sign σ = ±1 of a limit's side, are their (9):

    ∇F·Δv − Δz_lower + Δz_upper = −r,      Δg = σ·Δv,      z·Δg + g·Δz = μ − g·z.

The last gives Δz, as in (12). What is left, with Σ = z/g summed over an entry's two limits, is (11):

    ⎡ H + Σₓ     J' ⎤ ⎡ Δx ⎤   ⎡  I   0 ⎤
    ⎣ J        −Σ_y ⎦ ⎣ Δy ⎦ = ⎣  0  −I ⎦ (the sum of σ·(μ/g − z) over the two limits − r).
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsqp.arrays import leading, norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# The rows of an array that has an entry for each limit, and the sign σ of each.
LOWER, UPPER = 0, 1
SIDES = np.array([[1], [-1]], np.int8)


def by_side(bound_multipliers: Array) -> Array:
    """z_lower above z_upper, from z_upper − z_lower."""
    return jnp.maximum(-SIDES * bound_multipliers, 0)


def with_product(difference: Array, product: Array) -> Array:
    """The positive a for which a·(a − difference) = product, without cancellation."""
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
    return jnp.where(difference > 0, larger, product / larger)


class Interior(NamedTuple):
    """An iterate or a step. `gaps` and `duals` have a row for the lower limits and one for the upper."""

    values: Array
    gaps: Array
    duals: Array

    @property
    def products(self) -> Array:
        return self.gaps * self.duals


class StepSizes(NamedTuple):
    """α for x and the slacks, and α_z for the multipliers."""

    primal: Array
    dual: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """The limits. Where there is none, the gap stays 1 and the dual 0. A `fixed` variable has none, and never moves."""

    limits: Array
    present: Array
    fixed: Array
    n: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, lower: Array, upper: Array, n_eq: int, penalties: Array) -> "Box":
        """`penalties` is infinite for a row that must hold."""
        least_multipliers = jnp.where(np.arange(penalties.size) < n_eq, -penalties, 0)
        limits = jnp.stack([jnp.append(lower, least_multipliers), jnp.append(upper, penalties)])
        # Between bounds that are only a few numbers apart there is no room for an interior.
        is_narrow = upper - lower <= 8 * epsilon(lower) * jnp.minimum(jnp.abs(lower), jnp.abs(upper))
        fixed = jnp.pad(is_narrow & jnp.isfinite(lower), (0, penalties.size))
        # The squares and products of a more distant limit's gap could overflow. Steps are still clipped to it.
        present = (jnp.abs(limits) < float(jnp.finfo(limits.dtype).max) ** (1 / 3)) & ~fixed
        return cls(limits=jnp.where(present, limits, 0), present=present, fixed=fixed, n=lower.size)

    @property
    def is_variable(self) -> np.ndarray:
        return leading(self.n, self.fixed.size)

    def x(self, at: Interior) -> Array:
        return at.values[: self.n]

    def y(self, at: Interior) -> Array:
        return at.values[self.n :]

    def slacks(self, at: Interior) -> Array:
        """s, which is zero for an equality."""
        return at.duals[LOWER, self.n :]

    def bound_multipliers(self, at: Interior) -> Array:
        return (at.duals[UPPER] - at.duals[LOWER])[: self.n]

    def for_variables(self, vector: Array, rest: float = 0) -> Array:
        """A vector like v, from its entries for the variables."""
        return jnp.pad(vector, (0, self.fixed.size - self.n), constant_values=rest)

    def for_rows(self, vector: Array, rest: float = 0) -> Array:
        """A vector like v, from its entries for the rows."""
        return jnp.pad(vector, (self.n, 0), constant_values=rest)

    def distances(self, values: Array) -> Array:
        return jnp.where(self.present, SIDES * (values - self.limits), 1)

    def drift(self, at: Interior) -> Array:
        """By how much each distance exceeds its gap. A method that lets x lie outside its bounds drives it to zero."""
        return self.distances(at.values) - at.gaps

    def primal(self, at: Interior) -> Array:
        """The bounds' gaps and the rows' slacks."""
        return jnp.where(self.is_variable, at.gaps, at.duals)

    def dual(self, at: Interior) -> Array:
        """The multipliers that go with those."""
        return jnp.where(self.is_variable, at.duals, at.gaps)

    def paired(self, values: Array, primal: Array, dual: Array) -> Interior:
        """The inverse of `primal` and `dual`."""
        gaps = jnp.where(self.is_variable, primal, dual)
        duals = jnp.where(self.is_variable, dual, primal)
        return Interior(values, gaps=jnp.where(self.present, gaps, 1), duals=jnp.where(self.present, duals, 0))

    def mean_product(self, at: Interior) -> Array:
        count = jnp.maximum(1, self.present.sum()).astype(at.gaps.dtype)
        return jnp.sum(at.products) / count

    def residual(self, at: Interior, gradient: Array, constraints: Array) -> Array:
        """r, given ∇f + J'y and c."""
        return jnp.where(self.fixed, 0, jnp.append(gradient, -constraints) - at.duals[LOWER] + at.duals[UPPER])

    def diagonal(self, at: Interior) -> Array:
        """Σ."""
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
        """The step that removes `residual` and `drift`, and aims at these `products` in place of μ."""

        def dual_step(gap_step: Array | float) -> Array:
            """Equation (12)."""
            return jnp.where(self.present, (products - at.duals * gap_step) / at.gaps - at.duals, 0)

        without_move = dual_step(drift)
        right = factorisation.system.signs * (without_move[LOWER] - without_move[UPPER] - residual)
        values = jnp.where(self.fixed, 0, kkt.solve(factorisation, right, tolerance, refinements))
        gaps = jnp.where(self.present, SIDES * values + drift, 0)
        return Interior(values, gaps=gaps, duals=dual_step(gaps))

    def to_boundary(self, at: Interior, step: Interior) -> StepSizes:
        """The step sizes at which a primal and a dual quantity first reach zero. They may be infinite."""

        def size(change: Array, value: Array) -> Array:
            return 1 / norm_inf(jnp.where(self.present & ~(change >= 0), change / value, 0))

        return StepSizes(primal=size(self.primal(step), self.primal(at)), dual=size(self.dual(step), self.dual(at)))

    def step_sizes(self, at: Interior, step: Interior, fraction: Array | float) -> StepSizes:
        """The fraction-to-the-boundary rule (15): at most 1, and at most this `fraction` τ of the way to a limit."""
        return StepSizes(*(jnp.minimum(1, fraction * size) for size in self.to_boundary(at, step)))

    def moved(self, at: Interior, step: Interior, sizes: StepSizes) -> Interior:
        """Equations (14)."""
        of_values = jnp.where(self.is_variable, sizes.primal, sizes.dual)
        of_duals = jnp.where(self.is_variable, sizes.dual, sizes.primal)
        return Interior(
            values=at.values + of_values * step.values,
            gaps=at.gaps + of_values * step.gaps,
            duals=at.duals + of_duals * step.duals,
        )
