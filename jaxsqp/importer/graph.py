"""The graph, the builder that makes one, and the operations on graphs that several steps need."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsqp.expression.nodes import reached
from jaxsqp.importer.operations import IS_FLAT, Op
from jaxsqp.linalg.sparse import ranges

# Edges go through a loop in Python in blocks of this many, so that their lists stay small.
BLOCK = 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class Callee:
    """A JAX function that takes vectors of the lengths `arguments`, and returns vectors of the lengths `results`."""

    function: Callable[..., Sequence[Array]]
    arguments: tuple[int, ...]
    results: tuple[int, ...]


class Graph(NamedTuple):
    """Node k reads `operands[starts[k]:starts[k + 1]]`, which all have lower numbers. Each of those reads is an *edge*.

    Attributes:
        sizes: the length of each input vector. Their entries are the first nodes.
        operations: the `Op` of each node.
        weights: one for each edge, which is 1 unless a sum reads it.
        constants: one for each node: the value of a constant, and for most other nodes 0.
        outputs: the nodes whose values are wanted.
    """

    sizes: tuple[int, ...]
    operations: np.ndarray
    starts: np.ndarray
    operands: np.ndarray
    weights: np.ndarray
    constants: np.ndarray
    outputs: np.ndarray
    callees: tuple[Callee, ...] = ()

    @property
    def size(self) -> int:
        return self.operations.size

    def arities(self) -> np.ndarray:
        return np.diff(self.starts)

    def readers(self) -> np.ndarray:
        """The node of each edge."""
        return np.repeat(np.arange(self.size, dtype=np.int32), self.arities())

    def slots(self) -> np.ndarray:
        """The place of each edge among those of its node."""
        return np.arange(self.operands.size) - np.repeat(self.starts[:-1], self.arities())

    def edges_of(self, nodes: np.ndarray) -> np.ndarray:
        return ranges(self.starts[nodes], self.starts[nodes + 1] - self.starts[nodes])

    def passes_derivative(self) -> np.ndarray:
        """A mask of the edges along which a derivative flows."""
        passes = np.repeat(~IS_FLAT[self.operations], self.arities())
        passes[self.starts[:-1][self.operations == Op.SELECT]] = False
        return passes

    def ancestors(self, nodes: np.ndarray, edges: Any = slice(None)) -> np.ndarray:
        """A mask of these nodes and of all that they read, by way of these edges."""
        return reached(self.readers()[edges], self.operands[edges], nodes, self.size)

    def descendants(self, nodes: np.ndarray, edges: Any = slice(None)) -> np.ndarray:
        """A mask of these nodes and of all that read them, by way of these edges."""
        return reached(self.operands[edges], self.readers()[edges], nodes, self.size)

    def heights(self, edges: Any = slice(None)) -> np.ndarray:
        """For each node, the length of the longest path of these edges that begins at it."""
        readers, operands = self.readers()[edges], self.operands[edges]
        has_edges = np.zeros(self.size, bool)
        has_edges[readers] = True
        heights, inner = has_edges.astype(int).tolist(), has_edges[operands]
        for reader, operand in in_turn(readers[inner], operands[inner]):
            if heights[operand] >= heights[reader]:
                heights[reader] = heights[operand] + 1
        return np.array(heights, np.int64)

    def subgraph(self, nodes: np.ndarray) -> "Graph":
        """These nodes alone, in this order. They must hold the inputs, the outputs and all that they read."""
        numbers, edges = np.zeros(self.size, np.int32), self.edges_of(nodes)
        numbers[nodes] = np.arange(nodes.size)
        return self._replace(
            operations=self.operations[nodes],
            starts=starts_of(self.arities()[nodes]),
            operands=numbers[self.operands[edges]],
            weights=self.weights[edges],
            constants=self.constants[nodes],
            outputs=numbers[self.outputs],
        )

    def pruned(self) -> "Graph":
        """Without the nodes that no output needs."""
        is_needed = self.ancestors(self.outputs)
        is_needed[: sum(self.sizes)] = True
        return self if is_needed.all() else self.subgraph(np.flatnonzero(is_needed))

    def with_edges(self, readers: np.ndarray, operands: np.ndarray, weights: np.ndarray) -> "Graph":
        """With these edges in place of its own. Those of one node keep their order."""
        order, arities = np.argsort(readers, kind="stable"), np.bincount(readers, minlength=self.size)
        return self._replace(starts=starts_of(arities), operands=operands[order], weights=weights[order])

    def places_of_results(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For nodes of `Op.RESULT`: which of its call's vectors each is in, where in that, and that vector's length."""
        lengths = [length for callee in self.callees for length in callee.results]
        ends, firsts = starts_of(lengths), starts_of([len(callee.results) for callee in self.callees])
        first = firsts[self.constants[self.operands[self.starts[nodes]]].astype(int)]
        entries = ends[first] + self.constants[nodes].astype(int)
        vectors = np.searchsorted(ends, entries, "right") - 1
        return vectors - first, entries - ends[vectors], np.diff(ends)[vectors]


def starts_of(counts: Any) -> np.ndarray:
    """Where each of these pieces begins if they are put in a row, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def pieces(array: Any, counts: Any) -> list[Any]:
    """The array, cut along its last axis into pieces of these lengths."""
    return [array[..., start:end] for start, end in itertools.pairwise(starts_of(counts).tolist())]


def in_turn(*arrays: np.ndarray) -> Iterator[tuple[int, ...]]:
    """`zip` of arrays, as Python's numbers. It is for the passes in which each node needs the one before."""
    blocks = (slice(start, start + BLOCK) for start in range(0, arrays[0].size, BLOCK))
    return itertools.chain.from_iterable(zip(*(a[block].tolist() for a in arrays), strict=True) for block in blocks)


def mixed(*columns: np.ndarray) -> np.ndarray:
    """A hash of each row. Its multiplier is 2⁶⁴ over the golden ratio (Knuth, volume 3, section 6.4)."""
    total = np.zeros(np.shape(columns[0]), np.uint64)
    for column in columns:
        total = (total + column.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(32)
    return total


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, in order; and for each row, the place of its first among those."""
    hashes = mixed(table, np.arange(table.shape[1])).sum(axis=1)
    _, firsts, which = np.unique(hashes, return_index=True, return_inverse=True)
    firsts = np.where((table == table[firsts[which]]).all(axis=1), firsts[which], np.arange(len(table)))
    return np.unique(firsts, return_inverse=True)


class Builder:
    """Adds nodes, mostly whole arrays at a time. Each method returns the new nodes.

    Attributes:
        inputs: the nodes of each input vector.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        self._sizes, self.size = tuple(sizes), 0
        self._parts: list[tuple[np.ndarray, ...]] = []
        # Single nodes wait in lists, since NumPy takes many times as long for each.
        self._single: list[tuple[int, int, float]] = []
        self._single_operands: list[int] = []
        self._callees: dict[Callee, int] = {}
        self.inputs = pieces(self.add(Op.INPUT, np.zeros(sum(sizes), int), []), sizes)

    @classmethod
    def continuing(cls, graph: Graph) -> "Builder":
        """A builder that already holds this graph's nodes, under the same numbers."""
        builder = cls(graph.sizes)
        builder.inline(graph, np.arange(sum(graph.sizes))[None])
        return builder

    def add(self, operations: Any, arities: Any, operands: Any, weights: Any = 1.0, constants: Any = 0.0) -> np.ndarray:
        """A node for each of the `arities`, with all their operands in a row. The other arguments may be scalars."""
        self._store_single()
        self._store(operations, arities, operands, weights, constants)
        self.size += len(arities)
        return np.arange(self.size - len(arities), self.size, dtype=np.int32)

    def add_one(self, operation: Op, operands: Sequence[int] = (), constant: float = 0.0) -> int:
        self._single.append((operation, len(operands), constant))
        self._single_operands += operands
        self.size += 1
        return self.size - 1

    def _store(self, operations: Any, arities: Any, operands: Any, weights: Any, constants: Any) -> None:
        arities, operands = np.array(arities, np.int64), np.array(operands, np.int32).ravel()
        of_nodes = np.full(arities.size, operations, np.uint8), arities, np.full(arities.size, constants, float)
        self._parts.append((*of_nodes, operands, np.full(operands.size, weights, float)))

    def _store_single(self) -> None:
        if self._single:
            operations, arities, constants = zip(*self._single, strict=True)
            self._store(operations, arities, self._single_operands, 1.0, constants)
            self._single, self._single_operands = [], []

    def constants(self, values: Any) -> np.ndarray:
        nodes = self.add(Op.CONSTANT, np.zeros(np.size(values), int), [], constants=np.ravel(values))
        return nodes.reshape(np.shape(values))

    def apply(self, operation: Op, *operands: Any) -> np.ndarray:
        """The operation, entry by entry, on arrays of nodes that are broadcast."""
        table = np.stack(np.broadcast_arrays(*operands), axis=-1)
        shape = table.shape[:-1]
        return self.add(operation, np.full(math.prod(shape), len(operands)), table).reshape(shape)

    def reduce(self, operation: Op, counts: Any, operands: Any, weights: Any = 1.0) -> np.ndarray:
        """A sum, minimum or maximum of each so many of the operands."""
        return self.add(operation, counts, operands, weights)

    def call(self, callee: Callee, arguments: np.ndarray) -> np.ndarray:
        """A row of results for each row of arguments."""
        copies, count = len(arguments), sum(callee.results)
        calls = self.add(Op.CALL, np.full(copies, arguments.shape[1]), arguments, constants=self._number(callee))
        places = np.tile(np.arange(count), copies)
        results = self.add(Op.RESULT, np.ones(places.size, int), np.repeat(calls, count), constants=places)
        return results.reshape(copies, count)

    def inline(self, graph: Graph, arguments: np.ndarray) -> np.ndarray:
        """A copy of the graph for each row of nodes that stand for its inputs. Returns a row of outputs for each."""
        copies, first = len(arguments), sum(graph.sizes)
        own = self.size + np.arange(copies * (graph.size - first)).reshape(copies, graph.size - first)
        numbers, constants = np.hstack([arguments, own]), graph.constants.copy()
        calls = graph.operations == Op.CALL
        constants[calls] = np.array(list(map(self._number, graph.callees)))[constants[calls].astype(int)]
        self.add(
            np.tile(graph.operations[first:], copies),
            np.tile(graph.arities()[first:], copies),
            numbers[:, graph.operands],
            np.tile(graph.weights, copies),
            np.tile(constants[first:], copies),
        )
        return numbers[:, graph.outputs]

    def _number(self, callee: Callee) -> int:
        return self._callees.setdefault(callee, len(self._callees))

    def graph(self, outputs: Any) -> Graph:
        self._store_single()
        operations, arities, constants, operands, weights = map(np.concatenate, zip(*self._parts, strict=True))
        outputs, callees = np.asarray(outputs, np.int32), tuple(self._callees)
        return Graph(self._sizes, operations, starts_of(arities), operands, weights, constants, outputs, callees)
