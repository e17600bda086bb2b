"""Convolutions, as sums over windows. The windows are formulas, so they take no memory, and no code for each entry."""

import math
import operator
from collections.abc import Callable
from typing import Any

from jaxsqp.compiler.arrays import Array
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.rules import elementwise, reductions, shapes
from jaxsqp.jaxpr.convolution import Convolution


def _convolution(loops: Loops, equation: Any, signal: Array, kernel: Array) -> Array:
    layout, out = Convolution(equation), equation.outvars[0].aval
    if not math.prod(layout.shape):
        return shapes.zeros(loops, out.shape, out.dtype)
    signal, kernel = (elementwise.convert(loops, array, out.dtype) for array in (signal, kernel))
    signal = shapes.pad(loops, signal, shapes.zeros(loops, (), out.dtype), layout.padding)
    if math.prod(layout.shape) > loops.small:  # The windows of a table would be a larger table.
        signal, kernel = loops.view(signal), loops.view(kernel)
    windows = loops.reindex(signal, layout.shape, layout.in_signal)
    weights = loops.reindex(kernel, layout.shape, layout.in_kernel)
    terms = loops.map(operator.mul, out.dtype, windows, weights)
    sums = reductions.reduce(loops, "add", terms, range(len(layout.sizes.kept), len(layout.shape)), loops.small)
    return shapes.transpose(loops, shapes.reshape(loops, sums, layout.grouped_shape), layout.result_order)


RULES: dict[str, Callable[..., Any]] = {"conv_general_dilated": _convolution}
