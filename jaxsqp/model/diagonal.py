"""The diagonal of the objective's Hessian, for the scaling. No constraint's second derivatives are compiled for it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.colouring import compressed_jacobian
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.linalg.matrices import diagonal
from jaxsqp.linalg.sparse import add_at, take
from jaxsqp.model.functions import Functions
from jaxsqp.model.sparse import SparseFunctions


def objective_diagonal(functions: Functions, x: Array) -> Array:
    """|∂²f/∂xⱼ²| in the user's units, and zero where that is not finite."""
    found = _sparse(functions, x) if isinstance(functions, SparseFunctions) else _dense(functions, x)
    return jnp.where(jnp.isfinite(found), jnp.abs(found), 0)


def _sparse(functions: SparseFunctions, x: Array) -> Array:
    objective = functions.model.staged.objective
    pattern = objective.sparsity.patterns.hessian
    if not pattern.size:
        return jnp.zeros_like(x)
    entries = functions.curvatures(objective, x, jnp.asarray(np.arange(objective.outputs.size) == 0, x.dtype))
    places = np.flatnonzero(pattern.rows == pattern.columns)
    return add_at(x.size, pattern.rows[places], take(entries, places))


def _dense(functions: Functions, x: Array) -> Array:
    objective = functions.model.staged.objective
    modes, entries = objective.second_modes(), objective.taped_entries
    gradient = JACOBIAN[modes[0]](functions.objective, entries)
    if modes == (REVERSE, FORWARD) and objective.patterns:
        pattern = objective.patterns.hessian | np.eye(x.size, dtype=bool)
        if (packed := compressed_jacobian(gradient, x, pattern, entries)) is not None:
            return take(packed[0], np.diagonal(packed.sources))
    return diagonal(JACOBIAN[modes[1]](gradient, entries * (x.size if modes[0] == FORWARD else 1))(x))
