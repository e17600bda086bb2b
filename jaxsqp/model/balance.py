"""Balancing a matrix, after Curtis and Reid (1972): factors for its columns and rows that bring its nonzeros near 1.

The factors minimise the squares of the entries' logarithms. So unlike those that equalise norms, they give the same
balanced matrix whatever units it came in. All logarithms here are to base 2.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import choose
from jaxsqp.linalg.matrices import Matrix, column_norms, entrywise, row_norms
from jaxsqp.tracing import jnp, lax

# An entry can be tiny by accident, as sin(π) is. So entries have Cauchy's weights, which halve at this logarithm.
OUTLIER = 8.0
# The sweeps end when one changes the logarithms by less than this, in the root mean square: well within their rounding
# to integers. A first sweep that changes them by less than the second value shows that the matrix was balanced.
SETTLED, BALANCED = 0.3, 1.5
# Sweeps even out neighbours quickly and distant parts slowly. More than these solve no more of the test problems.
MOST_SWEEPS = 16
# A variable whose curvature would put its unit this logarithm from the others', ten decades, is flat by accident.
FLAT = 32.0
# So few rows cannot outvote the border, whatever their entries.
FEW_ROWS = 3
# A cost that tracks a goal is curved in every control and in some states: in at least this share of the variables.
LEAST_CURVED = 0.25


def log2(values: Array) -> Array:
    """log₂|values| to within 0.09, from the bits. It is finite even for zero."""
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(values), f"int{info.bits}")
    # Few CPUs convert vectors of longer integers than 32 bits.
    dropped = max(info.bits - 32, 0)
    return (bits >> dropped).astype(jnp.int32).astype(values.dtype) * 2.0 ** (dropped - info.nmant) - (info.maxexp - 1)


def exp2(logarithms: Array) -> Array:
    """The nearest power of two, exactly, but not one whose square would overflow or underflow."""
    info = jnp.finfo(logarithms.dtype)
    biased = jnp.clip(logarithms, info.minexp // 2, info.maxexp // 2 - 1) + (info.maxexp - 0.5)
    # This sum has the integer in its low bits. A conversion would take a vector's entries one by one.
    bits = lax.bitcast_convert_type(jnp.floor(biased) + 2.0**info.nmant, f"int{info.bits}")
    return lax.bitcast_convert_type(bits << info.nmant, logarithms.dtype)


def cauchy_weights(errors: Array) -> Array:
    return 1 / (1 + jnp.square(errors * (1 / OUTLIER)))


def mean(values: Array, weights: Array, axis: int | None = None) -> Array:
    """The weighted mean, or zero if there is no weight."""
    return _ratio(jnp.sum(weights * values, axis), jnp.sum(weights, axis))


def _ratio(total: Array, weight: Array) -> Array:
    return jnp.where(weight > 0, total / weight, 0)


def _is_entry(values: Array) -> Array:
    return ((values != 0) & jnp.isfinite(values)).astype(values.dtype)


def may_track_a_goal(curvature: Array) -> Array:
    """Whether an objective with this Hessian's diagonal is curved in enough variables to say what their units are."""
    return jnp.sum(curvature > 0, dtype=curvature.dtype) >= LEAST_CURVED * curvature.size


def to_even_curvature(curvature: Array, logs: Array) -> Array:
    """The change in the logarithms that gives each curved variable the same curvature. Its mean is zero."""
    is_curved, roots = curvature > 0, log2(curvature) / 2 + logs
    changes = mean(roots, is_curved.astype(logs.dtype)) - roots
    return jnp.where(is_curved & (jnp.abs(changes) < FLAT), changes, 0)


def _prominence(present: Matrix, logs: Matrix) -> Matrix:
    """Weights that are 1 for the largest entries of each row and column, and vanish for those far below both.

    Cauchy's weights need the outliers to be few. These do not: each is 2^−(d/OUTLIER)², where d is the entry's
    logarithm once first the rows and then the columns have been divided by their largest entries.
    """

    def reciprocal(norms: Array) -> Array:
        return _ratio(jnp.ones_like(norms), norms)

    sizes = entrywise(lambda entry, log: entry * exp2(log), present, logs)
    sizes *= reciprocal(row_norms(sizes))[:, None]
    sizes *= reciprocal(column_norms(sizes))
    return entrywise(lambda entry, size: entry * exp2(-jnp.square(log2(size) * (1 / OUTLIER))), present, sizes)


class _Sweeps(NamedTuple):
    """The logarithms by which the columns are multiplied and the rows divided."""

    columns: Array
    border_column: Array
    rows: Array
    border_rows: Array
    steps: Array
    goes_on: Array


def balance_columns(
    matrix: Matrix,
    border_column: Array,
    border_rows: Array,
    first: Array,
    may_vanish: Array | None = None,
    is_held: Array | bool = False,
) -> Array:
    """The logarithms of the columns' factors, from these `first` ones, by sweeps of Gauss-Seidel's method.

    The matrix is bordered by one more column and a few dense rows. A factor common to all columns is not determined.
    If most of the matrix's entries `may_vanish` by accident, only the prominent ones count.
    A column that `is_held` keeps its first factor.
    """
    present, logs = entrywise(_is_entry, matrix), entrywise(log2, matrix)
    in_column, in_rows = _is_entry(border_column), _is_entry(border_rows)
    across, down = jnp.ones_like(first), jnp.ones_like(border_column)

    def errors(at: _Sweeps) -> tuple[Matrix, Array, Array]:
        """The balanced entries' logarithms: the matrix's, the border column's and the border rows'."""
        inner = entrywise(lambda log, up, by: log + up - by, logs, present * at.columns, present * at.rows[:, None])
        of_column = log2(border_column) + at.border_column - at.rows
        return inner, of_column, log2(border_rows) + at.columns - at.border_rows[:, None]

    def trust_in(inner: Matrix) -> Matrix:
        if may_vanish is None or down.size <= FEW_ROWS:
            return present
        return choose(may_vanish, _prominence(present, inner), present)

    def weighted(inner: Matrix, trust: Matrix, is_known: Array | bool = True) -> tuple[Matrix, Matrix]:
        weights = entrywise(lambda entry, error: entry * cauchy_weights(error * is_known), trust, inner)
        return weights, entrywise(jnp.multiply, weights, inner)

    def sweep(at: _Sweeps) -> _Sweeps:
        # Until the rows have factors, no entry can be told to be an outlier.
        is_known = at.steps > 0
        inner, of_column, of_rows = errors(at)
        trust = trust_in(inner)
        weights, terms = weighted(inner, trust, is_known)
        weight = in_column * cauchy_weights(of_column) * is_known
        change = _ratio(terms @ across + weight * of_column, weights @ across + weight)
        of_column -= change
        at = at._replace(
            rows=at.rows + change,
            border_rows=at.border_rows + mean(of_rows, in_rows * cauchy_weights(of_rows * is_known), axis=1),
            border_column=at.border_column - mean(of_column, in_column * cauchy_weights(of_column * is_known)),
        )

        inner, _, of_rows = errors(at)
        weights, terms = weighted(inner, trust)
        weight = in_rows * cauchy_weights(of_rows)
        change = _ratio(down @ terms + jnp.sum(weight * of_rows, axis=0), down @ weights + jnp.sum(weight, axis=0))
        change = jnp.where(is_held, 0, change)
        is_large = jnp.mean(change * change) > jnp.where(is_known, SETTLED, BALANCED) ** 2
        goes_on = is_large & (at.steps + 1 < MOST_SWEEPS)
        return at._replace(columns=at.columns - change, steps=at.steps + 1, goes_on=goes_on)

    zero = jnp.zeros((), first.dtype)
    start = _Sweeps(first, zero, 0 * down, jnp.zeros(len(border_rows), first.dtype), jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda at: at.goes_on, sweep, start).columns
