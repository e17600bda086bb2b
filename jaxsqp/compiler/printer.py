"""The intermediate form as text, for people to read. docs/native.md has an example."""

from collections.abc import Iterator
from typing import Any

from jaxsqp.compiler.ir import (
    Buffer,
    Call,
    Callback,
    Carry,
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

INDENT = "    "


def printed(function: Function) -> str:
    """The buffers, and then the code; and after that, likewise, each subroutine that it calls."""
    called: list[Function] = []

    def lines(function: Function) -> list[str]:
        printer = Printer(function, called)
        code = [line for _, line in printer.lines()]
        return [*map(printer.declaration, printer.buffers), *code]

    text = lines(function)
    for number, subroutine in enumerate(called):  # The list grows meanwhile.
        text += [f"subroutine{number}:", *(INDENT + line for line in lines(subroutine))]
    return "\n".join(text)


class Printer:
    """Values and buffers are numbered as they first appear, so the same function always gives the same text."""

    def __init__(self, function: Function, called: list[Function] | None = None) -> None:
        self.function, self.called = function, [] if called is None else called
        self.values: dict[Value, str] = {}
        self.buffers: dict[Buffer, str] = {}

    def lines(self) -> Iterator[tuple[Any, str]]:
        """Each line of code, after the value or statement that it shows."""
        return self._block(self.function.body, "")

    def declaration(self, buffer: Buffer) -> str:
        words = f"{self.buffers[buffer]}: {buffer.dtype}[{buffer.size}], {buffer.kind}"
        if buffer.kind in ("argument", "input", "output"):
            return f"{words} {buffer.offset}"
        has_place = buffer.kind == "constant" or self.function.scratch is not None
        is_interleaved = buffer.per_row and self.function.row_lanes > 1
        return words + f" at byte {buffer.offset}" * has_place + ", for each lane" * is_interleaved

    def _name(self, value: Value) -> str:
        if value.op == "constant":
            return str(value.detail)
        return self.values.setdefault(value, f"v{len(self.values)}")

    def _buffer(self, buffer: Buffer) -> str:
        return self.buffers.setdefault(buffer, f"b{len(self.buffers)}")

    def _defined(self, value: Value) -> str:
        return f"{self._name(value)}: {value.dtype}"

    def _block(self, block: Region, indent: str) -> Iterator[tuple[Any, str]]:
        for item in block.items:
            if isinstance(item, Run):
                for value in item.values:
                    yield value, f"{indent}{self._defined(value)} = {self._formula(value)}"
            elif isinstance(item, Store):
                index, entry = map(self._name, item.operands)
                yield item, f"{indent}{self._buffer(item.writes[0])}[{index}] = {entry}"
            elif isinstance(item, Call | Callback | ProcedureCall):
                reads, writes = (", ".join(map(self._buffer, buffers)) for buffers in (item.reads, item.writes))
                yield item, f"{indent}({writes}) = {self._callee(item)}({reads})"
            elif isinstance(item, If):
                yield from self._branch(item, indent)
            else:
                yield from self._loop(item, indent)

    def _callee(self, call: Call | Callback | ProcedureCall) -> str:
        if isinstance(call, ProcedureCall):
            return call.entry.name
        if isinstance(call, Callback):
            return call.function.primitive.name
        if call.callee not in self.called:
            self.called.append(call.callee)
        return f"subroutine{self.called.index(call.callee)}"

    def _formula(self, value: Value) -> str:
        args = list(map(self._name, value.args))
        if value.op == "load":
            return f"{self._buffer(value.detail)}[{', '.join(args)}]"
        if value.op == "fma" and value.detail is not None:
            args[value.detail] = f"neg({args[value.detail]})"
        name = f"{value.op} {value.detail}" if value.op in ("call", "call_where") else value.op
        return f"{name}({', '.join(args)})"

    def _branch(self, branch: If, indent: str) -> Iterator[tuple[Any, str]]:
        heads = f"if {self._name(branch.operands[0])}:", "else:"
        for side, (head, block) in enumerate(zip(heads, branch.blocks, strict=True), 1):
            yield branch, indent + head
            yield from self._block(block, indent + INDENT)
            for phi in branch.phis:
                yield phi, f"{indent}{INDENT}{self._defined(phi)} = {self._name(phi.args[side])}"

    def _loop(self, loop: Loop | While, indent: str) -> Iterator[tuple[Any, str]]:
        inner = indent + INDENT
        for carry in loop.carries:
            yield carry.current, f"{indent}{self._defined(carry.current)} = {self._name(carry.first)}"
        if isinstance(loop, While):
            yield loop, f"{indent}loop:"
            yield from self._block(loop.blocks[0], inner)
            yield loop, f"{inner}leave unless {self._name(loop.operands[0])}"
        else:
            lanes = f", in {loop.vectors} × {loop.lanes} lanes" * (loop.lanes > 1)
            yield loop, f"{indent}for {self._name(loop.counter)} in range({loop.count}){lanes}:"
        yield from self._block(loop.blocks[-1], inner)
        for carry in loop.carries:
            yield carry.current, f"{inner}next {self._name(carry.current)} = {self._name(carry.following)}"
        for carry in loop.carries:
            if carry.is_read_after:
                yield carry.result, f"{indent}{self._defined(carry.result)} = {self._result(loop, carry)}"

    def _result(self, loop: Loop | While, carry: Carry) -> str:
        in_lanes = isinstance(loop, Loop) and loop.lanes > 1
        return self._name(carry.current) + f", by {carry.combine} over the lanes" * in_lanes
