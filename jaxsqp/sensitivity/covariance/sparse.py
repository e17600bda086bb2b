"""The variances alone, from sparse matrices."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.linalg import kkt, variances
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.linalg.normal import count_products, normal_matrix
from jaxsqp.linalg.sparse import Sparse, TooDense, take
from jaxsqp.methods.least_squares.sparse import MOST_PRODUCTS
from jaxsqp.model.cache import kept_on_disk
from jaxsqp.model.functions import Model
from jaxsqp.model.residuals import fit_of, sparse_jacobian
from jaxsqp.model.sparse import SparseFunctions, structure_of
from jaxsqp.sensitivity.covariance.information import Active, Solution, Verdict, noise_variance
from jaxsqp.sensitivity.sizes import divisor
from jaxsqp.sensitivity.solution import lagrangian_hessian
from jaxsqp.solver.memory import obstacle_to_factor, obstacle_to_sparse


@kept_on_disk
def obstacle(model: Model) -> str | None:
    """Why the sparse factors cannot be found, if they cannot."""
    if model.is_plainly_too_dense:
        return "A Fourier transform makes the Hessian dense."
    if (of_derivatives := obstacle_to_sparse(model, True)) is not None:
        return of_derivatives
    try:
        structure, fit = structure_of(model), model.staged.fit
        if fit is not None and (count := count_products(model.plan[fit.residuals].patterns.jacobian)) > MOST_PRODUCTS:
            return f"J'J would take {count:,} products, and the limit is {MOST_PRODUCTS:,}."
    except TooDense as error:
        return f"The residuals' Jacobian is too dense: {error.args[0]}."
    normals = structure.stacked.select(np.arange(1, structure.stacked.shape[0]))[0]
    factor = variances.analyse(structure.hessian, normals)
    # The selected inverse is as large as one more factor.
    return obstacle_to_factor(factor, np.dtype(float).itemsize * factor.fill, model.max_memory)


def analyse(model: Model, after_barrier: bool, at: Solution) -> tuple[Array, Verdict]:
    """The variances at a solution."""
    functions, x = SparseFunctions.of(model, at.parameters), at.x
    gradient, jacobian = functions.stacked_derivatives(x)
    if model.staged.fit is None:
        matrix = lagrangian_hessian(functions, x, at.multipliers)
    else:
        residuals = functions.call(fit_of(functions).residuals, x)
        matrix = normal_matrix(sparse_jacobian(functions, x), structure_of(model).hessian)
    assert isinstance(matrix, Sparse)
    active = Active.of(functions, at, gradient, jacobian, matrix, after_barrier)
    sizes = active.sizes(matrix)
    error = active.curvature_error(sizes) if model.staged.fit is None else jnp.zeros((), x.dtype)
    found = variances.variances(_system(matrix, active, sizes), error)

    values = found.values * sizes * sizes
    if model.staged.fit is None:
        return values, Verdict(found.is_undetermined, found.is_valid, degrees_of_freedom=None)
    degrees_of_freedom = residuals.size - found.rank
    variance = noise_variance(functions, residuals, degrees_of_freedom)
    unknown = found.is_undetermined | ((values > 0) & ~jnp.isfinite(variance))
    return values * jnp.where(jnp.isfinite(variance), variance, 0), Verdict(unknown, found.is_valid, degrees_of_freedom)


def _system(matrix: Sparse, active: Active, sizes: Array) -> kkt.System:
    """In these sizes, with normals of unit length. A variable on its bound, and a slack row, are held."""

    def scaled(whole: Sparse, factors: Array) -> Sparse:
        """A derivative may be infinite at a bound."""
        return Sparse(jnp.where(factors == 0, 0, whole.entries * factors), whole.pattern)

    assert isinstance(active.normals, Sparse)
    normals = scaled(active.normals, take(sizes, active.normals.pattern.columns))
    return kkt.System(
        hessian=scaled(matrix, take(sizes, matrix.pattern.rows) * take(sizes, matrix.pattern.columns)),
        jacobian=normals / divisor(row_norms(normals))[:, None],
        diagonal=jnp.where(jnp.append(active.free, active.rows), 0, kkt.HELD).astype(sizes.dtype),
    )
