"""What the steps so far say about a solve, whatever its method: its curvature, and whether it still gets anywhere."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import choose, norm_inf
from jaxsqp.methods.state import Info, State
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Problem
from jaxsqp.tolerances import epsilon

# Curvature seen over a step of more than this share of the variables' sizes says nothing of the point where it ends.
SHORT_STEP = 1e-2
# Across a kink the gradient jumps, however short the step. So a secant shows at most this much curvature.
LARGEST_SECANT = 1e3
# A step shows no curvature in a variable that it hardly moves, so each secant keeps this share of the one before.
SECANT_MEMORY = 0.1


class Progress(NamedTuple):
    """The state of these estimates.

    Attributes:
        idle: how many steps in a row have moved x by little more than rounding.
        curvature: that at the point, for the KKT test. Of it, `secant` comes from the gradients alone.
        settled_gradient: the ∇L below which, judging by the last move, Newton's next step would be negligible.
    """

    idle: Array
    curvature: Curvature
    secant: Curvature
    settled_gradient: Array

    @classmethod
    def at_start(cls, problem: Problem, tol: Array) -> "Progress":
        unknown = Curvature.unknown(problem.origin)
        return cls(jnp.int32(0), unknown, unknown, tol / problem.scaling.gradient)

    def after(self, problem: Problem, before: State, state: State, info: Info, tol: Array) -> "Progress":
        old, new, eps = before.point, state.point, epsilon(state.point.x)
        move, unknown = jnp.abs(new.x - old.x), Curvature.unknown(new.x)
        moves = move / problem.local_sizes(new.x)
        length = norm_inf(moves)

        seen = Curvature.of_secant(new.gradient - old.gradient, move, problem, new.x)
        largest = LARGEST_SECANT * jnp.maximum(1, norm_inf(new.x))
        kept = self.secant.times(jnp.where(length > 0, SECANT_MEMORY, 1).astype(move.dtype))
        secant = jax.tree.map(lambda now, earlier: jnp.maximum(jnp.minimum(now, largest), earlier), seen, kept)
        measured = unknown if info.curvature is None else info.curvature
        is_short = length <= SHORT_STEP
        curvature = choose(is_short, jax.tree.map(jnp.maximum, measured, secant), unknown)

        # Steps that pass only by their allowance for rounding, as with a wrong gradient, could go on for ever.
        creeping = before.feasible & (length <= eps**0.7) & (new.fun > old.fun)
        moved = jnp.any(move > 100 * eps * jnp.abs(new.x)) & ~creeping

        negligible = jnp.maximum(tol, eps) ** (2 / 3)
        first, second = (problem.lagrangian_gradient(point, state.multipliers) for point in (old, new))
        settled = negligible / length * jnp.abs(second - first) + 8 * eps * measured.over_x
        # A step says nothing new of a variable that it left in place.
        in_place = moves <= jnp.minimum(negligible, 1e-3 * length)
        settled = jnp.where(in_place, jnp.maximum(settled, self.settled_gradient), settled)
        return Progress(
            idle=jnp.where(moved, 0, self.idle + 1),
            curvature=curvature._replace(diagonal=measured.diagonal),
            secant=choose(is_short, secant, unknown),
            settled_gradient=jnp.where(length > 0, settled, self.settled_gradient),
        )
