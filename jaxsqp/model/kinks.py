"""The operations in a function at which its gradient can jump, and how near a point is to each such kink."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxsqp.execution.sharding.meshes import in_current_mesh
from jaxsqp.frontend.traced import Traced
from jaxsqp.jaxpr.walk import CALLS, equations, evaluate, opened


def _from_extreme(equation: Any, operands: Sequence[Array], result: Array) -> Array:
    return operands[0] - jnp.expand_dims(result, equation.params["axes"])


# For each primitive, the user's word for it, and values of which one crosses or touches zero at a kink.
_KINKS: dict[str, tuple[str, Callable[[Any, Sequence[Array], Array], Array]]] = {
    "abs": ("abs", lambda equation, operands, result: operands[0]),
    "max": ("max", lambda equation, operands, result: operands[0] - operands[1]),
    "min": ("min", lambda equation, operands, result: operands[0] - operands[1]),
    "reduce_max": ("max", _from_extreme),
    "reduce_min": ("min", _from_extreme),
    "sqrt": ("norm", lambda equation, operands, result: result),
}
# A function with a derivative rule of its own is taken to be smooth, as `logaddexp` is, unless it is one of these.
_KINKED_RULES = {"relu", "relu6"}


class _Value(NamedTuple):
    """An array, if it is being computed, and the kinks that its derivative passes. None stands for no derivative."""

    array: Any
    kinks: frozenset[int] | None = None


def kinks_of(function: Traced) -> list[str]:
    """The word for each operation of the function that can have a kink. Those in loops and branches are missed."""
    names = {equation.primitive.name for equation in equations(function.jaxpr)}
    # Looking for a kink would call the host at points that the user never asked for.
    if function.jaxpr.effects or any("callback" in name for name in names) or not names & _KINKS.keys():
        return []
    return [word for word, _ in _sites(function, function.jaxpr, None)]


def kink_gaps(function: Traced, constants: Sequence[Array], x: Array, args: Sequence[Array]) -> list[Array]:
    """For each of `kinks_of(function)`, values of which one is zero where x is on that kink."""
    if not kinks_of(function):
        return []
    return [gap for _, gap in _sites(function, in_current_mesh(function.jaxpr), [*constants, x, *args])]


def _sites(function: Traced, jaxpr: Any, inputs: Sequence[Array] | None) -> list[tuple[str, Any]]:
    found: list[tuple[str, Any]] = []

    def run(jaxpr: Any, given: Sequence[_Value]) -> list[_Value]:
        inner = opened(jaxpr)
        known = dict(zip(inner.constvars, map(_Value, getattr(jaxpr, "consts", ())), strict=True))
        known.update(zip(inner.invars, given, strict=True))

        def read(atoms: Sequence[Any]) -> list[_Value]:
            return [_Value(atom.val) if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

        for equation in inner.eqns:
            known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
        return read(inner.outvars)

    def apply(equation: Any, operands: list[_Value]) -> list[_Value]:
        name, arrays = equation.primitive.name, [operand.array for operand in operands]
        if name in CALLS and (not name.startswith("custom") or _is_kinked_rule(equation.params[CALLS[name]])):
            return run(equation.params[CALLS[name]], operands)
        results = [None] * len(equation.outvars) if inputs is None else evaluate(equation, arrays)
        passed = [operand.kinks for operand in operands if operand.kinks is not None]
        real = any(jax.dtypes.issubdtype(variable.aval.dtype, jnp.floating) for variable in equation.outvars)
        if not passed or not real or name == "stop_gradient":
            return list(map(_Value, results))
        if name in _KINKS:
            word, gap = _KINKS[name]
            passed.append(frozenset([len(found)]))
            found.append((word, None if inputs is None else gap(equation, arrays, results[0])))  # type: ignore[arg-type]
        return [_Value(result, frozenset().union(*passed)) for result in results]

    given = [_Value(array) for array in inputs] if inputs else [_Value(None)] * len(jaxpr.in_avals)
    given[function.n_constants] = given[function.n_constants]._replace(kinks=frozenset())
    live = frozenset().union(*(output.kinks or () for output in run(jaxpr, given)))
    return [found[k] for k in sorted(live)]


def _is_kinked_rule(jaxpr: Any) -> bool:
    return any(equation.params.get("name") in _KINKED_RULES for equation in opened(jaxpr).eqns)
