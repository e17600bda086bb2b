"""Calling Python from machine code: the user's functions, as JAX's own callbacks would, and deferred calls."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler import direct
from jaxsqp.compiler.ir import Callback
from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.deferred import deferred_p


def bind(callback: Callback) -> Callable[[int], None]:
    """A function of the scratch memory's address, which reads the arguments there and writes the results."""
    equation, x64 = callback.function, jax.enable_x64.value
    arguments, results = (
        [(buffer.offset, atom.aval.shape, atom.aval.dtype) for buffer, atom in zip(buffers, atoms, strict=True)]
        for buffers, atoms in ((callback.reads, equation.invars), (callback.writes, equation.outvars))
    )

    def call(scratch: int) -> None:
        values = [_array(scratch, *place).copy() for place in arguments]
        with jax.enable_x64(x64), jax.core.eval_context(), jax.set_mesh(None):
            if equation.primitive.name.startswith("debug"):
                internals.run_debug_callback(equation, values)
                return
            device = jax.local_devices(backend="cpu")[0]
            with jax.default_device(device):
                if equation.primitive is deferred_p:
                    found = direct.run(equation.params["call"], values)
                else:
                    found = internals.run_callback(equation, jax.device_put(values, device))
            if len(found) != len(results):
                raise RuntimeError(f"The callback returned {len(found)} arrays, where {len(results)} were declared.")
            for number, (value, (offset, shape, dtype)) in enumerate(zip(map(np.asarray, found), results, strict=True)):
                if value.shape != shape or jax.dtypes.canonicalize_dtype(value.dtype) != dtype:
                    raise RuntimeError(
                        f"The callback's result {number} has shape {value.shape} and dtype {value.dtype}, "
                        f"where {shape} and {dtype} were declared."
                    )
                _array(scratch, offset, shape, dtype)[...] = value

    return call


def _array(scratch: int, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    memory = (ctypes.c_uint8 * (math.prod(shape) * dtype.itemsize)).from_address(scratch + offset)
    return np.frombuffer(memoryview(memory), dtype).reshape(shape)
