"""What SQP does after a step goes badly. An ordinary step pays for none of this.

The section "Recovery" of docs/methods/sqp.md lists each case with its remedy.
"""

import functools
from typing import NamedTuple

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
    Recovery,
)
from jaxsqp.methods.state import HessianState, State
from jaxsqp.model.problem import Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import noise, resolution
from jaxsqp.tracing import jnp

# Restoration begins after more than so many failed searches, raises of the penalty, or slow steps in a row.
MOST_FAILURES, MOST_RAISES, MOST_SLOW_STEPS = 2, 1, 5
# A step size below this makes a step slow, unless it halves the infeasibility.
SHORT_STEP = 0.05
# Restoration ends once the linearisation is consistent and the infeasibility is cut to this share.
# If it ended sooner, the ordinary steps would meet the same trouble again.
RESTORED = 0.1
# After this many steps, a restoration that gains under 1% a step is treated as one at a local minimum.
LONG_RESTORATION, SLOW_GAIN = 30, 0.99
# A multiplier this many times the objective's gradient, at a point this near to feasible, is taken to be diverging.
DIVERGING, NEARLY_FEASIBLE = 1e4, 1e-2
# Its constraint is relaxed by this share of the feasibility tolerance.
RELAXATION = 0.1
# The penalty rises by the first factor with every elastic step, so that the subproblems end by being consistent; and by
# the second if it was too small for a step to be tried.
PENALTY_GROWTH, PENALTY_RAISE = 3, 100
# An ordinary phase that needed help starts again with this many times the penalty that it first had.
RESUMED_PENALTY = 10
# After a failure or a change of phase, the radius is the variables' size over this.
RADIUS_DIVISOR = 10
# A step of negative curvature is long enough to lower f by so many times its rounding.
VISIBLE_FALL = 1e3
# Restarts lie within so many times the variables' sizes.
RESTART_SPREAD = 4
# If the last ends this many times more violated than an earlier one, it says little of what conflicts. A smaller factor
# would go back for what is only a difference between the largest violation and the sum that restoration lowers.
FAR_MORE_VIOLATED = 10


class Obstacles(NamedTuple):
    """The reasons not to try a step.

    Attributes:
        stationary: the point is stationary, for the problem or for restoration.
        penalty_too_small: the elastic step would hardly lower the infeasibility.
        vanished: the step is lost in the rounding of x.
    """

    stationary: Array
    penalty_too_small: Array
    vanished: Array


class Event(NamedTuple):
    """What became of a step."""

    direction: Direction
    outcome: Outcome
    obstacles: Obstacles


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


class Diagnosis(NamedTuple):
    """What the step shows.

    Attributes:
        follows, reverses: whether to try negative curvature next, or to try it the other way.
        at_minimum: whether the point is stationary, and negative curvature has been tried both ways.
        failed: whether a line search failed.
        failures, raises, slow_steps: the new counts of `Recovery`.
    """

    follows: Array
    reverses: Array
    at_minimum: Array
    failed: Array
    failures: Array
    raises: Array
    slow_steps: Array

    @property
    def is_out_of_tries(self) -> Array:
        return self.failures > MOST_FAILURES

    @property
    def is_in_trouble(self) -> Array:
        return self.is_out_of_tries | (self.raises > MOST_RAISES) | (self.slow_steps > MOST_SLOW_STEPS)

    def cannot_go_on(self, outcome: Outcome) -> Array:
        return self.at_minimum | (self.is_out_of_tries & outcome.finite)


def highest_penalty(like: Array) -> float:
    """Beyond this, the objective would be lost in the rounding of the penalty's terms."""
    return 1 / noise(like)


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
    old, scales = before.memory.recovery, event.direction.scales
    relaxation = _relaxation(problem, before, event)
    violations = problem.violations(after.point.constraints - relaxation)
    infeasibility = jnp.sum(violations / scales)

    found = _diagnose(problem, settings, before, event, after, infeasibility)
    release = old.released
    if problem.has_bounds:
        release = release_step(problem, after.point.x, event.direction.solution.bound_multipliers)
    violation = problem.largest_violation(after.point.constraints)
    may_restart = (old.restarts < settings.restarts) | (violation > FAR_MORE_VIOLATED * old.least_violation)
    change = _change_of_phase(problem, settings, before, event, found, infeasibility, release, may_restart)

    still_restoring = old.restoring & ~change.leave_restoration
    status = jnp.where(found.is_out_of_tries, event.outcome.status, RUNNING)
    status = jnp.where(still_restoring & found.cannot_go_on(event.outcome), jnp.int32(Status.INFEASIBLE), status)
    status = jnp.where(change.happens, RUNNING, status)

    gradient_term, length = _curvature_step(problem, before, hessian, event.direction.solution.negative_direction)
    vector = jnp.where(found.follows, gradient_term, jnp.where(found.reverses, -old.vector, 0))
    vector = jnp.where(change.happens, 0, vector)
    recovery = _next_recovery(old, event, found, change)._replace(
        vector=vector,
        target=jnp.where(change.enter_restoration, RESTORED * infeasibility, old.target),
        relaxation=relaxation,
    )
    recovery = recovery._replace(released=jnp.where(change.release, release, recovery.released))
    recovery = choose(change.restart, _restarted(problem, settings, recovery, after.point.x, violation), recovery)
    memory = _next_memory(problem, settings, before, event, after.memory, found.failed, change)
    radius = jnp.where(found.follows, jnp.maximum(length, memory.radius), memory.radius)

    multipliers, bound_multipliers = _next_multipliers(before, event, after, found)
    multipliers = jnp.where(status == Status.INFEASIBLE, event.direction.solution.multipliers, multipliers)
    multipliers = jnp.where(_forgets_multipliers(old, found, change), 0, multipliers)
    # In restoration the multiplier of a violated constraint is its weight.
    restoration_weights = jnp.sign(after.point.constraints) * (violations > 0) / scales

    was_irregular = old.follows_curvature | event.obstacles.penalty_too_small | found.failed
    is_no_saddle = found.at_minimum | (after.may_stop & ~was_irregular)
    amended = after._replace(
        multipliers=jnp.where(change.enter_restoration, restoration_weights, multipliers),
        bound_multipliers=bound_multipliers,
        hessian=choose(change.happens | found.failed, settings.hessian, after.hessian),
        memory=memory._replace(radius=radius, recovery=recovery),
        may_stop=(is_no_saddle & (recovery.task == ORDINARY)) | (not settings.sees_curvature),
    )
    return amended, status


def _diagnose(
    problem: Problem, settings: Settings, before: State, event: Event, after: State, infeasibility: Array
) -> Diagnosis:
    old, obstacles, moved = before.memory.recovery, event.obstacles, event.outcome.accepted
    curves_down = settings.sees_curvature & (norm_inf(event.direction.solution.negative_direction) > 0)
    follows = obstacles.stationary & curves_down
    reverses = (old.task == NEGATIVE_CURVATURE) & ~moved

    needed_no_move = obstacles.stationary | _only_multipliers_changed(problem, before, event, after)
    was_only_a_try = old.follows_curvature | (old.task == PROJECTION)
    failed = ~(moved | was_only_a_try | needed_no_move | obstacles.penalty_too_small)

    has_not_halved = infeasibility > event.direction.infeasibility / 2
    slow_steps = jnp.where(_is_slow(event), old.slow_steps + has_not_halved, 0)
    return Diagnosis(
        follows=follows,
        reverses=reverses,
        at_minimum=(obstacles.stationary | old.follows_curvature) & ~moved & ~follows & ~reverses,
        failed=failed,
        failures=jnp.where(moved, 0, old.failures + failed),
        raises=jnp.where(obstacles.penalty_too_small, old.raises + 1, 0),
        slow_steps=jnp.where(moved, slow_steps, old.slow_steps),
    )


def _only_multipliers_changed(problem: Problem, before: State, event: Event, after: State) -> Array:
    """Whether x was right already, so that finding no better one is no failure."""
    residual = problem.lagrangian_gradient(after.point, after.multipliers) + after.bound_multipliers
    is_balanced = norm_inf(residual) <= resolution(residual) * norm_inf(after.point.gradient)
    is_regular = event.direction.usable & ~event.direction.solution.elastic
    return (event.obstacles.vanished | is_balanced) & before.feasible & is_regular


def _change_of_phase(
    problem: Problem,
    settings: Settings,
    before: State,
    event: Event,
    found: Diagnosis,
    infeasibility: Array,
    release: Array,
    may_restart: Array,
) -> Change:
    old, direction, elastic = before.memory.recovery, event.direction, event.direction.solution.elastic
    needs_help = ~old.restoring & ~old.jumps & ~before.feasible & found.is_in_trouble
    # After a warm start, a release takes the place of the first restoration.
    is_trapped = needs_help & old.warm & elastic & jnp.any(release != 0) & (settings.restarts > 0)

    is_restored = ((infeasibility <= old.target) & ~elastic) | before.feasible
    leaves = old.jumps | (old.restoring & is_restored)
    is_slow = (before.memory.phase_steps > LONG_RESTORATION) & (infeasibility > SLOW_GAIN * direction.infeasibility)
    is_stuck = old.restoring & ~leaves & (found.cannot_go_on(event.outcome) | is_slow)

    # Equalities whose linearisations conflict so near to feasibility are probably redundant.
    conflict = elastic & ~event.obstacles.stationary & (direction.infeasibility < NEARLY_FEASIBLE) & (problem.n_eq > 1)
    return Change(
        enter_restoration=needs_help & ~is_trapped,
        leave_restoration=leaves,
        # A feasible set far away looks like none at all. If the constraints are linear, a projection settles it.
        project=is_stuck & ~old.projected & (old.task != PROJECTION),
        restart=is_stuck & old.projected & may_restart,
        redundant=conflict & ~old.redundant & ~old.restoring & ~needs_help & ~leaves,
        release=is_trapped,
    )


def _next_recovery(old: Recovery, event: Event, found: Diagnosis, change: Change) -> Recovery:
    """Its flags and counts. Each count starts afresh in a new phase."""
    of_change = RESTART * change.restart + PROJECTION * change.project + RELEASE * change.release
    of_curvature = NEGATIVE_CURVATURE * found.follows + REVERSED_CURVATURE * found.reverses
    task = jnp.where(change.happens, of_change, of_curvature).astype(jnp.int32)
    failures, raises, slow_steps = (
        jnp.where(change.happens, 0, count).astype(jnp.int32)
        for count in (found.failures, found.raises, found.slow_steps)
    )
    still_restoring = old.restoring & ~change.leave_restoration
    restoring = change.enter_restoration | still_restoring
    return old._replace(
        task=task,
        restoring=restoring,
        scales=event.direction.scales,
        redundant=(old.redundant | change.redundant) & ~change.enter_restoration,
        failures=failures,
        raises=raises,
        slow_steps=slow_steps,
        projected=jnp.where(old.task == PROJECTION, ~event.outcome.accepted, old.projected & still_restoring),
        pending=restoring | (task != ORDINARY) | (failures + raises + slow_steps > 0),
        warm=old.warm & ~change.enter_restoration & ~change.release,
        released=jnp.where(change.happens & (old.task != RELEASE), 0, old.released),
    )


def _next_multipliers(before: State, event: Event, after: State, found: Diagnosis) -> tuple[Array, Array]:
    """Multipliers that only reflect the penalty, or a failed model, would spoil the next Hessian. The old ones stay."""
    old = before.memory.recovery
    is_spoiled = ~event.direction.usable | event.obstacles.penalty_too_small | found.failed | (old.task == PROJECTION)
    is_spoiled |= ~event.outcome.accepted & (old.follows_curvature | before.is_settled)
    return (
        jnp.where(is_spoiled, before.multipliers, after.multipliers),
        jnp.where(is_spoiled, before.bound_multipliers, after.bound_multipliers),
    )


def _forgets_multipliers(old: Recovery, found: Diagnosis, change: Change) -> Array:
    """Those of another phase are of no use. And if a search fails twice, the old ones may be the cause."""
    has_failed_twice = found.failed & ~old.restoring & (found.failures > 1)
    return change.leave_restoration | change.redundant | change.release | has_failed_twice


def _next_memory(
    problem: Problem, settings: Settings, before: State, event: Event, new: Memory, failed: Array, change: Change
) -> Memory:
    old, direction, obstacles, moved = before.memory, event.direction, event.obstacles, event.outcome.accepted
    # What led to a failure, or belongs to another phase, is not kept.
    forgets = change.happens | failed
    working_set = jnp.where(forgets | ~direction.usable, 0, new.working_set)
    # At a higher penalty, rows that were left violated may be worth holding.
    working_set = jnp.where(obstacles.penalty_too_small, jnp.sign(working_set), working_set)

    raised = old.penalty * jnp.where(obstacles.penalty_too_small, PENALTY_RAISE, PENALTY_GROWTH)
    penalty = jnp.minimum(jnp.where(direction.solution.elastic, raised, new.penalty), highest_penalty(raised))
    is_ordinary = ~old.recovery.restoring & ~obstacles.stationary & direction.usable
    penalty = jnp.where(is_ordinary, penalty, old.penalty)
    resumes = change.leave_restoration | change.redundant

    shrunk = jnp.minimum(old.radius, norm_inf(problem.sizes(before.point.x))) / RADIUS_DIVISOR
    radius = jnp.where(moved, new.radius, jnp.where(failed, shrunk, old.radius))
    afresh = jnp.maximum(settings.radius, norm_inf(problem.sizes(event.outcome.point.x)) / RADIUS_DIVISOR)
    return new._replace(
        working_set=working_set,
        weights=jnp.where(forgets, 0, jnp.where(moved, new.weights, old.weights)),
        penalty=jnp.where(resumes, RESUMED_PENALTY * settings.penalty, penalty),
        radius=jnp.where(change.happens, afresh, radius),
        phase_steps=jnp.where(change.happens, 0, new.phase_steps),
    )


def _relaxation(problem: Problem, before: State, event: Event) -> Array:
    """Where constraint gradients vanish or conflict there are no multipliers, but there are close by."""
    direction, old, constraints = event.direction, before.memory.recovery, before.point.constraints
    # A violation that the test allows and no step can remove is accepted as it is.
    tolerated = event.obstacles.penalty_too_small & before.feasible & (direction.infeasibility > 0)
    kept = jnp.where(tolerated, jnp.sign(constraints) * problem.violations(constraints), old.relaxation)
    relax = _diverging(before, event) & direction.usable & ~old.restoring & ~direction.solution.elastic
    return jnp.where(relax, RELAXATION * before.feasibility_tol * jnp.sign(direction.solution.multipliers), kept)


def with_tolerated_relaxation(state: State) -> State:
    """A row's tolerance shrinks with its scale. Relaxed by more than that, it could never pass the KKT test."""
    recovery = state.memory.recovery
    is_too_wide = ~state.feasible & (jnp.abs(recovery.relaxation) > state.feasibility_tol)
    recovery = recovery._replace(relaxation=jnp.where(is_too_wide, 0, recovery.relaxation))
    return state._replace(memory=state.memory._replace(recovery=recovery))


def _curvature_step(problem: Problem, state: State, hessian: Matrix, direction: Array) -> tuple[Array, Array]:
    """A term for the model's gradient, under which the subproblem steps along `direction` but inside the constraints.

    Also that step's length, which is enough for the fall of the objective to show above its rounding.
    """
    curvature = jnp.abs(direction @ (hessian @ direction))
    length = jnp.minimum(state.memory.radius, norm_inf(problem.sizes(state.point.x)))
    length = jnp.maximum(length, jnp.sqrt(VISIBLE_FALL * merit_rounding(state.point) / curvature))
    return jnp.maximum(curvature, noise(direction) * norm_inf(nonzeros(hessian))) * length * direction, length


def _restarted(problem: Problem, settings: Settings, recovery: Recovery, x: Array, violation: Array) -> Recovery:
    """With the step to the next start. When none is left, that is back to the least violated point, once."""
    goes_back = recovery.restarts >= settings.restarts
    onwards = _restart_step(problem, x, jnp.where(goes_back, 0, recovery.restarts), settings.restarts)
    return recovery._replace(
        vector=jnp.where(goes_back, recovery.least_x - x, onwards),
        restarts=recovery.restarts + ~goes_back,
        least_x=jnp.where(violation < recovery.least_violation, x, recovery.least_x),
        least_violation=jnp.where(goes_back, jnp.inf, jnp.minimum(violation, recovery.least_violation)),
    )


def _restart_step(problem: Problem, x: Array, done: Array, restarts: int) -> Array:
    """The step to a new start. The starts form a fixed Latin hypercube, so a solve is repeatable."""
    count = max(restarts, 1)
    # Unlike `api/sample.py`'s it needs no key, so it is a constant of the code.
    midpoints = (np.arange(count) + 0.5) / count
    strata = np.random.default_rng(0).permuted(np.tile(midpoints, (x.size, 1)), axis=1)
    spread = RESTART_SPREAD * problem.sizes(x)
    low, high = jnp.maximum(problem.lower, x - spread), jnp.minimum(problem.upper, x + spread)
    return low + pick(jnp.asarray(strata.T, x.dtype), done) * (high - low) - x
