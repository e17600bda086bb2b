"""Conditions on the entries of an array, which are traced only if a guard needs them.

None stands for a condition that is known to hold nowhere.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax


class Mask:
    """`compute` takes the values of the `parts`, and returns booleans that broadcast to the array's shape.

    Attributes:
        depth: the longest chain of masks that it needs.
    """

    def __init__(self, compute: Callable[..., Any], *parts: "Mask") -> None:
        self._compute, self._parts = compute, parts
        self.depth: int = 1 + max((part.depth for part in parts), default=0)

    @functools.cached_property
    def value(self) -> Array:
        return self._compute(*(part.value for part in self._parts))


EVERYWHERE = Mask(lambda: np.True_)
# A condition is followed through at most this many operations. That bounds the work for one guard, and the recursion.
DEEPEST = 40


def both(*masks: Mask | None) -> Mask | None:
    if None in masks:
        return None
    return _combined(lax.bitwise_and, [mask for mask in masks if mask is not EVERYWHERE]) or EVERYWHERE


def either(*masks: Mask | None) -> Mask | None:
    return EVERYWHERE if EVERYWHERE in masks else _combined(lax.bitwise_or, list(masks))


def negated(mask: Mask | None) -> Mask | None:
    if mask is None:
        return EVERYWHERE
    return None if mask is EVERYWHERE else Mask(lax.bitwise_not, mask)


def _combined(operation: Callable[[Any, Any], Array], masks: list[Mask | None]) -> Mask | None:
    parts = list(dict.fromkeys(filter(None, masks)))
    if len(parts) > 1:
        return Mask(lambda *values: functools.reduce(operation, values), *parts)
    return parts[0] if parts else None


def spread(array: Any, shape: tuple[int, ...]) -> Array:
    """A scalar, or an array with as many axes, in this shape."""
    return array if np.shape(array) == shape else lax.broadcast_in_dim(array, shape, range(np.ndim(array)))
