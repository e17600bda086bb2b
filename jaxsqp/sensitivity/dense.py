"""The KKT system H dx + N'dy = r, N dx = s, where N holds the normals of the active constraints.

It may be singular in two ways, through dependent normals and through flat directions, and a
null-space method handles them one at a time. The rows of one n × n basis are first made to change
one *held* constraint each, or none; those that change none are then made conjugate to all others.
Both loops are plain array operations, so that they compile to native code and batch well.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import all_finite, argmax, gather, norm_inf, one_hot, pick
from jaxsqp.linalg.matrices import dense
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.model.problem import Point
from jaxsqp.sensitivity.active import classify
from jaxsqp.tolerances import epsilon

# Of dependent constraints, the one with the higher priority is held.
INEQUALITY, EQUALITY, FIXED = 1, 2, 3


class Factors(NamedTuple):
    """A factorised KKT system, of the unscaled problem.

    Attributes:
        active: which values are binding, or touch a limit and depend on the binding ones.
        owners: the value that each row of `basis` changes by one, or -1 for a free row.
        slots: the row of `basis` that each value owns, or -1.
        inverse_curvature: one over the curvature along each free row, or zero along a flat one.
        null_space: an orthonormal basis of the changes in y that leave ∇L as it is, then rows of zeros.
    """

    active: Array
    hessian: Array
    basis: Array
    owners: Array
    slots: Array
    inverse_curvature: Array
    null_space: Array


def factorise(model: Model, x: Array, multipliers: Array, parameters: Parameters, limits: Array) -> Factors:
    """The system at a solution, with the exact Hessian of the Lagrangian."""
    functions, eps, count, total = Functions(model, parameters), epsilon(x), len(model.rows.kinds), multipliers.size
    signed = model.rows.select(multipliers[:count])
    of_rows = jnp.where((jnp.arange(model.m) < model.rows.n_eq) | (signed > 0), signed, 0)
    hessian = dense(functions.hessian(x, jnp.ones((), x.dtype), of_rows))
    # A value without a finite limit is ignored by the solve, and may be anything. So may the slope of an infinite one.
    limited = jnp.isfinite(limits[:, :count]).any(axis=0) & ~jnp.isinf(functions.stacked(x))
    normals = jnp.concatenate(
        [jnp.where(limited[:, None], functions.stacked_jacobian(x), 0), jnp.eye(x.size, dtype=x.dtype)]
    )
    values = jnp.concatenate([functions.stacked(x), x])
    point = Point(x, jnp.zeros((), x.dtype), values[:total], functions.gradient(x), normals[:total])
    binding, touching, drift = classify(point, hessian, multipliers, limits)

    is_bound = jnp.arange(count + x.size) >= count
    priorities = jnp.where(limits[0] == limits[1], jnp.where(is_bound[:total], FIXED, EQUALITY), binding * INEQUALITY)
    priorities = jnp.pad(priorities.astype(jnp.int32), (0, is_bound.size - total))
    sizes = _variable_sizes(x, hessian, jnp.where(binding[:count, None], normals[:count], 0))
    lengths = jnp.concatenate([_positive(norm_inf(normals[:count] * sizes, axis=1)), sizes])
    # Constraints may be dependent only where they hold exactly, so the rank is as uncertain as x.
    tolerance = jnp.clip(10 * drift, eps ** (2 / 3), 4 * eps**0.5)
    tableau, owners = _eliminate((normals * sizes / lengths[:, None]).T, priorities, tolerance)

    free, owned = owners < 0, owners[:, None] == jnp.arange(total, dtype=jnp.int32)
    noise = tolerance * norm_inf(tableau[:, count:], axis=1)
    coordinates = jnp.where(jnp.abs(tableau) > noise[:, None], tableau, 0)[:, :total]
    active = binding | (touching & ~jnp.any(free[:, None] & (coordinates != 0), axis=0))
    slots = jnp.max(jnp.where(owned, jnp.arange(x.size, dtype=jnp.int32)[:, None], -1), axis=0)
    null_space = _left_null_space(coordinates, slots, active & (slots < 0), lengths[:total], count)

    rows, inverse_curvature = _conjugate(tableau[:, count:], free, hessian * sizes[:, None] * sizes)
    basis = rows * sizes / jnp.where(free, 1, gather(lengths, jnp.maximum(owners, 0)))[:, None]
    # A variable on its bound follows it exactly, not to rounding.
    basis = jnp.where(owners[:, None] == count + jnp.arange(x.size, dtype=jnp.int32), 1, basis)
    basis = jnp.where(all_finite(hessian, normals[:count]), basis, jnp.nan)
    return Factors(active, hessian, basis, owners, slots, inverse_curvature, null_space)


def solve(factors: Factors, right: Array, *, transposed: bool) -> Array:
    """(dx, dy) from (r, s). A dependent constraint is taken to agree with the held ones; dy has the least norm."""
    basis, free = factors.basis, factors.owners < 0
    gradient_change, shifts = right[: free.size], right[free.size :]
    if transposed:
        shifts = _least_norm(factors, shifts)
    held = gather(jnp.pad(shifts, (1, 0)), factors.owners + 1)
    step = jnp.where(free, factors.inverse_curvature * (basis @ gradient_change), held) @ basis
    multipliers = gather(jnp.pad(basis @ (gradient_change - factors.hessian @ step), (1, 0)), factors.slots + 1)
    return jnp.concatenate([step, multipliers if transposed else _least_norm(factors, multipliers)])


def _least_norm(factors: Factors, multipliers: Array) -> Array:
    """Project twice, because the first result may be many orders of magnitude smaller than its input."""
    if not factors.null_space.size:
        return multipliers
    redundant = jnp.any(factors.active & (factors.slots < 0))
    return lax.fori_loop(0, 2 * redundant, lambda _, y: y - (factors.null_space @ y) @ factors.null_space, multipliers)


def _positive(sizes: Array) -> Array:
    return jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.75, sizes, 1)


def _variable_sizes(x: Array, hessian: Array, normals: Array) -> Array:
    """Scaling factors that give each variable an entry of order one in the Hessian or in a binding constraint."""
    x_scale = jnp.maximum(1, jnp.abs(x))
    entries = jnp.abs(normals) * x_scale
    diagonal = jnp.sum(jnp.where(jnp.eye(x.size, dtype=bool), jnp.abs(hessian), 0), axis=1)
    curvatures = jnp.sqrt(diagonal) * x_scale
    weights = norm_inf(entries / _positive(norm_inf(entries, axis=1))[:, None], axis=0)
    weights = jnp.maximum(weights, curvatures / _positive(norm_inf(curvatures)))
    return x_scale / jnp.where(weights > epsilon(x), weights, 1)


def _eliminate(tableau: Array, priorities: Array, tolerance: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination with rook pivoting. Returns the tableau and the owners of its rows.

    Entry (i, k) is how much row i of the basis changes value k. The last n values are the
    variables, so the last n columns are the basis itself.
    """
    n, total = tableau.shape

    def column_of(tableau: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(tableau, index, 1, keepdims=False, allow_negative_indices=False)

    def hold(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tableau, owners, priorities = carry
        free, first = owners < 0, argmax(priorities)
        slot = argmax(jnp.where(free, jnp.abs(column_of(tableau, first)), -1))
        # Even among NaN this picks a waiting value, so every pass removes one and the loop ends.
        index = argmax(jnp.where(priorities == pick(priorities, first), jnp.abs(pick(tableau, slot)), -1))
        column = column_of(tableau, index)
        slot = argmax(jnp.where(free, jnp.abs(column), -1))
        row, pivot, chosen = pick(tableau, slot), pick(column, slot), one_hot(index, total)
        independent = jnp.abs(pivot) > tolerance * norm_inf(row[-n:])
        taken = one_hot(slot, n) & independent
        row = jnp.where(independent, jnp.where(chosen, 1, row / pivot), 0)
        tableau = jnp.where(taken[:, None], row, tableau - column[:, None] * row)
        return tableau, jnp.where(taken, index, owners), jnp.where(chosen, 0, priorities)

    def more(carry: tuple[Array, Array, Array]) -> Array:
        return jnp.any(carry[1] < 0) & jnp.any(carry[2] > 0)

    return lax.while_loop(more, hold, (tableau, jnp.full(n, -1, jnp.int32), priorities))[:2]


def _left_null_space(coordinates: Array, slots: Array, dependent: Array, lengths: Array, most: int) -> Array:
    """An orthonormal basis of the null space of N', with one vector for each dependent constraint."""
    blank = jnp.zeros((most, slots.size), lengths.dtype)
    if not most:
        return blank

    def add(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, waiting = carry
        chosen = one_hot(argmax(waiting), slots.size)
        weights = gather(jnp.pad(coordinates @ chosen.astype(lengths.dtype), (1, 0)), slots + 1)

        def orthogonalise(_: Array, vector: Array) -> Array:
            vector -= (found @ vector) @ found
            return vector / norm_inf(vector)

        vector = lax.fori_loop(0, 3, orthogonalise, jnp.where(chosen, 1, -weights) / lengths)
        vector *= lax.rsqrt(vector @ vector)
        return lax.dynamic_update_index_in_dim(found, vector, count, 0), waiting & ~chosen

    return lax.fori_loop(0, dependent.sum(), add, (blank, dependent))[0]


def _conjugate(rows: Array, free: Array, hessian: Array) -> tuple[Array, Array]:
    """Make each free row conjugate to every other row. Returns the rows and their inverse curvatures."""
    n, eps, row_sums = free.size, epsilon(rows), jnp.abs(hessian).sum(axis=1)
    noise = 16 * eps * (row_sums + 16 * eps * norm_inf(row_sums))

    def release(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, inverse_curvature, waiting = carry
        slot = argmax(waiting)
        chosen, row = one_hot(slot, n), pick(rows, slot)
        waiting &= ~chosen
        couplings = rows @ (hessian @ row)
        partner = argmax(jnp.where(waiting, jnp.abs(couplings), -1))
        cross = pick(couplings, partner)

        def mix() -> tuple[Array, Array]:
            # At a saddle two rows may both be flat while their sum is not.
            other = pick(rows, partner)
            products = rows @ (hessian @ other)
            sign = jnp.where((pick(products, partner) < 0) == (cross < 0), 1, -1).astype(rows.dtype)
            return row + sign * other, couplings + sign * products + sign * chosen * (
                cross + sign * pick(products, partner)
            )

        poor = waiting.any() & (jnp.abs(pick(couplings, slot)) < 0.1 * jnp.abs(cross))
        row, couplings = lax.cond(poor, mix, lambda: (row, couplings))
        curvature = pick(couplings, slot)
        inverse = jnp.where(jnp.abs(curvature) > (row * row) @ noise, 1 / curvature, 0)
        rows = jnp.where(chosen[:, None], row, rows - (couplings * inverse)[:, None] * row)
        return rows, jnp.where(chosen, inverse, inverse_curvature), waiting

    return lax.fori_loop(0, free.sum(), release, (rows, jnp.zeros(n, rows.dtype), free))[:2]
