"""Which entries of a function's output its argument can change, and which have a derivative."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsqp.expression.nodes import Graph
from jaxsqp.expression.outline import outline_of


def depends(function: Callable[[Any], Any], argument: Any) -> Any:
    """Masks shaped like `function(argument)`. An entry is False only if no value of the argument could change it.

    A pattern of derivatives would not do, since it overlooks what a comparison decides.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    graph = outline_of(jaxpr, [True] * len(jaxpr.in_avals)).graph
    changes = changeable(graph)[graph.outputs]
    parts = np.split(changes, np.cumsum([aval.size for aval in jaxpr.out_avals], dtype=int))
    masks = [part.reshape(aval.shape) for part, aval in zip(parts, jaxpr.out_avals, strict=False)]
    return jax.tree.unflatten(jax.tree.structure(shapes), masks)


def changeable(graph: Graph) -> np.ndarray:
    """A mask of the nodes that x can change."""
    return graph.descendants(np.arange(graph.n), np.ones(graph.kinds.size, bool))


def with_derivative(graph: Graph) -> np.ndarray:
    """A mask of the nodes whose derivative is not zero by their formula, whatever x and the data are.

    A count, a comparison or a rounding is such a formula. A function that is merely level at one point is not.
    """
    return graph.descendants(np.arange(graph.n), graph.passes_derivatives)
