"""Gathers, scatters and dynamic slices. Every index is clamped before it reaches memory, whatever JAX was promised."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxsqp.compiler.arrays import Array, Index, Shape, Table, View, objects
from jaxsqp.compiler.ir import BOOL, INDEX, Store, Unsupported, Value
from jaxsqp.compiler.loops import LARGEST_TABLE, Loops
from jaxsqp.compiler.rules import shapes
from jaxsqp.jaxpr.windows import WindowLayout

SHORT_FORMULA = 8
# From this mean length on, a group of scalar updates gets a loop of its own, whose end the CPU may mispredict.
LONG_GROUP = 2


def _widened(index: Value) -> Value:
    return (index.min(2**62) if index.dtype == np.uint64 else index).astype(INDEX)


def _clamped(index: Value, highest: int) -> Value:
    return _widened(index).max(0).min(highest) if highest else index.builder.index(0)


def _starts(loops: Loops, starts: Sequence[Array], outer: Shape, inner: Shape) -> list[Value]:
    return [_clamped(start.at([]), n - k) for start, n, k in zip(starts, outer, inner, strict=True)]


def window(loops: Loops, array: Array, starts: Index, shape: Shape) -> Array:
    """The part of this shape that begins at `starts`, which are in range."""
    if all(start.op == "constant" for start in starts):
        return shapes.section(loops, array, [int(start.detail) for start in starts], shape)

    def entry(index: Index, array: Array, *offsets: Array) -> Value:
        return array.at([i + offset.at([]) for i, offset in zip(index, offsets, strict=True)])

    offsets = (loops.table(objects([start], ()), INDEX) for start in starts)
    return loops.generate(shape, array.dtype, entry, loops.addressable(array), *offsets, cost=0)


def _dynamic_slice(loops: Loops, equation: Any, array: Array, *starts: Array) -> Array:
    shape = equation.outvars[0].aval.shape
    result = window(loops, array, _starts(loops, starts, array.shape, shape), shape)
    # Were it read later, the array could not be updated in place before then.
    return loops.store(result) if isinstance(result, View) else result


def _dynamic_update_slice(loops: Loops, equation: Any, array: Array, update: Array, *given: Array) -> Array:
    if update.shape == array.shape or not update.size:
        return update if update.size else array
    starts = _starts(loops, given, array.shape, update.shape)
    if array.size > loops.small:
        update, result = loops.share(update), loops.allocate(array.shape, array.dtype)
        loops.copy(result, array)
        loops.write(result.region(starts, update.shape), update, overwrites=True)
        result.refresh()
        return result
    entries = loops.values(array).copy()
    for index in loops.indices(update.shape):
        _update_entry(entries, list(map(operator.add, index, starts)), update.at(index), _SCATTERS["scatter"], None)
    return loops.table(entries, array.dtype)


def _update_entry(entries: np.ndarray, index: Index, update: Value, combine: Any, valid: Value | None) -> None:
    """Change a table's entry. Where the index is not known yet, every entry that it may name gets a selection."""
    ranges = [[int(i.detail)] if i.op == "constant" else range(n) for i, n in zip(index, entries.shape, strict=True)]
    for place in np.ndindex(*map(len, ranges)):
        at = tuple(map(operator.getitem, ranges, place))
        hit = valid or update.builder.constant(True, BOOL)
        for entry, k in zip(index, at, strict=True):
            hit &= entry.equals(k)
        entries[at] = hit.select(combine(entries[at], update), entries[at])


class Windows(WindowLayout):
    """The windows of a gather or a scatter, with indices that are not known until the code runs."""

    def read(self, loops: Loops, index: Index, indices: Array, checked: bool) -> tuple[list[Value], Value]:
        """The operand's index, clamped, and whether the window was in range without that."""
        valid = [loops.builder.constant(True, BOOL)]

        def start(batch: list[Value], k: int, highest: int) -> Value:
            given = indices.at([*batch, loops.builder.index(k)])
            clamped = _widened(given) if checked else _clamped(given, highest)
            valid[0] = valid[0] if checked else valid[0] & clamped.equals(_widened(given))
            return clamped

        return self.locate(index, start, loops.builder.index(0)), valid[0]

    def in_range(self, loops: Loops, indices: Array) -> bool:
        """Whether the indices are known, and every window lies inside the operand."""
        if not (isinstance(indices, Table) and indices.is_constant):
            return False
        highest = tuple(self.operand[axis] - self.sizes[axis] for axis in self.indexed)
        return loops.constants.once(_are_within, indices.data, highest)


def _are_within(indices: np.ndarray, highest: tuple[int, ...]) -> bool:
    return bool(((indices >= 0) & (indices <= np.array(highest, int))).all())


def _gather(loops: Loops, equation: Any, array: Array, indices: Array) -> Array:
    shape, params = equation.outvars[0].aval.shape, equation.params
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not array.size:
        raise Unsupported("a gather from an empty array")
    windows = Windows.of(params["dimension_numbers"], array.shape, shape)
    checked = windows.in_range(loops, indices)
    if (
        checked
        and isinstance(array, Table)
        and math.prod(shape) <= max(LARGEST_TABLE, array.is_constant * indices.size)
    ):
        data = indices.data.astype(INDEX)  # type: ignore[attr-defined]
        return loops.reindex(array, shape, lambda index: windows.locate(index, lambda b, k, _: data[(*b, k)], 0))

    def entry(index: Index, array: Array, indices: Array) -> Value:
        place, valid = windows.read(loops, index, indices, checked)
        return valid.select(array.at(place), params["fill_value"]) if fills else array.at(place)

    source = array if checked else loops.addressable(array)
    result = loops.generate(shape, array.dtype, entry, loops.share(source), indices, cost=2)
    return result if checked else loops.share(result)


def _scatter(loops: Loops, equation: Any, array: Array, indices: Array, updates: Array) -> Array:
    """One update after another, so that of several to one place the last wins, as in XLA on a CPU."""
    params, builder, combine = equation.params, loops.builder, _SCATTERS[equation.primitive.name]
    if equation.primitive.name == "scatter" and params["update_jaxpr"] is not None:
        raise Unsupported("the operation scatter_apply")
    if not updates.size:
        return array
    windows = Windows.of(params["dimension_numbers"], array.shape, updates.shape)
    checked, clips = windows.in_range(loops, indices), params["mode"] == lax.GatherScatterMode.CLIP
    # Whole windows are applied in turn.
    order = [*windows.batch, *windows.offsets.values()]
    shape, inverse = tuple(updates.shape[axis] for axis in order), np.argsort(order)

    if checked and isinstance(array, Table) and isinstance(updates, Table):
        by_entries = array.size <= LARGEST_TABLE and updates.size <= 4 * loops.small
    else:
        by_entries = array.size <= loops.small and updates.size * (1 if checked else array.size) <= 4 * loops.small
    if by_entries:
        entries = objects(loops.values(array).flat, array.shape)
        for counters in loops.indices(shape):
            index = [counters[k] for k in inverse]
            place, valid = windows.read(loops, index, indices, checked)
            _update_entry(entries, place, updates.at(index), combine, None if clips else valid)
        return loops.table(entries, array.dtype)

    # A short formula is computed in the loop itself, whose single loads are faster than a vector's gathers.
    is_short = updates.size > loops.small and getattr(updates, "cost", 0) <= SHORT_FORMULA
    updates = loops.view(updates if is_short else loops.share(updates))
    if checked and (ends := _group_ends(loops, array, indices, updates, windows)) is not None:
        return _by_groups(loops, combine, loops.view(loops.share(array)), ends, updates)
    indices = loops.view(loops.share(indices))
    result = loops.allocate(array.shape, array.dtype)
    loops.copy(result, array)

    def apply(*counters: Value) -> list[Value]:
        if len(counters) < len(shape):
            return list(builder.for_loop(shape[len(counters)], [], lambda counter, _: apply(*counters, counter)))
        index = [counters[k] for k in inverse]
        place, valid = windows.read(loops, index, indices, checked)
        address = result.address(place)
        old = builder.unshared("load", array.dtype, (address,), result.buffer)
        new = combine(old, updates.at(index))
        builder.perform(Store(result.buffer, address, new if clips else valid.select(new, old)))
        return []

    apply()
    result.refresh(builder.floor)
    return result


def _group_ends(loops: Loops, array: Array, indices: Any, updates: Array, windows: Windows) -> np.ndarray | None:
    """Where the updates of each entry of a vector end, if they come in that order and most entries have several."""
    is_plain = len(array.shape) == len(updates.shape) == 1 and indices.shape == (updates.size, 1)
    if not (is_plain and not windows.offsets and LONG_GROUP * array.size <= updates.size < 2**31):
        return None
    return loops.constants.once(_ends_if_sorted, indices.data[:, 0], array.size)


def _ends_if_sorted(places: np.ndarray, size: int) -> np.ndarray | None:
    if (places[1:] < places[:-1]).any():
        return None
    return np.cumsum(np.bincount(places.astype(np.intp), minlength=size), dtype=np.int32)


def _by_groups(loops: Loops, combine: Any, array: View, ends: np.ndarray, updates: View) -> Array:
    """Each entry stays in a register for all its updates, as in a product with a matrix in compressed rows."""
    builder, result = loops.builder, loops.allocate(array.shape, array.dtype)
    listed = loops.view(loops.table(ends, ends.dtype))

    def update(state: Sequence[Value]) -> list[Value]:
        number, total = state
        return [number + 1, combine(total, updates.at([number]))]

    def entry(place: Value, first: Sequence[Value]) -> list[Value]:
        end = listed.at([place]).astype(INDEX)
        following, total = builder.while_loop([*first, array.at([place])], lambda state: state[0] < end, update)
        builder.perform(Store(result.buffer, place, total))
        return [following]

    builder.for_loop(array.size, [builder.index(0)], entry)
    result.refresh(builder.floor)
    return result


_SCATTERS: dict[str, Callable[[Value, Value], Value]] = {
    "scatter": lambda old, new: new,
    "scatter-add": operator.add,
    "scatter-sub": operator.sub,
    "scatter-mul": operator.mul,
    "scatter-min": Value.min,
    "scatter-max": Value.max,
}

RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **dict.fromkeys(_SCATTERS, _scatter),
}
