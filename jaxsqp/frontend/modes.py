"""The modes of differentiation, and trials of whether JAX can apply them to a function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.jaxpr.primitives import REVERSE_ONLY
from jaxsqp.jaxpr.walk import distinct_equations

FORWARD, REVERSE = "forward", "reverse"

# In place of the array entries of one pass: so many that no two passes run side by side.
ONE_AT_A_TIME = 2**62

Scalar = Callable[[Array], Array]


def attempt(derivative: Callable[..., Any], *inputs: Any) -> Any:
    """The jaxpr of this derivative on such inputs, or the exception that says why JAX cannot run it."""
    try:
        jaxpr = jax.make_jaxpr(derivative)(*inputs)
    except Exception as error:  # Each primitive refuses in its own way.
        return error
    if any(equation.primitive.name in REVERSE_ONLY for equation in distinct_equations(jaxpr)):
        return TypeError("A custom_vjp function has no forward derivative.")
    return jaxpr


def refusal(derivative: Callable[..., Any], *inputs: Any) -> Exception | None:
    """Why JAX cannot run this derivative on such inputs, or None if it can."""
    found = attempt(derivative, *inputs)
    return found if isinstance(found, Exception) else None


def directional(function: Scalar, modes: Sequence[str]) -> Scalar:
    """A scalar function that takes a derivative of `function` in each mode in turn, and forms no matrix."""
    if not modes:
        return function
    inner = directional(function, modes[:-1])
    if modes[-1] == FORWARD:
        return lambda x: jax.jvp(inner, (x,), (x,))[1]
    return lambda x: jax.grad(inner)(x) @ x


def side_by_side(function: Scalar, modes: Sequence[str]) -> Callable[[Array], Array]:
    """The same derivative, with two passes of the last mode under `vmap`."""
    inner = directional(function, modes[:-1])
    if modes[-1] == FORWARD:
        return lambda x: jax.vmap(lambda seed: jax.jvp(inner, (x,), (seed,))[1])(jnp.stack([x, x]))
    return lambda x: jax.vmap(jax.vjp(inner, x)[1])(jnp.ones(2, x.dtype))[0]
