"""Which parts of a function become functions of their own in LLVM's text, and what each takes from its caller.

Two kinds do. A *nest* of loops that recurs with other buffers is compiled once. A *stage* is a marked branch in a
module of its own. So it need not be compiled until it is reached, and if it runs only once, LLVM need not optimise it.
Neither kind changes any arithmetic, or any buffer's place.
"""

import collections
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxsqp.compiler.ir import Buffer, Call, Callback, Function, If, Loop, Region, Run, Store, Value, While

# In the time that LLVM takes for one instruction: a function that does nothing, a loop that does nothing, and a call
# without arguments.
FUNCTION_COST, LOOP_COST, CALL_COST = 12, 6, 3
# A nest is called only if it runs this many times as many instructions as the call does.
LEAST_WORK_A_CALL = 8
# More addresses than this would not stay in registers. In its own place, a nest needs one for all scratch buffers.
MOST_BUFFERS = 12
# LLVM takes about as long to begin a module as to compile so many instructions.
LEAST_RARE_STAGE = 100
# Hasty code takes under half the time to make, and several times as long to run. From this size on, the time that is
# saved is tenths of a second, and the model's Jacobian and Hessian outweigh its gradient by far.
LEAST_HASTY_STAGE = 6000


class Nest(NamedTuple):
    """Loops that hold only values and stores. Two of one `form` differ only in the `values` and `buffers` they use."""

    form: Hashable
    values: list[Value]
    buffers: list[Buffer]


def shared_nests(functions: Iterable[Function]) -> dict[Loop, Nest]:
    """Those whose form recurs so often that calls take less code than copies."""
    by_form: dict[Hashable, dict[Loop, Nest]] = collections.defaultdict(dict)
    for function in functions:
        for loop in _outermost_nests(function.body):
            nest = _nest(loop)
            by_form[nest.form][loop] = nest
    return {loop: nest for alike in by_form.values() if _pays(alike) for loop, nest in alike.items()}


def _outermost_nests(block: Region) -> Iterator[Loop]:
    """Within a loop that runs in lanes there is none, since its operands would be vectors."""
    for item in block.items:
        if type(item) is Loop and all(type(each) in (Run, Store, Loop) for each in item.blocks[0].walk()):
            yield item
        elif type(item) is not Run and getattr(item, "lanes", 1) == 1:
            for inner in item.blocks:
                yield from _outermost_nests(inner)


def _nest(loop: Loop) -> Nest:
    """Its form lists all that decides its text, with each value and buffer numbered in the order of its first use."""
    numbers: dict[Value | Buffer, int] = {}
    values: list[Value] = []
    buffers: list[Buffer] = []
    form: list[Any] = []

    def define(value: Value) -> None:
        numbers[value] = len(numbers)

    def use(value: Value) -> Hashable:
        if value.op == "constant":
            return value.dtype, value.detail.tobytes()
        if value not in numbers:
            define(value)
            values.append(value)
        return numbers[value]

    def access(buffer: Buffer) -> int:
        if buffer not in numbers:
            numbers[buffer] = len(numbers)
            buffers.append(buffer)
        return numbers[buffer]

    def describe(loop: Loop) -> None:
        form.append((loop.count, loop.lanes, loop.vectors, loop.over_array, *(use(c.first) for c in loop.carries)))
        for value in (loop.counter, *(carry.current for carry in loop.carries)):
            define(value)
        for item in loop.blocks[0].items:
            if type(item) is Run:
                for value in item.values:
                    detail = access(value.detail) if value.op == "load" else value.detail
                    form.append((value.op, value.dtype, detail, *map(use, value.args)))
                    define(value)
            elif type(item) is Store:
                form.append(("store", access(*item.writes), item.padded, *map(use, item.operands)))
            else:
                describe(item)
        form.append(("end", *((use(c.following), c.combine, c.is_read_after) for c in loop.carries)))
        for carry in loop.carries:
            define(carry.result)

    describe(loop)
    types = [*(value.dtype for value in values), *((buffer.dtype, buffer.kind == "input") for buffer in buffers)]
    return Nest(form=(*form, *types), values=values, buffers=buffers)


def _pays(alike: dict[Loop, Nest]) -> bool:
    loop, nest = next(iter(alike.items()))
    if len(alike) == 1 or len(nest.buffers) > MOST_BUFFERS:
        return False
    call, size = CALL_COST + len(nest.values) + len(nest.buffers), size_of([loop])
    saves_code = len(alike) * size > len(alike) * call + size + FUNCTION_COST
    return saves_code and _work(loop) >= LEAST_WORK_A_CALL * call


def size_of(items: Sequence[Any]) -> int:
    """About how many instructions LLVM gets."""
    total = 0
    for item in items:
        if type(item) is Run:
            total += len(item.values)
        elif type(item) is Loop:
            total += LOOP_COST + item.vectors * (size_of(item.blocks[0].items) + len(item.carries))
        else:
            total += 1 + sum(size_of(block.items) for block in item.blocks)
    return total


def _work(item: Run | Store | Loop) -> int:
    """About how many instructions run."""
    if isinstance(item, Loop):
        return -(-item.count // item.lanes) * (1 + sum(map(_work, item.blocks[0].items)))
    return len(item.values) if isinstance(item, Run) else 1


def is_stage(block: Region) -> bool:
    """Whether this branch is worth a module of its own. One that calls Python stays where it is."""
    least = LEAST_RARE_STAGE if block.is_rare else LEAST_HASTY_STAGE
    if not (block.is_rare or block.is_run_once) or size_of(block.items) < least:
        return False
    return not any(type(item) is Callback or (type(item) is Call and item.callee.calls_back) for item in block.walk())


class Flow(NamedTuple):
    """The values that some items define, in order; how often they read each value; and their buffers."""

    defined: dict[Value, None]
    uses: collections.Counter[Value]
    buffers: dict[Buffer, None]

    @property
    def inputs(self) -> list[Value]:
        """The values that they need from outside."""
        return [value for value in self.uses if value not in self.defined and value.op != "constant"]


def within(items: Sequence[Any]) -> Iterator[Any]:
    """These runs and statements, and all those inside them."""
    for item in items:
        yield item
        for block in getattr(item, "blocks", ()):
            yield from block.walk()


def flow_of(items: Sequence[Any], results: Sequence[Value] = ()) -> Flow:
    """The `results` count as read by them."""
    own, used, buffers = list[Value](), [*results], list[Buffer]()
    for item in within(items):
        if type(item) is Run:
            own += item.values
            used += (arg for value in item.values for arg in value.args)
            buffers += (value.detail for value in item.values if value.op == "load")
            continue
        used += item.operands
        buffers += (*item.reads, *item.writes)
        if isinstance(item, If):
            own += item.phis
            used += (arg for phi in item.phis for arg in phi.args[1:])
        if isinstance(item, Loop):
            own.append(item.counter)
        for carry in item.carries if isinstance(item, Loop | While) else ():
            own += (carry.current, carry.result)
            used += (carry.first, carry.following)
    return Flow(dict.fromkeys(own), collections.Counter(used), dict.fromkeys(buffers))
