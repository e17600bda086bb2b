"""Tracing a user's function afresh, with its numbers as inputs so that new values need no compilation."""

import contextvars
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxsqp.jaxpr.primitives import PIECEWISE
from jaxsqp.jaxpr.walk import equations, within
from jaxsqp.scipy.function import Function

# More scalars than this stay in the code, where they cost less to compile.
MOST_SCALARS = 500
# The operations by which a function takes one formula or another.
_CHOICES = frozenset(["max", "min", "clamp", "select_n", "gt", "ge", "lt", "le"])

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
    jaxpr, scalars = _lift_scalars(closed.jaxpr)
    return TracedFunction(jaxpr, (arrays, np.array(scalars, float)))


def _operations(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def _lift_scalars(jaxpr: Any) -> tuple[Any, list[float]]:
    """Make the literal floats trailing inputs, whether they came from args, a closure or a global."""
    inputs, scalars = [], []
    has_root = not _operations(jaxpr).isdisjoint(["sqrt", "pow"])

    def lift(equation: Any, place: int) -> Any:
        atom = equation.invars[place]
        if not isinstance(atom, core.Literal) or np.ndim(atom.val) or getattr(atom.aval, "dtype", bool) != np.float64:
            return atom
        if _is_part_of_formula(equation, place, has_root):
            return atom
        inputs.append(core.Var(atom.aval))
        scalars.append(float(np.asarray(atom.val)))
        return inputs[-1]

    lifted = [each.replace(invars=[lift(each, place) for place in range(len(each.invars))]) for each in jaxpr.eqns]
    if len(scalars) > MOST_SCALARS:
        return jaxpr, []
    return jaxpr.replace(invars=[*jaxpr.invars, *inputs], eqns=lifted), scalars


def _is_part_of_formula(equation: Any, place: int, has_root: bool) -> bool:
    """Whether this literal operand has to be known, so that another value of it compiles again.

    A known exponent lets the compiler turn a power into products. And presolve knows a kink by its zeros and
    infinities: those of `where(u > 0, u, 0)` and `clip(u, 0, inf)`, and the one from which Python's `sum` starts to add
    up the squares of a norm.
    """
    name, value = equation.primitive.name, float(np.asarray(equation.invars[place].val))
    if name == "pow":
        return True
    if name == "add":
        return has_root and place == 0 and value == 0
    return (value == 0 or np.isinf(value)) and any(each.primitive.name in _CHOICES for each in within(equation))
