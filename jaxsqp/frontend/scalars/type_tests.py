"""Finding the numbers whose type a function tests, as with `isinstance(k, int)`.

A tracer fails such a test, and the trace does not show that it was made. So the function is traced a second time, with
its numbers as they were given, and the two traces are compared.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.frontend.scalars.arithmetic import is_integer, is_number
from jaxsqp.frontend.scalars.comparison import agree
from jaxsqp.frontend.scalars.terms import Term, constant, outputs_of, variable

# Different formulas often agree at 0 and at 1, so those are also replaced by these, which are ordinary.
ORDINARY_INTEGER, ORDINARY_FLOAT = 2, 0.618


class Outline(NamedTuple):
    """A jaxpr as JAX traced it. Its last inputs are the arguments at these positions."""

    jaxpr: Any
    positions: Sequence[int]


# Traces the functions with these arguments, of which those at the given positions are constants.
Retrace = Callable[[Sequence[Any], frozenset[int]], Sequence[Outline]]


class Model(NamedTuple):
    """The functions of a solve that was stated during a trace. It has no `outlines` if it came from a cache."""

    key: Hashable
    outlines: Sequence[Outline]
    arguments: Sequence[Any]


class _Decided(BaseException):
    """Ends a second trace early. It is no `Exception`, so that the user's code does not catch it."""

    def __init__(self, agrees: bool) -> None:
        self.agrees = agrees


_listener = contextvars.ContextVar[Callable[[Model], None] | None]("listener", default=None)


def announce(model: Model) -> None:
    """Tell an enclosing trace, such as that of `batch`, that a solve is about to be traced within it."""
    if (listener := _listener.get()) is not None:
        listener(model)


@contextlib.contextmanager
def listening(listener: Callable[[Model], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class FirstTrace(NamedTuple):
    """The trace in which the numbers are traced, except for those that are `fixed`; and the solves within it."""

    outlines: Sequence[Outline]
    models: Sequence[Model]
    arguments: Sequence[Any]
    fixed: frozenset[int]
    retrace: Retrace

    def tested_numbers(self) -> set[int]:
        """The positions of the numbers that give another trace as constants."""
        traced = {i for outline in self.outlines for i in outline.positions}
        numbers = sorted(i for i in traced if is_number(self.arguments[i]))
        if not numbers or self._is_same_with(numbers):
            return set()
        # A function that counts its calls or draws from NumPy differs from itself, which says nothing of its numbers.
        return self._causes(numbers) if self._is_same_with([]) else set()

    def _causes(self, numbers: list[int]) -> set[int]:
        """By bisection. If neither half makes a difference alone, the function tests them together."""
        halves = [numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]] if len(numbers) > 1 else []
        return {i for half in halves if not self._is_same_with(half) for i in self._causes(half)} or set(numbers)

    def _is_same_with(self, constants: list[int]) -> bool:
        trials = [self.arguments]
        if special := {i for i in constants if self.arguments[i] in (0, 1)}:
            trials.append([_ordinary(each) if i in special else each for i, each in enumerate(self.arguments)])
        return all(self._is_same_at(arguments, constants) for arguments in trials)

    def _is_same_at(self, arguments: Sequence[Any], constants: list[int]) -> bool:
        try:
            with listening(self._compare_model), np.errstate(all="ignore"):
                second = self.retrace(arguments, self.fixed.union(constants))
        except _Decided as decided:
            return decided.agrees
        except Exception:  # The function needs an array, as `a.astype(int)` does, or cannot take this value.
            return True

        def argument(i: int) -> Term:
            return constant(arguments[i]) if is_number(arguments[i]) else variable(i)

        return agree(_terms(self.outlines, argument), _terms(second, argument))

    def _compare_model(self, model: Model) -> None:
        """A model that closes over a number is a new one. It decides the matter, to save tracing its solver."""
        if any(model.key == first.key for first in self.models):
            return

        def terms(model: Model) -> list[Term]:
            return _terms(model.outlines, lambda i: constant(model.arguments[i]))

        raise _Decided(any(first.outlines and agree(terms(first), terms(model)) for first in self.models))


def _ordinary(number: Any) -> Any:
    return type(number)(ORDINARY_INTEGER if is_integer(number) else ORDINARY_FLOAT)


def _terms(outlines: Sequence[Outline], argument: Callable[[int], Term]) -> list[Term]:
    """The outputs of all the jaxprs."""
    terms = []
    for jaxpr, positions in outlines:
        leading = [variable(("leading", i)) for i in range(len(jaxpr.in_avals) - len(positions))]
        terms += outputs_of(jaxpr, [*leading, *map(argument, positions)])
    return terms
