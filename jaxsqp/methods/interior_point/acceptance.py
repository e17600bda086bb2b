"""Step A-5: the backtracking line search, with second-order corrections.

Three kinds of step use it, so that the functions are compiled once: an ordinary one, which the filter judges; one in
restoration, which must meet Armijo's condition; and the move inside the bounds at the start, which need only be finite.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import all_finite, norm_inf, when
from jaxsqp.methods.globalization.filter import Measures, Step
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, Outcome, Trial, search
from jaxsqp.methods.globalization.merit import ROUNDINGS, objective_rounding, row_rounding
from jaxsqp.methods.interior_point import safeguards
from jaxsqp.methods.interior_point.barrier_parameter import fraction_to_boundary
from jaxsqp.methods.interior_point.direction import Direction
from jaxsqp.methods.interior_point.memory import Memory
from jaxsqp.methods.interior_point.merits import (
    Merits,
    best_slacks,
    merits_at,
    row_residuals,
    row_weights,
    sum_of_logarithms,
)
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import LOWER, Box, Interior, StepSizes
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp

# p^max and κ_soc.
MOST_CORRECTIONS, CORRECTION_GAIN = 4, 0.99
# The constant of Armijo's condition in restoration.
ARMIJO = 1e-4
# Over this share of the resolution, a function changes at its minimum by a thousandth of its rounding.
NEGLIGIBLE_SHARE = 1 / 30
# A step that is too short to be measured must still promise to cut the rows' residuals to this share.
NEGLIGIBLE_STEP_GAIN = 0.9
# A distance of so many roundings of its bound still has three digits.
CLEAR_DISTANCE = 1e3


class Plan(NamedTuple):
    """A trial of this `size` along `step`, which is the direction's or a correction of it.

    Attributes:
        rows: c^soc, the rows' residual that a correction removes.
        infeasibility: that of the trial before.
        is_correction: whether this trial is for one.
        corrections, cuts: how many of each there have been.
        at, merits: the trial's iterate, with the old multipliers, and its merits; once it has been made.
    """

    size: Array
    step: Interior
    rows: Array
    infeasibility: Array
    is_correction: Array
    corrections: Array
    cuts: Array
    at: Interior
    merits: Merits


class Line(NamedTuple):
    """The outcome of a search.

    Attributes:
        at: the new iterate, with the old multipliers.
        before, after: θ and φ at the old point and the new. `at` and `after` mean nothing after a failure.
        augments_filter: whether the filter must keep the old point.
        is_negligible: whether the step was too short for its effect to be measured.
        slope: that of φ along the direction, or in restoration of its merit function.
        largest: α^max for the direction.
    """

    outcome: Outcome
    at: Interior
    before: Measures
    after: Measures
    augments_filter: Array
    is_negligible: Array
    slope: Array
    largest: Array


def search_line(problem: Problem, box: Box, state: State, direction: Direction) -> Line:
    line = _LineSearch.of(problem, box, state, direction)
    outcome = search(
        problem,
        state.point,
        line.first_plan(),
        locate=line.locate,
        accept=line.accepts,
        revise=line.revise,
        prepare=line.prepare,
        assess=line.assess,
        begin=line.is_worth_trying(),
        most_trials=line.most_trials(),
    )
    after = outcome.plan.merits.for_filter
    return Line(
        outcome=outcome,
        at=outcome.plan.at,
        before=line.start.for_filter,
        after=after,
        augments_filter=line.filter_step(outcome.plan, after).augments_filter,
        is_negligible=line.is_negligible,
        slope=line.slope,
        largest=line.largest,
    )


def largest_size(problem: Problem, box: Box, state: State, direction: Direction, step: Interior) -> Array:
    """α^max of (15a). In restoration the slacks do not limit it, since they are chosen anew at each point."""
    memory = state.memory
    step = step._replace(duals=step.duals * ~memory.is_restoring)
    size = box.step_sizes(memory.at, step, fraction_to_boundary(direction.barrier)).primal
    if memory.longest_move is None:
        return size
    return jnp.minimum(size, safeguards.size_within_ranges(problem, state, box.x(step)))


def is_negligible(problem: Problem, box: Box, state: State, step: Interior, rows: Array, of_move: Array) -> Array:
    """Section 3.9: whether the step is so short that the models are more exact than the functions' values.

    The paper asks for 10ε, twice in a row. `rows` is c + s, and `of_move` is J·d.
    """
    length = norm_inf(box.x(step) / problem.sizes(state.point.x))
    is_short = (length <= NEGLIGIBLE_SHARE * resolution(length)) & (norm_inf(of_move) <= resolution(length))
    gains = norm_inf(rows + of_move + box.slacks(step)) <= NEGLIGIBLE_STEP_GAIN * norm_inf(rows)
    return is_short & (state.memory.is_restoring | state.feasible | gains)


def may_correct(plan: Plan) -> Array:
    """Steps A-5.5 and A-5.9: corrections come before any cut, and are few."""
    return (plan.cuts == 0) & (plan.corrections < MOST_CORRECTIONS)


@dataclasses.dataclass(frozen=True, eq=False)
class _LineSearch:
    """What all the trials share.

    Attributes:
        start, rows: the merits and c + s at the line's start.
        slope: that of φ, or of restoration's merit function; and `rounding` is that function's rounding error.
        largest: α^max for the direction.
    """

    problem: Problem
    box: Box
    state: State
    direction: Direction
    start: Merits
    rows: Array
    slope: Array
    rounding: Array
    largest: Array
    is_negligible: Array

    @classmethod
    def of(cls, problem: Problem, box: Box, state: State, direction: Direction) -> "_LineSearch":
        point, memory, step = state.point, state.memory, direction.step
        rows = row_residuals(box, memory.at, point.constraints)
        logarithms = when(jnp.isnan(memory.logarithms), lambda _: sum_of_logarithms(box, memory.at), memory.logarithms)
        start = merits_at(memory, direction, jnp.zeros_like(point.x), point.fun, rows, logarithms)
        of_move = point.jacobian @ box.x(step)
        row_change = of_move + box.slacks(step)
        weighted_rows = row_weights(memory) * rows

        of_logarithms = jnp.where(box.present, box.primal(step) / box.primal(memory.at), 0).sum()
        slope = direction.gradient @ box.x(step) - direction.barrier * of_logarithms + weighted_rows @ row_change

        value = jnp.where(memory.is_restoring, start.of_restoration, start.for_filter.objective)
        of_rows = jnp.abs(weighted_rows) @ row_rounding(direction.rounding)
        of_terms = jnp.where(memory.is_restoring, of_rows, objective_rounding(point))
        return cls(
            problem=problem,
            box=box,
            state=state,
            direction=direction,
            start=start,
            rows=rows,
            slope=slope,
            rounding=ROUNDINGS * epsilon(slope) * jnp.abs(value) + of_terms,
            largest=largest_size(problem, box, state, direction, step),
            is_negligible=is_negligible(problem, box, state, step, rows, of_move),
        )

    @property
    def memory(self) -> Memory:
        return self.state.memory

    @property
    def is_ordinary(self) -> Array:
        return ~(self.memory.is_restoring | self.memory.is_starting)

    @property
    def first_size(self) -> Array:
        return jnp.where(self.memory.is_starting, 1, self.largest)

    def is_worth_trying(self) -> Array:
        """From a point that passes the KKT test, only the escape from a saddle is."""
        direction = self.direction
        is_usable = all_finite(*direction.step) & direction.factorisation.has_right_inertia
        must_move_inside = jnp.any(self.box.x(self.memory.at) != self.state.point.x)
        is_needed = direction.escapes | ~self.state.is_settled
        return jnp.where(self.memory.is_starting, must_move_inside, is_usable & is_needed)

    def first_plan(self) -> Plan:
        """Step A-5.1."""
        return Plan(
            size=self.first_size,
            step=self.direction.step,
            rows=self.rows,
            infeasibility=self.start.for_filter.infeasibility,
            is_correction=jnp.bool_(False),
            corrections=jnp.int32(0),
            cuts=jnp.int32(0),
            at=self.memory.at,
            merits=self.start,
        )

    def most_trials(self) -> Array:
        """Step A-5.10: as many as halving takes to reach α^min. Corrections count among them."""
        least = jnp.maximum(self.memory.filter.least_size(self.start.for_filter, self.slope), epsilon(self.slope))
        least = jnp.where(self.is_ordinary, least, noise(self.slope))
        return jnp.clip(jnp.log2(self.first_size / least) + 1, 1, MOST_TRIALS).astype(jnp.int32)

    def prepare(self, plan: Plan) -> Plan:
        """Step A-5.6: the corrected step (26), with its size (28)."""

        def correct(plan: Plan) -> Plan:
            step = self.direction.corrected(self.box, self.memory.at, plan.rows)
            return plan._replace(size=largest_size(self.problem, self.box, self.state, self.direction, step), step=step)

        return when(plan.is_correction, correct, plan)

    def locate(self, plan: Plan) -> Array:
        """Step A-5.2. If the model is not finite where the start was to be moved, a nearer point is tried."""
        x = self.state.point.x
        return x + plan.size * jnp.where(self.memory.is_starting, self.box.x(self.memory.at) - x, self.box.x(plan.step))

    def iterate_at(self, plan: Plan, trial: Trial) -> Interior:
        """The trial's x with its gaps and slacks, and the old multipliers."""
        box, memory = self.box, self.memory
        sizes = StepSizes(primal=jnp.where(memory.is_starting, 0, plan.size), dual=jnp.zeros_like(plan.size))
        moved = box.moved(memory.at, plan.step, sizes)
        values = jnp.append(trial.x, box.y(moved))

        # A gap is tracked by itself only where x is too near its bound to show it.
        distances = box.distances(values)
        is_clear = box.is_variable & (distances > CLEAR_DISTANCE * epsilon(values) * jnp.abs(box.limits))

        def of_restoration(_: Array) -> Array:
            return box.for_rows(best_slacks(trial.constraints, self.direction.barrier * memory.softness))

        room, stepped = box.for_rows(-trial.constraints), moved.duals[LOWER]
        slacks = jnp.where(safeguards.slack_follows_row(room, stepped), room, stepped)
        slacks = when(memory.is_restoring, of_restoration, slacks)
        return Interior(
            values=values,
            gaps=jnp.where(is_clear, distances, moved.gaps),
            duals=jnp.where(box.present & ~box.is_variable, slacks, moved.duals),
        )

    def assess(self, plan: Plan, trial: Trial) -> Plan:
        at, move = self.iterate_at(plan, trial), trial.x - self.state.point.x
        rows = row_residuals(self.box, at, trial.constraints)
        merits = merits_at(self.memory, self.direction, move, trial.fun, rows, sum_of_logarithms(self.box, at))
        return plan._replace(at=at, merits=merits)

    def nominal_size(self, plan: Plan) -> Array:
        """Step A-5.8: a correction is judged as the step that it corrects."""
        return jnp.where(plan.is_correction, self.largest, plan.size)

    def filter_step(self, plan: Plan, new: Measures) -> Step:
        """Section 3.10: φ is compared only up to rounding. That must not let a step that keeps θ as it is go on."""
        old = self.start.for_filter
        allowance = self.rounding * (self.state.feasible | (old.infeasibility == 0))
        new = new._replace(objective=new.objective - allowance)
        return Step(old=old, new=new, slope=self.slope, size=self.nominal_size(plan))

    def accepts(self, plan: Plan, trial: Trial) -> Array:
        memory, new = self.memory, plan.merits

        # Steps for a correction.
        by_filter = memory.filter.accepts(self.filter_step(plan, new.for_filter))
        ordinary = by_filter & ~safeguards.rises_too_far(self.start.for_filter, new.for_filter)

        predicted = ARMIJO * self.nominal_size(plan) * self.slope
        in_restoration = new.of_restoration <= self.start.of_restoration + predicted + self.rounding

        needs_no_test = self.is_negligible | memory.is_starting | self.direction.escapes
        return needs_no_test | jnp.where(memory.is_restoring, in_restoration, ordinary)

    def revise(self, plan: Plan, trial: Trial) -> Plan:
        """After a refusal: a correction, or else half the step."""
        rows = row_residuals(self.box, plan.at, trial.constraints)
        infeasibility = plan.merits.for_filter.infeasibility
        # Step corrects a step that has not lowered θ, and step goes on while each correction lowers it
        # from the trial before. Departure: step would end them once the filter refuses one.
        has_not_lowered = infeasibility >= self.start.for_filter.infeasibility
        still_gains = infeasibility < CORRECTION_GAIN * plan.infeasibility
        is_promising = jnp.where(plan.is_correction, still_gains, has_not_lowered) & (infeasibility > 0)
        corrects = trial.finite & self.is_ordinary & may_correct(plan) & is_promising
        return plan._replace(
            size=self.nominal_size(plan) / 2,  # Step.
            step=self.direction.step,
            rows=plan.size * plan.rows + rows,  # Equation (27).
            infeasibility=infeasibility,
            is_correction=corrects,
            corrections=plan.corrections + corrects,
            cuts=plan.cuts + ~corrects,
        )
