"""A *plan* holds the variables of a control problem.

"state"        horizon + 1 rows
"control"      horizon rows
"parameters"   if there are any
"slack"        if `soft` is given: by how much each soft limit is broken
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.frontend.trees import Shapes, namespace, ravel

Plan = dict[str, Any]


class Start(NamedTuple):
    """What a plan goes on from.

    Attributes:
        state: the first state, with None for each array of it that is free.
        previous: the control before the first, or None if no change of the control matters.
        has_previous: a flag, so that a controller's first step runs the same code as the others.
    """

    state: Any
    previous: Any = None
    has_previous: Any = None


class Form(NamedTuple):
    """The shapes of one step. `free` says, for each array of the state, whether the solve chooses its first row."""

    horizon: int
    dtype: np.dtype
    state: Shapes
    control: Shapes
    parameters: Shapes | None
    free: tuple[bool, ...]

    @property
    def free_entries(self) -> np.ndarray:
        """The same flags, for the flat state."""
        return np.repeat(self.free, [int(np.prod(shape)) for shape in self.state.leaves])

    def given(self, state: Any) -> Any:
        """The state, with None for each array that is free."""
        if not any(self.free):
            return state
        pairs = zip(self.free, jax.tree.leaves(state), strict=True)
        return jax.tree.unflatten(self.state.tree, [None if is_free else leaf for is_free, leaf in pairs])


def row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def flat_rows(tree: Any, dtype: Any) -> Any:
    """An array with each row of the pytree as a flat vector."""
    return jax.vmap(lambda each: ravel(each, dtype))(tree)


def repeated(tree: Any, count: int) -> Any:
    """So many rows that each equal the pytree."""
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (count, *leaf.shape)), tree)


def changes(plan: Plan, start: Start) -> Any:
    """Each control less the one before it. Without a previous control, the first change is zero."""

    def of_array(controls: Any, previous: Any) -> Any:
        first = jnp.where(start.has_previous, controls[0] - previous, 0)
        return jnp.concatenate([first[None], controls[1:] - controls[:-1]])

    return jax.tree.map(of_array, plan["control"], start.previous)
