"""The Garcia Palomares update of the Lagrangian's Hessian."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import all_finite, choose
from jaxsqp.methods.globalization.line_search import has_moved
from jaxsqp.methods.hessians.base import FIRST_CURVATURE, HessianModel, first_state
from jaxsqp.methods.state import HessianState, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tracing import jnp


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
        n = problem.n
        identity = jnp.eye(n + problem.m, dtype=start.point.x.dtype)
        memory = Memory(border=identity[n:], weighting=identity, age=jnp.int32(0), second_phase=jnp.bool_(False))
        return first_state(start, self.first_curvature * identity[:n, :n])._replace(memory=memory)

    def update(
        self, problem: Problem, state: State, new: Point, multipliers: Array, weight: Array | float = 1.0
    ) -> HessianState:
        assert state.hessian is not None
        old, stored, memory = state.point, state.hessian, state.hessian.memory
        n, m = problem.n, problem.m
        identity = jnp.eye(n + m, dtype=old.x.dtype)
        top = jnp.concatenate([stored.matrix, memory.border[:, :n].T], axis=1)
        matrix = jnp.concatenate([top, memory.border])

        # The first short step begins the second phase, with C = I.
        second_phase = memory.second_phase | (jnp.linalg.norm(new.x - old.x) <= self.switch_length)
        is_switching = second_phase & ~memory.second_phase
        weighting = jnp.where(is_switching, identity, memory.weighting)
        age = jnp.where(is_switching, 0, memory.age) + 1

        def gradient(point: Point, u: Array) -> Array:
            """∇L in z = (x, u)."""
            return jnp.concatenate([problem.lagrangian_gradient(point, u, weight), point.constraints])

        # s and w = y − Hs. In the first phase u is held at its new value, and the rows of H beyond G are left alone.
        old_multipliers = jnp.where(second_phase, state.multipliers, multipliers)
        step = jnp.concatenate([new.x - old.x, multipliers - old_multipliers])
        error = gradient(new, multipliers) - gradient(old, old_multipliers) - matrix @ step
        error = jnp.where(second_phase | (jnp.arange(n + m) < n), error, 0)
        matrix, weighting = rank_two_update(matrix, weighting, step, error, self.relaxation)

        # The paper gives C's period, n + m, for the whole of H. For G alone it is taken to be n.
        resets = age >= jnp.where(second_phase, n + m, n)
        memory = Memory(
            border=matrix[n:],
            weighting=jnp.where(resets, identity, weighting),
            age=jnp.where(resets, 0, age),
            second_phase=second_phase,
        )
        updated = HessianState(matrix=matrix[:n, :n], updates=stored.updates + 1, memory=memory)
        # Departure: over a step of a few roundings the change in the gradient is noise, and updates nothing.
        return choose(has_moved(old.x, new.x) & all_finite(matrix, weighting), updated, stored)


def rank_two_update(matrix: Array, weighting: Array, step: Array, error: Array, t: float) -> tuple[Array, Array]:
    """H + t(ws'C + Csw')/s'Cs − t²(s'w)Css'C/(s'Cs)² and C − tCss'C/s'Cs, for the error w = y − Hs."""
    weighted = weighting @ step
    direction = t * weighted / (step @ weighted)
    half = jnp.outer(error - (step @ error) / 2 * direction, direction)
    return matrix + half + half.T, weighting - jnp.outer(direction, weighted)
