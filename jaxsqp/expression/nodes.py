"""The graph: a node for each scalar that depends on x, with edges to its operands. It is held in NumPy arrays."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.frontend.size import MOST_NONZEROS
from jaxsqp.linalg.sparse import TooDense, distinct, key_starts, ranges, sorting_order

# The kinds of node. A linear one is the weighted sum of its operands. Of an opaque one, only what it reads is known,
# and whether it has second derivatives. Kinds from FIRST_OPERATION on stand for `Graph.operations`.
VARIABLE, LINEAR, OPAQUE, OPAQUE_NONLINEAR, FIRST_OPERATION = range(5)
# Which second derivatives an operation has. A flat one has no first derivative either.
FLAT, PIECEWISE_LINEAR, PRODUCT, QUOTIENT, SQUARE, NONLINEAR = range(6)
# Sums that are nested more deeply than this are a running total.
LONG_CHAIN = 32
# A term of a running total that is itself a sum, at most this deep, stays whole. The deepest that is usual is
# c·(u + t₀ − t), which has four levels with its constants.
SHALLOW_TERM = 4
# A graph with at most this many edges is searched in Python, which takes less time than importing SciPy's search.
FEW_EDGES = 2**13


class OutOfRoom(TooDense):
    """The graph would have more nodes and edges than it was given room for."""


class Operation(NamedTuple):
    """A JAX function of scalars of these dtypes."""

    function: Callable[..., Any]
    dtypes: tuple[np.dtype, ...]
    curvature: int


class Weights(NamedTuple):
    """Numbers that do not depend on x: `scale` times entry number `factor` of the tape's pool, whose entry 0 is 1."""

    scale: Any = 1.0
    factor: Any = 0


class GraphBuilder:
    """Adds whole arrays of nodes and edges at a time. Nodes 0 to n − 1 are x.

    Attributes:
        one: a node whose value is 1. `zero` is likewise.
        unknown: stands for every value that depends on x but has no derivative, and that no operation describes.
        room: how many more nodes and edges may be added.
        spare: how many more may go to writing out operations that could also be left opaque.
    """

    def __init__(self, n: int, dtype: np.dtype, room: int, spare: int = 0) -> None:
        self.n, self.size, self.room, self.spare = n, 0, room + n, spare
        self._kinds: list[tuple[int, int, int]] = []
        self._dtypes = {dtype: 0}
        self._edges: list[list[np.ndarray]] = [[np.zeros(0, dtype) for dtype in (np.int32, np.int32, float, np.int32)]]
        self._operations: dict[Hashable, tuple[int, Operation]] = {}
        self.x = self.nodes((n,), VARIABLE)
        self.one, self.zero, self.unknown = (self.nodes((), kind, dtype) for kind in (VARIABLE, LINEAR, OPAQUE))

    def spend(self, count: int) -> None:
        self.room -= count
        if self.room < 0:
            raise OutOfRoom("it has too many operations to follow")

    def claim(self, count: int) -> bool:
        """Add so much of what is spare to the room, if there is that much. Returns whether there was."""
        if count > self.spare:
            return False
        self.spare, self.room = self.spare - count, self.room + count
        return True

    def nodes(self, shape: tuple[int, ...], kind: int, dtype: np.dtype | None = None) -> np.ndarray:
        """New nodes, still without operands. Linear ones need the dtype in which they are added up."""
        assert kind != LINEAR or dtype is not None
        count = math.prod(shape)
        self.spend(count)
        number = self._dtypes.setdefault(dtype, len(self._dtypes)) if kind == LINEAR and dtype is not None else 0
        self._kinds.append((kind, number, count))
        self.size += count
        return np.arange(self.size - count, self.size, dtype=np.int32).reshape(shape)

    def link(self, targets: np.ndarray, sources: np.ndarray, scale: Any = 1.0, factor: Any = 0) -> None:
        """Give each target a further operand. The arrays are broadcast, and an edge of weight zero is left out."""
        given = np.asarray(targets), np.asarray(sources), np.asarray(scale, float), np.asarray(factor, np.int32)
        together = np.broadcast(*given)
        self.spend(together.size)
        # Both forms copy. The graph keeps no view, so the caller is free to overwrite its arrays.
        if given[2].all():
            self._edges.append([_flat_copy(part, together.shape) for part in given])
        else:
            parts = np.broadcast_arrays(*given)
            self._edges.append([part[parts[2] != 0] for part in parts])

    def join(
        self, kind: int, shape: tuple[int, ...], *operands: np.ndarray, dtype: np.dtype | None = None
    ) -> np.ndarray:
        """New nodes, each of which reads all the entries of the operands that it is broadcast against."""
        targets = self.nodes(shape, kind, dtype)
        for operand in operands:
            self.link(targets, operand)
        return targets

    def kind_of(self, key: Hashable, operation: Operation) -> int:
        return self._operations.setdefault(key, (FIRST_OPERATION + len(self._operations), operation))[0]

    def finish(self, outputs: np.ndarray, most_nonzeros: int = MOST_NONZEROS) -> "Graph":
        kinds, types, counts = np.array(self._kinds, np.int32).T
        kinds, types = np.repeat(kinds, counts), np.repeat(types.astype(np.int8), counts)
        parts, self._edges = list(map(_joined, zip(*self._edges, strict=True))), []
        targets, *parts = _flattened(kinds == LINEAR, types, outputs, *parts)
        order, starts = sorting_order(targets), key_starts(targets, self.size).astype(np.int32)
        operations = [operation for _, operation in self._operations.values()]
        del targets  # The edges take most of the memory, so each array is freed once it is sorted.
        sources, scales, factors = (_reordered(parts.pop(0), order) for _ in range(3))
        return Graph(
            self.n,
            outputs,
            kinds,
            operations,
            types,
            list(self._dtypes),
            starts,
            sources,
            scales,
            factors,
            most_nonzeros,
        )


def _flat_copy(part: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """One number for a great many edges is stored once."""
    if part.ndim or math.prod(shape) <= FEW_EDGES:
        return np.full(shape, part).ravel()
    return np.broadcast_to(part.copy(), math.prod(shape))


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Zeros alone are stored once. Those are the `factors` of a function without parameters."""
    joined = np.concatenate(parts)
    return joined if joined.size <= FEW_EDGES or joined.any() else np.broadcast_to(joined[0], joined.size)


def _reordered(part: np.ndarray, order: np.ndarray) -> np.ndarray:
    return part[order] if any(part.strides) else part


def _flattened(is_sum: np.ndarray, types: np.ndarray, outputs: np.ndarray, *edges: np.ndarray) -> Sequence[np.ndarray]:
    """The edges with each running total as one sum. Its partial sums would each take a step, and a set of variables.

    Its terms stay whole and keep their order, so that large ones which cancel still do so at once.
    """
    targets, sources, scales, factors = edges
    readers = np.zeros(is_sum.size, np.int32)
    for read in sources, outputs:
        np.add.at(readers, read, np.int32(1))
    is_partial = is_sum & (readers == 1)
    links = np.flatnonzero(is_partial[sources] & is_sum[targets] & (factors == 0))
    links = links[types[sources[links]] == types[targets[links]]]
    for _ in range(SHALLOW_TERM):  # Each round drops the links to sums that have none of their own.
        has_links = np.zeros(is_sum.size, bool)
        has_links[targets[links]] = True
        links = links[has_links[sources[links]]]
    if not links.size:
        return edges
    # By pointer jumping, `total` becomes the sum of which each node is a term, with this weight.
    total, weights, depths = (
        np.arange(is_sum.size, dtype=np.int32),
        np.ones(is_sum.size),
        np.zeros(is_sum.size, np.int32),
    )
    moving = sources[links]
    total[moving], weights[moving], depths[moving] = targets[links], scales[links], 1
    while (moving := moving[total[total[moving]] != total[moving]]).size:
        above = total[moving]
        weights[moving] *= weights[above]
        depths[moving] += depths[above]
        total[moving] = total[above]
    is_long = np.zeros(is_sum.size, bool)
    is_long[total[depths > LONG_CHAIN]] = True
    if not is_long.any():
        return edges
    kept, moved = np.ones(targets.size, bool), is_long[total[targets]]
    kept[links] = ~moved[links]
    deepest_first = np.flatnonzero(kept)[np.argsort(-(depths[targets] * moved)[kept], kind="stable")]
    scales, targets = np.where(moved, scales * weights[targets], scales), np.where(moved, total[targets], targets)
    return [part[deepest_first] for part in (targets, sources, scales, factors)]


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Node k reads the edges from `starts[k]` to `starts[k + 1]`. Node n is the constant 1.

    A loop of unknown length makes a cycle, which passes through opaque nodes.
    Linear node k is added up in `dtypes[types[k]]`, and `dtypes[0]` is that of x.
    A Jacobian or a Hessian that is read from it may have `most_nonzeros`.
    """

    n: int
    outputs: np.ndarray
    kinds: np.ndarray
    operations: list[Operation]
    types: np.ndarray
    dtypes: list[np.dtype]
    starts: np.ndarray
    sources: np.ndarray
    scales: np.ndarray
    factors: np.ndarray
    most_nonzeros: int

    @functools.cached_property
    def arities(self) -> np.ndarray:
        return np.diff(self.starts)

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        return self.curvatures_of(self.kinds)

    def curvatures_of(self, kinds: np.ndarray) -> np.ndarray:
        table = [PIECEWISE_LINEAR] * OPAQUE_NONLINEAR + [NONLINEAR] + [each.curvature for each in self.operations]
        return np.array(table, np.int8)[kinds]

    def without_nodes(self) -> "Graph":
        """All that is needed to compute a kind of node: the operations and the dtypes."""
        fields = (field.name for field in dataclasses.fields(self) if field.type is np.ndarray)
        return dataclasses.replace(self, **{name: getattr(self, name)[:0].copy() for name in fields})

    def operation(self, kind: int) -> Operation:
        return self.operations[kind - FIRST_OPERATION]

    @property
    def passes_derivatives(self) -> np.ndarray:
        """A mask of the nodes whose derivative is not zero whatever their operands' are."""
        return self.curvatures != FLAT

    @property
    def deepest(self) -> int:
        """How many steps a search may take. Each is slow, and a long chain on few variables seldom leaves zeros."""
        return 2000 + 10 * self.n

    def edges_of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their edges, and for each edge the place of its node among them."""
        counts = self.arities[nodes]
        return ranges(self.starts[nodes], counts), np.repeat(np.arange(nodes.size), counts)

    def adjacency(self, nodes: np.ndarray) -> Any:
        """A SciPy matrix with an entry for each edge of these nodes, which are given by a mask."""
        from scipy.sparse import csr_array

        sources, starts = self.sources[np.repeat(nodes, self.arities)], np.zeros(nodes.size + 1, np.int32)
        np.cumsum(self.arities * nodes, out=starts[1:])
        return csr_array((np.ones(sources.size, bool), sources, starts), (nodes.size, nodes.size))

    def ancestors(self, nodes: np.ndarray, through: np.ndarray) -> np.ndarray:
        """A mask of these nodes and of all that they read, by way of the nodes in the mask `through`."""
        if self.sources.size <= FEW_EDGES:
            return _searched(*self._edges_through(through), nodes, through.size)
        # A step for each level reads only the edges that it reaches, but is slow along a chain.
        found, nodes = np.zeros(through.size, bool), distinct(nodes)
        for _ in range(LONG_CHAIN):
            found[nodes] = True
            nodes = nodes[through[nodes]]
            sources = self.sources[ranges(self.starts[nodes], self.arities[nodes])]
            nodes = distinct(sources[~found[sources]])
            if not nodes.size:
                return found
        return found | _reached(self.adjacency(through), nodes)

    def descendants(self, nodes: np.ndarray, through: np.ndarray) -> np.ndarray:
        """A mask of these nodes and of all in the mask `through` that read them, by way of others in it."""
        if self.sources.size <= FEW_EDGES:
            readers, sources = self._edges_through(through)
            return _searched(sources, readers, nodes, through.size)
        return _reached(self.adjacency(through).T.tocsr(), nodes)

    def _edges_through(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reader and the source of each edge of these nodes, which are given by a mask."""
        readers = np.repeat(np.arange(nodes.size), self.arities)
        return readers[nodes[readers]], self.sources[nodes[readers]]

    def nonlinear(self) -> np.ndarray:
        """A mask of the nodes that are not linear in x."""
        return self.descendants(np.flatnonzero(self.kinds > LINEAR), self.kinds == LINEAR)


def reached(tails: np.ndarray, heads: np.ndarray, nodes: np.ndarray, size: int) -> np.ndarray:
    """A mask of the nodes to which a path leads from these, with an edge from each tail to its head."""
    if tails.size <= FEW_EDGES:
        return _searched(tails, heads, nodes, size)
    from scipy.sparse import csr_array

    edges = heads[sorting_order(tails)].astype(np.int32), key_starts(tails, size).astype(np.int32)
    return _reached(csr_array((np.ones(tails.size, bool), *edges), (size, size)), nodes)


def _searched(tails: np.ndarray, heads: np.ndarray, nodes: np.ndarray, size: int) -> np.ndarray:
    """`_reached` for a small graph, with an edge from each tail to its head."""
    following = collections.defaultdict(list)
    for tail, head in zip(tails.tolist(), heads.tolist(), strict=True):
        following[tail].append(head)
    found, waiting = np.zeros(size, bool), distinct(nodes).tolist()
    while waiting:
        node = waiting.pop()
        found[node] = True
        waiting += following.pop(node, ())
    return found


def _reached(edges: Any, nodes: np.ndarray) -> np.ndarray:
    """A mask of the nodes to which a path leads from these."""
    from scipy.sparse import csgraph, csr_array

    # One more node, with an edge to each of the given ones, is where the search begins.
    size, ends = edges.shape[0], np.concatenate([edges.indices, nodes], dtype=np.int32)
    starts = np.concatenate([edges.indptr, [ends.size]], dtype=np.int32)
    matrix = csr_array((np.ones(ends.size), ends, starts), (size + 1,) * 2)
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(matrix, size, return_predecessors=False)] = True
    return found[:-1]


def levels(reads: Any, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """The wanted nodes in groups, each of which reads only earlier groups. `reads` is from `Graph.adjacency`."""
    readers, waiting = reads.tocsc(), np.diff(reads.indptr)
    level, counts = np.flatnonzero(wanted & (waiting == 0)), np.diff(readers.indptr)
    while level.size:
        yield level
        users, times = np.unique(readers.indices[ranges(readers.indptr[level], counts[level])], return_counts=True)
        waiting[users] -= times
        level = users[waiting[users] == 0]
