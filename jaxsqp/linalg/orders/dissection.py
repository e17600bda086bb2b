"""Nested dissection: a small set of rows that splits the graph goes last, and each part is ordered in the same way."""

from typing import Any

import numpy as np

from jaxsqp.compiler.procedures.code import run
from jaxsqp.jaxpr.procedures import Vector, procedure
from jaxsqp.linalg.symbolic import Tree


def by_metis(neighbours: Any) -> np.ndarray | None:
    """The order of METIS (Karypis and Kumar, 1998), or None if pymetis cannot be imported."""
    try:
        import pymetis
    except ImportError:
        return None
    # A row with one neighbour causes no fill if it goes first, and METIS is quicker without it.
    is_leaf = np.diff(neighbours.indptr) <= 1
    inner = np.flatnonzero(~is_leaf)
    graph = neighbours[inner][:, inner]
    if not graph.nnz:
        return None
    lists = (each.astype(pymetis.zero_copy_dtype()) for each in (graph.indptr, graph.indices))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(*lists))
    return np.concatenate([np.flatnonzero(is_leaf), inner[np.asarray(order)]])


def by_halving(tree: Tree, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An order of logarithmic depth, from the tree of one whose columns are short. On a chain it is cyclic reduction.

    Lay the rows on a line in a postorder of the tree. Each reaches back to its earliest neighbour, so those that reach
    across a point separate all before it from all after it. They are few if the largest subtree always comes first.
    The rows that reach across the middle go last, those that reach across a quarter before them, and so on.
    """
    size = tree.order.size
    sizes, largest, (starts, ends) = (
        np.ones(size + 1, np.int64),
        np.full(size + 1, -1),
        np.zeros((2, size + 1), np.int64),
    )
    places = np.empty(size, np.int64)
    run(_place_largest_first, size, tree.parents, tree.order, sizes, largest, starts, ends, places)
    earliest = places.copy()
    np.minimum.at(earliest, rows, places[columns])
    np.minimum.at(earliest, columns, places[rows])
    # The highest bit in which two places differ is that of the roundest number between them.
    levels = np.frexp(earliest ^ places)[1]
    return np.lexsort((places, levels))


@procedure
def _place_largest_first(
    size: int,
    parents: Vector,
    order: Vector,
    sizes: Vector,
    largest: Vector,
    starts: Vector,
    ends: Vector,
    places: Vector,
) -> None:
    """The largest subtree takes the start of its parent's room, and each other one the end of what is left."""
    for column in range(size):
        parent = parents[column]
        sizes[parent] += sizes[column]
        if largest[parent] < 0 or sizes[column] > sizes[largest[parent]]:
            largest[parent] = column
    ends[size] = size
    for column in reversed(range(size)):
        parent = parents[column]
        if column == largest[parent]:
            starts[column] = starts[parent]
        else:
            ends[parent] -= sizes[column]
            starts[column] = ends[parent]
        ends[column] = places[order[column]] = starts[column] + sizes[column] - 1
