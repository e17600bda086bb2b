"""What the line search compares: θ and φ for the filter, and restoration's own merit function.

θ = ‖c + s‖₁,      φ_μ = f − μ·Σ log(gaps and slacks),      restoration's = ‖c + s‖²/(2·size) − μ·Σ log(the same).
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.methods.globalization.filter import Measures
from jaxsqp.methods.globalization.merit import row_rounding
from jaxsqp.methods.interior_point.direction import Direction
from jaxsqp.methods.interior_point.memory import Memory
from jaxsqp.qp.interior.barrier import Box, Interior, with_product
from jaxsqp.tracing import jnp


class Merits(NamedTuple):
    """`logarithms` is the sum in both."""

    for_filter: Measures
    of_restoration: Array
    logarithms: Array


def row_residuals(box: Box, at: Interior, constraints: Array) -> Array:
    """c + s."""
    return constraints + box.slacks(at)


def row_weights(memory: Memory) -> Array:
    """Those of the rows' squares in restoration's merit function, and zeros outside that phase."""
    return jnp.where(memory.is_restoring, 1 / memory.softness, 0)


def best_slacks(constraints: Array, product: Array) -> Array:
    """The slacks that minimise (c + s)²/2 − product·log s."""
    return with_product(-constraints, product)


def infeasibility(memory: Memory, direction: Direction, rows: Array) -> Array:
    """θ for these values of c + s. What rounding can explain does not count."""
    violations = jnp.maximum(jnp.abs(rows) - row_rounding(direction.rounding), 0)
    return jnp.sum(violations / memory.row_sizes)


def sum_of_logarithms(box: Box, at: Interior) -> Array:
    return jnp.log(jnp.where(box.present, box.primal(at), 1).prod(axis=0)).sum()


def merits_at(memory: Memory, direction: Direction, move: Array, fun: Array, rows: Array, logarithms: Array) -> Merits:
    """Those of an iterate that lies this `move` from the line's start, and has these values of f, c + s and Σ log."""
    damping = direction.linear_damping @ move
    # In restoration the filter goes on judging by the barrier function that it will return to.
    barrier = jnp.where(memory.is_restoring, memory.restoration.barrier, direction.barrier)
    return Merits(
        for_filter=Measures(
            infeasibility=infeasibility(memory, direction, rows), objective=fun + (damping - barrier * logarithms)
        ),
        of_restoration=row_weights(memory) @ rows**2 / 2 + (damping - direction.barrier * logarithms),
        logarithms=logarithms,
    )
