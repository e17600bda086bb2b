"""Projected conjugate gradients (27) over the bounds, with Rosen's test, as section 9 describes them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import argmax, norm_inf, one_hot, pick, when
from jaxsqp.methods.papers.hager import projection
from jaxsqp.methods.papers.hager.line import Lagrangian, minimise_along
from jaxsqp.methods.papers.hager.standard_form import StandardForm
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import epsilon

# Departure: a change of the active set restarts a round's count, up to this many iterations for each dimension.
MAX_CYCLES = 3


class Descent(NamedTuple):
    """A round of conjugate gradients so far.

    Attributes:
        free: the variables that no active bound holds.
        direction, scaled: the last iteration's d and Hg.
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
    scaled: Array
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
        scaled, noise = jnp.where(free, reduced, 0), 4 * epsilon(gradient) * norm_inf(gradient)

        # Rosen's test: free the bound whose multiplier is most wrong, once the projected gradient is small beside it.
        wrong = jnp.where(free | (form.lower == form.upper), 0, jnp.where(point.x <= form.lower, -reduced, reduced))
        releasing = jnp.max(wrong) > jnp.maximum(jnp.sqrt(metric.product(scaled, scaled)) / release_ratio, noise)
        dimensions = free.sum() - ((factor.pivots > 0) & (metric.regularisation == 0)).sum()
        exhausted = (run.conjugated >= dimensions) | (run.iterations >= MAX_CYCLES * dimensions)
        stepping = ~releasing & ~exhausted & (norm_inf(scaled) > noise)

        direction = _direction(metric, run, scaled, polak_ribiere)
        slope, steps_to_bounds = metric.product(scaled, direction), form.steps_to_bounds(point.x, direction)
        line = minimise_along(
            form, function, point, direction, slope, run.first_step, stepping & (jnp.min(steps_to_bounds) > 0)
        )
        moved, blocker = line.position > 0, argmax(-steps_to_bounds)
        blocked = stepping & (pick(form.steps_to_bounds(line.point.x, direction), blocker) <= 0)

        changing, index = releasing | blocked, jnp.where(releasing, argmax(wrong), blocker)
        sign = jnp.where(releasing, 1, -1).astype(slope.dtype)
        return Descent(
            point=line.point,
            free=free ^ (changing & one_hot(index, form.n)),
            factor=when(changing, lambda old: projection.update(old, pick(metric.rows.T, index), sign), factor),
            direction=direction,
            scaled=scaled,
            first_step=jnp.where(
                moved & line.converged & (line.curvature > 0), -slope / line.curvature, run.first_step
            ),
            conjugated=jnp.where(changing, 0, run.conjugated + moved),
            iterations=run.iterations + moved,
            passes=run.passes + 1,
            counts=run.counts.plus(line.counts),
            finite=line.finite,
            # Departure: a search that fails ends the round.
            # At a degenerate vertex the active set could change for ever without a step.
            running=(changing | (moved & line.converged)) & (run.passes < (MAX_CYCLES + 2) * form.n),
        )

    zero, flat, yes, counts = jnp.int32(0), jnp.zeros_like(start.x), jnp.bool_(True), Counts().plus(Counts())
    first = Descent(
        start, free, projection.unfactorised(metric), flat, flat, first_step, zero, zero, zero, counts, yes, yes
    )
    return lax.while_loop(lambda run: run.running, iterate, first)


def _direction(metric: projection.Metric, last: Descent, scaled: Array, polak_ribiere: bool) -> Array:
    """(27): −Hg + βd with the new gradient, or −Hg at a restart.

    Departure: after an inexact search that may hardly descend, and is then −Hg too. Polak and Ribière's β
    is kept from going negative, since their method can otherwise cycle.

    Each g'v is taken as (Hg)'H⁻¹v. Near a solution the product itself would be lost to rounding.
    """
    square = metric.product(scaled, scaled)
    numerator = jnp.maximum(square - metric.product(scaled, last.scaled), 0) if polak_ribiere else square
    conjugate = numerator / metric.product(last.scaled, last.scaled) * last.direction - scaled
    direction = jnp.where(
        (last.conjugated > 0) & (metric.product(scaled, conjugate) < -square / 10), conjugate, -scaled
    )
    # An entry that is only rounding must not make its bound active.
    return jnp.where(jnp.abs(direction) > 4 * epsilon(direction) * norm_inf(direction), direction, 0)
