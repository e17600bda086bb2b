"""Seeing from a jaxpr alone that a Fourier transform makes a Hessian dense. A graph would take seconds to show that."""

import math
from collections.abc import Sequence
from typing import Any

from jaxsqp.frontend.traced import Traced
from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.walk import interpret

# Every entry of an operand of these reaches an entry of the result that no other of that operand's does.
_KEEPING = (primitives.ENTRYWISE - primitives.WITHOUT_SLOPE - {"select_n"}) | primitives.MOVES


def most_transformed(function: Traced) -> int:
    """A lower bound on the number of variables that one Fourier transform in the function mixes.

    Each array stands for the number of its entries that surely have a variable each of their own.
    """
    found = [0]

    def run(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
        return interpret(jaxpr, inputs, apply, lambda value, aval: 0)

    def apply(equation: Any, counts: list[int]) -> Sequence[int]:
        name, count = equation.primitive.name, max(counts, default=0)
        if count and name in primitives.TRANSPARENT_CALLS:
            return run(primitives.called(equation), counts)
        if count and name == "fft":
            transforms = math.prod(equation.invars[0].aval.shape[: -len(equation.params["fft_lengths"])])
            found.append(count // transforms)
        if not count or name not in _KEEPING:
            return [0] * len(equation.outvars)
        # A slice may have dropped only such entries.
        size = equation.invars[counts.index(count)].aval.size
        return [max(count - max(size - out.aval.size, 0), 0) for out in equation.outvars]

    run(function.jaxpr, [function.n * (k == function.n_constants) for k in range(len(function.jaxpr.in_avals))])
    return max(found)
