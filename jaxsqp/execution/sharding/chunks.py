"""Running a function of one row over a large batch, a chunk at a time, from several threads."""

import concurrent.futures
import math
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxsqp.arrays import aligned_empty, is_key
from jaxsqp.compiler import signals
from jaxsqp.execution import layout
from jaxsqp.execution.sharding.devices import ROWS, WHOLE, Placement, on_host
from jaxsqp.jaxpr.walk import traced_equations
from jaxsqp.jaxpr.work import work

# Chunks are sized by `work`. On a CPU one should take some milliseconds: long beside the cost of
# sending it, and short enough to share the rows evenly and to stop soon after Ctrl-C.
CHUNK_WORK = 2**26
# With each loop counted once, the work bounds the array entries that a chunk holds.
CHUNK_ENTRIES = 2**25
MOST_ROWS = 1024
CHUNKS_A_THREAD = 4
# In lockstep the lanes should fill the device but not its memory. Lanes idle only while a chunk's
# last rows finish, so a chunk holds many rows for each. A CPU needs only enough lanes to vectorise.
LANES_WORK = 2**28
MOST_LANES, MOST_CPU_LANES = 2**14, 64
ROWS_A_LANE = 16
POLL_SECONDS = 0.1


class Chunks:
    """A jaxpr of one row, whose shared inputs come first, compiled for each chunk size as it is needed."""

    def __init__(self, row: Any, n_shared: int, placement: Placement) -> None:
        self.row, self.n_shared, self.placement = row, n_shared, placement
        self.lanes, entries = None, work(row, repeats=False)
        if any(layout.is_lockstep(equation, placement.platform) for equation in traced_equations(row)):
            self.lanes = _power_of_two(LANES_WORK / entries)
            self.lanes = min(self.lanes, MOST_CPU_LANES if placement.platform == "cpu" else MOST_LANES)
            self.most_rows = ROWS_A_LANE * self.lanes
        elif placement.platform == "cpu":
            self.most_rows = _power_of_two(min(CHUNK_WORK / work(row), CHUNK_ENTRIES / entries, MOST_ROWS))
        else:
            self.most_rows = _power_of_two(LANES_WORK / entries)
        self._compiled: dict[int, Any] = {}

    def size(self, count: int, asked: int | None) -> int:
        """The rows in a chunk. Powers of two let batches of different lengths share their compiled code."""
        devices = len(self.placement.devices)
        share = math.ceil(count / devices)
        if asked is not None:  # It is cut only where nearly all of it would be padding.
            return devices * min(math.ceil(asked / devices), max(self.most_rows, _power_of_two(2 * share - 1)))
        # A small batch that prints is left whole, so that it prints one summary.
        if self.placement.platform == "cpu" and self.lanes is None and not self.row.effects:
            share = math.ceil(share / (CHUNKS_A_THREAD * self.placement.threads))
        return devices * min(self.most_rows, _power_of_two(2 * share - 1))

    def compiled(self, size: int) -> Any:
        if size not in self._compiled:
            avals, specs = [], []
            for index, aval in enumerate(self.row.in_avals):
                data, shared = _data_type(aval), index < self.n_shared
                avals.append(jax.ShapeDtypeStruct(data.shape if shared else (size, *data.shape), data.dtype))
                specs.append(WHOLE if shared else ROWS)
            self._compiled[size] = self.placement.jit(self._rows, tuple(specs)).lower(*avals).compile()
        return self._compiled[size]

    def _rows(self, *data: Array) -> list[Array]:
        inputs = list(map(_from_data, data, self.row.in_avals))
        function = jax.vmap(core.jaxpr_as_fun(self.row), [None if i < self.n_shared else 0 for i in range(len(data))])
        if self.lanes is not None:
            function = core.jaxpr_as_fun(layout.with_lanes(jax.make_jaxpr(function)(*inputs), self.lanes))
        return list(map(_as_data, function(*inputs)))

    def run(self, shared: list[Any], mapped: list[tuple[Any, int]], asked: int | None, progress: bool) -> list[Array]:
        """The outputs for all rows. `mapped` pairs each array with the axis that holds its rows."""
        placement, x64 = self.placement, jax.enable_x64.value
        columns = [np.moveaxis(on_host(_as_data(array)), axis, 0) for array, axis in mapped]
        count, devices = len(columns[0]), len(placement.devices)
        size = last = self.size(count, asked)
        if self.row.effects and count % size:  # A row of padding would print or call back like a real one.
            last = devices * math.ceil(count % size / devices)
        functions = {rows: self.compiled(rows) for rows in ({size, last} if count > size else {last})}
        fixed = placement.send_shared(list(map(_as_data, shared)))
        outputs = [aligned_empty((count, *data.shape), data.dtype) for data in map(_data_type, self.row.out_avals)]

        def solve(start: int) -> int:
            stop, rows = min(start + size, count), size if start + size < count else last
            # Padding wraps round to real rows, which are safe to solve and take a typical time.
            index = slice(start, stop) if start + rows == stop else np.arange(start, start + rows) % count
            with jax.enable_x64(x64):  # The one setting that a compiled function reads; a new thread lacks it.
                found = functions[rows](*fixed, *(placement.send_rows(column[index]) for column in columns))
            for output, part in zip(outputs, jax.block_until_ready(found), strict=True):
                output[start:stop] = np.asarray(part)[: stop - start]
            return stop - start

        _share_out(solve, range(0, count, size), placement.threads, _bar(count) if progress else None)
        if self.row.effects:
            jax.effects_barrier()
        return list(map(_from_data, placement.keep(outputs), self.row.out_avals))


def _bar(rows: int) -> Any:
    from tqdm.auto import tqdm  # Only here, since it looks for a notebook when it is imported.

    # A log file keeps every redraw, so it gets fewer.
    return tqdm(total=rows, unit="row", mininterval=0.1 if sys.stderr.isatty() else 2.0)


def _share_out(task: Callable[[int], int], items: Sequence[int], threads: int, bar: Any) -> None:
    """Do every item. The calling thread only waits, so Ctrl-C reaches it at once, and stops the running solves."""
    waiting, lock, stop = iter(items), threading.Lock(), threading.Event()
    done = [0] * min(threads, len(items))

    if not (for_main_thread := signals.on_main_thread()):
        signals.note_other_thread()

    def worker(number: int) -> None:
        if for_main_thread:
            signals.serve_main_thread()
        while not stop.is_set():
            with lock:
                item = next(waiting, None)
            if item is None:
                return
            done[number] += task(item)

    pool = concurrent.futures.ThreadPoolExecutor(len(done), "jaxsqp-batch")
    try:
        running = {pool.submit(worker, number) for number in range(len(done))}
        while running:
            ended, running = concurrent.futures.wait(running, POLL_SECONDS, concurrent.futures.FIRST_EXCEPTION)
            for future in ended:
                future.result()
            if bar is not None:
                bar.update(sum(done) - bar.n)
    except KeyboardInterrupt:
        stop.set()
        signals.stop_background()
        raise
    finally:
        stop.set()
        pool.shutdown(wait=False)
        if bar is not None:
            bar.close()


def _power_of_two(limit: float) -> int:
    """The largest one that is at most `limit`, and at least 1."""
    return 1 << max(0, int(limit).bit_length() - 1)


# NumPy cannot hold typed random keys, so they travel as their raw data.


def _as_data(value: Any) -> Any:
    return jax.random.key_data(value) if is_key(value) else value


def _from_data(data: Array, like: Any) -> Array:
    return jax.random.wrap_key_data(data, dtype=like.dtype) if is_key(like) else data


def _data_type(aval: Any) -> Any:
    return jax.eval_shape(jax.random.key_data, aval) if is_key(aval) else aval
