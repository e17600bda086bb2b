"""The derivatives of the problem at a solution, from which its active set and its KKT system are found."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg.matrices import Matrix
from jaxsqp.linalg.sparse import Pattern, Sparse, take
from jaxsqp.model.balance import FEW_ROWS
from jaxsqp.model.diagonal import objective_diagonal
from jaxsqp.model.functions import Functions
from jaxsqp.model.problem import Point


def lagrangian_hessian(functions: Functions, x: Array, multipliers: Array) -> Matrix:
    """H, from the signed multiplier of each value."""
    rows = functions.model.rows
    signed = rows.select(multipliers[: len(rows.kinds)])
    # A value with two limits is two of the solver's rows, and only one of them is active.
    of_rows = jnp.where((np.arange(functions.model.m) < rows.n_eq) | (signed > 0), signed, 0)
    return functions.hessian(x, jnp.ones((), x.dtype), of_rows)


def objective_curvatures(functions: Functions, x: Array) -> Array | None:
    """|∂²f/∂xⱼ²|, if there are so many constraints that `balanced_sizes` may need them."""
    return objective_diagonal(functions, x) if functions.model.m > FEW_ROWS else None


def constraints_at(functions: Functions, x: Array, gradient: Array, jacobian: Matrix, limits: Array) -> Point:
    """The point with the stacked outputs of the constraint functions, and their `jacobian`. Its `fun` is not used."""
    values = functions.stacked(x)
    # A value without a finite limit is ignored by the solve, and may be anything. So may the slope of an infinite one.
    is_limited = jnp.isfinite(limits[:, : values.size]).any(axis=0) & ~jnp.isinf(values)
    jacobian = only_rows(jacobian, is_limited)
    return Point(x=x, fun=jnp.zeros((), x.dtype), constraints=values, gradient=gradient, jacobian=jacobian)


def only_rows(matrix: Matrix, kept: Array) -> Matrix:
    """The matrix with zeros in the other rows, even where they held NaN."""
    if isinstance(matrix, Sparse):
        return Sparse(jnp.where(take(kept, matrix.pattern.rows), matrix.entries, 0), matrix.pattern)
    assert isinstance(matrix, Array)
    return jnp.where(kept[:, None], matrix, 0)


def with_variables(point: Point) -> Point:
    """The point with x appended to its values, and the identity to their Jacobian."""
    matrix = point.jacobian
    m, n = matrix.shape
    if isinstance(matrix, Sparse):
        keys = matrix.pattern.rows.astype(np.int64) * n + matrix.pattern.columns
        keys = np.append(keys, m * n + np.arange(n) * (n + 1))
        matrix = Sparse(jnp.pad(matrix.entries, (0, n), constant_values=1), Pattern((m + n, n), keys))
    else:
        matrix = jnp.concatenate([matrix, jnp.eye(n, dtype=point.x.dtype)])
    return point._replace(constraints=jnp.concatenate([point.constraints, point.x]), jacobian=matrix)
