"""One kind of element as a JAX function, with its derivatives for all its copies."""

import functools
import itertools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.backend.tasks import map_columns
from jaxsqp.model.derivatives.elements.partition import INPUT, ONE, Kind
from jaxsqp.model.derivatives.graph import nodes
from jaxsqp.model.derivatives.graph.nodes import FIRST_OPERATION, LINEAR, Graph
from jaxsqp.model.derivatives.modes import FORWARD, JACOBIAN, REVERSE


class Formula:
    """A function of the element's inputs and of its coefficients, which are the weights that differ between copies.

    Attributes:
        scales, factors: a row for each coefficient and a column for each copy, as in `Weights`.
        slopes: the output and the input of each first derivative that may be nonzero.
        curvatures: the two inputs of each such second derivative, the later input first.
    """

    def __init__(self, graph: Graph, kind: Kind) -> None:
        self._operations, self._outputs = graph.operations, kind.outputs
        self.n_inputs, self.copies = kind.inputs.shape
        columns: dict[bytes, tuple[int, np.ndarray, np.ndarray]] = {}

        def weight(edges: np.ndarray) -> float | int:
            """A float that all copies share, or the number of a coefficient."""
            scales, factors = graph.scales[edges], graph.factors[edges]
            if not factors.any() and (scales == scales[0]).all():
                return float(scales[0])
            return columns.setdefault(scales.tobytes() + factors.tobytes(), (len(columns), scales, factors))[0]

        operands = zip(kind.operands.tolist(), map(weight, kind.edges), strict=True)
        self._nodes = [(k, list(itertools.islice(operands, n))) for k, n in zip(kind.kinds, kind.arities, strict=True)]
        self.scales, self.factors = (
            np.array([each[k] for each in columns.values()], dtype).reshape(-1, self.copies)
            for k, dtype in ((1, float), (2, np.int32))
        )
        self.slopes, self.curvatures = self._structure()

    def _structure(self) -> tuple[np.ndarray, np.ndarray]:
        single, none = np.eye(self.n_inputs, dtype=bool), np.zeros(self.n_inputs, bool)
        sets = {ONE: none} | {INPUT - k: row for k, row in enumerate(single)}
        couples = np.zeros_like(single)
        for number, (kind, operands) in enumerate(self._nodes):
            parts = [sets[code] for code, _ in operands]
            curvature = None if kind == LINEAR else self._operations[kind - FIRST_OPERATION].curvature
            whole = sets[number] = none if curvature == nodes.FLAT else functools.reduce(operator.or_, parts, none)
            if curvature is not None and curvature >= nodes.PRODUCT:
                first = parts[0] if curvature == nodes.PRODUCT else whole
                couples |= np.outer(first, parts[-1] if curvature <= nodes.QUOTIENT else whole)
        slopes = np.array([sets[k] for k in self._outputs]).nonzero()
        return np.array(slopes), np.array(np.tril(couples | couples.T).nonzero())

    def _values(self, coefficients: Array, inputs: Array) -> Array:
        dtype, weights = inputs.dtype, list(coefficients)
        known: dict[int, Any] = {INPUT - k: each for k, each in enumerate(inputs)}

        def read(code: int, dtype: np.dtype) -> Any:
            return known[code] if known[code].dtype == dtype else lax.convert_element_type(known[code], dtype)

        for number, (kind, operands) in enumerate(self._nodes):
            if kind != LINEAR:
                function, dtypes, _ = self._operations[kind - FIRST_OPERATION]
                known[number] = function(*(read(code, each) for (code, _), each in zip(operands, dtypes, strict=True)))
                continue
            terms = []
            for code, weight in operands:
                factor = weights[weight] if isinstance(weight, int) else np.asarray(weight, dtype)
                is_unit = isinstance(weight, float) and weight == 1
                terms.append(
                    factor if code == ONE else read(code, dtype) if is_unit else lax.mul(read(code, dtype), factor)
                )
            known[number] = functools.reduce(lax.add, terms) if terms else np.zeros((), dtype)
        return jnp.stack([read(k, dtype) for k in self._outputs])

    def first_derivatives(self, coefficients: Array, inputs: Array) -> Array:
        """Those in `slopes`, each for all copies in a row."""

        def one(coefficients: Array, inputs: Array) -> Array:
            mode = REVERSE if len(self._outputs) == 1 < self.n_inputs else FORWARD
            return JACOBIAN[mode](functools.partial(self._values, coefficients))(inputs)[tuple(self.slopes)]

        return map_columns(one, coefficients, inputs) if self.slopes.size else jnp.zeros(0, inputs.dtype)

    def second_derivatives(self, coefficients: Array, inputs: Array, weights: Array) -> Array:
        """Those in `curvatures`, of the weighted sum of the outputs."""

        def one(coefficients: Array, inputs: Array, weights: Array) -> Array:
            def gradient(inputs: Array) -> Array:
                return jax.vjp(functools.partial(self._values, coefficients), inputs)[1](weights)[0]

            return JACOBIAN[FORWARD](gradient)(inputs)[tuple(self.curvatures)]

        return map_columns(one, coefficients, inputs, weights) if self.curvatures.size else jnp.zeros(0, inputs.dtype)
