"""The damped BFGS update of the Lagrangian's Hessian."""

import dataclasses

from jax import Array

from jaxsqp.arrays import all_finite, norm_inf
from jaxsqp.methods.hessians.base import FIRST_CURVATURE, HessianModel, first_state
from jaxsqp.methods.state import HessianState, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# The smallest factor by which self-scaling may multiply the matrix in one step.
MIN_SCALING = 0.1
# The range of the factor by which it may multiply the first matrix, which is only a guess.
FIRST_SCALING = (1e-4, 1e8)


@dataclasses.dataclass(frozen=True)
class BFGS(HessianModel):
    """Powell's (1978) damped BFGS update, from the identity.

    Attributes:
        rescale: whether to scale the matrix to the curvature along a step before updating it (self-scaling).
    """

    rescale: bool = False

    def init(self, problem: Problem, start: Start) -> HessianState:
        # A matrix that will be rescaled can start with a short first step, which is less likely to land on a plateau.
        curvature = FIRST_CURVATURE if self.rescale else 1
        return first_state(start, curvature * jnp.eye(problem.n, dtype=start.point.x.dtype))

    def update(
        self, problem: Problem, state: State, new: Point, multipliers: Array, weight: Array | float = 1.0
    ) -> HessianState:
        assert state.hessian is not None
        matrix, updates = state.hessian.matrix, state.hessian.updates
        step, change = secant_pair(problem, state.point, new, multipliers, weight)
        if self.rescale:
            matrix = matrix * _self_scaling(matrix, step, change, is_first=updates == 0)
        return HessianState(matrix=powell_update(matrix, step, change), updates=updates + (norm_inf(step) > 0))


def _self_scaling(matrix: Array, step: Array, change: Array, is_first: Array) -> Array:
    """‖y‖/‖Bs‖ at the first update. Later it is Oren and Luenberger's s'y/s'Bs, but only to shrink B."""
    first = jnp.clip(jnp.linalg.norm(change) / jnp.linalg.norm(matrix @ step), *FIRST_SCALING)
    ratio = (step @ change) / (step @ matrix @ step)
    later = jnp.where(ratio > 0, jnp.clip(ratio, MIN_SCALING, 1), 1)
    factor = jnp.where(is_first, first, later)
    return jnp.where(jnp.isfinite(factor), factor, 1)


def secant_pair(
    problem: Problem, old: Point, new: Point, multipliers: Array, weight: Array | float = 1.0
) -> tuple[Array, Array]:
    """The step s, and the change y in the Lagrangian's gradient at fixed multipliers."""
    before = problem.lagrangian_gradient(old, multipliers, weight)
    after = problem.lagrangian_gradient(new, multipliers, weight)
    return new.x - old.x, after - before


def damped_change(step: Array, change: Array, product: Array) -> Array:
    """Powell's r = θy + (1 − θ)Bs, given s, y and Bs (Nocedal and Wright, 2006, Procedure 18.2).

    θ is the largest number up to 1 for which s'r ≥ 0.2·s'Bs. That keeps the updated B positive definite.
    """
    predicted = step @ product
    observed = step @ change
    theta = jnp.where(observed >= 0.2 * predicted, 1, 0.8 * predicted / (predicted - observed))
    return theta * change + (1 - theta) * product


def powell_update(matrix: Array, step: Array, change: Array) -> Array:
    """B + rr'/s'r − Bss'B/s'Bs, where r is the `damped_change`. It is skipped if s'Bs is only rounding."""
    product = matrix @ step
    curvature = step @ product
    damped = damped_change(step, change, product)
    updated = matrix + jnp.outer(damped, damped) / (step @ damped) - jnp.outer(product, product) / curvature
    is_significant = curvature > epsilon(step) * (jnp.abs(step) @ jnp.abs(product))
    return jnp.where(is_significant & all_finite(updated), updated, matrix)
