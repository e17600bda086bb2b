"""AMPL's operators by their codes, as Gay's "Writing .nl Files" lists them, in the operations of the graph."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsqp.ampl.nodes import Nodes
from jaxsqp.importer import Op

# In place of a number of operands: the file gives that number, or it gives the number of a piecewise term's slopes.
LISTED, SLOPES = -1, -2


class Operator(NamedTuple):
    """`meaning` is one operation, or a function of the `Nodes` and the operands. It raises ValueError for bad ones."""

    arity: int
    meaning: Op | Callable[..., int]


def _swapped(operation: Op) -> Callable[..., int]:
    return lambda nodes, a, b: nodes.apply(operation, b, a)


def _truth(nodes: Nodes, a: int) -> int:
    return nodes.apply(Op.NE, a, nodes.constant(0.0))


def _positive_part(nodes: Nodes, a: int, b: int) -> int:
    """AMPL's `a less b`."""
    return nodes.apply(Op.MAX, nodes.apply(Op.SUB, a, b), nodes.constant(0.0))


def _quotient(nodes: Nodes, a: int, b: int) -> int:
    return nodes.apply(Op.TRUNC, nodes.apply(Op.DIV, a, b))


def _truncated(nodes: Nodes, a: int, places: int, offset: float = 0.0) -> int:
    """To so many decimal places, after moving away from zero by `offset` of the last."""
    unit = nodes.apply(Op.POW, nodes.constant(10.0), nodes.apply(Op.TRUNC, places))
    away = nodes.apply(Op.MUL, nodes.constant(offset), nodes.apply(Op.SIGN, a))
    whole = nodes.apply(Op.TRUNC, nodes.apply(Op.ADD, nodes.apply(Op.MUL, a, unit), away))
    return nodes.apply(Op.DIV, whole, unit)


def _rounded(nodes: Nodes, a: int, places: int) -> int:
    return _truncated(nodes, a, places, offset=0.5)


def _significant(nodes: Nodes, a: int, digits: int) -> int:
    """AMPL's `precision`."""
    one = nodes.constant(1.0)
    magnitude = nodes.apply(Op.SELECT, _truth(nodes, a), nodes.apply(Op.ABS, a), one)
    before_point = nodes.apply(Op.ADD, nodes.apply(Op.FLOOR, nodes.apply(Op.LOG10, magnitude)), one)
    return _rounded(nodes, a, nodes.apply(Op.SUB, digits, before_point))


def _count(nodes: Nodes, *conditions: int) -> int:
    return nodes.apply(Op.SUM, *(_truth(nodes, each) for each in conditions))


def _number_of(nodes: Nodes, value: int, *others: int) -> int:
    return nodes.apply(Op.SUM, *(nodes.apply(Op.EQ, value, each) for each in others))


def _all(nodes: Nodes, *conditions: int) -> int:
    return nodes.apply(Op.EQ, _count(nodes, *conditions), nodes.constant(float(len(conditions))))


def _any(nodes: Nodes, *conditions: int) -> int:
    return _truth(nodes, _count(nodes, *conditions))


def _equivalent(nodes: Nodes, a: int, b: int) -> int:
    return nodes.apply(Op.EQ, _truth(nodes, a), _truth(nodes, b))


def _piecewise_linear(nodes: Nodes, *operands: int) -> int:
    """The operands are slopes and breakpoints in turn, and last the argument u. The term is zero at u = 0.

    It is the line through the origin, plus for each breakpoint the change of slope times the distance by which u has
    passed it, going away from zero. Presolve can lift that form.
    """
    *numbers, u = operands
    values = [nodes.values.get(node, math.nan) for node in numbers]
    slopes, breakpoints = values[::2], values[1::2]
    if not all(map(math.isfinite, values)) or breakpoints != sorted(breakpoints):
        raise ValueError("a piecewise-linear term needs finite numbers as its slopes and its rising breakpoints.")
    distances = [
        _positive_part(nodes, u, node) if point > 0 else _positive_part(nodes, node, u)
        for node, point in zip(numbers[1::2], breakpoints, strict=True)
    ]
    changes = [after - before for before, after in itertools.pairwise(slopes)]
    right_of_zero = slopes[sum(point <= 0 for point in breakpoints)]
    return nodes.weighted_sum([u, *distances], [right_of_zero, *changes])


OPERATORS = {
    0: Operator(2, Op.ADD),
    1: Operator(2, Op.SUB),
    2: Operator(2, Op.MUL),
    3: Operator(2, Op.DIV),
    4: Operator(2, Op.FMOD),
    5: Operator(2, Op.POW),
    6: Operator(2, _positive_part),
    11: Operator(LISTED, Op.MIN),
    12: Operator(LISTED, Op.MAX),
    13: Operator(1, Op.FLOOR),
    14: Operator(1, Op.CEIL),
    15: Operator(1, Op.ABS),
    16: Operator(1, Op.NEG),
    20: Operator(2, Op.OR),
    21: Operator(2, Op.AND),
    22: Operator(2, Op.LT),
    23: Operator(2, Op.LE),
    24: Operator(2, Op.EQ),
    28: Operator(2, _swapped(Op.LE)),
    29: Operator(2, _swapped(Op.LT)),
    30: Operator(2, Op.NE),
    34: Operator(1, Op.NOT),
    35: Operator(3, Op.SELECT),
    37: Operator(1, Op.TANH),
    38: Operator(1, Op.TAN),
    39: Operator(1, Op.SQRT),
    40: Operator(1, Op.SINH),
    41: Operator(1, Op.SIN),
    42: Operator(1, Op.LOG10),
    43: Operator(1, Op.LOG),
    44: Operator(1, Op.EXP),
    45: Operator(1, Op.COSH),
    46: Operator(1, Op.COS),
    47: Operator(1, Op.ATANH),
    48: Operator(2, Op.ATAN2),
    49: Operator(1, Op.ATAN),
    50: Operator(1, Op.ASINH),
    51: Operator(1, Op.ASIN),
    52: Operator(1, Op.ACOSH),
    53: Operator(1, Op.ACOS),
    54: Operator(LISTED, Op.SUM),
    55: Operator(2, _quotient),
    56: Operator(2, _significant),
    57: Operator(2, _rounded),
    58: Operator(2, _truncated),
    59: Operator(LISTED, _count),
    60: Operator(LISTED, _number_of),
    62: Operator(2, Op.LE),  # atleast, which like the next five compares a number with a count
    63: Operator(2, _swapped(Op.LE)),  # atmost
    66: Operator(2, Op.EQ),  # exactly
    67: Operator(2, _swapped(Op.LT)),  # not atleast
    68: Operator(2, Op.LT),  # not atmost
    69: Operator(2, Op.NE),  # not exactly
    64: Operator(SLOPES, _piecewise_linear),
    70: Operator(LISTED, _all),
    71: Operator(LISTED, _any),
    72: Operator(3, Op.SELECT),  # an implication with an `else`
    73: Operator(2, _equivalent),
    76: Operator(2, Op.POW),  # with a constant exponent
    77: Operator(1, Op.SQUARE),
    78: Operator(2, Op.POW),  # with a constant base
}
# These work on strings, or belong to constraint programming.
REFUSED = {61: "numberof on strings", 65: "if on strings", 74: "alldiff", 75: "not alldiff"}
