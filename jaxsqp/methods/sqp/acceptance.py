"""How far SQP goes along its direction: an ℓ₁ line search with second-order corrections.

Near a solution the ℓ₁ merit function can refuse a full step only because the constraints curve:
the Maratos effect. So a refused step is first corrected for that curvature, as He, Diao and Gao
(1997) do, and only then shortened, along the corrected arc.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, Outcome, Trial, search
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.sqp.direction import Direction
from jaxsqp.methods.sqp.memory import PROJECTION, RESTART
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.tolerances import epsilon

ARMIJO = 1e-4
MOST_CORRECTIONS = 2
# No weight is less than this share of the objective's slope, so that a step never ignores a constraint.
LEAST_WEIGHT = 0.1
# A weight left from an early, huge multiplier would refuse good steps, so none is more than this many times
# what the largest multiplier needs.
LARGEST_WEIGHT_RATIO = 10.0
# Far beyond the radius the models mean nothing, so the first trial is at most this many radii long.
# A model that needed added curvature is trusted less than Newton's.
LONGEST_CONVEXIFIED_STEP, LONGEST_NEWTON_STEP = 4.0, 40.0


class Merit(NamedTuple):
    """weight·f + weights'violations.

    Attributes:
        predicted: its fall along the direction, by the linear model and any negative curvature.
        noise: its rounding error.
    """

    weights: Array
    value: Array
    predicted: Array
    noise: Array


class Arc(NamedTuple):
    """The trial point x + size·d + size²·correction."""

    size: Array
    correction: Array
    corrections: Array


def choose_merit(state: State, direction: Direction, weight: Array) -> Merit:
    """Powell's (1978) weights: above the multipliers, so that d is a descent direction, but able to fall again."""
    scales, needed = direction.scales, 1.1 * jnp.abs(direction.solution.multipliers)
    steepest = norm_inf(state.point.gradient)
    largest = LARGEST_WEIGHT_RATIO * jnp.maximum(norm_inf(needed * scales), steepest) / scales
    weights = jnp.maximum(needed, jnp.minimum((state.memory.weights + needed) / 2, largest))
    weights = jnp.minimum(jnp.maximum(weights, LEAST_WEIGHT * steepest / scales), direction.penalties)
    # The quadratic model of the merit function must fall by a tenth of what the violations' terms do.
    # Otherwise a step that mainly restores feasibility would be cut short.
    excess = direction.slope + jnp.maximum(direction.curvature, 0) / 2 - 0.9 * (weights @ direction.reductions)
    weights += jnp.where((excess > 0) & (direction.reduction > 0), excess / (0.9 * direction.reduction), 0) / scales
    # A constraint that the subproblem leaves violated must weigh what it weighs there, or d may not descend.
    weights = jnp.where(weight > 0, jnp.minimum(weights, direction.penalties), direction.penalties)
    value = weight * state.point.fun + weights @ direction.violations
    predicted = weights @ direction.reductions - direction.slope - jnp.minimum(direction.curvature, 0) / 2
    return Merit(weights, value, predicted, merit_rounding(state.point, weights, weight))


def first_size(state: State, direction: Direction) -> Array:
    radius, recovery = state.memory.radius, state.memory.recovery
    longest = jnp.where(direction.solution.convexified, LONGEST_CONVEXIFIED_STEP * radius, LONGEST_NEWTON_STEP * radius)
    return jnp.where(recovery.jumps | (recovery.task == PROJECTION), 1, jnp.minimum(1, longest / direction.length))


def search_arc(
    problem: Problem, state: State, direction: Direction, merit: Merit, weight: Array, first: Arc, begin: Array
) -> Outcome:
    point, recovery, step = state.point, state.memory.recovery, direction.step
    # Over so short a step the models are more exact than the merit function's values. That does not hold
    # if it is short only because refused steps have shrunk the radius, as they do with a wrong gradient.
    rounding = epsilon(step) ** 0.5 * norm_inf(problem.sizes(point.x))
    short = direction.length <= jnp.minimum(rounding, state.memory.radius / 100)
    untested = recovery.jumps | (~recovery.follows_curvature & short)
    linear = point.jacobian @ step

    def locate(arc: Arc) -> Array:
        return point.x + arc.size * (step + arc.size * arc.correction)

    def rise(trial: Trial) -> Array:
        violations = problem.violations(trial.constraints - recovery.relaxation)
        return weight * trial.fun + merit.weights @ violations - merit.value

    def accept(arc: Arc, trial: Trial) -> Array:
        # A step of negative curvature starts where the slope is zero, so it must show a fall of second order.
        second_order = merit.noise - 0.05 * arc.size**2 * direction.curvature
        demand = jnp.where(recovery.follows_curvature, second_order, ARMIJO * arc.size * merit.predicted - merit.noise)
        # In restoration the merit function is the infeasibility, which a projection must halve.
        demand = jnp.where(recovery.task == PROJECTION, merit.value / 2, demand)
        return untested | (rise(trial) <= -demand)

    def revise(arc: Arc, trial: Trial) -> Arc:
        error = trial.constraints - point.constraints - arc.size * linear
        correction = arc.correction - (error @ direction.solution.response) / arc.size**2
        # A correction longer than the step is not of second order. One of rounding's size would waste an evaluation.
        small = arc.size * norm_inf(correction) <= direction.length
        useful = arc.size * norm_inf(correction - arc.correction) > 1e-8 * direction.length
        correct = trial.finite & (arc.corrections < MOST_CORRECTIONS) & small & useful
        # Backtracking by safeguarded quadratic interpolation.
        predicted = arc.size * merit.predicted
        interpolated = predicted / (2 * (rise(trial) + predicted))
        factor = jnp.where(interpolated > 0, jnp.clip(interpolated, 0.1, 0.5), 0.5)
        factor = jnp.where(recovery.follows_curvature | ~trial.finite, 0.25, factor)
        size = jnp.where(correct, arc.size, factor * arc.size)
        return Arc(size, jnp.where(correct, correction, arc.correction), arc.corrections + correct)

    # A direction that needs many cuts is a poor one, and after a failure a safer model gives a better one.
    trials = jnp.where((recovery.failures > 0) | (recovery.task == RESTART), MOST_TRIALS, 10)
    trials = jnp.where(recovery.task == PROJECTION, 1, trials)
    return search(problem, point, first, locate, accept, revise, begin=begin, most_trials=trials)
