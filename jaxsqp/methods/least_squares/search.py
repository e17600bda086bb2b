"""Shrinking the trust region until a step is accepted, and linearising the residuals at its end."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import all_finite, choose, when
from jaxsqp.linalg.matrices import diagonal
from jaxsqp.linalg.qr import triangularise
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, vanishes
from jaxsqp.methods.least_squares.dense import Factored
from jaxsqp.methods.least_squares.quadratic import Quadratic, StepBounds, Turn
from jaxsqp.methods.least_squares.sparse import Normal, gram
from jaxsqp.methods.least_squares.trust_region import FIRST_RADIUS, GOOD_RATIO, Step, damped_step, next_radius
from jaxsqp.methods.state import Counts
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.residuals import evaluate, gradient_change, linearise
from jaxsqp.model.sparse import structure_of
from jaxsqp.tolerances import epsilon

LEAST_RATIO = 1e-4
LONGEST_CORRECTION = 0.4
# A step of negative curvature is tried only if it promises this many times the fall of the ordinary one.
TURN_ADVANTAGE = 100.0


class Linearisation(NamedTuple):
    """The Gauss-Newton model, and the norms of all the Jacobian's columns and of r."""

    model: Quadratic
    column_norms: Array
    residual_norm: Array

    def rounding(self, x: Array) -> Array:
        """The error in r, in norm, that rounding x can cause."""
        return epsilon(x) * (self.column_norms @ jnp.abs(x))

    def cost_rounding(self, point: Point) -> Array:
        return 10 * epsilon(point.x) * point.fun + 4 * self.rounding(point.x) * self.residual_norm

    def is_exact(self, x: Array) -> Array:
        return self.residual_norm <= 100 * self.rounding(x)

    def negligible(self, x: Array, tol: Array) -> Array:
        """A change in r this small moves no variable by more than about tol·√m of its standard error."""
        return tol * self.residual_norm + self.rounding(x)

    def curvature(self, problem: Problem, x: Array) -> Curvature:
        """Bounds for H = J'J. The gradient's own terms, |J|'|r|, are rounded too."""
        norms = self.column_norms
        over_sizes = norms * (norms @ problem.local_sizes(x))
        return Curvature(norms**2, over_sizes, over_x=norms * (norms @ jnp.abs(x) + self.residual_norm))


class Region(NamedTuple):
    """The trust region; the cost's rounding error; and a predicted fall that is not worth a trial."""

    sizes: Array
    radius: Array
    noise: Array
    negligible: Array


class Search(NamedTuple):
    """The accepted point, or after a failure the start.

    Attributes:
        finite: whether the last trial was finite.
        turned: whether it was a step of negative curvature. `turn_size` is the share of that step to try next.
        correction: what the next trial adds to the same step, or zeros.
    """

    point: Point
    linear: Linearisation
    accepted: Array
    finite: Array
    turned: Array
    radius: Array
    turn_size: Array
    damping: Array
    predicted: Array
    correction: Array
    counts: Counts


def free_variables(problem: Problem, point: Point) -> Array:
    """All but those that the gradient holds against a bound."""
    if not problem.has_bounds:
        return jnp.ones(problem.n, bool)
    at_lower, at_upper = point.x <= problem.lower, point.x >= problem.upper
    return ~((at_lower & (point.gradient > 0)) | (at_upper & (point.gradient < 0)) | (at_lower & at_upper))


def box_of(problem: Problem, x: Array, sizes: Array) -> StepBounds:
    """The bounds on the relative step."""
    return (problem.lower - x) / sizes, (problem.upper - x) / sizes


def search(
    problem: Problem, start: Point, model: Quadratic, turn: Turn, region: Region, linear: Linearisation, stay: Array
) -> Search:
    """With `stay` the only trial is the start itself. The residuals are then compiled once for both uses."""
    sizes, noise, box = region.sizes, region.noise, box_of(problem, start.x, region.sizes)

    def attempt(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        last = carry[0]
        step = damped_step(model, last.radius, box if problem.has_bounds else None)
        fall = -last.turn_size * (jnp.maximum(turn.slope, 0) + last.turn_size * turn.curvature / 2)
        turned = fall > jnp.maximum(TURN_ADVANTAGE * step.predicted, 10 * noise)
        relative, predicted = choose(turned, (last.turn_size * turn.step, fall), (step.relative, step.predicted))
        x = _moved(problem, start.x, relative + last.correction, sizes, box)
        needless = vanishes(x - start.x, start) | ((step.damping == 0) & (jnp.abs(predicted) <= region.negligible))
        last = last._replace(turned=turned, turn_size=last.turn_size / 4, damping=step.damping, predicted=predicted)
        worthwhile = stay | (~needless & (predicted > 0))
        # The bounds can spoil a long step, which is then shortened without a trial.
        radius = jnp.where(worthwhile, last.radius, jnp.linalg.norm(relative) / 4)
        last = last._replace(radius=radius, counts=last.counts.plus(Counts(n_qp=~stay)))
        outcome = when(worthwhile, functools.partial(trial, step._replace(relative=relative), x), last)
        return outcome, ~(outcome.accepted | needless | stay) & (outcome.counts.n_qp < MOST_TRIALS)

    def trial(step: Step, x: Array, last: Search) -> Search:
        fun, residuals = evaluate(problem, x)
        # Below the cost's rounding error, the gradients at both ends measure its fall better than its values do.
        unseen, ratio = last.predicted <= 10 * noise, (start.fun - fun) / last.predicted
        poor = (ratio < GOOD_RATIO) & jnp.isfinite(fun) & ~(stay | unseen | last.turned | jnp.any(last.correction != 0))
        correct = functools.partial(_correction, problem, start.x, residuals, linear.model.scaled(sizes), step, sizes)
        correction = when(poor, lambda _: correct(), jnp.zeros_like(x))
        retry = jnp.any(correction != 0)

        promising = jnp.where(unseen, fun <= start.fun + noise, ratio > LEAST_RATIO)
        promising = jnp.isfinite(fun) & (stay | promising) & ~retry
        point, found = when(
            promising, lambda _: _linearised(problem, start._replace(x=x, fun=fun), residuals), (start, linear)
        )
        finite = all_finite(fun, point.gradient, found.column_norms)
        by_gradients = (start.gradient + point.gradient) @ (start.x - x) / (2 * last.predicted)
        ratio = jnp.where(promising & finite, jnp.where(unseen, by_gradients, ratio), -1)
        radius = next_radius(last.radius, jnp.linalg.norm(step.relative), ratio)
        # The region may have shrunk at a saddle, and must not hold back the steps that leave it.
        radius = jnp.where(last.turned, jnp.maximum(last.radius, (ratio > 0) * last.turn_size), radius)
        return last._replace(
            point=point,
            linear=found,
            accepted=finite & (stay | (ratio > LEAST_RATIO)),
            finite=finite,
            radius=jnp.where(retry, last.radius, radius),
            correction=correction,
            counts=last.counts.plus(Counts(n_fun=1, n_grad=promising | poor)).plus(Counts(n_grad=promising & poor)),
        )

    no, yes, zero, counts = jnp.bool_(False), jnp.bool_(True), jnp.zeros_like(noise), Counts().plus(Counts())
    first = Search(start, linear, no, yes, no, region.radius, zero + FIRST_RADIUS, zero, zero, 0 * sizes, counts)
    outcome, _ = lax.while_loop(lambda carry: carry[1], attempt, (first, yes))
    point, linear = choose(outcome.accepted, (outcome.point, outcome.linear), (start, linear))
    return outcome._replace(point=point, linear=linear)


def _moved(problem: Problem, x: Array, relative: Array, sizes: Array, box: StepBounds) -> Array:
    """A variable that reaches its bound must lie on it exactly."""
    x = x + relative * sizes
    if not problem.has_bounds:
        return x
    return problem.clip(jnp.where(relative <= box[0], problem.lower, jnp.where(relative >= box[1], problem.upper, x)))


def _correction(problem: Problem, x: Array, residuals: Array, model: Quadratic, step: Step, sizes: Array) -> Array:
    """The second-order correction for the residuals at the end of a step, or zeros if it is long beside the step.

    It bends the step along a curved valley, in which straight steps must stay very short.
    """
    error = gradient_change(problem, x, residuals) * sizes - model.product(step.relative)
    correction = -model.solve(step.factors, error)
    return jnp.where(jnp.linalg.norm(correction) < LONGEST_CORRECTION * jnp.linalg.norm(step.relative), correction, 0)


def _linearised(problem: Problem, point: Point, residuals: Array) -> tuple[Point, Linearisation]:
    jacobian, weighted = linearise(problem, point.x, residuals)
    if isinstance(jacobian, Sparse):
        point = point._replace(gradient=weighted @ jacobian)
        matrix = gram(jacobian, structure_of(problem.functions.model).hessian)
        normal = Normal(matrix, point.gradient, jacobian, jnp.ones_like(point.x), weighted @ weighted)
        normal = normal.restricted(free_variables(problem, point))
        return point, Linearisation(normal, jnp.sqrt(diagonal(matrix)), jnp.linalg.norm(weighted))
    columns = jacobian.T
    point = point._replace(gradient=columns @ weighted)
    factored = Factored(*triangularise(jnp.where(free_variables(problem, point)[:, None], columns, 0), weighted))
    return point, Linearisation(factored, jnp.linalg.norm(columns, axis=1), jnp.linalg.norm(weighted))
