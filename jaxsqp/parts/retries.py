"""Second attempts, for methods whose theory assumes that every subproblem and every search succeeds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp import qp
from jaxsqp.backend.arrays import all_finite, choose, epsilon, largest
from jaxsqp.model.problem import Point
from jaxsqp.parts.search import Outcome
from jaxsqp.parts.state import State
from jaxsqp.result import RUNNING, Status

Setting = TypeVar("Setting")

# Linearised constraints that can be met only this many times ‖x‖ away are as good as inconsistent.
FAR = 1e3
# A method restarts after this many step sizes in a row below SHORT.
MOST_SHORT_STEPS = 5
SHORT = 1e-2


class Attempt(NamedTuple):
    """The last subproblem that was solved, the setting that it came from, and how many were solved."""

    solution: qp.Solution
    setting: Any
    n_qp: Array


def solve_until_settled(
    program: Callable[[Setting], qp.Program],
    setting: Setting,
    revise: Callable[[Setting, qp.Solution], tuple[Setting, Array]],
    working_set: Array,
    most: int,
) -> Attempt:
    """Solve `program(setting)`, and again for as long as `revise` returns a new setting and True.

    The loop compiles the QP solver once, where a second call would compile it twice.
    """
    solve = jax.jit(lambda setting: qp.solve(program(setting), working_set))

    def attempt(carry: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        _, setting, n_qp = carry[0]
        solution = solve(setting)
        revised, again = revise(setting, solution)
        again &= n_qp + 1 < most
        return Attempt(solution, choose(again, revised, setting), n_qp + 1), again

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, setting))
    return lax.while_loop(lambda carry: carry[1], attempt, (Attempt(blank, setting, jnp.int32(0)), jnp.bool_(True)))[0]


def is_usable(solution: qp.Solution) -> Array:
    """Whether the subproblem has a solution, and a finite one."""
    return solution.solved & all_finite(solution.step, solution.multipliers, solution.bound_multipliers)


def vanishes(step: Array, point: Point) -> Array:
    """Whether the step is zero, as far as rounding can tell."""
    eps = epsilon(step)
    return jnp.all(jnp.abs(step) <= 2 * eps * jnp.maximum(jnp.abs(point.x), eps * largest(point.x)))


class Trouble(NamedTuple):
    """Whether the last step found no new point, and how many steps in a row have been very short."""

    stuck: Array
    short_steps: Array

    @classmethod
    def none(cls) -> "Trouble":
        return cls(jnp.bool_(False), jnp.int32(0))

    @property
    def restart(self) -> Array:
        """Whether the method should begin afresh from this iterate."""
        return self.stuck | (self.short_steps >= MOST_SHORT_STEPS)

    def after(self, found: Outcome, size: Array) -> "Trouble":
        """The same, one search later."""
        return Trouble(~found.accepted, jnp.where((size < SHORT) & ~self.restart, self.short_steps + 1, 0))

    def status(self, found: Outcome, state: State, step: Array, relaxed: Array) -> Array:
        """RUNNING, unless this is the second step in a row to find no new point.

        Args:
            found: the search from `state`.
            state: the iterate.
            step: the subproblem's solution.
            relaxed: whether the linearised constraints had to be relaxed for it.
        """
        inconsistent = relaxed | (largest(step) > FAR * jnp.maximum(1, largest(state.point.x)))
        failure = jnp.where(inconsistent & found.finite & ~state.feasible, jnp.int32(Status.INFEASIBLE), found.status)
        return jnp.where(self.stuck & ~found.accepted, failure, jnp.int32(RUNNING))


def with_matrix(state: State, hessian: Array, restart: Array) -> tuple[State, Array]:
    """The matrix for this step, which is the identity at a restart, and the state that will update it."""
    hessian = jnp.where(restart, jnp.eye(len(hessian), dtype=hessian.dtype), hessian)
    return state._replace(model=state.model and state.model._replace(matrix=hessian)), hessian
