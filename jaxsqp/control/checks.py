"""The checks that several of this package's arguments share."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.frontend.trees import ARRAYS, NUMBERS, Shapes, lists_as_arrays
from jaxsqp.frontend.warn import warn
from jaxsqp.jaxpr.types import is_traced


def count(name: str, value: Any) -> int:
    """A positive Python integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, not {value!r}. Under jit, make it a static argument.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(value)


def function(name: str, value: Any, arguments: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, called as {name}({arguments}), not {type(value).__name__}.")


def real_arrays(name: str, tree: Any) -> Any:
    """The pytree, whose leaves must be real numbers or arrays, with every list of numbers read as an array."""
    tree = lists_as_arrays(tree)
    leaves = jax.tree.leaves(tree)
    for index, leaf in enumerate(leaves):
        is_array = isinstance(leaf, NUMBERS + ARRAYS) and getattr(getattr(leaf, "dtype", None), "kind", "f") in "fiuV"
        if not is_array or jnp.iscomplexobj(leaf):
            path = Shapes.of(tree).paths(name)[index]
            raise TypeError(f"{path} must be a real number or an array of them, not {leaf!r}. Put other data in args.")
    if not any(map(np.size, leaves)):
        raise ValueError(f"{name} holds no number. Give an array, or a pytree of arrays.")
    return tree


def copied(tree: Any) -> Any:
    """The pytree with its own copy of each array that is known, since the owner may change it later."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, ARRAYS) and not is_traced(leaf) else leaf, tree)


def warn_of_integers(name: str, control: Any) -> None:
    """An integer suggests a gear or a switch, which the solver would not keep whole."""
    for path, leaf in zip(Shapes.of(control).paths(name), jax.tree.leaves(control), strict=True):
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            warn(
                f"{path} is an integer, but is treated as continuous: a plan may hold any real number within "
                "control_bounds. If that is meant, give floats, as in 0.0. Otherwise round the action yourself, or "
                "solve for each choice, passed in args."
            )


def like_state(name: str, output: Any, state: Any) -> Any:
    """What the function `name` returned, which must have the structure and the shapes of the state."""
    wanted = Shapes.of(state)
    # A tuple of scalars stands for a vector, as a list does.
    is_vector = type(output) is tuple and isinstance(state, ARRAYS)
    output = lists_as_arrays(list(output) if is_vector else output)
    if Shapes.of(output) != wanted:
        shapes = [jax.tree.map(np.shape, tree) for tree in (state, output)]
        raise ValueError(f"{name} must return something shaped like the state, {shapes[0]}, but returned {shapes[1]}.")
    return output
