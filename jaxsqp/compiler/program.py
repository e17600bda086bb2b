"""From a jaxpr of one row to a function over a whole batch: the compiler's passes, in order."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler import memory
from jaxsqp.compiler.arrays import Array, Stored, row_major, squeezed, vector_axis
from jaxsqp.compiler.builder import Builder
from jaxsqp.compiler.emit import ModuleText, emit
from jaxsqp.compiler.ir import Buffer, Unsupported, Value
from jaxsqp.compiler.loops import ALIGNMENT, LONG_AXIS, Loops
from jaxsqp.compiler.prune import prune
from jaxsqp.compiler.translate import Opaque, is_supported, translate
from jaxsqp.compiler.widen import widen
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.walk import opened


class LaneSettings(NamedTuple):
    """How to use the vector unit.

    Attributes:
        row_lanes: how many rows run at once.
        array_lanes: how many entries of a long array do. One of the two is 1.
        small: the most entries of an array that is held as scalars.
    """

    row_lanes: int
    array_lanes: int
    small: int


class Translation(NamedTuple):
    """A function of the inputs whose numbers are in `inputs`. It needs `constants`, and so many bytes of `scratch`."""

    assembly: ModuleText
    inputs: list[int]
    constants: bytes
    scratch: int


def build(jaxpr: Any, axes: Sequence[Axis], settings: LaneSettings) -> Translation:
    """Raises `Unsupported` if the jaxpr holds something that the compiler does not take."""
    builder, inner, rows = Builder(), opened(jaxpr), math.prod(axis.size for axis in axes)
    loops = Loops(builder, settings.small, settings.array_lanes)
    avals, results = ([variable.aval for variable in each] for each in (inner.invars, inner.outvars))
    if unusual := [aval for aval in results if not is_supported(aval)]:
        raise Unsupported(f"a result of {unusual[0].dtype}")
    inputs = [k for k, aval in enumerate(avals) if is_supported(aval)]

    def external(kind: str, number: int, aval: Any, row: Value) -> Stored:
        buffer = Buffer(aval.dtype, aval.size, kind, builder.body, builder.body.first, number)
        return Stored(buffer, aval.shape, row_major(aval.shape), row * aval.size)

    def argument(k: int, row: Value) -> Array:
        if not is_supported(avals[k]):
            return Opaque(avals[k])
        array, shape = external("input", inputs.index(k), avals[k], row), squeezed(avals[k].shape)
        if array.size <= loops.small:
            return loops.table(loops.values(array), array.dtype)
        # Entries that the lanes would have to gather are put in order once.
        if settings.row_lanes > 1:
            return array if row.op == "constant" else loops.store(array)
        return array if vector_axis(shape, LONG_AXIS) == len(shape) - 1 else loops.store(array)

    def one_row(counter: Value, _: Any) -> list[Value]:
        # Spare lanes repeat the last row, so they need no mask.
        row, loops.per_row = counter.min(rows - 1) if rows % settings.row_lanes else counter, True
        arrays = [shared.get(k) or argument(k, _row_of(k, row, axes)) for k in range(len(avals))]
        for k, array in enumerate(translate(loops, jaxpr, arrays)):
            loops.write(external("output", k, results[k], row), array)
        return []

    with np.errstate(all="ignore"):
        zero = builder.index(0)
        shared = {k: argument(k, zero) for k in range(len(avals)) if not any(axis.mapped[k] for axis in axes)}
        builder.for_loop(rows, [], one_row, settings.row_lanes)
    prune(builder.body)
    widen(builder.body, -(rows > 1))
    scratch = memory.plan(builder.body, settings.row_lanes) + 2 * ALIGNMENT
    return Translation(
        emit(builder.body, settings.row_lanes), inputs, bytes(loops.constants) + bytes(ALIGNMENT), scratch
    )


def _row_of(k: int, row: Value, axes: Sequence[Axis]) -> Value:
    """Which of its own rows input k gives to this one. It has only some of the batch's axes."""
    if all(axis.mapped[k] for axis in axes):
        return row
    own = row.builder.index(0)
    for axis, stride in zip(axes, row_major(tuple(axis.size for axis in axes)), strict=True):
        if axis.mapped[k]:
            own = own * axis.size + (row / stride).remainder(axis.size)
    return own
