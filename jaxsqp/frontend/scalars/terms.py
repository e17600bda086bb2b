"""A trace as a graph of terms, in which a traced number and the same number as a constant look alike."""

import contextlib
import dataclasses
import enum
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.frontend.scalars.arithmetic import python_operator
from jaxsqp.jaxpr.folding import fold
from jaxsqp.jaxpr.primitives import called, is_call
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import carries_of, evaluate, interpret, while_operands

# These return their operand, if they keep its dtype.
_IDENTITIES = ("convert_element_type", "copy", "device_put", "pvary")
# Python turns `3.0 < x` into `x > 3.0`, but leaves `a < x` as it is for a traced a.
_MIRRORED = {"gt": "lt", "ge": "le"}
_SYMMETRIC = ("eq", "ne")


class Kind(enum.IntEnum):
    """What a term depends on. That of a result is the greatest of its operands'."""

    KNOWN = 0  # Constants alone, so that it can be evaluated.
    HIDDEN = 1  # Also a constant whose value only an enclosing transformation knows.
    VARYING = 2  # Also an input.


@dataclasses.dataclass(eq=False)
class Term:
    """One value in a trace.

    Attributes:
        name: its primitive, or what else it stands for.
        call: the equation that made it, as its result number `index`.
        value: that of a constant, or of Python's arithmetic on constants.
    """

    name: Hashable
    kind: Kind
    operands: Sequence["Term"] = ()
    call: "Call | None" = None
    index: int = 0
    value: Any = None


def variable(name: Hashable) -> Term:
    return Term(("input", name), Kind.VARYING)


def constant(value: Any) -> Term:
    """A tracer's value is hidden."""
    if is_traced(value) or not isinstance(getattr(value, "dtype", np.dtype(int)), np.dtype):
        return Term("hidden", Kind.HIDDEN)
    return Term("constant", Kind.KNOWN, value=np.asarray(value).item() if np.ndim(value) == 0 else value)


def outputs_of(jaxpr: Any, inputs: Sequence[Term]) -> list[Term]:
    """The jaxpr's results as terms. Calls, loops and branches stay closed until `Call.inside` is read."""
    return interpret(
        jaxpr,
        inputs,
        apply=lambda equation, operands: Call(equation, operands).results(),
        constant=lambda value, _: constant(value),
    )


@dataclasses.dataclass(eq=False)
class Call:
    """An equation, with the terms that it is applied to."""

    equation: Any
    operands: list[Term]

    def results(self) -> list[Term]:
        equation, operands, name = self.equation, self.operands, self.equation.primitive.name
        if (number := self._in_python()) is not None:
            return [Term("constant", Kind.KNOWN, value=number)]
        if name in _IDENTITIES and _dtypes(equation.invars) == _dtypes(equation.outvars):
            return operands
        if name in _MIRRORED:
            name, operands = _MIRRORED[name], operands[::-1]
        if name in _SYMMETRIC:
            operands = sorted(operands, key=lambda term: (term.kind, term.value is None))
        kinds = [Kind.VARYING] if equation.effects else [term.kind for term in operands]
        return [Term(name, max(kinds, default=Kind.KNOWN), operands, self, i) for i in range(len(equation.outvars))]

    def _in_python(self) -> Any:
        """What Python computes where this is its own arithmetic on numbers, and otherwise None."""
        equation, numbers = self.equation, [term.value for term in self.operands]
        if len(equation.outvars) != 1 or not all(isinstance(number, int | float) for number in numbers):
            return None
        with contextlib.suppress(ArithmeticError, ValueError):
            if equation.primitive.name == "convert_element_type":
                dtype = equation.params["new_dtype"]
                return (int if jnp.issubdtype(dtype, jnp.integer) else bool if dtype.kind == "b" else float)(*numbers)
            if (function := python_operator(equation)) is not None:
                return function(*numbers)
        return None

    @functools.cached_property
    def inside(self) -> list[Term] | None:
        """The results in terms of the jaxprs that the equation holds; None unless it is a call, a branch or a loop."""
        name, params = self.equation.primitive.name, self.equation.params
        if is_call(self.equation):
            return outputs_of(called(self.equation), self.operands)
        if name == "cond":
            choice, *inputs = self.operands
            branches = [outputs_of(branch, inputs) for branch in params["branches"]]
            return [Term("branch", Kind.VARYING, [choice, *each]) for each in zip(*branches, strict=True)]
        return self._scan() if name == "scan" else self._while() if name == "while" else None

    def _scan(self) -> list[Term]:
        params, places = self.equation.params, carries_of(self.equation)
        carries = [Term("carry", Kind.VARYING) for _ in places]
        rows = [Term("row", Kind.VARYING, [stack]) for stack in self.operands[places.stop :]]
        results = outputs_of(params["jaxpr"], [*self.operands[: places.start], *carries, *rows])
        for carry, place, following in zip(carries, places, results, strict=False):
            carry.operands = [self.operands[place], following]
        trips = [constant(params["length"]), constant(params["reverse"])]
        return [Term("after scan", Kind.VARYING, [each, *trips]) for each in (*carries, *results[len(carries) :])]

    def _while(self) -> list[Term]:
        params = self.equation.params
        operands = while_operands(self.equation, self.operands)
        carries = [Term("carry", Kind.VARYING) for _ in operands.carry]
        results = outputs_of(params["body_jaxpr"], [*operands.body, *carries])
        for carry, first, following in zip(carries, operands.carry, results, strict=True):
            carry.operands = [first, following]
        test = outputs_of(params["cond_jaxpr"], [*operands.test, *carries])
        return [Term("after while", Kind.VARYING, [carry, *test]) for carry in carries]


def _dtypes(atoms: Sequence[Any]) -> list[Any]:
    return [getattr(atom.aval, "dtype", None) for atom in atoms]


def value_of(term: Term, given: dict[Term, Any] | None = None) -> np.ndarray:
    """Evaluate a term that is known, or that becomes known once the `given` terms have their values."""
    values, waiting = dict(given or {}), [term]
    while waiting:
        last = waiting[-1]
        if last in values or last.call is None:
            values.setdefault(waiting.pop(), last.value)
        elif missing := [operand for operand in last.call.operands if operand not in values]:
            waiting += missing
        else:
            values[last] = _results(last.call.equation, [values[operand] for operand in last.call.operands])[last.index]
    return np.asarray(values[term])


def _results(equation: Any, operands: list[Any]) -> Sequence[Any]:
    dtypes = _dtypes(equation.invars)
    pairs = zip(operands, dtypes, strict=True)
    inputs = [np.asarray(value).astype(dtype) if isinstance(dtype, np.dtype) else value for value, dtype in pairs]
    if all(isinstance(dtype, np.dtype) for dtype in dtypes + _dtypes(equation.outvars)):
        return fold(equation, inputs)
    with jax.core.eval_context():  # NumPy has no random keys.
        return evaluate(equation, inputs)
