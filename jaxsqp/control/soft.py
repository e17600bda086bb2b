"""Soft limits: their weights, and the slacks by which they may be broken.

A *group* is one argument of `Problem` that holds limits. Its slacks are shaped like its values, with None for an array
that is wholly hard. A hard entry of any other array has a slack that its bounds hold at zero. Only `state_bounds`
differs: it has a column of slacks for each soft entry of the flat state, since its hard entries are bounds.
"""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.control import checks, per_step
from jaxsqp.frontend.trees import ARRAYS, NUMBERS, Shapes, namespace
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.messages import suggest

# One weight makes all of these soft. The bounds of a control's rate are an actuator's, so they must be named.
SOFT_TOGETHER = ("state_bounds", "eq", "ineq", "final_eq", "final_ineq")
GROUPS = (*SOFT_TOGETHER, "rate_bounds")
# These may be broken either way, so they have two slacks, "above" and "below".
TWO_SIDED = ("eq", "final_eq", "rate_bounds")


def stated(soft: Any, given: Collection[str]) -> dict[str, Any] | None:
    """The argument `soft` as the weights of each group. `given` names the groups that the problem has."""
    if soft is None:
        return None
    if not isinstance(soft, dict):
        if not _is_real(soft) or np.ndim(soft) or not (is_traced(soft) or 0 < soft < np.inf):
            raise ValueError(
                f"soft must be None for hard limits, one positive weight such as 1e3, or a dict of weights such as "
                f'{{"ineq": 1e3}}, not {soft!r}.'
            )
        return {group: soft if is_traced(soft) else float(soft) for group in SOFT_TOGETHER if group in given}
    for group, weights in soft.items():
        if group not in GROUPS:
            raise ValueError(f"soft has the key {group!r}, which is no kind of soft limit. {suggest(group, GROUPS)}")
        if group not in given and weights is not None:
            raise ValueError(f"soft has weights for {group}, which this problem lacks. Give {group}=, or drop the key.")
    if per_step.is_in(soft):
        raise ValueError("soft cannot be PerStep. To vary a weight, multiply the constraint by PerStep data in args.")
    for path, weight in jax.tree.leaves_with_path(soft):
        if not _is_real(weight) or not (is_traced(weight) or np.all(np.asarray(weight) > 0)):
            raise ValueError(
                f"soft{jax.tree_util.keystr(path)} must be a positive weight, or None or inf for a hard limit, "
                f"not {weight!r}."
            )
    return checks.copied({group: weights for group, weights in soft.items() if weights is not None})


def _is_real(value: Any) -> bool:
    return isinstance(value, NUMBERS + ARRAYS) and jnp.result_type(value).kind in "fiu"


def flat_weights(group: str, weights: Any, shapes: Shapes, dtype: np.dtype) -> tuple[Any, np.ndarray]:
    """The weight of each of a step's values, which is infinite if it is hard; and a mask of those that may be soft."""
    weights = _with_all_keys(weights, shapes.unravel(np.zeros(shapes.size)))
    known = jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, weights)
    like = {"state_bounds": "state", "rate_bounds": "control"}.get(group, group)
    flat, of_known = (shapes.spread(each, np.inf, dtype, f"soft[{group!r}]", like) for each in (weights, known))
    return flat, np.isfinite(of_known)


def _with_all_keys(weights: Any, like: Any) -> Any:
    """What a dict leaves out is hard."""
    if not (isinstance(weights, dict) and isinstance(like, dict) and weights.keys() <= like.keys()):
        return weights
    return {key: _with_all_keys(weights.get(key), part) for key, part in like.items()}


def tree_of_weights(group: str, weights: Any, shapes: Shapes, dtype: np.dtype) -> Any:
    """The same weights, shaped like a step's values, with None for each array that is wholly hard."""
    pairs = zip(*map(shapes.split, flat_weights(group, weights, shapes, dtype)), strict=True)
    return jax.tree.unflatten(shapes.tree, [part if is_soft.any() else None for part, is_soft in pairs])


@dataclasses.dataclass(frozen=True, eq=False)
class Soft:
    """The soft limits of a problem whose shapes are known.

    Attributes:
        weights: for each group with a soft limit, those of one step's slacks.
        columns: the entries of the flat state whose bounds are soft.
    """

    weights: dict[str, Any]
    columns: np.ndarray

    def like_slack(self, horizon: int, first_limited: int, value_of_weight: Any) -> dict[str, Any]:
        """A value for every slack. `first_limited` is the first step whose state has bounds."""

        def of_group(group: str) -> Any:
            count = horizon + 1 - first_limited if group == "state_bounds" else horizon
            steps = () if group.startswith("final") else (count,)
            values = jax.tree.map(value_of_weight, self.weights[group])
            values = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (*steps, *leaf.shape)), values)
            return {"above": values, "below": values} if group in TWO_SIDED else values

        return {group: of_group(group) for group in self.weights}

    def penalty(self, slack: dict[str, Any]) -> Array:
        def of_array(weights: Any, slacks: Array) -> Array:
            xp = namespace(weights)
            return jnp.sum(jnp.broadcast_to(xp.where(xp.isinf(weights), 0, weights), slacks.shape) * slacks)

        terms = [
            jax.tree.map(of_array, weights, side)
            for group, weights in self.weights.items()
            for side in (slack[group].values() if group in TWO_SIDED else [slack[group]])
        ]
        return functools.reduce(jnp.add, jax.tree.leaves(terms))

    def eased(self, group: str, values: Any, plan: dict[str, Any]) -> Any:
        """A group's values, less what their slacks excuse."""
        if group not in self.weights:
            return values
        slack = plan["slack"][group]
        excused = jax.tree.map(jnp.subtract, slack["above"], slack["below"]) if group in TWO_SIDED else slack
        return jax.tree.map(lambda value, part: value if part is None else value - part, values, excused)

    def least_slack(self, excess: dict[str, Any]) -> tuple[dict[str, Any], list[Array]]:
        """The slacks for `Constraints.excess`, and the violations that are left, which are those of hard limits."""

        def excused(part: Array, weights: Any) -> Any:
            return None if weights is None else jnp.where(jnp.broadcast_to(jnp.isinf(weights), part.shape), 0, part)

        slack, left = dict[str, Any](), list[Array]()
        for group, values in excess.items():
            if group in self.weights:
                signed = jax.tree.map(excused, values, self.weights[group])
                above, below = (jax.tree.map(lambda s, sign=sign: jnp.maximum(sign * s, 0), signed) for sign in (1, -1))
                slack[group] = {"above": above, "below": below} if group in TWO_SIDED else above
            left += map(jnp.abs, jax.tree.leaves(self.eased(group, values, {"slack": slack})))
        return slack, left


def largest_slack(weights: Any) -> Any:
    xp = namespace(weights)
    return xp.where(xp.isinf(weights), 0, np.inf).astype(weights.dtype)
