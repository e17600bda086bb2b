"""A small compiler from a jaxpr to machine code for the CPU, on LLVM. docs/native.md describes it."""

import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxsqp.compiler import machine, policy, program
from jaxsqp.compiler.ir import BackendFailure, Unsupported
from jaxsqp.compiler.lowering import Kernel
from jaxsqp.compiler.policy import large_algebra
from jaxsqp.compiler.printer import printed
from jaxsqp.compiler.program import LaneSettings, checking
from jaxsqp.jaxpr.axes import Axis

__all__ = ["Kernel", "LaneSettings", "Unsupported", "checking", "describe", "kernel", "large_algebra", "listing"]


def kernel(jaxpr: Any, axes: Sequence[Axis], settings: LaneSettings | None = None) -> Kernel:
    """The jaxpr, mapped over these axes, as machine code. Raises `Unsupported` if it has to go to XLA."""
    sizes = tuple(axis.size for axis in axes)
    results = [jax.core.ShapedArray(sizes + out.shape, out.dtype) for out in jaxpr.out_avals]
    try:
        built = program.build(jaxpr, axes, settings or policy.settings(jaxpr, math.prod(sizes), machine.host()))
        return Kernel(built, results, jaxpr.effects)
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
