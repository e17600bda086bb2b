"""SQP: its options, and one step."""

import dataclasses
import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg.matrices import Matrix
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, vanishes
from jaxsqp.methods.hessians import HESSIANS
from jaxsqp.methods.sqp.acceptance import Arc, Merit, choose_merit, first_size, search_arc
from jaxsqp.methods.sqp.direction import Direction, find_direction
from jaxsqp.methods.sqp.memory import ORDINARY, PROJECTION, RESTART, Memory, Recovery
from jaxsqp.methods.sqp.recovery import SHORT_STEP, Event, Settings, highest_penalty, needs_attention, recover
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import first_working_set, objective_curvature
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.result import RUNNING
from jaxsqp.tolerances import epsilon

# An elastic step must remove this share of the infeasibility, or its penalty is too low.
LEAST_REDUCTION = 0.1
# After a first trial is accepted, the radius is at least this many times the step, so distant solutions are reached.
RADIUS_GROWTH = 4.0
# Multipliers that the Hessian has made this many times larger than the gradient warrants are not kept.
LARGEST_MULTIPLIER_RATIO = 3.0
# A change in the multipliers counts as small if it is less than this share of them.
SMALL_CHANGE = 0.3


@dataclasses.dataclass(frozen=True)
class SQP(Method):
    """Line-search SQP on an elastic subproblem, with a restoration phase.

    Attributes:
        hessian: `"exact"` takes second derivatives by autodiff, converges quadratically and leaves
            saddles. `"bfgs"`, `"finite-difference"` and `"garcia-palomares"` take first derivatives only;
            of those, only `"finite-difference"` leaves saddles.
        restarts: how many other points to try when restoration ends at a local minimum of the
            violation. With 0, `INFEASIBLE` is reported at the first.
    """

    hessian: str = "exact"
    restarts: int = 4

    takes_sparse: ClassVar[bool] = True
    may_rescale: ClassVar[bool] = True
    first_penalty: ClassVar[float] = 1e2
    first_radius: ClassVar[float] = 2.0
    is_quadratic_program: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, HESSIANS)
        if type(self.restarts) is not int or not 0 <= self.restarts <= 1000:
            raise ValueError(f"SQP: restarts must be a Python integer from 0 to 1000, not {self.restarts!r}.")

    def takes_hessians(self, model: Model) -> bool:
        return self.hessian == "exact"

    def init(self, problem: Problem, start: Start) -> State:
        point, model = start.point, HESSIANS[self.hessian]
        one, rows, still = jnp.ones_like(point.fun), jnp.zeros_like(point.constraints), jnp.zeros_like(point.x)
        zero, no = jnp.int32(0), jnp.bool_(False)
        warm = jnp.any(start.multipliers != 0) | jnp.any(start.bound_multipliers != 0)
        recovery = Recovery(
            jnp.int32(ORDINARY), still, no, one, rows, rows, no, zero, zero, zero, zero, no, no, warm, still
        )
        scales = point.row_sizes(jnp.ones_like(point.x))
        scales = jnp.where(scales > jnp.finfo(scales.dtype).tiny ** 0.5, jnp.minimum(scales, 1), 1)
        penalty, radius = self.first_penalty * one, self.first_radius * one
        memory = Memory(first_working_set(problem, start), rows, penalty, radius, zero, zero, scales, recovery)
        return State(*start[:3], model.init(problem, start), memory, may_stop=not model.measured)

    def conflict(self, problem: Problem, state: State) -> Array:
        """Restoration's multipliers."""
        return state.multipliers

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        weight = (~state.memory.recovery.restoring).astype(state.point.x.dtype)
        return self.step_with(problem, state, *HESSIANS[self.hessian].matrix(problem, state, weight))

    def step_with(self, problem: Problem, state: State, hessian: Matrix, counts: Counts) -> tuple[State, Info]:
        """The step for this matrix, which took so much work."""
        model, recovery, x = HESSIANS[self.hessian], state.memory.recovery, state.point.x
        weight = (~recovery.restoring).astype(x.dtype)
        direction = find_direction(problem, state, hessian, weight, self.is_quadratic_program)
        merit = choose_merit(state, direction, weight)
        begin, *reasons = _worth_trying(state, direction, merit)
        first = Arc(first_size(state, direction), jnp.zeros_like(x), jnp.int32(0))
        outcome = search_arc(problem, state, direction, merit, weight, first, begin)
        size = jnp.where(outcome.accepted, outcome.plan.size, 0)

        multipliers = _multipliers(problem, state, direction, outcome, weight)
        ordinary = State(
            outcome.point,
            multipliers,
            direction.solution.bound_multipliers,
            model.update(problem, state, outcome.point, direction.solution.multipliers, weight),
            self._memory(state.memory, direction, merit, size, first.size),
            may_stop=self._is_no_saddle(state, direction, multipliers) | (not model.measured),
        )
        event = Event(direction, outcome, *reasons)
        blank = model.init(problem, Start(*ordinary[:3], None))
        settings = Settings(self.first_penalty, self.first_radius, self.restarts, model.measured, blank)
        amend = functools.partial(recover, problem, settings, state, event, hessian)
        new, status = when(needs_attention(state, event), lambda pair: amend(pair[0]), (ordinary, jnp.int32(RUNNING)))

        record = {
            "convexified": direction.solution.convexified,
            "elastic": direction.solution.elastic,
            "corrections": outcome.plan.corrections,
            "restoring": recovery.restoring,
            "restarts": recovery.restarts,
            "task": recovery.task,
            "radius": state.memory.radius,
        }
        curvature = objective_curvature(hessian, problem, state, weight) if model.measured else None
        counts = counts.plus(outcome.counts).plus(Counts(n_qp=1))
        return new, Info(size, norm_inf(merit.weights), counts, record, status, curvature)

    def _is_no_saddle(self, state: State, direction: Direction, multipliers: Array) -> Array:
        """Whether the Hessian needed no added curvature, and was formed with nearly the right multipliers."""
        change = norm_inf((multipliers - state.multipliers) * direction.scales)
        size = jnp.maximum(norm_inf(multipliers * direction.scales), 1e-3 * direction.objective_scale)
        return ~direction.solution.convexified & ((change <= SMALL_CHANGE * size) | self.is_quadratic_program)

    def _memory(self, old: Memory, direction: Direction, merit: Merit, size: Array, first: Array) -> Memory:
        solution, taken = direction.solution, size * direction.length
        # One very short step must not make all the later ones short.
        shrunk, grown = jnp.maximum(taken, old.radius / 10), jnp.maximum(old.radius, RADIUS_GROWTH * taken)
        # The penalty stays well above the multipliers, so that the step is the usual one, and falls when they do.
        needed = norm_inf(solution.multipliers * direction.scales) / direction.objective_scale
        return old._replace(
            working_set=solution.working_set,
            weights=merit.weights,
            penalty=jnp.clip(jnp.maximum(10 * needed, old.penalty / 3), self.first_penalty, highest_penalty(size)),
            radius=jnp.where(size < first, shrunk, grown),
            convexified_steps=jnp.where(solution.convexified & (size == 1), old.convexified_steps + 1, 0),
            phase_steps=old.phase_steps + 1,
        )


def _worth_trying(state: State, direction: Direction, merit: Merit) -> tuple[Array, Array, Array, Array]:
    """Whether to search at all, then the three reasons not to that `Event` holds."""
    recovery, solution = state.memory.recovery, direction.solution
    ordinary, vanished = recovery.task == ORDINARY, vanishes(direction.step, state.point)
    stuck = direction.usable & (vanished | (jnp.abs(merit.predicted) <= merit.noise))
    stationary = ordinary & jnp.where(recovery.restoring, stuck, state.passes)
    weak = direction.usable & solution.elastic & (direction.reduction < LEAST_REDUCTION * direction.infeasibility)
    may_raise = ordinary & ~recovery.restoring & (state.memory.penalty < highest_penalty(direction.step))
    penalty_too_small = weak & may_raise & ~stationary
    descends = ~stationary & ~penalty_too_small & (merit.predicted > -merit.noise)
    promising = jnp.where(
        ordinary, descends, jnp.where(recovery.task == PROJECTION, solution.solved, direction.curvature < 0)
    )
    begin = (recovery.task == RESTART) | (direction.usable & ~vanished & (promising | recovery.jumps))
    return begin, stationary, penalty_too_small, vanished


def _multipliers(problem: Problem, state: State, direction: Direction, outcome: Outcome, weight: Array) -> Array:
    """The subproblem's multipliers, or else those that fit the gradient at the new point."""
    solution, scales = direction.solution, direction.scales
    size = jnp.where(outcome.accepted, outcome.plan.size, 1)
    blended = state.multipliers + size * (solution.multipliers - state.multipliers)
    correction = solution.response @ problem.lagrangian_gradient(outcome.point, blended, weight)
    fitted, largest = blended - correction, norm_inf(blended * scales)
    # After a full step the fit is a Newton correction, which often saves the last iteration.
    close = (size == 1) & (norm_inf(correction * scales) < SMALL_CHANGE * largest)
    # Large multipliers need more added curvature, which makes them larger still.
    inflated = solution.convexified & (largest > LARGEST_MULTIPLIER_RATIO * norm_inf(fitted * scales))
    # After a very short step the blend would be the old multipliers, which may be why it was short.
    refit = outcome.accepted & (close | inflated | (size < SHORT_STEP))
    negligible = direction.length <= epsilon(size) * jnp.maximum(1, norm_inf(state.point.x))
    chosen = jnp.where(negligible | refit, fitted, blended)
    return jnp.where(problem.is_equality, chosen, jnp.maximum(chosen, 0))


@dataclasses.dataclass(frozen=True)
class OneStep(SQP):
    """For a quadratic program, which equals its own model: no caution, and no other minimum of the violation."""

    restarts: int = 0

    first_penalty: ClassVar[float] = 1e5
    first_radius: ClassVar[float] = 1e4
    is_quadratic_program: ClassVar[bool] = True


@dataclasses.dataclass(frozen=True)
class SparseSQP(SQP):
    """For a problem too large for dense matrices. Its subproblems are solved by an interior-point method."""

    needs_sparse: ClassVar[bool] = True
    minds_flatness: ClassVar[bool] = True
