"""Finding the values for which a traced number would not behave as Python's own does.

Python's integers never overflow and its floats have 64 bits, while a traced number has a fixed width. So the arithmetic
that a jaxpr does on such numbers alone is recorded once, and repeated in Python for the values of each call.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsqp.jaxpr.primitives import called, is_call
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import inner_jaxprs, interpret, opened, while_operands

# The primitives and jitted functions that Python's operators are traced to.
_OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg abs pow xor lt le gt ge eq ne".split()},
    "div": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "shift_left": operator.lshift,
    "shift_right_arithmetic": operator.rshift,
    "and": operator.and_,
    "or": operator.or_,
}
# These never match Python. An integer power of an integer is traced as a loop over the exponent's bits.
_INEXACT = ("shift_right_logical", "round", "_power")
_COPIES = ("convert_element_type", "stop_gradient", "copy", "device_put", "pvary", "broadcast_in_dim")

# A float may differ from Python's by this many rounding errors: about the default `tol` in float32.
ROUNDING_ERRORS = 1024
# No dtype holds a larger power or shift, and Python could take minutes to compute one.
LARGEST_EXPONENT = 2048


def is_integer(leaf: Any) -> bool:
    return type(leaf) is int or isinstance(leaf, np.integer)


def is_number(leaf: Any) -> bool:
    """Whether its arithmetic is done by Python or NumPy when a function is called directly."""
    return type(leaf) is float or isinstance(leaf, np.floating) or is_integer(leaf)


def python_operator(equation: Any) -> Callable[..., Any] | None:
    """The operator of Python that is traced to this equation, if there is one."""
    primitive, result = equation.primitive.name, equation.outvars[0].aval
    name = equation.params["name"] if primitive == "jit" else primitive
    if primitive == "integer_pow":
        return lambda base: _bounded(operator.pow)(base, equation.params["y"])
    if primitive not in _OPERATORS and name not in ("floor_divide", "remainder"):
        return None
    if name == "div" and not jnp.issubdtype(result.dtype, jnp.floating):  # It rounds towards zero, as no operator does.
        return None
    if name == "or" and result.dtype == np.bool_:  # A sum of comparisons is traced to this too.
        return operator.add
    return _bounded(_OPERATORS[name]) if name in ("pow", "shift_left") else _OPERATORS[name]


class _Number(NamedTuple):
    """A number in the record: its place there, the arguments that it depends on, and whether it is an integer."""

    place: int
    sources: frozenset[int]
    is_integer: bool


class _Literal(NamedTuple):
    """It enters the record only if it meets a number, since every call goes through the record."""

    value: Any


class _Step(NamedTuple):
    function: Callable[..., Any]
    operands: tuple[int, ...]
    result: _Number
    rounded: Callable[[Any], Any]
    tolerance: float


class Arithmetic:
    """What some jaxprs do with the Python numbers among their arguments, which are known by their positions.

    Attributes:
        always: the integers that must not be traced, whatever their values.
    """

    def __init__(self) -> None:
        self.always: set[int] = set()
        self._values: list[Any] = []
        self._arguments: dict[int, _Number] = {}
        self._integers: set[int] = set()
        self._steps: list[_Step] = []

    def record(self, jaxpr: Any, positions: Sequence[int], arguments: Sequence[Any]) -> None:
        """Note what the jaxpr does with its last inputs, which are the arguments at these positions."""
        inputs: list[_Number | None] = [None] * (len(jaxpr.in_avals) - len(positions))
        for i, aval in zip(positions, jaxpr.in_avals[len(inputs) :], strict=True):
            inputs.append(self._argument(i, arguments[i], aval) if is_number(arguments[i]) else None)
        if any(inputs):
            self._follow(jaxpr, inputs)

    def mismatches(self, arguments: Sequence[Any]) -> set[int]:
        """The positions of the numbers that must not be traced when they have these values."""
        found = set(self.always)
        if not self._steps:
            return found
        python = self._values.copy()
        for position, number in self._arguments.items():
            value = arguments[position]
            python[number.place] = value.item() if isinstance(value, np.generic) else value
        traced = python.copy()
        for function, operands, (place, sources, _), rounded, tolerance in self._steps:
            try:
                exact = python[place] = function(*[python[k] for k in operands])
                near = rounded(function(*[rounded(traced[k]) for k in operands]) if tolerance else exact)
            except (ArithmeticError, TypeError, ValueError):
                # Floats go on to infinity or NaN, which the solve reports. An integer would give a wrong number.
                found |= sources & self._integers
                if python[place] is not None and not isinstance(python[place], complex):
                    found |= sources
                continue
            traced[place] = near
            if not (near == exact or exact != exact or (tolerance and abs(near - exact) <= tolerance * abs(exact))):
                found |= sources
        return found

    def _new(self, value: Any, sources: frozenset[int], is_integer: bool) -> _Number:
        self._values.append(value)
        return _Number(len(self._values) - 1, sources, is_integer)

    def _argument(self, position: int, value: Any, aval: Any) -> _Number:
        if position not in self._arguments:
            self._arguments[position] = number = self._new(None, frozenset([position]), is_integer(value))
            if number.is_integer:
                self._integers.add(position)
                self._step(operator.pos, [number], aval.dtype)
        return self._arguments[position]

    def _constant(self, value: Any) -> _Number | None:
        """An array of integers is represented by the entry that would overflow first."""
        if is_traced(value) or not isinstance(getattr(value, "dtype", np.dtype(int)), np.dtype):
            return None
        if isinstance(value, float):
            return self._new(float(value), frozenset(), False)
        array = np.asarray(value) if np.ndim(value) == 0 or value.dtype.kind in "iu" else np.empty(0)
        if not array.size or array.dtype.kind not in "biuf":
            return None
        return self._new(max(array.min().item(), array.max().item(), key=abs), frozenset(), array.dtype.kind != "f")

    def _step(self, function: Callable[..., Any], operands: list[_Number], dtype: np.dtype) -> _Number:
        is_float = bool(jnp.issubdtype(dtype, jnp.floating))
        result = self._new(None, frozenset().union(*(each.sources for each in operands)), not is_float)
        tolerance = ROUNDING_ERRORS * float(jnp.finfo(dtype).eps) if is_float else 0.0
        places = tuple(each.place for each in operands)
        self._steps.append(_Step(function, places, result, _rounding(dtype), tolerance))
        return result

    def _follow(self, jaxpr: Any, inputs: Sequence[_Number | None]) -> list[_Number | None]:
        def recorded(values: Sequence[Any]) -> list[_Number | None]:
            return [self._constant(each.value) if isinstance(each, _Literal) else each for each in values]

        def apply(equation: Any, operands: list[Any]) -> list[Any]:
            has_number = any(isinstance(each, _Number) for each in operands)
            found = self._apply(equation, recorded(operands)) if has_number else []
            return found + [None] * (len(equation.outvars) - len(found))

        def constant(value: Any, _: Any) -> Any:
            return self._constant(value)

        return recorded(interpret(jaxpr, inputs, apply, constant, literal=lambda value, _: _Literal(value)))

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        primitive, params = equation.primitive.name, equation.params
        name = params["name"] if primitive == "jit" else primitive
        sources = frozenset().union(*(each.sources for each in operands if each))
        if primitive in _COPIES:
            return self._copy(operands[0], equation.invars[0].aval, equation.outvars[0].aval)
        if not sources:
            return []
        if name in _INEXACT and all(operands):
            self.always |= sources & self._integers
        elif name == "pow" and not operands[0] and operands[1].is_integer:
            # A constant integer power is a product, whose derivatives are finite at zero.
            self.always |= sources & self._integers
        elif primitive in _OPERATORS or name in ("integer_pow", "floor_divide", "remainder", "divmod"):
            return self._operate(name, equation, operands) if all(operands) else []
        elif is_call(equation):
            return self._follow(called(equation), operands)
        else:
            for inner, inputs in _bodies(equation, operands):
                self._follow(inner, inputs)
        return []

    def _copy(self, number: _Number | None, before: Any, after: Any) -> list[Any]:
        if number is None or (before.dtype == after.dtype and not after.shape):
            return [number]
        if jnp.issubdtype(after.dtype, jnp.floating):
            return [] if after.shape else [number]
        if not (jnp.issubdtype(after.dtype, jnp.integer) and number.is_integer):
            return []
        return [number if before.dtype == after.dtype else self._step(operator.pos, [number], after.dtype)]

    def _operate(self, name: str, equation: Any, operands: list[_Number]) -> list[Any]:
        aval = equation.outvars[0].aval
        is_float = jnp.issubdtype(aval.dtype, jnp.floating)
        if jnp.issubdtype(aval.dtype, jnp.complexfloating) or (is_float and aval.shape):
            return []
        if name == "divmod":
            return [self._step(each, operands, aval.dtype) for each in (operator.floordiv, operator.mod)]
        function = python_operator(equation)
        return [] if function is None else [self._step(function, operands, aval.dtype)]


def _bodies(equation: Any, operands: list[Any]) -> list[tuple[Any, list[Any]]]:
    """The jaxprs of a loop, a branch or a solve, each with its inputs."""
    params = equation.params
    if equation.primitive.name == "cond":
        return [(branch, operands[1:]) for branch in params["branches"]]
    if equation.primitive.name == "while":
        constants = while_operands(equation, operands)
        carry = [None] * len(constants.carry)
        return [(params["cond_jaxpr"], constants.test + carry), (params["body_jaxpr"], constants.body + carry)]
    return [(each, operands) for each in inner_jaxprs(equation) if len(opened(each).invars) == len(operands)]


def _bounded(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def call(base: Any, exponent: Any) -> Any:
        if isinstance(base, int) and isinstance(exponent, int) and exponent > LARGEST_EXPONENT:
            raise OverflowError
        return function(base, exponent)

    return call


def _rounding(dtype: np.dtype) -> Callable[[Any], Any]:
    """The function that gives what this dtype makes of a number. An integer that does not fit becomes None."""
    if not jnp.issubdtype(dtype, jnp.floating):
        low, high = (0, 1) if dtype.kind == "b" else (int(jnp.iinfo(dtype).min), int(jnp.iinfo(dtype).max))
        return lambda value: value if low <= value <= high else None
    if dtype == np.float64:
        return float
    tiny, largest = float(jnp.finfo(dtype).tiny), float(jnp.finfo(dtype).max)
    return lambda v: 0.0 if abs(v) < tiny else math.copysign(math.inf, v) if abs(v) > largest else float(dtype.type(v))
