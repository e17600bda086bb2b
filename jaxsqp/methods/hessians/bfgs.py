"""The damped BFGS update of the Lagrangian's Hessian."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import all_finite, norm_inf
from jaxsqp.methods.hessians.base import FIRST_CURVATURE, HessianModel, first_state
from jaxsqp.methods.state import HessianState, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon

# The smallest factor by which self-scaling may multiply the matrix in one step.
MIN_SCALING = 0.1


@dataclasses.dataclass(frozen=True)
class BFGS(HessianModel):
    """Powell's (1978) damped BFGS update, from the identity.

    Attributes:
        rescale: whether to scale the matrix to the curvature along a step before updating it (self-scaling).
    """

    rescale: bool = False

    def init(self, problem: Problem, start: Start) -> HessianState:
        # A matrix that will be rescaled can start with a short first step, which is less likely to land on a plateau.
        return first_state(
            start, (FIRST_CURVATURE if self.rescale else 1) * jnp.eye(problem.n, dtype=start.point.x.dtype)
        )

    def update(
        self, problem: Problem, state: State, new: Point, multipliers: Array, weight: Array | float = 1.0
    ) -> HessianState:
        assert state.hessian is not None
        matrix, updates, _ = state.hessian
        step, change = secant_pair(problem, state.point, new, multipliers, weight)
        if self.rescale:
            ratio = (step @ change) / (step @ matrix @ step)
            first = jnp.clip(jnp.linalg.norm(change) / jnp.linalg.norm(matrix @ step), 1e-4, 1e8)
            factor = jnp.where(updates == 0, first, jnp.where(ratio > 0, jnp.clip(ratio, MIN_SCALING, 1), 1))
            matrix = matrix * jnp.where(jnp.isfinite(factor), factor, 1)
        return HessianState(powell_update(matrix, step, change), updates + (norm_inf(step) > 0))


def secant_pair(
    problem: Problem, old: Point, new: Point, multipliers: Array, weight: Array | float = 1.0
) -> tuple[Array, Array]:
    """The step s, and the change y in the Lagrangian's gradient at fixed multipliers."""
    before, after = (problem.lagrangian_gradient(point, multipliers, weight) for point in (old, new))
    return new.x - old.x, after - before


def powell_update(matrix: Array, step: Array, change: Array) -> Array:
    """B + rr'/s'r − Bss'B/s'Bs, where r is y moved towards Bs until s'r ≥ s'Bs/5, which keeps B definite."""
    product = matrix @ step
    predicted, observed = step @ product, step @ change
    theta = jnp.where(observed >= 0.2 * predicted, 1, 0.8 * predicted / (predicted - observed))
    damped = theta * change + (1 - theta) * product
    updated = matrix + jnp.outer(damped, damped) / (step @ damped) - jnp.outer(product, product) / predicted
    usable = (predicted > epsilon(step) * (jnp.abs(step) @ jnp.abs(product))) & all_finite(updated)
    return jnp.where(usable, updated, matrix)
