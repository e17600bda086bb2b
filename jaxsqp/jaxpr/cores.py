"""Whether the code that is being traced is meant for many cores, as on a GPU, or for one.

The answer may change a program's steps and its intermediate shapes, but its results only by rounding.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# It is part of the key of JAX's caches, so a jitted function is traced once for each value.
many_cores = jax.make_user_context(default_value=False)


def for_many_cores(function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    with many_cores(True):
        return function(*args, **kwargs)
