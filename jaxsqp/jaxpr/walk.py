"""Reading, comparing and editing jaxprs, in ways that every supported JAX version allows."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxsqp.arrays import snapshot
from jaxsqp.jaxpr import internals

# One class in newer JAX versions, two in older ones.
JAXPRS = (core.Jaxpr, core.ClosedJaxpr)

# Primitives that only call a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def opened(jaxpr: Any) -> Any:
    """The jaxpr without the wrapper that holds its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside loops, branches and calls included."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if isinstance(inner, JAXPRS):
                    yield from equations(inner)


def carries_of(scan: Any) -> range:
    """The places of a scan's carries among its operands. Its rows have one more axis than they have in its body."""
    body = scan.params["jaxpr"]
    stop = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(scan.invars, body.in_avals, strict=True))
    count = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(scan.outvars, body.out_avals, strict=True))
    return range(stop - count, stop)


def evaluate(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply the equation to these inputs."""
    primitive = equation.primitive
    with internals.context_of(equation):
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def edit(
    jaxpr: Any, change: Callable[[Any], Any], leave: Collection[str] = (), constant: Callable[[Any], Any] | None = None
) -> Any:
    """A copy with `change` applied to every equation, innermost first, except the primitives in `leave`.

    `constant` is applied to each constant. A function that is called from many places stays one function, so that
    JAX lowers it once.
    """
    copies: dict[int, Any] = {}

    def descend(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(descend, value))
        if not isinstance(value, JAXPRS):
            return value
        if id(value) not in copies:
            edited = opened(value).replace(eqns=list(map(visit, opened(value).eqns)))
            if constant is not None and (constants := getattr(value, "consts", None)):
                edited = core.ClosedJaxpr(edited, list(map(constant, constants)))
            elif not isinstance(value, core.Jaxpr):
                edited = core.ClosedJaxpr(edited, value.consts)
            copies[id(value)] = edited
        return copies[id(value)]

    def visit(equation: Any) -> Any:
        if equation.primitive.name in leave:
            return equation
        return change(equation.replace(params={name: descend(value) for name, value in equation.params.items()}))

    return descend(jaxpr)


def with_own_arrays(jaxpr: Any) -> Any:
    """The jaxpr with copies of the NumPy arrays that it closes over, which their owner may change later."""

    def copied(value: Any) -> Any:
        is_numpy = hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)
        return snapshot(np.asarray(value)) if is_numpy else value

    def literal(atom: Any) -> Any:
        # A weakly typed one came from a Python number, and a copy would lose that type.
        may_change = isinstance(atom, core.Literal) and not getattr(atom.aval, "weak_type", True)
        return core.Literal(copied(atom.val), atom.aval) if may_change else atom

    # Solves hold copies already.
    return edit(jaxpr, lambda e: e.replace(invars=list(map(literal, e.invars))), ("jaxsqp_solve",), copied)


def with_full_precision(jaxpr: Any) -> Any:
    """The jaxpr with products of default precision raised to the highest. A GPU would round them to TF32."""
    default = lax.Precision.DEFAULT

    def is_default(equation: Any) -> bool:
        is_product = equation.primitive.name in ("dot_general", "conv_general_dilated", "ragged_dot_general")
        return is_product and equation.params["precision"] in (None, default, (default, default))

    def raised(equation: Any) -> Any:
        highest = {"precision": (lax.Precision.HIGHEST,) * 2}
        return equation.replace(params=equation.params | highest) if is_default(equation) else equation

    return edit(jaxpr, raised) if any(map(is_default, equations(jaxpr))) else jaxpr


def with_clamped_gathers(jaxpr: Any) -> Any:
    """The jaxpr with `x[indices]` clamping its indices in reverse mode too.

    Out of range, JAX reads the nearest entry, but leaves that entry out of the gradient.
    """
    modes = lax.GatherScatterMode

    def is_promised(equation: Any) -> bool:
        return equation.primitive.name == "gather" and equation.params["mode"] == modes.PROMISE_IN_BOUNDS

    def clamped(equation: Any) -> Any:
        return equation.replace(params=equation.params | {"mode": modes.CLIP}) if is_promised(equation) else equation

    return edit(jaxpr, clamped, ("jaxsqp_solve",)) if any(map(is_promised, equations(jaxpr))) else jaxpr


def hoist(jaxpr: Any, should_hoist: Callable[[Any], bool]) -> tuple[Any, list[Any]]:
    """Turn the chosen constants into leading inputs. Returns the new jaxpr and their values.

    Unlike `jax.closure_convert`, this finds values closed over under `vmap` too.
    """
    chosen = [i for i, value in enumerate(jaxpr.consts) if should_hoist(value)]
    if not chosen:
        return jaxpr, []

    def call(hoisted: Sequence[Any], inputs: Sequence[Any]) -> Any:
        given = dict(zip(chosen, hoisted, strict=True))
        constants = [given.get(i, value) for i, value in enumerate(jaxpr.consts)]
        return jax.core.eval_jaxpr(opened(jaxpr), constants, *inputs)

    values = [jaxpr.consts[i] for i in chosen]
    return jax.make_jaxpr(call)([jax.typeof(value) for value in values], jaxpr.in_avals), values


def named_axes(jaxpr: Any) -> set[Any]:
    """The axes of an enclosing `vmap` or `shard_map` that the jaxpr uses by name."""
    return {effect.name for effect in jaxpr.effects if type(effect).__name__ == "NamedAxisEffect"}


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def under_trace() -> bool:
    """Whether any transformation is active. A function's arguments cannot tell, as it may close over tracers."""
    with jax.core.eval_context():
        outside = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() != outside


def fingerprint(jaxpr: Any) -> Hashable:
    """A key that is equal for two jaxprs only if they compute the same thing.

    Objects that cannot be compared enter by identity, so keep the jaxpr alive beside its key.
    """
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, _parameter(np.asarray(variable.val))
        return variable.aval, numbers.setdefault(variable, len(numbers))

    inner = opened(jaxpr)
    inputs = tuple(map(atom, [*inner.constvars, *inner.invars]))
    body = tuple(
        (e.primitive, tuple(map(atom, [*e.invars, *e.outvars])), _parameter(tuple(e.params.items())))
        for e in inner.eqns
    )
    return inputs, body, tuple(map(atom, inner.outvars)), _parameter(tuple(getattr(jaxpr, "consts", ())))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, JAXPRS):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if hasattr(value, "__array__") and not is_traced(value) and isinstance(getattr(value, "dtype", 0), np.dtype):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return "identity", id(value)
    return value
