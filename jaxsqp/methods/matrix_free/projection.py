"""The projection onto the bounds and a few linearised rows, by Newton's method on its dual.

For a target v, a diagonal metric D and multipliers y₀, it finds the step d within its bounds that minimises

    ½(d − v)'D(d − v) − y₀'Jd + penalty · (the ℓ₁ violation of c + Jd).

With multipliers y for the rows, that step is d(y) = clip(v − D⁻¹J'(y − y₀)). The dual function is concave and piecewise
quadratic, its gradient is c + Jd(y), and the penalty only limits y. So each iteration is a few passes over the
variables and a system of m equations, and the last one is exact.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import seldom
from jaxsqp.methods.matrix_free.face import gram_matrix, inverse_factor
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import coarse, epsilon, noise
from jaxsqp.tracing import jnp, lax, shared

# Newton's method takes a handful of iterations. Each row may add one as it reaches its limit, and one as it leaves.
SPARE_ITERATIONS = 30
# Until a search has the maximum on both sides, it moves by this factor; and so many trials then span float64's digits.
EXPANSION, MOST_TRIALS = 16.0, 40


class Limits(NamedTuple):
    """The linearised rows c + Jd, the bounds on d, and those on the rows' multipliers."""

    constraints: Array
    jacobian: Array
    lower: Array
    upper: Array
    least: Array
    most: Array

    @classmethod
    def at(cls, problem: Problem, point: Point, penalty: Array) -> "Limits":
        most = penalty * jnp.ones_like(point.constraints)
        return cls(
            constraints=point.constraints,
            jacobian=point.jacobian,
            lower=problem.lower - point.x,
            upper=problem.upper - point.x,
            least=jnp.where(problem.is_equality, -most, 0),
            most=most,
        )

    def clip(self, step: Array) -> Array:
        return jnp.clip(step, self.lower, self.upper)

    def is_free(self, step: Array) -> Array:
        return (self.lower < step) & (step < self.upper)

    def unblocked(self, gradient: Array) -> Array:
        """The gradient, with zero for each variable that it presses on a bound at d = 0."""
        return jnp.where(jnp.where(gradient > 0, self.lower, self.upper) == 0, 0, gradient)

    def values(self, step: Array) -> Array:
        return self.constraints + self.jacobian @ step

    def pull(self, multipliers: Array) -> Array:
        """J'y."""
        return multipliers @ self.jacobian if multipliers.size else jnp.zeros_like(self.lower)

    def status(self, multipliers: Array) -> Array:
        """−1 or 1 for a row whose multiplier is at its least or its most, and otherwise 0."""
        return jnp.where(multipliers <= self.least, -1, jnp.where(multipliers >= self.most, 1, 0))

    def is_active(self, multipliers: Array) -> Array:
        """The rows that hold with equality. The others are slack, or violated at the cost of the penalty."""
        return self.status(multipliers) == 0


class Projection(NamedTuple):
    step: Array
    multipliers: Array


class _Dual(NamedTuple):
    """`unclipped` is v − D⁻¹J'(y − y₀). It is updated by itself, since a change too small to show in y may matter."""

    unclipped: Array
    multipliers: Array
    values: Array
    iterations: Array
    goes_on: Array


def project(limits: Limits, target: Array, weights: Array, multipliers: Array) -> Projection:
    """`weights` is D⁻¹, in which a zero holds a variable at its target. `multipliers` is y₀, and the first guess."""
    if not multipliers.size:
        return Projection(limits.clip(target), multipliers)
    return _project(limits, target, weights, multipliers)


@shared
def _project(limits: Limits, target: Array, weights: Array, multipliers: Array) -> Projection:
    def terms(step: Array) -> Array:
        return jnp.abs(limits.constraints) + jnp.abs(limits.jacobian) @ jnp.abs(step)

    # Terms that vanish on the way have left their rounding behind.
    left_behind = epsilon(target) * terms(limits.clip(target))

    def judged(unclipped: Array, y: Array, iterations: Array) -> _Dual:
        step = limits.clip(unclipped)
        values = limits.values(step)
        is_met = _is_blocked(limits, y, values) | ~(jnp.abs(values) > noise(step) * terms(step) + left_behind)
        goes_on = ~is_met.all() & (iterations < SPARE_ITERATIONS + 2 * y.size)
        return _Dual(unclipped=unclipped, multipliers=y, values=values, iterations=iterations, goes_on=goes_on)

    def iterate(old: _Dual) -> _Dual:
        direction = _newton_direction(limits, old, weights)
        ahead = jnp.where(direction > 0, limits.most, limits.least)
        room = jnp.where(direction == 0, jnp.inf, (ahead - old.multipliers) / direction)
        pull = direction @ limits.jacobian
        size = _search(limits, old.unclipped, pull, weights, slope=direction @ old.values, longest=jnp.min(room))
        y = jnp.where(size >= room, ahead, old.multipliers + size * direction)
        new = judged(old.unclipped - size * weights * pull, y, old.iterations + 1)
        return new._replace(goes_on=new.goes_on & (size > 0))

    last = lax.while_loop(lambda at: at.goes_on, iterate, judged(target, multipliers, jnp.int32(0)))
    return Projection(limits.clip(last.unclipped), last.multipliers)


def _is_blocked(limits: Limits, multipliers: Array, direction: Array) -> Array:
    """Which multipliers are at the limit that lies in this direction."""
    return jnp.where(direction > 0, multipliers >= limits.most, multipliers <= limits.least)


class _Direction(NamedTuple):
    direction: Array
    moves: Array
    goes_on: Array


def _newton_direction(limits: Limits, at: _Dual, weights: Array) -> Array:
    """In the multipliers that it does not take out of their limits at once."""
    gram = gram_matrix(limits.jacobian, jnp.where(limits.is_free(at.unclipped), weights, 0))
    # Where all of a row's variables are on their bounds, the dual is linear in its multiplier. That one then gets the
    # little curvature that a dependent row gets, or just enough to reach its limit if no variable can be free.
    if_free = jnp.square(limits.jacobian) @ weights
    stand_in = jnp.where(if_free > 0, noise(gram) * if_free, jnp.abs(at.values) / limits.most)
    gram += jnp.diag(jnp.where(jnp.diagonal(gram) > 0, 0, stand_in))

    def solve(last: _Direction) -> _Direction:
        factor = inverse_factor(gram, last.moves)
        direction = (factor @ at.values) @ factor
        leaves = (direction != 0) & _is_blocked(limits, at.multipliers, direction)
        return _Direction(direction=direction, moves=last.moves & ~leaves, goes_on=leaves.any())

    moves = ~_is_blocked(limits, at.multipliers, at.values)
    first = _Direction(direction=jnp.zeros_like(at.values), moves=moves, goes_on=jnp.bool_(True))
    return lax.while_loop(lambda last: seldom(last.goes_on), solve, first).direction


class _Bracket(NamedTuple):
    """The maximum lies between `low` and `high`, and `size` is to be tried next."""

    low: Array
    high: Array
    size: Array
    trials: Array


def _search(limits: Limits, unclipped: Array, pull: Array, weights: Array, slope: Array, longest: Array) -> Array:
    """How far to go along a direction p of the multipliers, by a safeguarded Newton's method. `pull` is J'p."""
    start, move = limits.clip(unclipped), weights * pull

    def attempt(old: _Bracket) -> _Bracket:
        reached = unclipped - old.size * move
        new_slope = slope + pull @ (limits.clip(reached) - start)
        # A rough search could step over the narrow range in which a variable is free, and back again, for ever.
        is_near = jnp.abs(new_slope) <= coarse(slope) * slope
        is_accepted = is_near | ((new_slope > 0) & (old.size >= longest))
        low = jnp.where(is_accepted | (new_slope > 0), old.size, old.low)
        high = jnp.where(new_slope > 0, old.high, old.size)

        newton = old.size + new_slope / (pull @ jnp.where(limits.is_free(reached), move, 0))
        between = jnp.where(jnp.isinf(high), low * EXPANSION, jnp.maximum(jnp.sqrt(low * high), high / EXPANSION))
        size = jnp.minimum(jnp.where((low < newton) & (newton < high), newton, between), longest)
        return _Bracket(low=low, high=high, size=size, trials=jnp.where(is_accepted, MOST_TRIALS, old.trials + 1))

    zero, trials = jnp.zeros_like(slope), jnp.where(slope > 0, jnp.int32(0), jnp.int32(MOST_TRIALS))
    first = _Bracket(low=zero, high=zero + jnp.inf, size=jnp.minimum(1, longest), trials=trials)
    return lax.while_loop(lambda at: at.trials < MOST_TRIALS, attempt, first).low
