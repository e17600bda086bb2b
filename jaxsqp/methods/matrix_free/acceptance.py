"""The line search, on the ℓ₁ merit function f + μ·(the sum of the violations)."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.methods.globalization.line_search import Outcome, Trial, search, vanishes
from jaxsqp.methods.matrix_free.projection import Limits, project
from jaxsqp.methods.matrix_free.subproblem import Solution
from jaxsqp.methods.state import State
from jaxsqp.model.few_rows import point_at
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon, resolution
from jaxsqp.tracing import jnp

# Armijo's constant.
SUFFICIENT_DECREASE = 1e-4
# μ exceeds the largest multiplier by this factor. And the violation's fall outweighs f's rise by as much.
MARGIN = 1.5
# A step that ends on a bound may be undefined only there, as x·log(x) is. So this share of it is tried next.
SHORT_OF_THE_BOUND = 0.9
# The model is poor if a step needs more trials than this, and a new one is cheaper than more evaluations.
MOST_TRIALS = 20
# Shorter steps along negative curvature than so many trials reach would gain nothing worth having.
TRIALS_AT_A_SADDLE = 8
# So many roundings of its terms are allowed to each value of the merit function.
ROUNDINGS = 10


class Arc(NamedTuple):
    """The point x + size·d + size²·correction. It is within the bounds, as a mean of three points that are."""

    size: Array
    correction: Array
    may_correct: Array


class Merit(NamedTuple):
    """The merit function for one step, and its change to first and second order."""

    weight: Array
    slope: Array
    curvature: Array

    @classmethod
    def of(cls, problem: Problem, point: Point, limits: Limits, solution: Solution, last_weight: Array) -> "Merit":
        """μ makes the step lead downhill (Nocedal and Wright, 2006, (18.36)), and falls by Powell's rule."""
        slope, curvature = point.gradient @ solution.step, solution.step @ solution.image
        gain = violation(problem, point, point.constraints) - violation(problem, point, limits.values(solution.step))
        for_descent = jnp.where(gain > 0, (slope + jnp.maximum(curvature, 0) / 2) / gain, 0)
        needed = MARGIN * jnp.maximum(norm_inf(solution.multipliers), for_descent)
        weight = jnp.minimum(jnp.maximum(needed, (needed + last_weight) / 2), norm_inf(limits.most))
        return cls(weight=weight, slope=slope - weight * gain, curvature=curvature)

    def predicted(self, size: Array) -> Array:
        return size * self.slope + size * size * jnp.minimum(self.curvature, 0) / 2


def violation(problem: Problem, point: Point, constraints: Array) -> Array:
    """The sum of the violations of these values, beyond the point's rounding."""
    return jnp.sum(jnp.maximum(problem.violations(constraints) - point.rounding, 0))


def search_along(
    problem: Problem,
    state: State,
    limits: Limits,
    weights: Array,
    solution: Solution,
    merit: Merit,
    begin: Array,
    leaves_saddle: Array,
) -> Outcome:
    """`weights` are those of the projections."""
    start, step, y = state.point, solution.step, solution.multipliers
    # x + (bound − x) need not round to the bound.
    end = jnp.where(step <= limits.lower, problem.lower, jnp.where(step >= limits.upper, problem.upper, start.x + step))
    first_violation = violation(problem, start, start.constraints)

    def change(trial: Trial | Point) -> Array:
        return trial.fun - start.fun + merit.weight * (violation(problem, start, trial.constraints) - first_violation)

    # The KKT test asks for gradients whose steps change f by far less than its rounding. So where the whole step should
    # gain little, the values only rule out a clear rise, and the slopes decide (Hager and Zhang, 2005).
    terms = jnp.abs(start.fun) + jnp.abs(start.gradient) @ jnp.abs(start.x) + merit.weight * jnp.sum(start.row_terms)
    blur = resolution(step) * jnp.maximum(terms, 1)
    is_blurred = ~leaves_saddle & (jnp.abs(merit.predicted(jnp.ones_like(blur))) <= blur)
    rounding = ROUNDINGS * epsilon(step) * terms

    def has_fallen(arc: Arc, trial: Trial | Point) -> Array:
        return change(trial) < SUFFICIENT_DECREASE * jnp.minimum(merit.predicted(arc.size), 0)

    def accept(arc: Arc, trial: Trial) -> Array:
        return has_fallen(arc, trial) | (is_blurred & (change(trial) <= blur))

    def confirm(arc: Arc, point: Point) -> Array:
        # The trapezium rule gives the change in the Lagrangian.
        slopes = problem.lagrangian_gradient(start, y) + problem.lagrangian_gradient(point, y)
        is_downhill = slopes @ (point.x - start.x) <= 0
        is_closer = violation(problem, start, point.constraints) < first_violation
        is_clear = has_fallen(arc, point) & (change(point) < -rounding)
        return is_clear | is_downhill | is_closer

    def locate(arc: Arc) -> Array:
        return jnp.where(arc.size == 1, end, start.x + arc.size * step) + arc.size * arc.size * arc.correction

    def revise(arc: Arc, trial: Trial) -> Arc:
        # The minimum of the parabola through the two values and the slope.
        rise = change(trial) - arc.size * merit.slope
        share = jnp.where(rise > 0, jnp.clip(-arc.size * merit.slope / (2 * rise), 0.1, 0.5), 0.5)
        share = jnp.where(trial.finite, share, jnp.where(arc.size == 1, SHORT_OF_THE_BOUND, 0.25))
        shorter = arc._replace(size=arc.size * share, may_correct=jnp.bool_(False))
        if problem.is_linear.all():
            return shorter

        def corrected(_: Arc) -> Arc:
            """The second-order correction, against the Maratos effect. It moves only the free variables."""
            shifted = limits._replace(constraints=trial.constraints - limits.jacobian @ step)
            correction = project(shifted, step, jnp.where(limits.is_free(step), weights, 0), y).step - step
            is_small = correction @ (correction / weights) <= step @ (step / weights)
            size = jnp.where(is_small, arc.size, shorter.size)
            return shorter._replace(size=size, correction=jnp.where(is_small, correction, 0))

        is_curved = violation(problem, start, trial.constraints) > violation(problem, start, limits.values(step))
        return when(arc.may_correct & trial.finite & is_curved, corrected, shorter)

    return search(
        problem,
        start,
        Arc(size=jnp.ones_like(blur), correction=jnp.zeros_like(step), may_correct=jnp.bool_(True)),
        locate,
        accept,
        revise,
        confirm=confirm,
        begin=begin & ~vanishes(step, start),
        most_trials=jnp.where(leaves_saddle, TRIALS_AT_A_SADDLE, MOST_TRIALS),
        evaluate=lambda x: point_at(problem, x),
    )
