"""Bounds on each entry of each array, by interval arithmetic, as far as they are needed to know a sign.

A lifted kink may exceed the kink as written, so an interval is left open on that side.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.folding import compact, fold, moved
from jaxsqp.jaxpr.types import is_plain
from jaxsqp.jaxpr.walk import calls_host, carries_of
from jaxsqp.jaxpr.windows import places_of
from jaxsqp.presolve.program import Node, Step, steps_before
from jaxsqp.presolve.spellings import exponent_of


class Interval(NamedTuple):
    """Both sides broadcast to the array's shape. A NaN says nothing."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def may_be_positive(self) -> np.ndarray:
        return ~(self.upper <= 0)

    @property
    def may_be_negative(self) -> np.ndarray:
        return ~(self.lower >= 0)

    @property
    def crosses_zero(self) -> np.ndarray:
        return self.may_be_positive & self.may_be_negative

    @property
    def negated(self) -> "Interval":
        return Interval(-self.upper, -self.lower)


_INFINITY = np.asarray(np.inf)
ANY = Interval(-_INFINITY, _INFINITY)
_NOT_NEGATIVE = Interval(np.asarray(0.0), _INFINITY)

# Functions that never fall, on their domains.
INCREASING: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in "exp exp2 expm1 sinh tanh cbrt".split()},
    "log": lambda u: np.log(np.maximum(u, 0)),
    "log2": lambda u: np.log2(np.maximum(u, 0)),
    "log1p": lambda u: np.log1p(np.maximum(u, -1)),
    "sqrt": lambda u: np.sqrt(np.maximum(u, 0)),
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "logistic": lambda u: (1 + np.tanh(u / 2)) / 2,
    "erf": np.vectorize(math.erf, otypes=[float]),
}
# Each entry of a result is a sum of entries of the float operands, with no weights.
SUMS = primitives.MOVES | {"reduce_sum", "cumsum", "gather", "dynamic_slice", "dynamic_update_slice", "scatter-add"}


class Intervals:
    """For all of a program, its scans' bodies included.

    Attributes:
        has_read_bounds: whether an answer so far has depended on the bounds of x.
    """

    def __init__(self, known: Mapping[Node, Any] | None = None, bounds: tuple[Node, Interval] | None = None) -> None:
        self._known, self._bounds = known or {}, bounds
        self._values: dict[Node, np.ndarray | None] = {}
        self._intervals: dict[Node, Interval] = {}
        self._outer: dict[Node, tuple[Step, int]] = {}
        self.has_read_bounds = False

    def enter(self, scan: Step) -> None:
        """Let the inputs of its body take what is known of its operands."""
        self._outer |= {node: (scan, place) for place, node in enumerate(scan.body.inputs)}

    def value(self, node: Node) -> np.ndarray | None:
        """Its entries, if they are known now."""
        if node.varies or not is_plain(node.aval):
            return None
        if node.step is None and node not in self._values:
            self._values[node] = self._value_of_input(node)
        for step in steps_before([node], lambda each: each not in self._values):
            operands: list[Any] = list(map(self.value, step.operands))
            is_known = all(each is not None for each in operands) and not calls_host(step.equation)
            is_known &= all(is_plain(result.aval) for result in step.results)
            found = fold(step.equation, operands) if is_known else [None] * len(step.results)
            self._values.update(zip(step.results, found, strict=True))
        return self._values[node]

    def _value_of_input(self, node: Node) -> np.ndarray | None:
        if node in self._outer:
            scan, place = self._outer[node]
            return self.value(scan.operands[place]) if place < carries_of(scan.equation).start else None
        value = self._known.get(node, node.value)
        return None if value is None else np.asarray(value, node.aval.dtype)

    def of(self, node: Node) -> Interval:
        if node not in self._intervals and (value := self.value(node)) is not None:
            self._intervals[node] = Interval(*[compact(value).astype(float)] * 2)
        if node not in self._intervals and node.step is None:
            self._intervals[node] = self._of_input(node)

        # Data are looked at only if a rule asks for them, since most sums with x are unbounded anyway.
        def is_open(each: Node) -> bool:
            return each not in self._intervals and each.varies == node.varies and self.value(each) is None

        for step in steps_before([node], is_open):
            with np.errstate(all="ignore"):
                found = self._after(step) if is_plain(step.result.aval) else [ANY]
            self._intervals.update(zip(step.results, [*found, *[ANY] * len(step.results)], strict=False))
        return self._intervals[node]

    def _of_input(self, node: Node) -> Interval:
        if self._bounds is not None and node is self._bounds[0]:
            self.has_read_bounds = True
            return self._bounds[1]
        if node not in self._outer:
            return ANY
        scan, place = self._outer[node]
        carries, operand = carries_of(scan.equation), scan.operands[place]
        if place < carries.start:
            return self.of(operand)
        if place in carries or not operand.aval.size:
            return ANY
        lower, upper = self._spread(operand)
        return Interval(lower.min(axis=0), upper.max(axis=0))

    def _spread(self, node: Node) -> Interval:
        return Interval(*(np.broadcast_to(side, node.shape) for side in self.of(node)))

    def _after(self, step: Step) -> list[Interval]:
        name, operands = step.name, step.operands
        if name == "convert_element_type" and operands[0].aval.dtype == bool:
            return [Interval(np.asarray(0.0), np.asarray(1.0))]
        if not step.result.is_real:
            return []
        if (exponent := exponent_of(step.result)) is not None:
            return [_power(self.of(operands[0]), exponent)]
        if name in ("abs", "rsqrt", "pow") or (name == "dot_general" and operands[0] is operands[1]):
            is_gram = name == "dot_general" and len(step.result.shape) > len(step.params["dimension_numbers"][1][0])
            is_signed = name == "pow" and self.of(operands[0]).may_be_negative.any()
            return [ANY if is_gram or is_signed else _NOT_NEGATIVE]
        if name in INCREASING:
            lower, upper = map(INCREASING[name], self.of(operands[0]))
            return [Interval(lower, _INFINITY if name == "sqrt" else upper)]
        if name in ("sin", "cos"):
            return [Interval(np.asarray(-1.0), np.asarray(1.0))]
        if name in ("max", "min", "reduce_max", "reduce_min", "cummax", "cummin"):
            return [self._extreme(step)]
        if name == "select_n":
            lowers, uppers = zip(*map(self.of, operands[1:]), strict=True)
            return [Interval(functools.reduce(np.minimum, lowers), functools.reduce(np.maximum, uppers))]
        if any(self.of(operand) is ANY for operand in operands if operand.varies) and name not in primitives.MOVES:
            return []
        return self._arithmetic(step)

    def _arithmetic(self, step: Step) -> list[Interval]:
        name, operands = step.name, step.operands
        if name in SUMS:
            return self._sum(step)
        if name not in ("add", "sub", "neg", "mul", "div", "dot_general", "copy", "convert_element_type"):
            return []
        a, *others = map(self.of, operands)
        if not others:
            return [a.negated if name == "neg" else a]
        b = others[0].negated if name == "sub" else others[0]
        if name in ("add", "sub"):
            return [Interval(a.lower + b.lower, a.upper + b.upper)]
        if name == "dot_general":
            return [ANY if a.may_be_negative.any() or b.may_be_negative.any() else _NOT_NEGATIVE]
        return [_product(a, _power(b, -1) if name == "div" else b)]

    def _sum(self, step: Step) -> list[Interval]:
        if all(self.of(operand) is ANY for operand in step.operands if operand.is_real):
            return []
        indices = {operand: self.value(operand) for operand in step.operands if not operand.is_real}
        if any(each is None for each in indices.values()):
            return []
        sides = [
            [indices[each] if each in indices else self._spread(each)[k] for each in step.operands] for k in (0, 1)
        ]
        return list(map(Interval, *(fold(step.equation, side) for side in sides)))  # type: ignore[arg-type]

    def _extreme(self, step: Step) -> Interval:
        """A maximum is at least each argument that it surely has."""
        is_maximum = step.name.endswith("max")
        lowers = [self._spread(each).lower if is_maximum else -self._spread(each).upper for each in step.operands]
        lower = functools.reduce(np.maximum, lowers)
        if "axes" in step.params:
            lower = lower.max(axis=tuple(step.params["axes"]), initial=-np.inf)
        return Interval(lower, _INFINITY) if is_maximum else Interval(-_INFINITY, -lower)


def _product(a: Interval, b: Interval) -> Interval:
    """A side that is infinite stands for large numbers, whose products with zero are zero."""
    corners = [np.where((u == 0) | (v == 0), 0, u * v) for u in a for v in b]
    return Interval(functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners))


def _power(base: Interval, exponent: float) -> Interval:
    is_integer, is_even = exponent % 1 == 0, exponent % 2 == 0
    lower = base.lower if is_integer else np.maximum(base.lower, 0)
    # Zero is approached from inside the interval.
    ends = np.where(lower == 0, 0.0, lower) ** float(exponent), np.where(base.upper == 0, -0.0, base.upper) ** exponent
    least, most = np.minimum(*ends), np.maximum(*ends)
    holds_zero = base.crosses_zero & is_integer
    if exponent < 0:
        return Interval(np.where(holds_zero, 0 if is_even else -np.inf, least), np.where(holds_zero, np.inf, most))
    return Interval(np.where(holds_zero & is_even, 0, least), most)


def places_read(step: Step, intervals: Intervals) -> np.ndarray | None:
    """For each entry of a gather or a dynamic slice, its flat place in the operand, or -1; if the indices are known."""
    operand, *indices = step.operands
    known: list[Any] = list(map(intervals.value, indices))
    if any(each is None for each in known) or not operand.aval.size:
        return None
    if step.name == "gather":
        return places_of(step.equation, step.params["dimension_numbers"], operand.shape, step.result.shape, known[0])
    firsts = [np.clip(start, 0, n - k) for start, n, k in zip(known, operand.shape, step.result.shape, strict=True)]
    window: Any = tuple(slice(first, first + k) for first, k in zip(firsts, step.result.shape, strict=True))
    return np.asarray(operand.places[window])


def places_moved(step: Step) -> list[np.ndarray]:
    """For each entry of each result of one of `MOVES`, its flat place among the entries of all the operands."""
    starts = np.cumsum([0, *(operand.aval.size for operand in step.operands)])
    return moved(step.equation, [start + each.places for start, each in zip(starts, step.operands, strict=False)])
