"""Details of JAX that are no public interface.

Those of equations and tracers are skipped where JAX lacks them. A model then still solves, but perhaps not under an
explicit mesh, and a BCOO that is built under `jit` needs concrete indices. `tests/jaxpr/test_internals.py` fails then.
Native code cannot do without those of callbacks and of lowering, which `tests/compiler` exercises.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import linear_util
from jax.interpreters import mlir


def context_of(equation: Any) -> contextlib.AbstractContextManager[Any]:
    """The settings under which the equation was traced."""
    return getattr(settings_of(equation), "manager", None) or contextlib.nullcontext()


def bind_parameters(equation: Any) -> dict[str, Any]:
    """The keywords with which its primitive is bound again."""
    return equation.primitive.get_bind_params(equation.params)


def named_axes(jaxpr: Any) -> set[Any]:
    """The axes of an enclosing `vmap` or `shard_map` that the jaxpr uses by name."""
    return {effect.name for effect in jaxpr.effects if type(effect).__name__ == "NamedAxisEffect"}


def keep_whole(primitive: Any) -> None:
    """JAX would try to expand a primitive of ours whose jaxpr holds a high-level operation, such as `searchsorted`."""
    primitive.is_high = lambda *_, **__: False


def settings_of(equation: Any) -> Any:
    """Those that were in force when it was traced, as one object, or None."""
    return getattr(equation, "ctx", None)


def context_field(equation: Any) -> dict[str, Any]:
    """Keywords for `replace` that give another equation this one's settings."""
    return {"ctx": equation.ctx} if hasattr(equation, "ctx") else {}


def with_changed_rule(name: str, value: Any, change: Callable[..., Any]) -> Any | None:
    """If this parameter traces a `custom_jvp` rule on demand, one that calls `change(trace, *zeros)` in its place."""
    if name != "jvp_jaxpr_fun" or not (hasattr(value, "call_wrapped") and hasattr(value, "debug_info")):
        return None
    return linear_util.wrap_init(lambda *zeros: change(value.call_wrapped, *zeros), debug_info=value.debug_info)


def traced_forward_rule(equation: Any, zeros: Sequence[bool]) -> tuple[Any, ...]:
    """A `custom_jvp` rule's jaxpr, its constants and which results are zero, if these tangents are symbolic zeros."""
    return tuple(equation.params["jvp_jaxpr_fun"].call_wrapped(*zeros))


def takes_symbolic_zeros(equation: Any) -> bool:
    """Whether the derivative rule of a call is told which tangents are zero."""
    if "_prim" in equation.params:
        return getattr(equation.params["_prim"], "symbolic_zeros", False)
    return equation.params["symbolic_zeros"]


def blames_closure(error: Exception) -> bool:
    """Whether it says that a `custom_vjp` function was differentiated in a value that it closes over."""
    return type(error).__name__ == "CustomVJPException"


def high_level_definition(equation: Any) -> tuple[type, dict[str, Any]]:
    """The class that has a high-level operation's rules, and the parameters that they read."""
    operation = equation.params["_prim"]
    return type(operation), operation.params


def is_printed_whole(value: Any) -> bool:
    """Whether it is one of JAX's private objects in a jaxpr whose `repr` says all about it."""
    return type(value).__name__ in ("JaxprEqnContext", "UnspecifiedValue", "FTTuple")


def constant_of(value: Any) -> Any:
    """The constant that a tracer merely wraps, as `jnp.asarray` of a NumPy array does under `jit`; else the value."""
    constant = value.get_const() if hasattr(value, "get_const") else None
    return value if constant is None else constant


def expansion_of(primitive: Any, params: dict[str, Any]) -> Callable[..., Any]:
    """A high-level operation as a function of its flat operands, in ordinary primitives."""
    return functools.partial(primitive.to_lojax, **params)


def callback_of(equation: Any) -> Any:
    """The user's function in a `pure_callback`, or None."""
    return getattr(equation.params.get("callback"), "callback_func", None)


def run_callback(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The flat results of the user's function in a `pure_callback` or an `io_callback`."""
    return jax.tree.leaves(equation.params["callback"](*operands))


def run_debug_callback(equation: Any, operands: Sequence[Any]) -> None:
    """Do what `jax.debug.print` or `jax.debug.callback` asked for, without starting a computation."""
    equation.primitive.impl(*operands, **equation.params)


@functools.cache
def separate_cpu() -> Any | None:
    """A CPU device with a client of its own, whose computations run at once, on the calling thread."""
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False)
        return client.local_devices()[0]
    except (ImportError, AttributeError, TypeError):
        return None


# The context that JAX gives to a lowering rule.


class Destination(NamedTuple):
    """Where the code will run.

    Attributes:
        devices: over how many the compiler would split this part of the program by itself.
        has_manual_axes: whether it is inside a `shard_map`.
        is_portable: whether it is for an export or for several platforms.
    """

    devices: int
    has_manual_axes: bool
    is_portable: bool


def destination(context: Any) -> Destination:
    module = context.module_context
    placing = module.axis_context
    is_portable = module.lowering_parameters.for_export or len(module.platforms) > 1
    if isinstance(placing, mlir.SPMDAxisContext):
        manual = math.prod(placing.mesh.shape[name] for name in placing.manual_axes)
        return Destination(devices=placing.mesh.size // manual, has_manual_axes=True, is_portable=is_portable)
    return Destination(devices=getattr(placing, "num_devices", 1), has_manual_axes=False, is_portable=is_portable)


def lower_function(context: Any, function: Callable[..., Any], operands: Sequence[Any], types: Sequence[Any]) -> Any:
    """The operation as this JAX function of operands of these types. Ordered effects pass through it."""
    inner = context.replace(avals_in=types)
    outputs = mlir.lower_fun(function)(inner, *operands)
    context.set_tokens_out(inner.tokens_out)
    return outputs


def keep_alive(context: Any, value: Any, *, is_callback: bool) -> None:
    """Have the executable hold the value. It holds a callback until the last of its calls has ended, too."""
    module = context.module_context
    (module.add_host_callback if is_callback else module.add_keepalive)(value)


def with_types(context: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """The context for a rule whose operands and results have these types."""
    return context.replace(avals_in=inputs, avals_out=outputs)


def tokens_of(context: Any) -> dict[Any, Any]:
    """The token of each ordered effect, before the operation."""
    return dict(context.tokens_in.items())


def set_tokens(context: Any, tokens: dict[Any, Any]) -> None:
    """Give the token of each ordered effect, after the operation."""
    context.set_tokens_out(mlir.TokenSet(tokens))
