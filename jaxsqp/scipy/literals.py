"""Making a traced function's literal floats inputs, except for those that presolve needs to recognise a kink."""

from typing import Any

import numpy as np
from jax.extend import core

from jaxsqp.jaxpr.walk import equations, within
from jaxsqp.scipy.probes import DOUBLE
from jaxsqp.tolerances import coarse

# More scalars than this stay in the code, where they cost less to compile.
MOST_SCALARS = 500

# The operations by which a function takes one formula or another.
_CHOICES = frozenset(["max", "min", "clamp", "select_n", "gt", "ge", "lt", "le"])
_ROOTS = frozenset(["sqrt", "pow"])
# These have an infinite slope at 0, or at ±1.
_SINGULAR = _ROOTS | frozenset(["log", "log2", "log1p", "rsqrt", "div", "acos", "asin", "atanh"])


def lift_scalars(jaxpr: Any) -> tuple[Any, list[float]]:
    """Make the literal floats trailing inputs, whether they came from args, a closure or a global.

    The threshold c of a choice shares its input with any equal term, so that `where(u > c, u - c, 0)` is still a kink.
    """
    operations = {equation.primitive.name for equation in equations(jaxpr)}
    thresholds = {_value(atom) for equation in jaxpr.eqns if _is_choice(equation) for atom in equation.invars}
    inputs: list[Any] = []
    scalars: list[float] = []
    shared: dict[Any, Any] = {}

    def lift(equation: Any, place: int) -> Any:
        atom = equation.invars[place]
        if (value := _value(atom)) is None or _must_be_known(equation, place, value, operations):
            return atom
        is_term = equation.primitive.name in ("add", "sub") and value != 0
        is_threshold = value in thresholds and (is_term or _is_choice(equation))
        key = (value, atom.aval) if is_threshold else len(inputs)
        if key not in shared:
            shared[key] = core.Var(atom.aval)
            inputs.append(shared[key])
            scalars.append(value)
        return shared[key]

    lifted = [each.replace(invars=[lift(each, place) for place in range(len(each.invars))]) for each in jaxpr.eqns]
    if len(scalars) > MOST_SCALARS:
        return jaxpr, []
    return jaxpr.replace(invars=[*jaxpr.invars, *inputs], eqns=lifted), scalars


def _value(atom: Any) -> float | None:
    """That of a literal float."""
    if not isinstance(atom, core.Literal) or np.ndim(atom.val) or getattr(atom.aval, "dtype", bool) != np.float64:
        return None
    return float(np.asarray(atom.val))


def _is_choice(equation: Any) -> bool:
    """`jnp.where` and `jnp.clip` are calls that hold one."""
    return any(each.primitive.name in _CHOICES for each in within(equation))


def _must_be_known(equation: Any, place: int, value: float, operations: set[str]) -> bool:
    """Whether this operand stays in the code, so that another value of it compiles again."""
    name = equation.primitive.name
    if name == "pow":  # The compiler turns a known power into products, and presolve finds the root of a norm.
        return True
    if name == "add":  # Python's `sum` starts from 0. With any other term, a root of squares is no norm.
        return place == 0 and value == 0 and not operations.isdisjoint(_ROOTS)
    # As in `where(u > 0, u, 0)` and `clip(u, 0, inf)`.
    spells_kink = value == 0 or np.isinf(value)
    # As in `log(clip(p, 1e-12, 1 - 1e-12))`, which is not to be lifted.
    is_beside_pole = 0 < min(abs(value), abs(1 - abs(value))) <= coarse(DOUBLE)
    is_safeguard = is_beside_pole and not operations.isdisjoint(_SINGULAR)
    return (spells_kink or is_safeguard) and _is_choice(equation)
