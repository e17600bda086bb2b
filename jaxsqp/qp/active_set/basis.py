"""How the basis of `linalg/null_space.py` changes when a constraint is added or dropped.

Here the free columns are orthonormal in the Hessian's inner product: Z'HZ = I and Y'HZ = 0. So Z and Y' are the
matrices J₂ and N* of Goldfarb and Idnani, kept explicitly. Every solve is then a matrix-vector product and every
update one pass over the matrix, with no inner loop.
"""

from typing import NamedTuple

from jax import Array, lax

from jaxsqp.arrays import argmax, norm_inf, one_hot, pick
from jaxsqp.linalg.null_space import Basis, column, make_conjugate, with_column
from jaxsqp.tolerances import rank_tolerance
from jaxsqp.tracing import jnp


class Direction(NamedTuple):
    """The step directions of step 2(a), for one more constraint with the unit normal a.

    Attributes:
        coordinates: a'c for each column c. Those of the active columns are the dual direction r = N*a.
        primal: z = ZZ'a, the free direction that changes the constraint at the least cost.
        rate: a'z, the rate at which it does.
        is_independent: whether z ≠ 0, so that a does not depend on the active normals.
    """

    coordinates: Array
    primal: Array
    rate: Array
    is_independent: Array


def direction_for(basis: Basis, normal: Array) -> Direction:
    coordinates = normal @ basis.columns
    of_free = jnp.where(basis.free, coordinates, 0)
    primal = basis.columns @ of_free
    rate = of_free @ of_free
    is_independent = rate > rank_tolerance(normal) * norm_inf(primal)
    return Direction(coordinates=coordinates, primal=primal, rate=rate, is_independent=is_independent)


def add_constraint(basis: Basis, index: Array, direction: Direction) -> Basis:
    """Give one free column to this constraint.

    A Householder reflection of Z leaves a single column with a'c ≠ 0. That is replaced by y = z/a'z, and each other
    active column c by c − (a'c)y.
    """
    free, coordinates = basis.free, direction.coordinates
    slot = argmax(jnp.where(free, jnp.abs(coordinates), -1))
    pivot = pick(coordinates, slot)
    signed_norm = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(direction.rate)
    # 2Zv/v'v, for the Householder vector v = Z'a + signed_norm·e.
    reflector = direction.primal + signed_norm * column(basis.columns, slot)
    reflector *= 1 / (direction.rate + signed_norm * pivot)
    new_column = direction.primal * (1 / direction.rate)

    of_free = jnp.where(free, coordinates, 0)
    of_active = jnp.where(free, 0, coordinates)
    columns = basis.columns - reflector[:, None] * of_free - new_column[:, None] * of_active
    return Basis(
        columns=with_column(columns, slot, new_column),
        owner=jnp.where(one_hot(slot, basis.owner.size), index, basis.owner),
        slot=jnp.where(one_hot(index, basis.slot.size), slot, basis.slot),
    )


def drop_constraint(basis: Basis, index: Array, vector: Array, couplings: Array, curvature: Array) -> Basis:
    """Make `vector`, this constraint's column, a free one. The last two arguments are those of `normalise_column`."""
    slot = pick(basis.slot, index)
    return Basis(
        columns=normalise_column(basis.columns, slot, vector, couplings, curvature),
        owner=jnp.where(basis.owner == index, -1, basis.owner),
        slot=jnp.where(basis.slot == slot, -1, basis.slot),
    )


def normalise_column(columns: Array, slot: Array, vector: Array, couplings: Array, curvature: Array) -> Array:
    """Give v, the column in this slot, unit curvature, and make all others conjugate to it.

    `couplings` is v'Hc for each column c, and `curvature` is v'Hv.
    """
    others = make_conjugate(columns, vector, couplings, 1 / curvature)
    return with_column(others, slot, vector * lax.rsqrt(curvature))
