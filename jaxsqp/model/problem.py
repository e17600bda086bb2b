"""The problem as a method sees it: flat, scaled, and with h(x) = 0 stacked above g(x) ≤ 0."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import all_finite, norm_inf
from jaxsqp.linalg.matrices import column_norms, entrywise, magnitudes, nonzeros, row_norms, row_sums
from jaxsqp.model.functions import Functions
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp


def rounding_of(row_terms: Array) -> Array:
    """`Point.rounding`, from `Point.row_terms`."""
    return 2 * epsilon(row_terms) * row_terms


class Point(NamedTuple):
    """A point with its values and first derivatives. The Jacobian has one row for each constraint.

    It is an array unless the method declares `takes_sparse`, `needs_sparse` or `matrix_free`.
    """

    x: Array
    fun: Array
    constraints: Array
    gradient: Array
    jacobian: Any

    @property
    def is_finite(self) -> Array:
        return all_finite(self.fun, self.constraints, self.gradient, nonzeros(self.jacobian))

    @property
    def row_terms(self) -> Array:
        """|J||x|: for each constraint, the size of the terms that depend on x."""
        return row_sums(self.jacobian * self.x)

    @property
    def rounding(self) -> Array:
        """For each constraint, the error that rounding x alone can cause."""
        return rounding_of(self.row_terms)

    def rows_differ_from(self, other: "Point") -> Array:
        """For each constraint, whether its gradient is another there, so that it is not linear."""
        changes = row_norms(entrywise(jnp.subtract, self.jacobian, other.jacobian))
        return changes > noise(self.x) * row_norms(self.jacobian)

    def row_sizes(self, reach: Array | float) -> Array:
        """For each constraint, the most it changes when one variable moves by its `reach`."""
        return row_norms(self.jacobian * reach)


class ScalingFactors(NamedTuple):
    """The user's value of one scaled unit of each variable, the objective and each constraint."""

    x: Array
    fun: Array
    constraints: Array

    def scaled(self, point: Point) -> Point:
        return Point(
            point.x / self.x,
            point.fun / self.fun,
            point.constraints / self.constraints,
            point.gradient * (self.x / self.fun),
            point.jacobian * self.x / self.constraints[:, None],
        )

    @property
    def multipliers(self) -> Array:
        return self.fun / self.constraints

    @property
    def gradient(self) -> Array:
        return self.fun / self.x

    @property
    def hessian(self) -> Array:
        return self.gradient[:, None] / self.x


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise f(x) subject to c[:n_eq] = 0, c[n_eq:] ≤ 0 and lower ≤ x ≤ upper, all in scaled units.

    Every evaluation clips its point to the bounds first. The variables' units are powers of two,
    so scaling cannot round a point out of them again.

    Attributes:
        origin: the point at which the units were chosen, or zero if there is no scaling.
    """

    functions: Functions
    scaling: ScalingFactors
    lower: Array
    upper: Array
    origin: Array

    @property
    def n(self) -> int:
        return self.functions.model.n

    @property
    def m(self) -> int:
        return self.functions.model.m

    @property
    def n_eq(self) -> int:
        return self.functions.model.rows.n_eq

    @property
    def has_bounds(self) -> bool:
        return self.functions.model.has_bounds

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.m) < self.n_eq

    @property
    def is_linear(self) -> np.ndarray:
        return self.functions.model.linear

    def sizes(self, x: Array) -> Array:
        """How far each variable may plausibly move from x: its unit, or as far as it has come if that is further."""
        return jnp.maximum(1, jnp.abs(x - self.origin))

    def local_sizes(self, x: Array) -> Array:
        """The lengths by which an error in x is judged.

        A far start must not make the answer less exact, so none exceeds the larger of |x| and 1 in the user's units.
        But a step is rounded in proportion to the unit, and the default tolerance times a length must stay above that.
        """
        least = jnp.maximum(1 / self.scaling.x, 10 * resolution(x))
        return jnp.minimum(self.sizes(x), jnp.maximum(jnp.abs(x), least))

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.lower, self.upper) if self.has_bounds else x

    def unscaled(self, x: Array) -> Array:
        """The point at which the user's functions are called."""
        # A NaN would pass through the clip, and might keep a loop in the user's model running.
        return self.clip(jnp.where(jnp.isfinite(x), x, 0)) * self.scaling.x

    def values(self, x: Array) -> tuple[Array, Array]:
        """f and c. The objective is NaN where x is not finite."""
        fun, constraints = self.functions.values(self.unscaled(x))
        return jnp.where(all_finite(x), fun / self.scaling.fun, jnp.nan), constraints / self.scaling.constraints

    def point(self, x: Array, values: tuple[Array, Array] | None = None) -> Point:
        """The point with its derivatives. Pass its `values` if they are known."""
        fun, constraints = self.values(x) if values is None else values
        slopes = self.scaling.scaled(Point(x, fun, constraints, *self.functions.first_derivatives(self.unscaled(x))))
        jacobian = self.functions.model.rows.without_free_rows(slopes.jacobian, constraints * self.scaling.constraints)
        return Point(self.clip(x), fun, constraints, slopes.gradient, jacobian)

    def hessian(self, x: Array, multipliers: Array, weight: Array | float = 1.0) -> Any:
        """∇²(weight·f + multipliers'c)."""
        scaling = self.scaling
        hessian = self.functions.hessian(self.unscaled(x), weight / scaling.fun, multipliers / scaling.constraints)
        return hessian * scaling.x[:, None] * scaling.x

    def violations(self, constraints: Array) -> Array:
        """|h| and max(g, 0)."""
        return jnp.maximum(constraints, jnp.where(self.is_equality, -constraints, 0))

    def largest_violation(self, constraints: Array) -> Array:
        """In the user's units."""
        return norm_inf(self.violations(constraints) * self.scaling.constraints)

    def with_right_signs(self, multipliers: Array) -> Array:
        """The multipliers, with zero for an inequality's that is negative."""
        return jnp.where(self.is_equality, multipliers, jnp.maximum(multipliers, 0))

    def lagrangian_gradient(self, point: Point, multipliers: Array, weight: Array | float = 1.0) -> Array:
        """∇ₓ(weight·f + multipliers'c), without the bounds' terms."""
        return weight * point.gradient + multipliers @ point.jacobian

    def constraint_terms(self, point: Point, multipliers: Array) -> Array:
        """|multipliers|'|J|: the size of the constraints' terms in each entry of ∇L."""
        return jnp.abs(multipliers) @ magnitudes(point.jacobian)

    def largest_terms(self, point: Point, multipliers: Array) -> Array:
        """The largest of those terms in each entry."""
        return column_norms(point.jacobian * multipliers[:, None])
