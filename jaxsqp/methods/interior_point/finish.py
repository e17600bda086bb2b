"""The interior-point method's last phase: Newton's steps on the active set.

A point that passes the KKT test is still a little inside its limits: by μ, or by √μ where a limit is reached with a
zero multiplier. Steps that hold the active limits and drop the others remove that error. If they do not pass the test
in their turn, the method goes back to the barrier's point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.methods.interior_point.active_set import Phase
from jaxsqp.methods.interior_point.memory import ACTIVE_SET
from jaxsqp.methods.state import Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.qp.interior.barrier import SIDES

# The second step corrects a wrong guess. Unless the program is quadratic, a third removes what curvature left of that.
MOST_STEPS = 2


class Finish(NamedTuple):
    """The phase's own state.

    Attributes:
        is_ready: whether the barrier's phases would stop at a point that passes.
        is_spent: whether their barrier parameter is below rounding, so that they may not get any further.
        steps: how many have been tried.
        near: a limit that is nearer than this counts as active.
        point, multipliers, bound_multipliers, task: what to go back to.
    """

    is_ready: Array
    is_spent: Array
    steps: Array
    is_over: Array
    near: Array
    point: Point
    multipliers: Array
    bound_multipliers: Array
    task: Array

    @classmethod
    def at_start(cls, start: Start) -> "Finish":
        no, none = jnp.bool_(False), jnp.int32(0)
        # At a point that passes, an active limit is about tol away, and one with a zero multiplier about √tol.
        near = jnp.asarray(start.tol, start.point.x.dtype) ** (2 / 3)
        return cls(no, no, none, no, near, start.point, start.multipliers, start.bound_multipliers, none)

    @property
    def is_on(self) -> Array:
        return (self.steps > 0) & ~self.is_over

    def is_due(self, state: State) -> Array:
        return self.is_ready & (state.passes | (self.is_spent & state.feasible)) & (self.steps == 0)


def begin(problem: Problem, state: State, phase: Phase, finish: Finish) -> tuple[State, Phase, Finish]:
    """Keep the point, and guess its active set."""
    point, task = state.point, state.memory.task
    gaps = SIDES * (point.x - jnp.stack([problem.lower, problem.upper]))
    pushes = -SIDES * state.bound_multipliers
    phase = phase._replace(
        reached=jnp.greater(pushes, 0) & (gaps < jnp.maximum(pushes, finish.near)),
        margin=finish.near,
        error=jnp.full_like(phase.error, jnp.inf),
        slow_steps=jnp.int32(0),
        fallback=task,
    )
    finish = finish._replace(
        point=point, multipliers=state.multipliers, bound_multipliers=state.bound_multipliers, task=task
    )
    return state._replace(memory=state.memory._replace(task=jnp.int32(ACTIVE_SET))), phase, finish


def go_back(state: State, finish: Finish) -> tuple[State, Finish]:
    state = state._replace(
        point=finish.point,
        multipliers=finish.multipliers,
        bound_multipliers=finish.bound_multipliers,
        memory=state.memory._replace(task=finish.task),
        may_stop=jnp.bool_(True),
    )
    return state, finish._replace(is_over=jnp.bool_(True))
