"""Finding the stretches of a graph that are a loop written out, such as the steps of a simulation.

Nodes that do the same operations on the inputs, all the way down, are first put side by side as one *class*. What every
step computes from the inputs alone then comes before the loop, and copies of a whole loop advance together. A loop is
a stretch of classes whose operations repeat, and whose operands are either a fixed distance back or before the stretch.
"""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsqp.importer.graph import Graph, in_turn, mixed
from jaxsqp.importer.kinds import formulas_of
from jaxsqp.importer.operations import Op

# A loop must have so many iterations, and stand for so many classes. Less compiles as quickly written out.
LEAST_ITERATIONS, LEAST_CLASSES = 4, 64
# An iteration may read those up to this far before it.
LONGEST_LAG = 64
# The search looks at so many places, and at each tries so many periods, which it finds by so many operations in a row.
MOST_PLACES, MOST_PERIODS, MATCHED = 64, 64, 32


class Loop(NamedTuple):
    """Iteration k is the `period` nodes from `start + k * period` on.

    Attributes:
        is_relative: for each edge of an iteration, whether it reads a node a fixed distance back.
    """

    start: int
    period: int
    iterations: int
    is_relative: np.ndarray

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
    ordered = graph.subgraph(np.argsort(firsts[classes], kind="stable"))
    if (ordered.operands >= ordered.readers()).any():  # Only two equal hashes could do this.
        return graph, []
    return ordered, list(_Search(ordered, np.bincount(classes)[np.argsort(firsts)]).loops())


def _agreeing(agrees: np.ndarray, place: int) -> tuple[int, int]:
    """The ends of the range of true entries around this place."""
    breaks = np.concatenate([[-1], np.flatnonzero(~agrees), [agrees.size]])
    after = np.searchsorted(breaks, place)
    return int(breaks[after - 1]) + 1, int(breaks[after])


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
            if loop is not None and self._is_recurrence(loop) and self._keeps_calls_whole(loop):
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
        left, right = _agreeing(np.where(is_relative[columns], distances == own[columns], operands < model), place)
        if right == place:
            return None
        start = readers[left - 1] + 1 if left else start
        end = readers[right] if right < readers.size else end
        start = max(start, operands[left:right][~is_relative[columns[left:right]]].max(initial=-1) + 1)
        while start < end and graph.operations[start] == Op.RESULT:
            start += 1
        iterations = (end - start) // period
        if iterations < LEAST_ITERATIONS or own[is_relative].max(initial=0) > (iterations - 1) * period:
            return None
        return Loop(int(start), period, int(iterations), np.roll(is_relative, first_of_model - graph.starts[start]))

    def _is_recurrence(self, loop: Loop) -> bool:
        """Whether its paths grow with the iterations. If not, these are copies of a formula, and need no loop."""
        heights = self._graph.heights(loop.edges(self._graph)[:, loop.is_relative].ravel())
        deepest = heights[loop.start : loop.end].reshape(loop.iterations, -1).max(axis=1)
        return bool(deepest[-1] > deepest[loop.iterations // 2])

    def _keeps_calls_whole(self, loop: Loop) -> bool:
        """Whether each call lies in the same iteration as its results. It has no value that could be handed on."""
        results = np.flatnonzero(self._graph.operations == Op.RESULT)
        both = np.stack([results, self._graph.operands[self._graph.starts[results]]])
        iterations = np.clip((both - loop.start) // loop.period, -1, loop.iterations)
        return bool((iterations[0] == iterations[1]).all())
