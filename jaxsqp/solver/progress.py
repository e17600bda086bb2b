"""What the steps so far say about a solve, whatever its method: its curvature, and whether it still gets anywhere."""

from typing import NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg.matrices import entrywise
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.globalization.line_search import has_moved
from jaxsqp.methods.state import Info, State
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp

# Curvature seen over a step of more than this share of the variables' sizes says nothing of the point where it ends.
SHORT_STEP = 1e-2
# Across a kink the gradient jumps, however short the step. So a secant shows at most this much curvature.
LARGEST_SECANT = 1e3
# A step shows no curvature in a variable that it hardly moves, so each secant keeps this share of the one before.
SECANT_MEMORY = 0.1
# A step within this many times the noise is as short as a wrong gradient makes it.
CREEPING = 10
# Each of two gradients has the error that `scales.py` allows for the rounding of x.
GRADIENT_ROUNDINGS = 8
# A step of so many roundings of x is what rounding can cause in a problem with this condition number.
ROUNDINGS = 100
# A step leaves a variable in place if it moves it by less than this share of what it moves another.
IN_PLACE = 1e-3
# f has stopped falling once so many steps in a row have found no lower value. Noise alone finds one ever more seldom.
LEVEL_STEPS = 4


class Valley(NamedTuple):
    """Short steps in a row with added curvature. That shortens them however far the minimum is, so only f can tell.

    Attributes:
        has_been_at_rounding: whether one of them was as short as rounding makes a step.
        least_fun: the least f that any step has reached, and `level_steps` how many have been taken since.
    """

    has_been_at_rounding: Array
    least_fun: Array
    level_steps: Array

    @classmethod
    def at_start(cls, like: Array) -> "Valley":
        return cls(jnp.bool_(False), least_fun=jnp.full_like(like, jnp.inf), level_steps=jnp.int32(0))

    def after(self, fun: Array, goes_on: Array, is_at_rounding: Array) -> "Valley":
        return Valley(
            has_been_at_rounding=goes_on & (self.has_been_at_rounding | is_at_rounding),
            least_fun=jnp.minimum(self.least_fun, fun),
            level_steps=jnp.where(fun < self.least_fun, 0, self.level_steps + 1),
        )

    def has_ended(self, step_size: Array, idle: Array) -> Array:
        """Whether no step was taken, or the last few have not lowered f or have hardly moved x."""
        is_level = (step_size == 0) | (jnp.maximum(self.level_steps, idle) >= LEVEL_STEPS)
        return self.has_been_at_rounding & is_level


class Progress(NamedTuple):
    """The state of these estimates.

    Attributes:
        idle: how many steps in a row have moved x by little more than rounding.
        curvature: that at the point, for the KKT test. Of it, `secant` comes from the gradients alone.
        settled_gradient: the ∇L below which, judging by the last move, Newton's next step would be negligible.
        is_at_rounding: whether the method's last full step was too short for f to show, or for x to hold.
        full_step: the last one that the method found, or None if it gives none.
        negligible: the length of a negligible step, in the variables' sizes.
    """

    idle: Array
    curvature: Curvature
    secant: Curvature
    settled_gradient: Array
    is_at_rounding: Array
    valley: Valley
    full_step: Array | None
    negligible: Array

    @classmethod
    def at_start(cls, problem: Problem, tol: Array, has_full_steps: bool) -> "Progress":
        unknown, eps = Curvature.unknown(problem.origin), epsilon(problem.origin)
        return cls(
            idle=jnp.int32(0),
            curvature=unknown,
            secant=unknown,
            settled_gradient=tol / problem.scaling.gradient,
            is_at_rounding=jnp.bool_(True),
            valley=Valley.at_start(problem.scaling.fun),
            full_step=jnp.zeros_like(problem.origin) if has_full_steps else None,
            # Between tol, which a step on an ill-conditioned problem never gets below, and √tol, which f cannot see.
            negligible=jnp.maximum(tol, eps) ** (2 / 3),
        )

    def after(self, problem: Problem, before: State, state: State, info: Info) -> "Progress":
        old, new = before.point, state.point
        moves = jnp.abs(new.x - old.x) / problem.local_sizes(new.x)
        length = norm_inf(moves)

        unknown = Curvature.unknown(new.x)
        measured = unknown if info.curvature is None else info.curvature
        idle = jnp.where(_gets_somewhere(before, new, length), 0, self.idle + 1)
        is_at_rounding, valley = self._next_is_at_rounding(problem, old, info.full_step), self.valley
        if info.full_step is not None:
            is_flat = info.record["convexified"] & (length <= SHORT_STEP)
            valley = valley.after(new.fun, is_flat, is_at_rounding)
            is_at_rounding = jnp.where(is_flat, valley.has_ended(info.step_size, idle), is_at_rounding)
        # Far from the origin, even a step that only rounding causes may be long beside the sizes.
        is_short = (length <= SHORT_STEP) | (is_at_rounding & (info.full_step is not None))

        def seen(_: tuple[Curvature, Curvature]) -> tuple[Curvature, Curvature]:
            secant = self._next_secant(problem, old, new, length)
            return secant, jax.tree.map(jnp.maximum, measured, secant)

        secant, curvature = when(is_short, seen, (unknown, unknown))
        return self._replace(
            idle=idle,
            curvature=curvature._replace(diagonal=measured.diagonal),
            secant=secant,
            settled_gradient=self._next_settled_gradient(problem, old, state, moves, measured),
            is_at_rounding=is_at_rounding,
            valley=valley,
            full_step=self._next_full_step(info.full_step),
        )

    def _next_full_step(self, step: Array | None) -> Array | None:
        if step is None or self.full_step is None:
            return self.full_step
        return jnp.where(norm_inf(step) > 0, step, self.full_step)

    def _next_is_at_rounding(self, problem: Problem, point: Point, step: Array | None) -> Array:
        """A method that has no such step, or has found none this time, says nothing new."""
        if step is None:
            return self.is_at_rounding
        sizes = problem.local_sizes(point.x)
        length = norm_inf(step / sizes)
        is_short = length <= resolution(step) + ROUNDINGS * epsilon(step) * norm_inf(point.x / sizes)
        # The rounding of one variable may move others far, in their own sizes. In f all can be compared.
        slopes = jnp.abs(point.gradient)
        changes_little = slopes @ jnp.abs(step) < GRADIENT_ROUNDINGS * epsilon(step) * (slopes @ jnp.abs(point.x))
        return jnp.where(jnp.isnan(length), self.is_at_rounding, is_short | changes_little)

    def _next_secant(self, problem: Problem, old: Point, new: Point, length: Array) -> Curvature:
        seen = Curvature.of_secant(new.gradient - old.gradient, jnp.abs(new.x - old.x), problem, new.x)
        largest = LARGEST_SECANT * jnp.maximum(1, norm_inf(new.x))
        kept = self.secant.times(jnp.where(length > 0, SECANT_MEMORY, 1).astype(length.dtype))
        return jax.tree.map(lambda now, earlier: jnp.maximum(jnp.minimum(now, largest), earlier), seen, kept)

    def _next_settled_gradient(
        self, problem: Problem, old: Point, state: State, moves: Array, measured: Curvature
    ) -> Array:
        """The change in ∇L over the last step, scaled to a step of negligible length, plus what rounding x causes."""
        length, eps, negligible = norm_inf(moves), epsilon(moves), self.negligible
        # A sparse Jacobian's products are costly, so one serves for both points.
        if isinstance(getattr(old, "jacobian", None), Sparse):
            of_rows = state.multipliers @ entrywise(jnp.subtract, state.point.jacobian, old.jacobian)
            change = state.point.gradient - old.gradient + of_rows
        else:
            change = problem.lagrangian_gradient(state.point, state.multipliers)
            change -= problem.lagrangian_gradient(old, state.multipliers)
        settled = negligible / length * jnp.abs(change) + GRADIENT_ROUNDINGS * eps * measured.over_x
        # A step says nothing new of a variable that it left in place.
        is_in_place = moves <= jnp.minimum(negligible, IN_PLACE * length)
        settled = jnp.where(is_in_place, jnp.maximum(settled, self.settled_gradient), settled)
        return jnp.where(length > 0, settled, self.settled_gradient)


def _gets_somewhere(before: State, new: Point, length: Array) -> Array:
    # Steps that pass only by their allowance for rounding, as with a wrong gradient, could go on for ever.
    creeps_uphill = before.feasible & (length <= CREEPING * noise(length)) & (new.fun > before.point.fun)
    return has_moved(before.point.x, new.x) & ~creeps_uphill
