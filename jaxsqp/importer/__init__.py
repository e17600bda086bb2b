"""From a flat graph of scalar operations, such as CasADi's or that of an .nl file, to a JAX function.

Such a graph spells out every copy of a formula. The function computes all the copies at once, so its jaxpr grows with
the kinds of formula and not with their number. `pipeline.py` lists the steps. None of this is public.
"""

from jaxsqp.importer.graph import Builder, Callee, Graph, pieces
from jaxsqp.importer.operations import Op
from jaxsqp.importer.pipeline import to_function, translate
from jaxsqp.linalg.sparse import ranges

__all__ = ["Builder", "Callee", "Graph", "Op", "pieces", "ranges", "to_function", "translate"]
