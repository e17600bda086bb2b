"""The steps from a graph to its function."""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Array

from jaxsqp.importer.branches import with_safe_branches
from jaxsqp.importer.chains import with_joined_chains
from jaxsqp.importer.graph import Graph
from jaxsqp.importer.kinds import group
from jaxsqp.importer.loops import with_loops
from jaxsqp.importer.powers import with_plain_powers
from jaxsqp.importer.program import Program

# Loops are sought only in a deeper graph than this.
FEW_LEVELS = 16


def to_function(graph: Graph) -> Callable[..., Array]:
    """A JAX function from the graph's input vectors to the vector of its outputs, in the inputs' dtype."""
    program = translate(graph, [len(graph.outputs)])
    return lambda *inputs: program(*inputs)[0]


def translate(graph: Graph, lengths: Sequence[int]) -> Program:
    """The same for several output vectors, of these lengths, which it returns in a list."""
    graph = _in_own_types(graph).pruned()
    graph = with_safe_branches(with_plain_powers(graph)).pruned()
    return _program(with_joined_chains(graph), lengths)


def _program(graph: Graph, lengths: Sequence[int]) -> Program:
    """This calls itself for a loop's body, which has at most a quarter of the nodes."""
    graph = graph.pruned()
    heights = graph.heights()
    if heights.max(initial=0) > FEW_LEVELS and (rolled := with_loops(graph, _program)) is not graph:
        graph, heights = rolled, rolled.heights()
    return Program(graph, group(graph, heights, lengths), lengths)


def _in_own_types(graph: Graph) -> Graph:
    return graph._replace(
        operations=np.asarray(graph.operations, np.uint8),
        starts=np.asarray(graph.starts, np.int64),
        operands=np.asarray(graph.operands, np.int32),
        weights=np.asarray(graph.weights, float),
        constants=np.asarray(graph.constants, float),
        outputs=np.asarray(graph.outputs, np.int32),
    )
