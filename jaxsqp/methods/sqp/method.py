"""SQP: its options, and one step.

A step solves the subproblem of `direction.py`, searches along it in `acceptance.py`, and updates the multipliers. What
goes wrong is left to `recovery.py`. docs/methods/sqp.md describes the whole.
"""

import dataclasses
from typing import ClassVar

from jax import Array

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.linalg.matrices import Matrix
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, vanishes
from jaxsqp.methods.hessians import HESSIANS
from jaxsqp.methods.sqp.acceptance import Merit, choose_merit, first_arc, search_arc
from jaxsqp.methods.sqp.direction import Direction, find_direction
from jaxsqp.methods.sqp.memory import ORDINARY, PROJECTION, RESTART, Memory, Recovery
from jaxsqp.methods.sqp.recovery import (
    SHORT_STEP,
    Event,
    Obstacles,
    Settings,
    highest_penalty,
    needs_attention,
    recover,
    with_tolerated_relaxation,
)
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import first_working_set, objective_curvature
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.result import RUNNING
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# An elastic step must remove this share of the infeasibility, or its penalty is too low.
LEAST_REDUCTION = 0.1
# One that removes this share of the linearised infeasibility is on its way out of the conflict.
GOOD_REDUCTION = 0.5
# After a first trial is accepted, the radius is at least this many times the step, so distant solutions are reached.
RADIUS_GROWTH = 4.0
# Multipliers that the Hessian has made this many times larger than the gradient warrants are not kept.
LARGEST_MULTIPLIER_RATIO = 3.0
# A change in the multipliers counts as small if it is less than this share of them.
SMALL_CHANGE = 0.3
# Beside the objective's slope, multipliers below this share are too small for their change to matter.
SMALL_MULTIPLIER = 1e-3
# One very short step must not make all the later ones short, so the radius shrinks by at most this factor.
RADIUS_SHRINKAGE = 10
# The penalty stays this many times above the multipliers, so that the step is the usual one. It falls when they do, by
# at most the second factor in a step.
PENALTY_MARGIN, PENALTY_DECAY = 10, 3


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

    takes_lifted: ClassVar[bool] = True
    takes_sparse: ClassVar[bool] = True
    may_rescale: ClassVar[bool] = True
    restarts_cheaply: ClassVar[bool] = True
    gives_full_step: ClassVar[bool] = True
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
        slopes = point.row_sizes(jnp.ones_like(point.x))
        has_slope = slopes > jnp.finfo(slopes.dtype).tiny ** 0.5
        memory = Memory(
            working_set=first_working_set(problem, start),
            weights=jnp.zeros_like(point.constraints),
            penalty=jnp.full_like(point.fun, self.first_penalty),
            radius=jnp.full_like(point.fun, self.first_radius),
            convexified_steps=jnp.int32(0),
            phase_steps=jnp.int32(0),
            first_scales=jnp.where(has_slope, jnp.minimum(slopes, 1), 1),
            recovery=Recovery.at_start(start),
        )
        return State.at(start, hessian=model.init(problem, start), memory=memory, may_stop=not model.measured)

    def conflict(self, problem: Problem, state: State) -> Array:
        """Restoration's multipliers."""
        return state.multipliers

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        weight = (~state.memory.recovery.restoring).astype(state.point.x.dtype)
        return self.step_with(problem, state, *HESSIANS[self.hessian].matrix(problem, state, weight))

    def step_with(self, problem: Problem, state: State, hessian: Matrix, counts: Counts) -> tuple[State, Info]:
        """The step for this matrix, which took so much work."""
        state = with_tolerated_relaxation(state)
        model, recovery = HESSIANS[self.hessian], state.memory.recovery
        weight = (~recovery.restoring).astype(state.point.x.dtype)

        # The subproblem and the line search.
        direction = find_direction(problem, state, hessian, weight, self.is_quadratic_program)
        merit = choose_merit(state, direction, weight)
        obstacles = _obstacles(state, direction, merit)
        first = first_arc(state, direction)
        begin = _is_worth_trying(state, direction, merit, obstacles)
        outcome = search_arc(problem, state, direction, merit, weight, first, begin)
        size = jnp.where(outcome.accepted, outcome.plan.size, 0)

        # The state that follows if all has gone well.
        is_passing = _conflict_is_passing(problem, state, direction, outcome)
        multipliers = jnp.where(is_passing, state.multipliers, _multipliers(problem, state, direction, outcome, weight))
        working_set = choose(is_passing, state.memory.working_set, direction.solution.working_set)
        memory = self._next_memory(state.memory, direction, merit, size, first.size)
        ordinary = State(
            point=outcome.point,
            multipliers=multipliers,
            bound_multipliers=direction.solution.bound_multipliers,
            hessian=model.update(problem, state, outcome.point, direction.solution.multipliers, weight),
            memory=memory._replace(working_set=working_set),
            may_stop=self._is_no_saddle(state, direction, multipliers) | (not model.measured),
        )

        # Recovery, if it has not.
        event = Event(direction=direction, outcome=outcome, obstacles=obstacles)
        settings = Settings(
            penalty=self.first_penalty,
            radius=self.first_radius,
            restarts=self.restarts,
            sees_curvature=model.measured,
            hessian=model.init(problem, Start.cold(outcome.point)._replace(multipliers=multipliers)),
        )

        def recovered(_: tuple[State, Array]) -> tuple[State, Array]:
            return recover(problem, settings, state, event, hessian, ordinary)

        new, status = when(needs_attention(state, event), recovered, (ordinary, jnp.int32(RUNNING)))

        record = {
            "convexified": direction.solution.convexified,
            "elastic": direction.solution.elastic,
            "corrections": outcome.plan.corrections,
            "restoring": recovery.restoring,
            "restarts": recovery.restarts,
            "task": recovery.task,
            "radius": state.memory.radius,
        }
        return new, Info(
            step_size=size,
            penalty=norm_inf(merit.weights),
            counts=counts.plus(outcome.counts).plus(Counts(n_qp=1)),
            record=record,
            status=status,
            curvature=objective_curvature(hessian, problem, state, weight) if model.measured else None,
            full_step=direction.step,
        )

    def _is_no_saddle(self, state: State, direction: Direction, multipliers: Array) -> Array:
        """Whether the Hessian needed no added curvature, and was formed with nearly the right multipliers."""
        change = norm_inf((multipliers - state.multipliers) * direction.scales)
        size = jnp.maximum(norm_inf(multipliers * direction.scales), SMALL_MULTIPLIER * direction.objective_scale)
        return ~direction.solution.convexified & ((change <= SMALL_CHANGE * size) | self.is_quadratic_program)

    def _next_memory(self, old: Memory, direction: Direction, merit: Merit, size: Array, first_size: Array) -> Memory:
        solution, length = direction.solution, size * direction.length
        shrunk = jnp.maximum(length, old.radius / RADIUS_SHRINKAGE)
        grown = jnp.maximum(old.radius, RADIUS_GROWTH * length)
        largest_multiplier = norm_inf(solution.multipliers * direction.scales) / direction.objective_scale
        penalty = jnp.maximum(PENALTY_MARGIN * largest_multiplier, old.penalty / PENALTY_DECAY)
        return old._replace(
            weights=merit.weights,
            penalty=jnp.clip(penalty, self.first_penalty, highest_penalty(size)),
            radius=jnp.where(size < first_size, shrunk, grown),
            convexified_steps=jnp.where(solution.convexified & (size == 1), old.convexified_steps + 1, 0),
            phase_steps=old.phase_steps + 1,
        )


def _obstacles(state: State, direction: Direction, merit: Merit) -> Obstacles:
    recovery = state.memory.recovery
    is_ordinary = recovery.task == ORDINARY
    vanished = vanishes(direction.step, state.point)
    promises_nothing = direction.usable & (vanished | (jnp.abs(merit.predicted) <= merit.noise))
    stationary = is_ordinary & jnp.where(recovery.restoring, promises_nothing, state.is_settled)

    reduces_little = direction.reduction < LEAST_REDUCTION * direction.infeasibility
    is_too_elastic = direction.usable & direction.solution.elastic & reduces_little
    may_raise = is_ordinary & ~recovery.restoring & (state.memory.penalty < highest_penalty(direction.step))
    penalty_too_small = is_too_elastic & may_raise & ~stationary
    return Obstacles(stationary=stationary, penalty_too_small=penalty_too_small, vanished=vanished)


def _is_worth_trying(state: State, direction: Direction, merit: Merit, obstacles: Obstacles) -> Array:
    """Whether to search along the direction at all. Each task has its own sign of promise."""
    recovery = state.memory.recovery
    descends = ~obstacles.stationary & ~obstacles.penalty_too_small & (merit.predicted > -merit.noise)
    of_other_tasks = jnp.where(recovery.task == PROJECTION, direction.solution.solved, direction.curvature < 0)
    is_promising = jnp.where(recovery.task == ORDINARY, descends, of_other_tasks) | recovery.jumps
    return (recovery.task == RESTART) | (direction.usable & ~obstacles.vanished & is_promising)


def _multipliers(problem: Problem, state: State, direction: Direction, outcome: Outcome, weight: Array) -> Array:
    """λ + α(λ_QP − λ), or else the multipliers that fit the gradient at the new point."""
    solution, scales = direction.solution, direction.scales
    size = jnp.where(outcome.accepted, outcome.plan.size, 1)
    blended = state.multipliers + size * (solution.multipliers - state.multipliers)
    correction = solution.response @ problem.lagrangian_gradient(outcome.point, blended, weight)
    fitted = blended - correction

    largest = norm_inf(blended * scales)
    # After a full step the fit is a Newton correction, which often saves the last iteration.
    is_close = (size == 1) & (norm_inf(correction * scales) < SMALL_CHANGE * largest)
    # Large multipliers need more added curvature, which makes them larger still. And the first ones come from a Hessian
    # without the constraints' curvature.
    is_suspect = solution.convexified | _has_no_multipliers(state)
    is_inflated = is_suspect & (largest > LARGEST_MULTIPLIER_RATIO * norm_inf(fitted * scales))
    # After a very short step the blend would be the old multipliers, which may be why it was short.
    refits = outcome.accepted & (is_close | is_inflated | (size < SHORT_STEP))
    is_negligible = direction.length <= epsilon(size) * jnp.maximum(1, norm_inf(state.point.x))
    return problem.with_right_signs(jnp.where(is_negligible | refits, fitted, blended))


def _has_no_multipliers(state: State) -> Array:
    return norm_inf(state.multipliers) == 0


def _conflict_is_passing(problem: Problem, state: State, direction: Direction, outcome: Outcome) -> Array:
    """Whether an early step was elastic and yet went well, so that probably only the linearisations conflict.

    Its multipliers are as large as the penalty, and its working set is that of the conflict. Both would take several
    steps to forget, so neither is kept. Later in a solve, or after a poorer step, a conflict is too often real.
    """
    is_early = _has_no_multipliers(state) & ~state.memory.recovery.restoring
    promised = direction.reduction >= GOOD_REDUCTION * direction.infeasibility
    infeasibility = jnp.sum(problem.violations(outcome.point.constraints) / direction.scales)
    delivered = (outcome.plan.size == 1) & (infeasibility < (1 - LEAST_REDUCTION) * direction.infeasibility)
    return direction.solution.elastic & is_early & promised & delivered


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
