"""Writing a problem as an .nl file, in text or in binary, with no part of jaxsqp."""

import dataclasses
import itertools
import math
import struct
from collections.abc import Iterator
from typing import Any

# A number, a variable as ("v", index), or an operator as (code, *operands).
Expression = Any
Linear = dict[int, float]
Limits = tuple[float, float]
# A letter, which may be empty, and then its fields.
Record = tuple[Any, ...]

FREE = (-math.inf, math.inf)
PIECEWISE = 64
LISTS = (11, 12, 54, 59, 60, 70, 71)


@dataclasses.dataclass
class Function:
    """An expression plus a linear part. `limits` are a constraint's, and `is_maximised` is an objective's."""

    expression: Expression = 0.0
    linear: Linear = dataclasses.field(default_factory=dict)
    limits: Limits = FREE
    is_maximised: bool = False


@dataclasses.dataclass
class Problem:
    """The `defined` variables are numbered after the others. `suffixes` are the variables'."""

    x0: list[float]
    objectives: list[Function] = dataclasses.field(default_factory=list)
    constraints: list[Function] = dataclasses.field(default_factory=list)
    defined: list[Function] = dataclasses.field(default_factory=list)
    bounds: dict[int, Limits] = dataclasses.field(default_factory=dict)
    duals: Linear = dataclasses.field(default_factory=dict)
    suffixes: dict[str, Linear] = dataclasses.field(default_factory=dict)


def text(problem: Problem) -> bytes:
    lines = [_header(problem, "g", 0)]
    for letter, *fields in _records(problem):
        gap = " " * (letter.isdigit() and bool(fields))
        lines.append(f"{letter}{gap}{' '.join(map(str, fields))}\n")
    return "".join(lines).encode()


def binary(problem: Problem, order: str = "<", has_short_codes: bool = False) -> bytes:
    def packed(letter: str, field: Any) -> bytes:
        if isinstance(field, str):
            return struct.pack(f"{order}i", len(field)) + field.encode()
        is_short = letter == "s" or (letter == "o" and has_short_codes)
        return struct.pack(order + ("d" if isinstance(field, float) else "h" if is_short else "i"), field)

    parts = [_header(problem, "z" if has_short_codes else "b", 1 if order == "<" else 2).encode()]
    for letter, *fields in _records(problem):
        parts += [letter.encode(), *(packed(letter, field) for field in fields)]
    return b"".join(parts)


def _header(problem: Problem, letter: str, arithmetic: int) -> str:
    n, m, objectives = len(problem.x0), len(problem.constraints), len(problem.objectives)
    nonzeros = [sum(len(each.linear) for each in group) for group in (problem.constraints, problem.objectives)]
    lines = [
        f"{letter}3 1 1 0",
        f" {n} {m} {objectives} 0 0",
        f" {m} {objectives}",
        " 0 0",
        f" {n} {n} {n}",
        f" 0 0 {arithmetic} 1",
        " 0 0 0 0 0",
        f" {nonzeros[0]} {nonzeros[1]}",
        " 0 0",
        f" {len(problem.defined)} 0 0 0 0",
    ]
    return "".join(f"{line}\n" for line in lines)


def _records(problem: Problem) -> Iterator[Record]:
    """In Pyomo's order, but with the bounds last, so that every part of the file is needed."""
    n = len(problem.x0)
    for name, values in problem.suffixes.items():
        is_real = any(isinstance(value, float) for value in values.values())
        yield "S", 4 * is_real, len(values), name
        yield from _entries(values) if is_real else (("", *entry) for entry in values.items())
    for index, each in enumerate(problem.defined, n):
        yield from (("V", index, len(each.linear), 0), *_entries(each.linear), *_terms(each.expression))
    for index, each in enumerate(problem.constraints):
        yield from (("C", index), *_terms(each.expression))
    for index, each in enumerate(problem.objectives):
        yield from (("O", index, int(each.is_maximised)), *_terms(each.expression))
    if problem.duals:
        yield from (("d", len(problem.duals)), *_entries(problem.duals))
    yield from (("x", n), *_entries(dict(enumerate(problem.x0))))
    if problem.constraints:
        yield from (("r",), *(_limits(*each.limits) for each in problem.constraints))
    lengths = [0] * n
    for index in itertools.chain.from_iterable(each.linear for each in problem.constraints):
        lengths[index] += 1
    yield from (("k", n - 1), *(("", end) for end in itertools.accumulate(lengths[:-1])))
    for letter, group in (("J", problem.constraints), ("G", problem.objectives)):
        for index, each in enumerate(group):
            yield from ((letter, index, len(each.linear)), *_entries(each.linear)) if each.linear else ()
    yield from (("b",), *(_limits(*problem.bounds.get(index, FREE)) for index in range(n)))


def _entries(values: Linear) -> list[Record]:
    return [("", index, float(value)) for index, value in values.items()]


def _limits(lower: float, upper: float) -> Record:
    if lower == upper:
        return "4", float(lower)
    kind = 1 * math.isinf(lower) + 2 * math.isinf(upper)
    return str(kind), *(float(side) for side in (lower, upper) if math.isfinite(side))


def _terms(expression: Expression) -> Iterator[Record]:
    waiting = [expression]
    while waiting:
        term = waiting.pop()
        if not isinstance(term, tuple):
            yield "n" if isinstance(term, float) else "s" if abs(term) < 2**15 else "l", term
        elif term[0] == "v":
            yield term
        else:
            code, *operands = term
            yield "o", code
            if code in (*LISTS, PIECEWISE):
                yield "", len(operands) // 2 if code == PIECEWISE else len(operands)
            waiting += reversed(operands)
