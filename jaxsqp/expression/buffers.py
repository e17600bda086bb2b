"""A scan's carry that the body only reads and writes in a few places, as in `c.at[i].set(c[i - 1] * x[i])`.

Copying it for each iteration would take quadratic room. Each read is joined to the last write of its place instead.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

from jaxsqp.expression.nodes import LINEAR, GraphBuilder
from jaxsqp.expression.values import KNOWN
from jaxsqp.jaxpr.windows import places_of

READS = ("dynamic_slice", "gather")
# The multiples of the old entry and of the update that each write leaves.
_WRITES = {"dynamic_update_slice": (0, 1), "scatter": (0, 1), "scatter-add": (1, 1), "scatter-sub": (1, -1)}


def operands_of(access: Any) -> tuple[list[Any], Any]:
    """The atoms of its indices, and that of the entries that it reads or writes."""
    name, atoms = access.primitive.name, access.invars
    if name in READS:
        return atoms[1:], access.outvars[0]
    return (atoms[2:], atoms[1]) if name == "dynamic_update_slice" else (atoms[1:2], atoms[2])


def accesses(body: Any, carry: Any, output: int, levels: Mapping[Any, int]) -> list[Any] | None:
    """The equations that use this carry, in order of effect, if all read or write known places of it."""
    versions, found = [carry], list[Any]()

    def uses(atoms: Sequence[Any]) -> list[int]:
        return [k for k, atom in enumerate(atoms) if any(atom is version for version in versions)]

    for equation in (each for each in body.eqns if uses(each.invars)):
        name, params = equation.primitive.name, equation.params
        if name not in (*READS, *_WRITES) or uses(equation.invars) != [0]:
            return None
        if name in _WRITES and equation.invars[0] is not versions[-1]:
            return None
        if any(type(atom) is not core.Literal and levels[atom] > KNOWN for atom in operands_of(equation)[0]):
            return None
        if name == "scatter" and params["update_jaxpr"] is not None:
            return None
        if name == "gather" and params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            return None
        found.append(equation)
        versions += equation.outvars if name in _WRITES else []
    found.sort(key=lambda access: (versions.index(access.invars[0]), access.primitive.name in _WRITES))
    return found if found and uses(body.outvars) == [output] and body.outvars[output] is versions[-1] else None


def _places(access: Any, indices: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The flat place of each entry, or -1. The indices and the shape have a leading axis of iterations."""
    whole = access.invars[0].aval.shape
    if "dimension_numbers" in access.params:
        window, collapsed, indexed, own, others = access.params["dimension_numbers"]
        later = [tuple(axis + 1 for axis in axes) for axes in (window, others)]
        numbers = type(access.params["dimension_numbers"])(later[0], collapsed, indexed, own, later[1])
        return places_of(access, numbers, whole, shape, indices[0])
    rows, *offsets = np.indices(shape, sparse=True)
    starts = (np.clip(each.astype(np.int64), 0, n - k) for each, n, k in zip(indices, whole, shape[1:], strict=True))
    places = np.ravel_multi_index([start[rows] + offset for start, offset in zip(starts, offsets, strict=True)], whole)
    return np.broadcast_to(places, shape)


def replay(
    graph: GraphBuilder, first: np.ndarray, events: Sequence[tuple[Any, list[np.ndarray], np.ndarray]], direction: slice
) -> np.ndarray:
    """The nodes of the last carry, from those of the first. The nodes of all reads get their one operand.

    An event is an access, with its indices and the nodes of its entries in every iteration.
    """
    columns = []
    for access, indices, nodes in events:
        parts = _places(access, indices, nodes.shape), nodes, *_WRITES.get(access.primitive.name, (1, 0))
        columns.append(np.stack(np.broadcast_arrays(*parts)).reshape(4, len(nodes), -1)[:, direction])
    table = np.concatenate(columns, 2).reshape(4, -1)
    # The first carry counts as a write of every place, so that each place's events begin with one.
    start = np.stack(np.broadcast_arrays(np.arange(first.size), first.ravel(), 0, 1))
    table = np.hstack([start, table[:, table[0] >= 0]])
    places, nodes, kept, added = table[:, np.argsort(table[0], kind="stable")]
    values, is_sum, is_read = nodes.astype(np.int32), kept * added != 0, added == 0
    values[is_sum] = graph.nodes((int(is_sum.sum()),), LINEAR, events[0][0].invars[0].aval.dtype)
    latest = values[np.maximum.accumulate(np.where(is_read, 0, np.arange(values.size)))]
    graph.link(values[kept == 1], latest[np.flatnonzero(kept) - 1])
    graph.link(values[is_sum], nodes[is_sum].astype(np.int32), added[is_sum])
    return latest[np.diff(places, append=-1) != 0].reshape(first.shape)
