"""Steps 1 and 2 of Goldfarb and Idnani: choose a violated constraint, and move towards satisfying it.

Their multipliers lie in [0, ∞). Here each has an interval, whose far end is its constraint's penalty. And since the
first working set is a guess, an active multiplier may start outside its interval. Those are dropped first.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import argmax, norm_inf, one_hot, pick, when
from jaxsqp.linalg.null_space import column
from jaxsqp.qp.active_set.basis import add_constraint, direction_for, drop_constraint
from jaxsqp.qp.active_set.convexify import OVERSHOOT, ShiftedHessian, curvature_rounding
from jaxsqp.qp.active_set.limits import Limits
from jaxsqp.qp.active_set.state import DualState
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp

# The error of a value or a multiplier, in units of ε times the largest one. Each is a sum that several pivots changed.
ROUNDINGS = 16


class Choice(NamedTuple):
    """The next constraint to work on.

    Attributes:
        number: the constraint. If it is active, its multiplier is outside its interval.
        violation: its value less the limit that it must reach.
        errors: how far each active constraint is from its limit, by rounding.
        is_needed: False if the iterate is optimal, or the pivots have run out.
    """

    number: Array
    violation: Array
    errors: Array
    is_needed: Array


def choose_constraint(limits: Limits, iterate: DualState, least_multipliers: bool) -> Choice:
    """Step 1: the most violated constraint, unless some multiplier must be put right first."""
    u, active = iterate.multipliers, iterate.basis.active
    rounding = ROUNDINGS * epsilon(u)
    values = limits.values(iterate.step)
    violations = _signed_violations(limits, values, u)
    distances = jnp.abs(values - limits.at(jnp.where(active, iterate.side, u)))
    errors = jnp.where(active, distances, 0)
    allowed = iterate.allowance + (limits.dependence + rounding) * norm_inf(iterate.step)

    # A row that holds can do with less than its penalty. A token violation sends its multiplier back towards zero.
    can_shrink = least_multipliers & ~active & (u != 0) & (distances <= allowed + norm_inf(errors))
    violations = jnp.where(can_shrink, -jnp.sign(u) * jnp.finfo(u.dtype).tiny ** 0.5, violations)
    # After a partial step a multiplier is between the ends of its interval, and must finish before any other starts.
    is_entering = (u != 0) & (jnp.abs(u) < limits.penalty)
    least, most = limits.interval(iterate.side)
    dual_infeasibility = jnp.maximum(u - most, least - u) - rounding * norm_inf(u)

    dual_scores = jnp.where(active, dual_infeasibility, jnp.where(is_entering | can_shrink, jnp.inf, 0))
    primal_scores = jnp.where(active, 0, jnp.abs(violations) - allowed)
    scores = jnp.where((dual_scores > 0).any(), dual_scores, primal_scores)
    number = argmax(scores)
    return Choice(
        number=number,
        violation=pick(violations, number),
        errors=errors,
        is_needed=(pick(scores, number) > 0) & (iterate.pivots_left > 0),
    )


def _signed_violations(limits: Limits, values: Array, u: Array) -> Array:
    """Positive where u should rise, and negative where it should fall.

    A nonzero u ties its value to one limit, from both sides. A u that has reached its penalty can go no further.
    """
    above = jnp.where(u < limits.penalty, values - jnp.where(u < 0, limits.low, limits.high), 0)
    below = jnp.where(u > -limits.penalty, values - jnp.where(u > 0, limits.high, limits.low), 0)
    return jnp.maximum(above, 0) + jnp.minimum(below, 0)


def pivot(limits: Limits, hessian: ShiftedHessian, iterate: DualState, choice: Choice, radius: Array) -> DualState:
    """Step 2: move the chosen multiplier until its constraint holds, or some multiplier ends its interval."""
    basis, u = iterate.basis, iterate.multipliers
    chosen = one_hot(choice.number, u.size)
    # An active constraint is chosen only to be dropped, with no step.
    is_dual_infeasible = pick(basis.active, choice.number)
    sign = jnp.where(choice.violation < 0, -1, 1).astype(u.dtype)
    side = jnp.where(chosen & ~is_dual_infeasible, jnp.where(u == 0, sign, jnp.sign(u)), iterate.side)

    # (a) The step directions: z in the primal space, and (−r, 1) in the dual.
    direction = direction_for(basis, limits.normal(choice.number))
    dual_direction = sign * jnp.where(chosen, 1, -basis.by_constraint(direction.coordinates))

    # (b) The partial step length t₁, by a ratio test; the full step length t₂; and t = min(t₁, t₂).
    least, most = limits.interval(side)
    ends = jnp.where(dual_direction > 0, most, least)
    moves = chosen | (jnp.abs(dual_direction) > noise(u) * norm_inf(dual_direction))
    ratios = jnp.where(moves, jnp.maximum((ends - u) / dual_direction, 0), jnp.inf)
    blocking = jnp.where(is_dual_infeasible, choice.number, argmax(-ratios))
    partial_length = pick(ratios, blocking)
    full_length = jnp.where(direction.is_independent, jnp.abs(choice.violation) / direction.rate, jnp.inf)

    # A constraint that depends on the active ones inherits their rounding. Chasing that would inflate the multipliers.
    errors = limits.rounding + choice.errors + ROUNDINGS * epsilon(u) * norm_inf(iterate.step)
    inherited_error = jnp.abs(dual_direction) @ errors
    is_new_and_dependent = ~is_dual_infeasible & ~direction.is_independent & (pick(u, choice.number) == 0)
    is_redundant = is_new_and_dependent & (jnp.abs(choice.violation) <= inherited_error)
    length = jnp.where(is_dual_infeasible | is_redundant, 0, jnp.minimum(full_length, partial_length))

    # (c) The step. If t = ∞, the constraints are inconsistent.
    is_consistent = jnp.isfinite(length)
    length = jnp.where(is_consistent, length, 0)
    is_full_step = ~is_dual_infeasible & is_consistent & (length == full_length)
    blocked = one_hot(blocking, u.size) & ~is_full_step & ~is_redundant & is_consistent
    exact_ends = jnp.where(is_dual_infeasible, jnp.clip(u, least, most), ends)
    multipliers = jnp.where(blocked, exact_ends, u + length * dual_direction)
    excess = jnp.where(is_dual_infeasible, pick(u - multipliers, blocking), 0)
    iterate = iterate._replace(
        step=iterate.step - jnp.where(direction.is_independent, sign * length, 0) * direction.primal,
        multipliers=multipliers,
        side=side,
        allowance=jnp.where(chosen & is_redundant, 2 * inherited_error, iterate.allowance),
        pivots_left=jnp.where(is_consistent, iterate.pivots_left - 1, 0),
    )

    # A full step adds the chosen constraint, and a partial one drops the blocking constraint.
    iterate = iterate._replace(
        basis=when(is_full_step, lambda old: add_constraint(old, choice.number, direction), basis)
    )
    must_drop = (blocked & basis.active).any()
    return when(must_drop, lambda old: _drop(limits, hessian, old, blocking, excess, radius), iterate)


def _drop(
    limits: Limits, hessian: ShiftedHessian, iterate: DualState, index: Array, excess: Array, radius: Array
) -> DualState:
    """Drop an active constraint whose multiplier has just lost `excess`, and restore stationarity.

    That takes a move of excess/v'Hv along the constraint's column v. Any curvature that v lacks is supplied by a
    quadratic penalty on leaving the constraint, whose gradient is zero here.
    """
    vector = column(iterate.basis.columns, pick(iterate.basis.slot, index))
    product = hessian @ vector + limits.combine(iterate.added_curvature * limits.values(vector))
    couplings = product @ iterate.basis.columns
    curvature = vector @ product

    length = norm_inf(vector)
    radius = jnp.maximum(radius, norm_inf(iterate.step))
    rounding = curvature_rounding(vector, hessian.row_sums + hessian.shift)
    is_convex = curvature > jnp.maximum(rounding, jnp.abs(excess) * length / (OVERSHOOT * radius))

    # The curvature that keeps a move along v within the radius, for the steepest slope that v is likely to meet.
    slope = jnp.maximum(jnp.abs(excess), norm_inf(iterate.gradient) * length)
    slope = jnp.where(slope > 0, slope, norm_inf(iterate.multipliers))
    # With at least ‖Hv‖‖v‖, the other columns do not grow when they are made conjugate to v.
    # And it must stay clear of its own rounding.
    least = jnp.maximum(jnp.maximum(slope / radius, norm_inf(product)) * length, 4 * rounding)
    least = jnp.where(least > 0, least, resolution(vector))
    modified = jnp.where(is_convex, curvature, jnp.maximum(-curvature, least))

    added, normal = modified - curvature, limits.normal(index)
    basis = drop_constraint(iterate.basis, index, vector, couplings, modified)
    move = excess / modified
    return iterate._replace(
        basis=basis,
        added_curvature=iterate.added_curvature + jnp.where(one_hot(index, iterate.side.size), added, 0),
        gradient=iterate.gradient - added * (normal @ iterate.step) * normal,
        step=iterate.step + move * vector,
        multipliers=iterate.multipliers - move * basis.by_constraint(couplings),
        convexified=iterate.convexified | ~is_convex,
    )
