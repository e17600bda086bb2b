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
from jaxsqp.compiler.rules.indexing import LONG_GROUP
from jaxsqp.jaxpr.packing import packed
from jaxsqp.jaxpr.tasks import Routine, Tasks, product, run_in_groups

# The vectors of columns that share one reading of a task's addresses. More gain little, and would leave the cache.
VECTORS_A_TASK = 10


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
    if schedule.ends is None:
        (kind,) = schedule.kinds
        if not streams and (starts := loops.constants.once(_long_groups, kind.addresses, kind.shared)) is not None:
            _in_groups(run, loops, kind, memory, starts)
        else:
            step = _task(run, loops, kind, memory, views)
            builder.for_loop(len(kind.addresses), [], lambda number, _: step(number) and [])
    else:
        steps = [_task(run, loops, kind, memory, views) for kind in schedule.kinds]
        ends = loops.view(loops.table(schedule.ends.astype(INDEX).ravel(), INDEX))

        def one_round(number: Value, starts: Sequence[Value]) -> list[Value]:
            def kind_of(k: int) -> Value:
                end = ends.at([number * len(steps) + k])
                return builder.while_loop([starts[k]], lambda at: at[0] < end, lambda at: steps[k](at[0]))[0]

            return [kind_of(k) if len(kind.addresses) else starts[k] for k, kind in enumerate(schedule.kinds)]

        builder.for_loop(len(schedule.ends), [builder.index(0)] * len(steps), one_round)
    memory.refresh(builder.floor)
    return memory


def _listed(loops: Loops, rows: np.ndarray, limit: int) -> Callable[[Value], list[Value]]:
    """A function that loads a row of these numbers, which are below the limit."""
    flat, width = loops.constants.once(_narrowed, rows, limit), rows.shape[1]
    table = loops.view(loops.table(flat, flat.dtype))
    return lambda number: [table.at([number * width + k]).astype(INDEX) for k in range(width)]


def _narrowed(rows: np.ndarray, limit: int) -> np.ndarray:
    # Nothing is clamped in the loops, so this check is what keeps them inside their buffers.
    assert rows.min() >= 0 and rows.max() < limit
    unsigned = rows.view(np.uint32) if rows.dtype == np.int32 else rows
    return unsigned.astype(np.uint16 if limit <= 2**16 else np.uint32, copy=False).ravel()


def _long_groups(addresses: np.ndarray, shared: int) -> np.ndarray | None:
    """The first task of each group that has its `shared` addresses in common, or None if the groups are short."""
    if not shared:
        return None
    changes = functools.reduce(np.logical_or, (column[1:] != column[:-1] for column in addresses.T[-shared:]))
    starts = np.flatnonzero(np.append(True, changes))
    return starts if len(addresses) >= LONG_GROUP * starts.size else None


def _in_groups(run: Translate, loops: Loops, kind: Tasks, memory: Stored, starts: np.ndarray) -> None:
    """A loop over the groups, which reads what the tasks of one share; and within it a loop over those tasks."""
    builder, dtype, (count, width) = loops.builder, memory.dtype, kind.addresses.shape
    own_addresses = _listed(loops, kind.addresses[:, : -kind.shared], memory.size)
    shared_addresses = _listed(loops, kind.addresses[starts, -kind.shared :], memory.size)
    ends = _listed(loops, np.append(starts[1:], count)[:, None], count + 1)
    body = _traced(kind.function, ((),) * width, dtype)

    def load(addresses: list[Value]) -> list[Value]:
        return [builder.unshared("load", dtype, (address,), memory.buffer) for address in addresses]

    def group(number: Value, first: Sequence[Value]) -> Sequence[Value]:
        (end,), shared, ahead = ends(number), load(shared_addresses(number)), builder.floor

        def task(at: Sequence[Value]) -> list[Value]:
            addresses = own_addresses(at[0])
            own = load(addresses)
            with builder.hoisting(ahead):
                found = run(loops, body, [loops.table(objects([each], ()), dtype) for each in own + shared])[0].at([])
            builder.perform(Store(memory.buffer, addresses[0], found if kind.replaces else _added(own[0], found)))
            return [at[0] + 1]

        return builder.while_loop(first, lambda at: at[0] < end, task)

    builder.for_loop(starts.size, [builder.index(0)], group)


def _task(
    run: Translate, loops: Loops, kind: Tasks, memory: Stored, streams: list[View]
) -> Callable[[Value], list[Value]]:
    """A function that adds the code of one task, given its number, and returns the next number."""
    builder, dtype, size, width = loops.builder, memory.dtype, math.prod(kind.shape), kind.addresses.shape[1]
    if not len(kind.addresses):
        return lambda number: [number]
    addresses_of = _listed(loops, kind.addresses, memory.size // size)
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
        starts = [address * size for address in addresses_of(number)]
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
    shorter = packed(routine)
    width = _columns_at_a_time(matrices[0].shape[1], loops.lanes, gain=routine.size // shorter.size)
    function = functools.partial(run_in_groups, routine=shorter, width=width)
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in matrices))
    return run(loops, jaxpr, matrices)[0]


def _columns_at_a_time(count: int, lanes: int, gain: int) -> int:
    """Groups of equal width, which take no more memory than one vector would without this `gain` from packing."""
    if count <= lanes:
        return 1 << (count - 1).bit_length()  # A loop in lanes takes a power of two.
    vectors = math.ceil(count / lanes)
    groups = math.ceil(vectors / min(max(gain, 1), VECTORS_A_TASK))
    return lanes * math.ceil(vectors / groups)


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
