"""The factorisation that the active-set method updates: a basis of conjugate directions.

The n columns of one square matrix are of two kinds. A *held* column belongs to an active constraint:
a move along it changes that constraint by one and no other active one. The *free* columns change no
active constraint and are orthonormal in the Hessian's inner product, in which they are also
orthogonal to the held columns. These are the matrices J₂ and N* of Goldfarb and Idnani (1983), kept
explicitly. Every solve is then a matrix-vector product and every update one pass over the matrix,
with no inner loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import LONG, argmax, gather, norm_inf, one_hot, pick, when
from jaxsqp.linalg.matrices import Matrix
from jaxsqp.tolerances import epsilon

MOST_SHIFTS = 60
# A Newton step may be this many radii long before its curvature counts as missing.
OVERSHOOT = 100.0
# A large table is limited by its stores, so one pass over it makes this many exchanges.
EXCHANGES = 3

# Outer products that are still to be added to a matrix.
Update = list[tuple[Array, Array]]


class Approach(NamedTuple):
    """How the basis meets one more constraint normal, of unit length."""

    coordinates: Array
    direction: Array
    rate: Array
    independent: Array


def approach(columns: Array, free: Array, normal: Array) -> Approach:
    """The free direction that changes this constraint most cheaply, and the rate at which it does."""
    coordinates = normal @ columns
    spare = jnp.where(free, coordinates, 0)
    direction, rate = columns @ spare, spare @ spare
    return Approach(coordinates, direction, rate, rate > epsilon(columns) ** (2 / 3) * norm_inf(direction))


def column(matrix: Array, index: Array) -> Array:
    return pick(matrix, index, axis=1)


def hold(columns: Array, free: Array, way: Approach) -> tuple[Array, Array]:
    """Give one free column to a new constraint, by a Householder reflection. Returns the columns and its slot."""
    slot = argmax(jnp.where(free, jnp.abs(way.coordinates), -1))
    pivot = pick(way.coordinates, slot)
    length = jnp.where(pivot < 0, -1, 1) * jnp.sqrt(way.rate)
    mirror = (way.direction + length * column(columns, slot)) * (1 / (way.rate + length * pivot))
    held = way.direction * (1 / way.rate)
    of_free, of_held = jnp.where(free, way.coordinates, 0), jnp.where(free, 0, way.coordinates)
    return _with_column(columns - mirror[:, None] * of_free - held[:, None] * of_held, slot, held), slot


def release(columns: Array, slot: Array, vector: Array, coupling: Array, curvature: Array) -> Array:
    """Make `vector`, the column in this slot, free: of unit curvature, and conjugate to all the others."""
    others = columns - vector[:, None] * (coupling * (1 / curvature))
    return _with_column(others, slot, vector * lax.rsqrt(curvature))


def _with_column(matrix: Array, index: Array, vector: Array) -> Array:
    if vector.size < LONG:
        return jnp.where(one_hot(index, vector.size), vector[:, None], matrix)
    return lax.dynamic_update_index_in_dim(matrix, vector, index, 1, allow_negative_indices=False)


def curvature_noise(vector: Array, row_sums: Array) -> Array:
    """The rounding error in a curvature, given the sums of the Hessian's absolute rows."""
    return 8 * epsilon(vector) * ((vector * vector) @ row_sums)


def _queue(mask: Array) -> Array:
    return jnp.where(mask, lax.iota(jnp.int32, mask.size), mask.size)


def _following(queue: Array, index: Array | int) -> Array:
    """The first of the mask's entries after `index`, or its size if there is none."""
    return jnp.min(jnp.where(queue > index, queue, queue.size))


def eliminate(normals: Array, wanted: Array, fixed: Array, dependence: Array | float) -> tuple[Array, Array]:
    """A basis that holds the wanted rows and the fixed variables, less any row that depends on the others.

    It is Gauss-Jordan elimination with partial pivoting, on the constraints' matrix alone; a fixed
    variable costs nothing. Returns the columns, not yet conjugate, and the constraint that holds each,
    or -1. Bounds are numbered after the rows.
    """
    m, n = normals.shape
    owner, identity = jnp.where(fixed, m + lax.iota(jnp.int32, n), -1), jnp.eye(n, dtype=normals.dtype)
    if not m:
        return identity, owner
    queue = _queue(wanted)

    def exchange(table: Array, owner: Array, index: Array, owed: Update) -> tuple[Array, Array, Array]:
        row = sum((pick(factors, index) * solved for factors, solved in owed), pick(table, index))
        slot = argmax(jnp.where(owner < 0, jnp.abs(row), -1))
        pivot = pick(row, slot)
        least = jnp.maximum(dependence, epsilon(row) ** (2 / 3) * jnp.maximum(1, norm_inf(row)))
        usable = (index < m) & (pick(owner, slot) < 0) & (jnp.abs(pivot) > least)
        chosen, own = one_hot(jnp.where(usable, slot, -1), n), one_hot(index, m)
        # With the two ones added, a single outer product also turns the pivot's own row and column over.
        old = sum((factors * pick(solved, slot) for factors, solved in owed), pick(table, slot, axis=1))
        return old + own, (chosen - row) * jnp.where(usable, 1 / pivot, 0), jnp.where(chosen, index, owner)

    def one_pass(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (table, owner, index), owed = carry, Update()
        for _ in range(EXCHANGES if m >= LONG else 1):
            factors, solved, owner = exchange(table, owner, index, owed)
            owed.append((factors, solved))
            index = _following(queue, index)
        return sum((factors[:, None] * solved for factors, solved in owed), table), owner, index

    table, owner, _ = lax.while_loop(lambda carry: carry[2] < m, one_pass, (normals, owner, _following(queue, -1)))
    dependent = (owner >= 0) & (owner < m)
    return jnp.where(dependent[:, None], gather(table, jnp.where(dependent, owner, 0)), identity), owner


class Conjugation(NamedTuple):
    """`lowest` is the least curvature seen along a unit direction, and `negative_direction` is that direction."""

    columns: Array
    shift: Array
    negative_direction: Array
    lowest: Array


def conjugate(
    columns: Array, free: Array, hessian: Matrix, row_sums: Array, force: Array, radius: Array
) -> Conjugation:
    """Make the free columns conjugate, for the Hessian plus a shift times the identity.

    The shift is zero if the Hessian is positive definite along the free columns, whatever it is across
    them. So near a strict minimiser the step is Newton's.
    """
    size, eps, zero = norm_inf(row_sums), epsilon(columns), jnp.zeros((), columns.dtype)
    queue = _queue(free)

    def attempt(carry: tuple[Conjugation, Array, Array]) -> tuple[Conjugation, Array, Array]:
        found, _, shifts = carry
        shift = found.shift

        def conjugate_next(inner: tuple[Array, ...]) -> tuple[Array, ...]:
            current, slot, *_ = inner
            vector = column(current, slot)
            pushed = hessian @ vector + shift * vector
            curvature, square = vector @ pushed, vector @ vector
            reach = jnp.abs(force @ vector) * norm_inf(vector) / (OVERSHOOT * radius)
            enough = curvature > jnp.maximum(curvature_noise(vector, row_sums) + shift * square / 4, reach)
            released = release(current, slot, vector, pushed @ current, curvature)
            return released, _following(queue, slot), enough, vector, curvature

        start: tuple[Array, ...] = (columns, _following(queue, -1), jnp.bool_(True), jnp.zeros_like(force), zero)
        conjugated, _, enough, vector, curvature = lax.while_loop(
            lambda c: c[2] & (c[1] < free.size), conjugate_next, start
        )

        def raise_shift(old: tuple[Array, ...]) -> tuple[Array, ...]:
            square, (_, negative_direction, lowest) = vector @ vector, old
            quotient = curvature / square - shift
            slope = norm_inf(jnp.where(free, (force @ columns) / norm_inf(columns, axis=0), 0))
            floor = jnp.maximum(slope / radius, eps**0.8 * size)
            raised = jnp.maximum(jnp.maximum(-2 * quotient, 3 * shift), jnp.where(floor > 0, floor, eps**0.5))
            deeper = (quotient < lowest) & (quotient * square < -curvature_noise(vector, row_sums) * eps**-0.5 / 8)
            return (
                raised,
                jnp.where(deeper, vector * lax.rsqrt(square), negative_direction),
                jnp.minimum(quotient, lowest),
            )

        revised = when(~enough, raise_shift, tuple(found[1:]))
        return Conjugation(conjugated, *revised), ~enough & (shifts < MOST_SHIFTS), shifts + 1

    first = Conjugation(jnp.zeros_like(columns), zero, jnp.zeros_like(force), zero)
    return lax.while_loop(lambda carry: carry[1], attempt, (first, jnp.bool_(True), jnp.int32(0)))[0]
