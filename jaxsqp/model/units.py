"""The variables' units, from the derivatives at one point. docs/precision.md explains the rule.

Their ratios balance the Jacobian, the gradient, the Hessian's diagonal and the gaps to the bounds. Their common factor
comes from the lengths that the problem shows, such as Newton's step and the distance to a constraint. None of these
depends on the origin or on a function's weight. The work is done on logarithms to base 2.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.model.balance import balance_columns, cauchy_weights, exp2, log2, may_track_a_goal, mean, to_even_curvature
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# One point gives the units only to within about this logarithm, a factor of 16, and the user knows the problem better.
# So units that agree with the user's to that much, in the root mean square, give way to the user's.
AGREEMENT = 4.0
# A unit that has to change goes to the nearer end of the range of lengths, and at most this logarithm into it.
INSIDE = 2.0


class Seen(NamedTuple):
    """What is known of each variable besides its slopes, in the user's units. Zero stands for nothing.

    Attributes:
        curvature: its entry on the Hessian's diagonal.
        distances: how far it has moved in an earlier round.
        units: its unit in the last round.
    """

    curvature: Array
    distances: Array
    units: Array

    @classmethod
    def nothing(cls, x: Array) -> "Seen":
        return cls(curvature=jnp.zeros_like(x), distances=jnp.zeros_like(x), units=jnp.zeros_like(x))


def variable_units(
    point: Point, seen: Seen, lower: Array, upper: Array, is_needed: Array, is_curved: bool, is_warm: Array | bool
) -> Array:
    """Powers of two. `is_needed` marks the equalities and the violated inequalities.

    Near an equilibrium most entries of the Jacobian are small only because x is, and they would outvote the rest. The
    curvature does not vanish there. So a start that may be near one is balanced from it, by its prominent entries.
    """
    gaps = _nearer_gap(point.x, lower, upper)
    # A value that is lost in rounding, to within two digits of ε|J||x|, says nothing of a distance.
    values = jnp.where(jnp.abs(point.constraints) > 50 * point.rounding, jnp.abs(point.constraints), 0)

    guess = log2(jnp.maximum(1, seen.distances))
    border = jnp.stack([point.gradient, jnp.sqrt(seen.curvature), 1 / gaps])
    to_even = to_even_curvature(seen.curvature, guess)
    is_near = _may_be_near_a_goal(point, seen.curvature, jnp.where(is_needed, values, 0), guess)
    if is_warm is not False:
        is_warm &= _is_within_its_limits(point, values, is_needed, gaps, exp2(guess + to_even))
        is_near |= is_warm
    is_held = is_near & _suit_the_users_units(seen.curvature > 0, to_even)
    first = guess + jnp.where(is_near & ~is_held, to_even, 0)

    def balanced(first: Array) -> Array:
        return balance_columns(point.jacobian, values, border, first, may_vanish=is_near, is_held=is_held)

    if is_warm is False:
        logs = balanced(first)
    else:
        # The sweeps take a quarter of a controller's step. They are needless if the curvature gives every unit, and so
        # near to the user's that `_with_users_sizes` will take that.
        is_given = _agree(first, guess) & jnp.all((seen.curvature > 0) & (jnp.abs(to_even) < 2 * AGREEMENT))
        logs = when(~(is_warm & is_given), balanced, first)
    logs -= mean(logs - guess, cauchy_weights(logs - guess))
    logs += _common_factor(point, seen.curvature, values, is_needed, gaps, exp2(logs), is_warm)
    logs = _with_users_sizes(logs, guess, point.x)
    if not is_curved:
        logs = _by_slopes_alone(logs, guess, point)

    # A column may all but vanish at the end of a round, as that of a factor whose partner has gone to zero does.
    # So a unit may not grow far beyond both the last one and the distance that the variable has come.
    largest = jnp.maximum(log2(seen.distances) + AGREEMENT, log2(seen.units) + 2 * AGREEMENT)
    logs = jnp.where(seen.units > 0, jnp.minimum(logs, largest), logs)
    logs = jnp.where(upper > lower, jnp.minimum(logs, log2(upper - lower)), logs)
    # A move of one unit must keep at least half of the digits.
    return exp2(jnp.maximum(logs, log2(resolution(logs) * point.x)))


def _may_be_near_a_goal(point: Point, curvature: Array, violations: Array, guess: Array) -> Array:
    """Of a cold start. One that is more than a unit from its constraints is not."""
    is_within_a_unit = jnp.all(violations <= row_norms(point.jacobian * exp2(guess)))
    return is_within_a_unit & may_track_a_goal(curvature)


def _is_within_its_limits(point: Point, values: Array, is_needed: Array, gaps: Array, units: Array) -> Array:
    """Of a warm start. After a wild measurement it is further from its constraints than from any limit that holds."""
    to_rows = values / row_norms(point.jacobian * units)
    room = _room(to_rows, is_needed, gaps / units)
    return (room == 0) | ~jnp.any(is_needed & (to_rows > room))


def _room(to_rows: Array, is_needed: Array, to_bounds: Array) -> Array:
    """The longest distance to a limit that holds, which shows how large a move can be meant; or zero."""
    distances = jnp.concatenate([jnp.where(is_needed, 0, to_rows), to_bounds])
    return norm_inf(jnp.where(jnp.isfinite(distances), distances, 0))


def _suit_the_users_units(is_curved: Array, to_even: Array) -> Array:
    """The variables that keep the user's ratios, because in those most variables have much the same curvature."""
    count = jnp.sum(is_curved, dtype=to_even.dtype)
    is_even = (2 * count > to_even.size) & (to_even @ to_even < count * (AGREEMENT / 2) ** 2)
    return is_even & is_curved & (jnp.abs(to_even) < AGREEMENT)


def _nearer_gap(x: Array, lower: Array, upper: Array) -> Array:
    """The distance to the nearer bound that x is not on, which may be infinite."""
    below, above = x - lower, upper - x
    return jnp.minimum(jnp.where(below > 0, below, jnp.inf), jnp.where(above > 0, above, jnp.inf))


def _common_factor(
    point: Point, curvature: Array, values: Array, is_needed: Array, gaps: Array, units: Array, is_warm: Array | bool
) -> Array:
    """The logarithm of a factor that puts one unit among the problem's lengths. It is zero if it lies there already.

    One length can be extreme by accident, or because the point is near a solution. So all must agree on a change.
    But a warm start's shortest lengths are only what its last solve left, and one step should reach its constraints.
    """
    slopes, bending = jnp.abs(point.gradient) * units, curvature * units * units
    to_rows = values / row_norms(point.jacobian * units)
    newton = slopes / bending
    magnitude = jnp.abs(point.fun)
    to_double = jnp.fmin(magnitude / norm_inf(slopes), jnp.sqrt(magnitude / norm_inf(bending)))

    # A bound so distant that a unit is lost in half of its digits only stands for none, as 10²⁰ does.
    to_bounds = jnp.where(resolution(gaps) * gaps < units, gaps / units, jnp.inf)
    lengths = jnp.concatenate([newton, to_rows, to_bounds, to_double[None]])
    is_length = (lengths > 0) & jnp.isfinite(lengths)
    shortest = -log2(norm_inf(jnp.where(is_length, 1 / lengths, 0)))
    longest = log2(norm_inf(jnp.where(is_length, lengths, 0)))
    middle = (shortest + longest) / 2
    # An inactive limit may be as distant as the user likes, and f may be mostly a constant. Neither calls for a move.
    must_reach = is_length[newton.size :][: to_rows.size] & is_needed
    calls_for_a_move = is_length[: newton.size].any() | must_reach.any()
    larger = jnp.where((shortest > 0) & calls_for_a_move, jnp.minimum(shortest + INSIDE, middle), 0)
    factor = jnp.where((longest < 0) & is_length.any(), jnp.maximum(longest - INSIDE, middle), larger)
    if is_warm is False:
        return factor
    # The ratios are uncertain, and so is the move that a row calls for in the other variables.
    for_one_step = log2(norm_inf(jnp.where(must_reach, to_rows, 0))) + AGREEMENT
    room = _room(to_rows, is_needed, gaps / units)
    for_one_step = jnp.minimum(for_one_step, jnp.where(room > 0, log2(room), longest))
    return jnp.where(is_warm, jnp.maximum(factor, for_one_step), factor)


def _by_slopes_alone(logs: Array, guess: Array, point: Point) -> Array:
    """Without curvature, a small slope may be that of a nearby stationary point, and make the others look steep.

    So no unit exceeds the user's sizes, or falls below 1 unless a move of 1 would change f by more than its magnitude.
    """
    to_double = jnp.where(point.gradient != 0, log2(point.fun) - log2(point.gradient), -jnp.inf)
    return jnp.clip(logs, jnp.minimum(to_double, 0), jnp.maximum(guess, log2(point.x)))


def _with_users_sizes(logs: Array, guess: Array, x: Array) -> Array:
    """The user's size is 1, or |x| if the derivatives agree with that. Otherwise |x| only says where the origin is."""
    start = log2(x)
    apart = jnp.abs(start - logs)
    # If the start agrees as a whole, single variables may be further off.
    allowed = jnp.where(_agree(logs, jnp.maximum(start, guess)) & (start > guess), 2 * AGREEMENT, AGREEMENT)
    # A start below 1 may be an accident. It counts only in a problem whose units are clearly not 1.
    is_size = (apart <= allowed) & ((start > guess) | ~_agree(logs, guess))
    users = jnp.where(is_size, start, guess)
    # Twice the allowed spread marks a variable that is out of line with the rest.
    return jnp.where(_agree(logs, users) & (jnp.abs(logs - users) < 2 * AGREEMENT), users, logs)


def _agree(logs: Array, others: Array) -> Array:
    return jnp.mean(jnp.square(logs - others)) < AGREEMENT**2
