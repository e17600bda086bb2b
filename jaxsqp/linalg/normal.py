"""J'J for a sparse J, from its dense blocks.

Rows with the same columns form a block A, such as the two coordinates of an image point or the samples of one curve.
J'J is the sum of the small dense products A'A, so only their entries need an index, and not each term of those.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.linalg.sparse import Pattern, Sparse, add_at, pairs, ranges, take
from jaxsqp.tracing import jnp

# Each shape of block has code of its own. So only this many are used, and other rows are taken term by term.
MOST_SHAPES = 4
# A shape is used only if its rows have at least this share of all the terms.
LEAST_SHARE = 0.05


class _Blocks(NamedTuple):
    """The rows of one length.

    Attributes:
        sources: the place in J of each entry, by row, column and block. A row of padding points just past the end.
        columns: those of J, by column and block.
    """

    sources: np.ndarray
    columns: np.ndarray


class _Split(NamedTuple):
    """The rows in blocks, and the numbers of the `others`."""

    blocks: list[_Blocks]
    others: np.ndarray


def _blocks(jacobian: Pattern, rows: np.ndarray, length: int) -> _Blocks:
    """Equal rows are cut into blocks of the median height, so the padding is at most about as large as the rest."""
    sources = jacobian.starts[rows, None] + np.arange(length)
    sources = sources[np.lexsort(jacobian.columns[sources].T[::-1])]
    columns = jacobian.columns[sources]
    firsts = np.flatnonzero(np.r_[True, (columns[1:] != columns[:-1]).any(axis=1)])
    heights = np.diff(np.r_[firsts, rows.size])
    height = int(np.median(heights))
    counts = -(-heights // height)
    padded = np.full((counts.sum() * height, length), jacobian.size)
    padded[ranges((np.cumsum(counts) - counts) * height, heights)] = sources
    # The blocks come last, so that they run in vector lanes.
    sources = np.ascontiguousarray(padded.reshape(-1, height, length).transpose(1, 2, 0), np.int32)
    return _Blocks(sources=sources, columns=np.repeat(columns[firsts], counts, axis=0).T)


@functools.lru_cache(maxsize=8)
def _split(jacobian: Pattern) -> _Split:
    lengths = np.diff(jacobian.starts)
    terms = np.bincount(lengths, lengths * (lengths - 1))
    commonest = np.argsort(-terms, kind="stable")[:MOST_SHAPES]
    chosen = commonest[terms[commonest] > LEAST_SHARE * terms.sum()]
    blocks = [_blocks(jacobian, np.flatnonzero(lengths == length), int(length)) for length in chosen]
    return _Split(blocks=blocks, others=np.flatnonzero(~np.isin(lengths, chosen)))


class _Plan(NamedTuple):
    """Where each sum goes. One that the pattern does not have, since it is always zero, goes to a spare place.

    Attributes:
        of_blocks: the places for each shape of block.
        first, second, of_others: for each term of the other rows, its two entries of J and its place.
    """

    of_blocks: list[np.ndarray]
    first: np.ndarray
    second: np.ndarray
    of_others: np.ndarray


@functools.lru_cache(maxsize=8)
def _plan(jacobian: Pattern, below: Pattern) -> _Plan:
    def places(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found = below.find(rows.ravel(), columns.ravel())
        return np.where(found < 0, below.size, found).astype(np.int32)

    blocks, others = _split(jacobian)
    of_blocks = []
    for _, columns in blocks:
        i, j = np.tril_indices(len(columns), -1)
        of_blocks.append(places(columns[i], columns[j]))

    # Each entry is paired with those before it in its row.
    entries = ranges(jacobian.starts[others], np.diff(jacobian.starts)[others])
    row_starts = jacobian.starts[jacobian.rows[entries]]
    first, second = np.repeat(entries, entries - row_starts), ranges(row_starts, entries - row_starts)
    return _Plan(of_blocks, first, second, of_others=places(jacobian.columns[first], jacobian.columns[second]))


def count_products(jacobian: Pattern) -> int:
    """Those in the lower triangle of J'J."""
    lengths = np.diff(jacobian.starts)
    return int(lengths @ (lengths + 1)) // 2


def lower_triangle(jacobian: Pattern) -> Pattern:
    """That of J'J."""
    first, second = pairs(jacobian.starts[:-1], np.diff(jacobian.starts))
    n = jacobian.shape[1]
    return Pattern.of((n, n), jacobian.columns[first], jacobian.columns[second])[0]


def column_squares(jacobian: Sparse) -> Array:
    """The diagonal of J'J."""
    return add_at(jacobian.shape[1], jacobian.pattern.columns, jacobian.entries * jacobian.entries)


def below_diagonal(jacobian: Sparse, below: Pattern) -> Sparse:
    """The entries of J'J in this pattern, which lies below the diagonal."""
    plan, entries = _plan(jacobian.pattern, below), jacobian.entries
    total = add_at(below.size + 1, plan.of_others, take(entries, plan.first) * take(entries, plan.second))
    for (sources, _), places in zip(_split(jacobian.pattern).blocks, plan.of_blocks, strict=True):
        is_padded = sources.max() == entries.size
        blocks = take(jnp.pad(entries, (0, 1)) if is_padded else entries, sources)
        i, j = np.tril_indices(sources.shape[1], -1)
        total = add_at(total, places, jnp.sum(blocks[:, i] * blocks[:, j], axis=0).ravel())
    return Sparse(total[:-1], below)


@functools.lru_cache(maxsize=8)
def strict_triangle(symmetric: Pattern) -> tuple[Pattern, np.ndarray]:
    """The part of a pattern below its diagonal, and where its entries come from."""
    places = np.flatnonzero(symmetric.rows > symmetric.columns)
    return Pattern(symmetric.shape, symmetric.keys[places]), places


def normal_matrix(jacobian: Sparse, pattern: Pattern) -> Sparse:
    """All of J'J, in this symmetric pattern."""
    below, rows, columns = strict_triangle(pattern)[0], pattern.rows, pattern.columns
    mirrors = below.find(np.maximum(rows, columns), np.minimum(rows, columns))
    entries = jnp.concatenate([below_diagonal(jacobian, below).entries, column_squares(jacobian)])
    return Sparse(take(entries, np.where(rows == columns, below.size + rows, mirrors)), pattern)
