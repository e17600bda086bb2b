"""Keeping a branch that is not taken out of the derivatives.

Both branches of a selection are computed. In reverse mode the one that is not taken gets the weight 0, and 0·∞ is NaN,
as in `if x > 0 then √x else 0`. So an operation that can fail gets a harmless operand wherever no branch that is taken
needs it. The conditions must see the true values, so they read the original nodes, and all else reads copies.
"""

import collections

import numpy as np

from jaxsqp.importer.graph import Builder, Graph, in_turn
from jaxsqp.importer.operations import IS_PARTIAL, Op

# Stands for the condition that always holds.
ALWAYS = -1


def with_safe_branches(graph: Graph) -> Graph:
    if not (graph.operations == Op.SELECT).any():
        return graph
    readers, passes = graph.readers(), graph.passes_derivative()
    is_branch = passes & (graph.operations[readers] == Op.SELECT)
    is_differentiated = graph.ancestors(graph.outputs, passes)
    is_conditional = is_differentiated & ~graph.ancestors(graph.outputs, passes & ~is_branch)
    unsafe = np.flatnonzero(is_conditional[readers] & _can_fail(graph))
    if not unsafe.size:
        return graph

    is_copied = graph.descendants(readers[unsafe], passes) & is_differentiated
    builder = Builder.continuing(graph)
    needed = _needed(
        builder, graph, np.flatnonzero(passes & is_copied[readers] & (is_copied & is_conditional)[graph.operands])
    )
    harmless = builder.constants(np.where(graph.operations[readers[unsafe]] == Op.ACOSH, 2.0, 0.5))

    # A guard reads a copy and is read by one, so all get their numbers first and are put in order afterwards.
    copied, first = np.flatnonzero(is_copied), builder.size
    numbers = np.arange(graph.size)
    numbers[copied] = first + unsafe.size + np.arange(copied.size)
    operands = np.where(passes, numbers[graph.operands], graph.operands)
    operands[unsafe] = builder.apply(Op.SELECT, needed[readers[unsafe]], operands[unsafe], harmless)
    edges = graph.edges_of(copied)
    operations, arities = graph.operations[copied], graph.arities()[copied]
    builder.add(operations, arities, operands[edges], graph.weights[edges], graph.constants[copied])
    order = first + np.argsort(np.concatenate([readers[unsafe], copied]), kind="stable")
    return builder.graph(numbers[graph.outputs]).subgraph(np.concatenate([np.arange(first), order]))


def _can_fail(graph: Graph) -> np.ndarray:
    """A mask of the edges whose operand moves with the inputs, and may leave its reader's domain."""
    has_pole = (graph.operations == Op.INTEGER_POW) & (graph.constants < 0)
    can_fail = np.repeat(IS_PARTIAL[graph.operations] | has_pole, graph.arities())
    can_fail[graph.starts[:-1][graph.operations == Op.DIV]] = False
    return can_fail & (graph.operations[graph.operands] != Op.CONSTANT)


def _needed(builder: Builder, graph: Graph, edges: np.ndarray) -> np.ndarray:
    """For each node that these edges read, a new node that is true where a branch that is taken needs it."""
    readers = graph.readers()[edges]
    conditions = np.where(graph.operations[readers] == Op.SELECT, graph.operands[graph.starts[readers]], ALWAYS)
    made: dict[tuple[int, ...], int] = {}
    ways: dict[int, set[int]] = collections.defaultdict(set)

    def node(*formula: int) -> int:
        return made.setdefault(formula, builder.size + len(made))

    def either(alternatives: set[int]) -> int:
        if len(alternatives) > 1:
            return node(Op.SUM, *sorted(alternatives))
        return next(iter(alternatives), ALWAYS)

    columns = readers, graph.operands[edges], conditions, graph.slots()[edges]
    needed = np.full(graph.size, ALWAYS)
    for reader, operand, condition, slot in in_turn(*(column[::-1] for column in columns)):
        ways[reader] = {way := either(ways[reader])}
        if condition != ALWAYS:
            taken = node(Op.NOT, condition) if slot == 2 else node(Op.AND, condition, condition)
            way = taken if way == ALWAYS else node(Op.AND, way, taken)
        ways[operand].add(way)
    needed[list(ways)] = list(map(either, ways.values()))
    operands = [operand for formula in made for operand in formula[1:]]
    builder.add([formula[0] for formula in made], [len(formula) - 1 for formula in made], operands)
    return needed
