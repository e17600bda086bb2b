"""Writing out several trips of a hot loop side by side: unroll and jam (Callahan, Cocke and Kennedy, 1988).

A C compiler may not reorder a sum, and seldom knows that the arrays of a loop lie apart. We know that the trips of a
loop in lanes are independent. Side by side, with a sum for each and all their loads ahead of their stores, a compiler
can put them in vector registers, and a processor can overlap them.
"""

from typing import Any

from jaxsqp.compiler import outlining
from jaxsqp.compiler.ir import INDEX, Carry, Function, Loop, Region, Run, Store, Value

# The unrolled body has at most so many operations on floats and trips, unless one vector's trips alone take more.
BUDGET, MOST_TRIPS = 40, 10
# Then it has at most so many.
LARGEST = 80
# A loop is unrolled only if its body runs this often, counting the loops over the same array around it and within it.
LEAST_RUNS = 128
# Every vector unit has instructions for these.
_PLAIN = frozenset(("add", "sub", "mul", "div", "fma", "neg", "abs", "load"))


def unroll(function: Function) -> None:
    """The function's memory has been planned."""
    _unroll_within(function, function.body, 1)


def _unroll_within(function: Function, block: Region, repeats: int) -> None:
    if block.is_rare or block.is_run_once:
        return
    items = []
    for item in block.items:
        if type(item) is Loop and item.lanes > 1:
            items += _unrolled(function, item, repeats)
            continue
        items.append(item)
        for inner in getattr(item, "blocks", ()):
            _unroll_within(function, inner, repeats * item.count if getattr(item, "over_array", False) else 1)
    block.items = items


def _strides(loop: Loop) -> dict[Value, int | None]:
    """The values that differ from trip to trip. An index that grows evenly has its step, and any other None."""
    found: dict[Value, int | None] = {loop.counter: 1}
    for item in outlining.within([loop]):
        for carry in getattr(item, "carries", ()):
            found[carry.current] = found[carry.result] = None
        for value in getattr(item, "values", ()):
            if any(arg in found for arg in value.args):
                found[value] = _stride(value, [found.get(arg, 0) for arg in value.args])
    return found


def _stride(value: Value, steps: list[Any]) -> int | None:
    if value.dtype != INDEX or None in steps:
        return None
    if value.op == "mul" and value.args[1].op == "constant":
        return steps[0] * int(value.args[1].detail)
    return steps[0] + steps[1] if value.op == "add" else None


def _trips_at_once(loop: Loop, strides: dict[Value, int | None], repeats: int) -> int:
    """One, unless more would be faster."""
    items = list(outlining.within([loop]))
    if any(type(item) not in (Run, Store, Loop) for item in items):
        return 1
    loops = [item for item in items if type(item) is Loop]
    stores = [item for item in items if type(item) is Store]
    values = [value for value, stride in strides.items() if stride is None and value.op != "phi"]
    carries = [carry.current for each in loops for carry in each.carries]
    if any(value.dtype.kind != "f" or value.op not in (*_PLAIN, "phi") for value in (*values, *carries)):
        return 1
    if len(stores) == 1 and all(value.op == "load" for value in values) and not carries:  # It copies or fills.
        return 1
    addresses = [*(value.args[0] for value in values if value.op == "load"), *(store.operands[0] for store in stores)]
    are_adjacent = all(strides.get(address) == 1 for address in addresses)
    is_hot = repeats * loop.count * max((each.count for each in loops[1:]), default=1) >= LEAST_RUNS
    # A compiler sees through a single loop by itself, if that leaves no trips over.
    is_obvious = loop.over_array and repeats == 1 and len(loops) == 1 and not carries and loop.count % loop.lanes == 0
    size = len(values) + len(stores)
    if (
        not (is_hot or not loop.over_array)
        or is_obvious
        or not (are_adjacent or carries)
        or size * loop.lanes > LARGEST
    ):
        return 1
    most = min(max(BUDGET // max(size, 1), loop.lanes), MOST_TRIPS, loop.count)
    choices = range(loop.lanes, most + 1, loop.lanes)
    exact = [trips for trips in choices if loop.count % trips == 0 and 2 * trips >= choices[-1]]
    return max(exact or choices, default=1)


def _unrolled(function: Function, loop: Loop, repeats: int) -> list[Any]:
    """The items that take its place. It stays among them for any trips that are left over."""
    strides = _strides(loop)
    # Rows that run one after another use the same scratch memory.
    shares_scratch = function.row_lanes > 1 and function.scratch
    if shares_scratch or (trips := _trips_at_once(loop, strides, repeats)) == 1:
        return [loop]
    copier, after = _Copier(function, strides, trips), Run(loop.parent, ())
    wide = copier.loop(loop, loop.parent)
    wide.count, wide.step = loop.count - loop.count % trips, trips
    loop.start = wide.count
    for carry in loop.carries:
        # Each trip has its own sum. They are joined in pairs.
        sums = list(copier.copies[carry.result])
        while len(sums) > 1:
            sums = [*sums[2:], copier.value(carry.result, after, str(carry.combine), tuple(sums[:2]))]
        carry.first = sums[0]
        if loop.start == loop.count:
            carry.result.op, carry.result.args, carry.result.detail = sums[0].op, sums[0].args, None
            after.values[-1] = carry.result
    return [wide, after] if loop.start == loop.count else [wide, after, loop]


class _Copier:
    """`copies` has, for each value of the loop, its copy in each of the trips that stand side by side."""

    def __init__(self, function: Function, strides: dict[Value, int | None], trips: int) -> None:
        self.origins, self.strides, self.trips = function.origins, strides, range(trips)
        self.copies: dict[Value, list[Value]] = {}

    def _of(self, value: Value, trip: int) -> Value:
        return self.copies[value][trip] if value in self.copies else value

    def value(self, like: Value, run: Run, op: str, args: tuple[Value, ...] = (), detail: Any = None) -> Value:
        new = Value(like.builder, op, like.dtype, args, detail, run)
        self.origins[new] = self.origins.get(like)
        if op != "phi":
            run.values.append(new)
        return new

    def _spread(self, old: Value, first: Value, run: Run) -> None:
        """Note the copies of a value that is the same in every trip, or grows evenly, from that in the first."""
        step = self.strides.get(old)
        later = (
            self.value(old, run, "add", (first, old.builder.index(step * trip))) if step else first
            for trip in self.trips[1:]
        )
        self.copies[old] = [first, *later]

    def loop(self, old: Loop, parent: Region) -> Loop:
        new = Loop(old.count, 1, over_array=True)
        new.parent, new.blocks, self.origins[new] = parent, (Region((), new),), self.origins.get(old)
        body = new.blocks[0]
        new.counter = self.value(old.counter, body.first, "phi")
        self._spread(old.counter, new.counter, body.first)
        for carry in old.carries:
            for each in (carry.current, carry.result):
                self.copies[each] = [self.value(each, body.first, "phi") for _ in self.trips]
        for item in old.blocks[0].items:
            self._item(item, body)
        for carry in old.carries:
            parts = carry.first, carry.current, carry.following, carry.result
            for trip in self.trips:
                first, current, following, result = (self._of(part, trip) for part in parts)
                new.carries.append(Carry(first, current, following, result))
        return new

    def _item(self, item: Run | Store | Loop, body: Region) -> None:
        if isinstance(item, Loop):
            body.items.append(self.loop(item, body))
        elif isinstance(item, Store):
            for trip in self.trips:
                index, entry = (self._of(operand, trip) for operand in item.operands)
                body.items.append(Store(item.writes[0], index, entry))
                body.items[-1].parent = body
        else:
            run = body.new_run()
            for old in item.values:
                is_irregular = self.strides.get(old, 0) is None
                args = (
                    tuple(self._of(arg, trip) for arg in old.args) for trip in self.trips[: None if is_irregular else 1]
                )
                self.copies[old] = [self.value(old, run, old.op, each, old.detail) for each in args]
                if not is_irregular:
                    self._spread(old, self.copies[old][0], run)
