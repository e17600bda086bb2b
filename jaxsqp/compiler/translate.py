"""Walking a jaxpr, and handing each equation to its rule."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler.arrays import Array, View
from jaxsqp.compiler.builder import AnnotatingBuilder
from jaxsqp.compiler.expansions import EXPANSIONS, TAKE_COMPLEX, special
from jaxsqp.compiler.ir import DTYPES, FLOAT64, Product, Unsupported
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.rules import (
    complexes,
    control,
    convolution,
    elementwise,
    indexing,
    procedures,
    products,
    readings,
    reductions,
    rows,
    shapes,
    subroutines,
    tasks,
)
from jaxsqp.jaxpr.pairs.rewrite import values_in_pairs
from jaxsqp.jaxpr.primitives import CALLBACKS, CONTROL_FLOW, called, has_expansion, is_call
from jaxsqp.jaxpr.types import is_complex
from jaxsqp.jaxpr.walk import interpret, needed_equations
from jaxsqp.tracing.origins import origin_of

# These may still have complex operands or results once a jaxpr is in pairs of reals.
_TAKE_COMPLEX = {*complexes.RULES, *TAKE_COMPLEX, *CALLBACKS, *CONTROL_FLOW, "custom_linear_solve", "jaxsqp_solve"}


class Opaque(Array):
    """An array of a dtype that the compiler lacks. It does no harm until something computes with it."""

    def __init__(self, aval: Any) -> None:
        self.shape, self.dtype = getattr(aval, "shape", ()), aval.dtype
        self.size = math.prod(self.shape)


def is_supported(aval: Any) -> bool:
    return type(aval) is jax.core.ShapedArray and isinstance(aval.dtype, np.dtype) and aval.dtype in DTYPES


def translate(loops: Loops, jaxpr: Any, inputs: Sequence[Array]) -> list[Array]:
    """Add the jaxpr's code to the function that is being built. Returns its outputs."""
    jaxpr = values_in_pairs(jaxpr)
    needed, uses = needed_equations(jaxpr)
    needed = products.with_transposes_fused(needed, uses, loops.small)

    def constant(value: Any, aval: Any) -> Array:
        stored = complexes.stored_type(aval)
        return loops.table(complexes.stored_value(value, aval), stored.dtype) if is_supported(stored) else Opaque(aval)

    def store(variable: Any, array: Array) -> Array:
        if isinstance(array, View) and variable in uses:
            if array.size <= loops.small:
                return loops.table(loops.values(array), array.dtype)
            if uses[variable] > 1:
                return loops.share(array)
        return array

    rule = _apply_with_origin if isinstance(loops.builder, AnnotatingBuilder) else apply
    return interpret(jaxpr, inputs, functools.partial(rule, loops), constant, only=needed, store=store)


def _apply_with_origin(loops: Loops, equation: Any, operands: Sequence[Array]) -> Sequence[Array]:
    builder = loops.builder
    assert isinstance(builder, AnnotatingBuilder)
    origin = origin_of(equation) or builder.origin
    results = builder.under(origin, apply, loops, equation, operands)
    for result in results:  # A formula adds its values only later, when something reads it.
        if type(result) is View and getattr(result.formula, "func", None) != builder.under:
            result.formula = functools.partial(builder.under, origin, result.formula)
    return results


def apply(loops: Loops, equation: Any, operands: Sequence[Array]) -> Sequence[Array]:
    """One equation's outputs."""
    name, outputs = equation.primitive.name, [variable.aval for variable in equation.outvars]
    if not is_call(equation):
        for aval in outputs + [atom.aval for atom in equation.invars]:
            if not (is_supported(aval) or (is_complex(aval) and (name in _TAKE_COMPLEX or has_expansion(equation)))):
                raise Unsupported(f"the dtype {getattr(aval, 'dtype', aval)}, in {name}")
        if not equation.effects and all([0 in aval.shape for aval in outputs]):
            return [shapes.zeros(loops, aval.shape, aval.dtype) for aval in map(complexes.stored_type, outputs)]
    if name in RULES:
        found = RULES[name](loops, equation, *operands)
        return found if equation.primitive.multiple_results else [found]
    if has_expansion(equation):
        return translate(loops, called(equation), operands)
    if name in EXPANSIONS:
        types: Hashable = tuple((atom.aval.shape, atom.aval.dtype) for atom in equation.invars)
        params = tuple(equation.params.items())
        if name in special.EXPANSIONS and loops.builder.product is Product.IN_PROCESS:
            params += (("working_dtype", FLOAT64),)
        return translate(loops, _traced(EXPANSIONS[name], types, params), operands)
    raise Unsupported(f"the operation {name}")


@functools.lru_cache(maxsize=256)
def _traced(function: Callable[..., Any], types: Any, params: tuple[tuple[str, Any], ...]) -> Any:
    with jax.enable_x64(True):
        return jax.make_jaxpr(functools.partial(function, **dict(params)))(*(jax.ShapeDtypeStruct(*t) for t in types))


_WITH_JAXPRS = control.RULES | tasks.RULES | subroutines.RULES | rows.RULES
RULES: dict[str, Callable[..., Any]] = {
    **elementwise.RULES,
    **shapes.RULES,
    **indexing.RULES,
    **reductions.RULES,
    **products.RULES,
    **convolution.RULES,
    **complexes.RULES,
    **readings.RULES,
    **procedures.RULES,
    **{name: functools.partial(rule, translate) for name, rule in _WITH_JAXPRS.items()},
}
