"""Sparse derivatives from a few passes, by colouring (Curtis, Powell and Reid, 1974)."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.modes import FORWARD, PASSES, REVERSE, forward_passes, gradient_for_hessian
from jaxsqp.expression.patterns import Patterns, check_nonzeros
from jaxsqp.frontend.size import MOST_NONZEROS
from jaxsqp.linalg.sparse import Pattern, Sparse, TooDense, add_at, pairs, take

Function = Callable[[Array], Array]

# The passes may hold this many entries for each nonzero that a matrix may have.
PASS_ENTRIES = 4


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


def _passes_without_longest(lengths: np.ndarray) -> np.ndarray:
    """For each k, the fewest passes if the k longest rows get one each: the next needs a colour for each entry."""
    return np.arange(lengths.size + 1) + np.append(np.sort(lengths)[::-1], 0)


def fewest_passes(rows: np.ndarray, m: int) -> int:
    """About the fewest that a matrix with entries in these rows can take."""
    return int(_passes_without_longest(np.bincount(rows, minlength=m)).min())


def _dense_rows(rows: np.ndarray, m: int) -> np.ndarray:
    """The rows that cost less with a pass of their own than the colours that they would need."""
    lengths = np.bincount(rows, minlength=m)
    order, is_dense = np.argsort(-lengths, kind="stable"), np.zeros(m, bool)
    is_dense[order[: np.argmin(_passes_without_longest(lengths))]] = True
    return is_dense


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


class JacobianColouring:
    """A forward pass for each colour of columns, and a reverse pass for each colour of the rows that they leave.

    With both modes, the dense rows are left to reverse mode.

    Attributes:
        colours, counts: the seeds of each mode, and the number of its passes.
    """

    def __init__(self, pattern: Pattern, modes: Sequence[str]) -> None:
        self.pattern, (m, n), rows, columns = pattern, pattern.shape, pattern.rows, pattern.columns
        reverse = (_dense_rows(rows, m) if len(modes) == 2 else np.full(m, modes[0] == REVERSE))[rows]
        self.colours = {
            FORWARD: colour(rows[~reverse], columns[~reverse], n),
            REVERSE: colour(columns[reverse], rows[reverse], m),
        }
        self.counts = {mode: _count(colours) for mode, colours in self.colours.items()}
        in_forward = self.colours[FORWARD][columns] * m + rows
        in_reverse = self.counts[FORWARD] * m + self.colours[REVERSE][rows] * n + columns
        self._sources = np.where(reverse, in_reverse, in_forward)

    def jacobian(self, function: Function, x: Array, entries: int) -> Sparse:
        """One pass holds about so many `entries`."""
        modes = [mode for mode, count in self.counts.items() if count]
        passes = [PASSES[mode](function, x, self.colours[mode], entries).ravel() for mode in modes]
        return Sparse(take(jnp.concatenate([x[:0], *passes]), self._sources), self.pattern)


class HessianColouring:
    """A pass over the gradient for each colour of columns. A dense row is read from its column, which has its own.

    The pattern is symmetric, or a lower triangle.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, n = pattern, pattern.shape[0]
        below, on = pattern.rows > pattern.columns, pattern.rows >= pattern.columns
        rows = np.append(pattern.rows[on], pattern.columns[below])
        columns = np.append(pattern.columns[on], pattern.rows[below])
        is_dense = _dense_rows(rows, n)
        kept = ~(is_dense[rows] | is_dense[columns])
        colours = colour(rows[kept], columns[kept], n)
        colours[is_dense] = _count(colours) + np.arange(is_dense.sum())
        self.colours, self.count = colours, _count(colours)
        i, j = pattern.rows, pattern.columns
        self._sources = np.where(is_dense[i], colours[i] * n + j, colours[j] * n + i)

    def hessian(self, function: Function, x: Array, modes: tuple[str, str], entries: int) -> Sparse:
        """Of a scalar function, with the inner mode first."""
        gradient, entries = gradient_for_hessian(function, x.size, modes[0], entries)
        passes = PASSES[modes[1]](gradient, x, self.colours, entries)
        return Sparse(take(passes.ravel(), self._sources), self.pattern)


class Coloured:
    """The plan for one function's sparse derivatives, in the modes that it allows. Raises `TooDense`."""

    def __init__(self, patterns: Patterns, modes: Sequence[str], most_nonzeros: int = MOST_NONZEROS) -> None:
        self._most = most_nonzeros
        self.patterns, self.of_jacobian = patterns, JacobianColouring(patterns.jacobian, modes)
        (m, n), counts = patterns.jacobian.shape, self.of_jacobian.counts
        check_nonzeros((counts[FORWARD] * m + counts[REVERSE] * n) / PASS_ENTRIES, "Jacobian", most_nonzeros)

    @functools.cached_property
    def of_hessian(self) -> HessianColouring:
        colouring = HessianColouring(self.patterns.hessian)
        check_nonzeros(colouring.count * self.patterns.hessian.shape[0] / PASS_ENTRIES, "Hessian's passes", self._most)
        return colouring

    @property
    def passes(self) -> int:
        """Those of the Jacobian, and of the Hessian if it has a pattern. Raises `TooDense`."""
        return sum(self.of_jacobian.counts.values()) + (0 if self.patterns.hessian is None else self.of_hessian.count)

    @functools.cached_property
    def _takes_pairs(self) -> bool:
        """Whether a pass for each pair of the Jacobian's colours is the best way to a Hessian in forward mode."""
        (m, n), counts = self.patterns.jacobian.shape, self.of_jacobian.counts
        if counts[REVERSE] or counts[FORWARD] ** 2 * m > self._most:
            return False
        with contextlib.suppress(TooDense):
            return counts[FORWARD] ** 2 <= n or counts[FORWARD] ** 2 <= n * self.of_hessian.count
        return True

    @property
    def forward_hessian_passes(self) -> int:
        """Those of the Hessian of a function that has only forward mode. Raises `TooDense`."""
        n = self.patterns.jacobian.shape[1]
        return self.of_jacobian.counts[FORWARD] ** 2 if self._takes_pairs else n * self.of_hessian.count

    def jacobian(self, function: Function, x: Array, entries: int) -> Array:
        """The pattern's entries. One pass holds about so many `entries`."""
        return self.of_jacobian.jacobian(function, x, entries).entries

    def colouring_for(self, modes: tuple[str, str]) -> HessianColouring | None:
        """That of the Hessian in these modes, or None if it needs none. Raises `TooDense`."""
        needs_none = not self.patterns.hessian.size or (modes[0] == FORWARD and self._takes_pairs)
        return None if needs_none else self.of_hessian

    def hessian(self, function: Function, x: Array, weights: Array, modes: tuple[str, str], entries: int) -> Array:
        """The pattern's entries, for this weighted sum of the outputs."""
        if not self.patterns.hessian.size:
            return x[:0]
        if (colouring := self.colouring_for(modes)) is None:
            return self._forward_hessian(function, x, weights, self.of_jacobian.counts[FORWARD], entries)
        return colouring.hessian(lambda x: jnp.sum(weights * function(x)), x, modes, entries).entries

    def _forward_hessian(self, function: Function, x: Array, weights: Array, count: int, entries: int) -> Array:
        """In forward mode a gradient takes n passes, but each row's own Hessian only one for each pair of colours."""
        (jacobian, hessian), colours = self.patterns, self.of_jacobian.colours[FORWARD]
        slopes = functools.partial(forward_passes, function, seeds=colours, entries=entries)
        passes = forward_passes(slopes, x, colours, entries * count) * weights
        first, second = pairs(jacobian.starts[:-1], np.diff(jacobian.starts))
        i, j, rows = jacobian.columns[first], jacobian.columns[second], jacobian.rows[first]
        places = hessian.find(i, j)
        sources = (colours[i] * count + colours[j]) * weights.size + rows
        return add_at(hessian.size, places[places >= 0], take(passes.ravel(), sources[places >= 0]))


def full_patterns(m: int, n: int, most_nonzeros: int) -> Patterns:
    """Those of a function whose zeros are not known."""
    check_nonzeros(m * n, "Jacobian", most_nonzeros)
    fits = n * (n + 1) / 2 <= most_nonzeros
    return Patterns(Pattern.full((m, n)), Pattern((n, n), np.flatnonzero(np.tri(n, dtype=bool))) if fits else None)
