"""A rarely needed call that native code does not trace or compile until it is reached.

Everywhere else it is an ordinary call. It has no derivative, and may have no effect.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import mlir

from jaxsqp.jaxpr.edit import edit
from jaxsqp.jaxpr.walk import distinct_equations

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A function of flat arrays of these types, with the setting under which it was met."""

    function: Callable[..., Sequence[Array]]
    types: Sequence[Any]
    n_results: int
    x64: bool

    @functools.cached_property
    def jaxpr(self) -> Any:
        with jax.enable_x64(self.x64):
            return jax.make_jaxpr(self.function)(*self.types)


def deferred(revise: Callable[..., T], value: T, *args: Any) -> T:
    """`revise(value, *args)`, which must return something like `value`, and close over nothing that is traced."""
    leaves, tree = jax.tree.flatten((value, *args))
    results, own = jax.tree.flatten(value)

    def flat(*arrays: Array) -> Sequence[Array]:
        return jax.tree.leaves(revise(*jax.tree.unflatten(tree, arrays)))

    call = Call(flat, list(map(jax.typeof, leaves)), len(results), jax.enable_x64.value)
    return jax.tree.unflatten(own, deferred_p.bind(*leaves, call=call))


def deferred_calls(jaxpr: Any) -> list[Call]:
    """Each of them once, in an order that is the same in every process."""
    return list(
        dict.fromkeys(each.params["call"] for each in distinct_equations(jaxpr) if each.primitive is deferred_p)
    )


def expanded(jaxpr: Any) -> Any:
    """The jaxpr with each deferred call written out."""

    def change(equation: Any) -> Any:
        if equation.primitive is not deferred_p:
            return equation
        call = equation.params["call"]
        (plain,) = jax.make_jaxpr(jax.jit(core.jaxpr_as_fun(call.jaxpr)))(*call.types).eqns
        return plain.replace(invars=equation.invars, outvars=equation.outvars)

    return edit(jaxpr, change) if any(each.primitive is deferred_p for each in distinct_equations(jaxpr)) else jaxpr


def _run(*args: Array, call: Call) -> Sequence[Array]:
    return core.jaxpr_as_fun(call.jaxpr)(*args)


deferred_p = core.Primitive("jaxsqp_deferred")
deferred_p.multiple_results = True
deferred_p.def_impl(_run)
deferred_p.def_abstract_eval(lambda *inputs, call: inputs[: call.n_results])
mlir.register_lowering(deferred_p, mlir.lower_fun(_run))
