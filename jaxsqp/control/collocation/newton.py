"""Newton's method on the collocation equations, from a given guess.

No test compares one entry of the state with another, so none depends on their units. A norm would, and for that reason
the usual damping by a norm's decrease is replaced by tests of what makes a step overshoot.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import all_finite, choose
from jaxsqp.control.collocation.equations import Equations, mixed
from jaxsqp.control.collocation.formula import inspect, last_place

# A residual counts as zero within so many times the bound on its rounding. The bound is for one evaluation, and the
# last correction has put in the error of another. The rest is for the errors of exp, log and the like.
ROUNDING_MARGIN = 4
# A step has overshot if it makes an entry so many times stiffer. Newton's method comes down an exponential by a factor
# of e a step, so from less it is back within ten.
MOST_STIFFENING = 1e4
# Such a step is cut to this share. Each step that is accepted lets the next be longer by the factor after it.
CUT, REGROWTH = 1 / 4, 16
# A step that would change the sign of a denominator goes this share of the way to its zero.
TOWARDS_POLE = 0.9


class Task(NamedTuple):
    """The equations of a part of the step, and how to go about them.

    Attributes:
        start, guess: the state x, and the first stage values.
        share: that of the step's length.
        offset: what each algebraic residual is to equal, in place of zero.
        avoids_poles: whether each denominator in the rate must keep the sign that it has at the guess.
    """

    start: Array
    guess: Array
    share: Array
    offset: Array
    avoids_poles: Array
    most_iterations: Array


class Root(NamedTuple):
    """The stage values, how far rounding may have moved them, and the factors of the equations' Jacobian there.

    Attributes:
        could_start: whether the rate is finite at the guess.
        is_smooth: whether its slopes are finite at the root. If not, the factors are of no use for a derivative.
    """

    values: Array
    blur: Array
    factors: Any
    is_found: Array
    could_start: Array
    is_smooth: Array


class _Point(NamedTuple):
    """What one evaluation shows.

    Attributes:
        correction: Newton's step from the `values`.
        stiffness: the size of the Jacobian's diagonal.
        orientation: 1 if the Jacobian's determinant has the sign that it has for a very short step, −1 if it has the
            other, and 0 if it is zero.
        is_settled: whether the residuals are within their rounding.
        is_small: whether the correction leaves half the digits of each entry's change over the step as they are.
    """

    values: Array
    correction: Array
    blur: Array
    stiffness: Array
    denominators: Array
    orientation: Array
    is_finite: Array
    is_smooth: Array
    is_settled: Array
    is_small: Array


class _Iteration(NamedTuple):
    """`length` is the share of the point's correction to try next. `factors` are those of the last evaluation."""

    point: _Point
    factors: Any
    length: Array
    number: Array
    is_root: Array


def newton(equations: Equations, data: Sequence[Array], task: Task) -> Root:
    """It gives up where the orientation is negative. A root there lies past a pole of the method, or past a fold."""
    evaluate = jax.jit(functools.partial(_evaluate, equations))

    def goes_on(state: _Iteration) -> Array:
        point = state.point
        is_open = point.is_finite & (point.orientation >= 0) & ~state.is_root
        return (state.number < task.most_iterations) & ((state.number == 0) | is_open)

    def iterate(state: _Iteration) -> _Iteration:
        old, number = state.point, state.number + 1
        new, factors = evaluate(data, task, old.values, state.length * old.correction)
        cut = jnp.where(number == 1, 1, _cut(old, new, task.avoids_poles))
        is_accepted = cut == 1
        return _Iteration(
            point=choose(is_accepted, new, old),
            factors=factors,
            length=jnp.where(is_accepted, jnp.minimum(REGROWTH * state.length, 1), cut * state.length),
            number=number,
            is_root=is_accepted & _is_root(old, new, is_last=number == task.most_iterations),
        )

    # The first trip takes a step of zero, so that the evaluation is compiled only once.
    point, factors = zeros_like(evaluate.eval_shape(data, task, task.guess, task.guess))
    length = jnp.ones((), task.guess.dtype)
    first = _Iteration(point._replace(values=task.guess), factors, length, jnp.int32(0), jnp.bool_(False))
    point, factors, *_, is_root = lax.while_loop(goes_on, iterate, first)
    return Root(
        values=point.values + point.correction,
        blur=point.blur,
        factors=factors,
        is_found=is_root,
        could_start=point.is_finite,
        is_smooth=point.is_smooth,
    )


def zeros_like(types: Any) -> Any:
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), types)


def _is_root(old: _Point, new: _Point, is_last: Array) -> Array:
    # The bound on rounding is too large where errors cancel, as in a fast equilibrium. So one more step follows.
    has_converged = new.is_settled & (new.is_small | old.is_settled)
    # It is too small where terms cancel inside a loop or a custom rule. Then the residuals never settle.
    has_converged |= is_last & new.is_small
    return has_converged & new.is_finite & (new.orientation > 0)


def _cut(old: _Point, new: _Point, avoids_poles: Array) -> Array:
    """The share of the step between the points to try in its place, or 1 if it is accepted."""
    stiffens = (new.stiffness > MOST_STIFFENING * old.stiffness) & (old.stiffness > 0)
    cut = jnp.where(stiffens.any() | ~new.is_finite, CUT, jnp.ones((), new.values.dtype))
    if not new.denominators.size:
        return cut
    # Past the pole of x/(K + x) the rate looks as it did before it, and has a root at which x is negative.
    before, after = old.denominators, new.denominators
    crosses = avoids_poles & jnp.isfinite(after) & (jnp.sign(before) * jnp.sign(after) < 0)
    return jnp.minimum(cut, jnp.where(crosses, TOWARDS_POLE * before / (before - after), 1).min())


def _evaluate(
    equations: Equations, data: Sequence[Array], task: Task, origin: Array, step: Array
) -> tuple[_Point, Any]:
    """The point after this step, and the factors of the Jacobian there."""
    values, is_algebraic = origin + step, equations.is_algebraic
    rates, errors, denominators = jax.vmap(functools.partial(inspect, equations.jaxpr, *data))(values)
    shares = jnp.where(is_algebraic, 1, task.share)
    # While the plant stands still, its rates need not be finite at the guess of the algebraic entries.
    rates = jnp.where(shares == 0, 0, shares * rates)
    residual = equations.left_sides(values, task.start, rates - task.offset)

    matrix = equations.matrix
    own_slopes = jax.vmap(functools.partial(matrix.slopes, functools.partial(equations.rate, data)))(values)
    # An infinite slope, as that of √x at 0, would hold the iteration where it is.
    slopes = shares[:, None] * _finite_or_zero(own_slopes)
    factors, sign = matrix.factorise(slopes)

    # Rounding in the rate, in the stage values and the step to them, and in the state.
    info = jnp.finfo(values.dtype)
    spacing = last_place(values) + last_place(step) + info.tiny / info.eps
    noise = shares * _finite_or_zero(errors) + matrix.times(jnp.abs(slopes), spacing)
    noise += mixed(np.abs(equations.slope_matrix), equations.differential(spacing + last_place(task.start)))
    noise *= ROUNDING_MARGIN

    # An equation whose terms are all zero has no rounding of its own, but the elimination leaks that of others into it.
    # So what the equations that fail would still correct is compared with what the noise of the others does.
    is_noise = jnp.abs(residual) <= noise
    sides = jnp.stack([-residual, jnp.where(is_noise, 0, residual), jnp.where(is_noise, noise, 0)])
    correction, excess, blur = jax.vmap(functools.partial(matrix.solve, factors))(sides)
    change = jnp.abs(values - task.start).max(axis=0)
    orientation = sign * matrix.sign_for_short_step(slopes) if is_algebraic.any() else sign
    point = _Point(
        values=values,
        correction=correction,
        blur=jnp.abs(blur),
        stiffness=(equations.stages * ~is_algebraic).astype(values.dtype) + jnp.abs(matrix.diagonal(slopes)),
        denominators=denominators,
        orientation=orientation,
        is_finite=all_finite(correction, noise),
        is_smooth=all_finite(own_slopes),
        is_settled=(jnp.abs(excess) <= jnp.abs(blur)).all(),
        is_small=(jnp.abs(correction) <= np.sqrt(info.eps) * change + ROUNDING_MARGIN * spacing).all(),
    )
    return point, factors


def _finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
