"""Exponentials, logarithms, sines and cosines in plain arithmetic, so that they run in lanes.

Each reduces its argument to a short interval, in the way of Cody and Waite (1980), and sums a Taylor series there.
They are right to a few units in the last place. In this process a float32 is computed as a float64 and rounded. An
object file computes it as a float32, and C calls its own library.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler.ir import FLOAT64, Product, Value


class _Format(NamedTuple):
    """What the functions need of float32 or float64. Each series ends where its terms fall below the rounding.

    Attributes:
        integer: the dtype of its bits.
        digits, bias: how many bits its fraction has, and what is added to its exponent.
        log_2, half_pi: as sums, whose leading terms end in enough zeros that their products with an integer are exact.
        largest_angle: beyond this, reducing an angle takes more digits of π, and the C library does it.
        largest_power: e^x is infinite above this, and zero below its negative.
        large_power: e^x is finite up to here, and has long been equal to e^x − 1.
    """

    integer: np.dtype
    digits: int
    bias: int
    log_2: tuple[float, ...]
    half_pi: tuple[float, ...]
    largest_angle: float
    largest_power: int
    large_power: int
    exp_terms: int
    log_terms: int
    sine_terms: int


def _from_hex(text: str) -> tuple[float, ...]:
    return tuple(map(float.fromhex, text.split()))


_FORMATS = {
    FLOAT64: _Format(
        integer=np.dtype(np.int64),
        digits=52,
        bias=1023,
        log_2=_from_hex("0x1.62e42feep-1 0x1.a39ef35793c76p-33"),
        half_pi=_from_hex("0x1.921fb544p+0 0x1.0b4611a6p-34 0x1.3198a2e037073p-69"),
        largest_angle=1e5,
        largest_power=750,
        large_power=700,
        exp_terms=14,
        log_terms=11,
        sine_terms=9,
    ),
    np.dtype(np.float32): _Format(
        integer=np.dtype(np.int32),
        digits=23,
        bias=127,
        log_2=_from_hex("0x1.62e4p-1 0x1.7f7d1cp-20"),
        half_pi=_from_hex("0x1.922p+0 -0x1.2afp-18 0x1.0b48p-34 -0x1.ee59dap-50"),
        largest_angle=1500,
        largest_power=105,
        large_power=80,
        exp_terms=8,
        log_terms=5,
        sine_terms=6,
    ),
}

Function = Callable[[Value], Value]


def _for_product(function: Function) -> Function:
    @functools.wraps(function)
    def chosen(x: Value) -> Value:
        if x.builder.product is Product.C_SOURCE:
            return x.builder.call(function.__name__, x)
        return function(x if x.builder.product is Product.OBJECT_FILE else x.astype(FLOAT64)).astype(x.dtype)

    return chosen


def horner(x: Value, coefficients: Sequence[Any]) -> Value:
    """The polynomial with these coefficients, the constant one first."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _bits(number: float, dtype: np.dtype) -> int:
    return int(dtype.type(number).view(_FORMATS[dtype].integer))


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """The nearest integer k to x / period, and x − k·period."""
    form = _FORMATS[x.dtype]
    # Adding this rounds a number to an integer, which is then in the low bits of the sum.
    rounder = 1.5 * 2**form.digits
    shifted = x * (1 / sum(period)) + rounder
    multiple = shifted - rounder
    for part in period:
        x = x - multiple * part
    return shifted.view(form.integer) - _bits(rounder, x.dtype), x


def _exponential(x: Value) -> tuple[Value, Value, Value]:
    """e^x = (1 + first)·second·third. The power of two comes in halves, so that neither leaves the range."""
    form = _FORMATS[x.dtype]
    limit = form.largest_power
    power, rest = _reduced((x < -limit).select(-limit, (x > limit).select(limit, x)), form.log_2)
    series = rest + rest * rest * horner(rest, [1 / math.factorial(k) for k in range(2, form.exp_terms)])
    half = power >> 1
    return series, *(((part + form.bias) << form.digits).view(x.dtype) for part in (half, power - half))


@_for_product
def exp(x: Value) -> Value:
    series, first, second = _exponential(x)
    return (series + 1) * first * second


@_for_product
def expm1(x: Value) -> Value:
    series, first, second = _exponential(x)
    scale, is_large = first * second, x > _FORMATS[x.dtype].large_power
    return x.equals(0).select(x, is_large.select((series + 1) * first * second, series * scale + (scale - 1)))


@_for_product
def tanh(x: Value) -> Value:
    grown = expm1(2 * (abs(x) > 20).select(20, abs(x)))
    return x.builder.instruction("copysign", x.dtype, (grown / (grown + 2), x))


@_for_product
def log(x: Value) -> Value:
    form = _FORMATS[x.dtype]
    tiny = x < np.finfo(x.dtype).tiny
    bits = tiny.select(x * 2.0**54, x).view(form.integer)
    # x = 2^power·(1 + f), with 1 + f between √½ and √2.
    power = (bits - _bits(0.5**0.5, x.dtype)) >> form.digits
    f = (bits - (power << form.digits)).view(x.dtype) - 1
    s = f / (2 + f)
    # log(1 + f) = 2·artanh(s), and 2s = f − s·f.
    series = f - s * (f - s * s * horner(s * s, [2 / (2 * k + 1) for k in range(1, form.log_terms)]))
    multiple = tiny.select(power - 54, power).astype(np.int32).astype(x.dtype)
    result = multiple * form.log_2[0] + (multiple * form.log_2[1] + series)
    return ((x > 0) & (x < np.inf)).select(result, x.equals(0).select(-np.inf, (x < 0).select(np.nan, x)))


@_for_product
def log1p(x: Value) -> Value:
    """The logarithm of the rounded sum, corrected to first order for what the rounding lost."""
    total = 1 + x
    corrected = log(total) + ((total > 0) & (total < np.inf)).select((x - (total - 1)) / total, 0)
    return x.equals(0).select(x, corrected)


def _sine(x: Value, quarter_turns: int, name: str) -> Value:
    form = _FORMATS[x.dtype]
    quadrant, rest = _reduced(x, form.half_pi)
    quadrant, square, terms = quadrant + quarter_turns, rest * rest, range(form.sine_terms)
    sine = rest + rest * square * horner(square, [(-1) ** k / math.factorial(2 * k + 1) for k in terms[1:]])
    cosine = horner(square, [(-1) ** k / math.factorial(2 * k) for k in terms])
    sign = (quadrant & 2) << 8 * x.dtype.itemsize - 2
    result = ((quadrant & 1).equals(0).select(sine, cosine).view(form.integer) ^ sign).view(x.dtype)
    large = abs(x) > form.largest_angle
    if large.op == "constant":
        return x.builder.call(name, x) if large.detail else result
    return x.builder.instruction("call_where", x.dtype, (large, x, result), name)


@_for_product
def sin(x: Value) -> Value:
    return x.equals(0).select(x, _sine(x, 0, "sin"))


@_for_product
def cos(x: Value) -> Value:
    return _sine(x, 1, "cos")


@_for_product
def tan(x: Value) -> Value:
    return sin(x) / cos(x)
