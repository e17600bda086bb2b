"""The integers in `args` that say where a function reads or writes an array that depends on x.

A pattern must hold for all their values, so it takes each such index to reach every entry. As constants they do not.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxsqp.frontend.staging import Staged
from jaxsqp.frontend.traced import Traced
from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.types import avals_of, is_inexact, is_plain
from jaxsqp.jaxpr.walk import carries_of, inner_jaxprs, interpret, opened, within

# What an array is computed from: the places in `args` of integer arrays, and `_X`.
Sources = frozenset[int]
_X, _NONE = -1, Sources()


def index_places(function: Traced) -> Sources:
    """The places of those arrays among the ones that the function takes from `args`.

    A single number is left out, since a new value of one is promised to compile nothing.
    """
    args = function.jaxpr.in_avals[function.n_constants + 1 :]
    are_integers = [is_plain(aval) and aval.dtype.kind in "iu" and aval.ndim > 0 for aval in args]
    of_args = [Sources([k]) if is_integer else _NONE for k, is_integer in enumerate(are_integers)]
    search = _Search()
    if any(of_args):
        search.run(function.jaxpr, [*[_NONE] * function.n_constants, Sources([_X]), *of_args])
    return search.found - {_X}


class _Search:
    def __init__(self) -> None:
        self.found = _NONE

    def run(self, jaxpr: Any, inputs: Sequence[Sources]) -> list[Sources]:
        return interpret(jaxpr, inputs, self._apply, lambda value, aval: _NONE)

    def _apply(self, equation: Any, operands: list[Sources]) -> Sequence[Sources]:
        name, everything = equation.primitive.name, _NONE.union(*operands)
        if primitives.is_call(equation):
            return self.run(primitives.called(equation), operands)
        if name in primitives.CONTROL_FLOW:
            return self._control_flow(equation, operands)
        # Any other operation that holds a jaxpr, such as a linear solve, may index with any of its integers.
        if _X in everything and any(each.primitive.name in primitives.INDEXING for each in within(equation)):
            typed = list(zip(operands, avals_of(equation.invars), strict=True))
            if any(_X in sources and is_inexact(aval) for sources, aval in typed):
                self.found = self.found.union(*(sources for sources, aval in typed if not is_inexact(aval)))
        return [everything] * len(equation.outvars)

    def _control_flow(self, equation: Any, operands: list[Sources]) -> Sequence[Sources]:
        """A branch or a body takes the last of the operands. A loop is run until its carries gain no more sources."""
        name, count = equation.primitive.name, len(operands)
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in inner_jaxprs(equation)]
            return [_NONE.union(*each) for each in zip(*branches, strict=True)]
        body = equation.params["jaxpr" if name == "scan" else "body_jaxpr"]
        carries = carries_of(equation) if name == "scan" else range(count - len(equation.outvars), count)
        while True:
            results = self.run(body, operands[count - len(opened(body).invars) :])
            grown = {k: operands[k] | new for k, new in zip(carries, results, strict=False)}
            if all(operands[k] == grown[k] for k in carries):
                return [*grown.values(), *results[len(carries) :]]
            operands = [grown.get(k, sources) for k, sources in enumerate(operands)]


def with_constant_indices(staged: Staged, values: Mapping[int, np.ndarray]) -> Staged:
    """The same functions, with these values in place of the arrays at those places, which they still take."""

    def changed(function: Traced) -> Traced:
        def call(constants: Sequence[Array], x: Array, args: list[Array]) -> Any:
            return function(constants, x, [values.get(k, arg) for k, arg in enumerate(args)])

        return function if index_places(function).isdisjoint(values) else function.derived(call)

    split = staged.split
    return dataclasses.replace(
        staged,
        objective=changed(staged.objective),
        constraints=tuple(map(changed, staged.constraints)),
        fit=staged.fit and staged.fit._replace(residuals=changed(staged.fit.residuals)),
        split=split and split._replace(residuals=changed(split.residuals), rest=changed(split.rest)),
    )
