"""The two errors of section 1, which decide the algorithm's next step."""

from typing import NamedTuple

import jax
from jax import Array, lax

from jaxsqp.arrays import norm_inf, when
from jaxsqp.methods.papers.hager.standard_form import Cone, StandardForm
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import vicinity
from jaxsqp.tracing import jnp

# The gradients that `measure` splits: of f, of the Lagrangian for the given λ, and of |h|²/2.
BEST, HELD, VIOLATION = range(3)


class Errors(NamedTuple):
    """The errors at a point w.

    Attributes:
        constraint: C(w).
        best: K(m(w), w), with m(w) among its multipliers.
        held: K(λ, w) for the λ that was given.
        least_violation: whether w is a stationary point of |h| over Ω, though h is not zero.
    """

    constraint: Array
    best: Cone
    held: Cone
    least_violation: Array


def measure(form: StandardForm, point: Point, multipliers: Array, last: Cone, check_violation: Array) -> Errors:
    """Measure from the `last` active set. `check_violation` solves a third subproblem, for `least_violation`."""
    h = form.h(point)
    gradients = jnp.stack([point.gradient, form.lagrangian_gradient(point, multipliers), h @ point.jacobian])

    def split(task: tuple[Array, Array]) -> Cone:
        index, gradient = task
        # To minimise K over λ is to let the rows of ∇h join the cone.
        rows = form.is_linear | (index == BEST)
        is_needed = (index != VIOLATION) | check_violation
        return when(is_needed, lambda _: form.normal_cone(point, rows, gradient, last.working_set), last)

    # A loop, so that the subproblem's solver is compiled once for all three.
    cones = lax.map(split, (jnp.arange(3), gradients))

    def cone(index: int) -> Cone:
        return jax.tree.map(lambda leaf: leaf[index], cones)

    is_flat = cone(VIOLATION).distance * norm_inf(form.sizes(point.x)) < vicinity(h) * (h @ h)
    return Errors(
        # Departure: C counts the rows of A. They add only rounding, but a Constraint Step can then remove any drift.
        constraint=jnp.linalg.norm(form.residuals(point)),
        best=cone(BEST),
        held=cone(HELD),
        least_violation=check_violation & is_flat,
    )
