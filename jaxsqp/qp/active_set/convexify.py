"""Making the Hessian positive definite on the null space of the first working set, as the dual method requires.

Conjugating the free columns is a Cholesky factorisation of the reduced Hessian Z'(H + τI)Z. Where that breaks down,
the shift τ is raised and it starts again, as in Algorithm 3.3 of Nocedal and Wright (2006). The first τ is zero, so
near a strict minimiser the step is Newton's, whatever H is across the constraints.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg.matrices import Matrix, row_sums
from jaxsqp.linalg.null_space import Basis, Queue, column
from jaxsqp.qp.active_set.basis import normalise_column
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp, lax

# Each shift is at least three times the last, so these span 28 orders of magnitude.
MOST_SHIFTS = 60
# A Newton step may be this many radii long before its curvature counts as missing.
OVERSHOOT = 100.0


class ShiftedHessian(NamedTuple):
    """H + τI. `row_sums` are those of |H|."""

    hessian: Matrix
    row_sums: Array
    shift: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.hessian @ vector + self.shift * vector


class Convexified(NamedTuple):
    """A conjugate basis, the Hessian that it is for, and a unit direction of negative curvature or zeros."""

    basis: Basis
    hessian: ShiftedHessian
    negative_direction: Array


class _Cholesky(NamedTuple):
    """The state of one factorisation. `vector` is the last column tried, and `curvature` is its pivot."""

    columns: Array
    slot: Array
    is_definite: Array
    vector: Array
    curvature: Array


class _Shift(NamedTuple):
    """τ; and the least curvature of H that was seen along a unit direction, with that direction."""

    size: Array
    negative_direction: Array
    least_curvature: Array


class _Attempt(NamedTuple):
    columns: Array
    shift: _Shift
    goes_on: Array
    failures: Array


def curvature_rounding(vector: Array, row_sums: Array) -> Array:
    """The rounding error in v'Hv, with a margin of 8. It is about ε|v|'|H||v|, which is at most εΣᵢvᵢ²Σⱼ|Hᵢⱼ|."""
    return 8 * epsilon(vector) * ((vector * vector) @ row_sums)


def convexify(basis: Basis, hessian: Matrix, gradient: Array, radius: Array, share: Array | float) -> Convexified:
    """Make the free columns conjugate, with a shift that keeps the step for this gradient about `radius` long."""
    zero = jnp.zeros((), gradient.dtype)
    unshifted = ShiftedHessian(hessian=hessian, row_sums=row_sums(hessian), shift=zero)
    queue = Queue.of(basis.free)

    def attempt(last: _Attempt) -> _Attempt:
        found = _factorise(basis, queue, unshifted._replace(shift=last.shift.size), gradient, radius)

        def raised(shift: _Shift) -> _Shift:
            least = _least_shift(basis, unshifted, gradient, radius, share)
            return _raise_shift(shift, found, unshifted, least)

        return _Attempt(
            columns=found.columns,
            shift=when(~found.is_definite, raised, last.shift),
            goes_on=~found.is_definite & (last.failures < MOST_SHIFTS),
            failures=last.failures + 1,
        )

    start = _Attempt(
        columns=jnp.zeros_like(basis.columns),
        shift=_Shift(size=zero, negative_direction=jnp.zeros_like(gradient), least_curvature=zero),
        goes_on=jnp.bool_(True),
        failures=jnp.int32(0),
    )
    end = lax.while_loop(lambda state: state.goes_on, attempt, start)
    return Convexified(
        basis=basis._replace(columns=end.columns),
        hessian=unshifted._replace(shift=end.shift.size),
        negative_direction=end.shift.negative_direction,
    )


def _factorise(basis: Basis, queue: Queue, hessian: ShiftedHessian, gradient: Array, radius: Array) -> _Cholesky:
    """Conjugate the free columns in turn, until one has too little curvature."""

    def conjugate_next(last: _Cholesky) -> _Cholesky:
        vector = column(last.columns, last.slot)
        product = hessian @ vector
        curvature = vector @ product
        # A shift that only just outweighs the negative curvature would give a huge step, so a quarter must be left.
        least_safe = curvature_rounding(vector, hessian.row_sums) + hessian.shift * (vector @ vector) / 4
        # Newton's step along v is v·g'v/v'Hv.
        least_for_radius = jnp.abs(gradient @ vector) * norm_inf(vector) / (OVERSHOOT * radius)
        return _Cholesky(
            columns=normalise_column(last.columns, last.slot, vector, product @ last.columns, curvature),
            slot=queue.after(last.slot),
            is_definite=curvature > jnp.maximum(least_safe, least_for_radius),
            vector=vector,
            curvature=curvature,
        )

    start = _Cholesky(
        columns=basis.columns,
        slot=queue.first(),
        is_definite=jnp.bool_(True),
        vector=jnp.zeros_like(gradient),
        curvature=jnp.zeros((), gradient.dtype),
    )
    return lax.while_loop(lambda state: state.is_definite & (state.slot < gradient.size), conjugate_next, start)


def _least_shift(basis: Basis, hessian: ShiftedHessian, gradient: Array, radius: Array, share: Array | float) -> Array:
    """The τ that alone gives a step as long as the radius, and is not lost in the rounding of H. It is never zero.

    `share` is `Program.shift_share`. It can lower the margin over that rounding from the noise to ε.
    """
    slopes = (gradient @ basis.columns) / norm_inf(basis.columns, axis=0)
    steepest = norm_inf(jnp.where(basis.free, slopes, 0))
    margin = jnp.maximum(share * noise(gradient), epsilon(gradient))
    least = jnp.maximum(steepest / radius, margin * norm_inf(hessian.row_sums))
    return jnp.where(least > 0, least, resolution(gradient))


def _raise_shift(old: _Shift, failed: _Cholesky, hessian: ShiftedHessian, least: Array) -> _Shift:
    """τ ← max(−2v'Hv/v'v, 3τ, least) for the column v that failed. The first reverses the sign of its curvature."""
    vector = failed.vector
    square = vector @ vector
    rayleigh_quotient = failed.curvature / square - old.size
    # Callers follow this direction, so it must have v'Hv < −√ε|v|'|H||v|, far beyond rounding.
    margin = curvature_rounding(vector, hessian.row_sums) / (8 * resolution(vector))
    is_most_negative = (rayleigh_quotient < old.least_curvature) & (rayleigh_quotient * square < -margin)
    # Twice the missing curvature mirrors it, and tripling the last shift bounds the number of attempts.
    return _Shift(
        size=jnp.maximum(jnp.maximum(-2 * rayleigh_quotient, 3 * old.size), least),
        negative_direction=jnp.where(is_most_negative, vector * lax.rsqrt(square), old.negative_direction),
        least_curvature=jnp.minimum(rayleigh_quotient, old.least_curvature),
    )
