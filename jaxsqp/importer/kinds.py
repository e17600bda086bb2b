"""Sorting the nodes into groups, each of which is one operation on vectors.

Two nodes are of one *kind* if they do the same operation on operands of the same kinds. All constants are of one kind,
and so are the entries of an input. A node's *level* is the length of the longest path from it, so nodes of one level
never read each other. A group is a kind; or, where a level has many, several that do the same operation.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxsqp.importer.chains import SHORT_SUM
from jaxsqp.importer.graph import Graph, mixed, pieces, starts_of
from jaxsqp.importer.operations import Op
from jaxsqp.linalg.sparse import distinct, sorting_order

# The most groups that one operation has at one level. The rarest kinds share the last, which has to gather its operands
# from several vectors.
MOST_KINDS = 4
# So many inputs, and so many outputs, are told apart: a bit for each in one integer.
BITS = 32


def _levels(graph: Graph, heights: np.ndarray) -> list[np.ndarray]:
    """The nodes of each level, but for inputs and constants. The sums that are only outputs come last."""
    is_row = (graph.operations == Op.SUM) & (np.bincount(graph.operands, minlength=graph.size) == 0)
    heights = np.where(is_row, heights.max(initial=0) + 1, heights)
    nodes = np.flatnonzero(graph.operations > Op.CONSTANT)
    counts = np.bincount(heights[nodes])
    return pieces(nodes[sorting_order(heights[nodes])], counts[counts > 0])


def formulas_of(graph: Graph) -> np.ndarray:
    """For each node, one integer for all that two must share to be computed together.

    That is its operation; which input, exponent, callee or vector of results it has; and but for a sum, its arity.
    """
    has_number = (graph.operations == Op.INTEGER_POW) | (graph.operations == Op.CALL)
    numbers = np.where(has_number, graph.constants, 0).astype(np.int64)
    numbers[: sum(graph.sizes)] = np.repeat(np.arange(len(graph.sizes)), graph.sizes)
    results = np.flatnonzero(graph.operations == Op.RESULT)
    numbers[results] = graph.places_of_results(results)[0]
    arities = np.where(graph.operations == Op.SUM, 0, graph.arities())
    return graph.operations.astype(np.int64) << 56 | numbers % 2**24 << 32 | arities


def inputs_needed(graph: Graph) -> np.ndarray:
    """For each node, a bit for each input vector that it depends on."""
    return _bits(np.arange(sum(graph.sizes)), graph.sizes, graph.descendants, graph.size)


def _bits(
    nodes: np.ndarray, lengths: Sequence[int], reach: Callable[[np.ndarray], np.ndarray], size: int
) -> np.ndarray:
    """For each of so many nodes, a bit for each vector of `nodes` that reaches it."""
    bits, vectors = np.zeros(size, np.uint32), np.repeat(np.arange(len(lengths)) % BITS, lengths)
    for bit in distinct(vectors).tolist():
        bits[reach(nodes[vectors == bit])] |= 1 << bit
    return bits


def group(graph: Graph, heights: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    """The nodes of each group, which reads only those before it. The outputs are vectors of these lengths."""
    levels = _levels(graph, heights)
    return _in_order_of_use(graph, levels, _labels(graph, levels, _differentiated_for(graph, lengths)))


def _differentiated_for(graph: Graph, lengths: Sequence[int]) -> np.ndarray:
    """For each node, a bit for each output vector whose derivative passes through it.

    Nodes that differ in this never share a vector. In reverse mode the others would get the weight 0, and 0·∞ is NaN.
    """
    passes = graph.passes_derivative()
    if len(lengths) == 1 and passes.all():
        return np.zeros(graph.size, np.uint32)
    return _bits(graph.outputs, lengths, lambda nodes: graph.ancestors(nodes, passes), graph.size)


def _labels(graph: Graph, levels: list[np.ndarray], purposes: np.ndarray) -> np.ndarray:
    """The number of each node's group. Hashes only split a formula's nodes further, so no value rests on them."""
    arities, slots, formulas = graph.arities(), graph.slots(), formulas_of(graph)
    is_sum, count = graph.operations == Op.SUM, sum(graph.sizes)
    slots[np.repeat(arities > SHORT_SUM, arities)] = 0
    labels, inputs = np.zeros(graph.size, np.int64), np.zeros(graph.size, np.uint32)
    labels[:count] = 1 + np.repeat(np.arange(len(graph.sizes)), graph.sizes)
    inputs[:count] = 1 << (labels[:count] - 1) % BITS
    first = 1 + len(graph.sizes)
    for nodes in levels:
        edges, counts = graph.edges_of(nodes), arities[nodes]
        operands = graph.operands[edges]
        inputs[nodes] = _reduced(np.bitwise_or, inputs[operands], counts)
        # A product with a parameter is linear only as long as no vector holds both parameters and variables.
        roles = _reduced(np.add, mixed(inputs[operands], slots[edges]), counts)
        roles = mixed(np.where(is_sum[nodes], inputs[nodes], roles), purposes[nodes])
        kinds = _reduced(np.add, mixed(labels[operands], slots[edges]), counts)
        if nodes is levels[-1]:  # The rows of an output are one sparse product, whatever their terms are.
            kinds[is_sum[nodes]] = roles[is_sum[nodes]] = 0
            roles += purposes[nodes]
        labels[nodes] = first + _numbered(formulas[nodes], roles, kinds)
        first = labels[nodes].max() + 1
    return labels


def _reduced(combine: np.ufunc, values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each so many of the values combined, or 0 for none."""
    found, has_some = np.zeros(counts.size, values.dtype), counts > 0
    found[has_some] = combine.reduceat(values, starts_of(counts)[:-1][has_some])
    return found


def _numbered(formulas: np.ndarray, roles: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """A number for each group of one level's nodes."""
    order = np.lexsort((kinds, roles, formulas))
    begins_family = _changes(formulas[order]) | _changes(roles[order])
    begins_kind = begins_family | _changes(kinds[order])
    families, sizes = np.cumsum(begins_family)[begins_kind], np.diff(np.flatnonzero(np.append(begins_kind, True)))
    by_size = np.lexsort((-sizes, families))
    ranks = np.empty(sizes.size, int)
    ranks[by_size] = np.arange(sizes.size) - np.searchsorted(families, families)
    numbers = np.empty(order.size, int)
    numbers[order] = np.repeat(MOST_KINDS * families + np.minimum(ranks, MOST_KINDS - 1), sizes)
    return numbers


def _changes(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], values[1:] != values[:-1]])


def _in_order_of_use(graph: Graph, levels: list[np.ndarray], labels: np.ndarray) -> list[np.ndarray]:
    """Each group's nodes in the order in which later groups read them, which makes most operands slices."""
    never, arities = np.iinfo(np.int64).max, graph.arities()
    first_use, used = np.full(graph.size, never), graph.outputs.size
    np.minimum.at(first_use, graph.outputs, np.arange(used))
    groups: list[np.ndarray] = []
    for nodes in reversed(levels):
        nodes = nodes[np.lexsort((first_use[nodes], labels[nodes]))]
        for members in np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1):
            operands, counts = graph.operands[graph.edges_of(members)], arities[members]
            if is_by_slots(graph.operations[members[0]], counts):
                operands = operands.reshape(members.size, counts[0]).T.ravel()
            np.minimum.at(first_use, operands, used + np.arange(operands.size))
            used += operands.size
            groups.append(members)
    return groups[::-1]


def is_by_slots(operation: int, arities: np.ndarray) -> bool:
    """Whether a group reads all its first operands, then all its second ones, and so on."""
    return bool(operation != Op.CALL and 0 < arities[0] <= SHORT_SUM and (arities == arities[0]).all())
