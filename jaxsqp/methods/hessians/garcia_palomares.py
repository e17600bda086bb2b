"""The Garcia Palomares update of the Lagrangian's Hessian."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import all_finite, choose
from jaxsqp.methods.hessians.base import FIRST_CURVATURE, HessianModel, first_state
from jaxsqp.methods.state import HessianState, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon


class Memory(NamedTuple):
    """What the update keeps besides G.

    Attributes:
        border: the last m rows of H, whose upper left corner is G.
        weighting: C, which makes each correction nearly orthogonal to the steps since its last reset.
        age: how many updates C has had since that reset.
        second_phase: whether the whole of H is being updated.
    """

    border: Array
    weighting: Array
    age: Array
    second_phase: Array


@dataclasses.dataclass(frozen=True)
class GarciaPalomares(HessianModel):
    """The symmetric rank-two update of Garcia Palomares and Mangasarian (1974), section 4.

    H models the Hessian of L in z = (x, u), and its upper left corner G is the subproblem's matrix.
    The first phase updates G alone. From the first short step on, the second updates all of H.
    G may be indefinite.

    Attributes:
        relaxation: t, the fraction of the secant equation's error that one update removes.
        switch_length: ε₁, the length of step that starts the second phase.
        first_curvature: G starts as this multiple of the identity.
    """

    relaxation: float = 0.8
    switch_length: float = 1e-6
    # Departure, in `SQP` alone: the paper's 1 moves a variable by its whole size, often onto a plateau.
    first_curvature: float = FIRST_CURVATURE

    def init(self, problem: Problem, start: Start) -> HessianState:
        n, identity = problem.n, jnp.eye(problem.n + problem.m, dtype=start.point.x.dtype)
        memory = Memory(identity[n:], identity, jnp.int32(0), jnp.bool_(False))
        return first_state(start, self.first_curvature * identity[:n, :n])._replace(memory=memory)

    def update(
        self, problem: Problem, state: State, new: Point, multipliers: Array, weight: Array | float = 1.0
    ) -> HessianState:
        assert state.hessian is not None
        old, n, m = state.point, problem.n, problem.m
        corner, updates, (border, weighting, age, was_second) = state.hessian
        identity = jnp.eye(n + m, dtype=corner.dtype)
        second = was_second | (jnp.linalg.norm(new.x - old.x) <= self.switch_length)
        switching = second & ~was_second
        weighting, age = jnp.where(switching, identity, weighting), jnp.where(switching, 0, age)
        matrix = jnp.concatenate([jnp.concatenate([corner, border[:, :n].T], axis=1), border])

        def gradient(point: Point, u: Array) -> Array:
            return jnp.concatenate([problem.lagrangian_gradient(point, u, weight), point.constraints])

        # In the first phase u is held at its new value, and the rows of H beyond G are left alone.
        before = jnp.where(second, state.multipliers, multipliers)
        step = jnp.concatenate([new.x - old.x, multipliers - before])
        error = gradient(new, multipliers) - gradient(old, before) - matrix @ step
        error = jnp.where(second | (jnp.arange(n + m) < n), error, 0)
        matrix, weighting = rank_two_update(matrix, weighting, step, error, self.relaxation)

        # The paper gives C's period, n + m, for the whole of H. For G alone it is taken to be n.
        reset = age + 1 >= jnp.where(second, n + m, n)
        memory = Memory(matrix[n:], jnp.where(reset, identity, weighting), jnp.where(reset, 0, age + 1), second)
        # Departure: over a step of a few roundings the change in the gradient is noise, and updates nothing.
        moved = jnp.any(jnp.abs(new.x - old.x) > 100 * epsilon(old.x) * jnp.abs(old.x))
        return choose(
            moved & all_finite(matrix, weighting), HessianState(matrix[:n, :n], updates + 1, memory), state.hessian
        )


def rank_two_update(matrix: Array, weighting: Array, step: Array, error: Array, t: float) -> tuple[Array, Array]:
    """H + t(ws'C + Csw')/s'Cs − t²(s'w)Css'C/(s'Cs)² and C − tCss'C/s'Cs, for the error w = y − Hs."""
    weighted = weighting @ step
    direction = t * weighted / (step @ weighted)
    half = jnp.outer(error - (step @ error) / 2 * direction, direction)
    return matrix + half + half.T, weighting - jnp.outer(direction, weighted)
