"""Naming the constraints and bounds that conflict, from the multipliers of an infeasible result.

Those multipliers are a Farkas certificate: the sum of the constraints and bounds, each times its multiplier, is
violated and has no slope. So those with a nonzero multiplier cannot all hold, and the others have no part in that.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.messages import Labels, has_steps, label

# Of the inequalities, of the bounds and of the equalities, so many each are named. The rest are counted.
MOST_NAMED = 3


class Part(NamedTuple):
    """One array of constraint values or bounds: its entry of `Labels`, and where its multipliers are nonzero."""

    name: tuple[Any, ...]
    entries: np.ndarray


def describe_conflict(multipliers: Any, row: tuple[int, ...], constraints: Labels, is_equality: np.ndarray) -> str:
    """A sentence that names what conflicts in this row of a batch. It is empty if the multipliers name nothing.

    `is_equality` has a flag for each value of the argument `constraints`.
    """
    inequalities, equalities = _constraints(multipliers, row, constraints, is_equality)
    bounds = _bounds(multipliers, row, has_steps(constraints))
    # A control problem's final equality is the user's own wish, and says more than the dynamics do.
    equalities.sort(key=lambda part: has_steps((part.name,)))
    clauses = [
        _listed(inequalities, "inequality", "inequalities"),
        _listed(bounds, "bound", "bounds"),
        _listed(equalities, "equality", "equalities"),
    ]
    listed = "; ".join(filter(None, clauses))
    count = sum(part.entries.size for part in (*inequalities, *bounds, *equalities))
    if count == 1:
        return f"Even on its own, {listed} cannot be met near this point."
    return f"These conflict: {listed}." if count else ""


def blocking_bound(multipliers: Any, row: tuple[int, ...]) -> str:
    """The bound on a state that most keeps a control problem from feasibility. No iterate ever violates a bound."""
    found = [
        (f"the {side} limit of state{jax.tree_util.keystr(path)}", leaf[row])
        for side in ("lower", "upper")
        for path, leaf in jax.tree.leaves_with_path(getattr(multipliers, side)["state"])
    ]
    sizes = np.nan_to_num(np.concatenate([leaf.ravel() for _, leaf in found]))
    largest = max(np.max(np.abs(leaf[row]), initial=0) for leaf in jax.tree.leaves(multipliers))
    labels = tuple((name, leaf.shape, 0) for name, leaf in found)
    return label(labels, int(sizes.argmax())) if sizes.max() > 1e-2 * largest else ""


def _nonzero(multipliers: np.ndarray) -> np.ndarray:
    """NaN counts as zero, since it proves nothing."""
    return np.flatnonzero(np.abs(multipliers) > 0)


def _constraints(
    multipliers: Any, row: tuple[int, ...], names: Labels, is_equality: np.ndarray
) -> tuple[list[Part], list[Part]]:
    """The inequalities and the equalities that take part."""
    eq, ineq, others = ([leaf[row] for leaf in jax.tree.leaves(tree)] for tree in multipliers[:3])
    n_eq, n_ineq = sum(leaf.size for leaf in eq), sum(leaf.size for leaf in ineq)
    flags = np.concatenate([np.ones(n_eq, bool), np.zeros(n_ineq, bool), is_equality])
    inequalities, equalities, start = [], [], 0
    for name, leaf in zip(names, (*eq, *ineq, *others), strict=True):
        entries = _nonzero(leaf)
        equal = flags[start + entries]
        inequalities.append(Part(name, entries[~equal]))
        equalities.append(Part(name, entries[equal]))
        start += leaf.size
    return inequalities, equalities


def _bounds(multipliers: Any, row: tuple[int, ...], is_plan: bool) -> list[Part]:
    """The bounds that take part. In a plan, those of the states come before those of the controls."""
    owners = [key for key in ("state", "control", "parameters") if key in multipliers.lower] if is_plan else ["x"]
    parts = []
    for owner, side in itertools.product(owners, ("lower", "upper")):
        tree = getattr(multipliers, side)
        for path, leaf in jax.tree.leaves_with_path(tree[owner] if is_plan else tree):
            variable, shape = owner + jax.tree_util.keystr(path), np.shape(leaf[row])
            if owner in ("state", "control"):
                parts.append(Part((f"the {side} limit of {variable}", shape, 0), _nonzero(leaf[row])))
            else:
                parts.append(Part((f"the {side} bound of {variable}", shape), _nonzero(leaf[row])))
    return parts


def _listed(parts: list[Part], singular: str, plural: str) -> str:
    """A few by name, and the rest by count. The arrays take turns, so that a long one does not hide a short one."""
    turns = [(k, turn) for turn in range(MOST_NAMED) for k, part in enumerate(parts) if turn < part.entries.size]
    words = [label((parts[k].name,), int(parts[k].entries[turn])) for k, turn in sorted(turns[:MOST_NAMED])]
    if rest := sum(part.entries.size for part in parts) - len(words):
        words.append(f"{rest:,} more {singular if rest == 1 else plural}")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
