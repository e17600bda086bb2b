"""Three kinds of loop that a CPU and a GPU must run in different orders, each as a primitive.

All apply a small JAX function many times. XLA gets them as wide array operations, and native code as plain loops,
in which the function's arrays are scalars: see `compiler/rules/tasks.py`. None has a derivative.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxsqp.arrays import gather

# XLA runs this many tasks side by side, or fewer if more than half of them would be padding.
WIDEST_CHUNK = 2**16
# It runs a routine on as many columns at once as keep its memory to this many entries.
LARGEST_MEMORY = 2**25


def map_columns(function: Callable[..., Array], *matrices: Array) -> Array:
    """`function` of each column of the matrices, in vector lanes. Its results are the columns of a flattened matrix.

    It must return a vector, close over nothing that is traced, and hold no loop.
    """
    body = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(each.shape[:1], each.dtype) for each in matrices))
    return map_p.bind(*matrices, body=body)


def _map_columns(*matrices: Array, body: Any) -> Array:
    return jax.vmap(core.jaxpr_as_fun(body), 1, 1)(*matrices)[0].ravel()


@dataclasses.dataclass(frozen=True, eq=False)
class Tasks:
    """Many applications of one function to blocks of a vector, the *memory*.

    Attributes:
        function: takes the blocks at a task's addresses, then its entry of each stream. Its result is added to the
            first block, or replaces it.
        addresses: a row for each task. Block k starts at k times the size of `shape`.
        steps: gives each task a number, such that it needs only the results of tasks with lower numbers.
        by_column: which blocks `function` takes one column of at a time. If any, it returns a column too.
        shared: so many of the last addresses are often the same in a group of consecutive tasks, none of which may
            write to them. On one core, what depends on those blocks alone is then computed once. They must be scalars.
    """

    function: Callable[..., Array]
    addresses: np.ndarray
    steps: Callable[[], np.ndarray]
    shape: tuple[int, ...] = ()
    by_column: tuple[bool, ...] = ()
    replaces: bool = False
    shared: int = 0


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """Tasks of several kinds on blocks of one shape. The memory's last block must be spare.

    Attributes:
        ends: an order for one core. In round r, each kind k in turn runs its tasks up to number `ends[r, k]`.
            With one kind it may be None.
    """

    kinds: tuple[Tasks, ...]
    ends: np.ndarray | None = None

    @functools.cached_property
    def chunks(self) -> tuple[np.ndarray, np.ndarray]:
        """An order for many cores: each chunk's kind, and the numbers of its tasks, padded with -1."""
        keys = np.concatenate([kind.steps() * len(self.kinds) + k for k, kind in enumerate(self.kinds)])
        numbers = np.concatenate([np.arange(len(kind.addresses), dtype=np.int32) for kind in self.kinds])
        counts = np.unique(keys, return_counts=True)[1]
        width = WIDEST_CHUNK
        while width > 1 and (-(-counts // width)).sum() * width > 2 * keys.size:
            width //= 2
        of_chunks, table = in_chunks(keys, numbers, width)
        return (of_chunks % len(self.kinds)).astype(np.int32), table


def in_chunks(keys: np.ndarray, numbers: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The key of each chunk, and a row with its numbers, padded with -1. A chunk has one key, and the keys ascend."""
    groups, counts = np.unique(keys, return_counts=True)
    lengths = -(-counts // width)
    shifts = (np.cumsum(lengths) - lengths) * width - (np.cumsum(counts) - counts)
    table = np.full(lengths.sum() * width, -1, np.int32)
    table[np.arange(keys.size) + np.repeat(shifts, counts)] = numbers[np.argsort(keys, kind="stable")]
    return np.repeat(groups, lengths), table.reshape(-1, width)


def run_tasks(schedule: Schedule, memory: Array, *streams: Array) -> Array:
    """The memory after all the tasks. A stream has one entry for each task, and needs a schedule of one kind."""
    if not any(len(kind.addresses) for kind in schedule.kinds):
        return memory
    return tasks_p.bind(memory, *streams, schedule=schedule)


def _run_tasks(memory: Array, *streams: Array, schedule: Schedule) -> Array:
    blocks = memory.reshape(-1, *schedule.kinds[0].shape)

    def run(kind: Tasks, blocks: Array, numbers: Array) -> Array:
        if not len(kind.addresses):
            return blocks
        known = jnp.maximum(numbers, 0)
        addresses = gather(jnp.asarray(kind.addresses), known).astype(jnp.int32)
        function = kind.function
        if any(kind.by_column):
            function = jax.vmap(function, [1 if flag else None for flag in kind.by_column], 1)
        found = jax.vmap(function)(*gather(blocks, addresses.T), *(gather(stream, known) for stream in streams))
        targets = blocks.at[jnp.where(numbers < 0, len(blocks) - 1, addresses[:, 0])]
        return (targets.set if kind.replaces else targets.add)(found, mode="promise_in_bounds")

    branches = [functools.partial(run, kind) for kind in schedule.kinds]
    blocks, _ = lax.scan(lambda blocks, c: (lax.switch(c[0], branches, blocks, c[1]), None), blocks, schedule.chunks)
    return blocks.ravel()


def product(_: Array, first: Array, second: Array) -> Array:
    """The most common task of a routine."""
    return lax.mul(first, second)


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    """Tasks that add to a memory of `size` scalars. Those of each kind are sorted by their steps.

    Attributes:
        known: the numbers with which the memory begins. The inputs follow them, and the rest starts from zero.
        results: the addresses of what it computes.
    """

    kinds: tuple[Tasks, ...]
    known: np.ndarray
    size: int
    results: np.ndarray
    _schedules: dict[int, Schedule] = dataclasses.field(default_factory=dict, repr=False)

    def schedule(self, width: int) -> Schedule:
        """For so many memories side by side."""

        def widened(kind: Tasks) -> Tasks:
            by_column = (True,) * kind.addresses.shape[1]
            return dataclasses.replace(kind, function=_by_row(kind.function), shape=(1, width), by_column=by_column)

        if width not in self._schedules:
            steps = [kind.steps() for kind in self.kinds]
            rounds = np.flatnonzero(np.bincount(np.concatenate(steps)))
            ends = np.stack([np.searchsorted(each, rounds, "right") for each in steps], axis=1)
            self._schedules[width] = Schedule(tuple(map(widened, self.kinds)), ends)
        return self._schedules[width]


_by_row = functools.lru_cache(maxsize=64)(jax.vmap)


def run_on_columns(routine: Routine, *matrices: Array, written_out: Callable[..., Array] | None) -> Array:
    """The routine's results for each column of the stacked matrices, as the columns of a flattened matrix.

    Without `written_out`, loops run its tasks from their lists. With it, native code has an instruction for each task,
    and XLA gets that function of the matrices, which must give the same.
    """
    return routine_p.bind(*matrices, routine=routine, written_out=written_out)


def run_in_groups(*matrices: Array, routine: Routine, width: int) -> Array:
    """Run the routine from its lists, for so many columns at a time."""
    matrix = jnp.concatenate(matrices)
    (rows, count), dtype = matrix.shape, matrix.dtype
    groups = -(-count // width)
    matrix = lax.pad(matrix, np.zeros((), dtype), [(0, 0, 0), (0, groups * width - count, 0)])
    known = np.repeat(routine.known.astype(dtype), width)
    # A sum that starts from −0 keeps the sign of a term that is zero. One more block is the spare one.
    rest = jnp.full((routine.size + 1 - routine.known.size - rows) * width, -0.0, dtype)

    def run_group(number: Array, results: Array) -> Array:
        columns = lax.dynamic_slice_in_dim(matrix, number * width, width, axis=1)
        memory = run_tasks(routine.schedule(width), jnp.concatenate([known, columns.ravel(), rest]))
        found = gather(memory.reshape(-1, width), routine.results.astype(np.int32))
        return lax.dynamic_update_slice_in_dim(results, found, number * width, axis=1)

    results = lax.fori_loop(0, groups, run_group, jnp.zeros((routine.results.size, groups * width), dtype))
    return results[:, :count].ravel()


def _run_on_columns(*matrices: Array, routine: Routine, written_out: Callable[..., Array] | None) -> Array:
    if written_out is not None:
        return written_out(*matrices)
    count = matrices[0].shape[1]
    groups = -(-count * routine.size // LARGEST_MEMORY)
    return run_in_groups(*matrices, routine=routine, width=-(-count // groups))


def primitive_of(name: str, function: Callable[..., Array], output: Callable[..., Any]) -> core.Primitive:
    """One that is `function` to XLA and to `vmap`. `output` gives the type of its result."""

    def batched(args: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Array, int]:
        return jax.vmap(functools.partial(function, **params), tuple(axes))(*args), 0

    primitive = core.Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(output)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive


def _mapped_type(first: Any, *_: Any, body: Any) -> Any:
    return jax.core.ShapedArray((body.out_avals[0].size * first.shape[1],), body.out_avals[0].dtype)


def _routine_type(first: Any, *_: Any, routine: Routine, written_out: Any) -> Any:
    return jax.core.ShapedArray((routine.results.size * first.shape[1],), first.dtype)


map_p = primitive_of("jaxsqp_map", _map_columns, _mapped_type)
tasks_p = primitive_of("jaxsqp_tasks", _run_tasks, lambda memory, *_, schedule: memory)
routine_p = primitive_of("jaxsqp_routine", _run_on_columns, _routine_type)
