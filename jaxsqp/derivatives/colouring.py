"""Sparse derivatives from a few passes, by colouring (Curtis, Powell and Reid, 1974)."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, PASSES, REVERSE, forward_passes
from jaxsqp.derivatives.patterns import MOST_NONZEROS, Patterns, check_nonzeros
from jaxsqp.linalg.sparse import Pattern, add_at, take
from jaxsqp.linalg.tiles import pairs

Function = Callable[[Array], Array]


def colour(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """A colour for each of n columns with these entries, such that two of one colour share no row; or -1 if empty."""
    counts, lengths = np.bincount(columns, minlength=n), np.bincount(rows, minlength=1)
    if 2 * lengths.max() > np.count_nonzero(counts):  # Colouring could not even halve the passes.
        return np.where(counts > 0, np.cumsum(counts > 0) - 1, -1)
    by_column, taken, colours, start = rows[np.argsort(columns, kind="stable")].tolist(), [0] * lengths.size, [], 0
    for end in np.cumsum(counts).tolist():
        # The colours in each row are the bits of an integer.
        used = functools.reduce(operator.or_, map(taken.__getitem__, by_column[start:end]), 0)
        free = ~used & (used + 1)
        for row in by_column[start:end]:
            taken[row] |= free
        colours.append(free.bit_length() - 1 if end > start else -1)
        start = end
    return np.array(colours)


def _dense_rows(rows: np.ndarray, m: int) -> np.ndarray:
    """The rows that cost less with a pass of their own than the colours that they would need."""
    lengths = np.bincount(rows, minlength=m)
    order, is_dense = np.argsort(-lengths, kind="stable"), np.zeros(m, bool)
    is_dense[order[: np.argmin(np.arange(m + 1) + np.append(lengths[order], 0))]] = True
    return is_dense


class Coloured:
    """The plan for one function's derivatives, in the modes that it allows."""

    def __init__(self, patterns: Patterns, modes: Sequence[str]) -> None:
        self.patterns, pattern = patterns, patterns.jacobian
        (m, n), rows, columns = pattern.shape, pattern.rows, pattern.columns
        reverse = (_dense_rows(rows, m) if len(modes) == 2 else np.full(m, modes[0] == REVERSE))[rows]
        self._colours = {
            FORWARD: colour(rows[~reverse], columns[~reverse], n),
            REVERSE: colour(columns[reverse], rows[reverse], m),
        }
        first, second = (int(colours.max(initial=-1)) + 1 for colours in self._colours.values())
        check_nonzeros((first * m + second * n) / 4, "Jacobian")
        backward = first * m + self._colours[REVERSE][rows] * n + columns
        self._sources = np.where(reverse, backward, self._colours[FORWARD][columns] * m + rows)

    def jacobian(self, function: Function, x: Array, entries: int) -> Array:
        """The pattern's entries. One pass holds about so many `entries`."""
        passes = [PASSES[mode](function, x, c, entries).ravel() for mode, c in self._colours.items() if (c >= 0).any()]
        return take(jnp.concatenate([x[:0], *passes]), self._sources)

    @functools.cached_property
    def _symmetric(self) -> tuple[np.ndarray, np.ndarray]:
        """Colours for the Hessian, and its entries' places in the passes. A dense row is read from its column."""
        pattern = self.patterns.hessian
        n, apart = pattern.shape[0], pattern.rows != pattern.columns
        rows, columns = np.append(pattern.rows, pattern.columns[apart]), np.append(pattern.columns, pattern.rows[apart])
        is_dense = _dense_rows(rows, n)
        kept = ~(is_dense[rows] | is_dense[columns])
        colours = colour(rows[kept], columns[kept], n)
        colours[is_dense] = colours.max() + 1 + np.arange(is_dense.sum())
        check_nonzeros((colours.max() + 1) * n / 4, "Hessian")
        i, j = pattern.rows, pattern.columns
        return colours, np.where(is_dense[i], colours[i] * n + j, colours[j] * n + i)

    def hessian(self, function: Function, x: Array, weights: Array, modes: tuple[str, str], entries: int) -> Array:
        """The pattern's entries, for this weighted sum of the outputs."""
        if not self.patterns.hessian.size:
            return x[:0]
        count = int(self._colours[FORWARD].max()) + 1
        if modes[0] == FORWARD and (self._colours[REVERSE] < 0).all() and count**2 * weights.size <= MOST_NONZEROS:
            return self._forward_hessian(function, x, weights, count, entries)
        gradient = JACOBIAN[modes[0]](lambda x: jnp.sum(weights * function(x)), entries)
        colours, sources = self._symmetric
        return take(
            PASSES[modes[1]](gradient, x, colours, entries * (x.size if modes[0] == FORWARD else 1)).ravel(), sources
        )

    def _forward_hessian(self, function: Function, x: Array, weights: Array, count: int, entries: int) -> Array:
        """In forward mode a gradient takes n passes, but each row's own Hessian only one for each pair of colours."""
        (jacobian, hessian), colours = self.patterns, self._colours[FORWARD]
        slopes = functools.partial(forward_passes, function, seeds=colours, entries=entries)
        passes = forward_passes(slopes, x, colours, entries * count) * weights
        first, second = pairs(jacobian.starts[:-1], np.diff(jacobian.starts))
        i, j, rows = jacobian.columns[first], jacobian.columns[second], jacobian.rows[first]
        places = hessian.find(i, j)
        sources = (colours[i] * count + colours[j]) * weights.size + rows
        return add_at(hessian.size, places[places >= 0], take(passes.ravel(), sources[places >= 0]))


def full_patterns(m: int, n: int) -> Patterns:
    """Those of a function whose zeros are not known."""
    check_nonzeros(m * n, "Jacobian")
    fits = n * (n + 1) / 2 <= MOST_NONZEROS
    return Patterns(Pattern.full((m, n)), Pattern((n, n), np.flatnonzero(np.tri(n, dtype=bool))) if fits else None)


class Packed(NamedTuple):
    """A small matrix as flat values and, for each entry, the index of its value, or -1 for a zero."""

    values: Array
    sources: np.ndarray


def packed(matrix: Array, pattern: np.ndarray | None) -> Packed:
    sources = np.arange(matrix.size).reshape(matrix.shape)
    return Packed(matrix.ravel(), sources if pattern is None else np.where(pattern, sources, -1))


def stack(parts: Sequence[Packed]) -> Packed:
    starts = np.cumsum([0, *(part.values.size for part in parts[:-1])])
    sources = [np.where(part.sources < 0, -1, part.sources + start) for part, start in zip(parts, starts, strict=True)]
    return Packed(jnp.concatenate([part.values for part in parts]), np.concatenate(sources))


def few_colours(pattern: np.ndarray | None) -> np.ndarray | None:
    """For a dense method: a colour for each column, or None if they would not halve the passes."""
    if pattern is None or 2 * pattern.sum(axis=1).max() > min(pattern.shape):
        return None
    rows, columns = pattern.nonzero()
    colours = np.maximum(colour(rows, columns, pattern.shape[1]), 0)
    return None if 2 * (colours.max() + 1) > min(pattern.shape) else colours


def compressed_jacobian(function: Function, x: Array, pattern: np.ndarray | None, entries: int) -> Packed | None:
    """For a dense method: the Jacobian from one forward pass for each colour, or None if that would save too little."""
    if pattern is None or (colours := few_colours(pattern)) is None:
        return None
    sums = forward_passes(function, x, colours, entries)
    return Packed(sums.ravel(), np.where(pattern, colours * len(pattern) + np.arange(len(pattern))[:, None], -1))
