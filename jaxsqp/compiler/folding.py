"""Evaluating one equation on known arrays while something else is being traced."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler.arrays import Table
from jaxsqp.compiler.builder import Builder
from jaxsqp.compiler.ir import Unsupported
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.translate import apply
from jaxsqp.jaxpr.walk import evaluate


def fold(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The native compiler's rules do most in NumPy. JAX would compile each operation first."""
    loops = Loops(Builder(), 16, 1)
    with contextlib.suppress(Unsupported), np.errstate(all="ignore"):
        found = list(map(_numbers, apply(loops, equation, [loops.table(each, each.dtype) for each in operands])))
        if not any(each is None for each in found):
            return found
    with jax.core.eval_context():
        return list(map(np.asarray, evaluate(equation, operands)))


def _numbers(array: Any) -> Any:
    return array.numbers() if isinstance(array, Table) else None
