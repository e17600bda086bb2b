"""A jaxpr with its complex arithmetic done on pairs of reals.

The new jaxpr has the same inputs and outputs. Only those stay complex, with the operands and results of operations that
have no rule here; `real`, `imag` and `complex` join them to the rest. A loop or a call whose own operands and results
need no change is left as it is, so whoever goes into one rewrites its jaxpr in turn.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.pairs import formulas
from jaxsqp.jaxpr.pairs.formulas import Pair
from jaxsqp.jaxpr.types import avals_of, is_complex, part_dtype
from jaxsqp.jaxpr.walk import carries_of, evaluate, interpret, linear_solve_call, opened, while_operands

# A real array, a pair, or a complex array that nothing has taken apart yet.
Value = Any
Rule = Callable[..., Any]


def _split(value: Value) -> Value:
    """A complex array as a pair. Anything else stays as it is."""
    if isinstance(value, Pair) or not is_complex(jax.typeof(value)):
        return value
    return Pair(lax.real(value), lax.imag(value))


def _joined(value: Value) -> Array:
    return lax.complex(value.re, value.im) if isinstance(value, Pair) else value


def _constant(value: Any, aval: Any) -> Value:
    if not is_complex(aval):
        return value
    array = np.asarray(value, aval.dtype)
    return Pair(array.real, array.imag)


def _as_pair(value: Value, dtype: np.dtype) -> Pair:
    """A real or a complex array, with parts of this dtype."""
    if isinstance(value, Pair):
        return Pair(lax.convert_element_type(value.re, dtype), lax.convert_element_type(value.im, dtype))
    return formulas.from_real(lax.convert_element_type(value, dtype))


def _result(equation: Any) -> Any:
    return equation.outvars[0].aval


def _parts(operands: Sequence[Value]) -> Pair:
    """The operands with real parts for the complex ones, and with imaginary parts."""
    return Pair(
        re=[each.re if isinstance(each, Pair) else each for each in operands],
        im=[each.im if isinstance(each, Pair) else each for each in operands],
    )


def _with(equation: Any, **params: Any) -> Any:
    return equation.replace(params=equation.params | params)


def _linear(equation: Any, *operands: Value) -> Any:
    """It acts on the real parts and on the imaginary parts alike."""
    results = list(map(Pair, *(evaluate(equation, part) for part in _parts(operands))))
    return results if equation.primitive.multiple_results else results[0]


def _gather(equation: Any, array: Pair, indices: Array) -> Pair:
    filler = complex(equation.params["fill_value"] or 0)
    (real,) = evaluate(_with(equation, fill_value=filler.real), [array.re, indices])
    (imaginary,) = evaluate(_with(equation, fill_value=filler.imag), [array.im, indices])
    return Pair(real, imaginary)


def _scatter(function: Callable[..., Array]) -> Rule:
    def rule(equation: Any, *operands: Value) -> Pair:
        options = {name: equation.params[name] for name in ("indices_are_sorted", "unique_indices", "mode")}
        return Pair(*(function(*part, equation.params["dimension_numbers"], **options) for part in _parts(operands)))

    return rule


def _bilinear(equation: Any, left: Value, right: Value) -> Pair:
    """(A + iB)(C + iD) = AC − BD + i(AD + BC). A factor of a product of matrices may be real."""
    dtype = part_dtype(_result(equation).dtype)
    of_reals = _with(equation, preferred_element_type=dtype)

    def product(first: Array, second: Array) -> Array:
        return evaluate(of_reals, [first, second])[0]

    (a, b), (c, d) = _as_pair(left, dtype), _as_pair(right, dtype)
    if not isinstance(left, Pair):
        return Pair(product(a, c), product(a, d))
    if not isinstance(right, Pair):
        return Pair(product(a, c), product(b, c))
    return Pair(product(a, c) - product(b, d), product(a, d) + product(b, c))


def _convert(equation: Any, value: Value) -> Value:
    out = _result(equation)
    if is_complex(out):
        return _as_pair(value, part_dtype(out.dtype))
    return ~formulas.is_zero(value) if out.dtype == bool else lax.convert_element_type(value.re, out.dtype)


def _conjugate(equation: Any, value: Value) -> Pair:
    z = _convert(equation, value)
    return Pair(z.re, -z.im)


def _complex(equation: Any, real: Array, imaginary: Array) -> Pair:
    shape = _result(equation).shape
    return Pair(jnp.broadcast_to(real, shape), jnp.broadcast_to(imaginary, shape))


def _empty(equation: Any) -> Pair:
    return formulas.from_real(jnp.zeros(_result(equation).shape, part_dtype(_result(equation).dtype)))


def _iota(equation: Any) -> Pair:
    return formulas.from_real(evaluate(_with(equation, dtype=part_dtype(_result(equation).dtype)), [])[0])


def _product_of_entries(equation: Any, z: Pair) -> Pair:
    dtype = part_dtype(_result(equation).dtype)
    return lax.reduce(z, Pair(np.ones((), dtype), np.zeros((), dtype)), formulas.multiply, equation.params["axes"])


def _entrywise(formula: Callable[..., Any]) -> Rule:
    traced_once = jax.jit(formula, inline=True)

    def rule(equation: Any, *operands: Value) -> Value:
        dtype = part_dtype(
            next(aval for aval in avals_of([*equation.outvars, *equation.invars]) if is_complex(aval)).dtype
        )
        return traced_once(*(_as_pair(each, dtype) for each in operands))

    return rule


_LINEAR = (
    """add add_any sub neg select_n copy name stop_gradient reduce_sum cumsum dynamic_slice dynamic_update_slice"""
)

_DIFFERENTIABLE: dict[str, Rule] = {
    **dict.fromkeys([*_LINEAR.split(), *primitives.MOVES], _linear),
    **dict.fromkeys(primitives.IDENTITIES, lambda e, *each: each if e.primitive.multiple_results else each[0]),
    **{name: _entrywise(formula) for name, formula in formulas.DIFFERENTIABLE.items()},
    "integer_pow": lambda equation, z: formulas.integer_power(z, equation.params["y"]),
    "real": lambda _, z: z.re,
    "imag": lambda _, z: z.im,
    "complex": _complex,
    "conj": _conjugate,
    "convert_element_type": _convert,
    "empty": _empty,
    "empty2": _empty,
    "iota": _iota,
    "gather": _gather,
    "scatter": _scatter(lax.scatter),
    "scatter-add": _scatter(lax.scatter_add),
    "scatter-sub": _scatter(lax.scatter_sub),
    "dot_general": _bilinear,
    "conv_general_dilated": _bilinear,
}
_VALUES_ONLY: dict[str, Rule] = {
    **{name: _entrywise(formula) for name, formula in formulas.VALUES_ONLY.items()},
    "reduce_prod": _product_of_entries,
}


class _Rewrite:
    """Unless it `keeps_derivatives`, it opens functions that have rules, and uses formulas that give only values."""

    def __init__(self, *, keeps_derivatives: bool) -> None:
        self._keeps_derivatives = keeps_derivatives
        self._rules = _DIFFERENTIABLE if keeps_derivatives else _DIFFERENTIABLE | _VALUES_ONLY
        self._rewritten = weakref.WeakKeyDictionary[Any, Any]()

    def __call__(self, jaxpr: Any) -> Any:
        if jaxpr not in self._rewritten:
            is_needed = any(map(self._needs_rewriting, opened(jaxpr).eqns))
            # None stands for the jaxpr itself, which as a value would keep its own key alive.
            self._rewritten[jaxpr] = self._trace(jaxpr) if is_needed else None
        return jaxpr if (found := self._rewritten[jaxpr]) is None else found

    def _needs_rewriting(self, equation: Any) -> bool:
        """Complex data can pass into a loop or a call, and be taken apart, with no arithmetic."""
        if any(is_complex(variable.aval) for variable in equation.outvars):
            return True
        computes = equation.primitive.name in self._rules and equation.primitive.name not in ("real", "imag")
        return computes and any(is_complex(atom.aval) for atom in equation.invars)

    def _trace(self, jaxpr: Any) -> Any:
        def function(*inputs: Array) -> list[Array]:
            return list(map(_joined, self._run(jaxpr, inputs)))

        # A solve may be compiled after the setting under which it was traced has ended.
        x64 = jax.enable_x64.value or not self._keeps_derivatives
        with (
            jax.enable_x64(x64),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.disable_jit(False),
        ):
            return jax.make_jaxpr(function)(*avals_of(opened(jaxpr).invars))

    def _run(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        return interpret(jaxpr, inputs, self._apply, _constant)

    def _run_to_pairs(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        """For a loop or a branch, whose results must always have the same structure."""
        return list(map(_split, self._run(jaxpr, inputs)))

    def _apply(self, equation: Any, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if not (any(isinstance(each, Pair) for each in operands) or self._needs_rewriting(equation)):
            return evaluate(equation, operands)
        applies_function = name == "scatter" and equation.params["update_jaxpr"] is not None
        if name in self._rules and not applies_function:
            found = self._rules[name](equation, *map(_split, operands))
            return found if equation.primitive.multiple_results else [found]
        if name in primitives.CONTROL_FLOW:
            return getattr(self, f"_{name}")(equation, list(map(_split, operands)))
        if self._may_open(equation):
            return self._run(primitives.called(equation), operands)
        if name == "custom_linear_solve" and not self._keeps_derivatives:
            return self._run(*linear_solve_call(equation, operands))
        return evaluate(equation, list(map(_joined, operands)))

    def _may_open(self, equation: Any) -> bool:
        if self._keeps_derivatives:
            return primitives.is_call(equation) and not primitives.has_rule(equation)
        return primitives.is_call(equation) or primitives.has_expansion(equation)

    def _cond(self, equation: Any, operands: list[Value]) -> list[Value]:
        which, *others = operands
        branches = [functools.partial(self._run_to_pairs, branch) for branch in equation.params["branches"]]
        return lax.switch(which, branches, others)

    def _while(self, equation: Any, operands: list[Value]) -> list[Value]:
        given = while_operands(equation, operands)

        def goes_on(carry: list[Value]) -> Array:
            return self._run(equation.params["cond_jaxpr"], [*given.test, *carry])[0]

        def step(carry: list[Value]) -> list[Value]:
            new = self._run_to_pairs(equation.params["body_jaxpr"], [*given.body, *carry])
            if not equation.params["cond_jaxpr"].out_avals[0].ndim:
                return new
            # Under `vmap` the test is an array, and each entry's loop ends by itself.
            return jax.tree.map(functools.partial(_where_leading, goes_on(carry)), new, carry)

        return lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, given.carry)

    def _scan(self, equation: Any, operands: list[Value]) -> list[Value]:
        params, carries = equation.params, carries_of(equation)
        fixed, first, rows = operands[: carries.start], operands[carries.start : carries.stop], operands[carries.stop :]

        def step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
            found = self._run_to_pairs(params["jaxpr"], [*fixed, *carry, *row])
            return found[: len(carry)], found[len(carry) :]

        last, stacked = lax.scan(step, first, rows, length=params["length"], reverse=params["reverse"])
        return [*last, *stacked]


def _where_leading(mask: Array, first: Array, second: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(mask, first.shape, range(mask.ndim)), first, second)


# The first keeps a jaxpr's values, and the second its derivatives too. Each returns one that needs no change itself.
values_in_pairs = _Rewrite(keeps_derivatives=False)
derivatives_in_pairs = _Rewrite(keeps_derivatives=True)
