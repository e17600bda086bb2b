"""The quadratic subproblem, solved roughly by gradient projection (Moré and Toraldo, 1991):

    minimise  g'd + ½d'Hd + penalty · (the ℓ₁ violation of c + Jd)  over d within its bounds.

Two kinds of step alternate. A projected gradient step finds a face, and may change thousands of bounds at once. A step
on that face then uses the curvature, and is projected too. Each is halved until the objective above has fallen.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.methods.matrix_free.conjugate_gradients import FaceStep
from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.methods.matrix_free.projection import Limits, project
from jaxsqp.model.few_rows import Product
from jaxsqp.tracing import jnp, lax

# A step must gain this share of what its slope promises.
SUFFICIENT_DECREASE = 0.05
# A search gives up after so many trials, each at least twice and at most this many times shorter than the last.
MOST_TRIALS, MOST_SHORTENING = 20, 100.0
# While the face still changes, a step on it cuts its residual only to this share. On deblurring and obstacle problems,
# 0.1 takes a quarter more products, and 0.5 twice as many faces.
SHARE_ON_A_NEW_FACE = 0.3


class Subproblem(NamedTuple):
    """The problem, and how far to solve it.

    Attributes:
        weights: D⁻¹, for the diagonal metric D of the projections.
        on_face: (face, gradient, share, enough) ↦ a step that cuts the gradient on the face to that share or norm.
        radii: how far one step on a face may move each variable.
        forcing: the share of the first projected gradient that may be left.
        most_products: no new face is begun after so many.
    """

    gradient: Array
    product: Product
    limits: Limits
    weights: Array
    on_face: Callable[[Face, Array, Array, Array], FaceStep]
    radii: Array
    forcing: Array
    most_products: Array | int


class Solution(NamedTuple):
    """A step d within its bounds.

    Attributes:
        image: Hd.
        multipliers: those of the last gradient step.
        gradient_size: the length of that step, in the metric.
        is_cut_short: whether it has reached the radius.
    """

    step: Array
    image: Array
    multipliers: Array
    gradient_size: Array
    is_cut_short: Array
    products: Array


class _Round(NamedTuple):
    """`enough` is the norm of the projected gradient at which the rounds end, and `share` that of the last face."""

    at: Solution
    faces: Array
    was_free: Array
    share: Array
    enough: Array
    is_on_face: Array
    goes_on: Array


def solve(problem: Subproblem, multipliers: Array, gradient_size: Array) -> Solution:
    """From these first guesses. Both kinds of step share one search, so that it is compiled once."""

    def step(old: _Round) -> _Round:
        at = old.at
        gradient = problem.gradient + at.image + at.multipliers @ problem.limits.jacobian

        def along_gradient() -> tuple[_Round, _Path]:
            return old, _Path(-problem.weights * gradient, problem.weights, at.gradient_size)

        begun, path = lax.cond(old.is_on_face, lambda: _along_face(problem, old, gradient), along_gradient)
        trial = _search(problem, at, gradient, path, old.is_on_face)
        is_gradient_step = trial.is_accepted & ~old.is_on_face
        reached = begun.at._replace(
            step=jnp.where(trial.is_accepted, trial.step, at.step),
            image=jnp.where(trial.is_accepted, at.image + trial.image, at.image),
            multipliers=jnp.where(is_gradient_step, trial.multipliers, at.multipliers),
            gradient_size=jnp.where(is_gradient_step, trial.size, at.gradient_size),
            products=begun.at.products + trial.count,
        )

        # A gradient step's length, over its size, is the norm of the projected gradient.
        norm = jnp.sqrt(trial.square) / trial.size
        enough = jnp.where(begun.faces == 0, problem.forcing * norm, old.enough)
        may_gain = (norm > enough) & ~reached.is_cut_short & (reached.products < problem.most_products)
        goes_on = old.is_on_face | (begun.faces == 0) | (may_gain & trial.is_accepted)
        return begun._replace(at=reached, enough=enough, is_on_face=~old.is_on_face, goes_on=goes_on)

    zeros, no, none = jnp.zeros_like(problem.gradient), jnp.bool_(False), jnp.int32(0)
    multipliers = jnp.clip(multipliers, problem.limits.least, problem.limits.most)
    first = _Round(
        at=Solution(zeros, zeros, multipliers, gradient_size=gradient_size, is_cut_short=no, products=none),
        faces=none,
        was_free=problem.limits.is_free(zeros),
        share=jnp.ones_like(gradient_size),
        enough=jnp.zeros_like(gradient_size),
        is_on_face=no,
        goes_on=jnp.bool_(True),
    )
    return lax.while_loop(lambda at: at.goes_on, step, first).at


class _Path(NamedTuple):
    """The projections of d + t·direction in the metric with these weights, from t = `first_size` down."""

    direction: Array
    weights: Array
    first_size: Array


def _along_face(problem: Subproblem, old: _Round, gradient: Array) -> tuple[_Round, _Path]:
    at, limits = old.at, problem.limits
    is_free = limits.is_free(at.step)
    face = Face.of(jnp.where(is_free, problem.weights, 0), limits.jacobian, limits.is_active(at.multipliers))
    # The longer a face lasts, the likelier it is the last one; and each new start of conjugate gradients is a loss.
    share = SHARE_ON_A_NEW_FACE * jnp.where(jnp.all(is_free == old.was_free), old.share * old.share, 1)
    share = jnp.where(jnp.all(jnp.isinf(limits.lower) & jnp.isinf(limits.upper)), 0, share)
    found = problem.on_face(face, gradient, share, old.enough / 2)

    # Where the quadratic has no minimum, or a distant one, the move ends at the radius.
    length, further = norm_inf(found.move / problem.radii), norm_inf(found.downhill / problem.radii)
    extension = jnp.where((further > 0) & (length < 1), (1 - length) / further, 0)
    direction = found.move / jnp.maximum(length, 1) + extension * found.downhill
    at = at._replace(is_cut_short=(length > 1) | (further > 0), products=at.products + found.products)
    begun = old._replace(at=at, faces=old.faces + 1, was_free=is_free, share=share)
    return begun, _Path(direction, face.weights, jnp.ones_like(at.gradient_size))


class _Trial(NamedTuple):
    """A point of a path. `image` is Hs and `square` is s'Ds, for the move s that leads to it."""

    step: Array
    multipliers: Array
    image: Array
    square: Array
    size: Array
    next_size: Array
    is_accepted: Array
    count: Array


def _search(problem: Subproblem, at: Solution, gradient: Array, path: _Path, is_on_face: Array) -> _Trial:
    limits = problem.limits

    def attempt(last: _Trial) -> _Trial:
        size = last.next_size
        weights = path.weights * jnp.where(is_on_face, 1, size)
        step, multipliers = project(limits, at.step + size * path.direction, weights, at.multipliers)
        move = step - at.step
        image = problem.product(move)
        square = move @ (move / problem.weights)
        # The objective's change apart from its curvature. A projected gradient step gains at least s'Ds/t. On a face,
        # the penalty is y'(c + Jd) at both ends, each with its own multipliers.
        on_face = gradient @ move + (multipliers - at.multipliers) @ limits.values(step)
        slope, curvature = jnp.where(is_on_face, on_face, -square / size), move @ image
        is_accepted = (slope + curvature / 2 <= SUFFICIENT_DECREASE * jnp.minimum(slope, 0)) | (square == 0)
        to_minimum = jnp.where((slope < 0) & (curvature > 0) & ~is_on_face, -slope / curvature, 1)
        return _Trial(
            step=step,
            multipliers=multipliers,
            image=image,
            square=square,
            size=size,
            next_size=size * jnp.clip(to_minimum, 1 / MOST_SHORTENING, 0.5),
            is_accepted=is_accepted,
            count=last.count + 1,
        )

    size = path.first_size
    first = _Trial(at.step, at.multipliers, at.image, size, size, size, is_accepted=jnp.bool_(False), count=jnp.int32(0))
    return lax.while_loop(lambda last: ~last.is_accepted & (last.count < MOST_TRIALS), attempt, first)
