"""Joining a chain of additions into one sum, and likewise one of minima or of maxima.

Only a bracket that a sum can begin with is opened, and the terms keep their order. So (u − t) + v is still not
(u + v) − t, which would lose digits if u and t are large and close.
"""

import numpy as np

from jaxsqp.importer.graph import Graph
from jaxsqp.importer.operations import Op

# Additions of up to this many terms stay as they are inside a formula.
SHORT_SUM = 8

# The operation that a chain of each becomes, or 0.
_JOINED = np.zeros(len(Op), np.uint8)
_JOINED[[Op.SUM, Op.ADD, Op.SUB, Op.NEG]] = Op.SUM
_JOINED[[Op.MIN, Op.MAX]] = Op.MIN, Op.MAX


def with_joined_chains(graph: Graph) -> Graph:
    """The graph must be pruned. The links of the chains are left in it, with nothing that reads them."""
    readers, slots, joined = graph.readers(), graph.slots(), _JOINED[graph.operations]
    of_reader = graph.operations[readers]
    weights = np.where((of_reader == Op.NEG) | ((of_reader == Op.SUB) & (slots == 1)), -1.0, graph.weights)
    uses = np.bincount(graph.operands, minlength=graph.size)
    is_last = uses == 0
    uses[graph.outputs] += 1

    is_bracket = (joined[readers] != 0) & (joined[readers] == joined[graph.operands]) & (uses[graph.operands] == 1)
    links = _deepest(graph, np.flatnonzero(is_bracket & (slots < 2) & (np.abs(weights) == 1)))
    ends, signs = _ends(graph.size, graph.operands[links], readers[links], weights[links])
    is_term = np.ones(readers.size, bool)
    is_term[links] = False

    # Every sum that is only an output is joined, so that rows of any length are one sparse product.
    is_long = np.bincount(ends[readers[is_term]], minlength=graph.size) > SHORT_SUM
    is_end = (ends == np.arange(graph.size)) & (joined != 0)
    is_joined = is_end & (is_long | is_last | (graph.operations == joined))
    moves = is_joined[ends[readers]]
    kept = is_term | ~moves
    graph = graph._replace(operations=np.where(is_joined, joined, graph.operations).astype(np.uint8))
    weights = np.where(moves, weights * signs[readers], graph.weights)
    readers = np.where(moves, ends[readers], readers)
    return _with_coefficients(graph.with_edges(readers[kept], graph.operands[kept], weights[kept]))


def _deepest(graph: Graph, edges: np.ndarray) -> np.ndarray:
    """Of a node's two edges among these, only the one along which the chain is longer."""
    heights = graph.heights(edges)[graph.operands[edges]]
    pairs = np.flatnonzero(np.diff(graph.readers()[edges]) == 0)
    return np.delete(edges, pairs + (heights[pairs] >= heights[pairs + 1]))


def _ends(size: int, terms: np.ndarray, sums: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last node of each node's chain, and its sign in that, by pointer jumping."""
    ends, signs = np.arange(size), np.ones(size)
    ends[terms], signs[terms] = sums, weights
    while (terms := terms[ends[ends[terms]] != ends[terms]]).size:
        above = ends[terms]
        signs[terms] *= signs[above]
        ends[terms] = ends[above]
    return ends, signs


def _with_coefficients(graph: Graph) -> Graph:
    """A term's sign and its constant factor become its weight. A variable of weight zero is no term."""
    readers, operands, weights = graph.readers(), graph.operands.copy(), graph.weights.copy()
    terms = np.flatnonzero(graph.operations[readers] == Op.SUM)

    negated = terms[graph.operations[operands[terms]] == Op.NEG]
    operands[negated], weights[negated] = graph.operands[graph.starts[operands[negated]]], -weights[negated]
    for slot in 0, 1:
        products = terms[(graph.operations[operands[terms]] == Op.MUL) & (np.abs(weights[terms]) == 1)]
        factor, other = (graph.operands[graph.starts[operands[products]] + k] for k in (slot, 1 - slot))
        is_scaled = graph.operations[factor] == Op.CONSTANT
        operands[products[is_scaled]] = other[is_scaled]
        weights[products[is_scaled]] *= graph.constants[factor[is_scaled]]
    kept = (weights != 0) | (graph.operations[operands] != Op.INPUT)
    return graph.with_edges(readers[kept], operands[kept], weights[kept])
