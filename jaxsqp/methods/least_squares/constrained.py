"""SQP for a fit with constraints: its Hessian is the damped Gauss-Newton matrix for as long as that makes progress."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg.qr import triangularise
from jaxsqp.methods.hessians import HESSIANS
from jaxsqp.methods.least_squares.dense import Factored
from jaxsqp.methods.least_squares.trust_region import FIRST_RADIUS, current_sizes, damped_step, first_sizes, next_radius
from jaxsqp.methods.sqp import SQP
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Problem
from jaxsqp.model.residuals import evaluate, linearise
from jaxsqp.tolerances import epsilon

# The Lagrangian's own Hessian follows a step that changed the cost by less than this share, if it was not damped,
# or by less than the second, if it was.
LARGE_RESIDUAL, SLOW_CHANGE = 0.2, 1e-3
# The line search makes steps shorter still. More damping would pass for curvature in the KKT test.
LEAST_RADIUS = 1e-3


class Damping(NamedTuple):
    """What the method keeps besides SQP's memory.

    Attributes:
        sizes: the least size of each variable, or zero before the first step. One that is `given` stays at one.
        second_order: whether the next step takes the Lagrangian's own Hessian.
        settled: whether the last step was negligible. A close fit has a small gradient well before that.
    """

    sizes: Array
    given: Array
    radius: Array
    second_order: Array
    settled: Array
    tol: Array


@dataclasses.dataclass(frozen=True)
class GaussNewton(SQP):
    """SQP with another matrix. `hessian` says where second derivatives come from."""

    takes_sparse: ClassVar[bool] = False

    def init(self, problem: Problem, start: Start) -> State:
        state, x = super().init(problem, start), start.point.x
        given, radius = jnp.broadcast_to(start.given_sizes, x.shape), jnp.full((), FIRST_RADIUS, x.dtype)
        no, tol = jnp.bool_(False), jnp.asarray(start.tol, x.dtype)
        return state._replace(memory=(state.memory, Damping(jnp.zeros_like(x), given, radius, no, no, tol)))

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        inner, old = state.memory
        state = state._replace(memory=inner, passes=state.passes & old.settled)
        point, recovery, nothing = state.point, state.memory.recovery, Counts().plus(Counts())
        weight = (~recovery.restoring).astype(point.x.dtype)
        # Recovery and the search for negative curvature need the constraints' curvature too.
        second_order = old.second_order | state.passes | recovery.restoring | recovery.follows_curvature

        def measured() -> tuple[Array, Array, Array, Counts]:
            hessian, counts = HESSIANS[self.hessian].matrix(problem, state, weight)
            return hessian, jnp.zeros_like(point.fun), old.sizes, nothing.plus(counts)

        def gauss_newton() -> tuple[Array, Array, Array, Counts]:
            return *_gauss_newton(problem, state, old), nothing.plus(Counts(n_grad=1))

        matrix, damping, least_sizes, counts = lax.cond(second_order, measured, gauss_newton)
        sizes = current_sizes(problem, point.x, jnp.where(least_sizes > 0, least_sizes, 1), old.given)
        new, info = self.step_with(problem, state, matrix + jnp.diag(damping / sizes**2), counts)

        move, change = new.point.x - point.x, new.point.fun - point.fun
        slope, curvature = point.gradient @ move, move @ (matrix @ move) / 2
        # The constraints may raise the cost, so the model is judged by its error and not by the fall.
        ratio = 1 - (change - slope - curvature) / jnp.maximum(jnp.abs(slope + curvature), curvature)
        radius = next_radius(old.radius, jnp.linalg.norm(move / sizes), jnp.where(info.step_size < 1, 0.1, ratio))
        radius = jnp.maximum(radius, jnp.maximum(old.radius / 4, LEAST_RADIUS))
        slow = jnp.abs(change) <= jnp.where(damping > 0, SLOW_CHANGE, LARGE_RESIDUAL) * point.fun
        settled = jnp.all(jnp.abs(move) <= old.tol**0.75 * sizes)
        radius = jnp.where(second_order, old.radius, radius)
        memory = old._replace(sizes=least_sizes, radius=radius, second_order=slow, settled=settled)
        new = new._replace(memory=(new.memory, memory), may_stop=new.may_stop & second_order, is_close=settled)
        return new, info._replace(record=info.record | {"damping": damping, "hessian": second_order})


def _gauss_newton(problem: Problem, state: State, old: Damping) -> tuple[Array, Array, Array]:
    """J'J; the damping that keeps a step along the active constraints within the radius; and the least sizes."""
    point = state.point
    jacobian, residuals = linearise(problem, point.x, evaluate(problem, point.x)[1])
    columns = jacobian.T
    first = first_sizes(point.x, jnp.linalg.norm(columns, axis=1), jnp.linalg.norm(residuals))
    old = old._replace(sizes=jnp.where(old.sizes > 0, old.sizes, first))
    sizes, (factor, right) = current_sizes(problem, point.x, old.sizes, old.given), triangularise(columns, residuals)
    # The active constraints enter as heavily weighted residuals, which is accurate enough to choose the damping.
    normals, active = point.jacobian * sizes, problem.is_equality | (state.multipliers > 0)
    lengths, heavy = norm_inf(normals, axis=1), norm_inf(factor * sizes) * epsilon(sizes) ** -0.2
    rows = jnp.concatenate(
        [jnp.where((active & (lengths > 0))[:, None], normals * (heavy / lengths)[:, None], 0), factor * sizes]
    )
    along = triangularise(jnp.where((state.bound_multipliers == 0)[:, None], rows.T, 0), jnp.pad(right, (problem.m, 0)))
    return factor.T @ factor, damped_step(Factored(*along), old.radius).damping, old.sizes
