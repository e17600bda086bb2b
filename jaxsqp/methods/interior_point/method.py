"""The interior-point method: its options, and one step."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxsqp.arrays import rarely, when
from jaxsqp.linalg.sparse import Pattern, Sparse
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.hessians.exact import Exact
from jaxsqp.methods.hessians.limited_memory import Pairs
from jaxsqp.methods.interior_point import active_set, finish, newton, quadratic
from jaxsqp.methods.interior_point.memory import ACTIVE_SET, PREDICTOR_CORRECTOR, RELEASE, START, Memory, record
from jaxsqp.methods.interior_point.start import first_memory
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_curvature
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.model.sparse import structure_of
from jaxsqp.result import RUNNING
from jaxsqp.tracing import jnp, lax


class Phases(NamedTuple):
    """The states of the phases besides Algorithm A. One that cannot be reached is None, and is not compiled."""

    quadratic: Any = None
    active_set: Any = None
    finish: Any = None


class Kept(NamedTuple):
    """`State.memory` between steps. Within a step it is the `Memory` alone."""

    memory: Memory
    phases: Phases


class Taken(NamedTuple):
    """A step of any phase."""

    state: State
    phases: Phases
    info: Info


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

    takes_lifted: ClassVar[bool] = True
    needs_sparse: ClassVar[bool] = True
    may_rescale: ClassVar[bool] = True
    gives_full_step: ClassVar[bool] = True
    minds_flatness: ClassVar[bool] = True
    most_refinements: ClassVar[int] = 3

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "exact", "lbfgs"))

    def takes_hessians(self, model: Model) -> bool:
        has_second_derivatives = all(piece.function.has_second_derivatives for piece in model.pieces)
        return self.hessian == "exact" or (self.hessian == "auto" and has_second_derivatives)

    def init(self, problem: Problem, start: Start) -> State:
        if not self.takes_hessians(problem.functions.model):
            kept = Kept(first_memory(problem, start, Pairs.none(start.point.x)), Phases())
        else:
            kept = _with_phases(problem, start, first_memory(problem, start, pairs=None))
        # A warm start that passes the KKT test is taken for the minimum that it was, without a factorisation.
        return State.at(start, memory=kept, may_stop=start.is_warm)

    def gains_in_any_units(self, state: State) -> Array | bool:
        memory, phases = state.memory
        return phases.quadratic is not None and (memory.task == PREDICTOR_CORRECTOR) & phases.quadratic.is_converging

    def conflict(self, problem: Problem, state: State) -> Array:
        """Restoration's multipliers."""
        return state.multipliers

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        phases, state = state.memory.phases, state._replace(memory=state.memory.memory)
        taken = (_step_of_phase if phases.finish is None else _step_or_finish)(problem, state, phases)
        return taken.state._replace(memory=Kept(taken.state.memory, taken.phases)), taken.info


def _with_phases(problem: Problem, start: Start, memory: Memory) -> Kept:
    """A warm start begins on its active set, and then a quadratic program with Mehrotra's steps."""
    has_limits = problem.has_bounds or problem.m > problem.n_eq
    task, phases = memory.task, Phases()
    # Those phases move x, so Algorithm A has to go back to its own first point after them.
    fallback = jnp.int32(START)
    if structure_of(problem.functions.model).is_quadratic:
        task = fallback = jnp.int32(PREDICTOR_CORRECTOR)
        phases = phases._replace(quadratic=quadratic.begin(problem, start))
    if start.has_estimates or has_limits:
        task = jnp.where(start.is_warm, ACTIVE_SET, task)
        phases = phases._replace(active_set=active_set.begin(problem, start, fallback))
    if has_limits:
        phases = phases._replace(finish=finish.Finish.at_start(start, is_quadratic=phases.quadratic is not None))
    return Kept(memory._replace(task=task), phases)


def _step_or_finish(problem: Problem, state: State, phases: Phases) -> Taken:
    def begin(_: tuple[State, Phases]) -> tuple[State, Phases]:
        finishing, phase, last = finish.begin(problem, state, phases.active_set, phases.finish)
        return finishing, phases._replace(active_set=phase, finish=last)

    is_due = finish.is_due(phases.finish, state)
    is_on = is_due | ((phases.finish.steps > 0) & ~phases.finish.is_over)
    has_failed = phases.finish.has_failed(state)
    before, begun = when(is_due, begin, (state, phases))
    taken = _step_of_phase(problem, before, begun, stays=has_failed)
    new, last = finish.after_step(before, taken.state, taken.info, taken.phases.finish, is_on)
    return Taken(new, taken.phases._replace(finish=last), taken.info)


def _step_of_phase(problem: Problem, state: State, phases: Phases, stays: Array | bool = False) -> Taken:
    """The step of the phase that the task belongs to, or none at all if it `stays`."""
    task = state.memory.task
    on_active_set = (task == ACTIVE_SET) | (task == RELEASE)
    weight = (on_active_set | ~state.memory.is_restoring).astype(state.point.x.dtype)
    hessian = _hessian(problem, state, phases, on_active_set, weight)
    # With linear constraints, the violation has no local minimum that is not global.
    is_warm = phases.active_set is not None and phases.active_set.may_release is not None
    may_release = is_warm and problem.has_bounds and phases.quadratic is None

    def algorithm_a() -> Taken:
        new, info = newton.step(problem, state, hessian)
        if may_release:
            new = active_set.release_if_trapped(new, phases.active_set)
        return Taken(new, phases, info)

    def predictor_corrector() -> Taken:
        new, phase, info = quadratic.step(problem, state, phases.quadratic)
        return Taken(new, phases._replace(quadratic=phase), info)

    def active_set_step() -> Taken:
        new, phase, info = active_set.step(problem, state, phases.active_set, hessian)
        if may_release:
            new = rarely(task == RELEASE, lambda new: _cold_start(problem, new), new)
        return Taken(new, phases._replace(active_set=phase), info)

    def no_step() -> Taken:
        zero, status = jnp.zeros_like(weight), jnp.int32(RUNNING)
        info = Info(
            step_size=zero,
            penalty=zero,
            counts=Counts.none(),
            record=record(state.memory),
            status=status,
            full_step=jnp.full_like(state.point.x, jnp.nan),
        )
        return Taken(state, phases, info)

    branches: list[Callable[[], Taken]] = [algorithm_a]
    which = jnp.int32(0)
    for phase, branch, applies in (
        (phases.quadratic, predictor_corrector, task == PREDICTOR_CORRECTOR),
        (phases.active_set, active_set_step, on_active_set),
        (phases.finish, no_step, stays),
    ):
        if phase is not None:
            which = jnp.where(applies, len(branches), which)
            branches.append(branch)
    taken = lax.switch(which, branches)

    # All of a quadratic program's curvature is the objective's.
    if phases.quadratic is None:
        curvature = objective_curvature(hessian, problem, state, weight)
    else:
        curvature = Curvature.of(hessian, problem, state.point.x)
    return taken._replace(info=taken.info._replace(curvature=curvature))


def _hessian(problem: Problem, state: State, phases: Phases, on_active_set: Array, weight: Array) -> Any:
    """∇²(weight·f + y'c). The phases share one evaluation, so that it is compiled once."""
    if state.memory.pairs is not None:
        return Sparse(jnp.zeros_like(state.point.x), Pattern.identity(problem.n))
    if phases.quadratic is not None:
        return phases.quadratic.hessian * weight
    multipliers = jnp.where(on_active_set, state.multipliers, state.memory.box.y(state.memory.at))
    # The barrier gives every row a multiplier, but one whose value is −∞ is a constant.
    is_free = problem.functions.model.rows.is_free(state.point.constraints * problem.scaling.constraints)
    multipliers = jnp.where(is_free, 0, multipliers)
    hessian, _ = Exact().matrix(problem, state._replace(multipliers=multipliers), weight)
    return hessian


def _cold_start(problem: Problem, state: State) -> State:
    """What follows a release."""
    start = Start.cold(state.point)
    memory = first_memory(problem, start, pairs=None)._replace(box=state.memory.box)
    return State.at(start, memory=memory, may_stop=jnp.bool_(False), is_close=jnp.bool_(True)).judged_as(state)
