"""Checking what the user's functions return."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.frontend.size import check_static
from jaxsqp.frontend.trees import Shapes, lists_as_arrays, ravel
from jaxsqp.frontend.warn import warn


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return type(leaf) in (int, float, complex) or isinstance(leaf, jax.Array)


def real(name: str, value: Any, dtype: np.dtype) -> Array:
    if not is_numeric(value) or jnp.iscomplexobj(value):
        found = value.dtype if is_numeric(value) and hasattr(value, "dtype") else repr(value)
        raise TypeError(f"{name} must return real numbers, but returned {found}. Return a real jnp expression.")
    if jnp.issubdtype(jnp.result_type(value), bool):
        raise TypeError(f"{name} returned a comparison. Return the difference: write a ≤ b, or a = b, as a - b.")
    return jnp.asarray(value, dtype)


def objective_value(output: Any, has_aux: bool, dtype: np.dtype) -> Array:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With has_aux=True, fun must return a pair (value, aux). Return one, or drop has_aux.")
    if is_pair and not has_aux:
        raise TypeError("fun must return a scalar, but returned a pair. If it is (value, aux), pass has_aux=True.")
    if output is None:
        raise TypeError("fun must return real numbers, but returned None. End it with a `return` of its value.")
    value = real("fun", lists_as_arrays(output[0] if has_aux else output), dtype)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {value.shape}. Reduce it, say with jnp.sum. For residuals "
            "use jaxsqp.least_squares, which multistart and explain take as solver=."
        )
    return value.reshape(())


def residual_values(output: Any, has_aux: bool, dtype: np.dtype) -> list[Array]:
    """A vector of the real residuals; then, if there are complex ones, their real and their imaginary parts."""
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True, residual must return a pair (residuals, aux). Return one, or drop has_aux.")
    leaves = jax.tree.leaves(output[0] if has_aux else output, is_leaf=lambda node: node is None)
    if any(leaf is None for leaf in leaves):
        raise TypeError("residual must return real numbers, but returned None. Check for a missing `return`.")
    groups = [[real("residual", leaf, dtype) for leaf in leaves if not _is_complex(leaf)]]
    if complex_leaves := list(filter(_is_complex, leaves)):
        groups += [[real("residual", part(leaf), dtype) for leaf in complex_leaves] for part in (jnp.real, jnp.imag)]
    values = [ravel(group, dtype) for group in groups]
    check_static("residual", Shapes.of(values))
    if not Shapes.of(values).size:
        raise ValueError("residual returned no values. Give it at least one data point.")
    return values


def count_complex(values: Shapes) -> int:
    """How many residuals are complex, from the shapes of `residual_values`."""
    return (values.size - math.prod(values.leaves[0])) // 2


def _is_complex(leaf: Any) -> bool:
    return is_numeric(leaf) and jnp.iscomplexobj(leaf)


def aux_value(output: Any) -> Any:
    for leaf in jax.tree.leaves(output[1]):
        if not (is_numeric(leaf) or isinstance(leaf, bool)):
            raise TypeError(f"fun's aux must hold only arrays and numbers, not {leaf!r}. Use text as a dict's key.")
    return output[1]


def constraint_values(name: str, dtype: np.dtype, output: Any) -> Any:
    if output is None:
        raise TypeError(
            f"{name} returned None. End it with a `return` of the constraint's values, or of () if there are none."
        )
    for path, leaf in jax.tree.leaves_with_path(output, is_leaf=lambda node: node is None):
        if leaf is None:
            warn(
                f"{name}{jax.tree_util.keystr(path)} is None, so it constrains nothing. "
                "Check for a missing `return`, or write () for a part that is empty on purpose."
            )
    return jax.tree.map(lambda leaf: real(name, leaf, dtype), output)
