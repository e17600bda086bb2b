"""What the readers of CasADi's functions share: a builder that knows sparse matrices, and the error of a refusal.

A matrix is the vector of the nodes of its nonzeros, column by column, beside its `casadi.Sparsity`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

from jaxsqp.casadi.scalars import CONSTANTS, ZERO
from jaxsqp.importer import Builder, Callee, Graph, Op

# An import takes about 300 bytes for each node, so this keeps it within the 8 GiB that a solve has by default.
MOST_NODES = 2**24


def refusal(what: str, advice: str = "") -> NotImplementedError:
    advice = advice or "Write that part with CasADi's arithmetic, or in JAX around the functions that `to_jax` gives."
    return NotImplementedError(f"jaxsqp.casadi cannot translate {what}. {advice}")


def places_of(sparsity: Any) -> np.ndarray:
    """Where its nonzeros lie among all its entries, which are counted column by column."""
    return np.arange(sparsity.numel()) if sparsity.is_dense() else np.array(sparsity.find(), np.int64)


def nonzeros_of(matrix: Any) -> np.ndarray:
    """Those of a `casadi.DM`."""
    return matrix.full().ravel("F") if matrix.is_dense() else np.array(matrix.nonzeros(), float)


class MatrixBuilder(Builder):
    """`graph_of` gives the graph of a function that is called, with an input for each of that function's own.

    Attributes:
        numbers: the nodes of `CONSTANTS`.
    """

    def __init__(self, sizes: Sequence[int], graph_of: Callable[[Any], Graph]) -> None:
        super().__init__(sizes)
        self.graph_of, self.numbers = graph_of, self.constants(CONSTANTS)
        self.zero = self.numbers[ZERO]

    def check_room(self, count: int) -> None:
        """Refuse so many more nodes before they take any memory, if they are too many."""
        if self.size + count > MOST_NODES:
            raise ValueError(
                f"With its calls and maps written out, this function has over {MOST_NODES:,} operations, which is the "
                "limit. Give one call of it to jaxsqp.casadi.to_jax, and repeat that with jax.vmap or jax.lax.scan."
            )

    def inline(self, graph: Graph, arguments: np.ndarray) -> np.ndarray:
        self.check_room(len(arguments) * (graph.size - sum(graph.sizes)))
        return super().inline(graph, arguments)

    def taken(self, nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The nodes at these places, or zero at the place -1."""
        return np.where(places < 0, self.zero, nodes[places]) if nodes.size else np.full(places.shape, self.zero)

    def projected(self, nodes: np.ndarray, old: Any, new: Any) -> np.ndarray:
        """The same matrix with another pattern."""
        return nodes if old == new else self.taken(nodes, found_among(places_of(new), places_of(old)))

    def dense(self, nodes: np.ndarray, sparsity: Any) -> np.ndarray:
        return self.projected(nodes, sparsity, casadi.Sparsity.dense(*sparsity.shape))

    def total(self, operation: Op, nodes: np.ndarray) -> np.ndarray:
        return self.reduce(operation, [nodes.size], nodes)

    def added(self, nodes: np.ndarray, places: np.ndarray, terms: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        """These nodes, with each term times its weight added at its place. One at the place -1 is dropped."""
        weights = np.broadcast_to(weights, terms.shape)
        is_kept = (places >= 0) & (terms != self.zero) & (weights != 0)
        touched = np.unique(places[is_kept])
        earlier = touched[nodes[touched] != self.zero]
        places = np.append(earlier, places[is_kept])
        terms, weights = np.append(nodes[earlier], terms[is_kept]), np.append(np.ones(earlier.size), weights[is_kept])
        order, result = np.argsort(places, kind="stable"), nodes.copy()
        result[touched] = self.reduce(Op.SUM, np.bincount(places)[touched], terms[order], weights[order])
        return result

    def called(self, callee: Callee, *arguments: np.ndarray) -> np.ndarray:
        return self.call(callee, np.concatenate(arguments)[None])[0]

    def inlined(self, function: Any, *arguments: np.ndarray) -> np.ndarray:
        """The nonzeros of all the results of a `casadi.Function`, in a row."""
        return self.inline(self.graph_of(function), np.concatenate([np.zeros(0, int), *arguments])[None])[0]


def found_among(wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The place of each wanted number among the sorted ones that are present, or -1."""
    places = np.searchsorted(present, wanted)
    return np.where(np.append(present, -1)[places] == wanted, places, -1)


def input_sizes(function: Any) -> list[int]:
    return [function.nnz_in(k) for k in range(function.n_in())]


def output_sizes(function: Any) -> list[int]:
    return [function.nnz_out(k) for k in range(function.n_out())]


def by_itself(node: Any) -> Any:
    """A function that is this MX node alone, with an input for each of its operands."""
    symbols = [casadi.MX.sym("x", node.dep(k).sparsity()) for k in range(node.n_dep())]
    return casadi.Function("node", symbols, node.eval_mx(symbols))
