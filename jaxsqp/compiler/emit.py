"""Writing the intermediate form's loops and branches as LLVM's text.

In lanes, a loop or a branch whose condition varies runs for as long as any lane needs it, under a mask. Masked lanes
compute whatever they hold, but change no memory and no result, so each lane behaves as the scalar program would.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsqp.compiler.instructions import literal, type_of
from jaxsqp.compiler.ir import BOOL, INDEX, Callback, Carry, If, Loop, Region, Run, Store, While
from jaxsqp.compiler.lanes import Lanes

ENTRY = "jaxsqp_run"


class ModuleText(NamedTuple):
    """LLVM's text for `ptr ENTRY(ptr inputs, ptr outputs, ptr host)`, which returns null or the text of an error.

    `inputs` lists the addresses of the constants and then of the arguments, and `outputs` those of the scratch memory
    and then of the results. `host(inputs, scratch, number)` runs one of the callbacks, and returns as the entry does.
    """

    text: str
    callbacks: list[Callback]


def emit(body: Region, row_lanes: int) -> ModuleText:
    emitter = _Emitter(body, row_lanes)
    emitter.block(body)
    text = emitter.text
    head = f"define ptr @{ENTRY}(ptr %inputs, ptr %outputs, ptr %host) nounwind {{\nentry:"
    lines = [*text.extras.values(), head, *emitter.preamble, *text.lines, "ret ptr null", "}"]
    return ModuleText("\n".join([*lines, '!0 = !{!"branch_weights", i32 1, i32 9999}']), emitter.callbacks)


class _Emitter(Lanes):
    def __init__(self, body: Region, row_lanes: int) -> None:
        super().__init__(body, row_lanes)
        self.callbacks: list[Callback] = []

    def block(self, block: Region) -> None:
        for item in block.items:
            if type(item) is Run:
                for value in item.values:
                    self.names[value] = self.value(value)
            else:
                _STATEMENTS[type(item)](self, item)

    def _enter(self, carries: Sequence[Carry]) -> tuple[str, str, int, list[str]]:
        """Start a loop. Returns the labels before it and of its head, the line for its phis, and their first values."""
        text, firsts = self.text, [self.operand(carry.first, self.width(carry.current)) for carry in carries]
        before, head = text.label, text.name()
        text.lines.append(f"br label %{head}")
        text.start(head)
        text.lines.append("")
        for carry in carries:
            self.names[carry.current] = f"%{text.name()}"
        return before, head, len(text.lines) - 1, firsts

    def _phis(self, carries: Sequence[Carry], before: str, firsts: list[str], followings: list[str]) -> list[str]:
        return [
            f"{self.names[carry.current]} = phi {type_of(carry.current.dtype, self.width(carry.current))} "
            f"[{first}, %{before}], [{following}, %{self.text.label}]"
            for carry, first, following in zip(carries, firsts, followings, strict=True)
        ]

    def loop(self, loop: Loop) -> None:
        text, outer, step = self.text, (self.lanes, self.used, self.tail), loop.lanes * loop.vectors
        repeats = loop.count > step
        if step > 1:
            self.lanes, self.used = 1 << (step - 1).bit_length(), step
        with self.scope(self.mask):
            if repeats:
                before, head, line, firsts = self._enter(loop.carries)
            else:
                self.names.update((c.current, self.operand(c.first, self.width(c.current))) for c in loop.carries)
            counter = self.names[loop.counter] = f"%{text.name()}" if repeats else "0"
            if step > 1:
                self.strides[loop.counter] = 1
                if loop.over_array and loop.count % step:
                    self.tail = self._lanes_left(loop.count, counter)
            self.block(loop.blocks[0])
            followings = [self._following(carry, self.tail if step > 1 else None) for carry in loop.carries]
        if repeats:
            # LLVM's strength reduction would take a sixth of its time, but skips a counter that it cannot follow.
            hidden = text.let(f'call i64 asm "", "=r,0"(i64 {counter}) nounwind memory(none)')
            following, done = text.let(f"add nuw nsw i64 {hidden}, {step}"), text.name()
            text.lines.append(
                f"br i1 {text.let(f'icmp ult i64 {following}, {loop.count}')}, label %{head}, label %{done}"
            )
            phis = self._phis(loop.carries, before, firsts, followings)
            text.lines[line] = "\n".join([f"{counter} = phi i64 [0, %{before}], [{following}, %{text.label}]", *phis])
            text.start(done)
        for carry, result in zip(loop.carries, followings, strict=True):
            if step > 1:
                result = text.resize(result, type_of(carry.result.dtype), self.lanes, step)
                result = text.across_lanes(str(carry.combine), result, carry.result.dtype, loop.lanes, loop.vectors)
            self.names[carry.result] = result
        self.lanes, self.used, self.tail = outer

    def _lanes_left(self, count: int, counter: str) -> str:
        if counter == "0":
            return f"<{', '.join(f'i1 {int(lane < count)}' for lane in range(self.lanes))}>"
        left = self.text.splat(self.text.let(f"sub i64 {count}, {counter}"), INDEX, self.lanes)
        return self.text.compute("lt", INDEX, self.lanes, [self.ramp(1), left])

    def _following(self, carry: Carry, mask: str | None) -> str:
        lanes = self.width(carry.current)
        following = self.operand(carry.following, lanes)
        if mask is None or not carry.is_read_after:
            return following
        return self.text.select(mask, following, self.names[carry.current], carry.current.dtype, lanes)

    def while_loop(self, loop: While) -> None:
        text, (test,), outer = self.text, loop.operands, self.mask
        before, head, line, firsts = self._enter(loop.carries)
        diverges, body, done = test in self.varying, text.name(), text.name()
        going = f"%{text.name()}" if diverges else outer
        with self.scope(going):
            self.block(loop.blocks[0])
            again = self.operand(test, self.width(test))
            if diverges:
                again = self.mask = self.both(going, again)
            text.lines.append(f"br i1 {text.any(again, self.width(test))}, label %{body}, label %{done}")
            text.start(body)
            self.block(loop.blocks[1])
            followings = [self._following(carry, again if diverges else None) for carry in loop.carries]
            text.lines.append(f"br label %{head}")
        phis = self._phis(loop.carries, before, firsts, followings)
        if diverges:
            first = outer or literal(True, BOOL, self.lanes)
            phis.append(f"{going} = phi {type_of(BOOL, self.lanes)} [{first}, %{before}], [{again}, %{text.label}]")
        text.lines[line] = "\n".join(phis)
        text.start(done)
        self.names.update((carry.result, self.names[carry.current]) for carry in loop.carries)

    def branch(self, statement: If) -> None:
        (test,), text, phis = statement.operands, self.text, statement.phis
        if test in self.varying:
            return self._both_branches(statement)
        labels, done, ends = [text.name(), text.name()], text.name(), []
        text.lines.append(f"br i1 {self.operand(test, 1)}, label %{labels[0]}, label %{labels[1]}")
        for side, (label, block) in enumerate(zip(labels, statement.blocks, strict=True), 1):
            text.start(label)
            with self.scope(self.mask):
                self.block(block)
                ends.append([f"[{self.operand(phi.args[side], self.width(phi))}, %{text.label}]" for phi in phis])
            text.lines.append(f"br label %{done}")
        text.start(done)
        for phi, a, b in zip(phis, *ends, strict=True):
            self.names[phi] = text.let(f"phi {type_of(phi.dtype, self.width(phi))} {a}, {b}")

    def _both_branches(self, statement: If) -> None:
        """Each branch in turn, unless no lane takes it."""
        text, lanes, phis = self.text, self.lanes, statement.phis
        test, found = self.operand(statement.operands[0], lanes), ["zeroinitializer"] * len(phis)
        for side in (2, 1):
            block = statement.blocks[side - 1]
            if side == 2 and not block.items:
                found = [self.operand(phi.args[side], lanes) for phi in phis]
                continue
            taken = test if side == 1 else text.compute("xor", BOOL, lanes, [test, literal(True, BOOL, lanes)])
            mask, body, done = self.both(self.mask, taken), text.name(), text.name()
            text.lines.append(f"br i1 {text.any(mask, lanes)}, label %{body}, label %{done}")
            before = text.label
            text.start(body)
            with self.scope(mask):
                self.block(block)
                new = [self.operand(phi.args[side], lanes) for phi in phis]
            if side == 1:
                new = [text.select(test, a, b, phi.dtype, lanes) for phi, a, b in zip(phis, new, found, strict=True)]
            text.lines.append(f"br label %{done}")
            last = text.label
            text.start(done)
            found = [
                text.let(f"phi {type_of(phi.dtype, lanes)} [{a}, %{last}], [{b}, %{before}]")
                for phi, a, b in zip(phis, new, found, strict=True)
            ]
        self.names.update(zip(phis, found, strict=True))

    def callback(self, callback: Callback) -> None:
        assert self.lanes == 1
        text, failed, done = self.text, self.text.name(), self.text.name()
        error = text.let(f"call ptr %host(ptr %inputs, ptr %scratch, i64 {len(self.callbacks)})")
        self.callbacks.append(callback)
        text.lines.append(f"br i1 {text.let(f'icmp ne ptr {error}, null')}, label %{failed}, label %{done}, !prof !0")
        text.start(failed)
        text.lines.append(f"ret ptr {error}")
        text.start(done)


_STATEMENTS: dict[type, Any] = {
    Store: _Emitter.store,
    Loop: _Emitter.loop,
    While: _Emitter.while_loop,
    If: _Emitter.branch,
    Callback: _Emitter.callback,
}
