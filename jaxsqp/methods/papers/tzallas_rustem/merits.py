"""The three merit functions of section 3, along one direction.

The paper leaves equalities to the reader. They enter as |h| in P₁, (σh)² in P₂ and h in E. Bounds
are rows of g that are never violated, so they appear in E alone.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.line_search import Trial
from jaxsqp.methods.globalization.merit import ROUNDINGS, merit_rounding
from jaxsqp.methods.papers.infeasibility import rounding_along
from jaxsqp.methods.papers.tzallas_rustem.subproblem import Direction
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp


class Multipliers(NamedTuple):
    """μ: those of the constraints, and those of the bounds."""

    rows: Array
    bounds: Array

    @classmethod
    def of(cls, owner: State | Direction) -> "Multipliers":
        return cls(rows=owner.multipliers, bounds=owner.bound_multipliers)


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    """The points x + αd and the multipliers μ + α(μₖ₊₁ − μ) that a search may try."""

    problem: Problem
    state: State
    direction: Direction

    @property
    def rounding(self) -> Array:
        """For each constraint, a violation along the line that rounding alone may have caused."""
        return rounding_along(self.state.point, self.direction.step)

    def multipliers(self, size: Array | float) -> Multipliers:
        old, new = Multipliers.of(self.state), Multipliers.of(self.direction)
        return Multipliers(
            rows=(1 - size) * old.rows + size * new.rows,
            bounds=(1 - size) * old.bounds + size * new.bounds,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class LargestViolation:
    """Section 3.1: Φ₁ = f + σP₁, where P₁ is the largest violation."""

    line: Line
    penalty: Array

    def value(self, at: Point | Trial) -> Array:
        return at.fun + self.penalty * norm_inf(self.line.problem.violations(at.constraints))

    @property
    def descent(self) -> Array:
        """φ₁ = σP₁ − ⟨μ, g⟩, with the sign of Lemma 5.3. Section 3.1 prints a plus."""
        problem, direction = self.line.problem, self.line.direction
        violation = norm_inf(problem.violations(self.line.state.point.constraints))
        return self.penalty * direction.share * violation - direction.work

    @property
    def rounding(self) -> Array:
        return merit_rounding(self.line.state.point, self.penalty)


@dataclasses.dataclass(frozen=True, eq=False)
class SquaredViolation:
    """Section 3.2: Φ₂ = f + ‖[σg + π]⁺‖²/2σ. `offsets` is πₖ."""

    line: Line
    penalty: Array
    offsets: Array

    def _updated(self, offsets: Array, constraints: Array) -> Array:
        """Equation (8). Φ₂ jumps where a constraint becomes violated, so rounding must not decide that."""
        updated = jnp.where(constraints <= self.line.rounding, jnp.maximum(-self.penalty * constraints, 0), offsets)
        return jnp.where(self.line.problem.is_equality, 0, updated)

    def offsets_at(self, at: Point | Trial) -> Array:
        """πₖ₊₁ of (8b), from the πₖ′ of (8a). At the iterate itself it is πₖ′."""
        at_iterate = self._updated(self.offsets, self.line.state.point.constraints)
        return self._updated(at_iterate, at.constraints)

    def _estimates(self, at: Point | Trial) -> Array:
        """The multiplier estimates σh and [σg + π]⁺."""
        estimates = self.penalty * at.constraints + self.offsets_at(at)
        return jnp.where(self.line.problem.is_equality, estimates, jnp.maximum(estimates, 0))

    def value(self, at: Point | Trial) -> Array:
        estimates = self._estimates(at)
        return at.fun + estimates @ estimates / (2 * self.penalty)

    @property
    def descent(self) -> Array:
        """φ₂ = −⟨d, ∇Φ₂⟩."""
        point = self.line.state.point
        return -self.line.direction.step @ self.line.problem.lagrangian_gradient(point, self._estimates(point))

    @property
    def rounding(self) -> Array:
        point = self.line.state.point
        return merit_rounding(point, jnp.abs(self._estimates(point)))


@dataclasses.dataclass(frozen=True, eq=False)
class Residual:
    """Section 3.3: Φ₃ = ‖E‖²/2, where E holds ∇L, each μg, and h."""

    line: Line

    def _gaps(self, x: Array, bound_multipliers: Array) -> Array:
        """x less the bound that each multiplier belongs to."""
        problem = self.line.problem
        gaps = x - jnp.where(bound_multipliers > 0, problem.upper, problem.lower)
        return jnp.where(jnp.isfinite(gaps), gaps, 0)

    def _error(self, at: Point, size: Array | float) -> Array:
        """E at this point, with the multipliers of this α."""
        problem, mu = self.line.problem, self.line.multipliers(size)
        stationarity = problem.lagrangian_gradient(at, mu.rows) + mu.bounds
        of_rows = jnp.where(problem.is_equality, 1, mu.rows) * at.constraints
        of_bounds = mu.bounds * self._gaps(at.x, mu.bounds)
        return jnp.concatenate([stationarity, of_rows, of_bounds])

    def value(self, at: Point, size: Array | float) -> Array:
        error = self._error(at, size)
        return error @ error / 2

    @property
    def descent(self) -> Array:
        """φ₃ = −⟨E, Ĵδz⟩. The paper prints ⟨δz, ĴE⟩, but Ĵ is not symmetric."""
        problem, state, direction = self.line.problem, self.line.state, self.line.direction
        point, old, new = state.point, Multipliers.of(state), Multipliers.of(direction)
        error = self._error(point, 0.0)
        # The three blocks of Ĵδz. The first is Bd + ∇g(μₖ₊₁ − μₖ), which by (3a) is −∇L.
        of_stationarity = -error[: problem.n]
        slopes = point.jacobian @ direction.step
        of_products = old.rows * slopes + point.constraints * (new.rows - old.rows)
        of_rows = jnp.where(problem.is_equality, slopes, of_products)
        of_bounds = old.bounds * direction.step + self._gaps(point.x, old.bounds) * (new.bounds - old.bounds)
        return -error @ jnp.concatenate([of_stationarity, of_rows, of_bounds])

    @property
    def rounding(self) -> Array:
        """The value of Φ₃ if each entry of E were its own rounding error."""
        point, weights = self.line.state.point, jnp.abs(self.line.direction.multipliers)
        gradient = ROUNDINGS * epsilon(point.x) * (jnp.abs(point.gradient) + weights @ jnp.abs(point.jacobian))
        return gradient @ gradient + jnp.sum((jnp.maximum(weights, 1) * self.line.rounding) ** 2)
