"""Small factorisations, linear solves and reductions, written out in operations that the graph can hold.

The graph otherwise knows only what they read. That is enough for patterns, but an element needs its whole formula.
Every loop here is unrolled, and acts on all the matrices of a stack at once. The compiler's own factorisations, in
`compiler/expansions/linalg.py`, keep their loops so that their code stays short, and a graph cannot hold those.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxsqp.jaxpr.primitives import CONTROL_FLOW, HOST
from jaxsqp.jaxpr.types import avals_of, is_inexact
from jaxsqp.jaxpr.walk import equations

# The longest axis that is unrolled. Tracing a factorisation takes time in proportion to its square.
LONGEST_AXIS = 32
# No expansion takes more nodes and edges than this for each term of its sums.
TERM_SIZE = 10


class Expansion(NamedTuple):
    """A function of an equation's operands that gives its results, and a bound on the nodes and edges that it takes."""

    function: Callable[..., Any]
    types: Sequence[Any]
    size: int

    def jaxpr(self) -> Any:
        return jax.make_jaxpr(self.function)(*self.types)


def expansion_of(equation: Any, varies: Sequence[bool]) -> Expansion | None:
    """That of an equation, of whose operands these depend on x; or None if it has none."""
    name, params, types = equation.primitive.name, equation.params, avals_of(equation.invars)
    if name not in _NAMES or any(aval.dtype.kind not in "bif" for aval in types):
        return None
    first, out = types[0], equation.outvars[0].aval
    function: Callable[..., Any]
    if name == "custom_linear_solve":
        function = functools.partial(_linear_solve, equation, any(varies[: params["const_lengths"].matvec]))
        # The operations inside it claim their own room.
        return Expansion(function, types, TERM_SIZE * out.size) if _is_direct(equation) else None
    if name == "gather":
        indexed = params["dimension_numbers"].start_index_map
        if len(indexed) != 1 or params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            return None
        length = first.shape[indexed[0]] - params["slice_sizes"][indexed[0]] + 1
        function = functools.partial(_gather, equation, length)
    elif name in _REDUCTIONS:
        if first.dtype.kind != ("b" if name in ("reduce_and", "reduce_or") else "f"):
            return None
        length = math.prod(first.shape[axis] for axis in params["axes"])
        function = functools.partial(_reduction, _REDUCTIONS[name], params["axes"])
    else:
        length = first.shape[-1] if first.shape[-1] == first.shape[-2] else 0
        function = functools.partial(_MATRICES[name], **params)
    return Expansion(function, types, 2 * TERM_SIZE * length * out.size) if 0 < length <= LONGEST_AXIS else None


def _select(condition: Array, if_true: Any, if_false: Any) -> Array:
    shape = np.broadcast_shapes(condition.shape, if_true.shape, if_false.shape)
    return lax.select(*(jnp.broadcast_to(each, shape) for each in (condition, if_true, if_false)))


def _is_direct(solve: Any) -> bool:
    """Whether a linear solve is by triangular factors, and returns its solution alone."""
    names = {each.primitive.name for each in equations(solve.params["jaxprs"].solve)}
    has_more = len(solve.outvars) > len(solve.invars) - sum(solve.params["const_lengths"])
    return "triangular_solve" in names and names.isdisjoint(CONTROL_FLOW | HOST) and not has_more


def _linear_solve(equation: Any, matrix_varies: bool, *operands: Array) -> list[Array]:
    """The solution of Ax = b, with its first two derivatives, from factors that have none.

    Let S solve with the factors of A at the point itself, and let A and b then move by δ. The constant x₀ = Sb is off
    by O(δ), and each step x ← x + S(b − Ax) multiplies the error by I − SA = O(δ). So two steps leave O(δ³).
    """
    counts, jaxprs, given = equation.params["const_lengths"], equation.params["jaxprs"], iter(operands)
    of_matrix, _, factors, _ = (list(itertools.islice(given, count)) for count in counts)
    right, factors = list(given), [lax.stop_gradient(each) if is_inexact(each) else each for each in factors]
    solve, times_matrix = (
        functools.partial(core.jaxpr_as_fun(jaxprs.solve), *factors),
        functools.partial(core.jaxpr_as_fun(jaxprs.matvec), *of_matrix),
    )
    if not matrix_varies:
        return solve(*right)
    solution = solve(*lax.stop_gradient(right))
    for _ in range(2):
        residual = map(lax.sub, right, times_matrix(*solution))
        solution = list(map(lax.add, solution, solve(*residual)))
    return solution


def _gather(equation: Any, length: int, operand: Array, indices: Array) -> Array:
    """A choice among the results for each index that is in range."""
    shape, offsets = equation.outvars[0].aval.shape, equation.params["dimension_numbers"].offset_dims
    index = lax.broadcast_in_dim(indices[..., 0], shape, [axis for axis in range(len(shape)) if axis not in offsets])

    def at(k: int) -> Array:
        return equation.primitive.bind(operand, np.full(indices.shape, k, indices.dtype), **equation.params)

    return functools.reduce(lambda chosen, k: lax.select(index >= k, at(k), chosen), range(1, length), at(0))


def _triangular_solve(
    matrix: Array, right: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    """By substitution. Reversing the rows and the columns makes an upper triangle a lower one."""
    if transpose_a == left_side:
        matrix, lower = matrix.mT, not lower
    rest = right if left_side else right.mT
    if not lower:
        matrix, rest = jnp.flip(matrix, (-2, -1)), jnp.flip(rest, -2)
    rows = []
    for k in range(matrix.shape[-1]):
        rows.append(rest[..., :1, :] if unit_diagonal else rest[..., :1, :] / matrix[..., k : k + 1, k : k + 1])
        rest = rest[..., 1:, :] - matrix[..., k + 1 :, k : k + 1] * rows[-1]
    solution = jnp.concatenate(rows if lower else rows[::-1], axis=-2)
    return solution if left_side else solution.mT


def _cholesky(matrix: Array) -> Array:
    """From the lower triangle, column by column. The upper triangle stays as it is."""
    rest, columns = matrix, []
    for k in range(matrix.shape[-1]):
        column = rest[..., :1] / lax.sqrt(rest[..., :1, :1])
        rest = rest[..., 1:, 1:] - column[..., 1:, :] * column[..., 1:, :].mT
        columns.append(jnp.concatenate([matrix[..., :k, k : k + 1], column], axis=-2))
    return jnp.concatenate(columns, axis=-1)


def _lu(matrix: Array) -> list[Array]:
    """With partial pivoting. Returns the factors, the row that each step exchanged, and the rows' final order."""
    n, rest = matrix.shape[-1], matrix
    places = np.arange(n, dtype=np.int32)[:, None]
    order = jnp.broadcast_to(places, (*matrix.shape[:-1], 1))
    rows, pivots, sources = [], [], []
    for k in range(n):
        pivots.append(_largest_row(lax.abs(rest[..., k : k + 1]), places[k:]))
        is_pivot = pivots[-1] == places[k:]
        (row, rest), (source, order) = _exchanged(rest, is_pivot), _exchanged(order, is_pivot)
        pivot = row[..., k : k + 1]
        multiples = rest[..., k : k + 1] / _select(pivot == 0, np.ones((), pivot.dtype), pivot)
        rest = jnp.concatenate([rest[..., :k], multiples, rest[..., k + 1 :] - multiples * row[..., k + 1 :]], axis=-1)
        rows.append(row)
        sources.append(source)
    return [jnp.concatenate(rows, axis=-2), *(jnp.concatenate(each, axis=-2)[..., 0] for each in (pivots, sources))]


def _rows(matrix: Array) -> list[Array]:
    return list(lax.split(matrix, [1] * matrix.shape[-2], axis=matrix.ndim - 2))


def _largest_row(column: Array, places: np.ndarray) -> Array:
    """The place of the first of the largest entries."""
    largest, *others = _rows(column)
    place = jnp.broadcast_to(places[0], largest.shape)
    for entry, own in zip(others, places[1:], strict=True):
        place, largest = _select(entry > largest, own, place), lax.max(entry, largest)
    return place


def _exchanged(matrix: Array, is_pivot: Array) -> tuple[Array, Array]:
    """The pivot's row, and the rows after the first, among which the first has taken its place."""
    (first, *others), flags = _rows(matrix), _rows(jnp.broadcast_to(is_pivot, matrix.shape))
    chosen = first
    for flag, row in zip(flags[1:], others, strict=True):
        chosen = lax.select(flag, row, chosen)
    return chosen, _select(is_pivot[..., 1:, :], first, matrix[..., 1:, :])


def _reduction(combine: Callable[[Array], Array], axes: Sequence[int], array: Array) -> Array:
    moved = jnp.moveaxis(array, axes, range(len(axes)))
    return combine(moved.reshape(-1, *moved.shape[len(axes) :]))


def _extreme(choose: Callable[[Array, Array], Array], rows: Array) -> Array:
    """The mean of the entries that attain it, since JAX shares the derivative equally among them."""
    attains = rows == functools.reduce(choose, rows)
    ones, zeros = jnp.ones_like(rows), jnp.zeros_like(rows)
    return lax.select(attains, rows, zeros).sum(axis=0) / lax.select(attains, ones, zeros).sum(axis=0)


_REDUCTIONS: dict[str, Callable[[Array], Array]] = {
    "reduce_max": functools.partial(_extreme, lax.max),
    "reduce_min": functools.partial(_extreme, lax.min),
    "reduce_prod": functools.partial(functools.reduce, lax.mul),
    "reduce_and": functools.partial(functools.reduce, lax.bitwise_and),
    "reduce_or": functools.partial(functools.reduce, lax.bitwise_or),
}
_MATRICES: dict[str, Callable[..., Any]] = {"triangular_solve": _triangular_solve, "cholesky": _cholesky, "lu": _lu}
_NAMES = {*_REDUCTIONS, *_MATRICES, "custom_linear_solve", "gather"}
