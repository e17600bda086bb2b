"""What a procedure's expressions stand for while it is translated, and arithmetic on them.

An expression is a `Number`, an `Address`, a named tuple of those, a list of `Variable`s, or else a Python object that
is known when compiling.
"""

import abc
import ast
import dataclasses
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsqp.compiler.builder import COMPARISONS
from jaxsqp.compiler.ir import BOOL, INDEX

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
    """A scalar, or a register of several lanes. `name` is its text in LLVM's language or in C."""

    dtype: np.dtype
    lanes: int = 1
    name: str = ""


@dataclasses.dataclass(frozen=True)
class Address:
    """That of a vector with entries of this dtype. Only C tells one that `is_read_only` from another."""

    dtype: np.dtype
    name: str = ""
    is_read_only: bool = False


@dataclasses.dataclass(frozen=True)
class Variable:
    """A local variable, which the optimiser turns into a register. It holds values like the `first`."""

    first: Number | Address
    place: str


def named(value: Any, name: str) -> Any:
    return dataclasses.replace(value, name=name)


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


class Arithmetic(abc.ABC):
    """It writes the instructions of one function. Integers have 64 bits, and all other numbers the dtype `real`."""

    def __init__(self, real: np.dtype) -> None:
        self.real = real

    def held(self, value: Any) -> Any:
        """The value, with every number that is known when compiling as a `Number`."""
        if isinstance(value, tuple):
            return type(value)(*map(self.held, value))
        if not is_known(value):
            return value
        dtype = BOOL if isinstance(value, bool) else INDEX if isinstance(value, int) else self.real
        return Number(dtype, 1, self.literal(dtype.type(value), dtype))

    def converted(self, value: Any, dtype: np.dtype, lanes: int = 1) -> Number:
        number = self.held(value)
        assert number.dtype.kind != "f" or dtype.kind == "f", "A procedure cannot turn a float into an integer."
        return Number(dtype, lanes, self.convert(number, dtype, lanes))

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
        return Number(BOOL if op in COMPARISONS else dtype, lanes, self.compute(op, dtype, lanes, names))

    @abc.abstractmethod
    def literal(self, number: Any, dtype: np.dtype) -> str: ...

    @abc.abstractmethod
    def convert(self, number: Number, dtype: np.dtype, lanes: int) -> str:
        """A scalar is repeated in each lane."""

    @abc.abstractmethod
    def compute(self, op: str, dtype: np.dtype, lanes: int, operands: list[str]) -> str: ...

    @abc.abstractmethod
    def offset(self, vector: Address, index: Any) -> Address: ...

    @abc.abstractmethod
    def read(self, place: Variable | Address, lanes: int = 1) -> Any:
        """An integer comes with 64 bits."""

    @abc.abstractmethod
    def write(self, place: Variable | Address, value: Any) -> None: ...
