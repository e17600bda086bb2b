"""Projected conjugate gradients (27) over the bounds, with Rosen's test, as section 9 describes them."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import argmax, norm_inf, one_hot, pick, when
from jaxsqp.methods.papers.hager import projection
from jaxsqp.methods.papers.hager.line import Lagrangian, minimise_along
from jaxsqp.methods.papers.hager.standard_form import StandardForm
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp, lax

# Departure: a change of the active set restarts a round's count, up to this many iterations for each dimension.
MAX_CYCLES = 3


class Descent(NamedTuple):
    """A round of conjugate gradients so far.

    Attributes:
        free: the variables that no active bound holds.
        direction, preconditioned: the last iteration's d and Hg.
        first_step: the step that would have been exact along the last direction. It is the next first trial step.
        conjugated: iterations since the active set last changed.
        iterations: line searches that have moved the point.
        passes: those, and changes of the active set besides.
        finite: False if the round ended on values that were not finite.
    """

    point: Point
    free: Array
    factor: projection.Factor
    direction: Array
    preconditioned: Array
    first_step: Array
    conjugated: Array
    iterations: Array
    passes: Array
    counts: Counts
    finite: Array
    running: Array


def descend(
    form: StandardForm,
    function: Lagrangian,
    metric: projection.Metric,
    start: Point,
    free: Array,
    first_step: Array,
    *,
    polak_ribiere: bool,
    release_ratio: float,
) -> Descent:
    """Make one iteration for each dimension that the active constraints leave: n − m − l, or n − l in the Global Step.

    A change of the active set restarts both the directions and that count.
    """

    def iterate(run: Descent) -> Descent:
        point, free = run.point, run.free
        factor = when(~run.factor.valid, lambda _: projection.factorise(metric, free), run.factor)
        gradient = function.gradient(form, point)
        reduced = projection.reduce(metric, factor, free, gradient)
        preconditioned = jnp.where(free, reduced, 0)
        rounding = 4 * epsilon(gradient) * norm_inf(gradient)

        # Rosen's test: free the bound whose multiplier is most wrong, once the projected gradient is small beside it.
        may_be_freed = ~free & (form.lower != form.upper)
        wrong_signs = jnp.where(may_be_freed, jnp.where(point.x <= form.lower, -reduced, reduced), 0)
        gradient_norm = jnp.sqrt(metric.product(preconditioned, preconditioned))
        releases = jnp.max(wrong_signs) > jnp.maximum(gradient_norm / release_ratio, rounding)

        # Otherwise search along (27), unless the round is complete.
        rank = ((factor.pivots > 0) & (metric.regularisation == 0)).sum()
        dimensions = free.sum() - rank
        is_complete = (run.conjugated >= dimensions) | (run.iterations >= MAX_CYCLES * dimensions)
        searches = ~releases & ~is_complete & (norm_inf(preconditioned) > rounding)
        direction = _direction(metric, run, preconditioned, polak_ribiere)
        slope = metric.product(preconditioned, direction)
        steps_to_bounds = form.steps_to_bounds(point.x, direction)
        has_room = jnp.min(steps_to_bounds) > 0
        line = minimise_along(form, function, point, direction, slope, run.first_step, begin=searches & has_room)
        has_moved = line.position > 0
        found_minimum = has_moved & line.converged

        # A bound that was freed or reached changes the factor by rank one.
        nearest = argmax(-steps_to_bounds)
        is_blocked = searches & (pick(form.steps_to_bounds(line.point.x, direction), nearest) <= 0)
        changes_set = releases | is_blocked
        index = jnp.where(releases, argmax(wrong_signs), nearest)
        sign = jnp.where(releases, 1, -1).astype(slope.dtype)
        return Descent(
            point=line.point,
            free=free ^ (changes_set & one_hot(index, form.n)),
            factor=when(changes_set, lambda old: projection.update(old, pick(metric.rows.T, index), sign), factor),
            direction=direction,
            preconditioned=preconditioned,
            first_step=jnp.where(found_minimum & (line.curvature > 0), -slope / line.curvature, run.first_step),
            conjugated=jnp.where(changes_set, 0, run.conjugated + has_moved),
            iterations=run.iterations + has_moved,
            passes=run.passes + 1,
            counts=run.counts.plus(line.counts),
            finite=line.finite,
            # Departure: a search that fails ends the round.
            # At a degenerate vertex the active set could change for ever without a step.
            running=(changes_set | found_minimum) & (run.passes < (MAX_CYCLES + 2) * form.n),
        )

    first = Descent(
        point=start,
        free=free,
        factor=projection.unfactorised(metric),
        direction=jnp.zeros_like(start.x),
        preconditioned=jnp.zeros_like(start.x),
        first_step=first_step,
        conjugated=jnp.int32(0),
        iterations=jnp.int32(0),
        passes=jnp.int32(0),
        counts=Counts.none(),
        finite=jnp.bool_(True),
        running=jnp.bool_(True),
    )
    return lax.while_loop(lambda run: run.running, iterate, first)


def _direction(metric: projection.Metric, last: Descent, preconditioned: Array, polak_ribiere: bool) -> Array:
    """(27): −Hg + βd with the new gradient, or −Hg at a restart.

    Fletcher and Reeves's β is g'Hg over its last value. Polak and Ribière's subtracts g'H·(the last g) from g'Hg.

    Departure: after an inexact search that may hardly descend, and is then −Hg too. Polak and Ribière's β
    is kept from going negative, since their method can otherwise cycle.

    Each g'v is taken as (Hg)'H⁻¹v. Near a solution the product itself would be lost to rounding.
    """
    square = metric.product(preconditioned, preconditioned)
    numerator = square
    if polak_ribiere:
        numerator = jnp.maximum(square - metric.product(preconditioned, last.preconditioned), 0)
    beta = numerator / metric.product(last.preconditioned, last.preconditioned)
    conjugate = beta * last.direction - preconditioned
    # A conjugate direction is kept only if it has a tenth of the slope of steepest descent.
    descends = metric.product(preconditioned, conjugate) < -square / 10
    direction = jnp.where((last.conjugated > 0) & descends, conjugate, -preconditioned)
    # An entry that is only rounding must not make its bound active.
    return jnp.where(jnp.abs(direction) > 4 * epsilon(direction) * norm_inf(direction), direction, 0)
