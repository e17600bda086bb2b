"""A grouped graph as a list of steps on vectors, which is made once and can be traced any number of times."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.importer.graph import Callee, Graph, distinct_rows, pieces, starts_of
from jaxsqp.importer.kinds import is_by_slots
from jaxsqp.importer.operations import FORMULAS, IS_LOGICAL, Op
from jaxsqp.linalg.sparse import add_at, distinct, take

# Long sums become a product of matrices from this many terms in each, and this many sums of the same operands.
DENSE_TERMS, DENSE_ROWS = 16, 4
# Marks a node that is in no vector.
CONSTANT = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Read:
    """The entries `places` of these vectors and then these constants, all in a row."""

    vectors: list[int]
    constants: np.ndarray
    places: np.ndarray


class Step(NamedTuple):
    """`compute` takes the dtype and what was read, and returns the next vectors."""

    compute: Callable[..., Sequence[Any]]
    reads: list[Read]


class Program:
    """A function from the graph's input vectors to a list of its output vectors, which have these lengths."""

    def __init__(self, graph: Graph, groups: list[np.ndarray], lengths: Sequence[int]) -> None:
        planner = _Planner(graph)
        self._steps = [step for nodes in groups if (step := planner.step(nodes))]
        self._outputs = list(map(planner.read, pieces(graph.outputs, lengths)))

    def __call__(self, *inputs: Any) -> list[Array]:
        dtype = jnp.result_type(*inputs, float)
        vectors: list[Any] = [jnp.asarray(each, dtype) for each in inputs]
        # What two steps read alike is one array, which is how presolve recognises where(u > 0, u, -u).
        fetch = functools.cache(lambda read: _fetched(read, vectors, dtype))
        for compute, reads in self._steps:
            vectors += compute(dtype, *map(fetch, reads))
        return [jnp.asarray(_as_numbers(fetch(read), dtype)) for read in self._outputs]


def _fetched(read: Read, vectors: list[Any], dtype: np.dtype) -> Any:
    parts = [vectors[k] for k in read.vectors]
    if not parts:
        return read.constants.astype(dtype)[read.places]
    if len(parts) > 1 or read.constants.size:
        parts = [_as_numbers(each, dtype) for each in (*parts, read.constants) if each.size]
    whole, places = lax.concatenate(parts, 0), read.places
    first, stride = int(places[0]), int(places[-1] - places[0]) // max(places.size - 1, 1)
    if stride < 0 or (places != first + stride * np.arange(places.size)).any():
        return take(whole, places)
    if stride == 1 and places.size == whole.size:
        return whole
    found = whole if whole.size == 1 else lax.slice(whole, [first], [int(places[-1]) + 1], [max(stride, 1)])
    return found if found.size == places.size else lax.broadcast_in_dim(found, places.shape, [0])


def _as_numbers(vector: Any, dtype: np.dtype) -> Any:
    """A vector of conditions is kept as booleans."""
    return vector if vector.dtype == dtype else vector.astype(dtype)


def _compact(values: Any) -> Any:
    """Constants that are all equal as one number, from which presolve can tell that max(u, 0) has a floor."""
    is_uniform = isinstance(values, np.ndarray) and (values == values.flat[0]).all()
    return values.flat[0] if is_uniform else values


def _scaled(values: Any, weights: np.ndarray, dtype: np.dtype) -> Any:
    values = _as_numbers(values, dtype)
    return values if (weights == 1).all() else values * _compact(weights.astype(dtype))


def _entrywise(operation: Op, formula: Callable[..., Any], dtype: np.dtype, *operands: Any) -> list[Any]:
    conditions = len(operands) if IS_LOGICAL[operation] else int(operation == Op.SELECT)
    given = [each if each.dtype == bool else each != 0 for each in operands[:conditions]]
    given += [_as_numbers(each, dtype) for each in operands[conditions:]]
    is_constant = all(isinstance(each, np.ndarray) for each in given)
    return [formula(*(given if is_constant else map(_compact, given)))]


def _sums_by_slots(weights: np.ndarray, dtype: np.dtype, *terms: Any) -> list[Any]:
    total = _scaled(terms[0], weights[0], dtype)
    for values, factors in zip(terms[1:], weights[1:], strict=True):
        is_difference = (factors == -1).all()
        term = _scaled(values, -factors if is_difference else factors, dtype)
        total = total - term if is_difference else total + term
    return [jnp.asarray(total)]


def _sums_of_table(weights: np.ndarray, axis: int, dtype: np.dtype, terms: Any) -> list[Any]:
    return [jnp.sum(_scaled(terms, weights.ravel(), dtype).reshape(weights.shape), axis)]


def _sums_of_segments(weights: np.ndarray, counts: np.ndarray, dtype: np.dtype, terms: Any) -> list[Any]:
    if not weights.size:
        return [jnp.zeros(counts.size, dtype)]
    return [add_at(counts.size, np.repeat(np.arange(counts.size), counts), jnp.asarray(_scaled(terms, weights, dtype)))]


def _product(matrix: np.ndarray, dtype: np.dtype, columns: Any) -> list[Any]:
    """The matrix times each of the columns, one after another."""
    columns = _as_numbers(columns, dtype).reshape(-1, matrix.shape[1])
    return [jnp.matmul(columns, matrix.T.astype(dtype), precision="highest").ravel()]


def _extremes(operation: Op, shape: tuple[int, int], dtype: np.dtype, terms: Any) -> list[Any]:
    return [(jnp.min if operation == Op.MIN else jnp.max)(_as_numbers(terms, dtype).reshape(shape), axis=1)]


def _calls(callee: Callee, copies: int, dtype: np.dtype, *arguments: Any) -> list[Any]:
    """An argument that all the copies share is given only once."""
    arguments = tuple(jnp.asarray(_as_numbers(each, dtype)) for each in arguments)
    if copies == 1:
        return list(callee.function(*arguments))
    axes = [None if each.size == length else 0 for each, length in zip(arguments, callee.arguments, strict=True)]
    rows = [each if axis is None else each.reshape(copies, -1) for each, axis in zip(arguments, axes, strict=True)]
    return [each.ravel() for each in jax.vmap(callee.function, axes, axis_size=copies)(*rows)]


class _Planner:
    """Knows the vector and the place in it of each node whose step has been made."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._arities, self._lengths = graph, graph.arities(), list(graph.sizes)
        self._vectors, self._places = np.full(graph.size, CONSTANT), np.zeros(graph.size, np.int64)
        for k, nodes in enumerate(pieces(np.arange(sum(graph.sizes)), graph.sizes)):
            self._vectors[nodes], self._places[nodes] = k, np.arange(nodes.size)
        self._reads: dict[bytes, Read] = {}

    def read(self, nodes: np.ndarray, constants: np.ndarray | None = None) -> Read:
        """`constants` replaces the values of those nodes that are constants."""
        nodes = nodes.ravel()
        if constants is not None:
            return self._new_read(nodes, constants.ravel())
        if (key := nodes.tobytes()) not in self._reads:
            self._reads[key] = self._new_read(nodes, self._graph.constants[nodes])
        return self._reads[key]

    def _new_read(self, nodes: np.ndarray, constants: np.ndarray) -> Read:
        vectors = self._vectors[nodes]
        is_constant = vectors == CONSTANT
        sources = distinct(vectors[~is_constant])
        starts = starts_of([self._lengths[k] for k in sources])
        places = starts[np.searchsorted(sources, vectors)] + self._places[nodes]
        places[is_constant] = starts[-1] + np.arange(np.count_nonzero(is_constant))
        return Read(sources.tolist(), constants[is_constant], places.astype(np.int32))

    def step(self, nodes: np.ndarray) -> Step | None:
        """That of the next group. Results need none, since their call has computed them."""
        graph, counts = self._graph, self._arities[nodes]
        operation, edges = Op(graph.operations[nodes[0]]), graph.edges_of(nodes)
        operands = graph.operands[edges]
        if operation == Op.RESULT:
            vectors, places, lengths = graph.places_of_results(nodes)
            self._vectors[nodes] = self._vectors[operands] + vectors
            self._places[nodes] = self._places[operands] * lengths + places
            return None
        self._vectors[nodes], self._places[nodes] = len(self._lengths), np.arange(nodes.size)
        if operation == Op.CALL:
            return self._calls(graph.callees[int(graph.constants[nodes[0]])], operands.reshape(nodes.size, counts[0]))
        self._lengths.append(nodes.size)
        if operation == Op.SUM:
            return self._sums(nodes, operands, graph.weights[edges])
        table = operands.reshape(nodes.size, counts[0])
        if operation in (Op.MIN, Op.MAX) and counts[0] != 2:
            return Step(functools.partial(_extremes, operation, table.shape), [self.read(table)])
        formula = FORMULAS.get(operation) or functools.partial(lax.integer_pow, y=int(graph.constants[nodes[0]]))
        return Step(functools.partial(_entrywise, operation, formula), list(map(self.read, table.T)))

    def _calls(self, callee: Callee, operands: np.ndarray) -> Step:
        copies, arguments = len(operands), pieces(operands, callee.arguments)
        self._lengths += [copies * length for length in callee.results]
        reads = [self.read(each[0] if (each == each[0]).all() else each) for each in arguments]
        return Step(functools.partial(_calls, callee, copies), reads)

    def _sums(self, nodes: np.ndarray, operands: np.ndarray, weights: np.ndarray) -> Step:
        counts = self._arities[nodes]
        if not operands.size or (counts != counts[0]).any():
            return Step(functools.partial(_sums_of_segments, weights, counts), [self.read(operands)])
        operands, weights = operands.reshape(nodes.size, -1), weights.reshape(nodes.size, -1)
        if not is_by_slots(Op.SUM, counts):
            dense = self._dense_product(nodes, operands, weights)
            return dense or Step(functools.partial(_sums_of_table, weights, 1), [self.read(operands)])
        vectors = self._vectors[operands]
        if counts[0] > 2 and ((vectors != vectors[0]).any() or (vectors == vectors[0, 0]).all()):
            return Step(functools.partial(_sums_of_table, weights.T, 0), [self.read(operands.T)])
        return Step(functools.partial(_sums_by_slots, weights.T), list(map(self.read, operands.T)))

    def _dense_product(self, nodes: np.ndarray, operands: np.ndarray, weights: np.ndarray) -> Step | None:
        """A step for sums that are most of the pairs of some rows of weights and some columns of operands."""
        if operands.shape[1] < DENSE_TERMS or len(operands) < DENSE_ROWS:
            return None
        # A constant term counts as a weight of the operand 1.
        is_constant = self._vectors[operands] == CONSTANT
        weights = np.where(is_constant, weights * self._graph.constants[operands], weights)
        columns, column_of = distinct_rows(np.where(is_constant, CONSTANT, operands))
        if DENSE_ROWS * columns.size > nodes.size:
            return None
        rows, row_of = distinct_rows(weights.view(np.int64))
        if rows.size * columns.size > 2 * nodes.size:
            return None
        self._lengths[-1], self._places[nodes] = rows.size * columns.size, column_of * rows.size + row_of
        read = self.read(operands[columns], np.ones(operands[columns].shape))
        return Step(functools.partial(_product, weights[rows]), [read])
