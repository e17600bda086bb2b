"""The sums that are inputs of elements, added up as the function itself adds them.

Multiplying them out would lose digits. With u near 1.7e9, c·(u − t) is right to the last place and c·u − c·t is not.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.elements.terms import DEEPEST, NotSeparable, Terms, expand, times, weighted
from jaxsqp.expression.nodes import LINEAR, Graph
from jaxsqp.linalg.sparse import add_at, distinct, take

# Each stage is compiled by itself, so a function whose sums need more is left to colouring.
MOST_STAGES = 16


class Sums:
    """The plan for these linear nodes. Raises `NotSeparable` if they are nested too deeply, or mix dtypes.

    Attributes:
        stages: the terms of each, in order. Their nodes are places in x, then 1, then the sums of the stage before.
    """

    def __init__(self, graph: Graph, nodes: np.ndarray) -> None:
        self.stages: list[Terms] = []
        self._sizes: list[int] = []
        if len(graph.dtypes) > 1 and graph.types[graph.ancestors(nodes, graph.kinds == LINEAR)].any():
            raise NotSeparable
        while nodes.size:
            if len(self.stages) == MOST_STAGES:
                raise NotSeparable
            terms = _terms_of(graph, nodes)
            self._sizes.insert(0, nodes.size)
            is_sum = terms.nodes > graph.n
            nodes = distinct(terms.nodes[is_sum])
            places = np.where(is_sum, graph.n + 1 + np.searchsorted(nodes, terms.nodes), terms.nodes)
            self.stages.insert(0, terms._replace(nodes=places))

    def after(self, x: Array, weights: Sequence[Any]) -> Array:
        """x, followed by 1 and the sums if there are any. `weights` has those of each stage's terms."""
        if not self.stages:
            return x
        known = leaves = jnp.append(x, 1)
        for terms, size, multiples in zip(self.stages, self._sizes, weights, strict=True):
            known = jnp.append(leaves, add_at(size, terms.rows, times(multiples, take(known, terms.nodes))))
        return known


def _terms_of(graph: Graph, nodes: np.ndarray) -> Terms:
    """The terms of each sum, in the order in which they are added. A term may be another sum.

    Two kinds of bracket are opened, since neither changes what cancels: that of (a + b) + c, and that of a·(b·c).
    """
    is_bracket = (graph.kinds == LINEAR) & (graph.arities > 1)
    rows, signs, found = np.arange(nodes.size), np.ones(nodes.size), list[tuple[np.ndarray, ...]]()
    while nodes.size:
        if len(found) > DEEPEST:
            raise NotSeparable
        edges, owners = graph.edges_of(nodes)
        is_plain = (np.abs(graph.scales[edges]) == 1) & (graph.factors[edges] == 0)
        brackets = np.flatnonzero(is_bracket[graph.sources[edges]] & is_plain)
        # A sum can begin with only one of its brackets.
        opened = brackets[np.diff(owners[brackets], prepend=-1) != 0]
        rows, signs = rows[owners], signs[owners]
        found.insert(0, tuple(np.delete(each, opened) for each in (rows, signs, edges)))
        rows, signs, nodes = rows[opened], signs[opened] * graph.scales[edges[opened]], graph.sources[edges[opened]]
    rows, signs, edges = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(rows, kind="stable")
    terms = expand(graph, graph.sources[edges[order]], is_bracket)
    which = order[terms.rows]
    return weighted(graph, terms._replace(rows=rows[which], scales=signs[which] * terms.scales), edges[which])
