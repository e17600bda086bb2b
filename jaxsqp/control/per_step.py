"""Data that vary along the horizon, and calling a function at every step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.frontend.trees import lists_as_arrays
from jaxsqp.jaxpr.types import is_traced


class PerStep(NamedTuple):
    """Marks data in `args` that vary along the horizon, such as a reference to follow.

    At step k the functions get row k in its place. The final cost and constraints get the last row.

    Attributes:
        data: an array, or a pytree of arrays, with `horizon` or `horizon + 1` rows.
    """

    data: Any


def _is_per_step(node: Any) -> bool:
    return isinstance(node, PerStep)


def _replaced(args: Any, change: Callable[[Any], Any]) -> Any:
    return jax.tree.map(lambda node: change(node.data) if _is_per_step(node) else node, args, is_leaf=_is_per_step)


def checked(args: Any, horizon: int) -> tuple[Any, ...]:
    """`args` as a tuple, in which each `PerStep` holds arrays of the right length."""
    args = args if type(args) is tuple else (args,)
    if not any(map(_is_per_step, jax.tree.leaves(args, is_leaf=_is_per_step))):
        return args
    args = _replaced(args, lambda data: PerStep(lists_as_arrays(data)))
    for path, node in jax.tree.leaves_with_path(args, is_leaf=_is_per_step):
        for inner, leaf in jax.tree.leaves_with_path(node.data) if _is_per_step(node) else ():
            if np.shape(leaf)[:1] not in ((horizon,), (horizon + 1,)):
                raise ValueError(
                    f"The PerStep data args{jax.tree_util.keystr((*path, *inner))} have shape {np.shape(leaf)}. "
                    f"Give one row for each of the {horizon} steps, or {horizon + 1} with one for the final state."
                )
    return args


def at_row(args: tuple[Any, ...], row: Any) -> tuple[Any, ...]:
    """The arguments of one step, whose number may be traced."""
    return _replaced(
        args, lambda data: jax.tree.map(lambda leaf: (jnp.asarray(leaf) if is_traced(row) else leaf)[row], data)
    )


def along(function: Callable[..., Any], states: Any, controls: Any, args: tuple[Any, ...]) -> Any:
    """`function(state, control, *args)` at every step. The final state has no control, and is left out."""
    horizon = len(jax.tree.leaves(controls)[0])
    varying = [node.data for node in jax.tree.leaves(args, is_leaf=_is_per_step) if _is_per_step(node)]

    def at_step(state: Any, control: Any, rows: list[Any]) -> Any:
        remaining = iter(rows)
        return function(state, control, *_replaced(args, lambda _: next(remaining)))

    return jax.vmap(at_step)(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[:horizon], (states, controls, varying)))
