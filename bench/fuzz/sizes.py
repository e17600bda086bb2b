"""Sending a small problem down the paths that only a large one takes."""

import contextlib
from collections.abc import Iterator
from unittest import mock

# The size from which each path is taken, or that of its blocks.
SMALL_SIZES = {
    "jaxsqp.compiler.c.pieces.LONGEST": 30,
    "jaxsqp.compiler.c.pieces.SHORTEST": 5,
    "jaxsqp.compiler.c.pieces.LEAST_SIZE_A_VALUE": 0,
    "jaxsqp.compiler.c.unrolling.LEAST_RUNS": 1,
    "jaxsqp.compiler.constants.LONG_TABLE": 1,
    "jaxsqp.compiler.lowering.LARGE_CONSTANTS": 1,
    "jaxsqp.derivatives.elements.partition.BLOCK": 3,
    "jaxsqp.derivatives.plan.MOST_KEEPING_GRAPH": 0,
    "jaxsqp.execution.body.LARGE_CONSTANTS": 1,
    "jaxsqp.expression.nodes.FEW_EDGES": 1,
    "jaxsqp.linalg.ordering.FEW_ROWS": 0,
    "jaxsqp.solver.memory.HUGE_MODEL": 0,
}


@contextlib.contextmanager
def as_if_large() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, size in SMALL_SIZES.items():
            stack.enter_context(mock.patch(name, size))
        yield
