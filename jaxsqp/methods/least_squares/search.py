"""Shrinking the trust region until a step is accepted, and linearising the residuals at its end.

This is Algorithm 4.1 of Nocedal and Wright (2006), with ρ = (actual decrease)/(predicted decrease). It has two
additions: a step of negative curvature, and a second-order correction for a step whose ρ is poor.
"""

import dataclasses
import functools
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import all_finite, choose, when
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, vanishes
from jaxsqp.methods.least_squares.linearisation import Linearisation, linearise_at
from jaxsqp.methods.least_squares.negative_curvature import CurvatureStep, StepBounds
from jaxsqp.methods.least_squares.quadratic import Quadratic
from jaxsqp.methods.least_squares.trust_region import FIRST_RADIUS, GOOD_RATIO, Guess, Step, damped_step, next_radius
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.residuals import evaluate, gradient_change
from jaxsqp.tracing import jnp, lax

# The least ρ at which a step is accepted.
LEAST_RATIO = 1e-4
# A correction is trusted only up to this share of its step's length.
LONGEST_CORRECTION = 0.4
# A step of negative curvature is tried only if it promises this many times the decrease of the ordinary one.
CURVATURE_ADVANTAGE = 100.0
# The cost's values can measure a decrease of this many times their rounding error.
MEASURABLE = 10


class Outcome(NamedTuple):
    """The accepted point, or after a failure the start; and what the last trial leaves to the next.

    Attributes:
        finite: whether the last trial was finite.
        follows_curvature: whether it was a step of negative curvature.
        curvature_size: the share of that step to try next.
        damping, predicted: the last trial's λ and predicted decrease.
        correction: what the next trial adds to the same step, or zeros.
        guess: the last trial's λ and factors, if the search was given a guess.
    """

    point: Point
    linear: Linearisation
    accepted: Array
    finite: Array
    follows_curvature: Array
    radius: Array
    curvature_size: Array
    damping: Array
    predicted: Array
    correction: Array
    counts: Counts
    goes_on: Array
    guess: Guess | None


def step_bounds(problem: Problem, x: Array, sizes: Array) -> StepBounds:
    return StepBounds(lower=(problem.lower - x) / sizes, upper=(problem.upper - x) / sizes)


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """The search from one point.

    Attributes:
        linear: the residuals' linearisation at the `start`.
        model, curvature_step, box: all in the relative step u = d/sizes.
        cost_rounding: the error in the cost.
        negligible: a predicted decrease that is not worth a trial.
        stays: whether the only trial is the start itself. The first step of a solve linearises it in this way, so
            that the residuals are compiled once for both uses.
    """

    problem: Problem
    start: Point
    linear: Linearisation
    model: Quadratic
    curvature_step: CurvatureStep
    box: StepBounds
    sizes: Array
    cost_rounding: Array
    negligible: Array
    stays: Array

    def run(self, radius: Array, guess: Guess | None) -> Outcome:
        """With a `guess`, the radius may be infinite."""
        zero = jnp.zeros_like(radius)
        first = Outcome(
            point=self.start,
            linear=self.linear,
            accepted=jnp.bool_(False),
            finite=jnp.bool_(True),
            follows_curvature=jnp.bool_(False),
            radius=radius,
            curvature_size=jnp.full_like(radius, FIRST_RADIUS),
            damping=zero,
            predicted=zero,
            correction=jnp.zeros_like(self.sizes),
            counts=Counts.none(),
            goes_on=jnp.bool_(True),
            guess=guess,
        )
        attempt = self._attempt if guess is None else functools.partial(self._attempt_unlimited, jnp.isinf(radius))
        last = lax.while_loop(lambda outcome: outcome.goes_on, attempt, first)
        point, linear = choose(last.accepted, (last.point, last.linear), (self.start, self.linear))
        return last._replace(point=point, linear=linear)

    def _attempt_unlimited(self, had_no_limit: Array, last: Outcome) -> Outcome:
        """A region without a limit has earned no trust, so only the whole step and a quarter of it are tried.

        The fall in the cost may hide that a few variables went too far, so each must also keep its effect.
        """
        found = self._attempt(last)
        is_untrusted = had_no_limit & (last.radius > FIRST_RADIUS)
        is_spoilt = found.accepted & is_untrusted & found.linear.loses_effect(self.linear)
        is_refused_again = ~found.accepted & is_untrusted & (found.radius < last.radius) & jnp.isfinite(last.radius)
        return found._replace(
            accepted=found.accepted & ~is_spoilt,
            radius=jnp.where(is_spoilt | is_refused_again, jnp.minimum(found.radius, FIRST_RADIUS), found.radius),
            goes_on=found.goes_on | is_spoilt,
        )

    def _attempt(self, last: Outcome) -> Outcome:
        """Choose a step for the current radius, and try it if it is worth an evaluation."""
        step = damped_step(self.model, last.radius, self.box if self.problem.has_bounds else None, last.guess)
        by_curvature = self.curvature_step.decrease(last.curvature_size)
        to_beat = jnp.maximum(CURVATURE_ADVANTAGE * step.predicted, MEASURABLE * self.cost_rounding)
        follows_curvature = by_curvature > to_beat
        step = step._replace(
            relative=jnp.where(follows_curvature, last.curvature_size * self.curvature_step.step, step.relative),
            predicted=jnp.where(follows_curvature, by_curvature, step.predicted),
        )
        x = self._moved(step.relative + last.correction)

        has_converged = (step.damping == 0) & (jnp.abs(step.predicted) <= self.negligible)
        is_needless = vanishes(x - self.start.x, self.start) | has_converged
        is_worth_trying = self.stays | (~is_needless & (step.predicted > 0))
        planned = last._replace(
            follows_curvature=follows_curvature,
            # The bounds can spoil a long step, which is then shortened without a trial.
            radius=jnp.where(is_worth_trying, last.radius, jnp.linalg.norm(step.relative) / 4),
            curvature_size=last.curvature_size / 4,
            damping=step.damping,
            predicted=step.predicted,
            counts=last.counts.plus(Counts(n_qp=~self.stays)),
            guess=None,
        )
        outcome = when(is_worth_trying, lambda planned: self._try(planned, step, x), planned)
        if last.guess is not None:
            outcome = outcome._replace(guess=Guess(step.damping, step.factors))
        is_over = outcome.accepted | is_needless | self.stays
        return outcome._replace(goes_on=~is_over & (outcome.counts.n_qp < MOST_TRIALS))

    def _try(self, last: Outcome, step: Step, x: Array) -> Outcome:
        """Evaluate the end of a step. Then correct the step, accept it or refuse it, and revise the radius."""
        problem, start = self.problem, self.start
        fun, residuals = evaluate(problem, x)
        ratio = (start.fun - fun) / step.predicted
        is_unmeasurable = step.predicted <= MEASURABLE * self.cost_rounding
        # The cost's rounding error is a bound, which many residuals seldom come near. A step that is clear in the
        # residuals may still be long, as one that bends a map is, and the gradients at its ends then say little.
        is_long = self.linear.is_sparse and step.predicted > self.linear.rounding(start.x) ** 2 / 2
        is_in_noise = is_unmeasurable & jnp.logical_not(is_long)

        is_ordinary = ~(self.stays | is_in_noise | last.follows_curvature | jnp.any(last.correction != 0))
        needs_correction = is_ordinary & jnp.isfinite(fun) & (ratio < GOOD_RATIO)
        correction = when(needs_correction, lambda _: self._correction(step, residuals), jnp.zeros_like(x))
        is_corrected = jnp.any(correction != 0)

        # The Jacobian is taken only where the values allow the step.
        descends = jnp.where(is_unmeasurable, fun <= start.fun + self.cost_rounding, ratio > LEAST_RATIO)
        is_promising = jnp.isfinite(fun) & (self.stays | descends) & ~is_corrected
        trial = start._replace(x=x, fun=fun)
        point, linear = when(is_promising, lambda _: linearise_at(problem, trial, residuals), (start, self.linear))
        finite = all_finite(fun, point.gradient, linear.column_norms)

        # Below the cost's rounding error, the trapezoid rule on the gradients measures its decrease better.
        by_gradients = (start.gradient + point.gradient) @ (start.x - x) / (2 * step.predicted)
        ratio = jnp.where(is_unmeasurable & ~(is_long & (ratio > by_gradients)), by_gradients, ratio)
        ratio = jnp.where(is_promising & finite, ratio, -1)

        radius = next_radius(last.radius, jnp.linalg.norm(step.relative), ratio)
        # The region may have shrunk at a saddle, and must not hold back the steps that leave it.
        after_saddle = jnp.maximum(last.radius, (ratio > 0) * last.curvature_size)
        radius = jnp.where(last.follows_curvature, after_saddle, radius)
        n_grad = jnp.int32(is_promising) + needs_correction
        return last._replace(
            point=point,
            linear=linear,
            accepted=finite & (self.stays | (ratio > LEAST_RATIO)),
            finite=finite,
            radius=jnp.where(is_corrected, last.radius, radius),
            correction=correction,
            counts=last.counts.plus(Counts(n_fun=1, n_grad=n_grad)),
        )

    def _moved(self, relative: Array) -> Array:
        """The end of a step. A variable that reaches its bound must lie on it exactly."""
        problem = self.problem
        x = self.start.x + relative * self.sizes
        if not problem.has_bounds:
            return x
        x = jnp.where(relative >= self.box.upper, problem.upper, x)
        x = jnp.where(relative <= self.box.lower, problem.lower, x)
        return problem.clip(x)

    def _correction(self, step: Step, residuals: Array) -> Array:
        """−(B + λI)⁻¹J'(r(x + u) − r(x) − Ju), from the residuals at the step's end; or zeros if that is too long.

        It bends the step along a curved valley, in which straight steps must stay very short.
        """
        gauss_newton = self.linear.model.scaled(self.sizes)
        change = gradient_change(self.problem, self.start.x, residuals) * self.sizes
        correction = -gauss_newton.solve(step.factors, change - gauss_newton.product(step.relative))
        is_short = jnp.linalg.norm(correction) < LONGEST_CORRECTION * jnp.linalg.norm(step.relative)
        return jnp.where(is_short, correction, 0)
