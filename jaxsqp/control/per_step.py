"""Data that vary along the horizon, and calling a function at every step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.frontend.trees import ARRAYS, lists_as_arrays
from jaxsqp.jaxpr.types import is_traced


class PerStep(NamedTuple):
    """Marks data in `args` or in bounds that vary along the horizon, such as a reference to follow.

    At step k, row k takes its place. The last state, with its cost, constraints and bounds, gets the last row.

    Attributes:
        data: an array, or a pytree of arrays, with `horizon` or `horizon + 1` rows.
    """

    data: Any


def _is_per_step(node: Any) -> bool:
    return isinstance(node, PerStep)


def _replaced(args: Any, change: Callable[[Any], Any]) -> Any:
    return jax.tree.map(lambda node: change(node.data) if _is_per_step(node) else node, args, is_leaf=_is_per_step)


def is_in(tree: Any) -> bool:
    return any(map(_is_per_step, jax.tree.leaves(tree, is_leaf=_is_per_step)))


def is_data(args: Any) -> bool:
    """Whether `jit` may trace them all. An integer or an object may have to stay a constant."""
    return all(isinstance(leaf, (float, np.floating, *ARRAYS)) for leaf in jax.tree.leaves(args))


def checked(args: Any, horizon: int) -> tuple[Any, ...]:
    """`args` as a tuple, in which each `PerStep` holds arrays of the right length."""
    args = args if type(args) is tuple else (args,)
    return args and with_checked_rows(args, horizon, "args")


def with_checked_rows(tree: Any, horizon: int, name: str) -> Any:
    if not is_in(tree):
        return tree
    tree = _replaced(tree, lambda data: PerStep(lists_as_arrays(data)))
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=_is_per_step):
        for inner, leaf in jax.tree.leaves_with_path(node.data) if _is_per_step(node) else ():
            if np.shape(leaf)[:1] not in ((horizon,), (horizon + 1,)):
                raise ValueError(
                    f"The PerStep data {name}{jax.tree_util.keystr((*path, *inner))} have shape {np.shape(leaf)}. "
                    f"Give one row for each of the {horizon} steps, or {horizon + 1} with one for the final state."
                )
    return tree


def at_row(tree: Any, row: Any) -> Any:
    """The data of one step, whose number may be traced. A step past the last row gets that row."""

    def of_array(rows: Any) -> Any:
        if is_traced(row):
            return jnp.asarray(rows)[jnp.minimum(row, len(rows) - 1)]
        return rows[min(row, len(rows) - 1)]

    return _replaced(tree, lambda data: jax.tree.map(of_array, data))


def along(function: Callable[..., Any], inputs: tuple[Any, ...], args: tuple[Any, ...]) -> Any:
    """`function(*inputs, *args)` at every step. The last input has a row for each, and the others may have one more."""
    horizon = len(jax.tree.leaves(inputs[-1])[0])
    varying = [node.data for node in jax.tree.leaves(args, is_leaf=_is_per_step) if _is_per_step(node)]

    def at_step(inputs: tuple[Any, ...], rows: list[Any]) -> Any:
        remaining = iter(rows)
        return function(*inputs, *_replaced(args, lambda _: next(remaining)))

    return jax.vmap(at_step)(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[:horizon], (inputs, varying)))
