"""The augmented Lagrangian, and its minimisation along a line.

Departure: the paper's line search is published elsewhere, and this one is our own. Like that one it
uses function values to save gradients: interpolation finds the minimum, and the gradient there confirms it.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.line_search import Outcome, Trial, search
from jaxsqp.methods.globalization.merit import ROUNDINGS, merit_rounding
from jaxsqp.methods.papers.hager.standard_form import StandardForm
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp, lax

# The two constants of the strong Wolfe conditions.
SUFFICIENT_DECREASE = 1e-4
CURVATURE = 0.1
# Interpolation goes on until it puts the slope below this fraction of the first, or for this many values.
INTERPOLATION_TOL = 0.01
MAX_INTERPOLATIONS = 6
MAX_GRADIENTS = 5
# No later trial goes beyond this share of one that failed, so the bracket shrinks however poor the interpolation is.
BACKTRACK = 0.6
# The most by which one trial's step may exceed the last, or fall short of it.
MAX_FACTOR = 20


class Lagrangian(NamedTuple):
    """f + λ'h + p|h − centre|²: the paper's Lₚ if `centre` is zero, and its Lₚⁱ if that is h(wᵢ)."""

    multipliers: Array
    penalty: Array
    centre: Array

    def value(self, form: StandardForm, point: Point | Trial) -> Array:
        shifted = form.h(point) - self.centre
        return point.fun + (self.multipliers + self.penalty * shifted) @ shifted + self.multipliers @ self.centre

    def weights(self, form: StandardForm, point: Point) -> Array:
        """λ + 2p(h − centre), the multipliers in the gradient."""
        return self.multipliers + 2 * self.penalty * (form.h(point) - self.centre)

    def gradient(self, form: StandardForm, point: Point) -> Array:
        return form.lagrangian_gradient(point, self.weights(form, point))


class Line(NamedTuple):
    """A search so far.

    Attributes:
        position, slope: how far along the direction `point` is, and the slope there.
        low, high: the minimum lies between these positions.
        guess: the position to try next.
        curvature: the second derivative along the direction, by the last secant.
        finite: False if the search ended on values that were not finite.
        converged: whether `point` satisfies the strong Wolfe conditions, or is on the first bound.
    """

    point: Point
    position: Array
    slope: Array
    low: Array
    high: Array
    guess: Array
    curvature: Array
    counts: Counts
    finite: Array
    converged: Array
    searching: Array


def minimise_along(
    form: StandardForm, function: Lagrangian, start: Point, direction: Array, slope: Array, guess: Array, begin: Array
) -> Line:
    """Find a point that satisfies the strong Wolfe conditions, or stop at the first bound."""
    unit_step = norm_inf(form.sizes(start.x)) / norm_inf(direction)
    limit = jnp.min(form.steps_to_bounds(start.x, direction))
    # A guess from a very different direction may be too short to change even the gradient.
    guess = jnp.maximum(guess, 100 * epsilon(unit_step) * unit_step)
    first_gradient = function.gradient(form, start)

    def advance(line: Line) -> Line:
        # Go downhill from the last point, by values alone, and no further than the bracket.
        sign = -jnp.sign(line.slope)
        reach = jnp.where(sign > 0, line.high - line.position, line.position - line.low)
        first = jnp.minimum(jnp.abs(line.guess - line.position), reach)
        found = _interpolate(form, function, line.point, sign * direction, -jnp.abs(line.slope), first, reach)
        move = jnp.where(found.accepted, sign * found.plan.size, 0)
        is_at_high = found.accepted & (sign > 0) & (found.plan.size >= reach)
        position = jnp.where(is_at_high, line.high, line.position + move)

        # The gradient is mostly normal to the direction, and near a solution that part's rounding
        # would exceed the slope. Its change has no such part.
        new_slope = slope + (function.gradient(form, found.point) - first_gradient) @ direction
        curvature = jnp.where(found.accepted, (new_slope - line.slope) / move, line.curvature)
        low = jnp.where(new_slope < 0, position, line.low)
        high = jnp.where(new_slope > 0, position, line.high)
        counts = line.counts.plus(found.counts)
        converged = (jnp.abs(new_slope) <= CURVATURE * -slope) | (low >= limit)
        return Line(
            point=found.point,
            position=position,
            slope=new_slope,
            low=low,
            high=high,
            guess=position + jnp.where(curvature > 0, -new_slope / curvature, MAX_FACTOR * move),
            curvature=curvature,
            counts=counts,
            finite=found.finite,
            converged=converged,
            searching=found.accepted & ~converged & (high > low) & (counts.n_grad < MAX_GRADIENTS),
        )

    zero = jnp.zeros_like(slope)
    first = Line(
        point=start,
        position=zero,
        slope=slope,
        low=zero,
        high=limit,
        guess=guess,
        curvature=zero,
        counts=Counts.none(),
        finite=jnp.bool_(True),
        converged=~begin,
        searching=begin,
    )
    return lax.while_loop(lambda line: line.searching, advance, first)


class Plan(NamedTuple):
    """The step to try, the last one tried with its second divided `difference`, and the longest still worth trying."""

    size: Array
    last_size: Array
    last_difference: Array
    longest: Array
    trials: Array


class Cubic(NamedTuple):
    """A trial's rise in value, its second divided difference (rise − slope·t)/t², and the interpolant's minimiser."""

    rise: Array
    difference: Array
    minimiser: Array


def _interpolate(
    form: StandardForm, function: Lagrangian, start: Point, direction: Array, slope: Array, first: Array, reach: Array
) -> Outcome:
    """Look for the minimum by values alone, with the cubic through the start, its slope and the last two trials."""
    value = function.value(form, start)
    # A value near zero may be a difference of large terms, so it is trusted no further than a value of one.
    rounding = merit_rounding(start, jnp.abs(function.weights(form, start))) + 10 * epsilon(value)

    def fit(plan: Plan, trial: Trial) -> Cubic:
        """slope·t + bt² + at³, or a parabola at the first trial and where the cubic has no minimum."""
        rise = function.value(form, trial) - value
        difference = (rise / plan.size - slope) / plan.size
        a = jnp.where(plan.last_size > 0, (difference - plan.last_difference) / (plan.size - plan.last_size), 0)
        b = difference - a * plan.size
        denominator = b + jnp.sqrt(b**2 - 3 * a * slope)
        of_parabola = jnp.where(difference > 0, -slope / (2 * difference), jnp.inf)
        minimiser = jnp.where(denominator > 0, -slope / denominator, of_parabola)
        return Cubic(rise=rise, difference=difference, minimiser=minimiser)

    def descends(plan: Plan, cubic: Cubic) -> Array:
        return cubic.rise <= SUFFICIENT_DECREASE * plan.size * slope + rounding

    def accept(plan: Plan, trial: Trial) -> Array:
        cubic = fit(plan, trial)
        is_close = jnp.abs(jnp.minimum(cubic.minimiser, plan.longest) - plan.size) <= INTERPOLATION_TOL * plan.size
        # Values that differ by little more than rounding cannot place the minimum. Derivatives then do.
        is_unresolved = -slope * plan.size <= ROUNDINGS * rounding
        return descends(plan, cubic) & (is_close | is_unresolved | (plan.trials >= MAX_INTERPOLATIONS))

    def revise(plan: Plan, trial: Trial) -> Plan:
        cubic = fit(plan, trial)
        usable = trial.finite & jnp.isfinite(cubic.difference)
        longest = jnp.where(usable & descends(plan, cubic), plan.longest, BACKTRACK * plan.size)
        safeguarded = jnp.clip(cubic.minimiser, (1 / MAX_FACTOR) * plan.size, MAX_FACTOR * plan.size)
        return Plan(
            size=jnp.minimum(jnp.where(usable, safeguarded, plan.size / 4), longest),
            last_size=jnp.where(usable, plan.size, 0),
            last_difference=cubic.difference,
            longest=longest,
            trials=plan.trials + 1,
        )

    zero = jnp.zeros_like(first)
    plan = Plan(size=first, last_size=zero, last_difference=zero, longest=reach, trials=jnp.int32(1))
    return search(form, start, plan, lambda plan: form.along(start.x, plan.size * direction), accept, revise)
