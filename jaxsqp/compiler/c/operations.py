"""One value of the intermediate form as an expression of C, with XLA's meaning and no undefined behaviour."""

from collections.abc import Sequence

import numpy as np

from jaxsqp.compiler.builder import COMPARISONS
from jaxsqp.compiler.c import syntax
from jaxsqp.compiler.c.helpers import INDEX_TYPE, Helpers
from jaxsqp.compiler.c.ranges import Ranges, whole
from jaxsqp.compiler.c.syntax import SIGNS, binary, call, cast
from jaxsqp.compiler.ir import BOOL, INDEX, Value

_INT32 = np.dtype(np.int32)
_LIBRARY = {"abs": "fabs", "roundeven": "rint"}
_MIRRORED = {"<": ">", "<=": ">="}


class Operations:
    """For one function. An integer's expression has the number that the value has, in a type at least as wide."""

    def __init__(self, ranges: Ranges, helpers: Helpers) -> None:
        self.ranges, self.helpers = ranges, helpers

    def is_index(self, value: Value) -> bool:
        """Whether it has 64 bits, of which 32 would do."""
        return value.dtype == INDEX and self.ranges[value].lies_in(whole(_INT32))

    def type_of(self, value: Value) -> str:
        return INDEX_TYPE if self.is_index(value) else syntax.type_of(value.dtype)

    def written(self, value: Value, args: Sequence[str]) -> str:
        """From its operands' expressions. It is no load, and no reading of the clock."""
        if value.op == "select":
            found = syntax.choice(*args)
            return self._in_own_type(value, found) if value.dtype.kind in "iu" else found
        if value.op in ("convert", "bitcast"):
            return self._converted(value, args[0])
        if value.op in COMPARISONS:
            return self._comparison(value, *args)
        if value.dtype == BOOL:
            is_negation = value.op == "xor" and args[1] == "true"
            return syntax.logical_not(args[0]) if is_negation else binary(args[0], SIGNS[value.op], args[1])
        return self._of_floats(value, args) if value.dtype.kind == "f" else self._of_integers(value, args)

    def _of_floats(self, value: Value, args: Sequence[str]) -> str:
        op, dtype = value.op, value.dtype
        if op in SIGNS:
            return binary(args[0], SIGNS[op], args[1])
        if op == "neg":
            return syntax.negative(args[0])
        if op == "fma":  # Whether to fuse them is left to the compiler, since fma() is slow without the instruction.
            product = binary(args[0], "*", args[1])
            if value.detail == 2:
                return binary(product, "-", args[2])
            return binary(args[2], "+" if value.detail is None else "-", product)
        if op in ("max", "min"):
            return self._extreme(value, *args)
        return call(syntax.library(value.detail if op == "call" else _LIBRARY.get(op, op), dtype), *args)

    def _extreme(self, value: Value, first: str, second: str) -> str:
        """With a constant, one comparison does."""
        limit, is_max = value.args[1], value.op == "max"
        if limit.op == "constant" and abs(limit.detail) > 0:
            return call(self.helpers.operation("at_least" if is_max else "at_most", value.dtype), first, second)
        if limit.op == "constant" and limit.detail == 0 and not np.signbit(limit.detail):
            return call(self.helpers.operation("positive_part" if is_max else "negative_part", value.dtype), first)
        return call(self.helpers.operation(value.op, value.dtype), first, second)

    def _of_integers(self, value: Value, args: Sequence[str]) -> str:
        op, own = value.op, syntax.type_of(value.dtype)
        if op in ("max", "min") and all(map(self.is_index, value.args)):
            return call(self.helpers.on_indices(op), *map(syntax.bare, args))
        if op in ("and", "or", "xor"):
            mask = (
                f"{int(args[1]):#x}"
                if args[1].isdigit() and value.dtype == INDEX and int(args[1]) >= 2**32
                else args[1]
            )
            return self._in_own_type(value, binary(args[0], SIGNS[op], mask))
        if op in ("div", "rem", "shr"):
            # The rules have made the right operand safe for the dtype, but not for any narrower type.
            is_safe = op != "shr" and self.ranges[value.args[1]].low > 0
            is_narrowed = self.is_index(value.args[0]) or value.args[0].op == "constant"
            left = cast(own, args[0]) if is_narrowed and not is_safe else args[0]
            return self._in_own_type(value, binary(left, SIGNS[op], args[1]))
        if op in ("add", "sub", "mul", "neg") and value.dtype in (_INT32, INDEX) and value not in self.ranges.wrapping:
            left = cast(own, args[0]) if self._outgrows_operands(value) else args[0]
            return syntax.negative(left) if op == "neg" else binary(left, SIGNS[op], args[1])
        return call(self.helpers.operation(op, value.dtype), *args)

    def _outgrows_operands(self, value: Value) -> bool:
        operands = value.args[value.op == "select" :]
        return value.dtype == INDEX and not self.is_index(value) and all(map(self.is_index, operands))

    def _in_own_type(self, value: Value, text: str) -> str:
        """C computes in an int where the operands are shorter than that, or are small constants."""
        are_constants = all(arg.op == "constant" for arg in value.args[-2:])
        if value.dtype.itemsize < 4 or are_constants or self._outgrows_operands(value):
            return cast(self.type_of(value), text, keeps_number=True)
        return text

    def _comparison(self, value: Value, left: str, right: str) -> str:
        first, second = value.args
        if first.dtype.kind != "f" and self._may_seem_pointless(first, second):
            return call(self.helpers.operation(value.op, first.dtype), left, right)
        sign = SIGNS[value.op]
        return binary(right, _MIRRORED.get(sign, sign), left) if first.op == "constant" else binary(left, sign, right)

    def _may_seem_pointless(self, first: Value, second: Value) -> bool:
        """Compilers warn of a comparison whose outcome they can tell from the types, so a helper makes that one."""
        if first is second or first.dtype == BOOL:
            return True
        known, other = (first, second) if first.op == "constant" else (second, first)
        if known.op != "constant":
            return False
        # An index that was loaded from a table of a narrower type, say, keeps that type's limits in their eyes.
        limits = whole(
            other.args[0].dtype if other.op == "convert" and other.args[0].dtype.kind != "f" else other.dtype
        )
        is_within = limits.low < known.detail < limits.high and (known.detail > -(2**31) or not self.is_index(other))
        is_within &= known.detail < 2**31 - 1 or not self.is_index(other)
        return not is_within or other.op in ("and", "or", "select")

    def _converted(self, value: Value, text: str) -> str:
        old, new = value.args[0].dtype, value.dtype
        if value.op == "bitcast" and "f" in (old.kind, new.kind):
            return call(self.helpers.bitcast(old, new), text)
        if old.kind == "f" and new.kind != "f":
            return call(self.helpers.saturating(old, new), text)
        keeps_number = new.kind != "f" and value not in self.ranges.wrapping
        return cast(self.type_of(value), syntax.bare(text), keeps_number=keeps_number)
