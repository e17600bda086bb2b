"""The readings of `jaxpr/readings.py`. Each is a call of a function without arguments that returns a double.

The code knows the functions only by name, so it holds no address. `signals.ll` defines them, or an export does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsqp.compiler.arrays import Array, objects
from jaxsqp.compiler.ir import BOOL, FLOAT64, Value
from jaxsqp.compiler.loops import Loops

CLOCK, INTERRUPTED = "jaxsqp_clock", "jaxsqp_interrupted"
FLOAT32 = np.dtype(np.float32)


def _read(loops: Loops, function: str) -> Value:
    """No other reading may stand in for it. It stays in its loop, behind every earlier loop and branch."""
    return loops.builder.unshared("call", FLOAT64, (), function)


def _clock(loops: Loops, equation: Any, after: Array) -> Array:
    seconds = _read(loops, CLOCK)
    leading = seconds.astype(FLOAT32)
    rest = (seconds - leading.astype(FLOAT64)).astype(FLOAT32)
    return loops.table(objects([leading, rest], (2,)), FLOAT32)


def _interrupted(loops: Loops, equation: Any, after: Array) -> Array:
    return loops.table(objects([_read(loops, INTERRUPTED).astype(BOOL)], ()), BOOL)


RULES: dict[str, Callable[..., Any]] = {"jaxsqp_clock": _clock, "jaxsqp_interrupted": _interrupted}
