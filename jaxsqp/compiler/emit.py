"""Writing the intermediate form's loops and branches as LLVM's text.

In lanes, a loop or a branch whose condition varies runs for as long as any lane needs it, under a mask. Masked lanes
compute whatever they hold, but change no memory and no result, so each lane behaves as the scalar program would.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsqp.compiler.instructions import listed, literal, type_of
from jaxsqp.compiler.ir import BOOL, INDEX, Call, Callback, Carry, Function, If, Loop, Region, Run, Store, While
from jaxsqp.compiler.lanes import Lanes, parameter_name

ENTRY = "jaxsqp_run"


class ModuleText(NamedTuple):
    """LLVM's text for `ptr ENTRY(ptr inputs, ptr outputs, ptr host)`, which returns null or the text of an error.

    `inputs` lists the addresses of the constants and then of the arguments, and `outputs` those of the scratch memory
    and then of the results. `host(inputs, scratch, number)` runs one of the callbacks, and returns as the entry does.
    """

    text: str
    callbacks: list[Callback]


def emit(function: Function, *, has_minimum: bool, checked: bool) -> ModuleText:
    """`Lanes` explains the two options."""
    names = {each: f"@jaxsqp.subroutine{number}" for number, each in enumerate(function.subroutines)}
    emitter = _Emitter(function, has_minimum, checked, names, extras={})
    entry = emitter.definition(f"ptr @{ENTRY}(ptr %inputs, ptr %outputs, ptr %host)", emitter.preamble)
    lines = [*emitter.text.extras.values(), entry, '!0 = !{!"branch_weights", i32 1, i32 9999}']
    return ModuleText("\n".join(lines), emitter.callbacks)


class _Head(NamedTuple):
    """The start of a loop: its label, the label before it, the line for its phis, and each carry's first parts."""

    label: str
    before: str
    line: int
    firsts: list[list[str]]


class _Emitter(Lanes):
    """It writes one function. A module's functions share their names, their callbacks and their `Text.extras`."""

    def __init__(
        self, function: Function, has_minimum: bool, checked: bool, names: dict[Function, str], extras: dict[str, str]
    ) -> None:
        super().__init__(function, has_minimum, checked)
        self.function, self.subroutines, self.text.extras = function, names, extras
        self.callbacks: list[Callback] = []

    def definition(self, signature: str, preamble: Sequence[str] = ()) -> str:
        """The whole function. The preamble may grow while its body is written."""
        self.block(self.function.body)
        # Checked code is several times as long, and need not be fast.
        attributes = "nounwind" if self.checks is None else "nounwind noinline optnone"
        head = f"define {signature} {attributes} {{"
        return "\n".join([head, "entry:", *preamble, *self.text.lines, "ret ptr null", "}"])

    def block(self, block: Region) -> None:
        for item in block.items:
            if type(item) is Run:
                for value in item.values:
                    self.define(value)
                    self.text.cut_if_long()
            else:
                _STATEMENTS[type(item)](self, item)
                self.text.cut_if_long()

    def _firsts(self, carry: Carry) -> list[str]:
        return [self.operand(carry.first, self.width(carry.current)) for _ in self.parts(carry.current)]

    def _enter(self, carries: Sequence[Carry]) -> _Head:
        """Start a loop."""
        text, firsts = self.text, list(map(self._firsts, carries))
        before, label = text.label, text.name()
        text.lines.append(f"br label %{label}")
        text.start(label)
        text.lines.append("")
        for carry, parts in zip(carries, firsts, strict=True):
            self.names[carry.current] = [f"%{text.name()}" for _ in parts]
        return _Head(label=label, before=before, line=len(text.lines) - 1, firsts=firsts)

    def _phis(self, carries: Sequence[Carry], head: _Head, followings: list[list[str]]) -> list[str]:
        return [
            f"{name} = phi {type_of(carry.current.dtype, self.width(carry.current))} "
            f"[{first}, %{head.before}], [{following}, %{self.text.label}]"
            for carry, *parts in zip(carries, head.firsts, followings, strict=True)
            for name, first, following in zip(self.names[carry.current], *parts, strict=True)
        ]

    def loop(self, loop: Loop) -> None:
        text, outer, step = self.text, (self.lanes, self.used, self.tails), loop.lanes * loop.vectors
        repeats = loop.count > step
        if step > 1:
            self.lanes, self.used = 1 << (loop.lanes - 1).bit_length(), loop.lanes
            self.tails, self.strides[loop.counter] = [None] * loop.vectors, 1
        with self.scope(self.mask):
            if repeats:
                if loop.over_array and self.lanes > 1:
                    self.splat_invariants(loop.blocks[0])
                head = self._enter(loop.carries)
            else:
                self.names.update((carry.current, self._firsts(carry)) for carry in loop.carries)
            counter = f"%{text.name()}" if repeats else "0"
            self.names[loop.counter] = [counter]
            if step > 1 and loop.over_array and loop.count % step:
                self.tails = self._lanes_left(loop, counter)
            self.block(loop.blocks[0])
            followings = [
                [self._following(carry, self.tail if step > 1 else None) for _ in self.parts(carry.current)]
                for carry in loop.carries
            ]
        if repeats:
            # LLVM's strength reduction would take a sixth of its time, but skips a counter that it cannot follow.
            hidden = text.let(f'call i64 asm "", "=r,0"(i64 {counter}) nounwind memory(none)')
            following, done = text.let(f"add nuw nsw i64 {hidden}, {step}"), text.name()
            again = text.let(f"icmp ult i64 {following}, {loop.count}")
            text.lines.append(f"br i1 {again}, label %{head.label}, label %{done}")
            counting = f"{counter} = phi i64 [0, %{head.before}], [{following}, %{text.label}]"
            text.lines[head.line] = "\n".join([counting, *self._phis(loop.carries, head, followings)])
            text.start(done)
        for carry, parts in zip(loop.carries, followings, strict=True):
            if step > 1:
                parts = [text.across_lanes(str(carry.combine), parts, carry.result.dtype, loop.lanes)]
            self.names[carry.result] = parts
        self.lanes, self.used, self.tails = outer

    def _lanes_left(self, loop: Loop, counter: str) -> list[str | None]:
        """The tails. A part that is full even in the last trip needs none."""
        text, lanes, last = self.text, self.lanes, loop.count % (loop.lanes * loop.vectors)
        left = None if counter == "0" else text.splat(text.let(f"sub i64 {loop.count}, {counter}"), INDEX, lanes)

        def tail(first: int) -> str | None:
            if first + lanes <= last:
                return None
            if left is None:
                return listed("i1", tuple(int(first + lane < last) for lane in range(lanes)))
            return text.compute("lt", INDEX, lanes, [listed("i64", range(first, first + lanes)), left])

        return [tail(part * lanes) for part in range(loop.vectors)]

    def _following(self, carry: Carry, mask: str | None) -> str:
        lanes = self.width(carry.current)
        following = self.operand(carry.following, lanes)
        if mask is None or not carry.is_read_after:
            return following
        return self.text.select(mask, following, self.operand(carry.current, lanes), carry.current.dtype, lanes)

    def while_loop(self, loop: While) -> None:
        text, (test,), outer = self.text, loop.operands, self.mask
        head = self._enter(loop.carries)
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
            followings = [[self._following(carry, again if diverges else None)] for carry in loop.carries]
            text.lines.append(f"br label %{head.label}")
        phis = self._phis(loop.carries, head, followings)
        if diverges:
            first = outer or literal(True, BOOL, self.lanes)
            kind = type_of(BOOL, self.lanes)
            phis.append(f"{going} = phi {kind} [{first}, %{head.before}], [{again}, %{text.label}]")
        text.lines[head.line] = "\n".join(phis)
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
            self.names[phi] = [text.let(f"phi {type_of(phi.dtype, self.width(phi))} {a}, {b}")]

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
        self.names.update((phi, [name]) for phi, name in zip(phis, found, strict=True))

    def call(self, call: Call) -> None:
        assert self.lanes == 1
        text, name, checked = self.text, self.subroutines[call.callee], self.checks is not None
        handed_on = ["%constants", "%inputs", "%host"] if call.callee.calls_back else ["%constants"]
        if name not in text.extras:
            parameters = [*map(parameter_name, call.callee.parameters), "%scratch", *handed_on]
            inner = _Emitter(call.callee, self.has_minimum, checked, self.subroutines, text.extras)
            inner.callbacks = self.callbacks
            text.extras[name] = inner.definition(f"internal ptr {name}(ptr {', ptr '.join(parameters)})")
        addresses = [*map(self._base, call.reads + call.writes), *handed_on]
        error = text.let(f"call ptr {name}(ptr {', ptr '.join(addresses)})")
        if checked or call.callee.calls_back:
            text.fail_if(text.let(f"icmp ne ptr {error}, null"), error)

    def callback(self, callback: Callback) -> None:
        assert self.lanes == 1
        text = self.text
        error = text.let(f"call ptr %host(ptr %inputs, ptr %scratch, i64 {len(self.callbacks)})")
        self.callbacks.append(callback)
        text.fail_if(text.let(f"icmp ne ptr {error}, null"), error)


_STATEMENTS: dict[type, Any] = {
    Store: _Emitter.store,
    Loop: _Emitter.loop,
    While: _Emitter.while_loop,
    If: _Emitter.branch,
    Call: _Emitter.call,
    Callback: _Emitter.callback,
}
