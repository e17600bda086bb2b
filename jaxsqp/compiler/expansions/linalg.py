"""Factorisations and triangular solves of small matrices. Large ones are better left to LAPACK."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, one_hot, pick
from jaxsqp.compiler.ir import Unsupported


def _over_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(*arrays: Array, **params: Any) -> Any:
        each = functools.partial(function, **params)
        for _ in arrays[0].shape[:-2]:
            each = jax.vmap(each)
        return each(*arrays)

    return mapped


def _for_each(count: int, step: Callable[[Any, Array], Any], first: Any, reverse: bool = False) -> Any:
    return lax.scan(lambda carry, k: (step(carry, k), None), first, lax.iota(np.int32, count), reverse=reverse)[0]


def _cholesky(matrix: Array) -> Array:
    """From the lower triangle. As in JAX, a matrix that is not positive definite gives NaN throughout."""
    places = lax.iota(np.int32, len(matrix))

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[Array, Array]:
        rest, definite = carry
        pivot = pick(column := pick(rest, k, axis=1), k).real
        column = jnp.where(places == k, lax.sqrt(pivot), column * lax.rsqrt(pivot))
        updated = jnp.where(places > k, rest - column[:, None] * column.conj(), rest)
        return jnp.where(places == k, column[:, None], updated), definite & (pivot > 0)

    factor, definite = _for_each(len(matrix), eliminate, (matrix, np.True_))
    return jnp.where(definite, jnp.where(places[:, None] >= places, factor, matrix), np.nan)


def _householder(matrix: Array) -> list[Array]:
    """As LAPACK's `geqrf`: R with each reflection I − τvv' below it, where vₖ = 1 is left out; and each τ."""
    if jnp.iscomplexobj(matrix):
        raise Unsupported(f"the dtype {matrix.dtype}, in geqrf")
    m, n = matrix.shape
    rows, numbers = lax.iota(np.int32, m), lax.iota(np.int32, n)

    def reflect(carry: list[Array], k: Array) -> list[Array]:
        columns, taus = carry
        column = pick(columns, k)
        pivot, below = pick(column, k), jnp.where(rows > k, column, 0)
        largest = jnp.max(jnp.abs(below))
        is_done = largest == 0
        norm = jnp.hypot(pivot, largest * jnp.linalg.norm(below / jnp.where(is_done, 1, largest)))
        diagonal = jnp.where(is_done, pivot, -jnp.copysign(norm, pivot))
        tau = jnp.where(is_done, 0, (diagonal - pivot) / diagonal)
        vector = jnp.where(rows == k, 1, below / jnp.where(is_done, 1, pivot - diagonal))
        columns = columns - jnp.where(numbers > k, tau * (columns @ vector), 0)[:, None] * vector
        stored = jnp.where(rows < k, column, jnp.where(rows == k, diagonal, vector))
        return [lax.dynamic_update_index_in_dim(columns, stored, k, 0), jnp.where(one_hot(k, taus.size), tau, taus)]

    columns, taus = _for_each(min(m, n), reflect, [matrix.T, jnp.zeros(min(m, n), matrix.dtype)])
    return [columns.T, taus]


def _size(entries: Array) -> Array:
    """LAPACK's measure of a pivot."""
    return jnp.abs(entries.real) + jnp.abs(entries.imag) if jnp.iscomplexobj(entries) else jnp.abs(entries)


def _lu(matrix: Array) -> list[Array]:
    """With partial pivoting. Returns the factors, the row that each step exchanged, and the rows' final order."""
    m, n = matrix.shape
    rows, columns = lax.iota(np.int32, m), lax.iota(np.int32, n)

    def eliminate(carry: list[Array], k: Array) -> list[Array]:
        factors, pivots, order = carry
        best = argmax(jnp.where(rows >= k, _size(pick(factors, k, axis=1)), -1))
        top, below = pick(factors, best), pick(factors, k)
        factors = jnp.where((rows == k)[:, None], top, jnp.where((rows == best)[:, None], below, factors))
        order = jnp.where(rows == k, pick(order, best), jnp.where(rows == best, pick(order, k), order))
        pivot = pick(top, k)
        column = pick(factors, k, axis=1) / jnp.where(pivot == 0, 1, pivot)
        updated = jnp.where(columns == k, column[:, None], factors - column[:, None] * top)
        factors = jnp.where((rows > k)[:, None] & (columns >= k), updated, factors)
        return [factors, jnp.where(one_hot(k, pivots.size), best, pivots), order]

    return _for_each(min(m, n), eliminate, [matrix, jnp.zeros(min(m, n), np.int32), rows])


def _permutation(pivots: Array, *, permutation_size: int) -> Array:
    """The rows' final order, from the row that each step of `_lu` exchanged."""
    if pivots.ndim > 1:
        return jax.vmap(functools.partial(_permutation, permutation_size=permutation_size))(pivots)
    rows = lax.iota(pivots.dtype, permutation_size)

    def exchange(order: Array, k: Array) -> Array:
        other = pick(pivots, k)
        return jnp.where(rows == k, pick(order, other), jnp.where(rows == other, pick(order, k), order))

    return _for_each(pivots.size, exchange, rows) if pivots.size else rows


def _triangular_solve(
    matrix: Array,
    right: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if conjugate_a:
        matrix = matrix.conj()
    if transpose_a == left_side:
        matrix, lower = matrix.T, not lower
    places = lax.iota(np.int32, len(matrix))[:, None]

    def substitute(rest: Array, k: Array) -> Array:
        column = pick(matrix, k, axis=1)
        solved = pick(rest, k) if unit_diagonal else pick(rest, k) / pick(column, k)
        updated = jnp.where(places > k if lower else places < k, rest - column[:, None] * solved, rest)
        return jnp.where(places == k, solved, updated)

    solution = _for_each(len(matrix), substitute, right if left_side else right.T, reverse=not lower)
    return solution if left_side else solution.T


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cholesky": _over_batch(_cholesky),
    "geqrf": _over_batch(_householder),
    "lu": _over_batch(_lu),
    "lu_pivots_to_permutation": _permutation,
    "triangular_solve": _over_batch(_triangular_solve),
}
