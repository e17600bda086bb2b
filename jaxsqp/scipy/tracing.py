"""Tracing a user's function afresh, with its numbers as inputs so that new values need no compilation."""

import contextvars
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.jaxpr.primitives import PIECEWISE
from jaxsqp.jaxpr.walk import equations
from jaxsqp.scipy.function import Function
from jaxsqp.scipy.literals import lift_scalars

_tracing = contextvars.ContextVar("tracing", default=False)


class TracedFunction(NamedTuple):
    """A traced function. `numbers` holds the arrays that it closed over, and a vector of its scalars."""

    jaxpr: Any
    numbers: tuple[list[np.ndarray], np.ndarray]

    def __call__(self, x: Array, numbers: tuple[list[Array], Array]) -> Array:
        arrays, scalars = numbers
        (value,) = jax.core.eval_jaxpr(self.jaxpr, arrays, x, *(jnp.unstack(scalars) if scalars.size else ()))
        return value

    @property
    def may_have_kink(self) -> bool:
        return not PIECEWISE.isdisjoint(_operations(self.jaxpr))


def refuse_if_tracing(*given: Any) -> None:
    """A solve that calls Python cannot be traced. An objective that holds one is then called as it is."""
    if _tracing.get() or any(isinstance(leaf, jax.core.Tracer) for leaf in _items(given)):
        raise TypeError("jaxsqp.scipy works on NumPy arrays, not under jit, vmap or grad. Use jaxsqp.minimize there.")


def _items(given: Any) -> list[Any]:
    return [leaf for item in given for leaf in _items(item)] if isinstance(given, tuple | list) else [given]


def trace(function: Function, n: int) -> TracedFunction | str:
    """The function as a program, or the reason why it cannot be one."""
    if function.effect is not None:
        return function.effect

    def flat(x: Array) -> Array:
        return jnp.asarray(function.output(x)[0], float).reshape(function.size)

    token = _tracing.set(True)
    try:
        closed = jax.make_jaxpr(flat)(jax.ShapeDtypeStruct((n,), float))
        arrays = [np.array(constant) for constant in closed.consts]
    except Exception as error:  # It ran on the start, so tracing is the cause, whatever the error.
        return f"tracing it raised {type(error).__name__}"
    finally:
        _tracing.reset(token)
    if closed.effects:
        return "it has side effects"
    if "round" in _operations(closed.jaxpr):
        return "it rounds, which makes its automatic derivative zero"
    jaxpr, scalars = lift_scalars(closed.jaxpr)
    return TracedFunction(jaxpr, (arrays, np.array(scalars, float)))


def _operations(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}
