"""Random problems with every operator, and their values by Python's own arithmetic."""

import decimal
import itertools
import math
import operator
import random
from collections.abc import Callable
from typing import Any

from bench.fuzz.nl.files import FREE, LISTS, PIECEWISE, Expression, Function, Limits, Linear, Problem


def _to_places(rounding: str) -> Callable[[float, float], float]:
    return lambda a, places: float(decimal.Decimal(a).quantize(decimal.Decimal(1).scaleb(-int(places)), rounding))


def _piecewise_linear(*operands: float) -> float:
    """The integral of the slope, from zero to the argument."""
    *numbers, u = operands
    pieces = zip(numbers[::2], itertools.pairwise([-math.inf, *numbers[1::2], math.inf]), strict=True)
    return sum(slope * (min(max(u, start), end) - min(max(0, start), end)) for slope, (start, end) in pieces)


_NAMES = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan2 atan asinh asin acosh acos".split()
# For each code, the kinds of its operands and its meaning. An operand is a number, a truth or a whole constant.
# A list takes its kind several times.
NUMERIC: dict[int, tuple[str, Callable[..., Any]]] = {
    0: ("nn", operator.add),
    1: ("nn", operator.sub),
    2: ("nn", operator.mul),
    3: ("nn", operator.truediv),
    4: ("nn", math.fmod),
    5: ("nn", math.pow),
    6: ("nn", lambda a, b: max(a - b, 0)),
    11: ("n", lambda *each: min(each)),
    12: ("n", lambda *each: max(each)),
    13: ("n", math.floor),
    14: ("n", math.ceil),
    15: ("n", abs),
    16: ("n", operator.neg),
    35: ("tnn", lambda condition, a, b: a if condition else b),
    **{code: ("nn" if name == "atan2" else "n", getattr(math, name)) for code, name in enumerate(_NAMES, 37)},
    54: ("n", lambda *each: sum(each)),
    55: ("nn", lambda a, b: math.trunc(a / b)),
    56: ("nw", lambda a, digits: float(decimal.Context(int(digits), decimal.ROUND_HALF_UP).create_decimal(a))),
    57: ("nw", _to_places(decimal.ROUND_HALF_UP)),
    58: ("nw", _to_places(decimal.ROUND_DOWN)),
    59: ("t", lambda *each: sum(map(bool, each))),
    60: ("n", lambda value, *others: others.count(value)),
    PIECEWISE: ("n", _piecewise_linear),
    76: ("nw", math.pow),
    77: ("n", lambda a: a * a),
    78: ("wn", math.pow),
}
LOGICAL: dict[int, tuple[str, Callable[..., Any]]] = {
    20: ("tt", lambda a, b: bool(a or b)),
    21: ("tt", lambda a, b: bool(a and b)),
    22: ("nn", operator.lt),
    23: ("nn", operator.le),
    24: ("nn", operator.eq),
    28: ("nn", operator.ge),
    29: ("nn", operator.gt),
    30: ("nn", operator.ne),
    34: ("t", operator.not_),
    62: ("wn", lambda least, count: count >= least),
    63: ("wn", lambda most, count: count <= most),
    66: ("wn", lambda exact, count: count == exact),
    67: ("wn", lambda least, count: not count >= least),
    68: ("wn", lambda most, count: not count <= most),
    69: ("wn", lambda exact, count: count != exact),
    70: ("t", lambda *each: all(each)),
    71: ("t", lambda *each: any(each)),
    72: ("ttt", lambda condition, a, b: a if condition else b),
    73: ("tt", lambda a, b: bool(a) == bool(b)),
}
OPERATORS = NUMERIC | LOGICAL


def values(problem: Problem, x: list[float], noise: float = 0.0) -> list[float]:
    """Those of the objectives, and then of the constraints. One is NaN if any part of it is undefined.

    With `noise`, each operand is off by up to that share, which shows whether a value is sensitive to rounding.
    """
    variables, generator = list(x), random.Random(0)

    def of_expression(term: Expression) -> float:
        if not isinstance(term, tuple):
            return term
        if term[0] == "v":
            return variables[term[1]]
        operands = list(map(of_expression, term[1:]))
        if noise:
            kinds = OPERATORS[term[0]][0].ljust(len(operands), "n")
            operands = [
                a * (1 + generator.uniform(-noise, noise) * (kind == "n"))
                for a, kind in zip(operands, kinds, strict=True)
            ]
        try:
            return float(OPERATORS[term[0]][1](*operands)) if all(map(math.isfinite, operands)) else math.nan
        except (ArithmeticError, ValueError):
            return math.nan

    def of_function(function: Function) -> float:
        return of_expression(function.expression) + sum(a * variables[j] for j, a in function.linear.items())

    for each in problem.defined:
        variables.append(of_function(each))
    return list(map(of_function, [*problem.objectives, *problem.constraints]))


def random_problem(seed: int, steps: int) -> Problem:
    """Each function has about `steps` operators at most."""
    generator = random.Random(seed)
    choose, between = generator.choice, generator.randint
    n, m, n_defined = between(1, 5), between(0, 4), between(0, 3)

    def number() -> float:
        return generator.uniform(-2, 2)

    def expression(kind: str, size: int, known: int) -> Expression:
        if kind == "w":
            return between(1, 3)
        if kind == "n" and size < 1:
            return choose([number(), choose([-1, 0, 2, 70_000]), *[("v", between(0, known - 1))] * 4])
        if size < 1:
            return choose([22, 29]), expression("n", 0, known), number()
        code = choose(list(NUMERIC if kind == "n" else LOGICAL))
        kinds = OPERATORS[code][0] * (between(1, 4) if code in LISTS else 1)
        operands = [expression(each, (size - 1) // len(kinds), known) for each in kinds]
        if code == PIECEWISE:
            breakpoints = sorted(number() for _ in range(between(1, 4)))
            operands[:0] = [number(), *(each for point in breakpoints for each in (point, number()))]
        return code, *operands

    def entries(size: int) -> Linear:
        return {index: choose([0.0, number()]) for index in sorted(generator.sample(range(size), between(0, size)))}

    def limits() -> Limits:
        lower, upper = sorted([number(), number()])
        return choose([FREE, (lower, upper), (lower, lower), (lower, math.inf), (-math.inf, upper)])

    def function(known: int) -> Function:
        return Function(expression("n", between(0, steps), known), entries(n), limits(), choose([False, True]))

    return Problem(
        x0=[number() for _ in range(n)],
        defined=[function(n + index) for index in range(n_defined)],
        objectives=[function(n + n_defined) for _ in range(between(0, 2))],
        constraints=[function(n + n_defined) for _ in range(m)],
        bounds={index: limits() for index in range(n)},
        duals=entries(m),
        suffixes={"priority": {0: between(1, 9)}, "scaling_factor": {n - 1: number()}},
    )
