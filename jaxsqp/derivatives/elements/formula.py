"""One kind of element as a JAX function, with its derivatives for all its copies."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.derivatives.elements.partition import INPUT, ONE, Kind
from jaxsqp.derivatives.elements.terms import Multiples, in_dtype
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.expression import nodes
from jaxsqp.expression.nodes import FIRST_OPERATION, LINEAR, Graph
from jaxsqp.jaxpr.tasks import map_columns


class _Node(NamedTuple):
    """Each operand is a code of `Kind.operands`, and its weight: a float, or the number of a coefficient."""

    kind: int
    dtype: np.dtype
    operands: list[tuple[int, float | int]]


class Formula:
    """A function of the element's inputs and of its coefficients, which are the weights that differ between copies.

    Every node is computed in the dtype that it has in the jaxpr.

    Attributes:
        coefficients: a matrix for each dtype, with a row for each coefficient and a column for each copy.
        slopes: the output and the input of each first derivative that may be nonzero.
        curvatures: the two inputs of each such second derivative, the later input first.
    """

    def __init__(self, graph: Graph, kind: Kind) -> None:
        self._operations, self._outputs = graph.operations, kind.outputs
        self.n_inputs, self.copies = kind.inputs.shape
        rows: dict[np.dtype, dict[bytes, tuple[int, np.ndarray]]] = {}

        def weight(edges: np.ndarray, dtype: np.dtype) -> float | int:
            scales, factors = graph.scales[edges], graph.factors[edges]
            if not factors.any() and (scales == scales[0]).all():
                return float(scales[0])
            known = rows.setdefault(dtype, {})
            return known.setdefault(scales.tobytes() + factors.tobytes(), (len(known), edges))[0]

        operands, self._nodes = zip(kind.operands.tolist(), kind.edges, strict=True), []
        for node_kind, number, arity in zip(kind.kinds, kind.types, kind.arities, strict=True):
            dtype = graph.dtypes[number]
            weighted = [(code, weight(edges, dtype)) for code, edges in itertools.islice(operands, arity)]
            self._nodes.append(_Node(node_kind, dtype, weighted))
        self.coefficients = []
        for dtype, known in rows.items():
            edges = np.stack([each for _, each in known.values()])
            self.coefficients.append(Multiples(graph.scales[edges], [graph.factors[edges]], dtype))
        self.slopes, self.curvatures = self._structure()

    def _structure(self) -> tuple[np.ndarray, np.ndarray]:
        single, none = np.eye(self.n_inputs, dtype=bool), np.zeros(self.n_inputs, bool)
        sets = {ONE: none} | {INPUT - k: row for k, row in enumerate(single)}
        couples = np.zeros_like(single)
        for number, (kind, _, operands) in enumerate(self._nodes):
            parts = [sets[code] for code, _ in operands]
            curvature = None if kind == LINEAR else self._operations[kind - FIRST_OPERATION].curvature
            whole = sets[number] = none if curvature == nodes.FLAT else functools.reduce(operator.or_, parts, none)
            if curvature is not None and curvature >= nodes.PRODUCT:
                first = parts[0] if curvature == nodes.PRODUCT else whole
                couples |= np.outer(first, parts[-1] if curvature <= nodes.QUOTIENT else whole)
        slopes = np.array([sets[k] for k in self._outputs]).nonzero()
        return np.array(slopes), np.array(np.tril(couples | couples.T).nonzero())

    def _values(self, coefficients: Sequence[Array], inputs: Array) -> Array:
        rows = {each.dtype: list(values) for each, values in zip(self.coefficients, coefficients, strict=True)}
        known: dict[int, Any] = {INPUT - k: each for k, each in enumerate(inputs)}

        def read(code: int, dtype: np.dtype) -> Any:
            return known[code] if known[code].dtype == dtype else lax.convert_element_type(known[code], dtype)

        def term(code: int, weight: float | int, dtype: np.dtype) -> Any:
            factor = rows[dtype][weight] if isinstance(weight, int) else in_dtype(weight, dtype)
            if code == ONE:
                return factor
            if isinstance(weight, float) and weight == 1:
                return read(code, dtype)
            return (lax.bitwise_and if dtype.kind == "b" else lax.mul)(read(code, dtype), factor)

        for number, (kind, dtype, operands) in enumerate(self._nodes):
            if kind == LINEAR:
                terms = [term(code, weight, dtype) for code, weight in operands] or [np.zeros((), dtype)]
                known[number] = functools.reduce(lax.bitwise_or if dtype.kind == "b" else lax.add, terms)
            else:
                function, dtypes, _ = self._operations[kind - FIRST_OPERATION]
                known[number] = function(*(read(code, each) for (code, _), each in zip(operands, dtypes, strict=True)))
        return jnp.stack([read(k, inputs.dtype) for k in self._outputs])

    def first_derivatives(self, coefficients: Sequence[Array], inputs: Array) -> Array:
        """Those in `slopes`, each for all copies in a row."""

        def one(inputs: Array, *coefficients: Array) -> Array:
            mode = REVERSE if len(self._outputs) == 1 < self.n_inputs else FORWARD
            return JACOBIAN[mode](functools.partial(self._values, coefficients))(inputs)[tuple(self.slopes)]

        return map_columns(one, inputs, *coefficients) if self.slopes.size else jnp.zeros(0, inputs.dtype)

    def second_derivatives(self, coefficients: Sequence[Array], inputs: Array, weights: Array) -> Array:
        """Those in `curvatures`, of the weighted sum of the outputs."""

        def one(inputs: Array, weights: Array, *coefficients: Array) -> Array:
            def gradient(inputs: Array) -> Array:
                return jax.vjp(functools.partial(self._values, coefficients), inputs)[1](weights)[0]

            return JACOBIAN[FORWARD](gradient)(inputs)[tuple(self.curvatures)]

        return map_columns(one, inputs, weights, *coefficients) if self.curvatures.size else jnp.zeros(0, inputs.dtype)
