"""The three merit functions of section 3, along one direction.

The paper leaves equalities to the reader. They enter as |h| in P₁, (σh)² in P₂ and h in E. Bounds
are rows of g that are never violated, so they appear in E alone.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.line_search import Trial
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.papers.tzallas_rustem.subproblem import Direction
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    """The points x + αd and the multipliers μ + α(μₖ₊₁ − μ) that a search may try."""

    problem: Problem
    state: State
    direction: Direction

    @property
    def rounding(self) -> Array:
        """For each constraint, a violation along the line that rounding alone may have caused."""
        point, step = self.state.point, self.direction.step
        return 4 * point._replace(x=jnp.abs(point.x) + jnp.abs(step)).rounding

    def multipliers(self, size: Array | float) -> tuple[Array, Array]:
        """Those of the constraints, and those of the bounds."""
        state, direction = self.state, self.direction
        return (
            (1 - size) * state.multipliers + size * direction.multipliers,
            (1 - size) * state.bound_multipliers + size * direction.bound_multipliers,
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
        return self._updated(self._updated(self.offsets, self.line.state.point.constraints), at.constraints)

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
        problem, (multipliers, bound_multipliers) = self.line.problem, self.line.multipliers(size)
        return jnp.concatenate(
            [
                problem.lagrangian_gradient(at, multipliers) + bound_multipliers,
                jnp.where(problem.is_equality, 1, multipliers) * at.constraints,
                bound_multipliers * self._gaps(at.x, bound_multipliers),
            ]
        )

    def value(self, at: Point, size: Array | float) -> Array:
        error = self._error(at, size)
        return error @ error / 2

    @property
    def descent(self) -> Array:
        """φ₃ = −⟨E, Ĵδz⟩. The paper prints ⟨δz, ĴE⟩, but Ĵ is not symmetric."""
        problem, state, direction = self.line.problem, self.line.state, self.line.direction
        point, error = state.point, self._error(state.point, 0.0)
        changes = point.jacobian @ direction.step
        products = state.multipliers * changes + point.constraints * (direction.multipliers - state.multipliers)
        bounds, gaps = state.bound_multipliers, self._gaps(point.x, state.bound_multipliers)
        change = [
            -error[: problem.n],  # Bd + ∇g(μₖ₊₁ − μₖ), by (3a)
            jnp.where(problem.is_equality, changes, products),
            bounds * direction.step + gaps * (direction.bound_multipliers - bounds),
        ]
        return -error @ jnp.concatenate(change)

    @property
    def rounding(self) -> Array:
        point, weights = self.line.state.point, jnp.abs(self.line.direction.multipliers)
        gradient = 10 * epsilon(point.x) * (jnp.abs(point.gradient) + weights @ jnp.abs(point.jacobian))
        return gradient @ gradient + jnp.sum((jnp.maximum(weights, 1) * self.line.rounding) ** 2)
