"""Balancing a matrix, after Curtis and Reid (1972): factors for its columns and rows that bring its nonzeros near 1.

The factors minimise the squares of the entries' logarithms. So unlike those that equalise norms, they give the same
balanced matrix whatever units it came in. All logarithms here are to base 2.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.linalg.matrices import Matrix, entrywise
from jaxsqp.tracing import jnp, lax

# An entry can be tiny by accident, as sin(π) is. So entries have Cauchy's weights, which halve at this logarithm.
OUTLIER = 8.0
# The sweeps end when one changes the logarithms by less than this, in the root mean square: well within their rounding
# to integers. A first sweep that changes them by less than the second value shows that the matrix was balanced.
SETTLED, BALANCED = 0.3, 1.5
# Sweeps even out neighbours quickly and distant parts slowly. More than these solve no more of the test problems.
MOST_SWEEPS = 16


def log2(values: Array) -> Array:
    """log₂|values| to within 0.09, from the bits. It is finite even for zero."""
    info = jnp.finfo(values.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(values), f"int{info.bits}")
    return bits.astype(values.dtype) * 2.0**-info.nmant - (info.maxexp - 1)


def exp2(logarithms: Array) -> Array:
    """The nearest power of two, exactly, but not one whose square would overflow or underflow."""
    info = jnp.finfo(logarithms.dtype)
    biased = jnp.clip(logarithms, info.minexp // 2, info.maxexp // 2 - 1) + (info.maxexp - 0.5)
    return lax.bitcast_convert_type(biased.astype(f"int{info.bits}") * (1 << info.nmant), logarithms.dtype)


def cauchy_weights(errors: Array) -> Array:
    return 1 / (1 + jnp.square(errors * (1 / OUTLIER)))


def mean(values: Array, weights: Array, axis: int | None = None) -> Array:
    """The weighted mean, or zero if there is no weight."""
    return _ratio(jnp.sum(weights * values, axis), jnp.sum(weights, axis))


def _ratio(total: Array, weight: Array) -> Array:
    return jnp.where(weight > 0, total / weight, 0)


def _is_entry(values: Array) -> Array:
    return ((values != 0) & jnp.isfinite(values)).astype(values.dtype)


class _Sweeps(NamedTuple):
    """The logarithms by which the columns are multiplied and the rows divided."""

    columns: Array
    border_column: Array
    rows: Array
    border_rows: Array
    steps: Array
    goes_on: Array


def balance_columns(
    matrix: Matrix, border_column: Array, border_rows: Array, first: Array, is_held: Array | bool = False
) -> Array:
    """The logarithms of the columns' factors, from these `first` ones, by sweeps of Gauss-Seidel's method.

    The matrix is bordered by one more column and a few dense rows. A factor common to all columns is not determined.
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

    def weighted(inner: Matrix, is_known: Array | bool = True) -> tuple[Matrix, Matrix]:
        weights = entrywise(lambda entry, error: entry * cauchy_weights(error * is_known), present, inner)
        return weights, entrywise(jnp.multiply, weights, inner)

    def sweep(at: _Sweeps) -> _Sweeps:
        # Until the rows have factors, no entry can be told to be an outlier.
        is_known = at.steps > 0
        inner, of_column, of_rows = errors(at)
        weights, terms = weighted(inner, is_known)
        weight = in_column * cauchy_weights(of_column) * is_known
        change = _ratio(terms @ across + weight * of_column, weights @ across + weight)
        of_column -= change
        at = at._replace(
            rows=at.rows + change,
            border_rows=at.border_rows + mean(of_rows, in_rows * cauchy_weights(of_rows * is_known), axis=1),
            border_column=at.border_column - mean(of_column, in_column * cauchy_weights(of_column * is_known)),
        )

        inner, _, of_rows = errors(at)
        weights, terms = weighted(inner)
        weight = in_rows * cauchy_weights(of_rows)
        change = _ratio(down @ terms + jnp.sum(weight * of_rows, axis=0), down @ weights + jnp.sum(weight, axis=0))
        change = jnp.where(is_held, 0, change)
        is_large = jnp.mean(change * change) > jnp.where(is_known, SETTLED, BALANCED) ** 2
        goes_on = is_large & (at.steps + 1 < MOST_SWEEPS)
        return at._replace(columns=at.columns - change, steps=at.steps + 1, goes_on=goes_on)

    zero = jnp.zeros((), first.dtype)
    start = _Sweeps(first, zero, 0 * down, jnp.zeros(len(border_rows), first.dtype), jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda at: at.goes_on, sweep, start).columns
