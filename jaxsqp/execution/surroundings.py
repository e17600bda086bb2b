"""Native code for the few operations around an eager solve, which flatten its inputs and shape its result.

XLA would compile a kernel for each, and that takes a tenth of a first solve. Around a controller's step there are
dozens, and running them takes a fifth of it. They move and select entries, or do the simplest arithmetic, so the
result is the same. Under the user's `jit` they are left to XLA, which drops most of them.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxsqp.execution.layout import lay_out, solve_p
from jaxsqp.jaxpr.primitives import CALLS, MOVES, called
from jaxsqp.jaxpr.types import is_plain
from jaxsqp.jaxpr.walk import evaluate, interpret, needed_equations, opened

_EXACT = MOVES | {"eq", "ne", "lt", "gt", "and", "or", "not", "neg", "select_n", "convert_element_type"}
_EXACT |= {"le", "ge", "is_finite", "abs", "max", "min", "add", "sub", "mul", "div", "rem", "reduce_and", "reduce_or"}
# XLA needs no kernel for these.
_FREE = {"reshape", "squeeze"}
# XLA's threads move a longer array sooner.
LONGEST = 2**16


def with_native_surroundings(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, which holds a solve or a few, for calls outside any trace."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if jax.default_backend() != "cpu" or jax.device_count() > 1:
            return function(*args)
        jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
        run = _in_parts if _is_exact(jaxpr) else interpret
        return jax.tree.unflatten(jax.tree.structure(outputs), run(jaxpr, jax.tree.leaves(args)))

    return jax.jit(call)


def _is_exact(jaxpr: Any) -> bool:
    """Whether all that it does, besides a solve that may be native, is to move and select a few entries."""

    def passes(equation: Any) -> bool:
        name = equation.primitive.name
        if equation.primitive is solve_p:
            return equation.params["layout"] in ("auto", "kernel")
        if name in CALLS:
            return _is_exact(called(equation))
        is_small = all(is_plain(out.aval) and out.aval.size <= LONGEST for out in equation.outvars)
        return name == "stop_gradient" or (name in _EXACT and is_small)

    return not jaxpr.effects and all(map(passes, needed_equations(jaxpr)[0]))


def _opened_up(jaxpr: Any, *inputs: Array) -> list[Array]:
    """Its outputs, without its calls, and without all that only serves a derivative."""

    def apply(equation: Any, operands: Sequence[Array]) -> Sequence[Array]:
        if equation.primitive.name in CALLS:
            return _opened_up(called(equation), *operands)
        return operands if equation.primitive.name == "stop_gradient" else evaluate(equation, operands)

    return interpret(jaxpr, inputs, apply, only=needed_equations(jaxpr)[0])


def _in_parts(jaxpr: Any, inputs: Sequence[Array]) -> list[Array]:
    """Each solve stays a part of its own, so that it keeps its entry in the cache."""
    flat = jax.make_jaxpr(functools.partial(_opened_up, jaxpr))(*inputs)
    inner, (listed, _) = opened(flat), needed_equations(flat)
    solves = [k for k, equation in enumerate(listed) if equation.primitive is solve_p]
    cuts = sorted({0, len(listed), *solves, *(k + 1 for k in solves)})
    values = dict(zip([*inner.constvars, *inner.invars], [*flat.consts, *inputs], strict=True))

    for start, end in itertools.pairwise(cuts):
        part = listed[start:end]
        made = {out for equation in part for out in equation.outvars}
        read = _variables([atom for equation in part for atom in equation.invars])
        later = _variables([*(atom for equation in listed[end:] for atom in equation.invars), *inner.outvars])
        given, results = [each for each in read if each not in made], [each for each in later if each in made]
        origin = core.DebugInfo("surroundings", "jaxsqp", None, None)
        run = functools.partial(_run, core.ClosedJaxpr(core.Jaxpr([], given, results, part, set(), origin), []))
        if any(each.primitive is not solve_p and each.primitive.name not in _FREE for each in part):
            run = lay_out(run, "kernel")  # type: ignore[assignment]
        values.update(zip(results, run(*(values[each] for each in given)), strict=True))
    return [atom.val if type(atom) is core.Literal else values[atom] for atom in inner.outvars]


def _variables(atoms: Sequence[Any]) -> list[Any]:
    """Each once, without the literals."""
    return list(dict.fromkeys(atom for atom in atoms if type(atom) is not core.Literal))


def _run(jaxpr: Any, *inputs: Array) -> list[Array]:
    return interpret(jaxpr, inputs)
