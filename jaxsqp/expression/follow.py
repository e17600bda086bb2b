"""From a jaxpr to its graph, in time that follows the number of scalar operations.

An operation without a rule couples everything that it reads, so a pattern can be too large but never too small.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.expression import arrays, expansions, scalars
from jaxsqp.expression.nodes import OPAQUE, OPAQUE_NONLINEAR, Graph, GraphBuilder, OutOfRoom
from jaxsqp.expression.patterns import find_patterns
from jaxsqp.expression.scans import follow_scan
from jaxsqp.expression.tape import Tape
from jaxsqp.expression.values import KNOWN, VARYING, Context, Value, Varying, level_of
from jaxsqp.frontend.size import MOST_NONZEROS
from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.folding import fold
from jaxsqp.jaxpr.pairs.rewrite import derivatives_in_pairs
from jaxsqp.jaxpr.types import avals_of, is_inexact, is_plain, is_traced
from jaxsqp.jaxpr.walk import calls_host, evaluate, interpret, linear_solve_call, while_operands
from jaxsqp.linalg.sparse import TooDense

# A larger array is not computed while tracing, even if it could be.
LARGEST_KNOWN = 2**24


def graph_of(
    jaxpr: Any,
    argument: int,
    room: int,
    masks: Sequence[np.ndarray | None] = (),
    spare: int = 0,
    most_nonzeros: int = MOST_NONZEROS,
) -> tuple[Graph, Tape]:
    """The graph of the flattened outputs in the input at this place, a vector. Raises `TooDense` past `room` edges.

    `masks` says where the inputs before it may be nonzero. `spare` more edges may go to `expansions.py`.
    """
    avals = list(jaxpr.in_avals)
    x = avals.pop(argument)
    follower = _Follower(GraphBuilder(x.size, x.dtype, room, spare), Tape(avals))
    for parameter, mask in zip(follower.tape.inputs, masks, strict=False):
        parameter.mask = mask
    inputs: list[Value] = [*follower.tape.inputs]
    inputs.insert(argument, Varying(follower.graph.x))
    with np.errstate(all="ignore"):
        outputs = [follower.nodes(each).ravel() for each in follower.run(jaxpr, inputs, 2)]
        return follower.graph.finish(np.concatenate([follower.graph.x[:0], *outputs]), most_nonzeros), follower.tape


def _mask_after(equation: Any, operands: Sequence[Value]) -> np.ndarray | None:
    """Where the result may be nonzero, if the operation keeps the known zeros of an operand."""
    name, masks = equation.primitive.name, [getattr(each, "mask", None) for each in operands]
    if name == "transpose" and masks[0] is not None:
        return masks[0].transpose(equation.params["permutation"])
    keeps_first = name in ("neg", "div", "copy", "convert_element_type", "real", "imag")
    kept = masks if name == "mul" else masks[:1] if keeps_first else []
    return next((mask for mask in kept if mask is not None and mask.shape == equation.outvars[0].aval.shape), None)


def _split(vector: Any, avals: Sequence[Any]) -> list[Any]:
    ends = np.cumsum([aval.size for aval in avals])
    return [vector[end - aval.size : end].reshape(aval.shape) for end, aval in zip(ends, avals, strict=True)]


def _backward_jaxpr(equation: Any, operands: Sequence[Value], varies: Sequence[bool]) -> Any:
    """The cotangents of the operands that vary, from the results' in one vector and from the unknown operands."""
    outs, unknown = avals_of(equation.outvars), [k for k, each in enumerate(operands) if level_of(each) > KNOWN]
    if not (any(varies) and all(is_plain(aval) for aval in (*outs, *avals_of(equation.invars)))):
        return None

    def backward(cotangents: Any, *given: Any) -> Any:
        primals = dict(enumerate(operands)) | dict(zip(unknown, given, strict=True))

        def function(varied: dict[int, Any]) -> Any:
            results = evaluate(equation, list((primals | varied).values()))
            return jnp.concatenate([jnp.ravel(each).astype(cotangents.dtype) for each in results])

        return jax.vjp(function, {k: primals[k] for k, flag in enumerate(varies) if flag})[1](cotangents)

    with contextlib.suppress(Exception):  # A rule may refuse in its own way.
        cotangents = jax.ShapeDtypeStruct((sum(aval.size for aval in outs),), jnp.result_type(float))
        jaxpr = jax.make_jaxpr(backward)(cotangents, *(equation.invars[k].aval for k in unknown))
        return None if any(map(is_traced, jaxpr.consts)) else jaxpr
    return None


class _Follower(Context):
    """`order` is always how many derivatives will be taken of the jaxpr at hand."""

    _is_solving = False

    def run(self, jaxpr: Any, inputs: Sequence[Value], order: int) -> list[Value]:
        def constant(value: Any, aval: Any) -> Value:
            return np.asarray(value, aval.dtype) if is_plain(aval) else self.tape.record(lambda: [value], [], [aval])[0]

        return interpret(derivatives_in_pairs(jaxpr), inputs, functools.partial(self._apply, order=order), constant)

    def _apply(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        name, outs = equation.primitive.name, avals_of(equation.outvars)
        level = max(map(level_of, operands), default=KNOWN)
        has_rule = primitives.has_rule(equation) and level == VARYING
        if any(isinstance(aval, jax.ref.AbstractRef) for aval in outs):
            raise TooDense("it holds a mutable array, whose zeros cannot be followed")
        if name in primitives.CALLS and not has_rule:
            return self.run(primitives.called(equation), operands, order)
        if level < VARYING:
            small = all(is_plain(aval) and aval.size <= LARGEST_KNOWN for aval in outs)
            if level == KNOWN and small and not calls_host(equation):
                return [np.asarray(each) for each in fold(equation, operands)]  # type: ignore[arg-type]
            results = self.tape.record(lambda *values: evaluate(equation, values), operands, outs)
            for result in results:
                result.mask = _mask_after(equation, operands)
            return results
        if not any(getattr(aval, "size", 0) for aval in outs):
            return [self.spread(self.graph.zero, aval) for aval in outs]
        if any(getattr(aval, "size", 0) > self.graph.room for aval in outs):
            raise OutOfRoom(f"it forms an array of shape {max(outs, key=lambda aval: aval.size).shape} from x")
        if name == primitives.ROWS or (name == primitives.HIGH_LEVEL and not any(map(is_inexact, outs))):
            return [self.spread(self.graph.unknown, aval) for aval in outs]
        if order == 2 and (found := self._expanded(equation, operands)) is not None:
            return found
        if has_rule:
            return self._rule(equation, operands, order) if order else self._value(equation, operands)
        if name in primitives.CONTROL_FLOW:
            return getattr(self, f"_{name}")(equation, operands, order)
        if name == "select_n" and isinstance(operands[0], np.ndarray):
            which = np.clip(operands[0].astype(int), 0, len(operands) - 2)
            return [Varying(np.asarray(np.choose(which, list(map(self.nodes, operands[1:])))))]
        if name in primitives.ENTRYWISE:
            return [scalars.entrywise(self, equation, operands)]
        if name in arrays.RULES:
            return [Varying(np.asarray(each)) for each in arrays.RULES[name](self, equation, *operands)]
        return self.opaque(operands, outs, arrays.stacked_axes(equation))

    def _expanded(self, equation: Any, operands: list[Value]) -> Sequence[Value] | None:
        """The results from the operation's expansion, if it has one and the graph can spare the nodes."""
        name, varies = equation.primitive.name, [isinstance(operand, Varying) for operand in operands]
        # A gather becomes a selection, which reads all its cases. That is safe for the pivots of a linear solve, but
        # elsewhere it could spread a NaN from a branch that is not taken.
        if name == "gather" and (level_of(operands[1]) == KNOWN or not self._is_solving):
            return None
        expansion = expansions.expansion_of(equation, varies)
        if expansion is None or not self.graph.claim(expansion.size):
            return None
        was_solving, self._is_solving = self._is_solving, self._is_solving or name == "custom_linear_solve"
        results = self.run(expansion.jaxpr(), operands, 2)
        self._is_solving = was_solving
        return results

    def _rule(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        """The rule counts, and not the function: follow its tangents, with the same nodes as their primals."""
        outs, name = avals_of(equation.outvars), equation.primitive.name
        if name in primitives.FORWARD_RULES and (found := scalars.custom_entrywise(self, equation, operands)):
            return found
        varies = [
            isinstance(o, Varying) and is_inexact(a) for o, a in zip(operands, avals_of(equation.invars), strict=True)
        ]
        if name == "custom_vjp_call" or (jaxpr := scalars.tangent_jaxpr(equation, varies)) is None:
            return self._reverse_rule(equation, operands, varies)
        tangents = [operand for operand, flag in zip(operands, varies, strict=True) if flag]
        results = iter(self.run(jaxpr, [*operands, *tangents], order - 1))
        return [self._either(aval, [next(results)] if is_inexact(aval) else []) for aval in outs]

    def _reverse_rule(self, equation: Any, operands: list[Value], varies: list[bool]) -> Sequence[Value]:
        """Its Jacobian's pattern is the transpose of that of its backward pass, in the cotangents."""
        outs, jaxpr = avals_of(equation.outvars), _backward_jaxpr(equation, operands, varies)
        if jaxpr is None:
            return self.opaque(operands, outs)
        pattern = find_patterns(graph_of(jaxpr, 0, self.graph.room)[0]).jacobian
        sources = np.concatenate(
            [self.nodes(each).ravel() for each, flag in zip(operands, varies, strict=True) if flag]
        )
        targets = self.graph.nodes(pattern.shape[1:], OPAQUE_NONLINEAR)
        self.graph.link(targets[pattern.columns], sources[pattern.rows])
        return list(map(self.spread, _split(targets, outs), outs))

    def _value(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        """The results of a function with a rule, when no further derivative is taken."""
        if not primitives.is_call(equation):
            return self.run(*linear_solve_call(equation, operands), 0)
        return scalars.through_bits(self, equation, operands) or self.run(primitives.called(equation), operands, 0)

    def _either(self, aval: Any, values: Sequence[Value]) -> Varying:
        """An array whose entries may be those of any of these."""
        return self.spread(
            self.graph.join(OPAQUE, aval.shape, *(v.nodes for v in values if isinstance(v, Varying))), aval
        )

    def _cond(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        branches, which = equation.params["branches"], operands[0]
        if isinstance(which, np.ndarray):
            return self.run(branches[int(np.clip(which, 0, len(branches) - 1))], operands[1:], order)
        found = zip(*(self.run(branch, operands[1:], order) for branch in branches), strict=True)
        return list(map(self._either, avals_of(equation.outvars), found))

    def _while(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        """Each carry reads its first value and its next one, which makes a cycle."""
        parts = while_operands(equation, operands)
        carry = [self._either(aval, [v]) for aval, v in zip(avals_of(equation.outvars), parts.carry, strict=True)]
        found = self.run(equation.params["body_jaxpr"], [*parts.body, *carry], order)
        for old, new, aval in zip(carry, found, avals_of(equation.outvars), strict=True):
            if isinstance(new, Varying) and is_inexact(aval):
                self.graph.link(old.nodes, new.nodes)
        return carry

    def _scan(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        return follow_scan(self, functools.partial(self.run, order=order), equation, operands)
