"""The diagonal of the objective's Hessian, for the scaling. No constraint's second derivatives are compiled for it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg.matrices import diagonal
from jaxsqp.linalg.normal import column_squares
from jaxsqp.linalg.sparse import add_at, take
from jaxsqp.model.functions import Functions
from jaxsqp.model.gauss_newton import GaussNewtonFunctions
from jaxsqp.model.sparse import SparseFunctions


def objective_diagonal(functions: Functions, x: Array) -> Array:
    """|∂²f/∂xⱼ²| in the user's units, and zero where that is not finite."""
    objective = functions.model.staged.objective
    is_sparse = isinstance(functions, SparseFunctions) or functions.keeps_sparse_hessian(objective)
    if isinstance(functions, GaussNewtonFunctions):
        found = 2 * column_squares(functions.residual_jacobian(x)) + _sparse(functions, functions.split.rest, x)
    else:
        found = _sparse(functions, objective, x) if is_sparse else _dense(functions, x)
    return jnp.where(jnp.isfinite(found), jnp.abs(found), 0)


def _sparse(functions: Functions, objective: Traced, x: Array) -> Array:
    """That of the function's first output."""
    pattern = functions.model.plan[objective].patterns.hessian
    if not pattern.size:
        return jnp.zeros_like(x)
    lower = functions.curvatures(objective, x, jnp.asarray(np.arange(objective.outputs.size) == 0, x.dtype))
    places = np.flatnonzero(pattern.rows == pattern.columns)
    return add_at(x.size, pattern.rows[places], take(lower.entries, places))


def _dense(functions: Functions, x: Array) -> Array:
    return diagonal(functions.model.plan.dense_hessian(functions.model.staged.objective)(functions.objective, x))
