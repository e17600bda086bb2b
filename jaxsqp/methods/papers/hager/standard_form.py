"""The problem in the paper's form (1)–(2), and the two least-distance problems that are posed on it."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.line_search import Trial
from jaxsqp.methods.papers.retries import blank_result
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp, lax

# The most by which an active slack's coefficient may exceed the others in its row.
SLACK_TO_SLOPE = 100.0


class Cone(NamedTuple):
    """How a gradient splits along the normal cone.

    Attributes:
        distance: from the negative gradient to the cone.
        multipliers, bound_multipliers: those of the nearest point in the cone.
        working_set: the binding bounds, in the form of `qp.Solution`'s.
    """

    distance: Array
    multipliers: Array
    bound_multipliers: Array
    working_set: Array


class _Attempt(NamedTuple):
    solution: qp.Solution
    n_qp: Array


@dataclasses.dataclass(frozen=True, eq=False)
class StandardForm(Problem):
    """Minimise f subject to h(w) = 0 and w in Ω = {Aw = b, lower ≤ w ≤ upper}.

    Here w is x followed by a slack s ≥ 0 for each inequality, which becomes g(x) + s = 0. The rows
    of `LinearConstraint`s are A, and all others are h. A point's `constraints` leave out the slacks,
    so that the user's own point can be had back exactly; `residuals` adds them.

    Attributes:
        slack_scales: each slack divided by its entry in w.
    """

    original: Problem
    slack_scales: Array

    @classmethod
    def at(cls, problem: Problem, point: Point, slacks: Array) -> Self:
        """The form for a subiteration from this point.

        Departure: a slack on its bound is scaled down if its constraint's gradient is tiny, as a distant
        constraint's is. That row would otherwise be parallel to the bound, to rounding, and seem to conflict with it.
        """
        padding = (0, slacks.size)
        slopes = norm_inf(point.jacobian[problem.n_eq :], axis=1)
        return cls(
            functions=problem.functions,
            scaling=problem.scaling,
            lower=jnp.pad(problem.lower, padding),
            upper=jnp.pad(problem.upper, padding, constant_values=jnp.inf),
            origin=jnp.pad(problem.origin, padding),
            original=problem,
            slack_scales=jnp.where((slacks == 0) & (slopes > 0), jnp.minimum(1, SLACK_TO_SLOPE * slopes), 1),
        )

    @property
    def n(self) -> int:
        return self.lower.size

    @property
    def n_eq(self) -> int:
        return self.m

    @property
    def has_bounds(self) -> bool:
        return True

    def values(self, x: Array) -> tuple[Array, Array]:
        return self.original.values(x[: self.original.n])

    def point(self, x: Array, values: tuple[Array, Array] | None = None) -> Point:
        return self.extend(self.original.point(x[: self.original.n], values), self._slacks(x))

    def _slacks(self, w: Array) -> Array:
        return w[self.original.n :] * self.slack_scales

    def extend(self, point: Point, slacks: Array) -> Point:
        """The point in w, from the point in x."""
        columns = np.eye(self.m, dtype=point.x.dtype)[:, self.original.n_eq :] * self.slack_scales
        return point._replace(
            x=jnp.concatenate([point.x, slacks / self.slack_scales]),
            gradient=jnp.pad(point.gradient, (0, slacks.size)),
            jacobian=jnp.concatenate([point.jacobian, columns], axis=1),
        )

    def split(self, point: Point) -> tuple[Point, Array]:
        """The point in x, and the slacks."""
        n = self.original.n
        original = point._replace(x=point.x[:n], gradient=point.gradient[:n], jacobian=point.jacobian[:, :n])
        return original, self._slacks(point.x)

    def residuals(self, point: Point | Trial) -> Array:
        """Aw − b and h(w), each in its own rows."""
        return point.constraints + jnp.pad(self._slacks(point.x), (self.original.n_eq, 0))

    def h(self, point: Point | Trial) -> Array:
        """h(w), with zeros in the rows of A."""
        return jnp.where(self.is_linear, 0, self.residuals(point))

    def satisfies(self, point: Point, rows: Array | bool = True) -> Array:
        """Whether these rows' residuals are no more than rounding."""
        return jnp.all(jnp.where(rows, jnp.abs(self.residuals(point)), 0) <= point.rounding / 2)

    def steps_to_bounds(self, w: Array, direction: Array) -> Array:
        """For each variable, the step along this direction that takes it to a bound."""
        ahead = jnp.where(direction > 0, self.upper, self.lower)
        return jnp.where(direction == 0, jnp.inf, (ahead - w) / direction)

    def along(self, w: Array, step: Array) -> Array:
        """w + step, with a variable that ends within rounding of a bound put exactly on it."""
        end = w + step
        near = 4 * epsilon(w) * (jnp.abs(w) + jnp.abs(step))
        return jnp.where(end - self.lower <= near, self.lower, jnp.where(self.upper - end <= near, self.upper, end))

    def newton_direction(self, point: Point, rows: Array, cone: Cone) -> tuple[qp.Solution, Array]:
        """(5): the shortest d that satisfies these rows to first order and keeps w + d within the bounds.

        Also returns how many programs were solved.

        Departure: leaving an active bound also costs its multiplier. Near a solution the bounds then
        stay active, as section 8(c) expects. The shortest d would leave them by a tiny distance, and the next
        step would have to find them again one by one.

        Departure: if there seems to be no such d, every slack is scaled to its constraint's gradient, and (5) is
        solved again. Its feasible set is the same, but no row is then nearly parallel to a slack's bound.
        """
        n = self.original.n
        slopes = norm_inf(point.jacobian[self.original.n_eq :, :n], axis=1)
        balanced = jnp.pad(jnp.where(slopes > 0, slopes / self.slack_scales, 1), (n, 0), constant_values=1)

        @jax.jit
        def solve(is_second: Array) -> qp.Solution:
            scales = jnp.where(is_second, balanced, 1)
            costs = jnp.where(is_second, 0, -cone.bound_multipliers)
            program = self._least_distance(point._replace(jacobian=point.jacobian * scales), rows, costs)._replace(
                constraints=jnp.where(rows, self.residuals(point), 0),
                lower=(self.lower - point.x) / scales,
                upper=(self.upper - point.x) / scales,
                rounding=4 * point.rounding,
            )
            solution = qp.solve(program, jnp.where(is_second, 0, cone.working_set))
            return solution._replace(step=solution.step * scales)

        # A loop, so that the subproblem's solver is compiled once for both.
        most = 2 if slopes.size else 1
        last = lax.while_loop(
            lambda last: ~last.solution.solved & (last.n_qp < most),
            lambda last: _Attempt(solution=solve(last.n_qp > 0), n_qp=last.n_qp + 1),
            _Attempt(solution=blank_result(solve, jnp.bool_(False)), n_qp=jnp.int32(0)),
        )
        return last.solution, last.n_qp

    def normal_cone(self, point: Point, rows: Array, gradient: Array, working_set: Array) -> Cone:
        """Split a gradient along the cone that these rows and the active bounds span.

        What is left over is the projection on the tangent cone, so the multipliers are section 8(b)'s
        least-squares ones, subject to their sign conditions.
        """
        unlimited = jnp.full_like(point.x, jnp.inf)
        program = self._least_distance(point, rows, gradient)._replace(
            lower=jnp.where(point.x <= self.lower, 0, -unlimited),
            upper=jnp.where(point.x >= self.upper, 0, unlimited),
            # That of J·d for a d as long as the gradient, with the margin of the pivots in `projection.py`.
            rounding=16 * epsilon(gradient) * norm_inf(gradient) * norm_inf(point.jacobian, axis=1),
        )
        solution = qp.solve(program, working_set)
        return Cone(
            distance=jnp.linalg.norm(solution.step),
            multipliers=solution.multipliers,
            bound_multipliers=solution.bound_multipliers,
            working_set=solution.working_set,
        )

    def _least_distance(self, point: Point, rows: Array, gradient: Array) -> qp.Program:
        """Departure: this goes to the library's active-set solver, not to the normal equations of 8(b) and 8(c)."""
        return qp.Program(
            hessian=jnp.eye(self.n, dtype=point.x.dtype),
            gradient=gradient,
            jacobian=jnp.where(rows[:, None], point.jacobian, 0),
            constraints=jnp.zeros_like(point.constraints),
            n_eq=self.m,
        )
