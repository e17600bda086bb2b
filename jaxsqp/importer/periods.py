"""Finding the stretches of a graph that are a loop written out, such as the steps of a simulation.

Nodes that do the same operations on the inputs, all the way down, are first put side by side as one *class*. What every
step computes from the inputs alone then comes before the loop, and copies of a whole loop advance together. A loop is
a stretch of classes whose operations repeat, and whose operands are either a fixed distance back or before the stretch.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsqp.expression.nodes import reached
from jaxsqp.importer.graph import Graph, in_turn, mixed
from jaxsqp.importer.kinds import formulas_of
from jaxsqp.importer.operations import Op

# A loop must have so many iterations, and stand for so many classes. Less compiles as quickly written out.
LEAST_ITERATIONS, LEAST_CLASSES = 4, 32
# An iteration may read those up to this far before it.
LONGEST_LAG = 64
# The search looks at so many places, and at each tries so many periods, which it finds by so many operations in a row.
MOST_PLACES, MOST_PERIODS, MATCHED = 64, 64, 32
# Of so many equal parts of the classes, an iteration's results are read in a few: its own, the next, and one or two
# with costs and constraints.
PARTS, FEW_PARTS = 32, 4
# So many places are tried for the start of a loop.
STARTS = 9


class Loop(NamedTuple):
    """Iteration k is the `period` nodes from `start + k * period` on.

    Attributes:
        distances: for each edge of an iteration, how far back it reads; or 0 if it always reads before the loop.
            Where that distance leads out of the loop, the edge reads a start value, which may lie anywhere before it.
    """

    start: int
    period: int
    iterations: int
    distances: np.ndarray

    @property
    def is_relative(self) -> np.ndarray:
        return self.distances > 0

    @property
    def end(self) -> int:
        return self.start + self.period * self.iterations

    def edges(self, graph: Graph) -> np.ndarray:
        """A row for each iteration."""
        return np.arange(graph.starts[self.start], graph.starts[self.end]).reshape(self.iterations, -1)


def find_loops(graph: Graph) -> tuple[Graph, list[Loop]]:
    """The graph with its nodes in the order of their classes, and its loops, which do not overlap."""
    hashes = mixed(formulas_of(graph), graph.arities()).tolist()
    for reader, operand in in_turn(graph.readers(), graph.operands):
        hashes[reader] = hash((hashes[reader], hashes[operand]))
    _, firsts, classes = np.unique(hashes, return_index=True, return_inverse=True)
    classes = np.argsort(np.argsort(firsts))[classes]
    places = np.where(_is_before_loops(graph, classes)[classes], classes, firsts.size + classes)
    ordered = graph.subgraph(np.argsort(places, kind="stable"))
    if (ordered.operands >= ordered.readers()).any():  # Only two equal hashes could do this.
        return graph, []
    return ordered, list(_Search(ordered, np.unique(places, return_counts=True)[1]).loops())


def _is_before_loops(graph: Graph, classes: np.ndarray) -> np.ndarray:
    """A mask of the inputs' classes, of those that are read all over the graph, and of what these need.

    They would otherwise lie within a loop's first iteration, which then could not be part of the loop.
    """
    count, readers, operands = classes.max() + 1, classes[graph.readers()], classes[graph.operands]
    parts = np.zeros(count, np.int64)
    np.bitwise_or.at(parts, operands, 1 << (PARTS * readers // count))
    is_shared = np.bitwise_count(parts) > FEW_PARTS
    is_shared[classes[: sum(graph.sizes)]] = True
    return reached(readers, operands, np.flatnonzero(is_shared), count)


def _agreeing(agrees: np.ndarray, place: int) -> tuple[int, int]:
    """The ends of the range of true entries around this place."""
    breaks = np.concatenate([[-1], np.flatnonzero(~agrees), [agrees.size]])
    after = np.searchsorted(breaks, place)
    return int(breaks[after - 1]) + 1, int(breaks[after])


class _Edges(NamedTuple):
    """Those of a stretch that may be a loop. A relative one is `expected` to read the node at its fixed distance."""

    readers: np.ndarray
    operands: np.ndarray
    is_relative: np.ndarray
    expected: np.ndarray

    def between(self, first: int, last: int | None) -> "_Edges":
        return _Edges(*(each[first:last] for each in self))

    def last_outside(self) -> int:
        """The last node that is read at no fixed distance, which must come before the loop."""
        return int(self.operands[~self.is_relative].max(initial=-1))

    def may_begin_at(self, start: int) -> bool:
        """Whether, for each node that is expected before this one, all the edges read one and the same start value."""
        edges = self.between(int(np.searchsorted(self.readers, start)), None)
        operands, expected = edges.operands[edges.is_relative], edges.expected[edges.is_relative]
        is_start = expected < start
        if edges.last_outside() >= start or not np.where(is_start, operands < start, operands == expected).all():
            return False
        pairs = expected[is_start].astype(np.int64) << 32 | operands[is_start]
        return np.unique(pairs).size == np.unique(expected[is_start]).size


class _Search:
    def __init__(self, graph: Graph, sizes: np.ndarray) -> None:
        """`sizes` has the number of nodes in each class."""
        self._graph, self._readers = graph, graph.readers()
        self._firsts = np.concatenate([[0], np.cumsum(sizes)])
        heads = self._firsts[:-1]
        columns = np.stack([formulas_of(graph)[heads], graph.arities()[heads], sizes])
        order = np.lexsort(columns)
        self._tokens = np.zeros(sizes.size, np.int64)
        self._tokens[order[1:]] = np.cumsum(np.diff(columns[:, order]).any(axis=0))

    def loops(self) -> Iterator[Loop]:
        """Each place lies in a range of classes. What its loop leaves of that is searched later."""
        waiting, places = collections.deque([(0, self._tokens.size)]), 0
        while waiting and places < MOST_PLACES:
            first, last = waiting.popleft()
            if last - first < LEAST_CLASSES:
                continue
            places += 1
            loop = self._longest_at(first, first + (last - first) // 3, last)
            before, after = ((first + last) // 2,) * 2 if loop is None else self._classes_of(loop)
            waiting += [(first, before), (after, last)]
            if loop is not None and self._is_recurrence(loop) and self._repeats_calls(loop):
                yield loop

    def _classes_of(self, loop: Loop) -> tuple[int, int]:
        """The first class that it touches, and the one after its last."""
        before = np.searchsorted(self._firsts, loop.start, "right") - 1
        return int(before), int(np.searchsorted(self._firsts, loop.end))

    def _longest_at(self, first: int, place: int, last: int) -> Loop | None:
        tokens, best = self._tokens, None
        periods = np.arange(1, (last - place) // 2 + 1)
        for k in range(min(MATCHED, (last - place) // 2)):
            periods = periods[tokens[place + k + periods] == tokens[place + k]]
        for _ in range(MOST_PERIODS):
            if not periods.size:
                break
            period, periods = int(periods[0]), periods[1:]
            start, end = _agreeing(tokens[first : last - period] == tokens[first + period : last], place - first)
            start, end = first + start, first + end + period
            if end < place + 2 * period or end - start < max(LEAST_CLASSES, LEAST_ITERATIONS * period):
                continue
            if (loop := self._loop(*self._firsts[[start, place, place + period, end]].tolist())) is None:
                continue
            before, after = self._classes_of(loop)
            if after - before >= LEAST_CLASSES and (best is None or loop.end - loop.start > best.end - best.start):
                # A period that ends inside this loop is a multiple of its own. A longer one may be an outer loop's.
                best, periods = loop, periods[place + periods >= after]
        return best

    def _loop(self, start: int, model: int, following: int, end: int) -> Loop | None:
        """Among nodes whose operations repeat, those that read as the iteration from `model` on does."""
        graph, period = self._graph, following - model
        first_edge, first_of_model = graph.starts[start], graph.starts[model]
        count = graph.starts[following] - first_of_model
        if not count:
            return None
        readers, operands = (each[first_edge : graph.starts[end]] for each in (self._readers, graph.operands))
        place, distances = first_of_model - first_edge, readers - operands
        own, later = distances[place : place + count], distances[place + count : place + 2 * count]
        is_relative = (own == later) & (own <= LONGEST_LAG * period) & (operands[place : place + count] >= start)

        columns = (np.arange(readers.size) - place) % count
        edges = _Edges(readers, operands, is_relative[columns], readers - own[columns])
        left, right = _agreeing(np.where(edges.is_relative, operands == edges.expected, operands < model), place)
        if right == place:
            return None
        end, edges = readers[right] if right < readers.size else end, edges.between(0, right)
        # From here on every iteration reads as the model does. The loop may begin earlier if only start values differ.
        regular = max(readers[left - 1] + 1 if left else start, edges.between(left, right).last_outside() + 1)
        tried = np.linspace(max(start, regular - 2 * period), regular, STARTS)
        *earlier, regular = np.unique(self._firsts[np.searchsorted(self._firsts, tried)])
        start = next((each for each in earlier if edges.may_begin_at(each)), regular)
        while start < end and graph.operations[start] == Op.RESULT:
            start += 1
        iterations = (end - start) // period
        if iterations < LEAST_ITERATIONS or own[is_relative].max(initial=0) > (iterations - 1) * period:
            return None
        distances = np.roll(np.where(is_relative, own, 0), first_of_model - graph.starts[start])
        return Loop(int(start), period, int(iterations), distances)

    def _is_recurrence(self, loop: Loop) -> bool:
        """Whether its paths grow with the iterations. If not, these are copies of a formula, and need no loop."""
        heights = self._graph.heights(loop.edges(self._graph)[:, loop.is_relative].ravel())
        deepest = heights[loop.start : loop.end].reshape(loop.iterations, -1).max(axis=1)
        return bool(deepest[-1] > deepest[loop.iterations // 2])

    def _repeats_calls(self, loop: Loop) -> bool:
        """Whether every iteration takes the same results from its calls, and no others: a call cannot be handed on."""
        places = self._graph.constants[loop.start : loop.end].reshape(loop.iterations, -1)
        results = np.flatnonzero(self._graph.operations == Op.RESULT)
        both = np.stack([results, self._graph.operands[self._graph.starts[results]]])
        iterations = np.clip((both - loop.start) // loop.period, -1, loop.iterations)
        return bool((places == places[0]).all() and (iterations[0] == iterations[1]).all())
