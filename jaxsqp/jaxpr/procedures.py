"""Procedures: loops over vectors whose lengths and indices are data, written in a small part of Python.

A jaxpr has fixed shapes, so it cannot say "for each row of this supernode". A procedure can. It is valid Python on
NumPy's vectors, and `compiler/procedures/` turns the same source into machine code. docs/native.md lists what it may
hold. This file has the functions that it may call, and the primitive by which a solve calls it.
"""

import contextlib
import dataclasses
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from jax import Array

from jaxsqp.jaxpr.tasks import primitive_of

F = TypeVar("F", bound=Callable[..., Any])

# A vector of NumPy's, or in machine code its address. `vector[k:]` is the rest of it.
Vector = Any
# The type of a parameter for whose every value the procedure is compiled by itself.
Static = Annotated[int, "static"]

# The source of each module with procedures. It is read during the import, since the file may be replaced later.
SOURCES: dict[str, str] = {}
# What `lanes` returns at most.
MOST_LANES = 8


def procedure(function: F) -> F:
    """Mark a function at the top of a module as one that may be compiled."""
    if function.__module__ not in SOURCES:
        with contextlib.suppress(OSError):  # A frozen application has no source.
            SOURCES[function.__module__] = inspect.getsource(sys.modules[function.__module__])
    return function


def lanes() -> int:
    """How many numbers one of the CPU's registers holds: 2, 4 or 8. It is known when compiling."""
    return 4


def unrolled(*limits: int) -> range:
    """A `range` that is known when compiling, and whose loop is written out. Only its counter may index a list."""
    return range(*limits)


def zeros() -> Any:
    """A register of zeros."""
    return np.zeros(lanes())


def load(vector: Vector, start: int) -> Any:
    """A register of the entries from `start` on."""
    return vector[start + np.arange(lanes())]


def store(vector: Vector, start: int, register: Any) -> None:
    vector[start + np.arange(lanes())] = register


def total(register: Any) -> Any:
    """The sum of its lanes."""
    return register.sum()


def in_parallel(function: Callable[..., None], most: int, *args: Any) -> None:
    """`function(part, parts, *args)` for each part in `range(parts)`, where `parts` is from 1 to `most`.

    Machine code gives each part a thread, and makes as many as there are idle cores. So the result must not depend on
    their number.
    """
    for part in range(most):
        function(part, most, *args)


@dataclasses.dataclass(frozen=True)
class Room:
    """A vector for a procedure's own use, which starts with no values. Without a dtype, it has that of the result."""

    size: int
    dtype: np.dtype | None


def reals(size: int) -> Room:
    return Room(size, None)


def integers(size: int) -> Room:
    return Room(size, np.dtype(np.int32))


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A function of vectors whose result is like the first of them. It has no derivative.

    Attributes:
        procedure: what native code calls. It takes the `given` arguments and then the vectors, and changes the first.
        given: integers, NumPy's vectors and `Room`s, or named tuples of those.
        whole: the same function in JAX's operations, for XLA.
    """

    procedure: Callable[..., None]
    given: tuple[Any, ...]
    whole: Callable[..., Array]

    def __call__(self, *vectors: Array) -> Array:
        return job_p.bind(*vectors, job=self)

    def __repr__(self) -> str:
        return f"Job({self.procedure.__name__})"


job_p = primitive_of("jaxsqp_job", lambda *vectors, job: job.whole(*vectors), lambda first, *_, job: first)
