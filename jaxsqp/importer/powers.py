"""Giving powers the form in which their degree is known and their derivatives are finite."""

import numpy as np

from jaxsqp.importer.graph import Graph
from jaxsqp.importer.operations import Op

# Each exponent up to this is a kind by itself. Larger ones stay data, since a polynomial may have hundreds. The first
# three derivatives of those are finite at 0, unlike the second of x¹ or the third of x², which are 0·0⁻¹ by `pow`.
LARGEST_EXPONENT = 8


def with_plain_powers(graph: Graph) -> Graph:
    """x·x becomes a square, x^0.5 a root, and x^k for a small integer k a product."""
    nodes = np.flatnonzero((graph.operations == Op.POW) | (graph.operations == Op.MUL))
    first, second = graph.operands[graph.starts[nodes]], graph.operands[graph.starts[nodes] + 1]
    is_power = graph.operations[nodes] == Op.POW
    exponents = np.where(is_power & (graph.operations[second] == Op.CONSTANT), graph.constants[second], np.nan)
    exponents[~is_power & (first == second)] = 2
    is_integer = (exponents == np.round(exponents)) & (np.abs(exponents) <= LARGEST_EXPONENT)
    is_root = exponents == 0.5

    operations, constants = graph.operations.copy(), graph.constants.copy()
    operations[nodes[is_root]] = Op.SQRT
    operations[nodes[is_integer]], constants[nodes[is_integer]] = Op.INTEGER_POW, exponents[is_integer]
    squares = operations == Op.SQUARE
    operations[squares], constants[squares] = Op.INTEGER_POW, 2
    kept = np.ones(graph.operands.size, bool)
    kept[graph.starts[nodes[is_integer | is_root]] + 1] = False
    graph = graph.with_edges(graph.readers()[kept], graph.operands[kept], graph.weights[kept])
    return graph._replace(operations=operations, constants=constants)
