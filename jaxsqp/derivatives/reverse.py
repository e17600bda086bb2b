"""JAX's reverse mode for a long function, with each kind of equation differentiated only once.

A model of a thousand equations has a few dozen kinds: a primitive, with its parameters and its operands' types. JAX
runs a primitive's rules anew at every equation, which takes ten times as long as copying what they wrote. So `jax.vjp`
is recorded for each kind, and only the chain rule is applied here.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Literal

from jaxsqp.jaxpr.types import avals_of, is_inexact
from jaxsqp.jaxpr.walk import evaluate, interpret, needed_equations, opened
from jaxsqp.tracing.recorder import Recorded, Recorder, Recording, record

# To record a kind takes as long as JAX takes for this many equations.
COST_OF_A_KIND = 3


class _Kind(NamedTuple):
    """An equation, apart from its variables; and which of its operands and results take part in the derivative."""

    primitive: Any
    params: Hashable
    types: tuple[Any, ...]
    operands: tuple[int, ...]
    results: tuple[int, ...]


class _Rule(NamedTuple):
    """A kind's `forward` gives its results and its pullback. `backward` takes that, and the results' cotangents.

    Attributes:
        is_zero: for each cotangent that `backward` gives, whether it is zero whatever it was given.
    """

    forward: Recording
    backward: Recording
    is_zero: list[bool]


class Reverse:
    """The derivative of a jaxpr in one of its inputs. Each of its equations must have a reverse derivative."""

    def __init__(self, jaxpr: Any, argument: int) -> None:
        self._jaxpr, self._x = jaxpr, opened(jaxpr).invars[argument]
        self._equations, uses = needed_equations(jaxpr)
        self._kinds: dict[int, _Kind] = {}
        self._rules: dict[_Kind, _Rule] = {}
        varying = {self._x}
        for equation in self._equations:
            operands = [k for k, atom in enumerate(equation.invars) if type(atom) is not Literal and atom in varying]
            results = [k for k, out in enumerate(equation.outvars) if operands and out in uses and is_inexact(out.aval)]
            if results:
                varying.update(equation.outvars[k] for k in results)
                params, types = tuple(equation.params.items()), tuple(avals_of(equation.invars))
                self._kinds[id(equation)] = _Kind(equation.primitive, params, types, tuple(operands), tuple(results))

    @property
    def pays(self) -> bool:
        """Whether it is quicker than `jax.vjp`."""
        try:
            return len(self._kinds) > COST_OF_A_KIND * len(set(self._kinds.values()))
        except TypeError:  # A parameter has no hash.
            return False

    def pull_back(self, recorder: Recorder, inputs: Sequence[Array], cotangents: Sequence[Array]) -> Array | None:
        """The input's cotangent from those of the outputs, or None for zero."""
        tape: list[tuple[Any, Sequence[Array], Any]] = []

        def apply(equation: Any, operands: Sequence[Array]) -> Sequence[Array]:
            if (kind := self._kinds.get(id(equation))) is None:
                return evaluate(equation, operands)
            results, pullback = recorder.replay(self._rule(kind, equation).forward, map(recorder.atom, operands))
            tape.append((equation, operands, pullback))
            return results

        interpret(self._jaxpr, inputs, apply, only=self._equations)
        totals: dict[Any, Array] = {}

        def add(atom: Any, cotangent: Array) -> None:
            if type(atom) is not Literal:
                totals[atom] = totals[atom] + cotangent if atom in totals else cotangent

        for output, cotangent in zip(opened(self._jaxpr).outvars, cotangents, strict=True):
            add(output, cotangent)
        for equation, operands, pullback in reversed(tape):
            kind = self._kinds[id(equation)]
            if not (reached := tuple(k for k in kind.results if equation.outvars[k] in totals)):
                continue
            if reached != kind.results:  # A zero for the others might meet an infinite slope.
                kind = kind._replace(results=reached)
                _, pullback = recorder.replay(self._rule(kind, equation).forward, map(recorder.atom, operands))
            rule, given = self._rules[kind], [totals[equation.outvars[k]] for k in reached]
            found = recorder.replay(rule.backward, map(recorder.atom, [*jax.tree.leaves(pullback), *given]))
            for k, cotangent, is_zero in zip(kind.operands, found, rule.is_zero, strict=True):
                if not is_zero:
                    add(equation.invars[k], cotangent)
        return totals.get(self._x)

    def _rule(self, kind: _Kind, equation: Any) -> _Rule:
        if (rule := self._rules.get(kind)) is None:
            rule = self._rules[kind] = _recorded_rule(kind, equation)
        return rule


def _recorded_rule(kind: _Kind, equation: Any) -> _Rule:
    def forward(*operands: Recorded) -> tuple[Sequence[Array], Any]:
        def function(*varied: Array) -> tuple[list[Array], Sequence[Array]]:
            given = dict(zip(kind.operands, varied, strict=True))
            results = evaluate(equation, [given.get(k, operand) for k, operand in enumerate(operands)])
            return [results[k] for k in kind.results], results

        _, pullback, results = jax.vjp(function, *(operands[k] for k in kind.operands), has_aux=True)
        return list(results), pullback

    there = record(forward, kind.types)
    structure, kept = there.tree.children()[1], there.types[len(equation.outvars) :]

    def backward(*arrays: Array) -> Any:
        return jax.tree.unflatten(structure, arrays[: len(kept)])(list(arrays[len(kept) :]))

    back = record(backward, [*kept, *(equation.outvars[k].aval for k in kind.results)])
    reached = set(back.inputs[len(kept) :])
    for each in back.equations:
        if any(type(atom) is not Literal and atom in reached for atom in each.invars):
            reached.update(each.outvars)
    return _Rule(there, back, is_zero=[type(atom) is Literal or atom not in reached for atom in back.outputs])
