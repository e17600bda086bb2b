"""Operations that act entry by entry, as nodes."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.expression import nodes
from jaxsqp.expression.nodes import LINEAR, OPAQUE_NONLINEAR, Operation
from jaxsqp.expression.tape import Parameter
from jaxsqp.expression.values import Context, Value, Varying, literal
from jaxsqp.frontend.modes import attempt
from jaxsqp.jaxpr.primitives import ENTRYWISE, FORMULAS, FORWARD_RULES, WITHOUT_SLOPE, called, has_rule, is_call
from jaxsqp.jaxpr.types import avals_of, is_inexact, is_plain, is_traced
from jaxsqp.jaxpr.walk import evaluate, interpret, opened, within

_SIGNS = {"add": (1, 1), "add_any": (1, 1), "sub": (1, -1), "neg": (-1,)}
_CURVATURES = {
    **dict.fromkeys(WITHOUT_SLOPE, nodes.FLAT),
    **dict.fromkeys("abs max min clamp select_n convert_element_type".split(), nodes.PIECEWISE_LINEAR),
    "mul": nodes.PRODUCT,
    "div": nodes.QUOTIENT,
    "square": nodes.SQUARE,
}


def entrywise(context: Context, equation: Any, operands: Sequence[Value]) -> Varying:
    name, params, out, graph = equation.primitive.name, equation.params, equation.outvars[0].aval, context.graph
    dtypes = tuple(atom.aval.dtype for atom in equation.invars)
    is_real = all(is_plain(atom.aval) for atom in (*equation.invars, *equation.outvars))
    if not (name in FORMULAS and is_real and (out.dtype.kind in "bf" or _picks_branch(name))):
        varying = [operand.nodes for operand in operands if isinstance(operand, Varying)]
        return context.spread(graph.join(OPAQUE_NONLINEAR, out.shape, *varying), out)
    if name in ("copy", "name") or params.get("y") == 1 or (name == "convert_element_type" and dtypes[0] == out.dtype):
        return Varying(context.nodes(operands[0]))
    if out.dtype.kind == "f" and (found := _linear(context, name, out, operands)) is not None:
        return Varying(found)
    curvature = nodes.SQUARE if params.get("y") == 2 else _CURVATURES.get(name, nodes.NONLINEAR)
    operation = Operation(functools.partial(_bind, equation), dtypes, curvature if is_inexact(out) else nodes.FLAT)
    kind = graph.kind_of((name, dtypes, *params.items()), operation)
    return Varying(graph.join(kind, out.shape, *map(context.nodes, operands)))


def _picks_branch(name: str) -> bool:
    """Whether this may be how `cond` or `switch` makes its index."""
    return name in ("convert_element_type", "clamp", "add", "select_n")


def _bind(equation: Any, *scalars: Any) -> Any:
    return evaluate(equation, scalars)[0]


def _linear(context: Context, name: str, out: Any, operands: Sequence[Value]) -> np.ndarray | None:
    graph, varies = context.graph, [isinstance(operand, Varying) for operand in operands]
    if name in _SIGNS:
        result = graph.nodes(out.shape, LINEAR, out.dtype)
        for operand, sign in zip(operands, _SIGNS[name], strict=True):
            if isinstance(operand, Varying):
                graph.link(result, operand.nodes, sign)
            else:
                scale, factor = context.weights(operand)
                graph.link(result, graph.one, sign * scale, factor)
        return result
    if not ((name == "mul" and not all(varies)) or (name == "div" and not varies[1])):
        return None
    varying, constant = operands if varies[0] else operands[::-1]
    if name == "div" and isinstance(constant, Parameter):
        (constant,) = context.tape.record(lambda value: [1 / value], [constant], [constant.aval])
    elif name == "div":
        constant = 1 / np.asarray(constant, float)
    result = graph.nodes(out.shape, LINEAR, out.dtype)
    graph.link(result, context.nodes(varying), *context.weights(constant))
    return result


class _NotEntrywise(Exception):
    pass


def custom_entrywise(context: Context, equation: Any, operands: Sequence[Value]) -> list[Value] | None:
    """A function with a forward rule as one node for each entry, if it and its rule act entry by entry."""
    varies, shape = [isinstance(operand, Varying) for operand in operands], equation.outvars[0].aval.shape
    if (key := (id(equation), *varies)) not in context.scalar_forms:
        context.scalar_forms[key] = equation, None
        with contextlib.suppress(_NotEntrywise):
            context.scalar_forms[key] = equation, _on_scalars(equation, varies, 2)
    if (function := context.scalar_forms[key][1]) is None:
        return None
    dtypes, arrays = tuple(atom.aval.dtype for atom in equation.invars), list(map(context.nodes, operands))

    def result(k: int, aval: Any) -> Varying:
        curvature = nodes.NONLINEAR if is_inexact(aval) else nodes.FLAT
        operation = Operation(lambda *scalars: function(*scalars)[k], dtypes, curvature)
        return Varying(context.graph.join(context.graph.kind_of((key, k), operation), shape, *arrays))

    return [result(k, variable.aval) for k, variable in enumerate(equation.outvars)]


def tangent_jaxpr(equation: Any, varies: Sequence[bool]) -> Any:
    """JAX's derivative of the equation, or None if it has none in forward mode.

    It takes the operands, then a tangent for each that varies, and returns a tangent for each inexact result.
    """

    def derivative(primals: list[Any], tangents: list[Any]) -> Any:
        def function(*part: Any) -> list[Any]:
            given = iter(part)
            outputs = evaluate(equation, [next(given) if v else each for v, each in zip(varies, primals, strict=True)])
            return [out for out, variable in zip(outputs, equation.outvars, strict=True) if is_inexact(variable.aval)]

        return jax.jvp(function, [each for v, each in zip(varies, primals, strict=True) if v], tangents)[1]

    avals = avals_of(equation.invars)
    jaxpr = attempt(derivative, avals, [aval for v, aval in zip(varies, avals, strict=True) if v])
    return None if isinstance(jaxpr, Exception) or any(map(is_traced, jaxpr.consts)) else jaxpr


def _on_scalars(equation: Any, varies: Sequence[bool], order: int) -> Callable[..., list[Any]]:
    """The same call with scalars for its arrays. Its rule is kept for so many derivatives."""
    varies = [flag and is_inexact(atom.aval) for flag, atom in zip(varies, equation.invars, strict=True)]
    primal = _jaxpr_on_scalars(called(equation), varies, 0)
    shape, avals = equation.outvars[0].aval.shape, [each.aval for each in (*equation.outvars, *equation.invars)]
    fits = (a.size == 1 or (a.ndim == len(shape) and all(k in (1, n) for k, n in zip(a.shape, shape))) for a in avals)  # noqa: B905
    if not (all(map(is_plain, avals)) and all(fits)) or any(each.aval.shape != shape for each in equation.outvars):
        raise _NotEntrywise
    if not (order and any(varies)):
        return primal
    if (jaxpr := tangent_jaxpr(equation, varies)) is None or len(jaxpr.out_avals) < len(equation.outvars):
        raise _NotEntrywise
    derivative, function = _jaxpr_on_scalars(jaxpr, [*varies, *[True] * sum(varies)], order - 1), jax.custom_jvp(primal)

    @function.defjvp
    def _(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        return function(*primals), derivative(*primals, *(t for v, t in zip(varies, tangents, strict=True) if v))

    return function


def _jaxpr_on_scalars(jaxpr: Any, varies: Sequence[bool], order: int) -> Callable[..., list[Any]]:
    if opened(jaxpr).constvars:
        raise _NotEntrywise
    steps: list[Callable[..., Sequence[Any]]] = []

    def plan(equation: Any, flags: list[bool]) -> list[bool]:
        steps.append(_equation_on_scalars(equation, flags, order))
        return [any(flags)] * len(equation.outvars)

    def run(*scalars: Any) -> list[Any]:
        remaining = iter(steps)
        return interpret(jaxpr, scalars, lambda equation, operands: next(remaining)(*operands), literal)

    interpret(jaxpr, varies, plan, lambda value, aval: False)
    return run


def _equation_on_scalars(equation: Any, varies: Sequence[bool], order: int) -> Callable[..., Sequence[Any]]:
    name = equation.primitive.name
    if name in FORWARD_RULES:
        return _on_scalars(equation, varies, order)
    if is_call(equation) and not has_rule(equation):
        return _jaxpr_on_scalars(called(equation), varies, order)
    if name == "broadcast_in_dim" and _keeps_places(equation):
        return lambda scalar: [scalar]
    if name in FORMULAS:
        return lambda *scalars: evaluate(equation, scalars)
    raise _NotEntrywise


def through_bits(context: Context, equation: Any, operands: Sequence[Value]) -> list[Value] | None:
    """The results of a call that reads a float's bits, as `ldexp` does; or None for any other call.

    Bits have no derivative, so following its value would lose the tangents to which a rule applies it.
    """
    inside, outs = list(within(equation)), avals_of(equation.outvars)
    if not any(each.primitive.name == "bitcast_convert_type" for each in inside):
        return None

    def is_entrywise(each: Any) -> bool:
        name = each.primitive.name
        if name == "bitcast_convert_type":
            return each.invars[0].aval.shape == each.outvars[0].aval.shape
        return name in ENTRYWISE or is_call(each) or (name == "broadcast_in_dim" and _keeps_places(each))

    varying = [operand.nodes for operand in operands if isinstance(operand, Varying)]
    shapes = {each.shape for each in (*outs, *varying)}
    if len(shapes) > 1 or not all(map(is_entrywise, inside)):
        return context.opaque(operands, outs)
    joined = context.graph.join(OPAQUE_NONLINEAR, outs[0].shape, *varying)
    return [context.spread(joined, aval) for aval in outs]


def _keeps_places(equation: Any) -> bool:
    """Whether a broadcast is the one that NumPy's rules would make."""
    source, rank = equation.invars[0].aval, equation.outvars[0].aval.ndim
    return source.size == 1 or list(equation.params["broadcast_dimensions"]) == list(range(rank))
