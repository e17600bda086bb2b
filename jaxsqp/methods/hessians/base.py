"""What a model of the Lagrangian's Hessian is. To add one, subclass it and name it in `__init__.py`."""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxsqp.arrays import all_finite, norm_inf
from jaxsqp.methods.state import Counts, HessianState, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tracing import jnp

# A quasi-Newton matrix starts as this multiple of the identity, so that a first step is short.
FIRST_CURVATURE = 4.0


@dataclasses.dataclass(frozen=True)
class HessianModel:
    """How a method gets its matrix. `weight` multiplies the objective in the Lagrangian."""

    # Whether the matrix is the curvature at the point itself, and so can reveal a saddle.
    measured: ClassVar[bool] = False

    def init(self, problem: Problem, start: Start) -> HessianState | None:
        """What to store, if anything."""
        return None

    def matrix(self, problem: Problem, state: State, weight: Array | float = 1.0) -> tuple[Array, Counts]:
        """The matrix for this iterate's subproblem, and the work that it took."""
        assert state.hessian is not None
        return state.hessian.matrix, Counts()

    def update(
        self, problem: Problem, state: State, new: Point, multipliers: Array, weight: Array | float = 1.0
    ) -> HessianState | None:
        """What to store after the step from `state.point` to `new`. A step of zero changes nothing."""
        return state.hessian


def first_state(start: Start, guess: Array) -> HessianState:
    """The warm start's matrix if it has one, and otherwise the guess."""
    if start.hessian is None:
        return HessianState(matrix=guess, updates=jnp.int32(0))
    is_warm = (norm_inf(start.hessian) > 0) & all_finite(start.hessian)
    return HessianState(matrix=jnp.where(is_warm, start.hessian, guess), updates=is_warm.astype(jnp.int32))
