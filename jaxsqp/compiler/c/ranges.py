"""The least and the greatest number that each integer can be, by interval analysis (Cousot and Cousot, 1977).

A signed overflow is undefined in C. So an operation is written with C's own operator only if it is known not to
overflow. And an index needs 64 bits, which a small processor is slow at, only if it may not fit in 32.
"""

import collections
import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxsqp.compiler.ir import Buffer, Carry, Function, If, Loop, Region, Run, Value, While

# A loop's variable whose range has grown more often than this is taken to have no limit.
MOST_CHANGES = 4


class Range(NamedTuple):
    """Both ends belong to it."""

    low: int
    high: int

    def lies_in(self, other: "Range") -> bool:
        return other.low <= self.low and self.high <= other.high


@functools.cache
def whole(dtype: np.dtype) -> Range:
    return Range(0, 1) if dtype.kind == "b" else Range(int(np.iinfo(dtype).min), int(np.iinfo(dtype).max))


def _hull(numbers: Iterable[int]) -> Range:
    ordered = sorted(numbers)
    return Range(ordered[0], ordered[-1])


def entries_of(function: Function, buffer: Buffer) -> np.ndarray:
    """Those of a constant buffer."""
    return np.frombuffer(function.constants, buffer.dtype, buffer.size, buffer.offset)


# Each is monotonic in either operand while the other is fixed, so its extremes lie at the corners.
_AT_CORNERS: dict[str, Callable[[int, int], int]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "max": max,
    "min": min,
}


class Ranges:
    """Those of one function's integers and booleans.

    Attributes:
        wrapping: the values whose exact result may lie outside their dtype.
    """

    def __init__(self, function: Function) -> None:
        self.function = function
        self.wrapping: set[Value] = set()
        self._known: dict[Value, Range] = {}
        self._tables: dict[Buffer, Range] = {}
        self._changes: collections.Counter[Value] = collections.Counter()
        self._has_changed = True
        while self._has_changed:
            self._has_changed = False
            self._block(function.body)

    def __getitem__(self, value: Value) -> Range:
        return Range(int(value.detail), int(value.detail)) if value.op == "constant" else self._known[value]

    def _block(self, block: Region) -> None:
        for item in block.items:
            if isinstance(item, Run):
                for value in item.values:
                    if value.dtype.kind != "f":
                        self._define(value)
            elif isinstance(item, Loop | While):
                self._loop(item)
            elif isinstance(item, If):
                for inner in item.blocks:
                    self._block(inner)
                for phi in item.phis:
                    if phi.dtype.kind != "f":
                        self._known[phi] = _hull([*self[phi.args[1]], *self[phi.args[2]]])

    def _loop(self, loop: Loop | While) -> None:
        if isinstance(loop, Loop):
            self._known[loop.counter] = Range(loop.start, loop.count - loop.step)
        carries = [carry for carry in loop.carries if carry.current.dtype.kind != "f"]
        for carry in carries:
            self._include(carry, self[carry.first])
        for block in loop.blocks:
            self._block(block)
        for carry in carries:
            self._include(carry, self._counted(loop, carry) or self[carry.following])

    def _counted(self, loop: Loop | While, carry: Carry) -> Range | None:
        """Where the carry may end, if it goes up by one for as long as it is below a limit."""
        if isinstance(loop, Loop):
            return None
        (test,), following = loop.operands, carry.following
        if test.op != "lt" or following.op != "add" or not test.args[0] is following.args[0] is carry.current:
            return None
        low = self[carry.first].low
        return Range(low, max(low, self[test.args[1]].high)) if self[following.args[1]] == (1, 1) else None

    def _include(self, carry: Carry, more: Range) -> None:
        old = self._known.get(carry.current, more)
        new = _hull([*old, *more])
        if new != old:
            self._has_changed = True
            self._changes[carry.current] += 1
        is_unlimited = self._changes[carry.current] > MOST_CHANGES
        self._known[carry.current] = self._known[carry.result] = whole(carry.current.dtype) if is_unlimited else new

    def _define(self, value: Value) -> None:
        found = None if value.dtype.kind == "b" else self._exact(value)
        if found is None or not found.lies_in(whole(value.dtype)):
            self.wrapping.add(value)
            found = whole(value.dtype)
        self._known[value] = found

    def _exact(self, value: Value) -> Range | None:
        """The range in unlimited integers, or None if nothing is known."""
        op = value.op
        if op == "load":
            return self._of_table(value.detail) if value.detail.kind == "constant" else None
        if any(arg.dtype.kind == "f" for arg in value.args):
            return None
        first, last = self[value.args[0]], self[value.args[-1]]
        if op in _AT_CORNERS:
            return _hull(_AT_CORNERS[op](a, b) for a in first for b in last)
        if op in ("convert", "bitcast"):
            return first
        if op == "select":
            return _hull([*self[value.args[1]], *last])
        if op == "neg":
            return Range(-first.high, -first.low)
        if op == "and" and last.low >= 0:
            return Range(0, last.high)
        if op in ("div", "rem") and first.low >= 0 and last.low > 0:
            return Range(0, first.high // last.low if op == "div" else last.high - 1)
        if op == "shr" and last.low >= 0:
            return _hull(a >> min(b, 64) for a in first for b in last)
        return None

    def _of_table(self, buffer: Buffer) -> Range:
        if buffer not in self._tables:
            entries = entries_of(self.function, buffer)
            self._tables[buffer] = Range(int(entries.min()), int(entries.max()))
        return self._tables[buffer]
