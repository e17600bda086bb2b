"""Procedures: loops over vectors whose lengths and indices are data, written in a small part of Python.

A jaxpr has fixed shapes, so it cannot say "for each row of this supernode". A procedure can. It is valid Python on
NumPy's vectors, and `compiler/procedures/` turns the same source into machine code. docs/native.md lists what it may
hold. This file has the functions that it may call.
"""

import contextlib
import inspect
import sys
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np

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
