"""The weights of an element's edges, and whether one dtype can hold them and all its values."""

import jax.numpy as jnp
import numpy as np

from jaxsqp.derivatives.elements.sparsity import Sparsity
from jaxsqp.derivatives.elements.terms import Multiples
from jaxsqp.expression.nodes import LINEAR, Graph

BOOL = np.dtype(bool)


class Weights:
    """A weight is *known* if it is the same number in every copy, and needs no parameter. Any other is a coefficient.

    Attributes:
        coefficients: a matrix for each dtype, with a row for each distinct coefficient and a column for each copy.
        numbers: for each edge, its weight if that is known.
        matrices, rows: for each edge, where its coefficient is, or −1.
    """

    def __init__(self, graph: Graph, sparsity: Sparsity, in_one_dtype: bool) -> None:
        kind = sparsity.kind
        scales, factors = graph.scales[kind.edges], graph.factors[kind.edges]
        is_known = ((scales == scales[:, :1]) & (factors == 0)).all(axis=1)
        types = np.repeat(kind.types, kind.arities) * (not in_one_dtype)
        self.numbers, self.coefficients = scales[:, 0].copy(), list[Multiples]()
        self.matrices, self.rows = np.full((2, is_known.size), -1)
        for number in np.unique(types[~is_known]):
            edges = np.flatnonzero(~is_known & (types == number))
            firsts: dict[bytes, np.integer] = {}
            equals = [firsts.setdefault(scales[edge].tobytes() + factors[edge].tobytes(), edge) for edge in edges]
            distinct, self.rows[edges] = np.unique(equals, return_inverse=True)
            self.matrices[edges] = len(self.coefficients)
            self.coefficients.append(Multiples(scales[distinct], [factors[distinct]], graph.dtypes[number]))


def fits_one_dtype(graph: Graph, sparsity: Sparsity) -> bool:
    """Whether the dtype of x holds every value exactly, and every sum is added up in it."""
    kind, dtype = sparsity.kind, graph.dtypes[0]
    is_other_sum = (kind.kinds == LINEAR) & (kind.types != 0) & ~sparsity.is_constant
    read = {each for number in set(kind.kinds[kind.kinds > LINEAR]) for each in graph.operation(number).dtypes}
    too_wide = {each for each in read if each != dtype and each.itemsize >= dtype.itemsize}
    if is_other_sum.any() or any(each.kind != "i" for each in too_wide):
        return False
    return not too_wide or _largest_integer(graph, sparsity) <= 2 ** jnp.finfo(dtype).nmant


def _largest_integer(graph: Graph, sparsity: Sparsity) -> float:
    """A bound on the integers that operations read. The graph only converts, clamps, selects and adds them."""
    kind, bounds, largest = sparsity.kind, np.full(sparsity.size, np.inf), 0.0
    weights = np.where(graph.factors[kind.edges], np.inf, np.abs(graph.scales[kind.edges])).max(axis=1)
    for k, (number, end) in enumerate(zip(kind.kinds, np.cumsum(kind.arities), strict=True)):
        edges, value = slice(end - kind.arities[k], end), sparsity.first_node + k
        if sparsity.is_constant[k]:
            bounds[value] = weights[edges].sum()
        elif number > LINEAR:
            dtypes = graph.operation(number).dtypes
            operands = zip(sparsity.sources[edges], dtypes, strict=True)
            read = [bounds[source] for source, each in operands if each.kind in "iu"]
            may_add = len(read) == len(dtypes) == 2
            bounds[value] = 1 if dtypes == (BOOL,) else sum(read) if may_add else max(read, default=np.inf)
            largest = max([largest, *read])
    return largest
