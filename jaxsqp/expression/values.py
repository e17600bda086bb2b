"""What the rules of `follow.py` share: the three forms of an array, and the ways from one to another."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.expression.nodes import LINEAR, OPAQUE, OPAQUE_NONLINEAR, GraphBuilder, Weights
from jaxsqp.expression.tape import Parameter, Tape
from jaxsqp.jaxpr.folding import compact
from jaxsqp.jaxpr.types import is_inexact, is_plain


class Varying(NamedTuple):
    """An array that depends on x, as the node of each entry."""

    nodes: np.ndarray


# An array is known now, or known when the solve begins, or else depends on x.
Value = np.ndarray | Parameter | Varying
KNOWN, PARAMETER, VARYING = range(3)


def level_of(value: Value) -> int:
    return VARYING if isinstance(value, Varying) else PARAMETER if isinstance(value, Parameter) else KNOWN


def literal(value: Any, aval: Any) -> jax.Array:
    return jnp.asarray(value, aval.dtype)


def _fits_float(array: np.ndarray) -> bool:
    """Whether float64, in which the graph holds its weights, has every entry exactly. It has 53 significant bits."""
    return array.dtype.kind not in "iu" or bool((np.abs(array.astype(float)) < 2**53).all())


class Context:
    """A graph that is being built, and its tape."""

    def __init__(self, graph: GraphBuilder, tape: Tape) -> None:
        self.graph, self.tape = graph, tape
        # For each call of a function with a rule: its equation, which keeps the key's id in use, and its scalar form.
        self.scalar_forms: dict[tuple[int, ...], tuple[Any, Any]] = {}

    def weights(self, value: Value) -> Weights:
        """An array that does not depend on x, as the weights of edges."""
        if isinstance(value, np.ndarray) and not _fits_float(value):
            (value,) = self.tape.record(lambda known: [known], [value], [jax.typeof(value)])
        if not isinstance(value, Parameter):
            return Weights(value)
        return Weights(1.0 if value.mask is None else value.mask, self.tape.numbers(value))

    def nodes(self, value: Value) -> np.ndarray:
        """Any array, as nodes. A constant is a multiple of the node `one`."""
        if isinstance(value, Varying):
            return value.nodes
        shape = value.aval.shape if isinstance(value, Parameter) else value.shape
        if isinstance(value, Parameter) and not is_plain(value.aval):
            return np.broadcast_to(self.graph.unknown, shape)
        if isinstance(value, np.ndarray):  # An array that was broadcast needs no node for each copy.
            value = compact(value)
            if not value.any():
                return np.broadcast_to(self.graph.zero, shape)
        stored = value if isinstance(value, np.ndarray) else value.aval
        found = self.graph.nodes(stored.shape, LINEAR, stored.dtype)
        self.graph.link(found, self.graph.one, *self.weights(value))
        return np.broadcast_to(found, shape)

    def merged(self, nodes: np.ndarray, axes: Sequence[int], kind: int = OPAQUE, dtype: Any = None) -> np.ndarray:
        """A node for each line along these axes, which reads all of it. The axes stay, with length one."""
        shape = tuple(1 if k in axes else n for k, n in enumerate(nodes.shape))
        return self.graph.join(kind, shape, nodes, dtype=dtype)

    def opaque(self, operands: Sequence[Value], avals: Sequence[Any], batch: int = 0) -> list[Value]:
        """Results that may depend on all the operands in any way, but for so many leading axes of independent rows."""
        arrays = [operand.nodes for operand in operands if isinstance(operand, Varying)]
        rows = self.graph.nodes(arrays[0].shape[:batch], OPAQUE_NONLINEAR)
        for array in arrays:
            self.graph.link(np.expand_dims(rows, tuple(range(batch, array.ndim))), array)
        return [self.spread(np.expand_dims(rows, tuple(range(batch, len(aval.shape)))), aval) for aval in avals]

    def spread(self, nodes: np.ndarray, aval: Any) -> Varying:
        """An array of this type from opaque nodes. One of integers or booleans has no derivative."""
        return Varying(np.broadcast_to(nodes if is_inexact(aval) else self.graph.unknown, aval.shape))
