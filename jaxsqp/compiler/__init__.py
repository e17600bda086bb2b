"""A small compiler from a jaxpr to machine code for the CPU, on LLVM. docs/native.md describes it."""

import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxsqp.cache import recall
from jaxsqp.compiler import callbacks, machine, policy, program
from jaxsqp.compiler.cache import Code, compiled, key_of
from jaxsqp.compiler.ir import BackendFailure, Unsupported
from jaxsqp.compiler.lowering import Kernel
from jaxsqp.compiler.policy import large_algebra
from jaxsqp.compiler.printer import printed
from jaxsqp.compiler.program import LaneSettings, checking
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.deferred import deferred_calls, expanded
from jaxsqp.jaxpr.lazy import Lazy, traced

__all__ = [
    "Kernel",
    "LaneSettings",
    "Unsupported",
    "checking",
    "describe",
    "kernel",
    "key_of",
    "large_algebra",
    "listing",
]


def kernel(jaxpr: Any, axes: Sequence[Axis], settings: LaneSettings | None = None) -> Kernel:
    """The jaxpr, mapped over these axes, as machine code. Raises `Unsupported` if it has to go to XLA.

    If it is `Lazy` and its code is in the cache, it is not traced.
    """
    sizes, is_lazy = tuple(axis.size for axis in axes), isinstance(jaxpr, Lazy) and jaxpr.key is not None
    results = [jax.core.ShapedArray(sizes + out.shape, out.dtype) for out in jaxpr.out_avals]

    def build() -> Code:
        whole = traced(jaxpr)
        chosen = settings or policy.settings(whole, math.prod(sizes), machine.host())
        translation = program.build(expanded(whole) if chosen.row_lanes > 1 else whole, axes, chosen, in_process=True)
        return compiled(translation, deferred_calls(whole) if is_lazy and translation.assembly.callbacks else ())

    try:
        code = recall(key_of("kernel", tuple(axes), settings, within=jaxpr.key) if is_lazy else None, build)
        return Kernel(code, [callbacks.bind(site, jaxpr) for site in code.sites], results, jaxpr.effects)
    except BackendFailure as failure:
        failure.warn()
        raise


def describe(jaxpr: Any) -> str:
    """How the jaxpr would run, in words. Raises as `kernel` does, but makes no machine code."""
    alone, batched = (policy.settings(jaxpr, rows, machine.host()) for rows in (1, 2**20))
    program.build(jaxpr, (), alone)
    rows = f"{batched.row_lanes} at a time, in vector lanes" if batched.row_lanes > 1 else "one after another"
    return f"Every operation compiles to native code. The rows of a batch run {rows}."


def listing(jaxpr: Any, after: str = "plan", settings: LaneSettings | None = None) -> str:
    """The intermediate form of one row, as this pass leaves it."""
    if after not in (names := ("translate", *program.PASSES)):
        raise ValueError(f"after must be one of {', '.join(map(repr, names))}, not {after!r}.")
    stages = program.stages(jaxpr, (), settings or policy.settings(jaxpr, 1, machine.host()))
    return next(printed(function) for name, function in stages if name == after)
