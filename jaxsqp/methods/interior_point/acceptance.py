"""How far the interior-point method goes along its direction: a filter line search with second-order corrections."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import all_finite, norm_inf, when
from jaxsqp.methods.globalization.filter import Filter, Measures
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, Outcome, Trial, search
from jaxsqp.methods.interior_point.direction import Direction
from jaxsqp.methods.interior_point.memory import START
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.tolerances import epsilon

MOST_CORRECTIONS = 4
# After so many steps in a row that the search has cut, the filter is emptied and one full step is taken on trust.
MOST_CUT_STEPS = 10
# However much it lowers the infeasibility, no step may raise the barrier function by more than this multiple of it.
LARGEST_RISE = 1e3


class Plan(NamedTuple):
    """A trial along `step`, which is the direction's or a correction of it.

    Attributes:
        rows: the constraints' residual that a correction removes.
        infeasibility: that of the last trial. Corrections go on only while they lower it.
        corrects: whether this trial is for a correction.
    """

    size: Array
    step: Interior
    rows: Array
    infeasibility: Array
    corrections: Array
    corrects: Array
    cuts: Array


class Line(NamedTuple):
    """The outcome of a search.

    Attributes:
        at: the new iterate, with the old multipliers.
        before, after: the infeasibility and the barrier function, at the old point and the new.
        augments: whether the filter must keep the old point.
        negligible: whether the step was too short for its effect to be measured.
        slope: that of the barrier function along the direction, or in restoration of its merit function.
    """

    outcome: Outcome
    at: Interior
    before: Measures
    after: Measures
    augments: Array
    negligible: Array
    slope: Array


def boundary_share(barrier: Array) -> Array:
    """How far a step may go towards the nearest limit."""
    return 1 - jnp.clip(barrier, epsilon(barrier) ** 0.5, 1e-2)


def row_residuals(at: Interior, constraints: Array) -> Array:
    """c + s."""
    return constraints + at.duals[0, at.values.size - constraints.size :]


def best_slacks(constraints: Array, product: Array) -> Array:
    """The slacks that minimise (c + s)²/2 − product·log s."""
    larger = (jnp.abs(constraints) + jnp.sqrt(constraints**2 + 4 * product)) / 2
    return jnp.where(constraints < 0, larger, product / larger)


def _logarithms(box: Box, at: Interior) -> Array:
    return jnp.log(jnp.where(box.present, box.primal(at), 1).prod(axis=0)).sum()


def search_line(problem: Problem, box: Box, state: State, direction: Direction, filter: Filter) -> Line:
    point, memory, n, barrier = state.point, state.memory, problem.n, direction.barrier
    at, restoring, starting = memory.at, memory.restoration.is_on, memory.task == START
    pull, rounding = direction.gradient - point.gradient * ~restoring, 5 * direction.rounding
    weights = jnp.where(restoring, 1 / (memory.restoration.size * memory.sizes**2), 0)

    def measure(at: Interior, x: Array, fun: Array, constraints: Array) -> tuple[Measures, Array]:
        """The filter's measures, and the merit function of restoration."""
        rows, logarithms = row_residuals(at, constraints), _logarithms(box, at)
        of_barrier = (
            pull @ (x - point.x)
            - jnp.array([jnp.where(restoring, memory.restoration.barrier, barrier), barrier]) * logarithms
        )
        infeasibility = jnp.sum(jnp.maximum(jnp.abs(rows) - rounding, 0) / memory.sizes)
        return Measures(infeasibility, fun + of_barrier[0]), weights @ rows**2 / 2 + of_barrier[1]

    def longest(step: Interior) -> Array:
        # In restoration the slacks are not stepped, but chosen anew at each point.
        step = step._replace(duals=step.duals * ~restoring)
        return jnp.minimum(1, boundary_share(barrier) * box.reach(at, step)[0])

    def iterate(plan: Plan, x: Array, constraints: Array) -> Interior:
        moved = box.moved(at, plan.step, jnp.where(starting, 0, plan.size), jnp.zeros_like(plan.size))
        # A gap is tracked by itself only where x is too near its bound to show it.
        distances, slacks = box.distances(jnp.append(x, moved.values[n:])), jnp.pad(-constraints, (n, 0))
        gaps = jnp.where(box.is_variable & (distances > 1e3 * epsilon(x) * jnp.abs(box.limits)), distances, moved.gaps)
        # A row that holds with room to spare is not violated, however much it has curved.
        slacks = jnp.where(slacks > 0.1 * moved.duals[0], slacks, moved.duals[0])
        slacks = when(restoring, lambda _: jnp.pad(best_slacks(constraints, barrier / weights), (n, 0)), slacks)
        return Interior(
            jnp.append(x, moved.values[n:]), gaps, jnp.where(box.present & ~box.is_variable, slacks, moved.duals)
        )

    (before, merit), step, rows = measure(at, *point[:3]), direction.step, row_residuals(at, point.constraints)
    relative = jnp.where(box.present, box.primal(step) / box.primal(at), 0)
    change = point.jacobian @ step.values[:n] + step.duals[0, n:]
    slope = direction.gradient @ step.values[:n] - barrier * relative.sum() + (weights * rows) @ change
    sizes = jnp.where(
        restoring, jnp.abs(merit), jnp.abs(before[1]) + jnp.abs(point.fun) + norm_inf(point.gradient * point.x)
    )
    noise = 10 * epsilon(slope) * sizes + (weights * jnp.abs(rows)) @ rounding
    length, first = norm_inf(step.values[:n] / problem.sizes(point.x)), longest(step)
    # Over so short a step the models are more exact than the functions' values.
    negligible = (length <= epsilon(slope) ** 0.6) & (norm_inf(step.duals[0, n:] - change) <= epsilon(slope) ** 0.5)
    negligible &= restoring | state.feasible | (norm_inf(rows + change) <= 0.9 * norm_inf(rows))
    trusted = ~restoring & (memory.streaks.cut >= MOST_CUT_STEPS)

    def judge(plan: Plan, trial: Trial) -> tuple[Array, Array, Measures]:
        after, new_merit = measure(iterate(plan, trial.x, trial.constraints), *trial[:3])
        size = jnp.where(plan.corrects, first, plan.size)
        accepted, augments = filter.judge(before, after, slope, size, noise * (state.feasible | (before[0] == 0)))
        accepted |= trusted & (after[0] <= 1e4 * filter.scale)
        accepted &= after[1] - before[1] <= LARGEST_RISE * jnp.maximum(1, jnp.abs(before[1]))
        accepted = jnp.where(restoring, new_merit <= merit + 1e-4 * size * slope + noise, accepted)
        return accepted | negligible | starting | direction.escapes, augments, after

    def prepare(plan: Plan) -> Plan:
        def correct(plan: Plan) -> Plan:
            corrected = direction.newton(box, at, jnp.append(direction.residual[:n], -plan.rows))
            return plan._replace(size=longest(corrected), step=corrected)

        return when(plan.corrects, correct, plan)

    def revise(plan: Plan, trial: Trial) -> Plan:
        new_rows = row_residuals(iterate(plan, trial.x, trial.constraints), trial.constraints)
        infeasibility = jnp.sum(jnp.abs(new_rows) / memory.sizes)
        helps = jnp.where(plan.corrects, infeasibility < 0.99 * plan.infeasibility, infeasibility >= before[0])
        corrects = trial.finite & ~(restoring | starting) & (plan.cuts == 0) & helps & (infeasibility > 0)
        corrects &= plan.corrections < MOST_CORRECTIONS
        size = jnp.where(plan.corrects, first, plan.size) / 2
        rows = plan.size * plan.rows + new_rows
        return Plan(size, step, rows, infeasibility, plan.corrections + corrects, corrects, plan.cuts + ~corrects)

    def locate(plan: Plan) -> Array:
        # If the model is not finite where the start was to be moved, a point nearer to the given one is tried.
        return point.x + plan.size * jnp.where(starting, at.values[:n] - point.x, plan.step.values[:n])

    least = jnp.where(
        restoring | starting, epsilon(slope) ** 0.75, jnp.maximum(filter.least_size(before, slope), epsilon(slope))
    )
    trials = jnp.clip(jnp.log2(jnp.where(starting, 1, first) / least) + 1, 1, MOST_TRIALS).astype(jnp.int32)
    usable = all_finite(*step) & (direction.factorisation.surplus == 0)
    begin = jnp.where(starting, jnp.any(at.values[:n] != point.x), usable & (direction.escapes | ~state.passes))
    plan = Plan(jnp.where(starting, 1, first), step, rows, before[0], jnp.int32(0), jnp.bool_(False), jnp.int32(0))
    outcome = search(
        problem,
        point,
        plan,
        locate,
        lambda *pair: judge(*pair)[0],
        revise,
        begin=begin,
        most_trials=trials,
        prepare=prepare,
    )
    _, augments, after = judge(outcome.plan, Trial(*outcome.point[:3], outcome.finite))
    return Line(
        outcome,
        iterate(outcome.plan, outcome.point.x, outcome.point.constraints),
        before,
        after,
        augments,
        negligible,
        slope,
    )
