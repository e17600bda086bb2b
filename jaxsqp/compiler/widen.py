"""Giving the short, hot array loops several of the CPU's vectors at once.

That unrolls them, and splits a sum's chain of dependent additions into several. It also multiplies their code, so it is
done only where the time goes: in long loops, in loops over matrices, and deep in the program's own loops.
"""

from jaxsqp.compiler.ir import Call, Function, Loop, Region, Run, Value, While
from jaxsqp.compiler.loops import MOST_VECTORS, VECTORS_A_TRIP

# The most instructions that a widened body may have.
BUDGET = 200
# A loop is hot within so many of the program's own loops, of which a matrix counts as two; or if it is this long.
HOT_DEPTH, LONG = 3, 256
# The CPU overlaps the trips of a long loop by itself. Widening then pays only for a body of at most so many
# instructions, which is mostly the loop's own overhead, or for a chain of at least so many, as in `exp`.
SHORT_BODY, LONG_CHAIN = 4, 12
# An entry that a vector gathers takes about as long as this many scalar instructions.
GATHER_COST = 10


def widen(function: Function) -> None:
    # The loop over a batch's rows makes no loop hotter than another.
    _widen(function.body, -1 if function.rows > 1 else 0, False)


def _widen(block: Region, depth: int, in_nest: bool) -> None:
    """`depth` is how many of the program's own loops enclose the block."""
    for item in block.items:
        over_array = isinstance(item, Loop) and item.over_array
        if isinstance(item, Loop) and over_array and item.lanes > 1:
            is_matrix = in_nest or any(isinstance(each, Loop) for each in item.blocks[0].items)
            if item.count >= LONG and _mostly_gathers(item):
                item.lanes = 1
            elif item.count >= LONG or depth + 2 * is_matrix >= HOT_DEPTH:
                item.vectors = _vectors(item, is_matrix)
        if isinstance(item, Call):  # A subroutine's loop is hot if any call makes it so.
            _widen(item.callee.body, depth, False)
        for body in getattr(item, "blocks", ()):
            _widen(body, depth + _repeats(item), over_array)


def _repeats(item: object) -> bool:
    """Whether it is a loop of the program's own that runs its body many times."""
    return (isinstance(item, Loop) and not item.over_array) or (isinstance(item, While) and not item.is_seldom)


def _mostly_gathers(loop: Loop) -> bool:
    """Whether the loop is faster one entry at a time, because little else in it would gain from the lanes."""
    values = [value for item in loop.blocks[0].walk() if type(item) is Run for value in item.values]
    loaded, gathers = set[Value](), 0
    for value in values:
        is_indirect = not loaded.isdisjoint(value.args)
        gathers += is_indirect and value.op == "load"
        if is_indirect or value.op == "load":
            loaded.add(value)
    return gathers > 0 and len(values) <= GATHER_COST * gathers


def _vectors(loop: Loop, is_matrix: bool) -> int:
    needed = -(-loop.count // loop.lanes)
    vectors = needed if needed <= MOST_VECTORS else VECTORS_A_TRIP
    # A copy runs over a whole buffer, whose size need not be a multiple of that.
    if loop.copies and needed % vectors:
        return 1
    size = 0
    for item in loop.blocks[0].walk():  # Arithmetic on indices mostly stays scalar.
        size += sum(v.dtype.kind != "i" or v.op == "load" for v in item.values) if type(item) is Run else 1
    overlaps_by_itself = needed > MOST_VECTORS and not is_matrix and size > SHORT_BODY and _chain(loop) < LONG_CHAIN
    return 1 if overlaps_by_itself or vectors * size > BUDGET else vectors


def _chain(loop: Loop) -> int:
    """The most floating-point operations of one trip that each wait for the one before."""
    lengths: dict[Value, int] = {}
    for item in loop.blocks[0].items:
        for value in item.values if type(item) is Run else ():
            is_arithmetic = value.dtype.kind == "f" and value.op in ("add", "sub", "mul", "div", "fma")
            lengths[value] = is_arithmetic + max(lengths.get(arg, 0) for arg in value.args)
    return max(lengths.values(), default=0)
