"""The operations of a graph, and what each computes."""

import enum
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Op(enum.IntEnum):
    """A condition has the value 1 or 0, and an operand counts as true unless it is 0."""

    INPUT = 0
    CONSTANT = enum.auto()

    # These take any number of operands. A sum multiplies each by its weight.
    SUM = enum.auto()
    MIN = enum.auto()
    MAX = enum.auto()

    ADD = enum.auto()
    SUB = enum.auto()
    MUL = enum.auto()
    DIV = enum.auto()
    POW = enum.auto()
    ATAN2 = enum.auto()
    HYPOT = enum.auto()
    FMOD = enum.auto()
    REMAINDER = enum.auto()
    COPYSIGN = enum.auto()

    NEG = enum.auto()
    SQUARE = enum.auto()
    SQRT = enum.auto()
    EXP = enum.auto()
    EXPM1 = enum.auto()
    LOG = enum.auto()
    LOG1P = enum.auto()
    LOG10 = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    TAN = enum.auto()
    ASIN = enum.auto()
    ACOS = enum.auto()
    ATAN = enum.auto()
    SINH = enum.auto()
    COSH = enum.auto()
    TANH = enum.auto()
    ASINH = enum.auto()
    ACOSH = enum.auto()
    ATANH = enum.auto()
    ERF = enum.auto()
    ERFINV = enum.auto()
    ABS = enum.auto()
    SIGN = enum.auto()
    FLOOR = enum.auto()
    CEIL = enum.auto()
    TRUNC = enum.auto()
    STOP_GRADIENT = enum.auto()

    LT = enum.auto()
    LE = enum.auto()
    EQ = enum.auto()
    NE = enum.auto()
    AND = enum.auto()
    OR = enum.auto()
    NOT = enum.auto()
    # Its operands are a condition, the value if that holds, and the value if not.
    SELECT = enum.auto()

    # The node's constant is the exponent.
    INTEGER_POW = enum.auto()
    # A call has no value. Its constant is its place in `Graph.callees`, and its operands are its arguments' entries.
    CALL = enum.auto()
    # Its operand is a call, and its constant is its place among all the entries of that call's results.
    RESULT = enum.auto()


def _copysign(magnitude: Array, sign: Array) -> Array:
    """JAX's own reads the sign's bit, which would keep the formula out of the elements."""
    return jnp.where(sign < 0, -1, 1) * lax.abs(magnitude)


def _remainder(dividend: Array, divisor: Array) -> Array:
    """IEEE 754's, whose quotient is the nearest integer."""
    return dividend - divisor * lax.round(dividend / divisor, lax.RoundingMethod.TO_NEAREST_EVEN)


FORMULAS: dict[Op, Callable[..., Any]] = {
    Op.MIN: lax.min,
    Op.MAX: lax.max,
    Op.ADD: lax.add,
    Op.SUB: lax.sub,
    Op.MUL: lax.mul,
    Op.DIV: lax.div,
    Op.POW: lax.pow,
    Op.ATAN2: lax.atan2,
    Op.HYPOT: jnp.hypot,
    Op.FMOD: lax.rem,
    Op.REMAINDER: _remainder,
    Op.COPYSIGN: _copysign,
    Op.NEG: lax.neg,
    Op.SQUARE: lambda value: lax.integer_pow(value, 2),
    Op.SQRT: lax.sqrt,
    Op.EXP: lax.exp,
    Op.EXPM1: lax.expm1,
    Op.LOG: lax.log,
    Op.LOG1P: lax.log1p,
    Op.LOG10: jnp.log10,
    Op.SIN: lax.sin,
    Op.COS: lax.cos,
    Op.TAN: lax.tan,
    Op.ASIN: lax.asin,
    Op.ACOS: lax.acos,
    Op.ATAN: lax.atan,
    Op.SINH: lax.sinh,
    Op.COSH: lax.cosh,
    Op.TANH: lax.tanh,
    Op.ASINH: lax.asinh,
    Op.ACOSH: lax.acosh,
    Op.ATANH: lax.atanh,
    Op.ERF: lax.erf,
    Op.ERFINV: lax.erf_inv,
    Op.ABS: lax.abs,
    Op.SIGN: lax.sign,
    Op.FLOOR: lax.floor,
    Op.CEIL: lax.ceil,
    Op.TRUNC: jnp.trunc,
    Op.STOP_GRADIENT: lax.stop_gradient,
    Op.LT: lax.lt,
    Op.LE: lax.le,
    Op.EQ: lax.eq,
    Op.NE: lax.ne,
    Op.AND: lax.bitwise_and,
    Op.OR: lax.bitwise_or,
    Op.NOT: lax.bitwise_not,
    Op.SELECT: jnp.where,
}


def among(*operations: Op) -> np.ndarray:
    """A table, to be indexed with an array of operations, that says which are among these."""
    return np.isin(np.arange(len(Op)), operations)


IS_LOGICAL = among(Op.AND, Op.OR, Op.NOT)
# These have no derivative.
IS_FLAT = IS_LOGICAL | among(Op.LT, Op.LE, Op.EQ, Op.NE, Op.SIGN, Op.FLOOR, Op.CEIL, Op.TRUNC, Op.STOP_GRADIENT)
# For some finite operands, the value or the slope of these is infinite or NaN.
IS_PARTIAL = (
    among(Op.DIV, Op.POW, Op.ATAN2, Op.HYPOT, Op.FMOD, Op.REMAINDER, Op.SQRT, Op.LOG, Op.LOG1P, Op.LOG10)
    | among(Op.ASIN, Op.ACOS, Op.ACOSH, Op.ATANH, Op.ERFINV)
    | among(Op.EXP, Op.EXPM1, Op.SINH, Op.COSH)
)
