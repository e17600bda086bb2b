"""Which entries of a function's output its argument can change, and which have a derivative."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxsqp.compiler.folding import fold
from jaxsqp.compiler.rules.elementwise import ELEMENTWISE, WITH_PARAMETERS
from jaxsqp.derivatives.modes import FORWARD
from jaxsqp.frontend.traced import Traced
from jaxsqp.frontend.trees import ravel
from jaxsqp.jaxpr.walk import CALLS, opened

# Each entry of their results is a copy of one entry of an operand.
_MOVING = frozenset("broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack".split())
_ENTRYWISE = frozenset([*ELEMENTWISE, *WITH_PARAMETERS, "convert_element_type", "select_n"])
_ALL, _NONE = np.array(True), np.array(False)


def depends(function: Callable[[Any], Any], argument: Any) -> Any:
    """Masks shaped like `function(argument)`. An entry is False only if no value of the argument could change it.

    A pattern of derivatives would not do, since it overlooks what a comparison decides.
    """
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    masks = _follow(jaxpr, [_ALL] * len(jaxpr.in_avals))
    masks = [np.broadcast_to(mask, aval.shape) for mask, aval in zip(masks, jaxpr.out_avals, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), masks)


def without_derivative(function: Traced, constants: Sequence[Array], args: Sequence[Array]) -> np.ndarray:
    """Which of the flat outputs have a zero derivative in x by their formula, whatever x and the data are.

    A count, a comparison or a rounding is such a formula. A function that is merely level at one point is not.
    """
    if not function.allows(FORWARD):
        return np.zeros(function.outputs.size, bool)

    def change(direction: Array) -> Array:
        # Only the tangent may count as the argument, so the point is a constant. It is never evaluated.
        point = jnp.zeros(direction.shape, direction.dtype)
        return jax.jvp(lambda x: ravel(function(constants, x, args), x.dtype), (point,), (direction,))[1]

    return ~depends(change, function.jaxpr.in_avals[function.n_constants])


def _follow(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The masks of the outputs. One whose entries are all alike is a scalar, so that large arrays take no memory."""
    inner = opened(jaxpr)
    known = dict(zip(inner.invars, inputs, strict=True))

    def read(atom: Any) -> np.ndarray:
        return _NONE if type(atom) is core.Literal else known.get(atom, _NONE)

    for equation in inner.eqns:
        name, masks = equation.primitive.name, list(map(read, equation.invars))
        if not any(mask.any() for mask in masks):
            continue
        if name in CALLS:
            found = _follow(equation.params[CALLS[name]], masks)
        elif name in _ENTRYWISE and not any(mask.all() for mask in masks):
            found = [np.broadcast_to(np.any(np.broadcast_arrays(*masks), axis=0), equation.outvars[0].aval.shape)]
        elif name in _MOVING and not all(mask.all() for mask in masks):
            avals = [atom.aval for atom in equation.invars]
            numbers = [np.broadcast_to(m, aval.shape).astype(aval.dtype) for m, aval in zip(masks, avals, strict=True)]
            found = [moved != 0 for moved in fold(equation, numbers)]
        else:
            found = [_ALL] * len(equation.outvars)
        known.update(zip(equation.outvars, found, strict=True))
    return list(map(read, inner.outvars))
