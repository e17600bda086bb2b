"""The Levenberg-Marquardt step: the least value of the model within a ball and a box.

The region is measured in each variable's own size, u = d/size, and not in the norms of the Jacobian's columns.
A variable that has little effect far from the solution would otherwise be sent away to where it has none.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.linalg.qr import safe_norm
from jaxsqp.methods.least_squares.quadratic import Quadratic, StepBounds
from jaxsqp.model.problem import Problem
from jaxsqp.model.residuals import linear_variables

FIRST_RADIUS = 0.3
# The region grows after a step that gains this share of what the model predicted.
GOOD_RATIO = 0.75
# It grows faster if the prediction was right to this share.
EXACT_MODEL = 1e-3
# A step may exceed the radius by this factor, which saves factorisations.
RADIUS_SLACK = 1.1
# A start near zero may be an accident, so no size is less than this share of what the residuals suggest.
LEAST_SIZE = 0.03
# The model is exact in a variable that enters linearly, so that may go further. If an amplitude were held back as
# tightly as the rest, they would be bent to make up for it.
LINEAR_SIZE = 3.0
MOST_PASSES = 40
# For so many passes the variables are fixed on their bounds one at a time, which lowers the model at every pass.
MOST_CAREFUL_PASSES = 16


class Step(NamedTuple):
    """A step u, the damping λ that gave it, the model's fall, and the factors of B + λI where u is free."""

    relative: Array
    damping: Array
    predicted: Array
    factors: Any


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
    """From the length of a step, and the ratio of the cost's fall to the model's, which may be NaN."""
    # Faster growth than doubling costs convergence from far starts, unless the model is all but exact.
    grown = jnp.maximum(radius, jnp.where(jnp.abs(ratio - 1) < EXACT_MODEL, 10, 2) * length)
    return jnp.where(ratio > GOOD_RATIO, grown, jnp.where(ratio > 0.25, radius, length / jnp.where(ratio > 0, 2, 4)))


def damped_step(model: Quadratic, radius: Array, box: StepBounds | None = None) -> Step:
    """Raise λ by Newton's method on 1/‖u(λ)‖ until the step fits the radius, then fix what leaves the box."""

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        current, damping, fixed, count, *_ = carry
        damped, free = model.minimiser(damping, fixed, current)
        length = safe_norm(free)
        too_long = length > RADIUS_SLACK * radius
        slope = model.inverse_norm(damped, free / length)
        damping = jnp.where(too_long, damping + (length / radius - 1) / slope / slope, damping)
        target = jnp.where(fixed, current, free * jnp.where(too_long, radius / length, 1))
        again = too_long & (count < MOST_PASSES)
        if box is None:
            return target, damping, fixed, count + 1, damped, again
        inside = jnp.clip(target, *box)
        outside = (inside != target) & ~again
        shares = jnp.where(outside, (inside - current) / (target - current), 1)
        share = jnp.where(count < MOST_CAREFUL_PASSES, jnp.min(shares), 1)
        blocked = outside & (shares <= share)
        moved = jnp.where(blocked | (share == 1), inside, current + share * (target - current))
        again, moved = again | (outside.any() & (count < MOST_PASSES)), jnp.where(again, current, moved)
        return moved, damping, fixed | blocked, count + 1, damped, again

    zeros = jnp.zeros_like(model.gradient)
    first = zeros, jnp.zeros_like(radius), zeros != 0, jnp.int32(0), model.blank_factors(), jnp.bool_(True)
    relative, damping, _, _, damped, _ = lax.while_loop(lambda carry: carry[-1], improve, first)
    return Step(relative, damping, model.fall(relative), damped)
