"""What SQP does after a step goes badly. An ordinary step pays for none of this.

The section "Recovery" of docs/methods/sqp.md lists each case with its remedy.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.arrays import choose, norm_inf, pick
from jaxsqp.linalg.matrices import Matrix, nonzeros
from jaxsqp.methods.globalization.line_search import Outcome
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.globalization.release import release_step
from jaxsqp.methods.sqp.direction import Direction
from jaxsqp.methods.sqp.memory import (
    NEGATIVE_CURVATURE,
    ORDINARY,
    PROJECTION,
    RELEASE,
    RESTART,
    REVERSED_CURVATURE,
    Memory,
)
from jaxsqp.methods.state import HessianState, State
from jaxsqp.model.problem import Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon

# Restoration begins after more than so many failed searches, raises of the penalty, or slow steps in a row.
MOST_FAILURES, MOST_RAISES, MOST_SLOW_STEPS = 2, 1, 5
# A step size below this makes a step slow, unless it halves the infeasibility.
SHORT_STEP = 0.05
# Restoration ends once the linearisation is consistent and the infeasibility is cut to this share.
# If it ended sooner, the ordinary steps would meet the same trouble again.
RESTORED = 0.1
# After this many steps, a restoration that gains under 1% a step is treated as one at a local minimum.
LONG_RESTORATION = 30
# A multiplier this many times the objective's gradient, at a point this near to feasible, is taken to be diverging.
DIVERGING, NEARLY_FEASIBLE = 1e4, 1e-2
# Its constraint is relaxed by this share of the feasibility tolerance.
RELAXATION = 0.1


class Event(NamedTuple):
    """What became of a step.

    Attributes:
        stationary: the point is stationary, for the problem or for restoration, so no step was tried.
        penalty_too_small: the elastic step would hardly have lowered the infeasibility, so it was not tried.
        vanished: the step is lost in the rounding of x.
    """

    direction: Direction
    outcome: Outcome
    stationary: Array
    penalty_too_small: Array
    vanished: Array


class Settings(NamedTuple):
    """What recovery needs of the method. `hessian` is the state of a Hessian model that knows nothing yet."""

    penalty: float
    radius: float
    restarts: int
    sees_curvature: bool
    hessian: HessianState | None


class Change(NamedTuple):
    """Which change of phase, if any, follows a step. `redundant` starts to treat some equalities as redundant."""

    enter_restoration: Array
    leave_restoration: Array
    project: Array
    restart: Array
    redundant: Array
    release: Array

    @property
    def happens(self) -> Array:
        return functools.reduce(jnp.logical_or, self)


def highest_penalty(like: Array) -> float:
    """Beyond this, the objective would be lost in the rounding of the penalty's terms."""
    return epsilon(like) ** -0.8


def needs_attention(before: State, event: Event) -> Array:
    return ~event.outcome.accepted | _is_slow(event) | before.memory.recovery.pending | _diverging(before, event).any()


def _is_slow(event: Event) -> Array:
    return (event.outcome.plan.size < SHORT_STEP) | event.direction.solution.elastic


def _diverging(state: State, event: Event) -> Array:
    direction = event.direction
    large = jnp.abs(direction.solution.multipliers) * state.memory.first_scales > DIVERGING * direction.objective_scale
    return large & (direction.infeasibility < NEARLY_FEASIBLE)


def recover(
    problem: Problem, settings: Settings, before: State, event: Event, hessian: Matrix, after: State
) -> tuple[State, Array]:
    """Amend `after`, the state that an ordinary step would leave. Returns it and the status."""
    direction, solution, moved = event.direction, event.direction.solution, event.outcome.accepted
    old, point = before.memory.recovery, after.point
    relaxation = _relaxation(problem, before, event)
    violations = problem.violations(point.constraints - relaxation)
    infeasibility = jnp.sum(violations / direction.scales)

    # A stationary point counts as a minimum only when negative curvature has been tried both ways.
    curved = settings.sees_curvature & (norm_inf(solution.negative_direction) > 0)
    follow, reverse = event.stationary & curved, (old.task == NEGATIVE_CURVATURE) & ~moved
    at_minimum = (event.stationary | old.follows_curvature) & ~moved & ~follow & ~reverse
    no_search = event.penalty_too_small | event.stationary | _only_multipliers_changed(problem, before, event, after)
    failed = (old.task != PROJECTION) & ~(moved | old.follows_curvature | no_search)

    failures = jnp.where(moved, 0, old.failures + failed)
    raises = jnp.where(event.penalty_too_small, old.raises + 1, 0)
    slow_steps = jnp.where(_is_slow(event), old.slow_steps + (infeasibility > direction.infeasibility / 2), 0)
    slow_steps = jnp.where(moved, slow_steps, old.slow_steps)
    out_of_tries = failures > MOST_FAILURES
    in_trouble = out_of_tries | (raises > MOST_RAISES) | (slow_steps > MOST_SLOW_STEPS)
    stopped = at_minimum | (out_of_tries & event.outcome.finite)
    change = _change_of_phase(problem, settings, before, event, infeasibility, in_trouble, stopped)
    release = release_step(problem, point.x, solution.bound_multipliers) if problem.has_bounds else old.released
    trapped = change.enter_restoration & old.warm & solution.elastic & jnp.any(release != 0) & (settings.restarts > 0)
    change = change._replace(enter_restoration=change.enter_restoration & ~trapped, release=trapped)
    staying = old.restoring & ~change.leave_restoration
    status = jnp.where(out_of_tries, event.outcome.status, RUNNING)
    status = jnp.where(change.happens, RUNNING, jnp.where(staying & stopped, jnp.int32(Status.INFEASIBLE), status))

    task = jnp.where(
        change.happens,
        RESTART * change.restart + PROJECTION * change.project + RELEASE * change.release,
        NEGATIVE_CURVATURE * follow + REVERSED_CURVATURE * reverse,
    )
    tilt, length = _curvature_step(problem, before, hessian, solution.negative_direction)
    vector = jnp.where(change.happens, 0, jnp.where(follow, tilt, jnp.where(reverse, -old.vector, 0)))
    counts = [jnp.where(change.happens, 0, count).astype(jnp.int32) for count in (failures, raises, slow_steps)]
    restoring = change.enter_restoration | staying
    recovery = old._replace(
        task=task.astype(jnp.int32),
        vector=jnp.where(change.restart, _restart_step(problem, point.x, old.restarts, settings.restarts), vector),
        restoring=restoring,
        target=jnp.where(change.enter_restoration, RESTORED * infeasibility, old.target),
        scales=direction.scales,
        relaxation=relaxation,
        redundant=(old.redundant | change.redundant) & ~change.enter_restoration,
        failures=counts[0],
        raises=counts[1],
        slow_steps=counts[2],
        restarts=old.restarts + change.restart,
        projected=jnp.where(old.task == PROJECTION, ~moved, old.projected & staying),
        pending=restoring | (task + sum(counts) > 0),
        warm=old.warm & ~change.enter_restoration & ~change.release,
        released=jnp.where(change.release, release, jnp.where(change.happens & (old.task != RELEASE), 0, old.released)),
    )
    memory = _memory(problem, settings, before, event, after.memory, failed, change)
    radius = jnp.where(follow, jnp.maximum(length, memory.radius), memory.radius)

    # Multipliers that only reflect the penalty, or a failed model, would spoil the next Hessian.
    spoiled = ~direction.usable | event.penalty_too_small | failed | (old.task == PROJECTION)
    spoiled |= ~moved & (old.follows_curvature | before.passes)
    multipliers, bound_multipliers = choose(spoiled, before[1:3], after[1:3])
    # So would those of another phase. If a search fails twice, the old ones may be the cause.
    useless = change.leave_restoration | change.redundant | change.release | (failed & ~old.restoring & (failures > 1))
    multipliers = jnp.where(status == Status.INFEASIBLE, solution.multipliers, multipliers)
    # In restoration the multiplier of a violated constraint is its weight.
    restoration_weights = jnp.sign(point.constraints) * (violations > 0) / direction.scales
    checked = at_minimum | (after.may_stop & ~(old.follows_curvature | event.penalty_too_small | failed))
    amended = after._replace(
        multipliers=jnp.where(change.enter_restoration, restoration_weights, jnp.where(useless, 0, multipliers)),
        bound_multipliers=bound_multipliers,
        hessian=choose(change.happens | failed, settings.hessian, after.hessian),
        memory=memory._replace(radius=radius, recovery=recovery),
        may_stop=(checked & (task == ORDINARY)) | (not settings.sees_curvature),
    )
    return amended, status


def _only_multipliers_changed(problem: Problem, before: State, event: Event, after: State) -> Array:
    """Whether x was right already, so that finding no better one is no failure."""
    residual = problem.lagrangian_gradient(after.point, after.multipliers) + after.bound_multipliers
    balanced = norm_inf(residual) <= epsilon(residual) ** 0.5 * norm_inf(after.point.gradient)
    return (event.vanished | balanced) & before.feasible & event.direction.usable & ~event.direction.solution.elastic


def _change_of_phase(
    problem: Problem,
    settings: Settings,
    before: State,
    event: Event,
    infeasibility: Array,
    in_trouble: Array,
    stopped: Array,
) -> Change:
    old, direction, elastic = before.memory.recovery, event.direction, event.direction.solution.elastic
    enter = ~old.restoring & ~old.jumps & ~before.feasible & in_trouble
    leave = old.jumps | (old.restoring & (((infeasibility <= old.target) & ~elastic) | before.feasible))
    slow = (before.memory.phase_steps > LONG_RESTORATION) & (infeasibility > 0.99 * direction.infeasibility)
    stuck = old.restoring & ~leave & (stopped | slow)
    # A feasible set far away looks like none at all. If the constraints are linear, a projection settles it.
    project = stuck & ~old.projected & (old.task != PROJECTION)
    restart = stuck & old.projected & (old.restarts < settings.restarts)
    # Equalities whose linearisations conflict so near to feasibility are probably redundant.
    conflict = elastic & ~event.stationary & (direction.infeasibility < NEARLY_FEASIBLE) & (problem.n_eq > 1)
    redundant = conflict & ~old.redundant & ~old.restoring & ~enter & ~leave
    return Change(enter, leave, project, restart, redundant, jnp.bool_(False))


def _memory(
    problem: Problem, settings: Settings, before: State, event: Event, new: Memory, failed: Array, change: Change
) -> Memory:
    old, direction, moved = before.memory, event.direction, event.outcome.accepted
    # What led to a failure, or belongs to another phase, is not kept.
    forget = change.happens | failed
    working_set = jnp.where(forget | ~direction.usable, 0, new.working_set)
    # At a higher penalty, rows that were left violated may be worth holding.
    working_set = jnp.where(event.penalty_too_small, jnp.sign(working_set), working_set)

    # The penalty rises with every elastic step, so that the subproblems end by being consistent.
    raised = old.penalty * jnp.where(event.penalty_too_small, 100, 3)
    penalty = jnp.minimum(jnp.where(direction.solution.elastic, raised, new.penalty), highest_penalty(raised))
    ordinary = ~old.recovery.restoring & ~event.stationary & direction.usable
    # An ordinary phase that needed help starts again with a higher penalty than it first had.
    resumed = change.leave_restoration | change.redundant
    shrunk = jnp.minimum(old.radius, norm_inf(problem.sizes(before.point.x))) / 10
    radius = jnp.where(moved, new.radius, jnp.where(failed, shrunk, old.radius))
    afresh = jnp.maximum(settings.radius, norm_inf(problem.sizes(event.outcome.point.x)) / 10)
    return new._replace(
        working_set=working_set,
        weights=jnp.where(forget, 0, jnp.where(moved, new.weights, old.weights)),
        penalty=jnp.where(resumed, 10 * settings.penalty, jnp.where(ordinary, penalty, old.penalty)),
        radius=jnp.where(change.happens, afresh, radius),
        phase_steps=jnp.where(change.happens, 0, new.phase_steps),
    )


def _relaxation(problem: Problem, before: State, event: Event) -> Array:
    """Where constraint gradients vanish or conflict there are no multipliers, but there are close by."""
    direction, old, constraints = event.direction, before.memory.recovery, before.point.constraints
    # A violation that the test allows and no step can remove is accepted as it is.
    tolerated = event.penalty_too_small & before.feasible & (direction.infeasibility > 0)
    kept = jnp.where(tolerated, jnp.sign(constraints) * problem.violations(constraints), old.relaxation)
    relax = _diverging(before, event) & direction.usable & ~old.restoring & ~direction.solution.elastic
    return jnp.where(relax, RELAXATION * before.feasibility_tol * jnp.sign(direction.solution.multipliers), kept)


def _curvature_step(problem: Problem, state: State, hessian: Matrix, direction: Array) -> tuple[Array, Array]:
    """A term for the model's gradient, under which the subproblem steps along `direction` but inside the constraints.

    Also that step's length, which is enough for the fall of the objective to show above its rounding.
    """
    curvature, eps = jnp.abs(direction @ (hessian @ direction)), epsilon(direction)
    length = jnp.minimum(state.memory.radius, norm_inf(problem.sizes(state.point.x)))
    length = jnp.maximum(length, jnp.sqrt(1e3 * merit_rounding(state.point) / curvature))
    return jnp.maximum(curvature, eps**0.8 * norm_inf(nonzeros(hessian))) * length * direction, length


def _restart_step(problem: Problem, x: Array, done: Array, restarts: int) -> Array:
    """The step to a new start. The starts form a fixed Latin hypercube, so a solve is repeatable."""
    count = max(restarts, 1)
    strata = np.random.default_rng(0).permuted(np.tile((np.arange(count) + 0.5) / count, (x.size, 1)), axis=1)
    spread = 4 * problem.sizes(x)
    low, high = jnp.maximum(problem.lower, x - spread), jnp.minimum(problem.upper, x + spread)
    return low + pick(jnp.asarray(strata.T, x.dtype), done) * (high - low) - x
