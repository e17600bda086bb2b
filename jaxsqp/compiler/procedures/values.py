"""What a procedure's expressions stand for while it is translated, and arithmetic on them.

An expression is a `Number`, an `Address`, a named tuple of those, a list of `Variable`s, or else a Python object that
is known when compiling.
"""

import ast
import dataclasses
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsqp.compiler.builder import COMPARISONS
from jaxsqp.compiler.instructions import Text, literal, type_of
from jaxsqp.compiler.ir import BOOL, INDEX

_UNSIGNED = np.dtype(np.uint64)
# For each operator: Python's function, the compiler's operation, and whether that takes the operands in reverse.
OPERATORS: dict[type, tuple[Any, str, bool]] = {
    ast.Add: (operator.add, "add", False),
    ast.Sub: (operator.sub, "sub", False),
    ast.Mult: (operator.mul, "mul", False),
    ast.Div: (operator.truediv, "div", False),
    ast.FloorDiv: (operator.floordiv, "div", False),
    ast.Mod: (operator.mod, "rem", False),
    ast.Lt: (operator.lt, "lt", False),
    ast.LtE: (operator.le, "le", False),
    ast.Gt: (operator.gt, "lt", True),
    ast.GtE: (operator.ge, "le", True),
    ast.Eq: (operator.eq, "eq", False),
    ast.NotEq: (operator.ne, "ne", False),
}


@dataclasses.dataclass(frozen=True)
class Number:
    """A scalar, or a register of several lanes. `name` is its operand in LLVM's text."""

    dtype: np.dtype
    lanes: int = 1
    name: str = ""

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.lanes)


@dataclasses.dataclass(frozen=True)
class Address:
    """That of a vector with entries of this dtype."""

    dtype: np.dtype
    name: str = ""
    type = "ptr"


@dataclasses.dataclass(frozen=True)
class Variable:
    """A place on the stack, which LLVM turns into a register. It holds values like the `first`."""

    first: Number | Address
    place: str


def named(value: Any, name: str) -> Any:
    return dataclasses.replace(value, name=name)


def typed(value: Number | Address) -> str:
    return f"{value.type} {value.name}"


def is_known(value: Any) -> bool:
    return isinstance(value, int | float)


def leaves(value: Any) -> list[Number | Address]:
    """What a call passes for it."""
    if isinstance(value, tuple):
        return [leaf for field in value for leaf in leaves(field)]
    return [value] if isinstance(value, Number | Address) else []


def renamed(value: Any, names: Iterator[str]) -> Any:
    """The same structure, with these names for its leaves."""
    if isinstance(value, tuple):
        fields = [renamed(field, names) for field in value]
        return type(value)(*fields) if hasattr(value, "_fields") else tuple(fields)
    return named(value, next(names)) if isinstance(value, Number | Address) else value


class Arithmetic:
    """It writes the instructions of one function. Integers have 64 bits, and all other numbers the dtype `real`."""

    def __init__(self, text: Text, real: np.dtype) -> None:
        self.text, self.real = text, real

    def held(self, value: Any) -> Any:
        """The value, with every number that is known when compiling as a `Number`."""
        if isinstance(value, tuple):
            return type(value)(*map(self.held, value))
        if not is_known(value):
            return value
        dtype = BOOL if isinstance(value, bool) else INDEX if isinstance(value, int) else self.real
        return Number(dtype, 1, literal(dtype.type(value), dtype))

    def converted(self, value: Any, dtype: np.dtype, lanes: int = 1) -> Number:
        number = self.held(value)
        assert number.dtype.kind != "f" or dtype.kind == "f", "A procedure cannot turn a float into an integer."
        name = self.text.convert(number.name, number.dtype, dtype, number.lanes)
        return Number(dtype, lanes, name if number.lanes == lanes else self.text.splat(name, dtype, lanes))

    def binary(self, sign: ast.AST, left: Any, right: Any) -> Any:
        function, op, is_reversed = OPERATORS[type(sign)]
        if is_known(left) and is_known(right):
            return function(left, right)
        if isinstance(sign, ast.Div):
            right = self.converted(right, self.real)
        return self.apply(op, *((right, left) if is_reversed else (left, right)))

    def apply(self, op: str, *operands: Any) -> Number:
        numbers = list(map(self.held, operands))
        dtype = self.real if any(each.dtype.kind == "f" for each in numbers) else INDEX
        lanes = max(each.lanes for each in numbers)
        names = [self.converted(each, dtype, lanes).name for each in numbers]
        # `//` and `%` take no negative operands, so a power of two needs only a shift or a mask.
        name = self.text.compute(op, _UNSIGNED if dtype == INDEX and op in ("div", "rem") else dtype, lanes, names)
        return Number(BOOL if op in COMPARISONS else dtype, lanes, name)

    def offset(self, vector: Address, index: Any) -> Address:
        entry = f"getelementptr {type_of(vector.dtype)}, {typed(vector)}, {typed(self.converted(index, INDEX))}"
        return named(vector, self.text.let(entry))

    def read(self, place: Variable | Address, lanes: int = 1) -> Any:
        if isinstance(place, Variable):
            return named(place.first, self.text.let(f"load {place.first.type}, ptr {place.place}"))
        name = self.text.let(f"load {type_of(place.dtype, lanes)}, {typed(place)}, align {place.dtype.itemsize}")
        number = Number(place.dtype, lanes, name)
        return number if place.dtype.kind == "f" else self.converted(number, INDEX)

    def write(self, place: Variable | Address, value: Any) -> None:
        value = self.held(value)
        if isinstance(place, Address):
            value = self.converted(value, place.dtype, value.lanes)
            self.text.lines.append(f"store {typed(value)}, {typed(place)}, align {place.dtype.itemsize}")
        else:
            assert named(value, "") == named(place.first, ""), "A variable of a procedure must keep its type."
            self.text.lines.append(f"store {typed(value)}, ptr {place.place}")
