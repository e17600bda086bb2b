"""Keeping XLA from the fusions that slow a kernel down.

A loop that holds a gather or a concatenation is not vectorised. And XLA takes sines and cosines to
be cheap, so in a Jacobian it would evaluate each again for every column.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxsqp.backend.arrays import LONG
from jaxsqp.backend.blocks import evaluate
from jaxsqp.backend.jaxprs import edit, replaced
from jaxsqp.backend.kernel import barrier

# How many entries the result of each primitive must have to be stored.
_STORED = {"gather": 2 * LONG, "concatenate": 2 * LONG, "sin": 2, "cos": 2}


def limited(jaxpr: Any) -> Any:
    """The jaxpr with barriers where they pay. One in a reduction's own function would abort the compiler."""
    return edit(jaxpr, functools.partial(_with_barriers, traces={}), leave={"reduce"})


def _with_barriers(equation: Any, traces: dict[Any, Any]) -> Any:
    name = equation.primitive.name
    if name == "optimization_barrier":
        return replaced(equation, _each, traces)
    if name not in _STORED or equation.outvars[0].aval.size < _STORED[name]:
        return equation
    if name == "gather" and math.prod(equation.params["slice_sizes"]) >= LONG:  # Whole rows do vectorise.
        return equation

    def stored(*operands: Array) -> Sequence[Array]:
        return _each(*evaluate(equation, _each(*operands) if name == "concatenate" else operands))

    return replaced(equation, stored)


def _each(*arrays: Array) -> Sequence[Array]:
    return [barrier(array) if array.size else array for array in arrays]
