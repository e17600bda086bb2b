"""The Hessian of the Lagrangian from differences of its gradient."""

import dataclasses
from typing import ClassVar

from jax import Array, lax

from jaxsqp.arrays import all_finite, one_hot, pick
from jaxsqp.methods.hessians.base import HessianModel
from jaxsqp.methods.state import Counts, State
from jaxsqp.model.problem import Problem
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# The longest difference, as a fraction of its variable's size.
MAX_SPACING = 1e-2


@dataclasses.dataclass(frozen=True)
class FiniteDifference(HessianModel):
    """Column j is (∇L(x + θeⱼ) − ∇L(x))/θ with θ = r‖∇L‖: Garcia Palomares and Mangasarian (1974), section 4.

    The error is of the order of θ, so it vanishes with ∇L. Each matrix costs n gradients.

    Attributes:
        spacing: r.
    """

    measured: ClassVar[bool] = True

    spacing: float = 1e-6

    def matrix(self, problem: Problem, state: State, weight: Array | float = 1.0) -> tuple[Array, Counts]:
        point = state.point
        gradient = problem.lagrangian_gradient(point, state.multipliers, weight)
        theta = self.spacing * jnp.linalg.norm(gradient + state.bound_multipliers)
        targets = _targets(problem, point.x, theta)

        def column(index: Array) -> Array:
            x = jnp.where(one_hot(index, problem.n), targets, point.x)
            # Only the derivatives are needed, so the functions are not evaluated again.
            neighbour = problem.point(x, (point.fun, point.constraints))
            change = problem.lagrangian_gradient(neighbour, state.multipliers, weight) - gradient
            quotient = change / pick(targets - point.x, index)
            # Departure: a fixed variable, or a neighbour whose derivatives are not finite, gives a column of zeros.
            return jnp.where(all_finite(quotient), quotient, 0)

        columns = lax.map(column, jnp.arange(problem.n, dtype=jnp.int32))
        # Departure: the subproblem sees only the symmetric part, and its solver expects no other.
        return (columns + columns.T) / 2, Counts(n_grad=problem.n)


def _targets(problem: Problem, x: Array, theta: Array) -> Array:
    """Where each variable goes for its own difference."""
    size = problem.sizes(x)
    # Departure: θ tends to zero, where rounding would dominate the difference, so it has a lower limit.
    # Far from a solution it can be too large to measure the curvature at x, so it has an upper limit too.
    least = resolution(x) * jnp.sqrt(size * jnp.maximum(size, jnp.abs(x)))
    theta = jnp.maximum(jnp.minimum(theta, MAX_SPACING * size), least)
    # Departure: near an upper bound the difference goes backwards, if there is more room that way.
    room_above, room_below = problem.upper - x, x - problem.lower
    goes_forwards = (room_above >= theta) | (room_above >= room_below)
    return problem.clip(x + jnp.where(goes_forwards, theta, -theta))
