"""From a jaxpr of one row to a function over a whole batch: the compiler's passes, in order."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp import compiling
from jaxsqp.compiler import machine, memory
from jaxsqp.compiler.arrays import Array, Stored, row_major, squeezed, vector_axis
from jaxsqp.compiler.builder import AnnotatingBuilder, Builder
from jaxsqp.compiler.emit import ModuleText, Style, emit
from jaxsqp.compiler.ir import Buffer, Call, Callback, Function, Product, Unsupported, Value
from jaxsqp.compiler.loops import ALIGNMENT, LONG_AXIS, Loops
from jaxsqp.compiler.prune import prune
from jaxsqp.compiler.rules.complexes import stored_type
from jaxsqp.compiler.translate import Opaque, is_supported, translate
from jaxsqp.compiler.verifier import verify
from jaxsqp.compiler.widen import widen
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.walk import opened

# "translate" makes the intermediate form, and each of these changes it in place.
PASSES: dict[str, Callable[[Function], None]] = {"prune": prune, "widen": widen, "plan": memory.plan}

_checking = False


@contextlib.contextmanager
def checking() -> Iterator[None]:
    """Whatever any thread compiles meanwhile is verified after each pass, and checks its every access to memory."""
    global _checking
    before, _checking = _checking, True
    try:
        yield
    finally:
        _checking = before


def is_checking() -> bool:
    return _checking


class LaneSettings(NamedTuple):
    """How to use the vector unit.

    Attributes:
        row_lanes: how many rows run at once.
        array_lanes: how many entries of a long array do. One of the two is 1.
        small: the most entries of an array that is held as scalars.
        has_minimum: whether it has instructions for IEEE's minimum and maximum.
        product: what the code is for.
    """

    row_lanes: int
    array_lanes: int
    small: int
    has_minimum: bool = False
    product: Product = Product.IN_PROCESS


class Translation(NamedTuple):
    """A function of the inputs whose numbers are in `inputs`. It needs `constants`, and so many bytes of `scratch`."""

    assembly: ModuleText
    inputs: list[int]
    constants: np.ndarray
    scratch: int
    rows_in_lanes: bool


@compiling.stage("translating the solver for LLVM")
def build(jaxpr: Any, axes: Sequence[Axis], settings: LaneSettings, *, in_process: bool = False) -> Translation:
    """Raises `Unsupported` if the jaxpr holds something that the compiler does not take.

    Code that is to run `in_process` may have stages.
    """
    function = planned(jaxpr, axes, settings)
    assert function.scratch is not None
    style = Style(
        has_minimum=settings.has_minimum,
        checked=_checking,
        in_stages=in_process,
        hides_counters=not (in_process and machine.skips_passes(machine.host())),
    )
    return Translation(
        assembly=emit(function, style),
        inputs=function.inputs,
        constants=function.constants,
        # It has yet to be aligned, and a load may run past the last buffer.
        scratch=function.scratch + 2 * ALIGNMENT,
        rows_in_lanes=function.row_lanes > 1,
    )


def planned(jaxpr: Any, axes: Sequence[Axis], settings: LaneSettings) -> Function:
    """The intermediate form after the last pass, from which either back end starts."""
    *_, (_, function) = stages(jaxpr, axes, settings)
    if settings.product is not Product.IN_PROCESS:
        _refuse_callbacks(function)
    return function


def _refuse_callbacks(function: Function) -> None:
    for item in function.body.walk():
        if type(item) is Callback:
            raise Unsupported(f"the operation {item.function.primitive.name}, which calls Python")
        if type(item) is Call and item.callee.calls_back:
            _refuse_callbacks(item.callee)


def stages(jaxpr: Any, axes: Sequence[Axis], settings: LaneSettings) -> Iterator[tuple[str, Function]]:
    """Each pass's name, and the intermediate form as that leaves it. The next pass changes the same object."""
    function = _translated(jaxpr, axes, settings)
    for name in ("translate", *PASSES):
        for each in (*function.subroutines, function):
            if name in PASSES:
                PASSES[name](each)
            if _checking:
                verify(each, name)
        yield name, function


def _translated(jaxpr: Any, axes: Sequence[Axis], settings: LaneSettings) -> Function:
    is_c = settings.product is Product.C_SOURCE
    origins: dict[Any, Any] = {}
    builder = AnnotatingBuilder(settings.product, origins) if is_c else Builder(settings.product)
    inner, rows = opened(jaxpr), math.prod(axis.size for axis in axes)
    loops = Loops(builder, settings.small, settings.array_lanes, may_call=settings.row_lanes == 1)
    avals, results = ([stored_type(variable.aval) for variable in each] for each in (inner.invars, inner.outvars))
    if unusual := [aval for aval in results if not is_supported(aval)]:
        raise Unsupported(f"a result of {unusual[0].dtype}")
    inputs = [k for k, aval in enumerate(avals) if is_supported(aval)]

    def external(kind: str, number: int, aval: Any, row: Value, count: int) -> Stored:
        buffer = Buffer(aval.dtype, count * aval.size, kind, builder.body, builder.body.first, number)
        return Stored(buffer, aval.shape, row_major(aval.shape), row * aval.size)

    def argument(k: int, row: Value) -> Array:
        if not is_supported(avals[k]):
            return Opaque(avals[k])
        count = math.prod(axis.size for axis in axes if axis.mapped[k])
        array, shape = external("input", inputs.index(k), avals[k], row, count), squeezed(avals[k].shape)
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
            loops.write(external("output", k, results[k], row, rows), array)
        return []

    with np.errstate(all="ignore"):
        zero = builder.index(0)
        shared = {k: argument(k, zero) for k in range(len(avals)) if not any(axis.mapped[k] for axis in axes)}
        builder.for_loop(rows, [], one_row, settings.row_lanes)
    builder.body.items[1:1] = builder.prologue
    # A load may run past the last buffer. XLA would compile a kernel to fill an array of zeros, so a last byte differs.
    constants, subroutines = loops.constants.finish(bytes(ALIGNMENT) + b"\1"), list(loops.subroutines.values())
    entry = Function(builder.body, inputs, rows, settings.row_lanes, constants, subroutines=subroutines)
    for function in (entry, *subroutines):
        function.constants, function.has_typed_memory, function.origins = constants, is_c, origins
    return entry


def _row_of(k: int, row: Value, axes: Sequence[Axis]) -> Value:
    """Which of its own rows input k gives to this one. It has only some of the batch's axes."""
    if all(axis.mapped[k] for axis in axes):
        return row
    own = row.builder.index(0)
    for axis, stride in zip(axes, row_major(tuple(axis.size for axis in axes)), strict=True):
        if axis.mapped[k]:
            own = own * axis.size + (row / stride).remainder(axis.size)
    return own
