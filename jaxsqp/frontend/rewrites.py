"""Small changes to a traced function, which keep its value and make it safe to keep and to differentiate."""

from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxsqp.arrays import snapshot
from jaxsqp.frontend.sparse_products import with_plain_products
from jaxsqp.jaxpr.edit import edit, edit_where
from jaxsqp.jaxpr.primitives import PRODUCTS


def rewritten(jaxpr: Any) -> Any:
    """The jaxpr with all of them."""
    for rewrite in with_own_arrays, with_full_precision, with_clamped_gathers, with_plain_products:
        jaxpr = rewrite(jaxpr)
    return jaxpr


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


def has_default_precision(equation: Any) -> bool:
    """Whether it is a product that a GPU would round to TF32."""
    default = lax.Precision.DEFAULT
    return equation.primitive.name in PRODUCTS and equation.params["precision"] in (None, default, (default, default))


def with_full_precision(jaxpr: Any) -> Any:
    """The jaxpr with such products raised to the highest precision."""

    def raised(equation: Any) -> Any:
        return equation.replace(params=equation.params | {"precision": (lax.Precision.HIGHEST,) * 2})

    return edit_where(jaxpr, has_default_precision, raised)


def with_clamped_gathers(jaxpr: Any) -> Any:
    """The jaxpr with `x[indices]` clamping its indices in reverse mode too.

    Out of range, JAX reads the nearest entry, but leaves that entry out of the gradient.
    """
    modes = lax.GatherScatterMode

    def is_promised(equation: Any) -> bool:
        return equation.primitive.name == "gather" and equation.params["mode"] == modes.PROMISE_IN_BOUNDS

    def clamped(equation: Any) -> Any:
        return equation.replace(params=equation.params | {"mode": modes.CLIP})

    return edit_where(jaxpr, is_promised, clamped, leave=("jaxsqp_solve",))
