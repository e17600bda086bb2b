"""The interior-point method's last phase: Newton's steps on the active set.

A point that passes the KKT test is still a little inside its limits: by μ, or by √μ where a limit is reached with a
zero multiplier. Steps that hold the active limits and drop the others remove that error. If they do not pass the test
in their turn, the method goes back to the barrier's point. Until then it may not stop.

The barrier's last iterations only shrink that error, so the steps are also tried once before them, as soon as it is
clear which limits are active. On the central path g·z = μ. So when μ falls, z/g grows by the same factor at an active
limit, whose z stays, and shrinks by it at an inactive one, whose g stays. Unlike z > g, that holds in any units.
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
from jaxsqp.qp.interior.barrier import LOWER, SIDES
from jaxsqp.tracing import jnp

# The second step corrects a wrong guess. Unless the program is quadratic, a third removes what curvature left of that.
MOST_QUADRATIC_STEPS, MOST_STEPS = 2, 3
# After a step of this size the iterate has all but solved its barrier problem.
NEARLY_FULL_STEP = 0.9
# The early try waits for a μ this small. It has steps to spare, since it starts from further away.
EARLY_BARRIER, MOST_EARLY_STEPS = 1e-5, 5
# A limit is in doubt while its z/g has changed by less than this factor. More than one such mostly fails the try.
CLEAR_CHANGE, MOST_IN_DOUBT = 2.0, 1


class Saved(NamedTuple):
    """What to go back to."""

    point: Point
    multipliers: Array
    bound_multipliers: Array
    task: Array


class Early(NamedTuple):
    """The try before the barrier's end.

    Attributes:
        ratios: z/g for each limit, before μ last fell.
        is_due: whether it should begin.
    """

    ratios: Array
    is_due: Array
    has_begun: Array
    is_on: Array


class Finish(NamedTuple):
    """The phase's own state.

    Attributes:
        is_ready: whether the barrier's phases would stop at a point that passes.
        barrier_is_least: whether μ is below rounding, so that they may not get any further.
        steps: how many have been tried.
        near: a limit that is nearer than this counts as active.
        early: None for a quadratic program, whose last iterations gain many digits each.
    """

    is_ready: Array
    barrier_is_least: Array
    steps: Array
    is_over: Array
    near: Array
    saved: Saved
    early: Early | None

    @classmethod
    def at_start(cls, start: Start, is_quadratic: bool) -> "Finish":
        no, none = jnp.bool_(False), jnp.int32(0)
        # At a point that passes, an active limit is about tol away, and one with a zero multiplier about √tol.
        near = jnp.asarray(start.tol, start.point.x.dtype) ** (2 / 3)
        saved = Saved(start.point, start.multipliers, start.bound_multipliers, task=none)
        ratios = jnp.zeros((2, start.point.x.size + start.multipliers.size), near.dtype)
        early = None if is_quadratic else Early(ratios, is_due=no, has_begun=no, is_on=no)
        return cls(is_ready=no, barrier_is_least=no, steps=none, is_over=no, near=near, saved=saved, early=early)

    def has_failed(self, state: State) -> Array:
        early = self.early
        most_steps = MOST_QUADRATIC_STEPS if early is None else jnp.where(early.is_on, MOST_EARLY_STEPS, MOST_STEPS)
        return ~self.is_over & (self.steps >= most_steps) & ~state.is_settled


def _is_at_end(finish: Finish, state: State) -> Array:
    return state.is_settled | (finish.barrier_is_least & state.feasible)


def is_due(finish: Finish, state: State) -> Array:
    is_time = _is_at_end(finish, state) | (finish.early is not None and finish.early.is_due)
    return finish.is_ready & is_time & (finish.steps == 0)


def _ratios(state: State) -> Array:
    """z/g, or for a row y/s. It is zero where there is no limit."""
    box, at = state.memory.box, state.memory.at
    return jnp.where(box.present, box.dual(at) / box.primal(at), 0)


def begin(problem: Problem, state: State, phase: Phase, finish: Finish) -> tuple[State, Phase, Finish]:
    """Keep the point, and guess its active set: the limits whose z/g has grown, or at the end is above 1."""
    task = state.memory.task
    multipliers = -SIDES * state.bound_multipliers
    is_near = bound_gaps(problem, state.point.x) < jnp.maximum(multipliers, finish.near)
    reached, margins = jnp.greater(multipliers, 0) & is_near, jnp.full_like(phase.margins, finish.near)
    if finish.early is not None:
        is_early, has_grown = ~_is_at_end(finish, state), _ratios(state) > finish.early.ratios
        reached = jnp.where(is_early, has_grown[:, : problem.n], reached)
        margins = jnp.where(is_early, jnp.where(has_grown[LOWER, problem.n :], jnp.inf, 0), margins)
        finish = finish._replace(early=finish.early._replace(has_begun=jnp.bool_(True), is_on=is_early))
    phase = phase._replace(reached=reached, margins=margins, halving=Halving.at_start(finish.near), fallback=task)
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
        early=finish.early and watch(before, new, info, finish.early),
    )
    # A step that was refused for its inertia may have found a saddle. The barrier's phase then has to look again.
    has_given_up = is_on & (info.step_size == 0)
    may_stop = jnp.where(of_barrier, new.may_stop & finish.is_over, new.may_stop | (is_on & ~has_given_up))
    new = new._replace(may_stop=may_stop)
    return when(has_given_up, lambda pair: _go_back(*pair), (new, finish))


def watch(before: State, new: State, info: Info, early: Early) -> Early:
    """Decide whether the early try is due."""
    barrier = info.record["barrier"]
    is_small = (barrier > 0) & (barrier <= EARLY_BARRIER) & ~early.has_begun & ~new.memory.is_restoring
    ratios = when(is_small & (barrier < before.memory.barrier), lambda _: _ratios(before), early.ratios)

    def is_clear(_: Array) -> Array:
        now = _ratios(new)
        in_doubt = (now < CLEAR_CHANGE * ratios) & (ratios < CLEAR_CHANGE * now)
        return jnp.any(ratios > 0) & (in_doubt.sum() <= MOST_IN_DOUBT)

    is_due = when(is_small & (info.step_size > NEARLY_FULL_STEP), is_clear, jnp.bool_(False))
    return early._replace(ratios=ratios, is_due=is_due)


def _go_back(state: State, finish: Finish) -> tuple[State, Finish]:
    """After the early try, the one at the end is still to come."""
    saved = finish.saved
    state = state._replace(
        point=saved.point,
        multipliers=saved.multipliers,
        bound_multipliers=saved.bound_multipliers,
        memory=state.memory._replace(task=saved.task),
    )
    is_over = jnp.bool_(True) if finish.early is None else ~finish.early.is_on
    return state, finish._replace(is_over=is_over, steps=jnp.where(is_over, finish.steps, 0))
