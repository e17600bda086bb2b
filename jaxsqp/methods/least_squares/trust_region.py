"""The Levenberg-Marquardt step: the least value of the model within a ball and a box.

The region is measured in each variable's own size, u = d/size, and not in the norms of the Jacobian's columns.
A variable that has little effect far from the solution would otherwise be sent away to where it has none.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxsqp.arrays import when
from jaxsqp.linalg.qr import safe_norm
from jaxsqp.methods.least_squares.negative_curvature import StepBounds
from jaxsqp.methods.least_squares.quadratic import Quadratic
from jaxsqp.model.problem import Problem
from jaxsqp.model.residuals import linear_variables
from jaxsqp.tracing import jnp, lax

# A start is trusted to about a third of its size.
FIRST_RADIUS = 0.3
# The region grows after a step that gains over the first share of what the model predicted, and shrinks after one that
# gains under the second (Nocedal and Wright, 2006, Algorithm 4.1).
GOOD_RATIO = 0.75
POOR_RATIO = 0.25
# It grows faster if the prediction was right to this share.
EXACT_MODEL = 1e-3
# A step may exceed the radius by this factor, which saves factorisations.
RADIUS_SLACK = 1.1
# Where they are costly, a step of up to this many times that length is cut to the radius, and not found again with more
# damping. It is the best in a larger region, so it keeps at least that share of the most that the model can decrease.
# With 4, fits of many peaks and matrix completions end at a wrong minimum from up to twice as many starts.
LONGEST_CUT = 1.5
# A guess of the damping is too high if its step is shorter than this share of the radius.
SHORTEST_GUESS = 0.7
# A start near zero may be an accident, so no size is less than this share of what the residuals suggest.
LEAST_SIZE = 0.03
# The model is exact in a variable that enters linearly, so that may go further. If an amplitude were held back as
# tightly as the rest, they would be bent to make up for it.
LINEAR_SIZE = 3.0
# A limit on the passes that look for a step's active bounds.
MOST_PASSES = 40
# For so many passes the variables are fixed on their bounds one at a time, which lowers the model at every pass.
MOST_CAREFUL_PASSES = 16


class Step(NamedTuple):
    """A step u, the damping λ that gave it, the model's decrease, and the factors of B + λI where u is free."""

    relative: Array
    damping: Array
    predicted: Array
    factors: Any


class Guess(NamedTuple):
    """Where the search for λ starts if factorisations are costly, and the latest factors of the model."""

    damping: Array
    factors: Any


class _Pass(NamedTuple):
    """The state of `damped_step`. `step` is within the box, and the `fixed` variables are on its faces."""

    step: Array
    damping: Array
    fixed: Array
    factors: Any
    passes: Array
    goes_on: Array


def first_sizes(x: Array, column_norms: Array, residual_norm: Array) -> Array:
    """Each variable's size at the start. One at zero gets the move that would change r by its own norm."""
    reach = jnp.where(residual_norm < column_norms, residual_norm / column_norms, 1)
    sizes = jnp.maximum(jnp.abs(x), jnp.where(x == 0, 1, LEAST_SIZE) * reach)
    return jnp.where(sizes > jnp.finfo(x.dtype).tiny ** 0.5, sizes, 1)


def current_sizes(problem: Problem, x: Array, first: Array, given: Array) -> Array:
    """Sizes grow with their variables, except those that the user has `given`, which are one in the scaled problem."""
    linear = linear_variables(problem.functions)
    return jnp.where(given, 1, jnp.maximum(first, jnp.abs(x)) * jnp.where(linear, LINEAR_SIZE, 1))


def next_radius(radius: Array, length: Array, ratio: Array) -> Array:
    """From the length of a step, and the ratio ρ of the cost's decrease to the model's, which may be NaN."""
    # Faster growth than doubling costs convergence from far starts, unless the model is all but exact.
    growth = jnp.where(jnp.abs(ratio - 1) < EXACT_MODEL, 10, 2)
    grown = jnp.maximum(radius, growth * length)
    shrunk = length / jnp.where(ratio > 0, 2, 4)
    return jnp.where(ratio > GOOD_RATIO, grown, jnp.where(ratio > POOR_RATIO, radius, shrunk))


def damped_step(model: Quadratic, radius: Array, box: StepBounds | None = None, guess: Guess | None = None) -> Step:
    """Raise λ until u = −(B + λI)⁻¹g fits the radius Δ, then fix what leaves the box.

    λ follows Newton's method on 1/‖u(λ)‖ = 1/Δ (Nocedal and Wright, 2006, Algorithm 4.3):

        λ ← λ + (‖u‖/Δ − 1) · u'u / u'(B + λI)⁻¹u

    It starts from zero, or from the `guess`. If that is too high, one such step brings it below the root.
    """

    def one_pass(last: _Pass) -> _Pass:
        factors, free_step = model.minimiser(last.damping, last.fixed, last.step, last.factors)
        length = safe_norm(free_step)
        is_too_long = length > RADIUS_SLACK * radius

        def revised(damping: Array) -> Array:
            inverse_norm = model.inverse_norm(factors, free_step / length)
            return damping + (length / radius - 1) / inverse_norm / inverse_norm

        if guess is None:
            misses, damping = is_too_long, jnp.where(is_too_long, revised(last.damping), last.damping)
        else:
            is_too_short = (last.passes == 0) & (last.damping > 0) & (length < SHORTEST_GUESS * radius)
            misses = is_too_short | (length > LONGEST_CUT * RADIUS_SLACK * radius)
            damping = when(misses, lambda damping: jnp.fmax(revised(damping), 0), last.damping)
        shortened = free_step * jnp.where(is_too_long, radius / length, 1)
        unbounded = _Pass(
            step=jnp.where(last.fixed, last.step, shortened),
            damping=damping,
            fixed=last.fixed,
            factors=factors,
            passes=last.passes + 1,
            goes_on=misses & (last.passes < MOST_PASSES),
        )
        return unbounded if box is None else _stop_at_bounds(last, unbounded, box)

    first = _Pass(
        step=jnp.zeros_like(model.gradient),
        damping=jnp.zeros_like(radius) if guess is None else guess.damping,
        fixed=jnp.zeros(model.gradient.shape, bool),
        factors=model.blank_factors() if guess is None else guess.factors,
        passes=jnp.int32(0),
        goes_on=jnp.bool_(True),
    )
    last = lax.while_loop(lambda state: state.goes_on, one_pass, first)
    return Step(relative=last.step, damping=last.damping, predicted=model.decrease(last.step), factors=last.factors)


def _stop_at_bounds(last: _Pass, unbounded: _Pass, box: StepBounds) -> _Pass:
    """Once λ is found, go from the last step towards the new one as far as the first bound, and fix that variable."""
    current, target = last.step, unbounded.step
    is_too_long = unbounded.goes_on
    clipped = box.clip(target)
    outside = (clipped != target) & ~is_too_long
    fractions = jnp.where(outside, (clipped - current) / (target - current), 1)
    fraction = jnp.where(last.passes < MOST_CAREFUL_PASSES, jnp.min(fractions), 1)
    blocking = outside & (fractions <= fraction)
    moved = jnp.where(blocking | (fraction == 1), clipped, current + fraction * (target - current))
    return unbounded._replace(
        step=jnp.where(is_too_long, current, moved),
        fixed=last.fixed | blocking,
        goes_on=is_too_long | (outside.any() & (last.passes < MOST_PASSES)),
    )
