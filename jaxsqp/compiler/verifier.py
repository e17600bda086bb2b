"""Checking that the intermediate form keeps the rules on which the passes and the emitter rely."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsqp.compiler.builder import COMPARISONS
from jaxsqp.compiler.ir import (
    BOOL,
    DTYPES,
    INDEX,
    Buffer,
    Call,
    Callback,
    Function,
    If,
    Loop,
    ProcedureCall,
    Region,
    Run,
    Store,
    Value,
    While,
)
from jaxsqp.compiler.printer import Printer

# The operations whose operands and result have one dtype, and how many operands each takes.
_OPERANDS = {
    **dict.fromkeys("neg abs sqrt floor ceil round roundeven ctpop ctlz".split(), 1),
    **dict.fromkeys("add sub mul div rem max min and or xor shl shr copysign".split(), 2),
    "fma": 3,
}


class Malformed(Exception):
    """A fault in the compiler."""


def verify(function: Function, after: str) -> None:
    """Raise `Malformed`, with the rule that is broken and the printer's line. `after` names the last pass."""
    _Verifier(function, after).block(function.body, None)


def _signature(value: Value) -> tuple[list[np.dtype], np.dtype] | None:
    """The dtypes that its operands and its result should have, or None if there is no such operation."""
    op, dtype, first = value.op, value.dtype, value.args[0].dtype if value.args else value.dtype
    if op in _OPERANDS:
        return [dtype] * _OPERANDS[op], dtype
    if op in COMPARISONS:
        return [first, first], BOOL
    if op in ("select", "call_where"):
        return [BOOL, dtype, dtype], dtype
    if op == "load":
        return [INDEX], value.detail.dtype
    if op == "call":
        return [dtype] * len(value.args), dtype
    if op == "convert" or (op == "bitcast" and first.itemsize == dtype.itemsize):
        return [first], dtype
    return None


class _Verifier:
    """It reads the function in the order of its text.

    Attributes:
        visible: the values that are certain to have been computed at this point, oldest first.
        defined: every value so far, visible or not.
        written: the buffers of every store so far.
        in_lanes: whether a loop that runs in lanes encloses this point.
    """

    def __init__(self, function: Function, after: str) -> None:
        self.function, self.after, self.in_lanes = function, after, False
        self.visible: dict[Value, None] = {}
        self.defined: set[Value] = set()
        self.written: set[Buffer] = set()

    def require(self, holds: Any, item: Any, fault: str) -> None:
        if not holds:
            line = next((line for shown, line in Printer(self.function).lines() if shown is item), "")
            raise Malformed(f'After the pass "{self.after}", {fault}: {line.strip()}')

    def define(self, value: Value) -> None:
        self.require(value not in self.defined, value, "a value is defined twice")
        self.require(value.dtype in DTYPES, value, "a value has a dtype that the compiler lacks")
        self.defined.add(value)
        self.visible[value] = None

    def use(self, value: Value, dtype: np.dtype, user: Any) -> None:
        is_number = value.op == "constant" and not np.ndim(value.detail)
        self.require(is_number or value in self.visible, user, "an operand is not computed on every path to its use")
        self.require(value.dtype == dtype, user, f"an operand has the dtype {value.dtype} in place of {dtype}")

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        count = len(self.visible)
        yield
        while len(self.visible) > count:
            self.visible.popitem()

    def block(self, block: Region, owner: Any) -> None:
        self.require(block.owner is owner, owner, "a block does not know its statement")
        for item in block.items:
            if isinstance(item, Run):
                for value in item.values:
                    self.value(value)
            else:
                self.require(item.parent is block, item, "a statement does not know its block")
                _STATEMENTS[type(item)](self, item)

    def value(self, value: Value) -> None:
        signature = _signature(value)
        self.require(signature and len(signature[0]) == len(value.args), value, "there is no such operation")
        assert signature is not None
        operands, result = signature
        for arg, dtype in zip(value.args, operands, strict=True):
            self.use(arg, dtype, value)
        self.require(value.dtype == result, value, f"a result should have the dtype {result}")
        if value.op == "load":
            self.read(value.detail, value)
            self.index(value.detail, value.args[0], value)
        self.define(value)

    def index(self, buffer: Buffer, index: Value, item: Any) -> None:
        self.require(index.op != "constant" or 0 <= index.detail < buffer.size, item, "an index is out of range")

    def read(self, buffer: Buffer, item: Any) -> None:
        self.require(buffer.kind != "output" or buffer.is_kept, item, "an output is read")
        # Memory planning drops a copy whose two ends it has made one buffer.
        if buffer.kind == "scratch" and buffer.size and self.function.scratch is None:
            self.require(buffer in self.written, item, "a buffer is read before anything writes it")
        self.place(buffer, item)

    def write(self, buffer: Buffer, item: Any) -> None:
        self.require(buffer.kind in ("scratch", "output"), item, f"a buffer of the kind {buffer.kind} is written")
        self.written.add(buffer)
        self.place(buffer, item)

    def place(self, buffer: Buffer, item: Any) -> None:
        function = self.function
        room = {"scratch": function.scratch, "constant": len(function.constants)}.get(buffer.kind)
        if room is not None and buffer.size:
            self.require(0 <= buffer.offset <= room - function.bytes_of(buffer), item, "a buffer lies outside memory")
            group = function.bytes_of(buffer) // buffer.size
            self.require(buffer.offset % group == 0, item, "a buffer is not aligned")

    def store(self, store: Store) -> None:
        (buffer,), (index, value) = store.writes, store.operands
        self.use(index, INDEX, store)
        self.use(value, buffer.dtype, store)
        self.index(buffer, index, store)
        self.write(buffer, store)

    def call(self, call: Call) -> None:
        given = [(buffer.dtype, buffer.size) for buffer in (*call.reads, *call.writes[:-1])]
        expected = [(buffer.dtype, buffer.size) for buffer in call.callee.parameters]
        self.require(given == expected, call, "a call's buffers are not those that its subroutine takes")
        needed = 0 if self.function.has_typed_memory else call.callee.scratch or 0
        self.require(call.frame.size == needed, call, "a frame does not fit its subroutine")
        self.callback(call)

    def callback(self, callback: Call | Callback | ProcedureCall) -> None:
        self.require(not self.in_lanes, callback, "a call or a callback runs in lanes")
        for buffer in callback.reads:
            self.read(buffer, callback)
        for buffer in callback.writes:
            self.write(buffer, callback)

    def branch(self, branch: If) -> None:
        self.use(branch.operands[0], BOOL, branch)
        for side, block in enumerate(branch.blocks, 1):
            with self.scope():
                self.block(block, branch)
                for phi in branch.phis:
                    self.use(phi.args[side], phi.dtype, phi)
        for phi in branch.phis:
            self.define(phi)

    @contextlib.contextmanager
    def carrying(self, loop: Loop | While) -> Iterator[None]:
        for carry in loop.carries:
            self.use(carry.first, carry.current.dtype, carry.current)
        with self.scope():
            for carry in loop.carries:
                self.define(carry.current)
            yield
            for carry in loop.carries:
                self.use(carry.following, carry.current.dtype, carry.current)
        for carry in loop.carries:
            if carry.is_read_after:
                self.define(carry.result)

    def loop(self, loop: Loop) -> None:
        outer = self.in_lanes
        self.require(loop.count >= 1, loop, "a loop has no trips")
        if loop.lanes > 1:
            self.require(not outer, loop, "a loop in lanes lies within another")
            self.require(all(carry.combine for carry in loop.carries), loop, "the lanes of a carry cannot be combined")
            self.in_lanes = True
        with self.carrying(loop):
            self.define(loop.counter)
            self.block(loop.blocks[0], loop)
        self.in_lanes = outer

    def while_loop(self, loop: While) -> None:
        test, body = loop.blocks
        with self.carrying(loop):
            self.block(test, loop)
            self.use(loop.operands[0], BOOL, loop)
            self.block(body, loop)


_STATEMENTS: dict[type, Any] = {
    Store: _Verifier.store,
    Loop: _Verifier.loop,
    While: _Verifier.while_loop,
    If: _Verifier.branch,
    Call: _Verifier.call,
    Callback: _Verifier.callback,
    ProcedureCall: _Verifier.callback,
}
