"""Which derivatives may be nonzero, read from the graph in time and memory that follow their number."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.expression import nodes
from jaxsqp.expression.nodes import LINEAR, LONG_CHAIN, OPAQUE, Graph, levels
from jaxsqp.frontend.size import MORE_MEMORY
from jaxsqp.linalg.sparse import Pattern, TooDense, distinct, ranges

# The Hessian's pattern is formed in this many blocks of rows, so that a dense one is refused early.
BLOCKS = 64
# Forming the sets of variables may read this many of their members for each nonzero that a matrix may have.
READS_FOR_A_NONZERO = 32
FEW_ROWS = 16
# Unions are formed together until they have read this many members. To sort fewer takes less time than to call NumPy.
BATCH = 2**12


class Patterns(NamedTuple):
    """That of the Jacobian, and that of the lower triangle of the Hessian of any weighted sum of the outputs.

    The second is None if it is too large, since a quasi-Newton method can still use the first.
    """

    jacobian: Pattern
    hessian: Any


def too_many_nonzeros(matrix: str, most: int) -> str:
    return f"its {matrix} would have over {most:,} nonzeros {MORE_MEMORY}"


def check_nonzeros(count: float, matrix: str, most: int) -> None:
    if count > most:
        raise TooDense(too_many_nonzeros(matrix, most))


class Survey(NamedTuple):
    """The patterns, and the root mean square of the number of variables in the nonlinear terms of the outputs."""

    patterns: Patterns
    term_width: float


def find_patterns(graph: Graph) -> Patterns:
    """Raises `TooDense` if the Jacobian's is too large."""
    return survey(graph).patterns


def survey(graph: Graph) -> Survey:
    """Raises `TooDense` if the Jacobian's pattern is too large."""
    rows, tops = _through_sums(graph)
    product = functools.partial(_product, limit=graph.most_nonzeros)
    sets = _Sets(graph, graph.ancestors(tops, graph.passes_derivatives))
    widths = np.diff(sets.matrix.indptr)[sets.of[tops[graph.kinds[tops] > LINEAR]]]
    term_width = float(np.linalg.norm(widths) / np.sqrt(max(widths.size, 1)))
    rows, numbers = np.divmod(distinct(rows * sets.count + sets.of[tops]), sets.count)
    jacobian = product(_incidence(rows, numbers, (graph.outputs.size, sets.count)), sets.matrix, "Jacobian")
    first, second = np.divmod(sets.couples(graph), sets.count)
    couples = _incidence(np.r_[first, second], np.r_[second, first], (sets.count, sets.count))
    try:
        hessian = product(sets.matrix.T.tocsr(), product(couples, sets.matrix, "Hessian"), "Hessian")
    except TooDense:
        return Survey(Patterns(_pattern(jacobian, lower=False), None), term_width)
    return Survey(Patterns(_pattern(jacobian, lower=False), _pattern(hessian, lower=True)), term_width)


def degree(graph: Graph) -> int:
    """1 if every output is linear in x, 2 if only the first is not and that is quadratic, and otherwise 3."""
    is_sum = graph.kinds <= LINEAR
    if (graph.ancestors(graph.outputs[1:], is_sum) & ~is_sum).any():
        return 3
    tops = np.flatnonzero(graph.ancestors(graph.outputs[:1], is_sum) & ~is_sum)
    if not tops.size:
        return 1
    is_product = np.isin(graph.curvatures[tops], (nodes.PRODUCT, nodes.SQUARE)).all()
    return (
        2 if is_product and not (graph.ancestors(graph.sources[graph.edges_of(tops)[0]], is_sum) & ~is_sum).any() else 3
    )


def _through_sums(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Each output with each node of which it is a sum. Going forwards, a running total would take quadratic time."""
    rows, current, size, found, total = np.arange(graph.outputs.size), graph.outputs, graph.kinds.size, [], 0
    sums = graph.kinds == LINEAR
    while True:
        is_sum = sums[current]
        found.append((rows[~is_sum], current[~is_sum]))
        if not is_sum.any():
            break
        if len(found) > LONG_CHAIN and (left := distinct(rows[is_sum])).size <= FEW_ROWS:
            for row in left:  # One search for each row is now faster than a step for each level.
                tops = np.flatnonzero(graph.ancestors(current[rows == row], sums) & ~sums)
                found.append((np.full(tops.size, row), tops))
            break
        total += graph.arities[current[is_sum]].sum()
        # If the outputs share so much, forwards is the better way.
        if total > 2 * graph.sources.size + graph.most_nonzeros or len(found) > graph.deepest:
            return np.arange(graph.outputs.size), graph.outputs
        edges, owners = graph.edges_of(current[is_sum])
        rows, current = np.divmod(distinct(rows[is_sum][owners] * size + graph.sources[edges]), size)
    return np.concatenate([each[0] for each in found]), np.concatenate([each[1] for each in found])


class _Sets:
    """The variables on which each node depends. Equal sets share one number, and number 0 is the empty set."""

    def __init__(self, graph: Graph, wanted: np.ndarray) -> None:
        from scipy.sparse import csgraph, csr_array

        self.wanted, self._total, self._read, self._most = wanted, 0, 0, graph.most_nonzeros
        self._members = [b"", *(row.tobytes() for row in np.arange(graph.n, dtype=np.int32)[:, None])]
        self._numbers = {members: k for k, members in enumerate(self._members)}
        self._unions: dict[bytes, int] = {}
        reads, group = graph.adjacency(wanted & graph.passes_derivatives), np.arange(wanted.size)
        reads.sum_duplicates()
        if (graph.kinds[wanted] == OPAQUE).any():  # The nodes of a cycle all have one set.
            group, edges = csgraph.connected_components(reads, connection="strong")[1], reads.tocoo()
            apart = group[edges.row] != group[edges.col]
            reads = _incidence(group[edges.row[apart]], group[edges.col[apart]], reads.shape)
        found, arities = np.zeros(wanted.size, np.int64), np.diff(reads.indptr)
        found[group[: graph.n]] = 1 + np.arange(graph.n)
        for depth, level in enumerate(levels(reads, np.bincount(group[wanted], minlength=wanted.size) > 0)):
            if depth > graph.deepest:
                raise TooDense(f"it has a chain of over {graph.deepest:,} operations, each of which needs the last")
            operands = found[reads.indices[ranges(reads.indptr[level], arities[level])]]
            keys = np.repeat(level.astype(np.int64), arities[level]) << 32 | operands
            self._unite(found, distinct(keys[operands > 0]))
        self.of, self.count = found[group], len(self._members)
        members = np.frombuffer(b"".join(self._members), np.int32).copy()
        starts = np.cumsum([0, *(len(each) // 4 for each in self._members)])
        self.matrix = csr_array((np.ones(members.size, bool), members, starts), (self.count, graph.n))

    def _unite(self, found: np.ndarray, keys: np.ndarray) -> None:
        """Give each node the union of its sets. A key holds a node in its high bits, and a set in its low ones."""
        owners, numbers = keys >> 32, keys & (2**32 - 1)
        found[owners] = numbers
        cuts = np.flatnonzero(np.diff(owners, prepend=-1, append=-1))
        starts, ends, data = *(each[np.diff(cuts) > 1] for each in (cuts[:-1], cuts[1:])), numbers.tobytes()
        lists = [data[8 * a : 8 * b] for a, b in zip(starts.tolist(), ends.tolist(), strict=True)]
        new = [each for each in dict.fromkeys(lists) if each not in self._unions]
        unions = (members for batch in self._batches(new) for members in _distinct_in_each(batch))
        self._unions.update(zip(new, map(self._number_of, unions), strict=True))
        found[owners[starts]] = list(map(self._unions.__getitem__, lists))

    def _batches(self, lists: Iterable[bytes]) -> Iterator[list[bytes]]:
        """For each list of sets, all their members in a row; in batches."""
        batch, end = [], self._read + BATCH
        for listed in lists:
            batch.append(b"".join([self._members[k] for k in memoryview(listed).cast("q")]))
            self._read += len(batch[-1]) // 4
            if self._read > READS_FOR_A_NONZERO * self._most:
                raise TooDense("a great many of its values each depend on a great many variables")
            if self._read >= end:
                yield batch
                batch, end = [], self._read + BATCH
        yield batch

    def _number_of(self, members: bytes) -> int:
        number = self._numbers.setdefault(members, len(self._members))
        if number == len(self._members):
            self._members.append(members)
            self._total += len(members) // 4
            check_nonzeros(self._total / 4, "Jacobian", self._most)
        return number

    def couples(self, graph: Graph) -> np.ndarray:
        """The pairs of sets between which there are second derivatives, each as one number."""
        at = np.flatnonzero(self.wanted & (graph.curvatures >= nodes.PRODUCT) & (self.of > 0))
        kinds, whole = graph.curvatures[at], self.of[at]
        first, last = self.of[graph.sources[graph.starts[at]]], self.of[graph.sources[graph.starts[at + 1] - 1]]
        first, last = np.where(kinds == nodes.PRODUCT, first, whole), np.where(kinds <= nodes.QUOTIENT, last, whole)
        return distinct(first * self.count + last)


def _distinct_in_each(rows: list[bytes]) -> list[bytes]:
    """The sorted values of each row of 32-bit integers. A few rows are sorted apart, and more by one sort for all."""
    if len(rows) <= FEW_ROWS:
        return [distinct(np.frombuffer(row, np.int32)).tobytes() for row in rows]
    owners = np.repeat(np.arange(len(rows)), [len(row) // 4 for row in rows])
    keys = distinct(owners << 32 | np.frombuffer(b"".join(rows), np.int32))
    cuts, data = 4 * np.searchsorted(keys >> 32, np.arange(len(rows) + 1)), keys.astype(np.int32).tobytes()
    return [data[a:b] for a, b in itertools.pairwise(cuts.tolist())]


def _incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(rows.size, bool), (rows, columns)), shape)


def _product(left: Any, right: Any, matrix: str, limit: int) -> Any:
    import scipy.sparse

    counts, rows = np.diff(right.indptr), left.shape[0]
    most = np.minimum(left.astype(float) @ counts, right.shape[1])
    if most.sum() <= limit:
        return left @ right
    blocks, total, step = [], 0, max(1, min(-(-rows // BLOCKS), limit // int(most.max())))
    for start in range(0, rows, step):
        blocks.append(left[start : start + step] @ right)
        check_nonzeros((total := total + blocks[-1].nnz) / 2, matrix, limit)
    return scipy.sparse.vstack(blocks, "csr")


def _pattern(matrix: Any, lower: bool) -> Pattern:
    entries = matrix.tocoo()
    keys = entries.row.astype(np.int64) * matrix.shape[1] + entries.col
    return Pattern(matrix.shape, np.sort(keys[entries.row >= entries.col] if lower else keys))
