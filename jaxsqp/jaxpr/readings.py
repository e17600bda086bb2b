"""What a running solve reads of the world outside it: a clock, and whether Ctrl-C has been pressed.

Each reading is a primitive. It is taken anew whenever it is reached, yet JAX knows of no effect, so a solve stays a
pure function. Its one operand only says what must be computed first. `compiler/rules/readings.py` gives the readings
to native code, and `execution/readings.py` to XLA.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching


def clock(after: Array) -> Array:
    """The time in seconds, as two float32 whose sum it is. One alone would have too few digits, and x64 may be off."""
    return clock_p.bind(after)


def seconds_between(earlier: Array, later: Array) -> Array:
    """Of two readings of the clock. The leading parts cancel exactly."""
    return (later - earlier).sum()


def is_interrupted(after: Array) -> Array:
    """Whether Ctrl-C has asked the computation that holds this reading to stop."""
    return interrupted_p.bind(after)


def _reading(name: str, result: Any) -> core.Primitive:
    primitive = core.Primitive(name)

    def for_all_rows(args: Sequence[Array], _: Any) -> tuple[Array, None]:
        return primitive.bind(*args), None

    primitive.def_impl(functools.partial(_run_eagerly, jax.jit(primitive.bind)))
    primitive.def_abstract_eval(lambda _: result)
    batching.primitive_batchers[primitive] = for_all_rows
    return primitive


def _run_eagerly(jitted: Any, after: Array) -> Array:
    with jax.disable_jit(False):
        return jitted(after)


clock_p = _reading("jaxsqp_clock", jax.core.ShapedArray((2,), np.float32))
interrupted_p = _reading("jaxsqp_interrupted", jax.core.ShapedArray((), np.bool_))
