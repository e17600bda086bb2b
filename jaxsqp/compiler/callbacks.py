"""Calling Python from machine code: the user's functions, as JAX's own callbacks would, and deferred calls."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler import direct
from jaxsqp.compiler.cache import Site
from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.deferred import Call, deferred_p


def bind(site: Site, jaxpr: Any) -> Callable[[int], None]:
    """A function of the scratch memory's address, which reads the arguments there and writes the results."""
    equation, arguments, results = site
    deferred, x64 = _deferred_call(site, jaxpr), jax.enable_x64.value

    def call(scratch: int) -> None:
        values = [_array(scratch, *place).copy() for place in arguments]
        with jax.enable_x64(x64), jax.core.eval_context(), jax.set_mesh(None):
            if deferred is None and equation.primitive.name.startswith("debug"):
                internals.run_debug_callback(equation, values)
                return
            device = jax.local_devices(backend="cpu")[0]
            with jax.default_device(device):
                if deferred is not None:
                    found = direct.run(deferred, values)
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


def _deferred_call(site: Site, jaxpr: Any) -> Call | direct.NumberedCall | None:
    if isinstance(site.function, int):
        return direct.NumberedCall(jaxpr, site)
    return site.function.params["call"] if site.function.primitive is deferred_p else None


def _array(scratch: int, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    memory = (ctypes.c_uint8 * (math.prod(shape) * dtype.itemsize)).from_address(scratch + offset)
    return np.frombuffer(memoryview(memory), dtype).reshape(shape)
