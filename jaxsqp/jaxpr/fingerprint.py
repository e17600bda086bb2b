"""Telling whether two jaxprs of this process compute the same thing.

`cache/digest.py` does that across processes. It cannot use identity, so it refuses callbacks and has to trace every
derivative rule. This takes any jaxpr and traces nothing, as the look-up in each call must.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core

from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import JAXPRS, opened


def fingerprint(jaxpr: Any) -> Hashable:
    """A key that is equal for two jaxprs only if they compute the same thing.

    Objects that cannot be compared enter by identity, so keep the jaxpr alive beside its key.
    """
    return _of_jaxpr(jaxpr, {})


def _of_jaxpr(jaxpr: Any, known: dict[int, Hashable]) -> Hashable:
    """`known` has the fingerprints of the jaxprs that have been met, by their addresses."""
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, _parameter(np.asarray(variable.val), known)
        return variable.aval, numbers.setdefault(variable, len(numbers))

    inner = opened(jaxpr)
    inputs = tuple(map(atom, [*inner.constvars, *inner.invars]))
    body = tuple(
        (e.primitive, tuple(map(atom, [*e.invars, *e.outvars])), _parameter(tuple(e.params.items()), known))
        for e in inner.eqns
    )
    return inputs, body, tuple(map(atom, inner.outvars)), _parameter(tuple(getattr(jaxpr, "consts", ())), known)


def _parameter(value: Any, known: dict[int, Hashable]) -> Hashable:
    if isinstance(value, JAXPRS):
        if id(value) not in known:
            known[id(value)] = _of_jaxpr(value, known)
        return known[id(value)]
    if isinstance(value, tuple | list):
        return tuple([_parameter(item, known) for item in value])
    if hasattr(value, "__array__") and not is_traced(value) and isinstance(getattr(value, "dtype", 0), np.dtype):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return "identity", id(value)
    return value
