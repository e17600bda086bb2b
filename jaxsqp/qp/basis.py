"""The factorisation that the active-set method updates: a basis of conjugate directions.

The n rows of one square matrix are of two kinds. A *held* row belongs to an active constraint: a
move along it changes that constraint by one and no other active one. The *free* rows change no
active constraint and are orthonormal in the Hessian's inner product, in which they are also
orthogonal to the held rows. These are the matrices J₂ and N* of Goldfarb and Idnani (1983), kept
explicitly. Every solve is then a matrix-vector product and every update one pass over the matrix,
with no inner loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.backend.arrays import argmax, epsilon, gather, largest, one_hot, pick

MOST_SHIFTS = 60
# A Newton step may be this many radii long before its curvature counts as missing.
OVERSHOOT = 100.0


class Approach(NamedTuple):
    """How the basis meets one more constraint normal, of unit length."""

    coordinates: Array
    direction: Array
    rate: Array
    independent: Array


def approach(rows: Array, free: Array, normal: Array) -> Approach:
    """The free direction that changes this constraint most cheaply, and the rate at which it does."""
    coordinates = rows @ normal
    spare = jnp.where(free, coordinates, 0)
    direction, rate = spare @ rows, spare @ spare
    return Approach(coordinates, direction, rate, rate > epsilon(rows) ** (2 / 3) * largest(direction))


def hold(rows: Array, free: Array, way: Approach) -> tuple[Array, Array]:
    """Give one free row to a new constraint, by a Householder reflection. Returns the rows and its slot."""
    slot = argmax(jnp.where(free, jnp.abs(way.coordinates), -1))
    chosen, pivot = one_hot(slot, free.size), pick(way.coordinates, slot)
    length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(way.rate)
    mirror = (way.direction + length * pick(rows, slot)) / (way.rate + length * pivot)
    held = way.direction / way.rate
    others = rows - way.coordinates[:, None] * jnp.where(free[:, None], mirror, held)
    return jnp.where(chosen[:, None], held, others), slot


def release(rows: Array, slot: Array, row: Array, coupling: Array, curvature: Array) -> Array:
    """Make `row` a free row: of unit curvature, and conjugate to all the others."""
    others = rows - coupling[:, None] * (row / curvature)
    return jnp.where(one_hot(slot, row.size)[:, None], row * lax.rsqrt(curvature), others)


def curvature_noise(row: Array, row_sums: Array) -> Array:
    """The rounding error in a curvature, given the sums of the Hessian's absolute rows."""
    return 8 * epsilon(row) * ((row * row) @ row_sums)


def eliminate(normals: Array, wanted: Array, fixed: Array, dependence: Array | float) -> tuple[Array, Array]:
    """A basis that holds the wanted rows and the fixed variables, less any row that depends on the others.

    It is Gauss-Jordan elimination with partial pivoting, on the constraints' matrix alone; a fixed
    variable costs nothing. Returns the rows, not yet conjugate, and the constraint that holds each,
    or -1. Bounds are numbered after the rows.
    """
    m, n = normals.shape
    owner, identity = jnp.where(fixed, m + lax.iota(jnp.int32, n), -1), jnp.eye(n, dtype=normals.dtype)
    if not m:
        return identity, owner

    def following(index: Array) -> Array:
        numbers = lax.iota(jnp.int32, m)
        return jnp.min(jnp.where(wanted & (numbers > index), numbers, m))

    def exchange(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, owner, index = carry
        row = pick(table, index)
        slot = argmax(jnp.where(owner < 0, jnp.abs(row), -1))
        pivot = pick(row, slot)
        least = jnp.maximum(dependence, epsilon(row) ** (2 / 3) * jnp.maximum(1, largest(row)))
        usable = (pick(owner, slot) < 0) & (jnp.abs(pivot) > least)
        chosen, own = one_hot(slot, n) & usable, one_hot(index, m) & usable
        # With the two ones added, a single outer product also turns the pivot's own row and column over.
        solved = jnp.where(usable, (chosen - row) / pivot, 0)
        column = lax.dynamic_index_in_dim(table, slot, 1, keepdims=False) + own
        return table + column[:, None] * solved, jnp.where(chosen, index, owner), following(index)

    table, owner, _ = lax.while_loop(lambda carry: carry[2] < m, exchange, (normals, owner, following(jnp.int32(-1))))
    dependent = (owner >= 0) & (owner < m)
    return jnp.where(dependent, gather(table, jnp.where(dependent, owner, 0)).T, identity), owner


class Conjugation(NamedTuple):
    rows: Array
    shift: Array
    bend: Array


def conjugate(rows: Array, free: Array, hessian: Array, force: Array, radius: Array) -> Conjugation:
    """Make the free rows conjugate, for the Hessian plus a shift times the identity.

    The shift is zero if the Hessian is positive definite along the free rows, whatever it is across
    them. So near a strict minimiser the step is Newton's.
    """
    row_sums = jnp.abs(hessian).sum(axis=1)
    size, eps = largest(row_sums), epsilon(rows)

    def conjugate_next(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        current, waiting, shift, _, bend, lowest, shifts = carry
        slot = argmax(waiting)
        row = pick(current, slot)
        pushed = hessian @ row + shift * row
        curvature, square = row @ pushed, row @ row
        reach = jnp.abs(force @ row) * largest(row) / (OVERSHOOT * radius)
        enough = curvature > jnp.maximum(curvature_noise(row, row_sums) + shift * square / 4, reach)
        quotient = curvature / square - shift

        def go_on() -> tuple[Array, ...]:
            released = release(current, slot, row, current @ pushed, curvature)
            rest = waiting & ~one_hot(slot, free.size)
            return released, rest, shift, rest.any(), bend, lowest, shifts

        def start_again() -> tuple[Array, ...]:
            slope = largest(jnp.where(free, (rows @ force) / largest(rows, axis=1), 0))
            floor = jnp.maximum(slope / radius, eps**0.8 * size)
            raised = jnp.maximum(jnp.maximum(-2 * quotient, 3 * shift), jnp.where(floor > 0, floor, eps**0.5))
            deeper = (quotient < lowest) & (quotient < -(eps**0.5) * size)
            new_bend = jnp.where(deeper, row * lax.rsqrt(square), bend)
            more = shifts < MOST_SHIFTS
            return rows, free, raised, more, new_bend, jnp.minimum(quotient, lowest), shifts + 1

        return lax.cond(enough, go_on, start_again)

    zero = jnp.zeros((), rows.dtype)
    start: tuple[Array, ...] = (rows, free, zero, free.any(), jnp.zeros_like(force), zero, jnp.int32(0))
    conjugated, _, shift, _, bend, _, _ = lax.while_loop(lambda carry: carry[3], conjugate_next, start)
    return Conjugation(conjugated, shift, bend)
