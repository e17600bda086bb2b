"""Exponentials, logarithms, sines and cosines in plain arithmetic, so that they run in lanes.

Each reduces its argument to a short interval, in the way of Cody and Waite (1980), and sums a Taylor series there.
They are right to a few units in the last place. A float32 is computed as a float64 and rounded.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsqp.compiler.ir import FLOAT64, INDEX, Value

# Adding this rounds a number to an integer, which is then in the low bits of the sum.
ROUNDER = 1.5 * 2**52
# log 2 and π/2 as sums, whose leading terms end in enough zeros that their products with an integer are exact.
LOG_2 = (float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33"))
HALF_PI = (float.fromhex("0x1.921fb544p+0"), float.fromhex("0x1.0b4611a6p-34"), float.fromhex("0x1.3198a2e037073p-69"))
# Beyond this, reducing an angle takes more digits of π, and the C library does it.
LARGEST_ANGLE = 1e5

Function = Callable[[Value], Value]


def _in_float64(function: Function) -> Function:
    return functools.wraps(function)(lambda x: function(x.astype(FLOAT64)).astype(x.dtype))


def horner(x: Value, coefficients: Sequence[Any]) -> Value:
    """The polynomial with these coefficients, the constant one first."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """The nearest integer k to x / period, and x − k·period."""
    shifted = x * (1 / sum(period)) + ROUNDER
    multiple = shifted - ROUNDER
    for part in period:
        x = x - multiple * part
    return shifted.view(INDEX) - int(np.float64(ROUNDER).view(INDEX)), x


def _exponential(x: Value) -> tuple[Value, Value, Value]:
    """e^x = (1 + first)·second·third. The power of two comes in halves, so that neither leaves the range."""
    power, rest = _reduced((x < -750).select(-750, (x > 750).select(750, x)), LOG_2)
    series = rest + rest * rest * horner(rest, [1 / math.factorial(k) for k in range(2, 14)])
    half = power >> 1
    return series, *(((part + 1023) << 52).view(FLOAT64) for part in (half, power - half))


@_in_float64
def exp(x: Value) -> Value:
    series, first, second = _exponential(x)
    return (series + 1) * first * second


@_in_float64
def expm1(x: Value) -> Value:
    series, first, second = _exponential(x)
    scale = first * second
    return x.equals(0).select(x, (x > 700).select((series + 1) * first * second, series * scale + (scale - 1)))


@_in_float64
def tanh(x: Value) -> Value:
    grown = expm1(2 * (abs(x) > 20).select(20, abs(x)))
    return x.builder.instruction("copysign", x.dtype, (grown / (grown + 2), x))


@_in_float64
def log(x: Value) -> Value:
    tiny = x < np.finfo(FLOAT64).tiny
    bits = tiny.select(x * 2.0**54, x).view(INDEX)
    # x = 2^power·(1 + f), with 1 + f between √½ and √2.
    power = (bits - int(np.float64(0.5**0.5).view(INDEX))) >> 52
    f = (bits - (power << 52)).view(FLOAT64) - 1
    s = f / (2 + f)
    # log(1 + f) = 2·artanh(s), and 2s = f − s·f.
    series = f - s * (f - s * s * horner(s * s, [2 / (2 * k + 1) for k in range(1, 11)]))
    multiple = tiny.select(power - 54, power).astype(np.int32).astype(FLOAT64)
    result = multiple * LOG_2[0] + (multiple * LOG_2[1] + series)
    return ((x > 0) & (x < np.inf)).select(result, x.equals(0).select(-np.inf, (x < 0).select(np.nan, x)))


@_in_float64
def log1p(x: Value) -> Value:
    """The logarithm of the rounded sum, corrected to first order for what the rounding lost."""
    total = 1 + x
    corrected = log(total) + ((total > 0) & (total < np.inf)).select((x - (total - 1)) / total, 0)
    return x.equals(0).select(x, corrected)


def _sine(x: Value, quarter_turns: int, name: str) -> Value:
    quadrant, rest = _reduced(x, HALF_PI)
    quadrant, square = quadrant + quarter_turns, rest * rest
    sine = rest + rest * square * horner(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    cosine = horner(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    result = ((quadrant & 1).equals(0).select(sine, cosine).view(INDEX) ^ ((quadrant & 2) << 62)).view(FLOAT64)
    large = abs(x) > LARGEST_ANGLE
    if large.op == "constant":
        return x.builder.call(name, x) if large.detail else result
    return x.builder.instruction("call_where", FLOAT64, (large, x, result), name)


@_in_float64
def sin(x: Value) -> Value:
    return x.equals(0).select(x, _sine(x, 0, "sin"))


@_in_float64
def cos(x: Value) -> Value:
    return _sine(x, 1, "cos")


@_in_float64
def tan(x: Value) -> Value:
    return sin(x) / cos(x)
