"""Minimum degree: each pivot is a row with the fewest neighbours that are left.

The approximate form is that of Amestoy, Davis and Duff (1996), on the quotient graph. A node is a *variable* until it
is eliminated. It then becomes an *element*, which stands for the clique of its neighbours. So the graph never grows,
whatever the fill. Variables with the same neighbours, such as the entries of one pose, become one, whose *weight* is
their number. Sizes and degrees are sums of weights.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.procedures.code import run
from jaxsqp.jaxpr.procedures import Vector, procedure
from jaxsqp.linalg.sparse import ranges

NONE = -1
# The places in `_Graph.counters`: the first free cell, the weight of the variables that are left, a bound below their
# degrees, the number of pivots so far, the entries of their columns, and the two stamps.
FREE, LEFT, LEAST, PIVOTS, FILL, MARK, SEEN = range(7)


class _Graph(NamedTuple):
    """Node k has a list of `lengths[k]` cells from `starts[k]` on.

    An element lists its variables. A variable lists its `n_elements` elements, and then the variables beside it.

    Attributes:
        weights: negative while the variable is in the pivot's element, and 0 for a node that is no variable any more.
        degrees: a bound on a variable's degree, or the size of an element.
        marks: 0 for an element that another has absorbed. Above the stamp, its size outside the pivot's element.
        owners: the node with which a variable is eliminated, at first itself.
        steps: each pivot's number.
    """

    cells: Vector
    starts: Vector
    lengths: Vector
    n_elements: Vector
    weights: Vector
    degrees: Vector
    marks: Vector
    seen: Vector
    owners: Vector
    steps: Vector
    counters: Vector


class _Queue(NamedTuple):
    """A doubly linked list of the variables of each degree.

    Those of the pivot's element are not in it. They are chained from `hashed` instead, and `before` holds their hashes.
    """

    heads: Vector
    after: Vector
    before: Vector
    hashed: Vector


def multiple_minimum_degree(neighbours: Any) -> np.ndarray:
    """SuperLU's order. SciPy offers it only with a factorisation, so all fill is dropped."""
    import scipy.sparse
    from scipy.sparse.linalg import spilu

    # The identity, with entries so small that the incomplete factorisation drops them all.
    matrix = (scipy.sparse.eye_array(neighbours.shape[0]) + 1e-30 * neighbours).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.argsort(spilu(matrix, drop_tol=1, fill_factor=1, **options).perm_c)


def approximate_minimum_degree(neighbours: Any, most_fill: int) -> np.ndarray:
    """The search ends once the factor is sure to have over `most_fill` entries. The rest follow by their degrees."""
    size, used = neighbours.shape[0], neighbours.nnz

    def filled(value: int, dtype: type = np.int32) -> np.ndarray:
        return np.full(size, value, dtype)

    # The lists never take more cells than at first, and a new element takes at most `size`.
    cells = np.empty(2 * (used + size), np.int32)
    cells[:used] = neighbours.indices
    lengths = np.diff(neighbours.indptr).astype(np.int32)
    graph = _Graph(
        cells=cells,
        starts=neighbours.indptr[:-1].astype(np.int64),
        lengths=lengths,
        n_elements=filled(0),
        weights=filled(1),
        degrees=lengths.copy(),
        marks=filled(1, np.int64),
        seen=filled(0, np.int64),
        owners=np.arange(size, dtype=np.int32),
        steps=filled(0),
        counters=np.array([used, size, 0, 0, 0, 2, 0], np.int64),
    )
    queue = _Queue(heads=filled(NONE), after=filled(NONE), before=filled(NONE), hashed=filled(NONE))
    while True:
        run(_eliminate, size, cells.size, most_fill, graph, queue)
        if not graph.counters[LEFT] or graph.counters[FILL] > most_fill:
            return _order(graph)
        _compact(graph)


def _compact(graph: _Graph) -> None:
    """Move the lists that are still in use to the front."""
    entries = graph.cells[ranges(graph.starts, graph.lengths)]
    graph.cells[: entries.size] = entries
    graph.starts[:] = np.cumsum(graph.lengths) - graph.lengths
    graph.counters[FREE] = entries.size


def _order(graph: _Graph) -> np.ndarray:
    owners = graph.owners
    while ((further := owners[owners]) != owners).any():
        owners = further
    steps = np.where(graph.weights > 0, owners.size + graph.degrees, graph.steps)
    # A pivot goes ahead of the variables that only its elimination has left without other neighbours.
    return np.lexsort((owners != np.arange(owners.size), owners, steps[owners]))


@procedure
def _eliminate(size: int, room: int, most_fill: int, graph: _Graph, queue: _Queue) -> None:
    """Until no variable is left, the fill is too large, or the next element might not find room."""
    counters = graph.counters
    if counters[PIVOTS] == 0:
        for variable in reversed(range(size)):
            _enqueue(graph, queue, variable)
    while counters[LEFT] > 0 and counters[FILL] <= most_fill and counters[FREE] + counters[LEFT] <= room:
        while queue.heads[counters[LEAST]] == NONE:
            counters[LEAST] += 1
        pivot = queue.heads[counters[LEAST]]
        graph.steps[pivot] = counters[PIVOTS]
        counters[PIVOTS] += 1
        left_before = counters[LEFT]
        _form_element(graph, queue, pivot)

        first, end = graph.starts[pivot], graph.starts[pivot] + graph.lengths[pivot]
        for cell in range(first, end):
            _measure_elements(graph, graph.cells[cell])
        for cell in range(first, end):
            _update(size, graph, queue, pivot, graph.cells[cell])
        for cell in range(first, end):
            _merge_equals(graph, queue, graph.cells[cell])
        _requeue(graph, queue, pivot)

        counters[MARK] += size + 1
        counters[FILL] += (left_before - counters[LEFT]) * graph.degrees[pivot]
        # The element's own clique has yet to be counted.
        if counters[FILL] + graph.degrees[pivot] * (graph.degrees[pivot] - 1) // 2 > most_fill:
            counters[FILL] = most_fill + 1


@procedure
def _enqueue(graph: _Graph, queue: _Queue, variable: int) -> None:
    degree = graph.degrees[variable]
    following = queue.heads[degree]
    queue.after[variable], queue.before[variable] = following, NONE
    if following != NONE:
        queue.before[following] = variable
    queue.heads[degree] = variable
    graph.counters[LEAST] = min(graph.counters[LEAST], degree)


@procedure
def _dequeue(graph: _Graph, queue: _Queue, variable: int) -> None:
    earlier, following = queue.before[variable], queue.after[variable]
    if following != NONE:
        queue.before[following] = earlier
    if earlier != NONE:
        queue.after[earlier] = following
    else:
        queue.heads[graph.degrees[variable]] = following


@procedure
def _form_element(graph: _Graph, queue: _Queue, pivot: int) -> None:
    """Its variables are those beside the pivot, and those of the pivot's elements, which it absorbs."""
    _dequeue(graph, queue, pivot)
    graph.counters[LEFT] -= graph.weights[pivot]
    graph.weights[pivot] = graph.degrees[pivot] = 0
    start, new_start = graph.starts[pivot], graph.counters[FREE]
    for cell in range(start, start + graph.n_elements[pivot]):
        element = graph.cells[cell]
        _join(graph, queue, pivot, graph.starts[element], graph.starts[element] + graph.lengths[element])
        graph.marks[element] = graph.lengths[element] = 0
    _join(graph, queue, pivot, start + graph.n_elements[pivot], start + graph.lengths[pivot])
    graph.starts[pivot], graph.lengths[pivot] = new_start, graph.counters[FREE] - new_start


@procedure
def _join(graph: _Graph, queue: _Queue, pivot: int, first: int, end: int) -> None:
    """The variables in these cells join the pivot's element, unless they are in it already."""
    for cell in range(first, end):
        variable = graph.cells[cell]
        weight = graph.weights[variable]
        if weight > 0:
            _dequeue(graph, queue, variable)
            graph.weights[variable] = -weight
            graph.degrees[pivot] += weight
            graph.cells[graph.counters[FREE]] = variable
            graph.counters[FREE] += 1


@procedure
def _measure_elements(graph: _Graph, variable: int) -> None:
    """Take its weight from what each of its elements has outside the pivot's. This is the paper's Algorithm 2."""
    stamp, start, weight = graph.counters[MARK], graph.starts[variable], -graph.weights[variable]
    for cell in range(start, start + graph.n_elements[variable]):
        element = graph.cells[cell]
        if graph.marks[element] >= stamp:
            graph.marks[element] -= weight
        elif graph.marks[element] != 0:
            graph.marks[element] = stamp + graph.degrees[element] - weight


@procedure
def _update(size: int, graph: _Graph, queue: _Queue, pivot: int, variable: int) -> None:
    """Drop from its list all that the pivot's element covers, and bound its degree outside that element."""
    cells, start, stamp = graph.cells, graph.starts[variable], graph.counters[MARK]
    kept, outside, total = start, 0, 0
    for cell in range(start, start + graph.n_elements[variable]):
        element = cells[cell]
        if graph.marks[element] > stamp:
            outside += graph.marks[element] - stamp
            total += element
            cells[kept] = element
            kept += 1
        else:
            graph.marks[element] = graph.lengths[element] = 0
    first_variable = kept
    for cell in range(start + graph.n_elements[variable], start + graph.lengths[variable]):
        other = cells[cell]
        if graph.weights[other] > 0:
            outside += graph.weights[other]
            total += other
            cells[kept] = other
            kept += 1

    if kept == start:  # To eliminate it with the pivot causes no fill.
        graph.degrees[pivot] += graph.weights[variable]
        graph.counters[LEFT] += graph.weights[variable]
        graph.weights[variable] = graph.lengths[variable] = 0
        graph.owners[variable] = pivot
    else:
        # There is room for the pivot, since it or one of its elements has just been dropped.
        cells[kept] = cells[first_variable]
        cells[first_variable] = pivot
        graph.n_elements[variable], graph.lengths[variable] = first_variable + 1 - start, kept + 1 - start
        graph.degrees[variable] = min(graph.degrees[variable], outside)
        queue.before[variable] = total % size
        queue.after[variable] = queue.hashed[total % size]
        queue.hashed[total % size] = variable


@procedure
def _merge_equals(graph: _Graph, queue: _Queue, variable: int) -> None:
    """Among the variables that have the same hash as this one, those with equal lists become one."""
    if graph.weights[variable] == 0:
        return
    first = queue.hashed[queue.before[variable]]
    queue.hashed[queue.before[variable]] = NONE
    while first != NONE:
        other = queue.after[first]
        if graph.weights[first] != 0 and other != NONE:
            graph.counters[SEEN] += 1
            for cell in range(graph.starts[first], graph.starts[first] + graph.lengths[first]):
                graph.seen[graph.cells[cell]] = graph.counters[SEEN]
            while other != NONE:
                if graph.lengths[other] == graph.lengths[first] and _unseen(graph, other) == 0:
                    graph.weights[first] += graph.weights[other]
                    graph.weights[other] = graph.lengths[other] = 0
                    graph.owners[other] = first
                other = queue.after[other]
        first = queue.after[first]


@procedure
def _unseen(graph: _Graph, variable: int) -> int:
    """How many nodes of its list lack the latest stamp."""
    count = 0
    for cell in range(graph.starts[variable], graph.starts[variable] + graph.lengths[variable]):
        if graph.seen[graph.cells[cell]] != graph.counters[SEEN]:
            count += 1
    return count


@procedure
def _requeue(graph: _Graph, queue: _Queue, pivot: int) -> None:
    """The element keeps the variables that are left, which go back into the queue with their new degrees."""
    kept = start = graph.starts[pivot]
    for cell in range(start, start + graph.lengths[pivot]):
        variable = graph.cells[cell]
        weight = -graph.weights[variable]
        if weight > 0:
            graph.weights[variable] = weight
            graph.degrees[variable] = min(graph.degrees[variable] + graph.degrees[pivot], graph.counters[LEFT]) - weight
            _enqueue(graph, queue, variable)
            graph.cells[kept] = variable
            kept += 1
    graph.lengths[pivot], graph.counters[FREE] = kept - start, kept
