"""Products with a BCOO or a BCSR matrix, written as gathers and sums so that their zeros can be followed."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp.jaxpr.edit import edit_where, replaced


def with_plain_products(jaxpr: Any) -> Any:
    """The jaxpr with each product of one such matrix and an array replaced, and each transpose of one."""
    return edit_where(edit_where(jaxpr, _is_transpose, _plain_transpose), _is_product, _plain_product)


def _is_transpose(equation: Any) -> bool:
    is_transpose = equation.primitive.name == "bcoo_transpose"
    return is_transpose and equation.invars[0].aval.ndim == 1 and equation.invars[1].aval.ndim == 2


def _plain_transpose(equation: Any) -> Any:
    """The entries stay, and the columns of their indices change places."""

    def transpose(data: Array, indices: Array) -> tuple[Array, Array]:
        return data, jnp.stack([indices[:, axis] for axis in equation.params["permutation"]], axis=1)

    return replaced(equation, transpose)


def _is_product(equation: Any) -> bool:
    if equation.primitive.name not in ("bcoo_dot_general", "bcsr_dot_general"):
        return False
    summed, batch = equation.params["dimension_numbers"]
    is_matrix = len(equation.params["lhs_spinfo"].shape) == 2 and equation.invars[0].aval.ndim == 1
    return is_matrix and len(summed[0]) == 1 and not len(batch[0])


def _plain_product(equation: Any) -> Any:
    (own,), (other,) = equation.params["dimension_numbers"][0]
    return replaced(equation, functools.partial(_product, int(own), int(other), equation.outvars[0].aval))


def _product(own: int, other: int, out: Any, data: Array, *arrays: Array) -> Array:
    *indices, dense = arrays
    if len(indices) == 1:
        places = indices[0][:, 0], indices[0][:, 1]
    else:
        places = jnp.cumsum(jnp.zeros(data.size, jnp.int32).at[indices[1]].add(1, mode="drop")) - 1, indices[0]
    # Entries that are out of range are padding.
    factors = jnp.moveaxis(dense, other, 0).at[places[own]].get(mode="fill", fill_value=0)
    terms = data.astype(out.dtype).reshape(-1, *[1] * (dense.ndim - 1)) * factors.astype(out.dtype)
    return jnp.zeros(out.shape, out.dtype).at[places[1 - own]].add(terms, mode="drop")
