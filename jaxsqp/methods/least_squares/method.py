"""Levenberg-Marquardt with bounds, which changes to Newton's method where the residuals stay large."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import choose, when
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.base import Method
from jaxsqp.methods.hessians import HESSIANS
from jaxsqp.methods.least_squares.dense import Factored
from jaxsqp.methods.least_squares.quadratic import Quadratic, Turn
from jaxsqp.methods.least_squares.search import Linearisation, Region, box_of, free_variables, search
from jaxsqp.methods.least_squares.sparse import Normal
from jaxsqp.methods.least_squares.trust_region import FIRST_RADIUS, current_sizes, first_sizes
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Problem
from jaxsqp.model.residuals import fit_of
from jaxsqp.model.sparse import structure_of
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon

# The Hessian is taken when Gauss-Newton can remove less than this share of the cost, or the last step removed less
# than the second. It is searched for negative curvature when either share is below the third.
LARGE_RESIDUAL, SLOW_FALL, NEARLY_STATIONARY = 1e-2, 1e-3, 1e-5
# The solve has stalled after so many steps in a row, too short to show in the cost, that were no shorter than before.
MOST_NOISY_STEPS = 3


class Memory(NamedTuple):
    """The method's own state.

    Attributes:
        linear: the residuals' linearisation at the point. The first step does nothing but find it.
        sizes: the least size of each variable. One that the user has `given` does not grow with the variable.
        fall: the share of the cost that the last step removed.
        last_cost: the cost when it last fell by well over its rounding error.
        least_predicted: the least fall that has been predicted since then.
    """

    linear: Linearisation
    started: Array
    sizes: Array
    given: Array
    tol: Array
    radius: Array
    fall: Array
    last_cost: Array
    least_predicted: Array
    noisy_steps: Array


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """A trust-region method for a fit whose only constraints are bounds.

    Attributes:
        hessian: where second derivatives come from: `"exact"` or `"finite-difference"`.
    """

    hessian: str = "exact"

    may_rescale: ClassVar[bool] = True

    def init(self, problem: Problem, start: Start) -> State:
        x, one = start.point.x, jnp.ones_like(start.point.fun)
        linear = Linearisation(self._blank(problem, jnp.zeros_like(x)), jnp.zeros_like(x), jnp.zeros_like(one))
        given = jnp.broadcast_to(start.given_sizes, x.shape)
        sizes, tol = jnp.ones_like(x), start.tol * one
        radius, unknown = FIRST_RADIUS * one, jnp.inf * one
        memory = Memory(
            linear, jnp.bool_(False), sizes, given, tol, radius, one, start.point.fun, unknown, jnp.int32(0)
        )
        return State(start.point, start.multipliers, jnp.zeros_like(x), memory=memory, may_stop=False)

    def _blank(self, problem: Problem, zeros: Array) -> Quadratic:
        return Factored(jnp.outer(zeros, zeros), zeros)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        old, point = state.memory, state.point
        sizes = current_sizes(problem, point.x, old.sizes, old.given)
        model, turn, examined, counts = self._model(problem, state, sizes)
        noise = old.linear.cost_rounding(point)
        # A step must be long enough to show in the cost, even if the start is far too small.
        shortest = 100 * noise / jnp.linalg.norm(model.gradient)
        radius = jnp.where(shortest > old.radius, jnp.minimum(shortest, epsilon(noise) ** -2), old.radius)
        negligible = jnp.where(state.passes, old.linear.negligible(point.x, old.tol) ** 2 / 2, 0)
        found = search(problem, point, model, turn, Region(sizes, radius, noise, negligible), old.linear, ~old.started)
        new, linear, moved = found.point, found.linear, found.accepted & old.started

        measured = new.fun < old.last_cost - 10 * noise
        shorter = measured | (found.predicted < 0.9 * old.least_predicted)
        memory = old._replace(
            linear=linear,
            radius=jnp.where(found.radius == radius, old.radius, found.radius),
            fall=(point.fun - new.fun) / point.fun,
            last_cost=jnp.where(measured, new.fun, old.last_cost),
            least_predicted=jnp.where(measured, jnp.inf, jnp.minimum(found.predicted, old.least_predicted)),
            noisy_steps=jnp.where(shorter, 0, old.noisy_steps + 1),
        )
        first = old._replace(
            linear=linear,
            started=jnp.bool_(True),
            sizes=first_sizes(point.x, linear.column_norms, linear.residual_norm),
        )
        memory = choose(old.started, memory, first)
        status = jnp.where(found.finite, jnp.int32(Status.STALLED), jnp.int32(Status.NONFINITE))
        status = jnp.where(found.accepted & (memory.noisy_steps < MOST_NOISY_STEPS), RUNNING, status)

        # Where the Jacobian is singular at the solution, only the steps show convergence.
        tiny = jnp.all(jnp.abs(new.x - point.x) <= old.tol * jnp.maximum(jnp.abs(new.x), old.tol**0.5 * sizes))
        settled = linear.model.removable()[1] <= linear.negligible(new.x, old.tol) ** 2
        settled |= moved & tiny & (found.damping == 0)
        settled |= moved & (found.predicted <= old.tol**2 * point.fun)
        # A fit that leaves nothing but rounding, or whose last step removed most of the cost, is at no saddle.
        no_saddle = (examined & ~found.turned) | linear.is_exact(new.x) | (moved & tiny & (memory.fall > 0.5))
        record = {"radius": radius, "damping": found.damping, "hessian": jnp.add(*counts[1:3]) > 0}
        record["negative_curvature"] = found.turned
        info = Info(
            moved.astype(noise.dtype),
            0 * noise,
            counts.plus(found.counts),
            record,
            status,
            linear.curvature(problem, new.x),
        )
        return state._replace(point=new, memory=memory, may_stop=no_saddle, is_close=settled), info

    def _model(self, problem: Problem, state: State, sizes: Array) -> tuple[Quadratic, Turn, Array, Counts]:
        """The model in the relative step; any negative curvature, and whether that was looked for; and the work."""
        old, point = state.memory, state.point
        linear, error = old.linear, epsilon(sizes) ** (1 if self.hessian == "exact" else 0.5)
        removable = linear.model.removable()[0] / linear.residual_norm**2
        wanted = old.started & ((removable < LARGE_RESIDUAL) | (old.fall < SLOW_FALL)) & ~linear.is_exact(point.x)
        look = jnp.minimum(removable, old.fall) < NEARLY_STATIONARY

        def improve(plain: tuple[Quadratic, Turn, Counts]) -> tuple[Quadratic, Turn, Counts]:
            hessian, counts = HESSIANS[self.hessian].matrix(problem, state)
            hessian, gradient = hessian * sizes[:, None] * sizes, point.gradient * sizes
            free, box = free_variables(problem, point), box_of(problem, point.x, sizes)
            return *plain[0].with_hessian(hessian, gradient, free, box, look, error), plain[2].plus(counts)

        plain = linear.model.scaled(sizes), Turn.none(sizes), Counts().plus(Counts())
        model, turn, counts = when(wanted, improve, plain)
        return model, turn, wanted & look, counts


@dataclasses.dataclass(frozen=True)
class SparseLevenbergMarquardt(LevenbergMarquardt):
    """The same for residuals that each depend on few of many variables."""

    needs_sparse: ClassVar[bool] = True

    def _blank(self, problem: Problem, zeros: Array) -> Quadratic:
        patterns = (
            structure_of(problem.functions.model).hessian,
            problem.functions.model.plan[fit_of(problem.functions).residuals].patterns.jacobian,
        )
        matrix, jacobian = (Sparse(jnp.zeros(pattern.size, zeros.dtype), pattern) for pattern in patterns)
        return Normal(matrix, zeros, jacobian, zeros, jnp.zeros((), zeros.dtype))
