"""Multiplying out the graph's linear nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsqp.expression.nodes import LINEAR, Graph
from jaxsqp.expression.tape import Tape
from jaxsqp.linalg.sparse import sorting_order

# A coefficient may be the product of at most this many parameters.
MOST_FACTORS = 8
# The longest chain of operations that is followed.
DEEPEST = 1000


class NotSeparable(Exception):
    """The function has no small elements, or too many kinds of them."""


class Multiples(NamedTuple):
    """Numbers of this dtype: `scales`, times the entries of the tape's pool at each array of `factors`."""

    scales: np.ndarray
    factors: Sequence[np.ndarray]
    dtype: np.dtype


class Terms(NamedTuple):
    """Row `rows[k]` holds node `nodes[k]`, times `scales[k]` and the entries `factors[k]` of the tape's pool."""

    rows: np.ndarray
    nodes: np.ndarray
    scales: np.ndarray
    factors: np.ndarray

    def select(self, which: np.ndarray) -> "Terms":
        which = np.flatnonzero(which) if which.dtype == bool else which
        return Terms(*(part.take(which, axis=0) for part in self))

    def multiples(self, dtype: np.dtype) -> Multiples:
        return Multiples(self.scales, list(self.factors.T), dtype)


def evaluated(tape: Tape, parameters: Sequence[Array], wanted: Sequence[Multiples]) -> list[Any]:
    """The values of each, from the function's inputs other than x. They are NumPy's if they are known now."""
    requests = [(numbers, each.dtype) for each in wanted for numbers in each.factors if numbers.any()]
    played, values = iter(tape.play(parameters, requests)), []
    for scales, factors, dtype in wanted:
        value = in_dtype(scales, dtype)
        for _ in filter(np.any, factors):
            value = times(value, next(played))
        values.append(value)
    return values


def in_dtype(scales: Any, dtype: np.dtype) -> np.ndarray:
    """An integer wraps around, which a float that is converted need not do: the weight −1 may be unsigned."""
    return np.asarray(scales, np.int64 if dtype.kind in "iu" else None).astype(dtype, copy=False)


def times(a: Any, b: Any) -> Any:
    """The product, without an operation if a factor is known to be all ones."""
    ones = [isinstance(each, np.ndarray) and (each == 1).all() for each in (a, b)]
    return b if ones[0] else a if ones[1] else a * b


def expand(graph: Graph, nodes: np.ndarray, kept: np.ndarray | None = None) -> Terms:
    """Each of these nodes as a sum of nodes that are not sums, with a term for each path to them. Sorted by rows.

    The sums in the mask `kept` are not multiplied out.
    """
    opens = graph.kinds == LINEAR if kept is None else (graph.kinds == LINEAR) & ~kept
    terms = Terms(
        np.arange(nodes.size, dtype=np.int32), nodes, np.ones(nodes.size), np.zeros((nodes.size, 0), np.int32)
    )
    found, room = [], min(4 * graph.sources.size + 1000, 4 * graph.most_nonzeros)
    while True:
        is_sum = opens[terms.nodes]
        found.append(terms.select(~is_sum))
        if not is_sum.any():
            break
        terms = terms.select(is_sum)
        # Sums of sums of the same nodes have exponentially many paths.
        if (room := room - graph.arities[terms.nodes].sum()) < 0 or len(found) > DEEPEST:
            raise NotSeparable
        edges, owners = graph.edges_of(terms.nodes)
        factors = _appended(terms.factors[owners], graph.factors[edges])
        terms = Terms(terms.rows[owners], graph.sources[edges], terms.scales[owners] * graph.scales[edges], factors)
    width = max(each.factors.shape[1] for each in found)
    factors, start = np.zeros((sum(each.rows.size for each in found), width), np.int32), 0
    for each in found:
        factors[start : start + len(each.factors), : each.factors.shape[1]] = each.factors
        start += len(each.factors)
    terms = Terms(*(np.concatenate([each[k] for each in found]) for k in range(3)), factors)  # type: ignore[call-arg]
    return terms.select(sorting_order(terms.rows))


def weighted(graph: Graph, terms: Terms, edges: np.ndarray) -> Terms:
    """Each term times the weight of its edge."""
    factors = _appended(terms.factors.copy(), graph.factors[edges])
    return terms._replace(scales=terms.scales * graph.scales[edges], factors=factors)


def _appended(factors: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Put each new factor in the first free column of its row."""
    rows = np.flatnonzero(more)
    columns = np.count_nonzero(factors[rows], axis=1)
    if columns.max(initial=-1) == factors.shape[1]:
        if factors.shape[1] == MOST_FACTORS:
            raise NotSeparable
        factors = np.pad(factors, ((0, 0), (0, 1)))
    factors[rows, columns] = more[rows]
    return factors
