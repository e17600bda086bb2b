"""The interior-point method's last phase: Newton's steps on the active set.

A point that passes the KKT test is still a little inside its limits: by μ, or by √μ where a limit is reached with a
zero multiplier. Steps that hold the active limits and drop the others remove that error. If they do not pass the test
in their turn, the method goes back to the barrier's point. Until then it may not stop.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import when
from jaxsqp.methods.interior_point.active_set import Phase, bound_gaps
from jaxsqp.methods.interior_point.barrier_parameter import barrier_floor
from jaxsqp.methods.interior_point.halving import Halving
from jaxsqp.methods.interior_point.memory import ACTIVE_SET
from jaxsqp.methods.state import Info, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.qp.interior.barrier import SIDES
from jaxsqp.tracing import jnp

# The second step corrects a wrong guess. Unless the program is quadratic, a third removes what curvature left of that.
MOST_QUADRATIC_STEPS, MOST_STEPS = 2, 3
# After a step of this size the iterate has all but solved its barrier problem.
NEARLY_FULL_STEP = 0.9


class Saved(NamedTuple):
    """What to go back to."""

    point: Point
    multipliers: Array
    bound_multipliers: Array
    task: Array


class Finish(NamedTuple):
    """The phase's own state.

    Attributes:
        is_ready: whether the barrier's phases would stop at a point that passes.
        barrier_is_least: whether μ is below rounding, so that they may not get any further.
        steps: how many have been tried.
        near: a limit that is nearer than this counts as active.
    """

    is_ready: Array
    barrier_is_least: Array
    steps: Array
    is_over: Array
    near: Array
    saved: Saved

    @classmethod
    def at_start(cls, start: Start) -> "Finish":
        no, none = jnp.bool_(False), jnp.int32(0)
        # At a point that passes, an active limit is about tol away, and one with a zero multiplier about √tol.
        near = jnp.asarray(start.tol, start.point.x.dtype) ** (2 / 3)
        saved = Saved(start.point, start.multipliers, start.bound_multipliers, task=none)
        return cls(is_ready=no, barrier_is_least=no, steps=none, is_over=no, near=near, saved=saved)

    def has_failed(self, state: State, is_quadratic: bool) -> Array:
        most_steps = MOST_QUADRATIC_STEPS if is_quadratic else MOST_STEPS
        return ~self.is_over & (self.steps >= most_steps) & ~state.is_settled


def is_due(finish: Finish, state: State) -> Array:
    is_at_end = state.is_settled | (finish.barrier_is_least & state.feasible)
    return finish.is_ready & is_at_end & (finish.steps == 0)


def begin(problem: Problem, state: State, phase: Phase, finish: Finish) -> tuple[State, Phase, Finish]:
    """Keep the point, and guess its active set: the limits whose multipliers exceed their gaps."""
    task = state.memory.task
    multipliers = -SIDES * state.bound_multipliers
    is_near = bound_gaps(problem, state.point.x) < jnp.maximum(multipliers, finish.near)
    phase = phase._replace(
        reached=jnp.greater(multipliers, 0) & is_near,
        margin=finish.near,
        halving=Halving.at_start(phase.margin),
        fallback=task,
    )
    finish = finish._replace(saved=Saved(state.point, state.multipliers, state.bound_multipliers, task=task))
    return state._replace(memory=state.memory._replace(task=jnp.int32(ACTIVE_SET))), phase, finish


def after_step(before: State, new: State, info: Info, finish: Finish, is_on: Array) -> tuple[State, Finish]:
    """Note what a step of any phase has reached. `is_on` is whether it was one of this phase."""
    of_barrier = before.memory.task != ACTIVE_SET
    barrier = info.record["barrier"]
    finish = finish._replace(
        is_ready=of_barrier & new.may_stop & new.is_close,
        barrier_is_least=(barrier <= 2 * barrier_floor(barrier)) & (info.step_size > NEARLY_FULL_STEP),
        steps=finish.steps + is_on,
    )
    # A step that was refused for its inertia may have found a saddle. The barrier's phase then has to look again.
    has_given_up = is_on & (info.step_size == 0)
    may_stop = jnp.where(of_barrier, new.may_stop & finish.is_over, new.may_stop | (is_on & ~has_given_up))
    new = new._replace(may_stop=may_stop)
    return when(has_given_up, lambda pair: _go_back(*pair), (new, finish))


def _go_back(state: State, finish: Finish) -> tuple[State, Finish]:
    saved = finish.saved
    state = state._replace(
        point=saved.point,
        multipliers=saved.multipliers,
        bound_multipliers=saved.bound_multipliers,
        memory=state.memory._replace(task=saved.task),
    )
    return state, finish._replace(is_over=jnp.bool_(True))
