"""One iteration of Algorithm A: its steps A-3 to A-9."""

from jax import Array

from jaxsqp.arrays import choose, rarely, when
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.hessians.limited_memory import Pairs
from jaxsqp.methods.interior_point import restoration, saddle, safeguards
from jaxsqp.methods.interior_point.acceptance import Line, search_line
from jaxsqp.methods.interior_point.barrier_parameter import fraction_to_boundary, next_barrier
from jaxsqp.methods.interior_point.direction import Direction, find_direction
from jaxsqp.methods.interior_point.memory import NEGATIVE_CURVATURE, NEWTON, Memory, Streaks, record
from jaxsqp.methods.interior_point.start import iterate_of
from jaxsqp.methods.state import Counts, Info, State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.result import RUNNING
from jaxsqp.tracing import jnp

# κ_Σ of (16).
LARGEST_DEVIATION = 1e10


def step(problem: Problem, state: State, hessian: Sparse) -> tuple[State, Info]:
    state = safeguards.with_new_row_sizes(problem, state)
    box, old = state.memory.box, state.memory

    # Steps.
    direction = find_direction(problem, box, state, hessian)
    if old.pairs is None:
        direction = saddle.escape(problem, box, state, direction)
    # The filter compares values of one barrier function, so step A-3 empties it for a new one.
    afresh = (direction.barrier != old.barrier) | direction.escapes
    state = state._replace(memory=old._replace(filter=old.filter.emptied(afresh & ~old.is_restoring)))

    # Step A-5.
    line = search_line(problem, box, state, direction)
    outcome = line.outcome

    # Steps.
    memory = _next_memory(box, state, direction, line)
    if old.pairs is not None:
        memory = memory._replace(pairs=_next_pairs(problem, state, line, box.y(memory.at)))

    # Step A-9.
    def restore(_: tuple[Memory, Array]) -> tuple[Memory, Array]:
        return restoration.amend(box, state, direction, line, memory)

    has_failed = ~outcome.accepted & ~old.is_starting & ~state.is_settled
    memory, status = rarely(has_failed | old.is_restoring, restore, (memory, jnp.int32(RUNNING)))

    # A point that passes the KKT test may be a saddle, unless the Hessian there or just before needed no shift.
    is_no_saddle = (direction.shift == 0) | (state.is_settled & ~outcome.accepted)
    new = State(
        point=outcome.point,
        multipliers=box.y(memory.at),
        bound_multipliers=box.bound_multipliers(memory.at),
        memory=memory,
        may_stop=is_no_saddle & ~old.is_starting,
        is_close=jnp.bool_(True),
    )
    shown = old._replace(barrier=direction.barrier, task=jnp.where(direction.escapes, NEGATIVE_CURVATURE, old.task))
    info = Info(
        step_size=jnp.where(outcome.accepted, outcome.plan.size, 0),
        penalty=jnp.zeros_like(outcome.plan.size),
        counts=outcome.counts.plus(Counts(n_hess=int(old.pairs is None), n_qp=1)),
        record=record(shown, direction.shift, outcome.plan.corrections),
        status=status,
        full_step=box.x(direction.step),
    )
    return new.judged_as(state), info


def _next_memory(box: Box, state: State, direction: Direction, line: Line) -> Memory:
    """What a step leaves if it is no failure, and not in restoration."""
    old, plan, moved = state.memory, line.outcome.plan, line.outcome.accepted
    is_newtons = moved & ~old.is_starting
    is_ordinary = is_newtons & ~old.is_restoring
    was_cut = moved & (plan.cuts > 0)
    is_uncut = is_ordinary & ~was_cut
    waits = is_ordinary & safeguards.waits_for_convexity(direction.barrier, direction.shift, old.streaks.waited)
    streaks = Streaks(
        failed=jnp.where(moved, 0, old.streaks.failed),
        blocked=jnp.where(is_uncut & (plan.size < safeguards.SHORT_STEP), old.streaks.blocked + 1, 0),
        waited=jnp.where(waits, old.streaks.waited + 1, 0),
    )

    barrier = direction.barrier
    if old.longest_move is None:  # Otherwise it is mostly the ranges that keep a step short, and the damping rises.
        barrier *= jnp.where(safeguards.raises_barrier(streaks.blocked, barrier), safeguards.BARRIER_INCREASE, 1)
    # Section 3.9: if Newton's full step is negligible, the barrier problem is solved as well as rounding allows.
    is_solved = is_newtons & line.is_negligible & (plan.size == 1) & (direction.shift == 0)
    barrier = jnp.where(is_solved, next_barrier(state, direction.barrier), barrier)

    holds = safeguards.holds_barrier(is_uncut, plan.size) | waits

    damping = jnp.where(was_cut & old.is_restoring, old.damping, old.damping / restoration.DAMPING_FACTOR)
    if old.longest_move is not None:
        within_ranges = safeguards.damping_within_ranges(old.damping, plan.size, is_ordinary)
        damping = jnp.where(old.is_restoring, damping, within_ranges)

    filter = old.filter.add(line.before, is_ordinary & line.augments_filter)
    return old._replace(
        task=jnp.int32(NEWTON),
        at=_next_iterate(box, old, direction, line),
        logarithms=jnp.where(moved, plan.merits.logarithms, old.logarithms),
        barrier=barrier,
        holds_barrier=jnp.where(old.is_starting, old.holds_barrier, holds),
        shift=jnp.where(direction.shift > 0, direction.shift, old.shift),
        was_shifted=direction.shift > 0,
        damping=damping,
        streaks=streaks,
        escapes=old.escapes + direction.escapes,
        filter=filter.emptied(is_ordinary & (barrier != direction.barrier)),
    )


def _next_iterate(box: Box, old: Memory, direction: Direction, line: Line) -> Interior:
    """Step A-6. The equalities' multipliers take min(α_z, α^max), where the paper gives them α.

    So the limits hold them back as they do x, but a cut of the line search does not: poor multipliers may be its cause.
    """
    plan, barrier = line.outcome.plan, direction.barrier
    at = choose(line.outcome.accepted, line.at, old.at)
    primal = box.primal(at)

    # Equations (14b) and (14c), with (15b).
    moves = line.outcome.accepted & ~old.is_starting & ~direction.escapes
    size = box.step_sizes(old.at, plan.step, fraction_to_boundary(barrier)).dual
    y = jnp.where(moves, box.y(at) + jnp.minimum(size, line.largest) * box.y(plan.step), box.y(at))
    dual = jnp.where(moves, box.dual(at) + size * box.dual(plan.step), box.dual(at))
    dual = near_central_path(dual, barrier / primal)

    drops = safeguards.drops_multipliers(y, direction.gradient, direction.shift, plan.size) & ~old.is_restoring
    largest = jnp.maximum(safeguards.largest_multiplier(direction.gradient), barrier / primal)
    y = jnp.where(drops, 0, y)
    dual = jnp.where(drops, jnp.minimum(dual, largest), dual)
    return iterate_of(box, jnp.append(line.outcome.point.x, y), primal, dual)


def near_central_path(dual: Array, central: Array) -> Array:
    """(16): no dual may differ by more than κ_Σ from μ over its gap."""
    return jnp.clip(dual, central / LARGEST_DEVIATION, LARGEST_DEVIATION * central)


def _next_pairs(problem: Problem, state: State, line: Line, y: Array) -> Pairs:
    """Limited-memory BFGS, with the step and the change in ∇L over it."""
    old, new, weight = state.point, line.outcome.point, ~state.memory.is_restoring
    change = problem.lagrangian_gradient(new, y, weight) - problem.lagrangian_gradient(old, y, weight)
    is_newtons = line.outcome.accepted & ~state.memory.is_starting
    return when(is_newtons, lambda pairs: pairs.updated(new.x - old.x, change), state.memory.pairs)
