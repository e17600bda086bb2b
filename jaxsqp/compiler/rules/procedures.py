"""A job of `jaxpr/procedures.py`, as a call of its procedure. That is compiled apart, by `../procedures/`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler.arrays import Array, Stored
from jaxsqp.compiler.ir import Buffer, ProcedureCall, Unsupported
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.procedures.code import Entry, types_of
from jaxsqp.jaxpr.procedures import Room


def _job(loops: Loops, equation: Any, array: Array, *others: Array) -> Array:
    if loops.small > loops.most_scalars_in_calls:
        raise Unsupported("a procedure, which cannot run for several rows in lanes")
    job, result = equation.params["job"], loops.allocate(array.shape, array.dtype)
    loops.copy(result, array)
    reads, writes = [result.buffer], [result.buffer]

    def passed(value: int | np.ndarray | Room | Array) -> int | Buffer:
        if isinstance(value, int):
            return value
        if isinstance(value, Room):
            writes.append(loops.allocate((value.size,), value.dtype or array.dtype).buffer)
            return writes[-1]
        stored = loops.constant(value) if isinstance(value, np.ndarray) else _from_start(loops, value)
        reads.append(stored.buffer)
        return stored.buffer

    arguments = (*jax.tree.map(passed, job.given), result.buffer, *map(passed, others))
    entry = Entry(job.procedure, types_of(arguments), array.dtype)
    loops.builder.perform(ProcedureCall(entry, jax.tree.leaves(arguments), tuple(reads), tuple(writes)))
    result.refresh(loops.builder.floor)
    return result


def _from_start(loops: Loops, vector: Array) -> Stored:
    """The vector, with its entries side by side from the start of a buffer."""
    is_in_place = isinstance(vector, Stored) and vector.strides == (1,) and vector.start is loops.builder.index(0)
    return vector if isinstance(vector, Stored) and is_in_place else loops.store(vector)


RULES: dict[str, Callable[..., Any]] = {"jaxsqp_job": _job}
