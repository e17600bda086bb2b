"""Models of the Hessian of the Lagrangian."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.backend.arrays import all_finite, epsilon, largest
from jaxsqp.model.problem import Point, Problem
from jaxsqp.parts.state import Counts, Model, Start, State

FIRST_CURVATURE = 4.0
# The most that one step may shrink a resized matrix by.
SHRINK = 0.1


@dataclasses.dataclass(frozen=True)
class Hessian:
    """How a method gets its matrix. `weight` multiplies the objective in the Lagrangian."""

    # Whether the matrix is the curvature at the point itself, and so can reveal a saddle.
    measured: ClassVar[bool] = False

    def init(self, problem: Problem, start: Start) -> Model | None:
        """What to store, if anything."""
        return None

    def matrix(self, problem: Problem, state: State, weight: Array | float = 1.0) -> tuple[Array, Counts]:
        """The matrix for this iterate's subproblem, and the work that it took."""
        assert state.model is not None
        return state.model.matrix, Counts()

    def update(
        self, problem: Problem, state: State, new: Point, multipliers: Array, weight: Array | float = 1.0
    ) -> Model | None:
        """What to store after the step from `state.point` to `new`. A step of zero changes nothing."""
        return state.model


@dataclasses.dataclass(frozen=True)
class Exact(Hessian):
    """Second derivatives by autodiff."""

    measured: ClassVar[bool] = True

    def matrix(self, problem: Problem, state: State, weight: Array | float = 1.0) -> tuple[Array, Counts]:
        hessian = problem.hessian(state.point.x, state.multipliers, weight)
        # Curvature can be infinite where slopes are finite, as for x^1.5 at zero.
        return jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), hessian), Counts(n_hess=1)


@dataclasses.dataclass(frozen=True)
class BFGS(Hessian):
    """Powell's (1978) damped BFGS update, from the identity.

    Attributes:
        rescale: whether to size the matrix to the curvature seen along a step before updating it.
    """

    rescale: bool = False

    def init(self, problem: Problem, start: Start) -> Model:
        # A matrix that will be resized can afford a short first step, which is less likely to land on a plateau.
        return first_model(
            start, (FIRST_CURVATURE if self.rescale else 1) * jnp.eye(problem.n, dtype=start.point.x.dtype)
        )

    def update(
        self, problem: Problem, state: State, new: Point, multipliers: Array, weight: Array | float = 1.0
    ) -> Model:
        assert state.model is not None
        matrix, updates, _ = state.model
        step, change = secant_pair(problem, state.point, new, multipliers, weight)
        if self.rescale:
            ratio = (step @ change) / (step @ matrix @ step)
            first = jnp.clip(jnp.linalg.norm(change) / jnp.linalg.norm(matrix @ step), 1e-4, 1e8)
            factor = jnp.where(updates == 0, first, jnp.where(ratio > 0, jnp.clip(ratio, SHRINK, 1), 1))
            matrix = matrix * jnp.where(jnp.isfinite(factor), factor, 1)
        return Model(powell_update(matrix, step, change), updates + (largest(step) > 0))


def first_model(start: Start, guess: Array) -> Model:
    """The warm start's matrix if it has one, and otherwise the guess."""
    if start.hessian is None:
        return Model(guess, jnp.int32(0))
    warm = (largest(start.hessian) > 0) & all_finite(start.hessian)
    return Model(jnp.where(warm, start.hessian, guess), warm.astype(jnp.int32))


def secant_pair(
    problem: Problem, old: Point, new: Point, multipliers: Array, weight: Array | float = 1.0
) -> tuple[Array, Array]:
    """The step s, and the change y in the Lagrangian's gradient at fixed multipliers."""
    before, after = (problem.lagrangian_gradient(point, multipliers, weight) for point in (old, new))
    return new.x - old.x, after - before


def powell_update(matrix: Array, step: Array, change: Array) -> Array:
    """B + rr'/s'r − Bss'B/s'Bs, where r is y moved towards Bs until s'r ≥ s'Bs/5, which keeps B definite."""
    pushed = matrix @ step
    predicted, seen = step @ pushed, step @ change
    share = jnp.where(seen >= 0.2 * predicted, 1, 0.8 * predicted / (predicted - seen))
    damped = share * change + (1 - share) * pushed
    updated = matrix + jnp.outer(damped, damped) / (step @ damped) - jnp.outer(pushed, pushed) / predicted
    usable = (predicted > epsilon(step) * (jnp.abs(step) @ jnp.abs(pushed))) & all_finite(updated)
    return jnp.where(usable, updated, matrix)
