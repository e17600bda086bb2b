"""What a rate's formula shows and its value and slopes do not: its poles, and how far rounding can move it.

The latter is a running error bound, to first order. Near y = 0, (y + 300) − 300 is as coarse as 300 is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.types import is_inexact
from jaxsqp.jaxpr.walk import evaluate, interpret

# These only copy entries.
_EXACT = primitives.MOVES | {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "select_n"}
# These add up their operands' entries, or products of them.
_SUMS = primitives.PRODUCTS | {"reduce_sum", "cumsum", "scatter-add"}


class _Bounded(NamedTuple):
    """`error` is None for a value that the last input does not change, since that is rounded alike every time."""

    value: Any
    error: Array | None = None


def inspect(jaxpr: Any, *inputs: Array) -> tuple[Array, Array, Array]:
    """The jaxpr's one output, a bound on its rounding, and a vector of the denominators that its last input changes."""
    *fixed, point = inputs
    denominators = [point[:0]]

    def run(jaxpr: Any, inputs: Sequence[_Bounded]) -> list[_Bounded]:
        return interpret(jaxpr, inputs, apply, lambda value, aval: _Bounded(value))

    def apply(equation: Any, operands: list[_Bounded]) -> list[_Bounded]:
        name = equation.primitive.name
        if name in primitives.CALLS and not primitives.has_rule(equation):
            return run(primitives.called(equation), operands)
        if name == "div" or (name == "integer_pow" and equation.params["y"] < 0):
            value, error = operands[-1]
            if error is not None and not jnp.iscomplexobj(value):
                denominators.append(value.ravel().astype(point.dtype))
        return _bounded(equation, operands)

    ((value, error),) = run(jaxpr, [*map(_Bounded, fixed), _Bounded(point, last_place(point))])
    return value, jnp.zeros_like(value) if error is None else error, jnp.concatenate(denominators)


def last_place(values: Array) -> Array:
    """At least the gap from each value to the next float."""
    return jnp.finfo(values.dtype).eps * jnp.abs(values)


def _bounded(equation: Any, operands: list[_Bounded]) -> list[_Bounded]:
    name, values = equation.primitive.name, [operand.value for operand in operands]
    errors = {k: operand.error for k, operand in enumerate(operands) if operand.error is not None}
    results = evaluate(equation, values)
    if not errors or not any(is_inexact(variable.aval) for variable in equation.outvars):
        return list(map(_Bounded, results))

    if name in _EXACT:
        return list(map(_Bounded, results, _changes(equation, values, errors)))
    if name in _SUMS:
        # Terms may cancel, but their errors do not.
        sizes = [jnp.abs(each).astype(each.dtype) if is_inexact(each) else each for each in map(jnp.asarray, values)]
        changes = [_changes(equation, sizes, {k: error + last_place(sizes[k]) for k, error in errors.items()})]
    elif name in primitives.ENTRYWISE:
        changes = [_changes(equation, values, {k: error}) for k, error in errors.items()]
    else:
        # The errors may cancel inside a loop or a function with a rule, so the bound can be too small here.
        changes = [_changes(equation, values, errors)]
    return [_rounded(result, own) for result, *own in zip(results, *changes, strict=True)]


def _changes(equation: Any, values: Sequence[Any], errors: dict[int, Array]) -> Sequence[Array]:
    """Those of the equation's results, if the operands at these places move by their errors."""

    def function(moved: dict[int, Array]) -> Sequence[Array]:
        return evaluate(equation, [moved.get(k, value) for k, value in enumerate(values)])

    return jax.jvp(function, ({k: values[k] for k in errors},), (errors,))[1]


def _rounded(result: Array, changes: Sequence[Array]) -> _Bounded:
    if not is_inexact(jax.typeof(result)):
        return _Bounded(result)
    return _Bounded(result, sum(map(jnp.abs, changes), last_place(result)).astype(result.dtype))
