"""CasADi's operations on scalars, which SX and MX share, as those of the importer."""

from typing import NamedTuple

import casadi
import numpy as np

from jaxsqp.importer import Graph, Op

# CasADi's name for each of its operations, such as "OP_SIN".
NAMES = {getattr(casadi, name): name for name in dir(casadi) if name.startswith("OP_")}
# The constants that the formulas below need. They follow the operands, so that they are counted from the end.
CONSTANTS = (2.0, 1.0, 0.0)
TWO, ONE, ZERO = -3, -2, -1


class Formula(NamedTuple):
    """`operands` are places in the list of CasADi's operands and then `CONSTANTS`."""

    operation: Op
    operands: tuple[int, ...]


_UNARY = (
    "NEG SQRT EXP EXPM1 LOG LOG1P SIN COS TAN ASIN ACOS ATAN SINH COSH TANH ASINH ACOSH ATANH ERF ERFINV SIGN "
    "FLOOR CEIL NOT"
)
_BINARY = "ADD SUB MUL DIV POW ATAN2 HYPOT FMOD REMAINDER COPYSIGN LT LE EQ NE AND OR"
FORMULAS = {
    **{f"OP_{name}": Formula(Op[name], (0,)) for name in _UNARY.split()},
    **{f"OP_{name}": Formula(Op[name], (0, 1)) for name in _BINARY.split()},
    "OP_SQ": Formula(Op.SQUARE, (0,)),
    "OP_FABS": Formula(Op.ABS, (0,)),
    "OP_TWICE": Formula(Op.MUL, (TWO, 0)),
    "OP_INV": Formula(Op.DIV, (ONE, 0)),
    "OP_CONSTPOW": Formula(Op.POW, (0, 1)),
    "OP_FMIN": Formula(Op.MIN, (0, 1)),
    "OP_FMAX": Formula(Op.MAX, (0, 1)),
    "OP_IF_ELSE_ZERO": Formula(Op.SELECT, (0, 1, ZERO)),
}
# The value of these is their first operand. What they print or check is left out.
IDENTITIES = {"OP_ASSIGN", "OP_LIFT", "OP_PRINTME", "OP_MONITOR", "OP_DUMP", "OP_ASSERTION"}


def with_whole_selections(graph: Graph) -> Graph:
    """CasADi writes `if_else(c, a, b)` as (c ? a : 0) + (!c ? b : 0). Presolve knows a kink only in c ? a : b."""

    def operand(nodes: np.ndarray, slot: int) -> np.ndarray:
        return graph.operands[graph.starts[nodes] + slot]

    is_half = graph.operations == Op.SELECT
    otherwise = operand(np.flatnonzero(is_half), 2)
    is_half[is_half] = (graph.operations[otherwise] == Op.CONSTANT) & (graph.constants[otherwise] == 0)
    sums = np.flatnonzero(graph.operations == Op.ADD)
    sums = sums[is_half[operand(sums, 0)] & is_half[operand(sums, 1)]]
    sums = sums[graph.operations[operand(operand(sums, 1), 0)] == Op.NOT]
    sums = sums[operand(operand(operand(sums, 1), 0), 0) == operand(operand(sums, 0), 0)]
    if not sums.size:
        return graph

    first, second = operand(sums, 0), operand(sums, 1)
    operations = graph.operations.copy()
    operations[sums] = Op.SELECT
    kept = np.delete(np.arange(graph.operands.size), graph.edges_of(sums))
    readers = np.concatenate([graph.readers()[kept], sums, sums, sums])
    operands = np.concatenate([graph.operands[kept], operand(first, 0), operand(first, 1), operand(second, 1)])
    weights = np.append(graph.weights[kept], np.ones(3 * sums.size))
    return graph._replace(operations=operations).with_edges(readers, operands, weights)
