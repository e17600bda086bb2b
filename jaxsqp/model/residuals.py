"""The residuals of a fit, and their linearisation in the scaled problem."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import all_finite
from jaxsqp.derivatives.modes import JACOBIAN, REVERSE
from jaxsqp.frontend.staging import Fit
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.model.functions import Functions
from jaxsqp.model.problem import Problem
from jaxsqp.model.sparse import SparseFunctions


def fit_of(functions: Functions) -> Fit:
    assert functions.model.staged.fit is not None
    return functions.model.staged.fit


def loss_scale(functions: Functions) -> Array:
    """It is the last of the arguments."""
    return functions.parameters.args[-1].astype(functions.model.staged.dtype)


def linear_variables(functions: Functions) -> np.ndarray:
    """A set of variables in which the residuals are surely linear, such as amplitudes and offsets."""
    return functions.model.plan[fit_of(functions).residuals].expression.linear_variables


def residual_jacobian(functions: Functions, x: Array) -> Array:
    """In the user's units, with one row for each residual."""
    function = fit_of(functions).residuals
    return functions.model.plan[function].dense_jacobian(functools.partial(functions.call, function), x)


def sparse_jacobian(functions: Functions, x: Array) -> Sparse:
    function, parameters = fit_of(functions).residuals, functions.parameters
    plan = functions.model.plan[function]
    coefficients = plan.coefficients([*parameters.constants[function.name], *parameters.args], x.dtype)
    return plan.sparse_jacobian(functools.partial(functions.call, function), coefficients, x)


def evaluate(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The scaled cost, which is NaN where x is not finite, and the residuals in the user's units."""
    functions, fit = problem.functions, fit_of(problem.functions)
    residuals = functions.call(fit.residuals, problem.unscaled(x))
    cost = fit.cost(residuals, loss_scale(functions))
    return jnp.where(all_finite(x), cost / problem.scaling.fun, jnp.nan), residuals


def gradient_change(problem: Problem, x: Array, other: Array) -> Array:
    """J'(other − r) at x, with J and r as `linearise` weights them, by one pass that forms no matrix."""
    functions, fit = problem.functions, fit_of(problem.functions)

    def weighted(point: Array) -> Array:
        residuals = functions.call(fit.residuals, point)
        fixed = lax.stop_gradient(residuals)
        return (fit.weights(fixed, loss_scale(functions)) * (other - fixed)) @ residuals

    gradient = JACOBIAN[fit.residuals.first_mode(REVERSE)](weighted, fit.residuals.entries)
    return gradient(problem.unscaled(x)) / problem.scaling.gradient


def linearise(problem: Problem, x: Array, residuals: Array) -> tuple[Any, Array]:
    """J and r, weighted so that the scaled cost has the gradient J'r, and the Gauss-Newton matrix J'J.

    With a robust loss these are the weights of iteratively reweighted least squares, which are never negative.
    J is `Sparse` if the method `needs_sparse`.
    """
    functions, fit = problem.functions, fit_of(problem.functions)
    differentiate: Any = sparse_jacobian if isinstance(functions, SparseFunctions) else residual_jacobian
    factor = lax.rsqrt(problem.scaling.fun)
    jacobian = differentiate(functions, problem.unscaled(x)) * (problem.scaling.x * factor)
    if fit.loss == "linear":
        return jacobian, residuals * factor
    roots = jnp.sqrt(fit.weights(residuals, loss_scale(functions)))
    return jacobian * roots[:, None], residuals * (roots * factor)
