"""The interior-point method: its options, and one step."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import when
from jaxsqp.linalg.sparse import Pattern, Sparse
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.filter import Filter
from jaxsqp.methods.hessians.exact import Exact
from jaxsqp.methods.hessians.limited_memory import Pairs
from jaxsqp.methods.interior_point import active_set, finish, newton, quadratic, restoration
from jaxsqp.methods.interior_point.direction import barrier_floor
from jaxsqp.methods.interior_point.finish import Finish
from jaxsqp.methods.interior_point.memory import (
    ACTIVE_SET,
    NEWTON,
    PREDICTOR_CORRECTOR,
    RELEASE,
    START,
    Memory,
    Restoration,
    Streaks,
    box_of,
    record,
)
from jaxsqp.methods.interior_point.start import first_iterate, is_warm
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_curvature
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.model.sparse import structure_of
from jaxsqp.result import RUNNING


class Phases(NamedTuple):
    """The states of the phases besides the line search. One that cannot be reached is None, and is not compiled."""

    quadratic: Any
    active_set: Any
    finish: Any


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
    may_rescale: ClassVar[bool] = True
    minds_flatness: ClassVar[bool] = True
    most_refinements: ClassVar[int] = 3

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "exact", "lbfgs"))

    def takes_hessians(self, model: Model) -> bool:
        has_second_derivatives = all(piece.function.has_second_derivatives for piece in model.pieces)
        return self.hessian == "exact" or (self.hessian == "auto" and has_second_derivatives)

    def init(self, problem: Problem, start: Start) -> State:
        model, x = problem.functions.model, start.point.x
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        at, barrier = first_iterate(problem, box_of(problem), start)
        filter = Filter.empty(jnp.maximum(1, problem.violations(start.point.constraints).sum()))
        pairs = None if self.takes_hessians(model) else Pairs.none(x)
        task = jnp.where(jnp.any(at.values[: x.size] != x), START, NEWTON).astype(jnp.int32)
        memory = Memory(
            task=task,
            at=at,
            barrier=barrier,
            holds_barrier=~is_warm(start),
            shift=zero,
            damping=zero,
            sizes=jnp.ones_like(start.multipliers),
            streaks=Streaks(none, none, none),
            escapes=none,
            filter=filter,
            restoration=Restoration(zero, zero, zero, zero + restoration.FIRST_SHARE),
            pairs=pairs,
        )
        first, has_limits = task, problem.has_bounds or problem.m > problem.n_eq
        phases = Phases(None, None, None)
        if pairs is None and structure_of(model).is_quadratic:
            task, phases = jnp.int32(PREDICTOR_CORRECTOR), phases._replace(quadratic=quadratic.begin(problem, start))
        if pairs is None and (start.has_estimates or has_limits):
            # The phase moves x, so the line search has to go back to its own first point.
            fallback = jnp.where(task == first, START, task)
            phases = phases._replace(active_set=active_set.begin(problem, start, fallback))
            task = jnp.where(is_warm(start), ACTIVE_SET, task)
        if pairs is None and has_limits:
            phases = phases._replace(finish=Finish.at_start(start))
        return State(*start[:3], None, (memory._replace(task=task), phases), may_stop=is_warm(start))

    def conflict(self, problem: Problem, state: State) -> Array:
        """Restoration's multipliers."""
        return state.multipliers

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        memory, phases = state.memory
        state = state._replace(memory=memory)
        if phases.finish is None:
            new, phases, info = self._step_of_phase(problem, state, phases)
        else:
            new, phases, info = self._step_or_finish(problem, state, phases)
        return new._replace(memory=(new.memory, phases)), info

    def _step_or_finish(self, problem: Problem, state: State, phases: Phases) -> tuple[State, Phases, Info]:
        """The barrier's phases may not stop until the last phase has been tried."""

        def begin(pair: tuple[State, Phases]) -> tuple[State, Phases]:
            state, phase, last = finish.begin(problem, pair[0], pair[1].active_set, pair[1].finish)
            return state, pair[1]._replace(active_set=phase, finish=last)

        is_due, was_on = phases.finish.is_due(state), phases.finish.is_on
        state, phases = when(is_due, begin, (state, phases))
        is_on, most_steps = is_due | was_on, finish.MOST_STEPS + (phases.quadratic is None)
        has_failed = was_on & (phases.finish.steps >= most_steps) & ~state.passes
        new, phases, info = self._step_of_phase(problem, state, phases, has_failed)

        of_barrier = state.memory.task != ACTIVE_SET
        last = phases.finish._replace(
            is_ready=of_barrier & new.may_stop & new.is_close,
            is_spent=(info.record["barrier"] <= 2 * barrier_floor(info.step_size)) & (info.step_size > 0.9),
            steps=phases.finish.steps + is_on,
        )
        new = new._replace(may_stop=jnp.where(of_barrier, new.may_stop & last.is_over, new.may_stop | is_on))
        new, last = when(is_on & (info.step_size == 0), lambda pair: finish.go_back(*pair), (new, last))
        return new, phases._replace(finish=last), info

    def _step_of_phase(
        self, problem: Problem, state: State, phases: Phases, stays: Array | bool = False
    ) -> tuple[State, Phases, Info]:
        """The step of the phase that the task belongs to, or none at all if it `stays`."""
        task, one = state.memory.task, jnp.ones_like(state.point.fun)
        on_active_set = (task == ACTIVE_SET) | (task == RELEASE)
        # The phases share one evaluation of the Hessian, so that it is compiled once.
        weight = jnp.where(on_active_set | ~state.memory.restoration.is_on, one, 0)
        multipliers = jnp.where(on_active_set, state.multipliers, state.memory.at.values[problem.n :])
        hessian: Any = None
        if state.memory.pairs is not None:
            hessian = Sparse(jnp.zeros_like(state.point.x), Pattern.identity(problem.n))
        elif phases.quadratic is None:
            hessian = Exact().matrix(problem, state._replace(multipliers=multipliers), weight)[0]

        def matrix() -> Sparse:
            return phases.quadratic.program.hessian * (weight * phases.quadratic.unit) if hessian is None else hessian

        # With linear constraints, the violation has no local minimum that is not global.
        may_release = phases.quadratic is None and problem.has_bounds
        may_release = may_release and phases.active_set is not None and phases.active_set.may_release is not None

        def line_search() -> tuple[State, Phases, Info]:
            new, info = newton.step(problem, state, matrix())
            if may_release:
                new = active_set.release_if_trapped(new, phases.active_set)
            return new.judged_as(state), phases, info

        def predictor_corrector() -> tuple[State, Phases, Info]:
            new, phase, info = quadratic.step(problem, state, phases.quadratic)
            return new, phases._replace(quadratic=phase), info

        def held() -> tuple[State, Phases, Info]:
            new, phase, info = active_set.step(problem, state, phases.active_set, matrix())
            if may_release:
                new = when(task == RELEASE, cold, new)
            return new, phases._replace(active_set=phase), info

        def cold(new: State) -> State:
            zeros = jnp.zeros_like(new.multipliers), jnp.zeros_like(new.bound_multipliers)
            start = Start(new.point, *zeros, None, has_estimates=False)
            memory = self.init(problem, start).memory[0]
            return State(*start[:3], None, memory, jnp.bool_(False), jnp.bool_(True)).judged_as(state)

        def stay() -> tuple[State, Phases, Info]:
            counts, shown = Counts().plus(Counts()), record(state.memory, 0 * one, 0)
            curvature = objective_curvature(matrix(), problem, state)
            return state, phases, Info(0 * one, 0 * one, counts, shown, jnp.int32(RUNNING), curvature)

        branches, which = [line_search], jnp.int32(0)
        for phase, branch, applies in (
            (phases.quadratic, predictor_corrector, task == PREDICTOR_CORRECTOR),
            (phases.active_set, held, on_active_set),
            (phases.finish, stay, stays),
        ):
            if phase is not None:
                which = jnp.where(applies, len(branches), which)
                branches.append(branch)
        return lax.switch(which, branches)
