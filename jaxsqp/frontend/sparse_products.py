"""Products with a BCOO or a BCSR matrix, written as gathers and sums so that their zeros can be followed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.jaxpr.walk import edit, equations


def with_plain_products(jaxpr: Any) -> Any:
    """The jaxpr with each product of one such matrix and an array replaced."""
    return edit(jaxpr, _replaced) if any(map(_is_product, equations(jaxpr))) else jaxpr


def _is_product(equation: Any) -> bool:
    if equation.primitive.name not in ("bcoo_dot_general", "bcsr_dot_general"):
        return False
    summed, batch = equation.params["dimension_numbers"]
    is_matrix = len(equation.params["lhs_spinfo"].shape) == 2 and equation.invars[0].aval.ndim == 1
    return is_matrix and len(summed[0]) == 1 and not len(batch[0])


def _replaced(equation: Any) -> Any:
    if not _is_product(equation):
        return equation
    (own,), (other,) = equation.params["dimension_numbers"][0]
    product = jax.jit(functools.partial(_product, int(own), int(other), equation.outvars[0].aval))
    (call,) = jax.make_jaxpr(product)(*(atom.aval for atom in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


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
