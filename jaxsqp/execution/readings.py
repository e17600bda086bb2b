"""The clock and Ctrl-C in a solve that XLA runs, and the places where they cannot be read.

On one CPU each reading is a foreign call, which needs no Python. Anywhere else the clock stands still, with a warning,
and Ctrl-C is not seen.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import mlir

from jaxsqp.compiler import runtime
from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.deferred import expanded
from jaxsqp.jaxpr.edit import edit, replaced
from jaxsqp.jaxpr.lazy import Lazy
from jaxsqp.jaxpr.primitives import COLLECTIVES, READINGS
from jaxsqp.jaxpr.readings import clock_p, interrupted_p
from jaxsqp.jaxpr.walk import equations

_ON_ACCELERATOR = "on a GPU or a TPU, which has no clock that a solve can read"
_IN_EXPORT = "in a function that jax.export saves, which has no clock to read"
_ON_SEVERAL_DEVICES = "in one solve that runs on several devices, whose clocks would disagree"
_WITHOUT_LLVM = "without LLVM, through which a solve reads the clock"


def in_step(body: Any, *, is_replicated: bool) -> Any:
    """The solve for one of several devices, without the readings that would let it part from the others.

    Devices that exchange data must take the same iterations, or one would wait for ever. Copies of one solve must give
    one answer, unless Ctrl-C has made that worthless.
    """
    if isinstance(body, Lazy) and not is_replicated:  # It holds no collective, and need not be traced to see that.
        return body
    names = {equation.primitive.name for equation in equations(body)}
    if names.isdisjoint(COLLECTIVES) and not (is_replicated and clock_p.name in names):
        return body

    def change(equation: Any) -> Any:
        if equation.primitive.name not in READINGS:
            return equation
        return replaced(equation, functools.partial(_constant, equation.primitive, _ON_SEVERAL_DEVICES))

    return edit(expanded(body), change)


def _constant(reading: Any, place: str, after: Array) -> Array:
    if reading is interrupted_p:
        return jnp.bool_(False)
    warnings.warn(
        f"max_time is not enforced {place}. Only max_time=0 and max_iter stop this solve early. "
        "Limit it with max_iter, and leave out max_time.",
        RuntimeWarning,
        stacklevel=1,  # The caller is JAX's lowering.
    )
    return jnp.zeros(2, np.float32)


def _obstacle(context: Any) -> str | None:
    """Why this code for a CPU cannot take a reading."""
    destination = internals.destination(context)
    if destination.is_portable:
        return _IN_EXPORT
    if destination.devices > 1:
        return _ON_SEVERAL_DEVICES
    return None if runtime.has_handler() else _WITHOUT_LLVM


def _lower(reading: Any, context: Any, after: Any, *, on_cpu: bool) -> Any:
    if obstacle := _obstacle(context) if on_cpu else _ON_ACCELERATOR:
        return mlir.lower_fun(functools.partial(_constant, reading, obstacle), multiple_results=False)(context, after)
    # As a side effect, XLA neither shares the call nor moves it out of its loop.
    call = jax.ffi.ffi_lowering(runtime.READINGS_TARGET, has_side_effect=True)
    both = [jax.core.ShapedArray((3,), np.float32)]
    found = call(internals.with_types(context, inputs=context.avals_in, outputs=both), after)
    part = mlir.lower_fun(functools.partial(_part, reading), multiple_results=False)
    return part(internals.with_types(context, inputs=both, outputs=context.avals_out), *found)


def _part(reading: Any, both: Array) -> Array:
    """The foreign call gives the two parts of the time, and then whether to stop."""
    return both[:2] if reading is clock_p else both[2] != 0


for _reading in (clock_p, interrupted_p):
    mlir.register_lowering(_reading, functools.partial(_lower, _reading, on_cpu=False), cacheable=False)
    mlir.register_lowering(_reading, functools.partial(_lower, _reading, on_cpu=True), "cpu", cacheable=False)
