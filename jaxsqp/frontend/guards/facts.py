"""What is known of each value of a program, from the inputs forwards."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.frontend.guards.masks import DEEPEST, EVERYWHERE, Mask, both, either, negated, spread
from jaxsqp.frontend.guards.program import Node, Program, Step
from jaxsqp.jaxpr.primitives import COPIES, ENTRYWISE, MOVES, library_name
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import evaluate

EXPONENTIALS = ("exp", "exp2", "expm1", "sinh", "cosh")
LOGARITHMS = ("log", "log2")
_WITH_A_DOMAIN = (*LOGARITHMS, *"log1p sqrt rsqrt pow asin acos acosh atanh".split())
# For some finite operands, each has a value or a slope that is not finite.
PARTIAL = (*_WITH_A_DOMAIN, *EXPONENTIALS, "cbrt", "atan2", "lgamma")
# Each entry of a result is a sum of entries of the float operands, with no weights.
_SUMS = MOVES | {"gather", "dynamic_slice", "dynamic_update_slice", "scatter-add", "reduce_sum", "cumsum"}
# Their results are large if an operand is.
_KEEP_SIZE = (*_SUMS, *"add sub mul neg abs square sqrt convert_element_type copy select_n max min".split())


def huge(node: Node) -> float:
    """The size past which 1/b² underflows in this node's dtype: 6.7e153, or 9.2e18 in float32."""
    return float(jnp.finfo(node.aval.dtype).tiny) ** -0.5


class Facts:
    """The masks and flags of every node of a program.

    `is_outermost` says that its varying input is x itself, and `holds_infinity` has a flag for each of its first
    inputs.
    """

    def __init__(self, program: Program, is_outermost: bool, holds_infinity: Sequence[bool]) -> None:
        self._constant: dict[Node, Mask | None] = {}
        self._pole = {node: None if is_outermost else _very_large(node) for node in program.inputs if node.varies}
        self._exponential: set[Node] = set()
        self._infinite = {node for node, flag in zip(program.inputs, holds_infinity, strict=False) if flag}
        self._undefined: set[Node] = set()
        self._estimates: dict[Node, Any] = {}
        for step in program.steps:
            self._note_flags(step)
            for k, result in enumerate(step.results):
                if result.varies and result.is_real:
                    constant = self._constant_after(step, k)
                    self._constant[result] = constant if constant and constant.depth <= DEEPEST else None
                    pole = self._pole_after(step, k)
                    self._pole[result] = _very_large(result) if pole and pole.depth > DEEPEST else pole

    def constant(self, node: Node) -> Mask | None:
        """Where it keeps its value for every x near this one."""
        return self._constant.get(node) if node.varies else EVERYWHERE

    def constant_zero(self, node: Node) -> Mask | None:
        return both(self.constant(node), node.test(operator.eq, 0))

    def pole(self, node: Node) -> Mask | None:
        """Where it may be large because x is near a pole, as 1/x is. Its reciprocal then has an ordinary slope."""
        return self._pole.get(node)

    def is_exponential(self, node: Node) -> bool:
        """Whether it can grow exponentially with x."""
        return node in self._exponential

    def estimate(self, node: Node, depth: int = DEEPEST) -> Any:
        """Its numbers, or ones that are close or NaN. A mask that looks ahead so avoids computing a power twice."""
        step = node.step
        if step is None or node.value is not None or not (depth and self.is_exponential(node)):
            return node.read()
        if node not in self._estimates:
            operands = [self.estimate(each, depth - 1) for each in step.operands]
            if step.name == "pow" and step.operands[1].is_real:
                self._estimates[node] = lax.exp(lax.mul(operands[1], lax.log(operands[0])))
            else:
                self._estimates[node] = evaluate(step.equation, operands)[step.results.index(node)]
        return self._estimates[node]

    def logarithm(self, node: Node) -> Any | None:
        """For eᵘ or aᵇ, perhaps plus a small number: its logarithm where it is huge, which needs no exponential."""
        step = node.step
        if step is not None and step.name == "add":
            is_small = [each.literal is not None and abs(each.literal) < huge(node) ** 0.5 for each in step.operands]
            step = step.operands[is_small.index(False)].step if sum(is_small) == 1 else None
        if step is not None and step.name == "exp":
            return self.estimate(step.operands[0])
        if step is not None and step.name == "pow" and step.operands[1].is_real and self.is_exponential(node):
            base, exponent = map(self.estimate, step.operands)
            return lax.mul(exponent, lax.log(base))
        return None

    def may_be_infinite(self, node: Node) -> bool:
        """Whether these are data that hold an infinity, or come from a logarithm or a quotient of data."""
        if node.step is not None or node.value is None or is_traced(node.value) or not node.is_real:
            return node in self._infinite
        return bool(np.isinf(np.asarray(node.value)).any())

    def may_be_nan(self, node: Node) -> bool:
        """Whether these come from a function of data that is not defined everywhere."""
        return node in self._undefined

    def _note_flags(self, step: Step) -> None:
        name, operands = step.name, step.operands
        kept = operands if name in _KEEP_SIZE else operands[:1] if name in ("div", "integer_pow") else []
        if step.varies:
            is_power = name == "pow" and operands[1].literal is None
            if name in EXPONENTIALS or is_power or any(map(self.is_exponential, kept)):
                self._exponential.update(step.results)
            return
        if all(each.literal is not None for each in operands):
            return
        if name in LOGARITHMS or divisor_of(step) is not None or any(map(self.may_be_infinite, kept)):
            self._infinite.update(step.results)
        if name in _WITH_A_DOMAIN or any(map(self.may_be_nan, operands)):
            self._undefined.update(step.results)

    def _constant_after(self, step: Step, k: int) -> Mask | None:
        name, operands = step.name, step.operands
        constants = list(map(self.constant, operands))
        if name in _SUMS:
            if not any(mask for mask, each in zip(constants, operands, strict=True) if each.is_real):
                return None
            return negated(_reached(step, k, list(map(negated, constants))))
        if name == "dot_general":
            return self._constant_product(step)
        if library_name(step.equation) == "relu":
            return either(constants[0], operands[0].test(operator.lt, 0))
        if name not in ENTRYWISE or not all(each.is_real for each in operands if each.varies):
            return None
        if name == "select_n":
            return _selected(operands[0], constants[1:], step.result.aval.shape)
        if name in ("max", "min"):
            (a, b), wins = operands, lax.gt if name == "max" else lax.lt
            return either(
                both(*constants),
                both(constants[0], Mask(lambda: wins(a.read(), b.read()))),
                both(constants[1], Mask(lambda: wins(b.read(), a.read()))),
            )
        if name == "sub":
            return either(both(*constants), _same_entries(*operands))
        # A zero times anything finite, over anything but zero, or to any positive power, stays zero.
        zeros = operands if name == "mul" else operands[:1] if name == "div" else []
        if name == "pow":
            return either(both(*constants), both(self.constant_zero(operands[0]), operands[1].test(operator.gt, 0)))
        return either(both(*constants), *map(self.constant_zero, zeros))

    def _constant_product(self, step: Step) -> Mask | None:
        """A sum of products is constant if each has a constant zero for a factor, or two constants."""
        if all(each.varies and self.constant(each) is None for each in step.operands):
            return None
        if not all(each.is_real for each in step.operands):
            return None
        moving = [negated(self.constant(each)) for each in step.operands]
        nonzero = [negated(self.constant_zero(each)) for each in step.operands]
        pairs = [moving[0], nonzero[1]], [nonzero[0], moving[1]]
        return negated(either(*(_reached(step, 0, pair) for pair in pairs if all(pair))))

    def _pole_after(self, step: Step, k: int) -> Mask | None:
        name, result, poles = step.name, step.results[k], list(map(self.pole, step.operands))
        if name in _SUMS:
            return _reached(step, k, poles) if any(poles) else None
        if name == "dot_general" and not any(poles):
            return None
        if name not in ENTRYWISE or name in ("log1p", "atanh", "tan", "lgamma", "digamma", "real", "imag"):
            return _very_large(result)
        if name in LOGARITHMS:
            # Only such an operand gives a logarithm whose exponential is huge.
            base = step.operands[0]
            is_near = base.test(operator.lt, 1 / huge(base))
        elif (divisor := divisor_of(step)) is not None:
            base = divisor
            is_near = base.test(operator.lt, float(jnp.finfo(base.aval.dtype).eps), magnitude=True)
            if name == "div":  # The ratio of two tiny numbers, such as concentrations, is no pole.
                is_near = both(is_near, _very_large(result))
        else:
            return either(*poles)
        return either(*poles, both(is_near, negated(self.constant(base))))


def divisor_of(step: Step) -> Node | None:
    """The operand whose zero may be a pole of the step, if there is one and it is not a plain number."""
    is_negative_power = step.name == "integer_pow" and step.equation.params["y"] < 0
    is_negative_power |= step.name == "pow" and step.operands[1].test(operator.lt, 0) is not None
    if not (is_negative_power or step.name in ("div", "rsqrt")):
        return None
    divisor = step.operands[1 if step.name == "div" else 0]
    return divisor if divisor.is_real and divisor.literal is None else None


def _very_large(node: Node) -> Mask | None:
    """Where adding 1 to it would change nothing."""
    return node.test(operator.gt, 1 / float(jnp.finfo(node.aval.dtype).eps), magnitude=True) if node.is_real else None


def _reached(step: Step, k: int, masks: Sequence[Mask | None]) -> Mask:
    """Where result k of a step that only adds and multiplies has a term from the masked entries of its operands."""

    def count(*_: Array) -> Array:
        def indicator(node: Node, mask: Mask | None) -> Any:
            if not node.is_real:
                return node.read()
            return spread(lax.convert_element_type(mask.value if mask else False, node.aval.dtype), node.aval.shape)

        return evaluate(step.equation, list(map(indicator, step.operands, masks)))[k] != 0

    return Mask(count, *filter(None, masks))


def _selected(which: Node, masks: Sequence[Mask | None], shape: tuple[int, ...]) -> Mask | None:
    """The mask of the case that is chosen."""

    def select(*_: Array) -> Array:
        return lax.select_n(which.read(), *(spread(mask.value if mask else np.False_, shape) for mask in masks))

    return Mask(select, *filter(None, masks)) if any(masks) else None


def _same_entries(a: Node, b: Node) -> Mask | None:
    """Where a table of all differences, such as `x[:, None] - x`, takes an entry from itself."""
    if a.aval.shape == b.aval.shape and not all(each.step and each.step.name == "broadcast_in_dim" for each in (a, b)):
        return None
    (first, of_first), (second, of_second) = _origin(a), _origin(b)
    if first is not second or not (a.aval.shape and b.aval.shape):
        return None

    def compare() -> Array:
        places = lax.iota(np.int32, first.aval.size).reshape(first.aval.shape)
        return lax.eq(of_first(places), of_second(places))

    return Mask(compare)


def _origin(node: Node) -> tuple[Node, Callable[[Array], Array]]:
    """The array of whose entries this one holds copies, and the function that copies them."""
    path: list[tuple[Step, int]] = []
    while node.step is not None and node.step.name in COPIES:
        path.insert(0, (node.step, node.step.results.index(node)))
        node = node.step.operands[0]

    def copy(array: Array) -> Array:
        for step, k in path:
            array = evaluate(step.equation, [array])[k]
        return array

    return node, copy
