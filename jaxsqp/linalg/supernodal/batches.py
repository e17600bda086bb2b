"""The supernodal factorisation, its solves and its inverse for XLA, as dense operations on batches of panels.

Supernodes of one height in the tree do not need each other, so they go side by side. XLA needs fixed shapes, so the
panels are padded to one of a few, and each shape has one branch in a loop over the batches. The factorisation is
right-looking: a batch subtracts its updates from the later panels at once. `inverse.py` has the inverse's equations.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import gather
from jaxsqp.jaxpr.tasks import in_chunks
from jaxsqp.linalg.sparse import ranges
from jaxsqp.linalg.supernodal.layout import Supernodes, Updates, narrowed
from jaxsqp.linalg.symbolic import heights, starts_of

# Each shape is compiled by itself, wherever a solver factorises or solves.
MOST_SHAPES = 5
# A step takes as long as so many multiplications, on a CPU. Moving an entry to or from its address takes so many.
STEP, MOVE = 2**19, 32
# The most entries of a batch's updates, unless it is of one panel.
LARGEST_BATCH = 2**23
# An address that reads as zero, and that takes no write.
_NOWHERE = np.iinfo(np.int32).max

_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
_divide = functools.partial(lax.linalg.triangular_solve, lower=True, unit_diagonal=True)


class _Shape(NamedTuple):
    """Panels with at most so many columns, and rows below those. Each row of `batches` lists some, padded with -1."""

    width: int
    below: int
    batches: np.ndarray


class _Addresses(NamedTuple):
    """Those of a batch's panels, with `_NOWHERE` for the padding.

    Attributes:
        columns, rows: their columns of L, and their rows below those.
        square, below: their entries on the diagonal and under it in those columns, and in those rows.
        listed: where the rows stand in the supernodes' lists.
    """

    columns: Array
    rows: Array
    square: Array
    below: Array
    listed: Array


def _time(width: int, below: int) -> float:
    """That of one panel, in multiplications."""
    return (width + below) ** 2 * (width + MOVE)


def _shapes(widths: np.ndarray, below: np.ndarray, levels: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """The supernodes of each shape, and its batches' size. Shapes start from powers of two, and merge greedily."""

    def batched(members: np.ndarray) -> tuple[float, int]:
        """The least time, and the size that gives it."""
        counts, rows = np.unique(levels[members], return_counts=True)[1], int(below[members].max())
        time, most = _time(int(widths[members].max()), rows), max(1, LARGEST_BATCH // max(rows, 1) ** 2)
        sizes = (min(2**k, int(counts.max()), most) for k in range(int(counts.max()).bit_length() + 1))
        return min((float((-(-counts // size)).sum()) * (STEP + size * time), size) for size in sizes)

    @functools.cache
    def members_of(kinds: tuple[int, ...]) -> np.ndarray:
        return np.flatnonzero(np.isin(kind_of, kinds))

    @functools.cache
    def time_of(kinds: tuple[int, ...]) -> float:
        return batched(members_of.__wrapped__(kinds))[0]

    kind_of = np.unique(np.frexp([widths - 1, below])[1], axis=1, return_inverse=True)[1].ravel()
    shapes: list[tuple[int, ...]] = [(kind,) for kind in range(kind_of.max() + 1)]
    while len(shapes) > 1:
        loss, a, b = min((time_of(a + b) - time_of(a) - time_of(b), a, b) for a, b in itertools.combinations(shapes, 2))
        if loss > 0 and len(shapes) <= MOST_SHAPES:
            break
        shapes = [*(shape for shape in shapes if shape not in (a, b)), a + b]
    return [(members_of(shape), batched(members_of(shape))[1]) for shape in shapes]


class Batches:
    """The order in which XLA takes the supernodes.

    Attributes:
        steps: each batch's shape, and its number among those of that shape.
    """

    def __init__(self, nodes: Supernodes, updates: Updates) -> None:
        self._nodes, self._updates = nodes, updates
        parents = np.full(nodes.number, nodes.number)
        np.minimum.at(parents, updates.sources, updates.targets)
        widths, below, levels = nodes.widths, nodes.heights - nodes.widths, heights(parents)
        self._shapes, steps = list[_Shape](), []
        for kind, (members, size) in enumerate(_shapes(widths, below, levels)):
            of_batches, table = in_chunks(levels[members], members, size)
            self._shapes.append(_Shape(int(widths[members].max()), max(1, int(below[members].max())), table))
            steps.append([of_batches, np.full_like(of_batches, kind), np.arange(of_batches.size)])
        of_steps, *kinds_and_numbers = np.hstack(steps)
        self.steps = narrowed(np.stack(kinds_and_numbers, axis=1)[np.argsort(of_steps, kind="stable")])

    def _run(self, step: Callable[[Array, _Addresses], Array], array: Array, *, reverse: bool = False) -> Array:
        def branch(shape: _Shape, array: Array, number: Array) -> Array:
            return step(array, self._addresses(shape, _entries(shape.batches, number)))

        branches = [functools.partial(branch, shape) for shape in self._shapes]
        steps = self.steps[::-1] if reverse else self.steps
        return lax.scan(lambda array, at: (lax.switch(at[0], branches, array, at[1]), None), array, steps)[0]

    def _addresses(self, shape: _Shape, batch: Array) -> _Addresses:
        nodes = self._nodes
        starts = [table[:-1] for table in (nodes.firsts, nodes.row_starts, nodes.starts)]
        facts = np.stack([*starts, nodes.strides, nodes.widths, nodes.heights], axis=1)
        found = jnp.where(batch >= 0, _entries(facts, jnp.maximum(batch, 0)).T, 0)
        first, row_start, start, stride, width, height = found[:, :, None]
        across, down = np.arange(shape.width, dtype=np.int32), width + np.arange(shape.below, dtype=np.int32)
        is_column, is_row = across < width, down < height
        listed = jnp.where(is_row, row_start + down, 0)

        def entries(rows: Array | np.ndarray, exists: Array) -> Array:
            return jnp.where(exists, (start + rows * stride)[:, :, None] + across, _NOWHERE)

        return _Addresses(
            columns=jnp.where(is_column, first + across, _NOWHERE),
            rows=jnp.where(is_row, _entries(nodes.rows, listed), _NOWHERE),
            square=entries(across, is_column[:, :, None] & np.tri(shape.width, dtype=bool)),
            below=entries(down, is_row[:, :, None] & is_column[:, None, :]),
            listed=listed,
        )

    @functools.cached_property
    def _relative(self) -> tuple[np.ndarray, np.ndarray]:
        """Ashcraft's relative indices: for each update in turn, which rows of its target those of its source are.

        And for each row in the supernodes' lists, as a column of a later panel: the address of that column, the
        panel's stride, and what to add to another row's place in the list to find its relative index.
        """
        nodes, (sources, targets, tops, ends) = self._nodes, self._updates
        firsts, counts = nodes.row_starts[sources] + tops, nodes.heights[sources] - tops
        indices = nodes.places(np.repeat(targets, counts), nodes.rows[ranges(firsts, counts)])
        owners, shifts = nodes.owners(nodes.rows), np.zeros_like(nodes.rows)
        shifts[ranges(firsts, ends - tops)] = np.repeat(starts_of(counts)[:-1] - firsts, ends - tops)
        columns = [nodes.starts[owners] + nodes.rows - nodes.firsts[owners], nodes.strides[owners], shifts]
        return narrowed(np.append(indices, 0)), narrowed(np.stack(columns, axis=1))

    def _later(self, at: _Addresses) -> Array:
        """The addresses of the lower triangle that the rows below each panel span."""
        indices, columns = self._relative
        start, stride, shift = jnp.moveaxis(_entries(columns, at.listed), 2, 0)[:, :, None, :]
        down = lax.iota(np.int32, at.rows.shape[1])
        exists = (at.rows != _NOWHERE)[:, :, None] & (down[:, None] >= down)
        rows = _entries(indices, jnp.where(exists, shift + at.listed[:, :, None], 0))
        return jnp.where(exists, start + rows * stride, _NOWHERE)

    def factor(self, memory: Array) -> Array:
        def step(memory: Array, at: _Addresses) -> Array:
            padding = (at.columns == _NOWHERE)[:, :, None] & np.eye(at.columns.shape[1], dtype=bool)
            square, pivots = _dense_ldl(jnp.where(padding, 1, _read(memory, at.square)))
            scaled = _divide(square, _read(memory, at.below), transpose_a=True)
            below = scaled / pivots[:, None, :]
            memory = _write(memory, (at.columns, pivots), (at.square, square), (at.below, below))
            return _subtract(memory, self._later(at), _product(below, scaled.mT))

        return self._run(step, memory)

    def forward(self, vector: Array, memory: Array) -> Array:
        def step(vector: Array, at: _Addresses) -> Array:
            own = _divide(_read(memory, at.square), _read(vector, at.columns)[:, :, None], left_side=True)
            return _subtract(_write(vector, (at.columns, own)), at.rows, _product(_read(memory, at.below), own))

        return self._run(step, vector)

    def backward(self, vector: Array, memory: Array) -> Array:
        def step(vector: Array, at: _Addresses) -> Array:
            known = _product(_read(vector, at.rows)[:, None, :], _read(memory, at.below))
            own = _divide(_read(memory, at.square), _read(vector, at.columns)[:, None, :] - known)
            return _write(vector, (at.columns, own))

        return self._run(step, vector, reverse=True)

    def invert(self, inverse: Array, memory: Array) -> Array:
        def step(inverse: Array, at: _Addresses) -> Array:
            square, later = _read(memory, at.square), _read(inverse, self._later(at))
            reciprocals = jnp.where(at.columns == _NOWHERE, 0, 1 / _read(memory, at.columns))
            undone = _divide(square, jnp.broadcast_to(jnp.eye(square.shape[1], dtype=square.dtype), square.shape))
            coupling = _divide(square, _read(memory, at.below))
            below = -_product(later + jnp.tril(later, -1).mT, coupling)
            own = _product(undone.mT * reciprocals[:, None, :], undone) - _product(below.mT, coupling)
            return _write(inverse, (at.square, own), (at.below, below))

        return self._run(step, inverse, reverse=True)


def _dense_ldl(squares: Array) -> tuple[Array, Array]:
    """L below its diagonal, and D, from the lower triangle of each matrix."""
    rows = lax.iota(np.int32, squares.shape[1])

    def eliminate(k: Array, squares: Array) -> Array:
        column = lax.dynamic_index_in_dim(squares, k, 2, keepdims=False)
        below = jnp.where(rows > k, column, 0)
        return squares - (below / lax.dynamic_index_in_dim(column, k, 1))[:, :, None] * below[:, None, :]

    squares = lax.fori_loop(np.int32(0), np.int32(rows.size - 1), eliminate, squares)
    pivots = jax.vmap(jnp.diagonal)(squares)
    return jnp.tril(squares / pivots[:, None, :], -1), pivots


def _entries(table: np.ndarray, indices: Array) -> Array:
    return gather(jnp.asarray(narrowed(table)), indices)


def _read(array: Array, addresses: Array) -> Array:
    return array.at[addresses].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _write(array: Array, *parts: tuple[Array, Array]) -> Array:
    """Each part is addresses and their values."""
    addresses, values = (jnp.concatenate([each.ravel() for each in arrays]) for arrays in zip(*parts, strict=True))
    return array.at[addresses].set(values, mode="drop", wrap_negative_indices=False)


def _subtract(array: Array, addresses: Array, values: Array) -> Array:
    return array.at[addresses.ravel()].add(-values.ravel(), mode="drop", wrap_negative_indices=False)
