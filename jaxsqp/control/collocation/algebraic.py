"""The argument `algebraic`: which entries of the state have a residual in place of a rate."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxsqp.frontend.trees import Shapes
from jaxsqp.jaxpr.types import is_traced

_FORM = (
    "Make the algebraic variables part of the state, let rate return their residuals in their places, and mark them: "
    'algebraic=[False, False, True] for a vector, or algebraic={"z"} for a state {"x": ..., "z": ...} whose rate '
    'returns {"x": f(x, z, u), "z": g(x, z, u)}.'
)


def checked(algebraic: Any) -> Any:
    """A frozen set of names, or a pytree of booleans that its owner can no longer change."""
    if callable(algebraic):
        raise TypeError(f"algebraic must be a mask of the state, not a function. {_FORM}")
    names = [algebraic] if isinstance(algebraic, str) else algebraic
    if isinstance(names, set | frozenset | list | tuple) and all(isinstance(name, str) for name in names):
        return frozenset(names) or None
    for leaf in jax.tree.leaves(algebraic):
        if is_traced(leaf):
            raise TypeError("algebraic must be known while tracing. Give Python's or NumPy's booleans.")
        if np.asarray(leaf).dtype != bool:
            raise TypeError(f"algebraic must hold booleans, or be names of the state's parts, not {leaf!r}. {_FORM}")
    return jax.tree.map(np.array, algebraic, is_leaf=_is_vector)


def _is_vector(node: Any) -> bool:
    return type(node) is list and all(isinstance(item, bool | np.bool_) for item in node)


def flags(algebraic: Any, state: Any) -> np.ndarray:
    """One for each entry of the flat state, from what `checked` gave."""
    shapes = Shapes.of(state)
    if isinstance(algebraic, frozenset):
        algebraic = _named(algebraic, state)
    elif isinstance(algebraic, dict) and isinstance(state, dict):
        algebraic = dict.fromkeys(state) | algebraic
    # NumPy would broadcast [True] over a whole vector. One vector may stand for a tuple of scalars.
    fitting = {(), *shapes.leaves} if any(shapes.leaves) else {(), (len(shapes.leaves),)}
    if all(leaf.shape in fitting for leaf in jax.tree.leaves(algebraic)):
        with contextlib.suppress(ValueError):
            return shapes.spread(algebraic, False, np.dtype(bool), "algebraic", "the state")
    wanted, given = jax.tree.map(np.shape, state), jax.tree.map(np.ndarray.tolist, algebraic)
    raise ValueError(
        f"algebraic must be shaped like the state, {wanted}, but is {given}. One boolean may stand for a whole part."
    )


def _named(names: frozenset[str], state: Any) -> Any:
    """The mask of the parts with these keys or field names."""
    paths, tree = jax.tree.flatten_with_path(state)
    own = [getattr(path[0], "key", getattr(path[0], "name", None)) if path else None for path, _ in paths]
    if unknown := sorted(names.difference(own)):
        known = [name for name in dict.fromkeys(own) if name is not None]
        found = f"its parts are {known}" if known else "its parts have no names"
        raise ValueError(f"algebraic names {unknown[0]!r}, which is not in the state: {found}. {_FORM}")
    return jax.tree.unflatten(tree, [np.array(name in names) for name in own])
