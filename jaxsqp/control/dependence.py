"""Which entries of a function's output its argument can change."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxsqp.backend.jaxprs import CALLS, opened
from jaxsqp.backend.native.folding import fold
from jaxsqp.backend.native.rules.elementwise import ELEMENTWISE, WITH_PARAMETERS

# Each entry of their results is a copy of one entry of an operand.
_MOVING = frozenset("broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack".split())
_ENTRYWISE = frozenset([*ELEMENTWISE, *WITH_PARAMETERS, "convert_element_type", "select_n"])


def depends(function: Callable[[Any], Any], argument: Any) -> Any:
    """Masks shaped like `function(argument)`. An entry is False only if no value of the argument could change it.

    A pattern of derivatives would not do, since it overlooks what a comparison decides.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    masks = _follow(jaxpr, [np.ones(aval.shape, bool) for aval in jaxpr.in_avals])
    return jax.tree.unflatten(jax.tree.structure(shapes), masks)


def _follow(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    inner = opened(jaxpr)
    known = dict(zip(inner.invars, inputs, strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.zeros(atom.aval.shape, bool) if type(atom) is core.Literal or atom not in known else known[atom]

    for equation in inner.eqns:
        name, masks = equation.primitive.name, list(map(read, equation.invars))
        if not any(mask.any() for mask in masks):
            continue
        if name in CALLS:
            found = _follow(equation.params[CALLS[name]], masks)
        elif name in _ENTRYWISE:
            found = [np.any(np.broadcast_arrays(*masks), axis=0)]
        elif name in _MOVING and not all(mask.all() for mask in masks):
            numbers = [mask.astype(atom.aval.dtype) for mask, atom in zip(masks, equation.invars, strict=True)]
            found = [moved != 0 for moved in fold(equation, numbers)]
        else:
            found = [np.ones(variable.aval.shape, bool) for variable in equation.outvars]
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, inner.outvars))
