"""A procedure's machine code. It depends on no problem, so it is made once for a dtype, and kept on disk."""

import ctypes
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp import cache
from jaxsqp.cache.digest import hashed
from jaxsqp.compiler import machine
from jaxsqp.compiler.ir import FLOAT64, INDEX, Unsupported
from jaxsqp.compiler.procedures.llvm import FORK, Module
from jaxsqp.compiler.procedures.values import Address, Number
from jaxsqp.jaxpr.procedures import MOST_LANES

# Python takes about as long to run a procedure on vectors of so many entries in all as LLVM takes to compile it.
MOST_INTERPRETED = 30_000

_THREADS = Path(__file__).with_name("threads.ll").read_text(encoding="utf-8")
_ONE_THREAD = f"""
define internal void @{FORK}(ptr %function, ptr %arguments, i64 %most) nounwind {{
  call void %function(i64 0, i64 1, ptr %arguments)
  ret void
}}"""


class Entry(NamedTuple):
    """A procedure, with the `types_of` its arguments and the dtype of its floats."""

    function: Callable[..., Any]
    types: tuple[Any, ...]
    real: np.dtype

    @property
    def name(self) -> str:
        return f"jaxsqp_{self.function.__name__.strip('_')}_{self.real.name}"


def types_of(value: Any) -> Any:
    """Those of an integer, of a vector or its buffer, or of a tuple of either."""
    if isinstance(value, tuple):
        fields = list(map(types_of, value))
        return type(value)(*fields) if hasattr(value, "_fields") else tuple(fields)
    return Number(INDEX) if isinstance(value, int) else Address(value.dtype)


@functools.cache
def text(entry: Entry, target: machine.Target, *, in_process: bool) -> str:
    """Raises `Unsupported`. Only code in this process starts threads, and not on Windows, which lacks POSIX's."""
    module = Module(entry.real, min(MOST_LANES, target.vector_bytes // entry.real.itemsize))
    module.define(entry.function, entry.types, exported_as=entry.name)
    threads = _THREADS if in_process and os.name == "posix" else _ONE_THREAD
    return "\n".join([module.text(), threads if module.forks else ""])


def object_code(entry: Entry) -> bytes:
    """For this process. Raises `Unsupported`."""
    return _object_code(text(entry, machine.host(), in_process=True), machine.version())


@functools.cache
def _object_code(source: str, version: str) -> bytes:
    key = cache.key_of(machine.host(), version, hashed(source.encode()), uses_jax=False)
    return cache.recall(key, lambda: machine.object_code("", machine.host(), procedures=[source]))


def run(function: Callable[..., None], *args: Any) -> None:
    """Run a procedure of scalar loops now, on integers and NumPy's vectors. Its floats are doubles.

    Python runs it if the vectors are short, or if there is no machine code to be had.
    """
    values = jax.tree.leaves(args)
    if sum(np.size(value) for value in values) > MOST_INTERPRETED:
        loaded = _loaded(Entry(function, types_of(args), FLOAT64))
        if loaded is not None:
            assert all(isinstance(value, int) or value.flags.c_contiguous for value in values)
            loaded.call(*(value if isinstance(value, int) else value.ctypes.data for value in values))
            return
    function(*map(_for_python, args))


def _for_python(value: Any) -> Any:
    """A memory view's entries are Python's own numbers, which are several times quicker than NumPy's."""
    if isinstance(value, tuple):
        return type(value)(*map(_for_python, value))
    return value if isinstance(value, int) else memoryview(value)


class _Loaded(NamedTuple):
    code: machine.Loaded
    call: Callable[..., None]


@functools.cache
def _loaded(entry: Entry) -> _Loaded | None:
    try:
        code = machine.Loaded(object_code(entry), entry.name)
    except Unsupported:
        return None
    parameters = [
        ctypes.c_void_p if isinstance(each, Address) else ctypes.c_int64 for each in jax.tree.leaves(entry.types)
    ]
    return _Loaded(code, ctypes.CFUNCTYPE(None, *parameters)(code.addresses[entry.name]))
