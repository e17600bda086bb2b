"""Details of JAX's equations and tracers that are no public interface. Each is skipped where JAX lacks it.

Without them a model still solves, but perhaps not under an explicit mesh, and a BCOO that is built under `jit` needs
concrete indices. `tests/jaxpr/test_internals.py` fails then.
"""

import contextlib
from collections.abc import Callable
from typing import Any

from jax.extend import linear_util


def context_of(equation: Any) -> contextlib.AbstractContextManager[Any]:
    """The settings under which the equation was traced."""
    return getattr(getattr(equation, "ctx", None), "manager", None) or contextlib.nullcontext()


def context_field(equation: Any) -> dict[str, Any]:
    """Keywords for `replace` that give another equation this one's settings."""
    return {"ctx": equation.ctx} if hasattr(equation, "ctx") else {}


def with_changed_rule(name: str, value: Any, change: Callable[..., Any]) -> Any | None:
    """If this parameter traces a `custom_jvp` rule on demand, one that calls `change(trace, *zeros)` in its place."""
    if name != "jvp_jaxpr_fun" or not (hasattr(value, "call_wrapped") and hasattr(value, "debug_info")):
        return None
    return linear_util.wrap_init(lambda *zeros: change(value.call_wrapped, *zeros), debug_info=value.debug_info)


def constant_of(value: Any) -> Any:
    """The constant that a tracer merely wraps, as `jnp.asarray` of a NumPy array does under `jit`; else the value."""
    constant = value.get_const() if hasattr(value, "get_const") else None
    return value if constant is None else constant
