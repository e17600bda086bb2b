"""Letting `jax.export` serialise functions that take or return jaxsqp's types, and letting JAX load executables.

The names are written into users' files, so they must not change.
"""

import json
from collections.abc import Iterable
from typing import Any

import jax

from jaxsqp.compiler.runtime import register_handler

__all__ = ["register", "register_handler"]


def register(types: Iterable[type]) -> None:
    """Each type is a named tuple, or a pytree whose static fields are nested tuples of text and numbers."""
    for each in types:
        name = f"jaxsqp.{each.__name__}"
        if issubclass(each, tuple):
            jax.export.register_namedtuple_serialization(each, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                each,
                serialized_name=name,
                serialize_auxdata=lambda static: json.dumps(static).encode(),
                deserialize_auxdata=lambda data: _as_tuples(json.loads(data)),
            )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
