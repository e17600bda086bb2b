"""One step of the interior-point method's line-search phase."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.globalization.filter import Filter
from jaxsqp.methods.interior_point import restoration, saddle
from jaxsqp.methods.interior_point.acceptance import MOST_CUT_STEPS, Line, boundary_share, search_line
from jaxsqp.methods.interior_point.direction import Direction, find_direction, lower
from jaxsqp.methods.interior_point.memory import NEGATIVE_CURVATURE, NEWTON, START, Memory, Streaks, box_of, record
from jaxsqp.methods.interior_point.start import consistent
from jaxsqp.methods.state import Counts, Info, State
from jaxsqp.methods.subproblem import objective_curvature
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.result import RUNNING

# No dual may differ by more than this factor from the one that the barrier implies.
LARGEST_DEVIATION = 1e10
# After a short step with a shift, multipliers of over so many times the objective's slope are dropped.
LARGEST_MULTIPLIER = 1e2
# Steps that keep running into limits show that μ is too small for the distance still to go. So it may not fall after
# one shorter than LONG_STEP, and after so many shorter than SHORT_STEP it rises tenfold.
LONG_STEP, SHORT_STEP, MOST_BLOCKED_STEPS, LARGEST_BARRIER = 0.3, 0.1, 3, 1e3
# A row gets a new size when it has become this much flatter.
FLATTER = 1e-4


def step(problem: Problem, state: State, hessian: Sparse) -> tuple[State, Info]:
    state = _resized(problem, state)
    box, old, n, x = box_of(problem), state.memory, problem.n, state.point.x
    restoring, starting = old.restoration.is_on, old.task == START
    direction = find_direction(problem, box, state, hessian)
    if old.pairs is None:
        direction = saddle.escape(problem, box, state, direction)
    # The filter compares values of one barrier function, so a new one starts afresh.
    afresh = (direction.barrier != old.barrier) | direction.escapes | (old.streaks.cut >= MOST_CUT_STEPS)
    filter = choose(afresh & ~restoring, Filter.empty(old.filter.scale), old.filter)
    line = search_line(problem, box, state, direction, filter)
    point, plan, moved = line.outcome[:3]

    memory = _memory(box, state, direction, line, filter, afresh)
    if old.pairs is not None:
        y = memory.at.values[n:]
        before, after = (problem.lagrangian_gradient(each, y, ~restoring) for each in (state.point, point))
        pairs = when(moved & ~starting, lambda pairs: pairs.updated(point.x - x, after - before), old.pairs)
        memory = memory._replace(pairs=pairs)
    amend = functools.partial(restoration.amend, box, state, direction, line)
    in_trouble = restoring | (~moved & ~starting & ~state.passes)
    memory, status = when(in_trouble, lambda pair: amend(pair[0]), (memory, jnp.int32(RUNNING)))

    # A point that passes the KKT test may be a saddle, unless the Hessian there or just before needed no shift.
    may_stop = ~starting & ((direction.shift == 0) | (state.passes & ~moved))
    shown = old._replace(barrier=direction.barrier, task=jnp.where(direction.escapes, NEGATIVE_CURVATURE, old.task))
    info = Info(
        jnp.where(moved, plan.size, 0),
        jnp.zeros_like(plan.size),
        line.outcome.counts.plus(Counts(n_hess=int(old.pairs is None), n_qp=1)),
        record(shown, direction.shift, plan.corrections),
        status,
        objective_curvature(hessian, problem, state, ~restoring),
    )
    return State(
        point, memory.at.values[n:], box.bound_multipliers(memory.at), None, memory, may_stop, jnp.bool_(True)
    ), info


def _resized(problem: Problem, state: State) -> State:
    """A row that was steep at the start, as near a pole, would otherwise be lost in the others' rounding later.

    No row is made larger than in the user's units, since one whose gradient vanishes at the solution must stay flat.
    """
    old, least = state.memory, jnp.minimum(1, 1 / problem.scaling.constraints)

    def resize(old: Memory) -> Memory:
        sizes = jnp.maximum(state.point.row_sizes(jnp.ones_like(state.point.x)), least)
        flatter = sizes < FLATTER * old.sizes
        filter = choose(flatter.any(), Filter.empty(old.filter.scale), old.filter)
        return old._replace(sizes=jnp.where(flatter, sizes, old.sizes), filter=filter)

    return state._replace(memory=when(jnp.any(least < FLATTER * old.sizes) & ~old.restoration.is_on, resize, old))


def _memory(box: Box, state: State, direction: Direction, line: Line, filter: Filter, afresh: Array) -> Memory:
    """What an ordinary step leaves."""
    old, (_, plan, moved) = state.memory, line.outcome[:3]
    ordinary, cut = moved & (old.task != START) & ~old.restoration.is_on, moved & (plan.cuts > 0)
    blocked = jnp.where(ordinary & ~cut & (plan.size < SHORT_STEP), old.streaks.blocked + 1, 0)
    rises = (blocked > 0) & (blocked % MOST_BLOCKED_STEPS == 0) & (direction.barrier < LARGEST_BARRIER)
    # If Newton's full step is negligible, the barrier problem is solved as well as rounding allows.
    solved = line.negligible & moved & (old.task != START) & (plan.size == 1) & (direction.shift == 0)
    barrier = jnp.where(solved, lower(state, direction.barrier), jnp.where(rises, 10, 1) * direction.barrier)
    filter = filter.add(line.before, ordinary & line.augments)
    return old._replace(
        task=jnp.int32(NEWTON),
        at=_iterate(box, old, direction, line),
        barrier=barrier,
        holds_barrier=jnp.where(old.task == START, old.holds_barrier, ordinary & ~cut & (plan.size < LONG_STEP)),
        shift=jnp.where(direction.shift > 0, direction.shift, old.shift),
        damping=jnp.where(cut & old.restoration.is_on, old.damping, old.damping / 10),
        streaks=Streaks(old.streaks.failed * ~moved, jnp.where(cut & ~afresh, old.streaks.cut + 1, 0), blocked),
        escapes=old.escapes + direction.escapes,
        filter=choose(ordinary & (barrier != direction.barrier), Filter.empty(filter.scale), filter),
    )


def _iterate(box: Box, old: Memory, direction: Direction, line: Line) -> Interior:
    """The new iterate with its multipliers."""
    plan, barrier, at = line.outcome.plan, direction.barrier, choose(line.outcome.accepted, line.at, old.at)
    moves = line.outcome.accepted & (old.task != START) & ~direction.escapes
    size = jnp.minimum(1, boundary_share(barrier) * box.reach(old.at, plan.step)[1])
    primal, dual = box.primal(at), jnp.where(moves, box.dual(at) + size * box.dual(plan.step), box.dual(at))
    dual = jnp.clip(dual, barrier / (LARGEST_DEVIATION * primal), LARGEST_DEVIATION * barrier / primal)
    y = jnp.where(moves, at.values + size * plan.step.values, at.values)[box.n :]
    # Large multipliers make the Hessian need a large shift, which makes them larger still.
    most = LARGEST_MULTIPLIER * jnp.maximum(1, norm_inf(direction.gradient))
    inflated = (direction.shift > 0) & (plan.size < SHORT_STEP) & (norm_inf(y) > most) & ~old.restoration.is_on
    y, dual = (
        jnp.where(inflated, 0, y),
        jnp.where(inflated, jnp.minimum(dual, jnp.maximum(most, barrier / primal)), dual),
    )
    return consistent(box, box.paired(jnp.append(line.outcome.point.x, y), primal, dual))
