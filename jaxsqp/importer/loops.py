"""Replacing each loop that is written out by a call of `lax.scan`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxsqp.importer.graph import Builder, Callee, Graph, distinct_rows, pieces
from jaxsqp.importer.kinds import inputs_needed
from jaxsqp.importer.operations import Op
from jaxsqp.importer.periods import Loop, find_loops
from jaxsqp.linalg.sparse import distinct

Translate = Callable[[Graph, Sequence[int]], Callable[..., list[Array]]]


def with_loops(graph: Graph, translate: Translate) -> Graph:
    """`translate` makes the function of a loop's body."""
    ordered, loops = find_loops(graph)
    if not loops:
        return graph
    builder, needs = Builder.continuing(ordered), inputs_needed(ordered)
    numbers, places = np.arange(ordered.size), [np.arange(ordered.size)]
    for loop in loops:
        size = builder.size
        replaced, results = _Scan(ordered, loop, needs).add_to(builder, translate)
        numbers[replaced] = results
        places.append(np.full(builder.size - size, loop.start))

    graph = builder.graph(numbers[ordered.outputs])
    graph = graph._replace(operands=np.append(numbers, np.arange(ordered.size, graph.size))[graph.operands])
    is_needed = graph.ancestors(np.append(graph.outputs, np.arange(sum(graph.sizes))))
    order = np.argsort(np.concatenate(places), kind="stable")
    return graph.subgraph(order[is_needed[order]])


def _by_needs(needs: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """An order that puts entries with the same needs together, and how many each such vector has.

    A parameter that shared a vector with a variable would count as one, and its products would not be linear.
    """
    return np.argsort(needs, kind="stable"), np.unique(needs, return_counts=True)[1].tolist()


class _Scan:
    """The body takes the carries, then what all iterations share, then a row of what differs between them.

    A node of an iteration is given by its *offset* from that iteration's start, which is negative for a carry.
    """

    def __init__(self, graph: Graph, loop: Loop, needs: np.ndarray) -> None:
        self._graph, self._loop, self._needs = graph, loop, needs
        edges = loop.edges(graph)
        self._operands, self._weights = graph.operands[edges], graph.weights[edges]
        self._readers = np.repeat(np.arange(loop.period), graph.arities()[loop.start : loop.start + loop.period])
        self._offsets = (self._readers - loop.distances)[loop.is_relative]

        # What is read several iterations later is handed on through each of those between.
        offsets = self._offsets + loop.period * np.arange(1 - self._offsets.min() // loop.period)[:, None]
        carried, firsts = np.unique(offsets[offsets < 0], return_index=True)
        start_values = self._operands[: len(offsets), loop.is_relative][offsets < 0][firsts]
        order, self._carry_sizes = _by_needs(needs[start_values] | needs[loop.end + carried])
        self._carried, self._start_values = carried[order], start_values[order]

        read = np.concatenate([graph.operands[graph.starts[loop.end] :], graph.outputs])
        kept = distinct((read[(read >= loop.start) & (read < loop.end)] - loop.start) % loop.period)
        order, self._kept_sizes = _by_needs(needs[loop.end - loop.period + kept])
        self._kept = kept[order]

    def add_to(self, builder: Builder, translate: Translate) -> tuple[np.ndarray, np.ndarray]:
        """Add the call. Returns the nodes that are read after the loop, and the results that replace them."""
        graph, loop = self._graph, self._loop
        outer = self._operands[:, ~loop.is_relative]
        # What is read before the loop becomes an argument, with a column for each edge, unless it is always one number.
        is_constant = (graph.operations[outer] == Op.CONSTANT).all(axis=0)
        is_literal = is_constant & (graph.constants[outer] == graph.constants[outer[0]]).all(axis=0)
        # A weight that differs between iterations becomes a factor.
        is_weighted = (self._weights != self._weights[0]).any(axis=0)
        factors = builder.constants(self._weights[:, is_weighted])
        columns = np.hstack([outer[:, ~is_literal], factors])
        needs = np.pad(np.bitwise_or.reduce(self._needs[outer[:, ~is_literal]]), (0, factors.shape[1]))

        # Equal columns are passed once. Those that all iterations share come first, and are passed as one row.
        firsts, which = distinct_rows(columns.T)
        columns, differs = columns[:, firsts], (columns[:, firsts] != columns[0, firsts]).any(axis=0)
        order, sizes = _by_needs(differs.astype(np.int64) << 32 | needs[firsts])
        vectors, n_shared = pieces(columns[:, order], sizes), distinct(needs[firsts][~differs]).size

        body = Builder([*self._carry_sizes, *sizes])
        given = self._carried.size + np.argsort(order)[which]
        outside = np.empty(outer.shape[1], np.int64)
        outside[is_literal] = body.constants(graph.constants[outer[0, is_literal]])
        outside[~is_literal], factors = pieces(given, [given.size - factors.shape[1], factors.shape[1]])
        step = translate(self._body(body, outside, is_weighted, factors), [*self._carry_sizes, *self._kept_sizes])

        arguments = pieces(self._start_values, self._carry_sizes)
        arguments += [each[0] for each in vectors[:n_shared]] + [each.ravel() for each in vectors[n_shared:]]
        function = functools.partial(_scan, step, loop.iterations, len(self._carry_sizes), n_shared)
        lengths = tuple(loop.iterations * size for size in self._kept_sizes)
        results = builder.call(Callee(function, tuple(map(len, arguments)), lengths), np.concatenate(arguments)[None])
        kept = loop.start + loop.period * np.arange(loop.iterations)[:, None] + self._kept
        return np.concatenate([each.ravel() for each in pieces(kept, self._kept_sizes)]), results[0]

    def _body(self, body: Builder, outside: np.ndarray, is_weighted: np.ndarray, factors: np.ndarray) -> Graph:
        """`outside` has a node for each edge that reads before the loop, and `factors` for each weighted one."""
        graph, loop, leaves = self._graph, self._loop, body.size
        nodes = np.arange(loop.start, loop.start + loop.period)
        # This is indexed by offsets, so the carries are counted from its end.
        numbers = leaves + factors.size + np.arange(loop.period - self._carried.min())
        numbers[self._carried] = np.arange(self._carried.size)

        operands = np.empty(loop.is_relative.size, np.int64)
        operands[loop.is_relative], operands[~loop.is_relative] = numbers[self._offsets], outside
        operands[is_weighted] = body.apply(Op.MUL, factors, operands[is_weighted])
        arities, weights = graph.arities()[nodes], np.where(is_weighted, 1.0, self._weights[0])
        body.add(graph.operations[nodes], arities, operands, weights, graph.constants[nodes])
        outputs = numbers[np.append(self._carried + loop.period, self._kept)]
        order = leaves + np.argsort(np.append(self._readers[is_weighted], nodes - loop.start), kind="stable")
        return body.graph(outputs)._replace(callees=graph.callees).subgraph(np.append(np.arange(leaves), order))


def _scan(step: Callable[..., list[Array]], length: int, n_carries: int, n_shared: int, *arguments: Array) -> Any:
    shared, rows = arguments[n_carries : n_carries + n_shared], arguments[n_carries + n_shared :]

    def iterate(carries: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        found = step(*carries, *shared, *row)
        return found[:n_carries], found[n_carries:]

    _, kept = lax.scan(iterate, list(arguments[:n_carries]), [each.reshape(length, -1) for each in rows], length)
    return [each.ravel() for each in kept]
