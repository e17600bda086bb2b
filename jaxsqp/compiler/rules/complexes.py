"""Complex arrays, which `jaxpr/pairs/` leaves only where no arithmetic is done on them.

One is held as NumPy holds it: as a real array with a last axis of two. So inputs, outputs and callbacks need no copy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsqp.compiler.arrays import Array
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.rules import shapes
from jaxsqp.jaxpr.types import is_complex, part_dtype


def stored_type(aval: Any) -> Any:
    return aval.update(shape=(*aval.shape, 2), dtype=part_dtype(aval.dtype)) if is_complex(aval) else aval


def stored_value(value: Any, aval: Any) -> np.ndarray:
    array = np.asarray(value, aval.dtype)
    return np.stack([array.real, array.imag], axis=-1) if is_complex(aval) else array


def _part(place: int) -> Callable[..., Array]:
    def rule(loops: Loops, equation: Any, array: Array) -> Array:
        shape = equation.outvars[0].aval.shape
        return shapes.reshape(loops, shapes.section(loops, array, [*[0] * len(shape), place], (*shape, 1)), shape)

    return rule


def _complex(loops: Loops, equation: Any, *parts: Array) -> Array:
    shape = equation.outvars[0].aval.shape
    return shapes.stack(loops, [loops.broadcast(part, shape) for part in parts], len(shape))


RULES: dict[str, Callable[..., Any]] = {"real": _part(0), "imag": _part(1), "complex": _complex}
