"""The interior-point method: its options, and one step."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.backend.arrays import choose, norm_inf, when
from jaxsqp.globalization.filter import Filter
from jaxsqp.hessians.exact import Exact
from jaxsqp.hessians.limited_memory import Pairs
from jaxsqp.linalg.matrices import row_sums
from jaxsqp.linalg.sparse import Pattern, Sparse
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.interior_point import quadratic, restoration, saddle, warm
from jaxsqp.methods.interior_point.acceptance import MOST_SHORT_STEPS, Line, boundary_share, search_line
from jaxsqp.methods.interior_point.direction import Direction, find_direction, lower
from jaxsqp.methods.interior_point.memory import (
    ACTIVE_SET,
    NEGATIVE_CURVATURE,
    NEWTON,
    PREDICTOR_CORRECTOR,
    RELEASE,
    START,
    Memory,
    Restoration,
    box_of,
    record,
)
from jaxsqp.methods.interior_point.start import consistent, first_iterate, is_warm
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.model.sparse import structure_of
from jaxsqp.model.state import Counts, Info, Start, State
from jaxsqp.qp.barrier import Box, Interior
from jaxsqp.result import RUNNING

# No dual may differ by more than this factor from the one that the barrier implies.
LARGEST_DEVIATION = 1e10


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method):
    """A primal-dual interior-point method with a filter line search, on sparse matrices.

    Attributes:
        hessian: `"exact"` takes second derivatives by autodiff, and `"lbfgs"` uses limited-memory BFGS.
            `"auto"` is the first if JAX can take them, and otherwise the second.

    References:
        A. Wächter and L. T. Biegler, Mathematical Programming 106 (2006), 25–57.
    """

    hessian: str = "auto"

    needs_sparse: ClassVar[bool] = True
    most_refinements: ClassVar[int] = 3

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "exact", "lbfgs"))

    def is_exact(self, model: Model) -> bool:
        has_second_derivatives = all(piece.function.has_second_derivatives for piece in model.pieces)
        return self.hessian == "exact" or (self.hessian == "auto" and has_second_derivatives)

    def init(self, problem: Problem, start: Start) -> State:
        model, x = problem.functions.model, start.point.x
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        at, barrier = first_iterate(problem, box_of(problem), start)
        filter = Filter.empty(jnp.maximum(1, problem.violations(start.point.constraints).sum()))
        pairs = None if self.is_exact(model) else Pairs.none(x)
        task = jnp.where(jnp.any(at.values[: x.size] != x), START, NEWTON).astype(jnp.int32)
        memory = Memory(task, at, barrier, zero, zero, none, none, none, filter, Restoration(zero, zero, zero), pairs)
        # The phases that may come before the line search, by their tasks.
        phases: dict[int, Any] = {}
        if pairs is None and structure_of(model).is_quadratic:
            task, phases[PREDICTOR_CORRECTOR] = jnp.int32(PREDICTOR_CORRECTOR), quadratic.begin(problem, start)
        if pairs is None and start.has_estimates:
            # The phase moves x, so the line search has to go back to its own first point.
            phases[ACTIVE_SET] = warm.begin(problem, start, jnp.where(task == NEWTON, START, task))
            task = jnp.where(is_warm(start), ACTIVE_SET, task)
        return State(*start[:3], None, (memory._replace(task=task), phases), may_stop=is_warm(start))

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        (memory, phases), flags = state.memory, state[-4:]
        state = state._replace(memory=memory)

        def general() -> tuple[State, Info]:
            new, info = _newton_step(problem, state)
            if may_release:
                new = warm.release_if_trapped(new, phases[ACTIVE_SET])
            return State(*new[:-4], *flags)._replace(memory=(new.memory, phases)), info

        def of_phase(task: int) -> tuple[State, Info]:
            new, phase, info = _PHASES[task](problem, state, phases[task])
            if may_release:
                new = when(memory.task == RELEASE, cold, new)
            return new._replace(memory=(new.memory, phases | {task: phase})), info

        def cold(new: State) -> State:
            start = Start(new.point, *map(jnp.zeros_like, new[1:3]), None, has_estimates=False)
            return State(*start[:3], None, self.init(problem, start).memory[0], jnp.bool_(False), *flags)

        # With linear constraints, the violation has no local minimum that is not global.
        may_release = list(phases) == [ACTIVE_SET] and problem.has_bounds
        own = jnp.where(memory.task == RELEASE, ACTIVE_SET, memory.task)
        which = sum((own == task) * jnp.int32(place) for place, task in enumerate(phases, 1))
        return lax.switch(which, [general, *(functools.partial(of_phase, task) for task in phases)])


_PHASES: dict[int, Any] = {PREDICTOR_CORRECTOR: quadratic.step, ACTIVE_SET: warm.step}


def _newton_step(problem: Problem, state: State) -> tuple[State, Info]:
    box, old, n, x = box_of(problem), state.memory, problem.n, state.point.x
    restoring, starting = old.restoration.is_on, old.task == START
    hessian: Any
    if old.pairs is None:
        hessian, counts = Exact().matrix(
            problem, state._replace(multipliers=old.at.values[n:]), (~restoring).astype(x.dtype)
        )
    else:
        hessian, counts = Sparse(jnp.zeros_like(x), Pattern.identity(n)), Counts()
    direction = find_direction(problem, box, state, hessian)
    if old.pairs is None:
        direction = saddle.escape(box, state, direction)
    # The filter compares values of one barrier function, so a new one starts afresh.
    afresh = ~restoring & (
        (direction.barrier != old.barrier) | direction.escapes | (old.short_steps >= MOST_SHORT_STEPS)
    )
    filter = choose(afresh, Filter.empty(old.filter.scale), old.filter)
    line = search_line(problem, box, state, direction, filter)
    point, plan, moved = line.outcome[:3]

    at = _iterate(box, state, direction, line)
    cut = moved & (plan.cuts > 0)
    memory = old._replace(
        task=jnp.int32(NEWTON),
        at=at,
        barrier=jnp.where(
            line.negligible & moved & ~starting & (plan.size == 1) & (direction.shift == 0),
            lower(state, direction.barrier),
            direction.barrier,
        ),
        shift=jnp.where(direction.shift > 0, direction.shift, old.shift),
        damping=jnp.where(cut & restoring, old.damping, old.damping / 10),
        failures=jnp.where(moved, 0, old.failures),
        short_steps=jnp.where(cut & ~afresh, old.short_steps + 1, 0),
        escapes=old.escapes + direction.escapes,
        filter=filter.add(line.before, moved & line.augments & ~restoring & ~starting),
    )
    if old.pairs is not None:
        before, after = (problem.lagrangian_gradient(each, at.values[n:], ~restoring) for each in (state.point, point))
        memory = memory._replace(
            pairs=when(moved & ~starting, lambda p: p.updated(point.x - x, after - before), old.pairs)
        )
    amend = functools.partial(restoration.amend, box, state, direction, line)
    memory, status = when(
        (~moved & ~starting & ~state.passes) | restoring, lambda pair: amend(pair[0]), (memory, jnp.int32(RUNNING))
    )

    # A point that passes the KKT test may be a saddle, unless the Hessian there or just before needed no shift.
    may_stop = ~starting & ((direction.shift == 0) | (state.passes & ~moved))
    new = State(point, memory.at.values[n:], box.bound_multipliers(memory.at), None, memory, may_stop)
    info = Info(
        jnp.where(moved, plan.size, 0),
        jnp.zeros_like(plan.size),
        counts.plus(line.outcome.counts).plus(Counts(n_qp=1)),
        record(
            old._replace(barrier=direction.barrier, task=jnp.where(direction.escapes, NEGATIVE_CURVATURE, old.task)),
            direction.shift,
            plan.corrections,
        ),
        status,
        row_sums(hessian * x) * _objective_share(state),
    )
    return new, info


def _objective_share(state: State) -> Array:
    """The part of the Lagrangian's Hessian that the objective can account for."""
    objective, constraints = norm_inf(state.point.gradient), norm_inf(state.multipliers)
    return jnp.where(constraints > objective, objective / constraints, 1) * ~state.memory.restoration.is_on


def _iterate(box: Box, state: State, direction: Direction, line: Line) -> Interior:
    """The new iterate with its multipliers."""
    old, plan, barrier = state.memory, line.outcome.plan, direction.barrier
    at = choose(line.outcome.accepted, line.at, old.at)
    moves = line.outcome.accepted & (old.task != START) & ~direction.escapes
    size = jnp.minimum(1, boundary_share(barrier) * box.reach(old.at, plan.step)[1])
    primal, dual = box.primal(at), jnp.where(moves, box.dual(at) + size * box.dual(plan.step), box.dual(at))
    dual = jnp.clip(dual, barrier / (LARGEST_DEVIATION * primal), LARGEST_DEVIATION * barrier / primal)
    y = jnp.where(moves, at.values + plan.size * plan.step.values, at.values)[box.n :]
    return consistent(box, box.paired(jnp.append(line.outcome.point.x, y), primal, dual))
