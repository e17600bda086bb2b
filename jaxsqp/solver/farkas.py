"""The check behind INFEASIBLE: a Farkas certificate.

Take weights y for the rows, none negative for an inequality. Every feasible point x + d has y'c + (J'y)'d ≤ 0, if the
rows are linear. So there is none if that sum is positive for every d within the bounds. A variable with no bound
ahead must then drop out of J'y.

Each variable's entry of J'y is judged beside its own terms. By the norm alone, a chain such as xₖ₊₁ ≥ 2xₖ would look
infeasible as soon as its solution is far away.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import choose, norm_inf, pick, when
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import coarse, epsilon, resolution
from jaxsqp.tracing import jnp, lax

# A method's weights are not exactly zero for the rows that play no part. So those below each of these shares of the
# largest are dropped in turn, and the first set that proves the verdict is kept.
NEGLIGIBLE_SHARES = np.array([1e-3, 1e-1, 1e-2, 1e-5, 1e-8, 1e-14])
# Nor do the others cancel exactly. So many iterations try to finish that job.
MOST_ITERATIONS = 200
# They are not tried unless y'c is at least this share of its terms.
LEAST_MARGIN = 1e-6
# A bound has been reached if it is within this share of the variable's unit.
REACHED = 1e-3
# What is left of the slopes must not undo the proof within so many of the variables' sizes.
SAFE_DISTANCE = 100.0
# Where the rows cannot cancel, polishing heads for no weights at all. Unless it leaves this share of the largest,
# the weights are judged as they came.
LEAST_KEPT = 0.25


class Conflict(NamedTuple):
    """Weights for the rows and for the bounds, under which the constraints add up to one that cannot hold.

    Attributes:
        is_proof: whether they prove that.
        is_local: whether they involve a nonlinear row, of which a method can only speak locally.
    """

    multipliers: Array
    bound_multipliers: Array
    is_proof: Array
    is_local: Array

    @classmethod
    def none(cls, point: Point) -> "Conflict":
        no = jnp.bool_(False)
        return cls(jnp.zeros_like(point.constraints), jnp.zeros_like(point.x), is_proof=no, is_local=no)

    @property
    def stands(self) -> Array:
        return self.is_proof | self.is_local


class _Search(NamedTuple):
    conflict: Conflict
    tries: Array


def check_conflict(problem: Problem, start: Point, point: Point, weights: Array) -> Conflict:
    """A row counts as linear if its gradient is the same at the start and at the point."""
    weights = problem.with_right_signs(weights)
    slopes = row_norms(point.jacobian)
    effects = jnp.abs(weights) * jnp.maximum(slopes, problem.violations(point.constraints))
    is_nonlinear = point.rows_differ_from(start)

    def attempt(last: _Search) -> _Search:
        share = pick(jnp.asarray(NEGLIGIBLE_SHARES, effects.dtype), last.tries)
        kept = jnp.where(effects > share * norm_inf(effects), weights, 0)
        is_local = (last.tries == 0) & jnp.any(is_nonlinear & (kept != 0))
        found = _certificate(problem, point, kept, is_local)
        return _Search(choose(found.stands, found, last.conflict), tries=last.tries + 1)

    def goes_on(last: _Search) -> Array:
        return ~last.conflict.stands & (last.tries < NEGLIGIBLE_SHARES.size)

    unproved = Conflict.none(point)._replace(multipliers=weights)
    return lax.while_loop(goes_on, attempt, _Search(unproved, tries=jnp.int32(0))).conflict


def _certificate(problem: Problem, point: Point, rough: Array, is_local: Array) -> Conflict:
    # Redundant equalities have huge weights that cancel too, but so do their values.
    is_promising = rough @ point.constraints > LEAST_MARGIN * (jnp.abs(rough) @ jnp.abs(point.constraints))
    weights = when(is_promising & ~is_local, lambda rough: _polished(problem, point, rough), rough)
    weights = jnp.where(norm_inf(weights) > LEAST_KEPT * norm_inf(rough), weights, rough)

    # The least of y'c + (J'y)'d within the bounds.
    remainders = weights @ point.jacobian
    slopes = jnp.where(jnp.abs(remainders) <= _allowed(problem, point, weights), 0, remainders)
    room = _room(problem, point, slopes)
    least = weights @ point.constraints - jnp.sum(jnp.where(slopes == 0, 0, jnp.abs(slopes) * room))

    # It must exceed the errors in c, and what the slopes that were called zero could make up.
    of_values = jnp.abs(weights) @ (point.rounding + resolution(rough) * jnp.abs(point.constraints))
    of_slopes = SAFE_DISTANCE * (jnp.abs(remainders - slopes) @ problem.sizes(point.x))
    proves = least > of_values + of_slopes

    # Short of a proof, only a bound that the point has reached can be said to play a part.
    bound_multipliers = jnp.where(proves | (room <= REACHED), -slopes, 0)
    return Conflict(multipliers=weights, bound_multipliers=bound_multipliers, is_proof=proves, is_local=is_local)


def _allowed(problem: Problem, point: Point, weights: Array) -> Array:
    """What may be left of J'y. The proof is then exact for a J that differs only in the second half of its digits."""
    return resolution(weights) * problem.constraint_terms(point, weights)


def _room(problem: Problem, point: Point, slopes: Array) -> Array:
    """How far each variable can move against its slope."""
    return jnp.where(slopes > 0, point.x - problem.lower, problem.upper - point.x)


class _Descent(NamedTuple):
    """The state of conjugate gradients. `square` is the squared norm of the last direction of steepest descent."""

    shares: Array
    direction: Array
    square: Array
    steps: Array


def _polished(problem: Problem, point: Point, weights: Array) -> Array:
    """The weights after the least relative change that cancels J'y, where no bound takes it up.

    It is found by conjugate gradients on the least-squares problem (CGLS).
    """
    slopes, allowed = weights @ point.jacobian, _allowed(problem, point, weights)
    room = _room(problem, point, slopes)
    # A slope that has lost a quarter of its digits to cancellation is meant to be zero, whatever its sign.
    must_cancel = jnp.isinf(room) | (jnp.abs(slopes) <= allowed / coarse(weights))
    columns = jnp.where(must_cancel & (allowed > 0), 1 / allowed, 0)

    # A share of an entry's terms that is within two digits of rounding.
    rounding = 100 * epsilon(weights)

    def excess(shares: Array) -> Array:
        return ((shares * weights) @ point.jacobian) * columns

    def iterate(old: _Descent) -> _Descent:
        residual = excess(old.shares)
        descent = -weights * (point.jacobian @ (residual * columns))
        square = descent @ descent
        direction = descent + square / old.square * old.direction
        image = excess(direction)
        # The residual is in units of `allowed`, which is the terms times the resolution.
        may_gain = (norm_inf(residual) * resolution(weights) > rounding) & (square > 0)
        size = jnp.where(may_gain, square / (image @ image), 0)
        return _Descent(
            shares=old.shares + size * direction,
            direction=direction,
            square=square,
            steps=jnp.where(size > 0, old.steps + 1, MOST_ITERATIONS),
        )

    start = _Descent(
        shares=jnp.ones_like(weights),
        direction=jnp.zeros_like(weights),
        square=jnp.ones((), weights.dtype),
        steps=jnp.int32(0),
    )
    shares = lax.while_loop(lambda at: at.steps < MOST_ITERATIONS, iterate, start).shares
    # A weight that has all but vanished plays no part.
    vanishes = jnp.where(problem.is_equality, jnp.abs(shares), shares) < resolution(weights)
    return jnp.where(vanishes, 0, weights * shares)
