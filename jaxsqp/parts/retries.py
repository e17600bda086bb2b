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
from jaxsqp.parts.state import Model, State
from jaxsqp.result import RUNNING, Status

Setting = TypeVar("Setting")

# Linearised constraints that can be met only this many times ‖x‖ away are as good as inconsistent.
FAR = 1e3


class Attempt(NamedTuple):
    """The last subproblem that was solved, the setting that it came from, and how many were solved."""

    solution: qp.Solution
    setting: Any
    count: Array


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
        _, setting, count = carry[0]
        solution = solve(setting)
        revised, again = revise(setting, solution)
        again &= count + 1 < most
        return Attempt(solution, choose(again, revised, setting), count + 1), again

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, setting))
    return lax.while_loop(lambda carry: carry[1], attempt, (Attempt(blank, setting, jnp.int32(0)), jnp.bool_(True)))[0]


def is_usable(solution: qp.Solution) -> Array:
    """Whether the subproblem has a solution, and a finite one."""
    return solution.solved & all_finite(solution.step, solution.multipliers, solution.bound_multipliers)


def vanishes(step: Array, point: Point) -> Array:
    """Whether the step is zero, as far as rounding can tell."""
    eps = epsilon(step)
    return jnp.all(jnp.abs(step) <= 2 * eps * jnp.maximum(jnp.abs(point.x), eps * largest(point.x)))


def restarted(state: State, stuck: Array) -> State:
    """The state with the identity for its quasi-Newton matrix, if the last step found no new point."""
    if state.model is None:
        return state
    identity = jnp.eye(state.point.x.size, dtype=state.point.x.dtype)
    return state._replace(model=choose(stuck, Model(identity, jnp.int32(1)), state.model))


def status_after(found: Outcome, state: State, stuck: Array, step: Array, relaxed: Array) -> Array:
    """RUNNING, unless the step after a restart has found no new point either.

    Args:
        found: the search from `state`.
        state: the iterate.
        stuck: whether this step was a restart.
        step: the subproblem's solution.
        relaxed: whether the linearised constraints had to be relaxed for it.
    """
    inconsistent = relaxed | (largest(step) > FAR * jnp.maximum(1, largest(state.point.x)))
    failure = jnp.where(inconsistent & found.finite & ~state.feasible, jnp.int32(Status.INFEASIBLE), found.status)
    return jnp.where(stuck & ~found.accepted, failure, jnp.int32(RUNNING))
