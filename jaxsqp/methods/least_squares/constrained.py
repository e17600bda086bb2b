"""SQP for a fit with constraints: its Hessian is the damped Gauss-Newton matrix for as long as that makes progress."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.hessians import HESSIANS
from jaxsqp.methods.least_squares.dense import Factored
from jaxsqp.methods.least_squares.trust_region import FIRST_RADIUS, current_sizes, damped_step, first_sizes, next_radius
from jaxsqp.methods.sqp import SQP
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.residuals import evaluate, linearise
from jaxsqp.tolerances import coarse
from jaxsqp.tracing import jnp, lax

# The Lagrangian's own Hessian follows an undamped step that changed the cost by less than this share, as in the
# hybrid method of Fletcher and Xu (1987),
LARGE_RESIDUAL = 0.2
# or a damped one that changed it by less than this.
SLOW_CHANGE = 1e-3
# The line search makes steps shorter still. More damping would pass for curvature in the KKT test.
LEAST_RADIUS = 1e-3
# The ρ with which a step that the line search shortened counts. It halves the radius.
SHORTENED_RATIO = 0.1


class Memory(NamedTuple):
    """SQP's memory, and what this method keeps besides.

    Attributes:
        sizes: the least size of each variable, or zero before the first step. One that is `given` stays at one.
        second_order: whether the next step takes the Lagrangian's own Hessian.
        is_close: whether the last step was negligible. A close fit has a small gradient well before that.
    """

    sqp: Any
    sizes: Array
    given: Array
    radius: Array
    second_order: Array
    is_close: Array
    tol: Array


class LocalModel(NamedTuple):
    """B and λ for the subproblem's matrix B + λ·diag(sizes)⁻²; the next `Memory.sizes`; and the work."""

    matrix: Array
    damping: Array
    least_sizes: Array
    counts: Counts


@dataclasses.dataclass(frozen=True)
class GaussNewton(SQP):
    """SQP with another matrix. `hessian` says where second derivatives come from."""

    takes_sparse: ClassVar[bool] = False

    def init(self, problem: Problem, start: Start) -> State:
        state, x = super().init(problem, start), start.point.x
        memory = Memory(
            sqp=state.memory,
            sizes=jnp.zeros_like(x),
            given=jnp.broadcast_to(start.given_sizes, x.shape),
            radius=jnp.full((), FIRST_RADIUS, x.dtype),
            second_order=jnp.bool_(False),
            is_close=jnp.bool_(False),
            tol=jnp.asarray(start.tol, x.dtype),
        )
        return state._replace(memory=memory)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        old, point = state.memory, state.point
        state = state._replace(memory=old.sqp, is_settled=state.is_settled & old.is_close)
        recovery = old.sqp.recovery

        def exact() -> LocalModel:
            objective_weight = (~recovery.restoring).astype(point.x.dtype)
            hessian, counts = HESSIANS[self.hessian].matrix(problem, state, objective_weight)
            undamped = jnp.zeros_like(point.fun)
            return LocalModel(
                matrix=hessian, damping=undamped, least_sizes=old.sizes, counts=Counts.none().plus(counts)
            )

        # Recovery and the search for negative curvature need the constraints' curvature too.
        second_order = old.second_order | state.is_settled | recovery.restoring | recovery.follows_curvature
        model = lax.cond(second_order, exact, lambda: _gauss_newton(problem, state, old))
        sizes = current_sizes(problem, point.x, jnp.where(model.least_sizes > 0, model.least_sizes, 1), old.given)
        new, info = self.step_with(problem, state, model.matrix + jnp.diag(model.damping / sizes**2), model.counts)

        move = new.point.x - point.x
        ratio = jnp.where(info.step_size < 1, SHORTENED_RATIO, _agreement(point, new.point, model.matrix))
        radius = next_radius(old.radius, jnp.linalg.norm(move / sizes), ratio)
        radius = jnp.maximum(radius, jnp.maximum(old.radius / 4, LEAST_RADIUS))
        least_change = jnp.where(model.damping > 0, SLOW_CHANGE, LARGE_RESIDUAL) * point.fun
        # Between tol, which a step on an ill-conditioned fit never gets below, and √tol, which the cost cannot see.
        is_close = jnp.all(jnp.abs(move) <= old.tol**0.75 * sizes)
        memory = old._replace(
            sqp=new.memory,
            sizes=model.least_sizes,
            radius=jnp.where(second_order, old.radius, radius),
            second_order=jnp.abs(new.point.fun - point.fun) <= least_change,
            is_close=is_close,
        )
        new = new._replace(memory=memory, may_stop=new.may_stop & second_order, is_close=is_close)
        return new, info._replace(record=info.record | {"damping": model.damping, "hessian": second_order})


def _agreement(old: Point, new: Point, matrix: Array) -> Array:
    """ρ = 1 − (the model's error)/(the change that it predicted).

    That is the usual ratio where the model falls. But the constraints may raise the cost, or leave it level.
    """
    move = new.x - old.x
    linear_term = old.gradient @ move
    quadratic_term = move @ (matrix @ move) / 2
    error = new.fun - old.fun - linear_term - quadratic_term
    return 1 - error / jnp.maximum(jnp.abs(linear_term + quadratic_term), quadratic_term)


def _gauss_newton(problem: Problem, state: State, memory: Memory) -> LocalModel:
    """J'J, with the damping that keeps a step along the active constraints within the radius."""
    x = state.point.x
    _, residuals = evaluate(problem, x)
    jacobian, residuals = linearise(problem, x, residuals)
    columns = jacobian.T
    first = first_sizes(x, jnp.linalg.norm(columns, axis=1), jnp.linalg.norm(residuals))
    least_sizes = jnp.where(memory.sizes > 0, memory.sizes, first)
    sizes = current_sizes(problem, x, least_sizes, memory.given)
    model = Factored.of(columns, residuals)
    return LocalModel(
        matrix=model.factor.T @ model.factor,
        damping=damped_step(_along_constraints(problem, state, model.scaled(sizes), sizes), memory.radius).damping,
        least_sizes=least_sizes,
        counts=Counts.none().plus(Counts(n_grad=1)),
    )


def _along_constraints(problem: Problem, state: State, model: Factored, sizes: Array) -> Factored:
    """The method of weighting: active constraints enter as heavy residuals. That suffices to choose the damping."""
    normals = state.point.jacobian * sizes
    lengths = norm_inf(normals, axis=1)
    is_active = (problem.is_equality | (state.multipliers > 0)) & (lengths > 0)
    weight = norm_inf(model.factor) / coarse(sizes)
    heavy_rows = jnp.where(is_active[:, None], normals * (weight / lengths)[:, None], 0)
    is_free = state.bound_multipliers == 0
    columns = jnp.where(is_free[:, None], jnp.concatenate([heavy_rows, model.factor]).T, 0)
    return Factored.of(columns, jnp.pad(model.right, (problem.m, 0)))
