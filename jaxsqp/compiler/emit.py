"""Writing the intermediate form's loops and branches as LLVM's text.

In lanes, a loop or a branch whose condition varies runs for as long as any lane needs it, under a mask. Masked lanes
compute whatever they hold, but change no memory and no result, so each lane behaves as the scalar program would.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from jaxsqp.compiler import outlining
from jaxsqp.compiler.instructions import Text, listed, literal, type_of
from jaxsqp.compiler.ir import (
    BOOL,
    INDEX,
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
from jaxsqp.compiler.lanes import AREAS, Lanes, parameter_name, varying_values
from jaxsqp.compiler.procedures.code import Entry

ENTRY = "jaxsqp_run"
# The one function of a stage's module; and the two variables by which the program finds it: see `linking.py`.
STAGE, TABLE, LINK = "jaxsqp_stage", "jaxsqp_stages", "jaxsqp_link"


class Stage(NamedTuple):
    """The text of its module, and whether to make its code in haste."""

    text: str
    is_hasty: bool


class ModuleText(NamedTuple):
    """LLVM's text for `ptr ENTRY(ptr inputs, ptr outputs, ptr host)`, which returns null or the text of an error.

    `inputs` lists the addresses of the constants and then of the arguments, and `outputs` those of the scratch memory
    and then of the results. `host(inputs, scratch, number)` runs one of the callbacks, and returns as the entry does.

    Attributes:
        stages: see `outlining.py`.
        exports: the functions of `text` that the stages call.
        procedures: those that it or a stage calls. They are compiled apart.
    """

    text: str
    callbacks: list[Callback]
    stages: list[Stage]
    exports: list[str]
    procedures: list[Entry]


class Style(NamedTuple):
    """How to write a program.

    Attributes:
        has_minimum, checked: see `Lanes`.
        in_stages: whether its stages get modules of their own.
        hides_counters: whether LLVM would otherwise spend a sixth of its time on strength reduction.
    """

    has_minimum: bool
    checked: bool
    in_stages: bool
    hides_counters: bool


def emit(function: Function, style: Style) -> ModuleText:
    # A check names its own buffer, and a batch's lanes would have to pass vectors and a mask.
    is_whole = style.checked or function.row_lanes > 1
    nests = {} if is_whole else outlining.shared_nests([*function.subroutines, function])
    module = _Module(style._replace(in_stages=style.in_stages and not is_whole), nests)
    emitter = _Emitter(function, module, is_entry=True)
    emitter.block(function.body)
    entry = emitter.definition(f"ptr @{ENTRY}(ptr %inputs, ptr %outputs, ptr %host)", emitter.preamble)
    # They come last, to know which functions they need not have copies of.
    stages = [write() for write in module.stages]
    if stages:
        module.extras[TABLE] = f"@{TABLE} = global [{len(stages)} x ptr] zeroinitializer\n@{LINK} = global ptr null"
    exports = [name for name in module.signatures if name in module.exports]
    for name in exports:
        module.extras[name] = module.extras[name].replace("define internal ", "define ", 1)
    return ModuleText(module.text(entry), module.callbacks, stages, exports, list(module.procedures))


@dataclasses.dataclass(eq=False)
class _Module:
    """What the functions of one module share.

    Attributes:
        main: for a stage's module, that of the program.
        names: of the subroutines and the forms of nest, in all of a program's modules.
        extras: see `Text`.
        signatures: those of the functions that it defines, the entry apart.
        exports: the names of those that a stage calls.
        stages: for each, a function that writes its module.
        procedures: those that any of a program's modules call.
    """

    style: Style
    nests: dict[Loop, outlining.Nest]
    main: "_Module | None" = None
    names: dict[Hashable, str] = dataclasses.field(default_factory=dict)
    extras: dict[str, str] = dataclasses.field(default_factory=dict)
    signatures: dict[str, str] = dataclasses.field(default_factory=dict)
    exports: set[str] = dataclasses.field(default_factory=set)
    callbacks: list[Callback] = dataclasses.field(default_factory=list)
    stages: list[Callable[[], Stage]] = dataclasses.field(default_factory=list)
    procedures: dict[Entry, None] = dataclasses.field(default_factory=dict)

    def name(self, kind: str, key: Hashable) -> str:
        return self.names.setdefault(key, f"jaxsqp.{kind}{len(self.names)}")

    def lacks(self, name: str) -> bool:
        """Whether this function has yet to be defined. A stage declares one that the program has."""
        if self.main is not None and name in self.main.signatures:
            self.main.exports.add(name)
            self.extras[name] = f"declare {self.main.signatures[name]} nounwind"
        return name not in self.extras

    def define(self, name: str, signature: str, body: "_Emitter", returned: str = "ptr null") -> None:
        self.signatures[name] = signature
        self.extras[name] = body.definition(f"internal {signature}", returned=returned)

    def text(self, function: str) -> str:
        return "\n".join([*self.extras.values(), function, '!0 = !{!"branch_weights", i32 1, i32 9999}'])


class _Head(NamedTuple):
    """The start of a loop: its label, the label before it, the line for its phis, and each carry's first parts."""

    label: str
    before: str
    line: int
    firsts: list[list[str]]


class _Emitter(Lanes):
    """It writes one function of LLVM's: the entry, a subroutine, or a part of either that has been outlined."""

    def __init__(
        self, function: Function, module: _Module, varying: set[Value] | None = None, *, is_entry: bool = False
    ) -> None:
        varying = varying_values(function) if varying is None else varying
        super().__init__(function, varying, module.style.has_minimum, module.style.checked)
        self.function, self.module, self.text.extras, self.is_entry = function, module, module.extras, is_entry

    def definition(self, signature: str, preamble: Sequence[str] = (), returned: str = "ptr null") -> str:
        """The whole function, once its body has been written."""
        # Checked code is several times as long, and need not be fast.
        attributes = "nounwind" if self.checks is None else "nounwind noinline optnone"
        head = f"define {signature} {attributes} {{"
        return "\n".join([head, "entry:", *preamble, *self.text.lines, f"ret {returned}", "}"])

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
        if loop in self.module.nests:
            self._call_nest(loop, self.module.nests[loop])
        else:
            self._write_loop(loop)

    def _write_loop(self, loop: Loop) -> None:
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
            hidden = counter
            if self.module.style.hides_counters:  # That pass skips a counter that it cannot follow.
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
                results = [phi.args[side] for phi in phis]
                if self.is_entry and self.module.style.in_stages and self.lanes == 1 and outlining.is_stage(block):
                    found = self._call_stage(block, results)
                else:
                    self.block(block)
                    found = [self.operand(each, self.width(phi)) for each, phi in zip(results, phis, strict=True)]
                ends.append([f"[{each}, %{text.label}]" for each in found])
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
        text, name = self.text, self.module.name("subroutine", call.callee)
        handed_on = ["%constants", "%inputs", "%host"] if call.callee.calls_back else ["%constants"]
        if self.module.lacks(name):
            parameters = [*map(parameter_name, call.callee.parameters), "%scratch", *handed_on]
            inner = _Emitter(call.callee, self.module)
            inner.block(call.callee.body)
            self.module.define(name, f"ptr @{name}(ptr {', ptr '.join(parameters)})", inner)
        addresses = [*map(self._base, call.reads + call.writes), *handed_on]
        error = text.let(f"call ptr @{name}(ptr {', ptr '.join(addresses)})")
        if self.checks is not None or call.callee.calls_back:
            text.fail_if(text.let(f"icmp ne ptr {error}, null"), error)

    def procedure_call(self, call: ProcedureCall) -> None:
        assert self.lanes == 1
        name, module = call.entry.name, self.module
        arguments = [f"i64 {each}" if isinstance(each, int) else f"ptr {self._base(each)}" for each in call.arguments]
        module.extras[name] = f"declare void @{name}({', '.join(each.split()[0] for each in arguments)}) nounwind"
        (module.main or module).procedures[call.entry] = None
        self.text.lines.append(f"call void @{name}({', '.join(arguments)})")

    def _call_nest(self, loop: Loop, nest: outlining.Nest) -> None:
        name, results = self.module.name("nest", nest.form), [carry.result for carry in loop.carries]
        if self.module.lacks(name):
            inner, parameters = self._outlined(self.module, nest.values, nest.buffers)
            inner._write_loop(loop)
            signature = f"{_structure(results)} @{name}({', '.join(parameters)})"
            self.module.define(name, signature, inner, inner._packed(results))
        arguments = ", ".join(self._arguments(nest.values, nest.buffers))
        found = _fields(self.text, self.text.let(f"call {_structure(results)} @{name}({arguments})"), results)
        self.names.update((result, [each]) for result, each in zip(results, found, strict=True))

    def _call_stage(self, block: Region, results: Sequence[Value]) -> list[str]:
        """Run the block, once its module has been linked. Returns the results' operands."""
        text, number = self.text, len(self.module.stages)
        outputs = [value for value in dict.fromkeys(results) if value.run.block is block]
        flow = outlining.flow_of(block.items, outputs)
        values, buffers = flow.inputs, [buffer for buffer in flow.buffers if buffer.kind not in AREAS]
        self.module.stages.append(functools.partial(self._stage, block, values, buffers, outputs))

        entry = text.let(f"getelementptr ptr, ptr @{TABLE}, i64 {number}")
        load, missing, linked = f"load atomic ptr, ptr {entry} acquire, align 8", text.name(), text.name()
        text.lines.append(f"br i1 {text.let(f'icmp eq ptr {text.let(load)}, null')}, label %{missing}, label %{linked}")
        text.start(missing)
        error = text.let(f"call ptr {text.let(f'load ptr, ptr @{LINK}')}(i64 {number})")
        text.fail_if(text.let(f"icmp ne ptr {error}, null"), error)
        text.lines.append(f"br label %{linked}")
        text.start(linked)

        arguments = ", ".join([*(f"ptr {area}" for area in AREAS.values()), *self._arguments(values, buffers)])
        structure = text.let(f"call {_structure(outputs)} {text.let(load)}({arguments})")
        found = dict(zip(outputs, _fields(text, structure, outputs), strict=True))
        return [found.get(value) or self.operand(value, 1) for value in results]

    def _stage(
        self, block: Region, values: Sequence[Value], buffers: Sequence[Buffer], outputs: Sequence[Value]
    ) -> Stage:
        module = _Module(self.module.style, self.module.nests, main=self.module, names=self.module.names)
        inner, parameters = self._outlined(module, values, buffers)
        inner.block(block)
        parameters = [*(f"ptr {area}" for area in AREAS.values()), *parameters]
        signature = f"{_structure(outputs)} @{STAGE}({', '.join(parameters)})"
        text = module.text(inner.definition(signature, returned=inner._packed(outputs)))
        return Stage(text, is_hasty=block.is_run_once)

    def _outlined(
        self, module: _Module, values: Sequence[Value], buffers: Sequence[Buffer]
    ) -> tuple["_Emitter", list[str]]:
        """One for a part of this function that is given these buffers and values; and its parameters."""
        inner = _Emitter(self.function, module, self.varying)
        inner.given = {buffer: f"%buffer{k}" for k, buffer in enumerate(buffers)}
        inner.names = {value: [f"%value{k}"] for k, value in enumerate(values)}
        return inner, inner._arguments(values, buffers)

    def _arguments(self, values: Sequence[Value], buffers: Sequence[Buffer]) -> list[str]:
        addresses = [f"ptr {self._base(buffer)}" for buffer in buffers]
        return addresses + [f"{type_of(value.dtype)} {self.operand(value, 1)}" for value in values]

    def _packed(self, values: Sequence[Value]) -> str:
        """Their structure, with its type."""
        kind, structure = _structure(values), "poison"
        for k, value in enumerate(values):
            field = f"{type_of(value.dtype)} {self.operand(value, 1)}"
            structure = self.text.let(f"insertvalue {kind} {structure}, {field}, {k}")
        return f"{kind} {structure}"

    def callback(self, callback: Callback) -> None:
        assert self.lanes == 1
        text = self.text
        error = text.let(f"call ptr %host(ptr %inputs, ptr %scratch, i64 {len(self.module.callbacks)})")
        self.module.callbacks.append(callback)
        text.fail_if(text.let(f"icmp ne ptr {error}, null"), error)


def _structure(values: Sequence[Value]) -> str:
    """The type in which a function returns them."""
    return f"{{{', '.join(type_of(value.dtype) for value in values)}}}"


def _fields(text: Text, structure: str, values: Sequence[Value]) -> list[str]:
    return [text.let(f"extractvalue {_structure(values)} {structure}, {k}") for k in range(len(values))]


_STATEMENTS: dict[type, Any] = {
    Store: _Emitter.store,
    Loop: _Emitter.loop,
    While: _Emitter.while_loop,
    If: _Emitter.branch,
    Call: _Emitter.call,
    Callback: _Emitter.callback,
    ProcedureCall: _Emitter.procedure_call,
}
