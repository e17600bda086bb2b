"""One kind of element as a JAX function, and its derivatives by JAX, with all the seeds side by side.

XLA runs this form best. Native code takes it only for an element that mixes dtypes, since it is slow to trace.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.derivatives.elements.partition import INPUT, ONE
from jaxsqp.derivatives.elements.sparsity import Sparsity
from jaxsqp.derivatives.elements.terms import in_dtype
from jaxsqp.derivatives.elements.weights import Weights
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.expression.nodes import LINEAR, Graph
from jaxsqp.jaxpr.tasks import map_columns


class Formula:
    """A function of the element's inputs and of its coefficients. Each of those has a column for each copy.

    Every node is computed in the dtype that it has in the jaxpr.
    """

    def __init__(self, graph: Graph, sparsity: Sparsity, weights: Weights) -> None:
        self._graph, self._sparsity, self._weights = graph, sparsity, weights

    def _values(self, coefficients: Sequence[Array], inputs: Array) -> Array:
        kind, weights, rows = self._sparsity.kind, self._weights, list(map(list, coefficients))
        known: dict[int, Any] = {INPUT - k: each for k, each in enumerate(inputs)}

        def converted(value: Array, dtype: np.dtype) -> Array:
            return value if value.dtype == dtype else lax.convert_element_type(value, dtype)

        def term(edge: int, code: int, dtype: np.dtype) -> Any:
            number, matrix, row = weights.numbers[edge], weights.matrices[edge], weights.rows[edge]
            factor: Any = in_dtype(number, dtype) if row < 0 else converted(rows[matrix][row], dtype)
            if code == ONE:
                return factor
            if row < 0 and number == 1:
                return converted(known[code], dtype)
            return (lax.bitwise_and if dtype.kind == "b" else lax.mul)(converted(known[code], dtype), factor)

        edges = enumerate(kind.operands.tolist())
        for node, (number, arity) in enumerate(zip(kind.kinds, kind.arities, strict=True)):
            operands = list(itertools.islice(edges, arity))
            if number == LINEAR:
                dtype = self._graph.dtypes[kind.types[node]]
                terms = [term(edge, code, dtype) for edge, code in operands] or [np.zeros((), dtype)]
                known[node] = functools.reduce(lax.bitwise_or if dtype.kind == "b" else lax.add, terms)
            else:
                function, dtypes, _ = self._graph.operation(number)
                known[node] = function(*map(converted, (known[code] for _, code in operands), dtypes))
        return jnp.stack([converted(known[node], inputs.dtype) for node in kind.outputs])

    def first_derivatives(self, inputs: Array, *coefficients: Array) -> Array:
        """Those in `Sparsity.slopes`, each for all copies in a row."""
        sparsity = self._sparsity

        def one(inputs: Array, *coefficients: Array) -> Array:
            mode = REVERSE if sparsity.outputs.size == 1 < sparsity.n_inputs else FORWARD
            return JACOBIAN[mode](functools.partial(self._values, coefficients))(inputs)[tuple(sparsity.slopes)]

        return map_columns(one, inputs, *coefficients)

    def second_derivatives(self, inputs: Array, weights: Array, *coefficients: Array) -> Array:
        """Those in `Sparsity.curvatures`, of the weighted sum of the outputs."""

        def one(inputs: Array, weights: Array, *coefficients: Array) -> Array:
            def gradient(inputs: Array) -> Array:
                return jax.vjp(functools.partial(self._values, coefficients), inputs)[1](weights)[0]

            return JACOBIAN[FORWARD](gradient)(inputs)[tuple(self._sparsity.curvatures)]

        return map_columns(one, inputs, weights, *coefficients)
