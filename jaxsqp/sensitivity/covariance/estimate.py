"""The choice between dense and sparse matrices, and what a result is given."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.execution.layout import lay_out
from jaxsqp.frontend.size import fits_dense, residual_bytes
from jaxsqp.methods import Method
from jaxsqp.methods.interior_point import InteriorPoint
from jaxsqp.model.functions import Model
from jaxsqp.sensitivity.conditions import PrimalDual, limits_of
from jaxsqp.sensitivity.covariance import dense, derivative, sparse
from jaxsqp.sensitivity.covariance.information import Solution
from jaxsqp.sensitivity.rule import Data
from jaxsqp.solver.memory import takes_hessian
from jaxsqp.solver.solve import Options

# The value of `covariance` that asks for the standard errors alone.
DIAGONAL = "diagonal"
# Up to this many variables dense matrices are quick, and they resolve weaker directions than J'J does.
LARGEST_DENSE = 128


class Estimate(NamedTuple):
    """The fields of a `FitResult`, for flat variables."""

    covariance: Array | None
    standard_errors: Array
    degrees_of_freedom: Array | None


def check_covariance(model: Model, wanted: bool | str) -> None:
    """Refuse what cannot be found, before the solve."""
    fit = model.staged.fit
    for function, _ in model.pieces:
        if fit is None and not function.has_second_derivatives:
            raise ValueError(
                f"covariance={wanted!r} needs second derivatives, and JAX cannot take those of {function.name}. "
                "Give the operation that lacks them a jax.custom_jvp, or use least_squares, which needs only the first."
            )
    if _fits_dense(model):
        return
    sizes = f"{model.n:,} variables" + f" and {model.m:,} constraints" * (model.m > 0)
    sizes = sizes if fit is None else f"{fit.residuals.outputs.size:,} residuals of {sizes}"
    if (obstacle := sparse.obstacle(model)) is not None:
        raise ValueError(
            f"covariance={wanted!r} cannot be had: {sizes} are too many for dense matrices, and sparse ones do not "
            f"fit either. {obstacle} Otherwise leave it out, or solve the parts that share no variable as a batch."
        )
    if wanted != DIAGONAL:
        raise ValueError(
            f"covariance=True needs dense matrices, and {sizes} are too many for those. "
            'Pass covariance="diagonal", which gives the standard errors without the matrix.'
        )


def _fits_dense(model: Model) -> bool:
    fit = model.staged.fit
    of_residuals = 0 if fit is None else residual_bytes(model.n, fit.residuals.outputs.size)
    return fits_dense(model.n, model.m, model.max_memory) and of_residuals <= model.max_memory


def _prefers_dense(model: Model, method: Method) -> bool:
    has_sparse_factors = method.needs_sparse and takes_hessian(method)
    return _fits_dense(model) and (model.n <= LARGEST_DENSE or not has_sparse_factors)


def estimate(
    model: Model, options: Options, wanted: bool | str, inputs: Data, found: PrimalDual, success: Array
) -> Estimate:
    """After a failure, or at a point that is no minimum, the covariance and the errors are NaN."""
    multipliers, method = found.multipliers(model), options.factorising_method
    limits = limits_of(model, inputs.parameters, inputs.bounds)
    solution = lax.stop_gradient(Solution(found.x, multipliers, inputs.parameters, limits))
    after_barrier = isinstance(method, InteriorPoint) and (model.has_bounds or model.m > model.rows.n_eq)

    if wanted != DIAGONAL or _prefers_dense(model, method) or sparse.obstacle(model) is not None:
        analyse = functools.partial(dense.analyse, model, after_barrier)
        matrix, directions, verdict = lay_out(analyse, options.layout)(solution)
        data = found.x, multipliers, inputs.parameters
        matrix = derivative.attach(model, options, matrix, directions, success & verdict.is_valid, data)
        variances = jnp.diagonal(matrix)
    else:
        of_variances = functools.partial(sparse.analyse, model, after_barrier)
        variances, verdict = lay_out(of_variances, options.layout, asks_for_cores=True)(solution)
        matrix, variances = None, derivative.attach_unknown(variances, found.x)

    # A sum, so that the derivative after a failure is the one that `failed_derivative` asks for.
    nan_if_failed = jnp.where(success & verdict.is_valid, 0, jnp.nan).astype(variances.dtype)
    # The inner `where` keeps the root's infinite slope at zero out of the derivative.
    errors = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
    unknown = verdict.unknown
    return Estimate(
        covariance=None
        if wanted == DIAGONAL
        else jnp.where(unknown[:, None] | unknown, jnp.inf, matrix) + nan_if_failed,
        standard_errors=jnp.where(unknown, jnp.inf, errors) + nan_if_failed,
        degrees_of_freedom=verdict.degrees_of_freedom,
    )
