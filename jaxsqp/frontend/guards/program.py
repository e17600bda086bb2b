"""A jaxpr as one list of steps, which can be given guards and then run."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxsqp.frontend.guards.masks import EVERYWHERE, Mask, either, spread
from jaxsqp.jaxpr.primitives import TRANSPARENT_CALLS, WITHOUT_SLOPE, called
from jaxsqp.jaxpr.types import is_inexact, is_plain
from jaxsqp.jaxpr.walk import evaluate, interpret, opened


@dataclasses.dataclass(eq=False)
class Node:
    """One array of the program.

    Attributes:
        varies: whether it has a derivative in x.
        step: the one that computes it, unless it is an input or a constant.
        literal: its value, if that is one number that is part of the jaxpr.
        value: its value while the program runs.
        preview: the same numbers without guards, if a mask needed them before their turn.
    """

    aval: Any
    varies: bool = False
    step: "Step | None" = None
    literal: Any = None
    value: Any = None
    preview: Any = None

    @property
    def is_real(self) -> bool:
        return jax.dtypes.issubdtype(getattr(self.aval, "dtype", bool), np.floating)

    def read(self) -> Any:
        """Its numbers, for a mask. The steps that have not run yet are run without their guards."""
        waiting = [self]
        while waiting:
            node = waiting[-1]
            if node._numbers() is not None:
                waiting.pop()
                continue
            assert node.step is not None
            missing = [each for each in node.step.operands if each._numbers() is None]
            waiting += missing
            if not missing:
                node.step.previewed = [each._numbers() for each in node.step.operands]
                found = evaluate(node.step.equation, node.step.previewed)
                for result, numbers in zip(node.step.results, found, strict=True):
                    result.preview = numbers
        return self._numbers()

    def _numbers(self) -> Any:
        return self.preview if self.value is None else self.value

    def test(self, comparison: Callable[[Any, Any], Any], number: float, magnitude: bool = False) -> Mask | None:
        """Where it, or its magnitude, compares so with the number. `comparison` is one from `operator`."""

        limit = np.asarray(number, self.aval.dtype)
        if self.literal is not None:
            return EVERYWHERE if comparison(abs(self.literal) if magnitude else self.literal, limit) else None
        # `lax` has functions of the same names, which are traced far sooner than the operators of arrays.
        compare = getattr(lax, comparison.__name__)
        return Mask(lambda: compare(lax.abs(self.read()) if magnitude else self.read(), limit))


@dataclasses.dataclass(eq=False)
class Step:
    """One equation, and its guards.

    Attributes:
        stops: for the operand at each place, where its derivative is stopped.
        scale: a factor for all operands, which leaves the result as it is.
        result_stop: where the result's derivative is stopped.
        substitute: where the result is replaced, and by which equal one.
        previewed: the operands from which the results' previews were computed.
    """

    equation: Any
    operands: list[Node]
    results: list[Node] = dataclasses.field(default_factory=list)
    stops: dict[int, Mask] = dataclasses.field(default_factory=dict)
    scale: Callable[[], Array] | None = None
    result_stop: Mask | None = None
    substitute: tuple[Mask, Callable[[], Array]] | None = None
    previewed: list[Any] | None = None

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def result(self) -> Node:
        return self.results[0]

    @property
    def varies(self) -> bool:
        return any(result.varies for result in self.results)

    @property
    def is_guarded(self) -> bool:
        return bool(self.stops or self.scale or self.result_stop or self.substitute)

    def stop(self, place: int, mask: Mask | None) -> None:
        """Stop the derivative of one operand there too."""
        if self.operands[place].varies and (combined := either(self.stops.get(place), mask)) is not None:
            self.stops[place] = combined

    def hold(self, mask: Mask | None) -> None:
        """Make the step a constant there. Its NaN reaches the operands in reverse mode, and the result in forward."""
        self.result_stop = either(self.result_stop, mask)
        for place in range(len(self.operands)):
            self.stop(place, mask)

    def run(self) -> None:
        operands = [each.value for each in self.operands]
        for place, mask in self.stops.items():
            operands[place] = _stopped(mask, operands[place])
        if self.scale is not None:
            factor = self.scale()
            operands = [lax.mul(each, factor) for each in operands]
        if self.previewed is not None and all(a is b for a, b in zip(operands, self.previewed, strict=True)):
            values = [each.preview for each in self.results]
        else:
            values = list(evaluate(self.equation, operands))
        if self.result_stop is not None:
            values[0] = _stopped(self.result_stop, values[0])
        if self.substitute is not None:
            values[0] = _chosen(self.substitute[0], self.substitute[1](), values[0])
        for result, value in zip(self.results, values, strict=True):
            result.value = value


# The operand at one place of a step.
Edge = tuple[Step, int]


def _chosen(mask: Mask, if_true: Any, if_false: Any) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, (mask.value, if_true, if_false)))
    return lax.select_n(*(spread(each, shape) for each in (mask.value, if_false, if_true)))


def _stopped(mask: Mask, array: Any) -> Array:
    """The same numbers. A selection drops a NaN in either mode and at every order, where a factor of 0 would not."""
    return _chosen(mask, lax.stop_gradient(array), array)


def _constant(value: Any, aval: Any) -> Node:
    """A closed-over array may differ in the next call, so only a literal counts as a known number."""
    return Node(aval, value=value)


def _literal(value: Any, aval: Any) -> Node:
    is_number = is_plain(aval) and not np.ndim(value)
    return Node(aval, literal=np.asarray(value) if is_number else None, value=value)


class Program:
    """The steps of a jaxpr and of the functions that it calls. `varies` says which inputs have a derivative in x."""

    def __init__(self, jaxpr: Any, varies: Sequence[bool]) -> None:
        self.steps: list[Step] = []
        variables = opened(jaxpr).invars
        self.inputs = [Node(v.aval, flag and is_inexact(v.aval)) for v, flag in zip(variables, varies, strict=True)]
        self.outputs = self._add(jaxpr, self.inputs)

    def _add(self, jaxpr: Any, inputs: Sequence[Node]) -> list[Node]:
        return interpret(jaxpr, inputs, self._add_equation, _constant, literal=_literal)

    def _add_equation(self, equation: Any, operands: list[Node]) -> list[Node]:
        if equation.primitive.name in TRANSPARENT_CALLS:
            return self._add(called(equation), operands)
        return self._append(Step(equation, operands))

    def _append(self, step: Step) -> list[Node]:
        varies = step.name not in WITHOUT_SLOPE and any(each.varies for each in step.operands)
        step.results = [Node(v.aval, varies and is_inexact(v.aval), step) for v in step.equation.outvars]
        if step.name in ("broadcast_in_dim", "convert_element_type") and step.operands[0].literal is not None:
            step.result.literal = (
                step.operands[0].literal.astype(step.result.aval.dtype) if step.result.is_real else None
            )
        self.steps.append(step)
        return step.results

    @functools.cached_property
    def uses(self) -> dict[Node, list[Edge | None]]:
        """The edges by which each node's derivative reaches an output. None stands for being one."""
        uses: dict[Node, list[Edge | None]] = {node: [None] for node in self.outputs if node.varies}
        for step in reversed(self.steps):
            if any(result in uses for result in step.results):
                for place, operand in enumerate(step.operands):
                    if operand.varies:
                        uses.setdefault(operand, []).append((step, place))
        return uses

    def feeds(self, node: Node, names: Sequence[str]) -> bool:
        """Whether the node is an operand of one of these primitives."""
        return any(edge is not None and edge[0].name in names for edge in self.uses.get(node, ()))

    def run(self, *inputs: Any) -> list[Any]:
        """The outputs, with the guards in place. It can be called only once."""
        for node, value in zip(self.inputs, inputs, strict=True):
            node.value = value
        for step in self.steps:
            step.run()
        return [node.value for node in self.outputs]
