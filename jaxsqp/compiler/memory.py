"""Giving each scratch buffer its place, as a register allocator would (Chaitin, 1982).

Two buffers conflict if one is written while the other is still needed. The two ends of a copy that do not conflict
become one buffer, and the copy goes. That is what lets a loop update its arrays in place.
"""

import bisect
import collections
import dataclasses
import operator
from collections.abc import Iterable, Iterator
from typing import Any

from jaxsqp.compiler.constants import LINE
from jaxsqp.compiler.ir import Buffer, Call, Function, If, Loop, Region, Run, Store, Value, While

# A set of buffers, as the bits of an integer.
Bits = int
# C may be for a processor with little memory and no cache, so its buffers start on multiples of so few bytes.
LEAST_UNIT = 16


def plan(function: Function) -> None:
    """Set each buffer's offset and the bytes of scratch memory, and remove needless copies. Subroutines go first."""
    body, row_lanes = function.body, function.row_lanes
    liveness = _Liveness(body)
    liveness.before(body, sum(bit for buffer, bit in liveness.bits.items() if buffer.is_kept))
    for call in liveness.calls:
        assert call.callee.scratch is not None
        call.frame.size = 0 if function.has_typed_memory else call.callee.scratch
    buffers, conflicts = list(liveness.bits), liveness.conflicts
    group = {buffer: [buffer] for buffer in buffers}
    members = dict(liveness.bits)

    def conflict(a: Buffer, b: Buffer) -> Bits:
        """Of two groups' leaders. A conflict is noted only with the buffer that is written."""
        return conflicts[a] & members[b] or conflicts[b] & members[a]

    def area(buffer: Buffer) -> str:
        return buffer.dtype.name if function.has_typed_memory else ""

    def merge(*pair: Buffer) -> bool:
        a, b = (group[buffer][0] for buffer in pair)
        if a is not b and a.per_row == b.per_row and area(a) == area(b) and not conflict(a, b):
            group[a] += group[b]
            group.update(dict.fromkeys(group[b], group[a]))
            members[a] |= members[b]
            conflicts[a] |= conflicts[b]
        return group[a] is group[b]

    # A copy in an inner loop is made most often, so it has the first claim.
    for loop in sorted(liveness.copies, key=lambda loop: -len(loop.parent.position)):
        if merge(*(loop.copies or ())):
            loop.parent.items.remove(loop)
    # These may lie at one place, but may not overlap in any other way.
    for pair in liveness.in_place:
        if not merge(*pair):
            a, b = (group[buffer][0] for buffer in pair)
            conflicts[a] |= members[b]

    def extent(buffer: Buffer) -> int:
        unit = LEAST_UNIT if function.has_typed_memory else max(LINE, 8 * row_lanes)
        return -(-function.bytes_of(buffer) // unit) * unit

    areas: dict[str, list[_Place]] = collections.defaultdict(list)
    by_range: dict[tuple[str, int, int, int | None], _Place] = {}
    for leader in sorted((buffer for buffer in buffers if group[buffer][0] is buffer), key=lambda b: -extent(b)):
        offset, size, own, others = 0, extent(leader), members[leader], conflicts[leader]
        # Idle lanes keep their entries, which works only if each lane's bytes are the same in both.
        width = leader.dtype.itemsize if row_lanes > 1 else None
        places = areas[area(leader)]
        for place in places:
            if place.start >= offset + size:
                break
            if place.end > offset and (place.width != width or others & place.members or place.conflicts & own):
                offset = place.end
        if (key := (area(leader), offset, size, width)) not in by_range:
            by_range[key] = _Place(start=offset, end=offset + size, width=width)
            bisect.insort(places, by_range[key], key=operator.attrgetter("start"))
        by_range[key].members |= own
        by_range[key].conflicts |= others
        for buffer in group[leader]:
            buffer.offset = offset
    function.scratch = max((place.end for place in by_range.values()), default=0)


@dataclasses.dataclass(slots=True)
class _Place:
    """A range of bytes, with all the buffers that take just that range, and all that those conflict with."""

    start: int
    end: int
    width: int | None
    members: Bits = 0
    conflicts: Bits = 0


def _loads(items: Iterable[Any]) -> Iterator[Value]:
    return (value for item in items if type(item) is Run for value in item.values if value.op == "load")


def _within(item: Any) -> list[Any]:
    return [item, *(inner for block in item.blocks for inner in block.walk())]


def _may_overwrite(store: Any, load: Value) -> bool:
    """Whether a loop writes the very entry that it has just read, and so may use one buffer for both."""
    if not (isinstance(store, Store) and store.padded and load.run.block is store.parent):
        return False
    old, (new,) = load.detail, store.writes
    return load.args[0] is store.operands[0] and (old.size, old.dtype.itemsize) == (new.size, new.dtype.itemsize)


class _Liveness:
    """Finds, from the end backwards, which buffers hold something that will still be read."""

    def __init__(self, body: Region) -> None:
        self.bits: dict[Buffer, Bits] = {}
        self.conflicts: dict[Buffer, Bits] = collections.defaultdict(int)
        self.in_place: dict[tuple[Buffer, Buffer], None] = {}
        self.copies = [item for item in body.walk() if isinstance(item, Loop) and item.copies]
        self.calls = [item for item in body.walk() if type(item) is Call]
        # Nothing in a buffer is needed ahead of the first statement of its own block that writes it.
        self.born: dict[Any, Bits] = collections.defaultdict(int)
        for item in body.walk():
            for buffer in getattr(item, "writes", ()):
                if buffer.kind == "scratch" and buffer not in self.bits:
                    self.bits[buffer], statement = 1 << len(self.bits), item
                    while statement.parent is not buffer.block:
                        statement = statement.parent.owner
                    self.born[statement] |= self.bits[buffer]
        self._steps: dict[Any, tuple[Bits, dict[Buffer, Bits]]] = {}

    def _set(self, buffers: Iterable[Buffer]) -> Bits:
        return sum({self.bits.get(buffer, 0) for buffer in buffers})

    def before(self, block: Region, live: Bits) -> Bits:
        """What is live at the start of the block, given what is at its end."""
        for item in reversed(block.items):
            if isinstance(item, If):
                live = self.before(item.blocks[0], live) | self.before(item.blocks[1], live)
            elif isinstance(item, While):
                test, body = item.blocks
                live = self.before(test, live | self.before(body, live | self._exposed(item)))
            elif isinstance(item, Loop) and not item.over_array:
                live = self.before(item.blocks[0], live | self._exposed(item))
            else:
                reads, writes = self._step(item)
                copies = getattr(item, "copies", None)
                for buffer, overlapping in writes.items():
                    self.conflicts[buffer] |= overlapping | (live & ~self._set(copies or ()))
                live = (live & ~self._set(writes) if copies else live) | reads
            live &= ~self.born.get(item, 0)
        return live

    def _exposed(self, loop: Loop | While) -> Bits:
        """What a trip of the loop may read that an earlier trip, or the code before the loop, wrote."""
        if loop not in self._steps:
            live = 0
            for block in reversed(loop.blocks):
                live = self.before(block, live)
            self._steps[loop] = live, {}
        return self._steps[loop][0]

    def _step(self, item: Any) -> tuple[Bits, dict[Buffer, Bits]]:
        """What it reads; and for each buffer that it writes, which of its other buffers must lie elsewhere."""
        if item not in self._steps and type(item) is Run:
            self._steps[item] = self._set([value.detail for value in item.values if value.op == "load"]), {}
        elif item not in self._steps:
            items = _within(item)
            loads, statements = list(_loads(items)), [each for each in items if type(each) is not Run]
            reads = self._set([*(load.detail for load in loads), *(b for each in statements for b in each.reads)])
            written = [(buffer, each) for each in statements for buffer in each.writes if buffer in self.bits]
            writes = dict.fromkeys((buffer for buffer, _ in written), self._set(buffer for buffer, _ in written))
            for buffer, statement in written:
                writes[buffer] |= self._set(statement.reads)
                for load in (load for load in loads if load.detail in self.bits):
                    if _may_overwrite(statement, load):
                        self.in_place[buffer, load.detail] = None
                    else:
                        writes[buffer] |= self.bits[load.detail]
            self._steps[item] = reads, writes
        return self._steps[item]
