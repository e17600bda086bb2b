"""How far SQP goes along its direction: an ℓ₁ line search with second-order corrections.

Near a solution the ℓ₁ merit function can refuse a full step only because the constraints curve:
the Maratos effect. So a refused step is first corrected for that curvature, as He, Diao and Gao
(1997) do, and only then shortened, along the corrected arc.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, Outcome, Trial, search
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.sqp.direction import Direction
from jaxsqp.methods.sqp.memory import PROJECTION, RESTART
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# The usual constant of Armijo's condition, and that for a fall of second order: a tenth of the model's d'Hd/2.
ARMIJO, CURVATURE_ARMIJO = 1e-4, 0.05
# The first removes the error of second order, and the second what that correction itself has caused.
MOST_CORRECTIONS = 2
# A correction that changes the trial by less than this share of the step would waste an evaluation.
LEAST_CORRECTION = 1e-8
# Interpolation cuts the step by a factor between the first two. Where it cannot be used, the third does.
LEAST_CUT, LARGEST_CUT, BLIND_CUT = 0.1, 0.5, 0.25
# A direction that needs more trials is a poor one, and after a failure a safer model gives a better one.
FEW_TRIALS = 10
# A step of less than this share of the radius was not kept short by it.
WELL_INSIDE = 100
# Each weight exceeds its multiplier by this factor.
WEIGHT_MARGIN = 1.1
# The model of the merit function may use up at most this share of the fall in its violations' terms.
MOST_SPENT = 0.9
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
    scales, steepest = direction.scales, norm_inf(state.point.gradient)
    needed = WEIGHT_MARGIN * jnp.abs(direction.solution.multipliers)
    largest = LARGEST_WEIGHT_RATIO * jnp.maximum(norm_inf(needed * scales), steepest) / scales
    remembered = jnp.minimum((state.memory.weights + needed) / 2, largest)
    weights = jnp.maximum(needed, remembered)
    weights = jnp.minimum(jnp.maximum(weights, LEAST_WEIGHT * steepest / scales), direction.penalties)

    # Nocedal and Wright's (18.36). Without it, a step that mainly restores feasibility would be cut short.
    excess = direction.slope + jnp.maximum(direction.curvature, 0) / 2 - MOST_SPENT * (weights @ direction.reductions)
    must_rise = (excess > 0) & (direction.reduction > 0)
    weights += jnp.where(must_rise, excess / (MOST_SPENT * direction.reduction), 0) / scales
    # A constraint that the subproblem leaves violated must weigh what it weighs there, or d may not descend.
    weights = jnp.where(weight > 0, jnp.minimum(weights, direction.penalties), direction.penalties)
    return Merit(
        weights=weights,
        value=weight * state.point.fun + weights @ direction.violations,
        predicted=weights @ direction.reductions - direction.slope - jnp.minimum(direction.curvature, 0) / 2,
        noise=merit_rounding(state.point, weights, weight),
    )


def first_arc(state: State, direction: Direction) -> Arc:
    radius, recovery = state.memory.radius, state.memory.recovery
    longest = jnp.where(direction.solution.convexified, LONGEST_CONVEXIFIED_STEP * radius, LONGEST_NEWTON_STEP * radius)
    must_be_full = recovery.jumps | (recovery.task == PROJECTION)
    size = jnp.where(must_be_full, 1, jnp.minimum(1, longest / direction.length))
    return Arc(size=size, correction=jnp.zeros_like(direction.step), corrections=jnp.int32(0))


def _needs_no_test(problem: Problem, state: State, direction: Direction) -> Array:
    """Over a very short step the models are more exact than the merit function's values.

    That does not hold if it is short only because refused steps have shrunk the radius, as with a wrong gradient.
    """
    recovery = state.memory.recovery
    unresolved = resolution(direction.step) * norm_inf(problem.sizes(state.point.x))
    is_short = direction.length <= jnp.minimum(unresolved, state.memory.radius / WELL_INSIDE)
    return recovery.jumps | (~recovery.follows_curvature & is_short)


def search_arc(
    problem: Problem, state: State, direction: Direction, merit: Merit, weight: Array, first: Arc, begin: Array
) -> Outcome:
    point, recovery, step = state.point, state.memory.recovery, direction.step
    needs_no_test = _needs_no_test(problem, state, direction)
    linear_change = point.jacobian @ step

    def locate(arc: Arc) -> Array:
        return point.x + arc.size * (step + arc.size * arc.correction)

    def rise(trial: Trial) -> Array:
        violations = problem.violations(trial.constraints - recovery.relaxation)
        return weight * trial.fun + merit.weights @ violations - merit.value

    def accept(arc: Arc, trial: Trial) -> Array:
        armijo = ARMIJO * arc.size * merit.predicted - merit.noise
        # A step of negative curvature starts where the slope is zero, so it must show a fall of second order.
        second_order = merit.noise - CURVATURE_ARMIJO * arc.size**2 * direction.curvature
        least_fall = jnp.where(recovery.follows_curvature, second_order, armijo)
        # In restoration the merit function is the infeasibility, which a projection must halve.
        least_fall = jnp.where(recovery.task == PROJECTION, merit.value / 2, least_fall)
        return needs_no_test | (rise(trial) <= -least_fall)

    def cut(arc: Arc, trial: Trial) -> Array:
        """The factor for the size, by safeguarded quadratic interpolation."""
        predicted = arc.size * merit.predicted
        interpolated = predicted / (2 * (rise(trial) + predicted))
        factor = jnp.where(interpolated > 0, jnp.clip(interpolated, LEAST_CUT, LARGEST_CUT), LARGEST_CUT)
        return jnp.where(recovery.follows_curvature | ~trial.finite, BLIND_CUT, factor)

    def revise(arc: Arc, trial: Trial) -> Arc:
        error = trial.constraints - point.constraints - arc.size * linear_change
        correction = arc.correction - (error @ direction.solution.response) / arc.size**2
        is_second_order = arc.size * norm_inf(correction) <= direction.length
        is_useful = arc.size * norm_inf(correction - arc.correction) > LEAST_CORRECTION * direction.length
        corrects = trial.finite & (arc.corrections < MOST_CORRECTIONS) & is_second_order & is_useful
        return Arc(
            size=jnp.where(corrects, arc.size, cut(arc, trial) * arc.size),
            correction=jnp.where(corrects, correction, arc.correction),
            corrections=arc.corrections + corrects,
        )

    trials = jnp.where((recovery.failures > 0) | (recovery.task == RESTART), MOST_TRIALS, FEW_TRIALS)
    trials = jnp.where(recovery.task == PROJECTION, 1, trials)
    return search(problem, point, first, locate, accept, revise, begin=begin, most_trials=trials)
