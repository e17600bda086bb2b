"""The readings of `jaxpr/readings.py`. Each is a call of a function without arguments that returns a double.

The code knows the functions only by name, so it holds no address. `signals.ll` defines them. The program
that calls an export supplies its clock, and deals with its own signals.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsqp.compiler.arrays import Array, objects
from jaxsqp.compiler.ir import BOOL, FLOAT64, INDEX, Product, Value
from jaxsqp.compiler.loops import Loops

CLOCK, INTERRUPTED = "jaxsqp_clock", "jaxsqp_interrupted"
FLOAT32 = np.dtype(np.float32)


def _read(loops: Loops, function: str) -> Value:
    """No other reading may stand in for it. It stays in its loop, behind every earlier loop and branch."""
    return loops.builder.unshared("call", FLOAT64, (), function)


def _clock(loops: Loops, equation: Any, after: Array) -> Array:
    """The double is split by its bits, since a microcontroller may have no arithmetic for it."""
    bits = _read(loops, CLOCK).view(INDEX)
    exponent = ((bits >> 52) & 2047) - 1023
    # The double is its 53 binary digits times 2^(exponent − 52). A float32 holds the first 24 exactly.
    digits = (bits & 2**52 - 1) | 2**52
    unit = ((exponent.max(-74).min(127) - 52 + 127).astype(np.int32) << 23).view(FLOAT32)
    unit = (bits < 0).select(-unit, unit)
    leading = (digits >> 29).astype(np.int32).astype(FLOAT32) * 2.0**29 * unit
    rest = (digits & 2**29 - 1).astype(np.int32).astype(FLOAT32) * unit
    return loops.table(objects([leading, rest], (2,)), FLOAT32)


def _interrupted(loops: Loops, equation: Any, after: Array) -> Array:
    if loops.builder.product is not Product.IN_PROCESS:
        return loops.table(np.False_, BOOL)
    return loops.table(objects([_read(loops, INTERRUPTED).astype(BOOL)], ()), BOOL)


RULES: dict[str, Callable[..., Any]] = {"jaxsqp_clock": _clock, "jaxsqp_interrupted": _interrupted}
