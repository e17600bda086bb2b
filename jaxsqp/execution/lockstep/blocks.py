"""Cutting a jaxpr's nest of loops and branches into straight-line blocks that jump to one another.

Every `while` is opened up, and every `cond` or call that holds one. A `scan` stays whole, because all
rows take the same number of iterations. So does a `cond` without loops, which is cheaper as a selection.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsqp.jaxpr.primitives import READINGS, called, is_call
from jaxsqp.jaxpr.walk import calls_host, evaluate, interpret, opened, while_operands, within


@dataclasses.dataclass(eq=False)
class Variable:
    """A value that differs from row to row. Any other is held as the array itself, and computed only once."""

    aval: Any


class Step(NamedTuple):
    equation: Any
    inputs: list[Any]
    outputs: list[Variable]


@dataclasses.dataclass(eq=False)
class BasicBlock:
    """Its steps in order, then all its moves at once, then a jump to `targets[selector]`.

    Attributes:
        moves: for each variable that carries a loop or joins branches, its new value.
        targets: empty for the last block.
        calls_out: whether the steps reach the host, so that no row may run them needlessly.
    """

    steps: list[Step] = dataclasses.field(default_factory=list)
    moves: dict[Variable, Any] = dataclasses.field(default_factory=dict)
    selector: Any = 0
    targets: Sequence["BasicBlock"] = ()
    calls_out: bool = False

    @property
    def reads(self) -> list[Variable]:
        """The variables that it takes from other blocks, or from its own last run."""
        used = [*(value for step in self.steps for value in step.inputs), *self.moves.values(), self.selector]
        own = {output for step in self.steps for output in step.outputs}
        return list(dict.fromkeys(value for value in used if isinstance(value, Variable) and value not in own))


def cut(jaxpr: Any, inputs: Sequence[Any]) -> list[BasicBlock]:
    """The blocks in program order. The last one moves the jaxpr's outputs, in order, to variables of their own."""
    cutter = _Cutter()
    outputs = cutter.add(jaxpr, inputs)
    cutter.blocks[-1].moves = dict(zip(_variables(opened(jaxpr).outvars), outputs, strict=True))
    return cutter.blocks


def _variables(atoms: Sequence[Any]) -> list[Variable]:
    return [Variable(atom.aval) for atom in atoms]


class _Cutter:
    def __init__(self) -> None:
        self.blocks = [BasicBlock()]

    def add(self, jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
        """Append the jaxpr to the last block, starting new ones as needed. Returns its outputs."""
        return interpret(jaxpr, inputs, self._add_equation)

    def _add_equation(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name, calls_out = equation.primitive.name, calls_host(equation)
        if not (calls_out or name in READINGS or any(isinstance(value, Variable) for value in inputs)):
            return evaluate(equation, inputs)
        if name == "while":
            return self._add_loop(equation, inputs)
        if calls_out or any(each.primitive.name == "while" for each in within(equation)):
            if name == "cond":
                return self._add_branches(equation, inputs)
            if is_call(equation):
                return self.add(called(equation), inputs)
        step = Step(equation, inputs, _variables(equation.outvars))
        if calls_out:
            self._go_on(BasicBlock([step], calls_out=True))
            self._go_on(BasicBlock())
        else:
            self.blocks[-1].steps.append(step)
        return step.outputs

    def _go_on(self, block: BasicBlock) -> None:
        self.blocks[-1].targets = [block]
        self.blocks.append(block)

    def _add_loop(self, equation: Any, inputs: list[Any]) -> list[Variable]:
        """The test ends both the block before the loop and its body, so leaving the loop takes no extra pass."""
        params, operands = equation.params, while_operands(equation, inputs)
        carry, body, after = _variables(equation.outvars), BasicBlock(), BasicBlock()

        def test(values: list[Any]) -> None:
            (again,) = self.add(params["cond_jaxpr"], [*operands.test, *values])
            last = self.blocks[-1]
            last.moves, last.selector, last.targets = dict(zip(carry, values, strict=True)), again, [after, body]

        test(operands.carry)
        self.blocks.append(body)
        test(self.add(params["body_jaxpr"], [*operands.body, *carry]))
        self.blocks.append(after)
        return carry

    def _add_branches(self, equation: Any, inputs: list[Any]) -> list[Variable]:
        fork, joined, after, targets = self.blocks[-1], _variables(equation.outvars), BasicBlock(), []
        for branch in equation.params["branches"]:
            first = BasicBlock()
            self.blocks.append(first)
            moves = dict(zip(joined, self.add(branch, inputs[1:]), strict=True))
            last = self.blocks[-1]
            if last is first and not first.steps and not fork.moves:
                # One branch that computes nothing needs no block: the others overwrite its moves.
                fork.moves, first = moves, after
                self.blocks.pop()
            else:
                last.moves, last.targets = moves, [after]
            targets.append(first)
        fork.selector, fork.targets = inputs[0], targets
        self.blocks.append(after)
        return joined
