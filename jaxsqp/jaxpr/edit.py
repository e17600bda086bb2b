"""Making changed copies of jaxprs."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
from jax.extend import core

from jaxsqp.jaxpr.lazy import traced
from jaxsqp.jaxpr.types import avals_of
from jaxsqp.jaxpr.walk import JAXPRS, distinct_equations, opened


def map_parameter(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` of an equation's parameter, or of each item if that is a tuple. A named tuple keeps its type."""
    if not isinstance(value, tuple):
        return function(value)
    items = [map_parameter(function, item) for item in value]
    if all(new is old for new, old in zip(items, value, strict=True)):
        return value
    return type(value)(*items) if hasattr(value, "_fields") else tuple(items)


def edit(
    jaxpr: Any, change: Callable[[Any], Any], leave: Collection[str] = (), constant: Callable[[Any], Any] | None = None
) -> Any:
    """A copy with `change` applied to every equation, innermost first, except the primitives in `leave`.

    `constant` is applied to each constant. A function that is called from many places stays one function, so that
    JAX lowers it once. A high-level operation keeps its expansion to itself, so that is not changed.
    """
    copies: dict[int, Any] = {}

    def descend(value: Any) -> Any:
        if not isinstance(value := traced(value), JAXPRS):
            return value
        if id(value) not in copies:
            edited = opened(value).replace(eqns=list(map(visit, opened(value).eqns)))
            if constant is not None and (constants := getattr(value, "consts", None)):
                edited = core.ClosedJaxpr(edited, list(map(constant, constants)))
            elif not isinstance(value, core.Jaxpr):
                edited = core.ClosedJaxpr(edited, value.consts)
            copies[id(value)] = edited
        return copies[id(value)]

    def visit(equation: Any) -> Any:
        if equation.primitive.name in leave:
            return equation
        params = {name: map_parameter(descend, value) for name, value in equation.params.items()}
        return change(equation.replace(params=params))

    return descend(jaxpr)


def edit_where(
    jaxpr: Any, applies: Callable[[Any], bool], change: Callable[[Any], Any], leave: Collection[str] = ()
) -> Any:
    """`edit`, for the equations to which the change applies. If there is none, the jaxpr is not copied."""
    if not any(map(applies, distinct_equations(jaxpr))):
        return jaxpr
    return edit(jaxpr, lambda equation: change(equation) if applies(equation) else equation, leave)


def replaced(equation: Any, function: Callable[..., Any]) -> Any:
    """An equation that computes this one's results by calling the function on its operands."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*avals_of(equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def hoist(jaxpr: Any, should_hoist: Callable[[Any], bool]) -> tuple[Any, list[Any]]:
    """Turn the chosen constants into leading inputs. Returns the new jaxpr and their values.

    Unlike `jax.closure_convert`, this finds values closed over under `vmap` too.
    """
    chosen = [i for i, value in enumerate(jaxpr.consts) if should_hoist(value)]
    if not chosen:
        return jaxpr, []

    def call(hoisted: Sequence[Any], inputs: Sequence[Any]) -> Any:
        given = dict(zip(chosen, hoisted, strict=True))
        constants = [given.get(i, value) for i, value in enumerate(jaxpr.consts)]
        return jax.core.eval_jaxpr(opened(jaxpr), constants, *inputs)

    values = [jaxpr.consts[i] for i in chosen]
    return jax.make_jaxpr(call)([jax.typeof(value) for value in values], jaxpr.in_avals), values
