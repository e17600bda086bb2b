"""Giving the short, hot array loops several of the CPU's vectors at once.

That unrolls them, and splits a sum's chain of dependent additions into several. It also multiplies their code, so it is
done only where the time goes: in long loops, in loops over matrices, and deep in the program's own loops.
"""

from jaxsqp.compiler.ir import Loop, Region, Run, Value, While
from jaxsqp.compiler.loops import MOST_VECTORS, VECTORS_A_TRIP

# The most instructions that a widened body may have.
BUDGET = 200
# A loop is hot within so many of the program's own loops, of which a matrix counts as two; or if it is this long.
HOT_DEPTH, LONG = 3, 256
# An entry that a vector gathers takes about as long as this many scalar instructions.
GATHER_COST = 10


def widen(block: Region, depth: int, in_nest: bool = False) -> None:
    """`depth` is how many of the program's own loops enclose the block."""
    for item in block.items:
        over_array = isinstance(item, Loop) and item.over_array
        if isinstance(item, Loop) and over_array and item.lanes > 1:
            is_matrix = in_nest or any(isinstance(each, Loop) for each in item.blocks[0].items)
            if item.count >= LONG and _mostly_gathers(item):
                item.lanes = 1
            elif item.count >= LONG or depth + 2 * is_matrix >= HOT_DEPTH:
                item.vectors = _vectors(item)
        for body in getattr(item, "blocks", ()):
            widen(body, depth + (isinstance(item, While | Loop) and not over_array), over_array)


def _mostly_gathers(loop: Loop) -> bool:
    """Whether the loop is faster one entry at a time, because little else in it would gain from the lanes."""
    values = [value for item in loop.blocks[0].walk() if type(item) is Run for value in item.values]
    loaded, gathers = set[Value](), 0
    for value in values:
        is_indirect = not loaded.isdisjoint(value.args)
        gathers += is_indirect and value.op == "load"
        if is_indirect or value.op == "load":
            loaded.add(value)
    return len(values) <= GATHER_COST * gathers


def _vectors(loop: Loop) -> int:
    needed = -(-loop.count // loop.lanes)
    vectors = needed if needed <= MOST_VECTORS else VECTORS_A_TRIP
    # A copy runs over a whole buffer, whose size need not be a multiple of that.
    if loop.copies and needed % vectors:
        return 1
    size = 0
    for item in loop.blocks[0].walk():  # Arithmetic on indices mostly stays scalar.
        size += sum(v.dtype.kind != "i" or v.op == "load" for v in item.values) if type(item) is Run else 1
    return vectors if vectors * size <= BUDGET else 1
