"""The part of a function that does not depend on x, recorded so that a solve can compute it once."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsqp.linalg.sparse import take


@dataclasses.dataclass(eq=False)
class Parameter:
    """An array that is not known until the solve runs.

    Attributes:
        start: its place in the pool, once it has one.
        mask: where it may be nonzero, if that is known.
    """

    aval: Any
    start: int | None = None
    mask: np.ndarray | None = None


class Tape:
    """The steps from the function's other inputs to the parameters. The *pool* numbers the entries that x meets."""

    def __init__(self, avals: Sequence[Any]) -> None:
        self.inputs = list(map(Parameter, avals))
        self._steps: list[tuple[Callable[..., Sequence[Any]], Sequence[Any], list[Parameter]]] = []
        self._pool: list[Parameter] = []
        self._starts = [1]

    def record(self, function: Callable[..., Any], operands: Sequence[Any], avals: Sequence[Any]) -> list[Parameter]:
        """The results, of these types, of a function of parameters and of known arrays."""
        self._steps.append((function, operands, list(map(Parameter, avals))))
        return self._steps[-1][2]

    def numbers(self, parameter: Parameter) -> np.ndarray:
        """The numbers of its entries in the pool."""
        if parameter.start is None:
            parameter.start = self._starts[-1]
            self._pool.append(parameter)
            self._starts.append(parameter.start + parameter.aval.size)
        return parameter.start + np.arange(parameter.aval.size, dtype=np.int32).reshape(parameter.aval.shape)

    def play(self, inputs: Sequence[Any], requests: Sequence[tuple[np.ndarray, np.dtype]]) -> list[Any]:
        """The pool's entries at each array of numbers, in its dtype. Only the steps that they need are run."""
        starts = np.array([0, *self._starts])
        # Part 0 of the pool is the number 1, and part k + 1 is parameter k.
        owners = [np.searchsorted(starts, numbers, "right") - 1 for numbers, _ in requests]
        used = {dtype: np.arange(starts.size - 1) == 0 for _, dtype in requests}
        for owner, (_, dtype) in zip(owners, requests, strict=True):
            used[dtype][owner] = True
        wanted = {dtype: [self._pool[k] for k in np.flatnonzero(flags[1:])] for dtype, flags in used.items()}
        known = self._run(inputs, set().union(*wanted.values()))
        pools = {
            dtype: jnp.concatenate([np.ones(1, dtype), *(jnp.ravel(known[each]).astype(dtype) for each in parameters)])
            for dtype, parameters in wanted.items()
        }
        gaps = {dtype: np.cumsum(np.diff(starts) * ~flags) for dtype, flags in used.items()}
        return [
            take(pools[dtype], numbers - gaps[dtype][owner])
            for (numbers, dtype), owner in zip(requests, owners, strict=True)
        ]

    def _run(self, inputs: Sequence[Any], wanted: set[Parameter]) -> dict[Parameter, Any]:
        steps, known = [], dict(zip(self.inputs, inputs, strict=True))
        for step in reversed(self._steps):
            if not wanted.isdisjoint(step[2]):
                steps.append(step)
                wanted |= {operand for operand in step[1] if isinstance(operand, Parameter)}
        for function, operands, results in reversed(steps):
            values = function(*(known[each] if isinstance(each, Parameter) else each for each in operands))
            known.update(zip(results, values, strict=True))
        return known
