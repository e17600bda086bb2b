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
from jax.extend import core

from jaxsqp.compiler.folding import fold
from jaxsqp.derivatives.patterns import find_patterns
from jaxsqp.expression import arrays, scalars
from jaxsqp.expression.nodes import OPAQUE, OPAQUE_NONLINEAR, Graph, GraphBuilder
from jaxsqp.expression.scans import follow_scan
from jaxsqp.expression.tape import Tape
from jaxsqp.expression.values import (
    KNOWN,
    VARYING,
    Context,
    Value,
    Varying,
    avals_of,
    is_inexact,
    is_plain,
    level_of,
    reaches_host,
)
from jaxsqp.jaxpr.walk import CALLS, evaluate, is_traced, opened
from jaxsqp.linalg.sparse import TooDense

# A larger array is not computed while tracing, even if it could be.
LARGEST_KNOWN = 2**24


def graph_of(jaxpr: Any, argument: int, room: int, masks: Sequence[np.ndarray | None] = ()) -> tuple[Graph, Tape]:
    """The graph of the flattened outputs in the input at this place, a vector. Raises `TooDense` past `room` edges.

    `masks` says where the inputs before it may be nonzero.
    """
    avals = list(jaxpr.in_avals)
    x = avals.pop(argument)
    follower = _Follower(GraphBuilder(x.size, x.dtype, room), Tape(avals))
    for parameter, mask in zip(follower.tape.inputs, masks, strict=False):
        parameter.mask = mask
    inputs: list[Value] = [*follower.tape.inputs]
    inputs.insert(argument, Varying(follower.graph.x))
    with np.errstate(all="ignore"):
        outputs = [follower.nodes(each).ravel() for each in follower.run(jaxpr, inputs, 2)]
        return follower.graph.finish(np.concatenate([follower.graph.x[:0], *outputs])), follower.tape


def _mask_after(equation: Any, operands: Sequence[Value]) -> np.ndarray | None:
    """Where the result may be nonzero, if the operation keeps the known zeros of an operand."""
    name, masks = equation.primitive.name, [getattr(each, "mask", None) for each in operands]
    if name == "transpose" and masks[0] is not None:
        return masks[0].transpose(equation.params["permutation"])
    kept = masks if name == "mul" else masks[:1] if name in ("neg", "div", "copy", "convert_element_type") else []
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

    def run(self, jaxpr: Any, inputs: Sequence[Value], order: int) -> list[Value]:
        inner = opened(jaxpr)

        def constant(value: Any, aval: Any) -> Value:
            return np.asarray(value, aval.dtype) if is_plain(aval) else self.tape.record(lambda: [value], [], [aval])[0]

        def read(atom: Any) -> Value:
            return constant(atom.val, atom.aval) if type(atom) is core.Literal else known[atom]

        known = dict(zip(inner.constvars, map(constant, getattr(jaxpr, "consts", ()), avals_of(inner.constvars))))  # noqa: B905
        known.update(zip(inner.invars, inputs, strict=True))
        for equation in inner.eqns:
            known.update(
                zip(equation.outvars, self._apply(equation, list(map(read, equation.invars)), order), strict=True)
            )
        return list(map(read, inner.outvars))

    def _apply(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        name, outs, level = (
            equation.primitive.name,
            avals_of(equation.outvars),
            max(map(level_of, operands), default=KNOWN),
        )
        has_rule = name in ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve") and level == VARYING and order
        if any(isinstance(aval, jax.ref.AbstractRef) for aval in outs):
            raise TooDense("it holds a mutable array, whose zeros cannot be followed")
        if name in CALLS and not has_rule:
            return self.run(equation.params[CALLS[name]], operands, order)
        if level < VARYING:
            small = all(is_plain(aval) and aval.size <= LARGEST_KNOWN for aval in outs)
            if level == KNOWN and small and not reaches_host(equation):
                return [np.asarray(each) for each in fold(equation, operands)]  # type: ignore[arg-type]
            results = self.tape.record(lambda *values: evaluate(equation, values), operands, outs)
            for result in results:
                result.mask = _mask_after(equation, operands)
            return results
        if not any(getattr(aval, "size", 0) for aval in outs):
            return [self.spread(self.graph.zero, aval) for aval in outs]
        if any(getattr(aval, "size", 0) > self.graph.room for aval in outs):
            raise TooDense(f"it forms an array of shape {max(outs, key=lambda aval: aval.size).shape} from x")
        if has_rule:
            return self._custom(equation, operands, order)
        if name in ("scan", "while", "cond", "custom_linear_solve"):
            return getattr(self, f"_{name}")(equation, operands, order)
        if name == "select_n" and isinstance(operands[0], np.ndarray):
            which = np.clip(operands[0].astype(int), 0, len(operands) - 2)
            return [Varying(np.asarray(np.choose(which, list(map(self.nodes, operands[1:])))))]
        if name in scalars.ENTRYWISE:
            return [scalars.entrywise(self, equation, operands)]
        if name in arrays.RULES:
            return [Varying(np.asarray(each)) for each in arrays.RULES[name](self, equation, *operands)]
        return self.opaque(operands, outs, arrays.stacked_axes(equation))

    def _custom(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        """The rule counts, and not the function: follow its tangents, with the same nodes as their primals."""
        outs, name = avals_of(equation.outvars), equation.primitive.name
        if name == "custom_jvp_call" and (found := scalars.custom_entrywise(self, equation, operands)):
            return found
        varies = [
            isinstance(o, Varying) and is_inexact(a) for o, a in zip(operands, avals_of(equation.invars), strict=True)
        ]
        if name == "custom_vjp_call":
            return self._custom_vjp(equation, operands, varies)
        if (jaxpr := scalars.tangent_jaxpr(equation, varies)) is None:
            return self.opaque(operands, outs)
        tangents = [operand for operand, flag in zip(operands, varies, strict=True) if flag]
        results = iter(self.run(jaxpr, [*operands, *tangents], order - 1))
        return [self._either(aval, [next(results)] if is_inexact(aval) else []) for aval in outs]

    def _custom_vjp(self, equation: Any, operands: list[Value], varies: list[bool]) -> Sequence[Value]:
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

    def _custom_linear_solve(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        counts = equation.params["const_lengths"]
        constants = operands[counts.matvec + counts.vecmat :][: counts.solve]
        return self.run(equation.params["jaxprs"].solve, [*constants, *operands[sum(counts) :]], order)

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
        middle = equation.params["cond_nconsts"]
        end = middle + equation.params["body_nconsts"]
        carry = [self._either(aval, [v]) for aval, v in zip(avals_of(equation.outvars), operands[end:], strict=True)]
        found = self.run(equation.params["body_jaxpr"], [*operands[middle:end], *carry], order)
        for old, new, aval in zip(carry, found, avals_of(equation.outvars), strict=True):
            if isinstance(new, Varying) and is_inexact(aval):
                self.graph.link(old.nodes, new.nodes)
        return carry

    def _scan(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        return follow_scan(self, functools.partial(self.run, order=order), equation, operands)
