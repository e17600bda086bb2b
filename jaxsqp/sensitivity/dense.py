"""The KKT system H dx + N'dy = r, N dx = s, where N holds the normals of the active constraints.

It may be singular in two ways, through dependent normals and through flat directions, and the null-space method of
`linalg/null_space.py` handles them one at a time. With its basis [Y Z], and D = Z'HZ diagonal,

    dx = Ys + ZD⁺Z'r,    dy = Y'(r − H dx).

Every loop is plain array operations, so that it compiles to native code and batches well.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import all_finite, argmax, gather, norm_inf, one_hot, pick, when
from jaxsqp.linalg.gram_schmidt import orthonormalise
from jaxsqp.linalg.matrices import dense, row_sums
from jaxsqp.linalg.null_space import Basis, column, eliminate, make_conjugate, with_column
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.sensitivity.active import classify
from jaxsqp.sensitivity.sizes import divisor, equilibrated
from jaxsqp.sensitivity.solution import constraints_at, lagrangian_hessian, objective_curvatures, only_rows
from jaxsqp.tolerances import epsilon, rank_tolerance, resolution

# A column is first combined with another if its curvature is less than this share of their coupling. That limits
# the growth of the other columns to a factor of about ten a step.
LEAST_PIVOT = 0.1
# The entries of a null vector may differ by more than the precision, so Gram-Schmidt is repeated.
ORTHOGONALISATIONS = 3


class Factors(NamedTuple):
    """A factorised KKT system, of the unscaled problem.

    Attributes:
        active: which values are binding, or touch a limit and depend on the binding ones.
        inverse_curvatures: D⁺, which is zero along a flat column.
        left_null_space: an orthonormal basis of the changes in y that leave ∇L as it is, then rows of zeros.
    """

    active: Array
    hessian: Array
    basis: Basis
    inverse_curvatures: Array
    left_null_space: Array


def factorise(
    model: Model, x: Array, multipliers: Array, parameters: Parameters, limits: Array, after_barrier: bool = False
) -> Factors:
    """The system at a solution, with the exact Hessian of the Lagrangian."""
    functions, m = Functions(model, parameters), len(model.rows.kinds)
    hessian = dense(lagrangian_hessian(functions, x, multipliers))
    point = constraints_at(functions, x, functions.gradient(x), functions.stacked_jacobian(x), limits)
    activity = classify(point, hessian, multipliers, limits, objective_curvatures(functions, x), after_barrier)

    # The basis is found for variables of these sizes, and for normals of unit length.
    sizes = equilibrated(activity.sizes, hessian, only_rows(point.jacobian, activity.binding[:m]))
    lengths = divisor(norm_inf(point.jacobian * sizes, axis=1))
    rows = point.jacobian * sizes / lengths[:, None]
    if model.has_bounds:
        lengths = jnp.concatenate([lengths, sizes])
    # Constraints may be dependent only where they hold exactly, so the rank is as uncertain as x.
    tolerance = jnp.clip(10 * activity.drift, rank_tolerance(x), 4 * resolution(x))
    basis = _basis(rows, lengths, activity.binding, limits[0] == limits[1], tolerance)

    # Entry (k, i) is how much column i changes value k.
    coordinates = rows @ basis.columns
    if model.has_bounds:
        coordinates = jnp.concatenate([coordinates, basis.columns])
    is_nonzero = jnp.abs(coordinates) > tolerance * norm_inf(basis.columns, axis=0)
    is_spanned = ~jnp.any(is_nonzero & basis.free, axis=1)
    active = activity.binding | (activity.touching & is_spanned)
    left_null_space = _left_null_space(basis, jnp.where(is_nonzero, coordinates, 0), active, lengths, m)

    conjugate = _conjugate(basis, hessian * sizes[:, None] * sizes)
    columns = conjugate.columns * sizes[:, None] / jnp.where(basis.free, 1, basis.by_slot(lengths))
    # A variable on its bound follows it exactly, not to rounding.
    columns = jnp.where(basis.owner == m + lax.iota(jnp.int32, x.size)[:, None], 1, columns)
    columns = jnp.where(all_finite(hessian, point.jacobian), columns, jnp.nan)
    return Factors(
        active=active,
        hessian=hessian,
        basis=basis._replace(columns=columns),
        inverse_curvatures=conjugate.inverse_curvatures,
        left_null_space=left_null_space,
    )


def solve(factors: Factors, right: Array, *, transposed: bool) -> Array:
    """(dx, dy) from (r, s). A dependent constraint is taken to agree with the others; dy has the least norm."""
    basis = factors.basis
    r, s = jnp.split(right, [basis.owner.size])
    if transposed:
        s = _least_norm(factors, s)
    along_free = factors.inverse_curvatures * (r @ basis.columns)
    dx = basis.columns @ jnp.where(basis.free, along_free, basis.by_slot(s))
    dy = basis.by_constraint((r - factors.hessian @ dx) @ basis.columns)
    return jnp.concatenate([dx, dy if transposed else _least_norm(factors, dy)])


def _least_norm(factors: Factors, multipliers: Array) -> Array:
    """Project twice, because the first result may be many orders of magnitude smaller than its input."""
    null_vectors = factors.left_null_space
    if not null_vectors.size:
        return multipliers
    has_dependent = jnp.any(factors.active & ~factors.basis.active)
    return lax.fori_loop(0, 2 * has_dependent, lambda _, y: y - (null_vectors @ y) @ null_vectors, multipliers)


def _basis(rows: Array, lengths: Array, binding: Array, is_equality: Array, tolerance: Array) -> Basis:
    """That of the binding values. Of dependent ones it keeps a fixed variable, or else an equality if it can.

    Among equals it keeps those of the greatest `lengths`. Each left null vector then has its largest entry to itself,
    and loses nothing to cancellation with the others.
    """
    (m, n), count = rows.shape, binding.size
    fixed, wanted = jnp.zeros(n, bool), binding
    if count > m:
        # Any other bound must come after the equalities, so it is eliminated as a row.
        fixed = is_equality[m:]
        rows = jnp.concatenate([rows, jnp.eye(n, dtype=rows.dtype)])
        wanted = binding & ~jnp.pad(fixed, (m, 0))
    if not count:
        return Basis.of(jnp.eye(n, dtype=rows.dtype), jnp.full(n, -1, jnp.int32), count)
    order = _ascending(~is_equality, -lengths)
    found = eliminate(gather(rows, order), gather(wanted, order), fixed, tolerance)

    # From that numbering to the values'. An owner of -1 stays -1.
    numbers = jnp.concatenate([jnp.full(1, -1, jnp.int32), order, m + lax.iota(jnp.int32, n)])
    return Basis.of(found.columns, gather(numbers, found.owner + 1), count)


def _ascending(*keys: Array) -> Array:
    """The order that sorts by the first key, and its ties by the next."""
    *_, order = lax.sort((*keys, lax.iota(jnp.int32, keys[0].size)), num_keys=len(keys))
    return order


def _left_null_space(basis: Basis, coordinates: Array, active: Array, lengths: Array, m: int) -> Array:
    """An orthonormal basis of the null space of N'. There is a vector for each dependent constraint, and at most m."""
    blank = jnp.zeros((m, active.size), lengths.dtype)
    if not m:
        return blank
    dependent = active & ~basis.active
    count = jnp.sum(dependent, dtype=jnp.int32)

    def orthogonalise(_: Array, vectors: Array) -> Array:
        vectors /= divisor(norm_inf(vectors, axis=1))[:, None]
        return orthonormalise(vectors, 0.0, steps=count).rows

    def find(_: Array) -> Array:
        # A dependent normal, less the combination of independent ones that it equals, is zero.
        numbers = _ascending(~dependent)[:m]
        weights = jax.vmap(basis.by_constraint)(gather(coordinates, numbers))
        vectors = jnp.where(numbers[:, None] == lax.iota(jnp.int32, active.size), 1, -weights) / lengths
        vectors = jnp.where(lax.iota(jnp.int32, m)[:, None] < count, vectors, 0)
        return lax.fori_loop(0, ORTHOGONALISATIONS, orthogonalise, vectors)

    return when(count > 0, find, blank)


class _Conjugation(NamedTuple):
    """The free columns that are `waiting` are not yet conjugate to the others."""

    columns: Array
    inverse_curvatures: Array
    waiting: Array


class _Pivot(NamedTuple):
    """A column v, and v'Hc for each column c."""

    vector: Array
    couplings: Array


def _conjugate(basis: Basis, hessian: Array) -> _Conjugation:
    """Make each free column conjugate to all others. This is an LDL' factorisation of Z'HZ, which may be indefinite."""
    n, sums = len(hessian), row_sums(hessian)
    # The second term is the curvature that a flat column gains from errors in its own entries.
    rounding = 16 * epsilon(sums) * (sums + 16 * epsilon(sums) * norm_inf(sums))

    def conjugate_next(_: Array, old: _Conjugation) -> _Conjugation:
        slot = argmax(old.waiting)
        chosen = one_hot(slot, n)
        waiting = old.waiting & ~chosen
        vector, couplings = _stable_pivot(old.columns, hessian, slot, waiting)
        curvature = pick(couplings, slot)
        is_curved = jnp.abs(curvature) > (vector * vector) @ rounding
        inverse = jnp.where(is_curved, 1 / curvature, 0)
        return _Conjugation(
            columns=with_column(make_conjugate(old.columns, vector, couplings, inverse), slot, vector),
            inverse_curvatures=jnp.where(chosen, inverse, old.inverse_curvatures),
            waiting=waiting,
        )

    start = _Conjugation(columns=basis.columns, inverse_curvatures=jnp.zeros_like(sums), waiting=basis.free)
    return lax.fori_loop(0, basis.free.sum(), conjugate_next, start)


def _stable_pivot(columns: Array, hessian: Array, slot: Array, waiting: Array) -> _Pivot:
    """The column v in this slot, or else v ± w for a waiting w. At a saddle both may be flat while their sum is not."""

    def pivot_in(slot: Array) -> _Pivot:
        vector = column(columns, slot)
        return _Pivot(vector=vector, couplings=(hessian @ vector) @ columns)

    own = pivot_in(slot)
    partner = argmax(jnp.where(waiting, jnp.abs(own.couplings), -1))
    cross = pick(own.couplings, partner)

    def combine(own: _Pivot) -> _Pivot:
        other = pivot_in(partner)
        other_curvature = pick(other.couplings, partner)
        # With this sign, w'Hw and ±2v'Hw do not cancel in the new curvature.
        sign = jnp.where((other_curvature < 0) == (cross < 0), 1, -1).astype(cross.dtype)
        # The column in v's own slot changes too.
        in_own_slot = one_hot(slot, waiting.size) * (sign * cross + other_curvature)
        couplings = own.couplings + sign * other.couplings + in_own_slot
        return _Pivot(vector=own.vector + sign * other.vector, couplings=couplings)

    is_too_small = waiting.any() & (jnp.abs(pick(own.couplings, slot)) < LEAST_PIVOT * jnp.abs(cross))
    return when(is_too_small, combine, own)
