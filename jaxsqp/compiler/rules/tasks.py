"""The loops of `jaxpr/tasks.py`. Each rule gets `run`, which translates an inner jaxpr."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler.arrays import Array, Stored, View, objects
from jaxsqp.compiler.ir import INDEX, Store, Value
from jaxsqp.compiler.loops import LARGEST_TABLE, Loops
from jaxsqp.compiler.rules.control import Translate
from jaxsqp.compiler.rules.elementwise import ELEMENTWISE
from jaxsqp.jaxpr.tasks import Routine, Tasks, product, run_in_groups


@contextlib.contextmanager
def _as_scalars(loops: Loops) -> Iterator[None]:
    """Within a loop that runs in lanes, a buffer would be shared by all of them, so no array may need one."""
    small, loops.small = loops.small, LARGEST_TABLE * 4
    try:
        yield
    finally:
        loops.small = small


def _map(run: Translate, loops: Loops, equation: Any, *matrices: Array) -> Array:
    return _by_columns(loops, equation, matrices, lambda *columns: run(loops, equation.params["body"], columns)[0])


def _by_columns(loops: Loops, equation: Any, matrices: Sequence[Array], function: Callable[..., Array]) -> Array:
    """One loop, in lanes, that stores the function of each column."""
    out, count, builder = equation.outvars[0].aval, matrices[0].shape[1], loops.builder
    views = [loops.view(matrix) if matrix.size else matrix for matrix in matrices]
    result, nest = loops.allocate(out.shape, out.dtype), loops.new_nest((count,), [0], 0)
    (loop, after), (column,) = nest.loops[0], nest.counters

    def column_of(view: Array) -> Array:
        entries = (view.at([builder.index(row), column]) for row in range(view.shape[0]))
        return loops.table(objects(entries, view.shape[:1]), view.dtype)

    with _as_scalars(loops):
        values = loops.values(function(*map(column_of, views)))
    for row, value in enumerate(values):
        loops.append_store(loop, Store(result.buffer, column + row * count, value))
    result.refresh(after)
    return result


def _tasks(run: Translate, loops: Loops, equation: Any, array: Array, *streams: Array) -> Array:
    schedule, builder = equation.params["schedule"], loops.builder
    views, memory = [loops.view(loops.share(stream)) for stream in streams], loops.allocate(array.shape, array.dtype)
    loops.copy(memory, array)
    steps = [_task(run, loops, kind, memory, views) for kind in schedule.kinds]
    if schedule.ends is None:
        builder.for_loop(len(schedule.kinds[0].addresses), [], lambda number, _: steps[0](number) and [])
    else:
        ends = loops.view(loops.table(schedule.ends.astype(INDEX).ravel(), INDEX))

        def one_round(number: Value, starts: Sequence[Value]) -> list[Value]:
            def kind_of(k: int) -> Value:
                end = ends.at([number * len(steps) + k])
                return builder.while_loop([starts[k]], lambda at: at[0] < end, lambda at: steps[k](at[0]))[0]

            return [kind_of(k) if len(kind.addresses) else starts[k] for k, kind in enumerate(schedule.kinds)]

        builder.for_loop(len(schedule.ends), [builder.index(0)] * len(steps), one_round)
    memory.refresh(builder.floor)
    return memory


def _task(
    run: Translate, loops: Loops, kind: Tasks, memory: Stored, streams: list[View]
) -> Callable[[Value], list[Value]]:
    """A function that adds the code of one task, given its number, and returns the next number."""
    builder, dtype, size, width = loops.builder, memory.dtype, math.prod(kind.shape), kind.addresses.shape[1]
    if not len(kind.addresses):
        return lambda number: [number]
    # Nothing is clamped in the loop, so this check is what keeps it inside the buffer.
    assert kind.addresses.min() >= 0 and (int(kind.addresses.max()) + 1) * size <= memory.size
    narrowest = np.dtype(np.uint16 if memory.size <= size * 2**16 else np.uint32)
    table = loops.view(loops.table(kind.addresses.astype(narrowest, copy=False).ravel(), narrowest))
    flags, places = kind.by_column or (False,) * width, np.arange(size).reshape(kind.shape)
    offsets = [places[:, 0] if flag else places for flag in flags]
    body = _traced(kind.function, (*(each.shape for each in offsets), *[()] * len(streams)), dtype)

    def apply(starts: list[Value], entries: list[Value]) -> list[Value]:
        addresses = [[start + int(k) for k in each.flat] for start, each in zip(starts, offsets, strict=True)]
        blocks = [[builder.unshared("load", dtype, (at,), memory.buffer) for at in each] for each in addresses]
        arrays = [objects(block, each.shape) for block, each in zip(blocks, offsets, strict=True)]
        arrays += [objects([entry], ()) for entry in entries]
        with _as_scalars(loops):
            found = loops.values(run(loops, body, [loops.table(each, dtype) for each in arrays])[0]).flat
        pairs = list(zip(blocks[0], found, strict=True))
        results = [new if kind.replaces else _added(old, new) for old, new in pairs]
        for address, old, result in zip(addresses[0], blocks[0], results, strict=True):
            if result is not old:
                builder.perform(Store(memory.buffer, address, result))
        return []

    def step(number: Value) -> list[Value]:
        starts = [table.at([number * width + k]).astype(INDEX) * size for k in range(width)]
        entries = [stream.at([number]) for stream in streams]

        def column(k: Value, _: Any) -> list[Value]:
            return apply([start + k if flag else start for start, flag in zip(starts, flags, strict=True)], entries)

        count = kind.shape[1] if any(flags) else 1
        builder.for_loop(count, [], column, min(count, loops.lanes))
        return [number + 1]

    return step


def _routine(run: Translate, loops: Loops, equation: Any, *matrices: Array) -> Array:
    routine = equation.params["routine"]
    if equation.params["written_out"] is not None:
        return _by_columns(loops, equation, matrices, functools.partial(_written_out, run, loops, routine))
    # One vector of columns at a time, so that their memory stays in the cache. A loop in lanes takes a power of two.
    width = min(loops.lanes, 1 << (matrices[0].shape[1] - 1).bit_length())
    function = functools.partial(run_in_groups, routine=routine, width=width)
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in matrices))
    return run(loops, jaxpr, matrices)[0]


def _written_out(run: Translate, loops: Loops, routine: Routine, *columns: Array) -> Array:
    """The routine's results for one column. Its memory is only a list of values, and takes no buffer."""
    dtype, builder, multiply = columns[0].dtype, loops.builder, ELEMENTWISE["mul"]
    memory = [builder.constant(number, dtype) for number in routine.known.astype(dtype).tolist()]
    memory += [value for column in columns for value in loops.values(column)]
    memory += [builder.structural_zero(dtype)] * (routine.size - len(memory))
    tasks = [(kind.function, addresses) for kind in routine.kinds for addresses in kind.addresses.tolist()]
    for number in np.argsort(np.concatenate([kind.steps() for kind in routine.kinds]), kind="stable").tolist():
        function, addresses = tasks[number]
        if function is product:
            change = multiply(memory[addresses[1]], memory[addresses[2]])
        else:
            scalars = [loops.table(objects([memory[address]], ()), dtype) for address in addresses]
            change = run(loops, _traced(function, ((),) * len(addresses), dtype), scalars)[0].at([])
        memory[addresses[0]] = _added(memory[addresses[0]], change)
    return loops.table(objects(map(memory.__getitem__, routine.results.tolist()), routine.results.shape), dtype)


def _added(old: Value, change: Value) -> Value:
    """As a difference where possible, so that a negated product still fuses with it."""
    return old - change.args[0] if change.op == "neg" else old + change


@functools.lru_cache(maxsize=256)
def _traced(function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...], dtype: np.dtype) -> Any:
    with jax.enable_x64(True):
        return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))


RULES: dict[str, Callable[..., Any]] = {"jaxsqp_map": _map, "jaxsqp_tasks": _tasks, "jaxsqp_routine": _routine}
