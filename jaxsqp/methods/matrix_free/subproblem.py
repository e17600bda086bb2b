"""The quadratic subproblem, solved roughly by gradient projection (after Moré and Toraldo, 1991):

    minimise  g'd + ½d'Hd + penalty · (the ℓ₁ violation of c + Jd)  over d within its bounds.

The projected gradient chooses a face, and may change thousands of bounds at once. A step on that face then uses the
curvature, and is projected too. A step along the projected gradient itself ensures progress, but spoils the conjugacy
of the next. So it is taken only at first, when the active rows change, and after a step that had to be shortened.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.methods.matrix_free.allowance import Allowance
from jaxsqp.methods.matrix_free.conjugate_gradients import Effort, FaceStep
from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.methods.matrix_free.projection import Limits, Projection, project
from jaxsqp.model.few_rows import Product
from jaxsqp.tracing import jnp, lax

# A step must gain this share of what its slope promises.
SUFFICIENT_DECREASE = 0.05
# A search gives up after so many trials. Each is from 2 to this many times shorter than the last.
MOST_TRIALS, MOST_SHORTENING = 20, 100.0
# A new face gets so many products, or until its residual has fallen to this share. On deblurring, obstacle and
# nonnegative least-squares problems 4 to 9 do about as well, and 16 takes up to a fifth more in all.
FIRST_RUN, FIRST_SHARE = 8, 0.2
# No new face is begun after the first number of products, so that the KKT test and callbacks get their turn. A face
# that lasts may take the second.
MOST_ON_NEW_FACES, MOST_PRODUCTS = 200, 2000


class Quadratic(NamedTuple):
    """What the subproblem needs of its Hessian.

    Attributes:
        metric: the diagonal D, which is like H, for the projections.
        on_face: (face, gradient, effort, the last such step) ↦ a step towards the minimum on that face.
        forcing: the share of the first projected gradient that may be left. From 1, a single face is tried.
    """

    product: Product
    metric: Array
    on_face: Callable[[Face, Array, Effort, FaceStep], FaceStep]
    forcing: Array


class Solution(NamedTuple):
    """A step d within its bounds.

    Attributes:
        image: Hd.
        gradient_size: the t for which the last step −tD⁻¹∇ was short enough.
        is_cut_short: whether it ends at the radius, and not at a minimum.
    """

    step: Array
    image: Array
    multipliers: Array
    gradient_size: Array
    is_cut_short: Array
    products: Array


class _Outlook(NamedTuple):
    """What the projected gradient says of the next face: its free variables, and its norm in the metric D⁻¹."""

    is_free: Array
    norm: Array


class _Round(NamedTuple):
    """`was_free` and `last` are those of the last face, and `effort` what it was allowed."""

    at: Solution
    outlook: _Outlook
    was_free: Array
    last: FaceStep
    effort: Effort
    needs_gradient_step: Array
    goes_on: Array


class _Trial(NamedTuple):
    """A point of a search, at this `size`. `image` is Hs, for the move s that leads to it."""

    reached: Projection
    image: Array
    size: Array
    next_size: Array
    is_accepted: Array
    count: Array


class Subproblem:
    """`radii` is how far one step on a face may move each variable."""

    def __init__(self, gradient: Array, hessian: Quadratic, limits: Limits, radii: Array, allowance: Allowance) -> None:
        self.gradient, self.hessian, self.limits, self.radii = gradient, hessian, limits, radii
        self.allowance, self.weights = allowance, 1 / hessian.metric
        self.has_bounds = jnp.any(jnp.isfinite(limits.lower) | jnp.isfinite(limits.upper))

    def solve(self, multipliers: Array, gradient_size: Array) -> Solution:
        """From these first guesses."""
        zeros, zero, none = jnp.zeros_like(self.gradient), jnp.zeros_like(gradient_size), jnp.int32(0)
        multipliers, is_free = jnp.clip(multipliers, self.limits.least, self.limits.most), jnp.zeros(zeros.shape, bool)
        first = _Round(
            at=Solution(zeros, zeros, multipliers, gradient_size, is_cut_short=jnp.bool_(False), products=none),
            outlook=_Outlook(is_free, norm=zero),
            was_free=is_free,
            last=FaceStep.of(zeros),
            effort=Effort(enough=zero, share=zero, most=none),
            needs_gradient_step=jnp.bool_(True),
            goes_on=jnp.bool_(True),
        )
        return lax.while_loop(lambda last: last.goes_on, self._round, first).at

    def _round(self, old: _Round) -> _Round:
        at, outlook = when(old.needs_gradient_step, self._gradient_step, (old.at, old.outlook))
        is_first = old.effort.most == 0
        is_same_face = jnp.all(outlook.is_free == old.was_free) & ~old.needs_gradient_step
        # The longer a face lasts, the likelier it is the last. Conjugate gradients converge fastest from a clean start,
        # so it gets one when it has first lasted.
        restarts = old.needs_gradient_step | (is_same_face & (old.effort.most == FIRST_RUN))
        most = jnp.where(self.has_bounds, jnp.where(is_same_face, 2 * old.effort.most, FIRST_RUN), MOST_PRODUCTS)
        share = jnp.where(self.has_bounds & ~is_same_face, FIRST_SHARE, jnp.zeros_like(outlook.norm))
        enough = jnp.where(is_first, self.hessian.forcing * outlook.norm, 2 * old.effort.enough)
        # A run aims a little lower, since the projection of its step loses some of the gain.
        effort = Effort(enough=enough / 2, share=share, most=most.astype(jnp.int32))

        weights, gradient = jnp.where(outlook.is_free, self.weights, 0), self._slopes(at)
        face = Face.of(weights, self.limits.jacobian, self.limits.is_active(at.multipliers))
        last = old.last._replace(direction=jnp.where(restarts, 0, old.last.direction))
        allowed = jnp.minimum(effort.most, self.allowance.products - at.products)
        found = self.hessian.on_face(face, gradient, effort._replace(most=allowed), last)
        at, is_whole = self._face_step(at, gradient, weights, found)

        ahead = self._along_gradient(at, at.gradient_size)
        new_outlook = self._outlook(at, ahead.step, at.gradient_size)
        keeps_rows = jnp.all(self.limits.status(ahead.multipliers) == self.limits.status(at.multipliers))
        has_products = at.products < jnp.where(is_same_face, MOST_PRODUCTS, MOST_ON_NEW_FACES)
        is_spent = (at.products >= self.allowance.products) | self.allowance.is_late(after=new_outlook.norm)
        may_gain = (new_outlook.norm > enough) & (self.hessian.forcing < 1) & (found.products > 0)
        return _Round(
            at=at._replace(multipliers=ahead.multipliers),
            outlook=new_outlook._replace(is_free=new_outlook.is_free | self.limits.is_free(at.step)),
            was_free=outlook.is_free,
            last=found,
            effort=effort,
            needs_gradient_step=~(is_whole & keeps_rows),
            goes_on=may_gain & has_products & ~is_spent & ~at.is_cut_short,
        )

    def _slopes(self, at: Solution) -> Array:
        """The gradient of the subproblem's Lagrangian."""
        return self.gradient + at.image + self.limits.pull(at.multipliers)

    def _along_gradient(self, at: Solution, size: Array) -> Projection:
        weights = size * self.weights
        return project(self.limits, at.step - weights * self._slopes(at), weights, at.multipliers)

    def _outlook(self, at: Solution, reached: Array, size: Array) -> _Outlook:
        move = reached - at.step
        return _Outlook(self.limits.is_free(reached), norm=jnp.sqrt(move @ (move * self.hessian.metric)) / size)

    def _gradient_step(self, old: tuple[Solution, _Outlook]) -> tuple[Solution, _Outlook]:
        at, _ = old

        def slope(reached: Projection, move: Array, size: Array) -> Array:
            """A projected gradient step gains at least this much, apart from its curvature."""
            return -(move @ (move * self.hessian.metric)) / size

        trial = self._search(at, at.gradient_size, lambda size: self._along_gradient(at, size), slope)
        outlook = self._outlook(at, trial.reached.step, trial.size)
        new = _moved(at, trial)._replace(gradient_size=jnp.where(trial.is_accepted, trial.size, at.gradient_size))
        # A variable that nothing holds on its bound may yet be drawn off it by the curvature.
        is_loose = (self._slopes(new) == 0) & (self.limits.lower < self.limits.upper)
        return new, outlook._replace(is_free=outlook.is_free | is_loose)

    def _face_step(self, at: Solution, gradient: Array, weights: Array, found: FaceStep) -> tuple[Solution, Array]:
        """The solution after it, and whether all of it was taken."""
        # Where the quadratic has no minimum, or a distant one, the move ends at the radius.
        length = norm_inf(found.move / self.radii)

        def to_the_radius(move: Array) -> Array:
            further = jnp.where(found.is_convex, 0, jnp.maximum(1 - length, 0) / norm_inf(found.direction / self.radii))
            return move / jnp.maximum(length, 1) + further * found.direction

        is_cut_short = (length > 1) | ~found.is_convex
        direction = when(is_cut_short, to_the_radius, found.move)

        def locate(size: Array) -> Projection:
            return project(self.limits, at.step + size * direction, weights, at.multipliers)

        def slope(reached: Projection, move: Array, size: Array) -> Array:
            """At both ends the penalty is y'(c + Jd), each with its own multipliers."""
            return gradient @ move + (reached.multipliers - at.multipliers) @ self.limits.values(reached.step)

        trial = self._search(at, jnp.ones_like(length), locate, slope)
        new = _moved(at, trial)
        return new._replace(is_cut_short=is_cut_short, products=new.products + found.products), trial.size == 1

    def _search(
        self,
        at: Solution,
        first_size: Array,
        locate: Callable[[Array], Projection],
        slope_of: Callable[[Projection, Array, Array], Array],
    ) -> _Trial:
        """Shorten a step until the objective has fallen. `slope_of` gives its change without the curvature."""

        def attempt(last: _Trial) -> _Trial:
            size = last.next_size
            reached = locate(size)
            move = reached.step - at.step
            image = self.hessian.product(move)
            slope, curvature = slope_of(reached, move, size), move @ image
            to_minimum = jnp.where((slope < 0) & (curvature > 0), -slope / curvature, 1)
            return _Trial(
                reached=reached,
                image=image,
                size=size,
                next_size=size * jnp.clip(to_minimum, 1 / MOST_SHORTENING, 0.5),
                is_accepted=slope + curvature / 2 <= SUFFICIENT_DECREASE * jnp.minimum(slope, 0),
                count=last.count + 1,
            )

        zeros = jnp.zeros_like(at.step)
        first = _Trial(Projection(zeros, at.multipliers), zeros, first_size, first_size, jnp.bool_(False), jnp.int32(0))
        return lax.while_loop(lambda last: ~last.is_accepted & (last.count < MOST_TRIALS), attempt, first)


def _moved(at: Solution, trial: _Trial) -> Solution:
    there = at._replace(step=trial.reached.step, image=at.image + trial.image, multipliers=trial.reached.multipliers)
    return choose(trial.is_accepted, there, at)._replace(products=at.products + trial.count)
