"""The derivative of a covariance, with the active set and the rank held fixed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.execution.layout import solver_settings
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.model.residuals import fit_of, residual_jacobian
from jaxsqp.sensitivity.conditions import conditions
from jaxsqp.sensitivity.covariance.dense import Directions, scaled_product
from jaxsqp.sensitivity.covariance.information import noise_variance
from jaxsqp.sensitivity.failures import tangent_unless_failed
from jaxsqp.sensitivity.modes import in_both_modes, jvp_of, keep_custom_jvp
from jaxsqp.sensitivity.sizes import divisor
from jaxsqp.solver.solve import Options


def _nearby(model: Model, directions: Directions, x: Array, multipliers: Array, parameters: Parameters) -> Array:
    """The covariance near the point of these directions, by a formula that JAX can differentiate.

    With V for the normal directions and N for the active normals, W is first moved back into the null space of N,

        W ← W − V(V'N'NV)⁻¹V'N'NW,    and the covariance is then    σ²·W(W'AW)⁻¹W'.

    Both inverses are of matrices near the identity.
    """

    def of_residuals(x: Array, parameters: Parameters) -> tuple[Array, Array]:
        functions = Functions(model, parameters)
        return functions.call(fit_of(functions).residuals, x), residual_jacobian(functions, x)

    def hessian_times(direction: Array) -> Array:
        return jax.jvp(lambda x: conditions(model, x, multipliers, parameters).gradient, (x,), (direction,))[1]

    def solve(rows: Array, matrix: Array, right: Array) -> Array:
        """With a matrix in these directions. One that does not exist gets a pivot of one."""
        is_missing = jnp.all(rows == 0, axis=1)
        return jnp.linalg.solve(matrix + jnp.diag(is_missing.astype(x.dtype)), right)

    functions, basis = Functions(model, parameters), directions.determined
    if directions.active.size:
        # If any function lacks a mode, that one stands for them all.
        source = min((piece.function for piece in model.pieces), key=lambda function: function.is_plain)
        normals = in_both_modes(lambda x, given: Functions(model, given).stacked_jacobian(x), source)(x, parameters)
        normals = jnp.where(directions.active[:, None], normals, 0)
        normals /= divisor(lax.stop_gradient(norm_inf(normals @ directions.normal.T, axis=1)))[:, None]
        images = directions.normal @ normals.T
        basis -= solve(directions.normal, images @ images.T, images @ (normals @ basis.T)).T @ directions.normal
    if directions.degrees_of_freedom is None:
        return basis.T @ solve(directions.determined, jax.vmap(hessian_times)(basis) @ basis.T, basis)
    residuals, jacobian = in_both_modes(of_residuals, fit_of(functions).residuals)(x, parameters)
    images, variance = basis @ jacobian.T, noise_variance(functions, residuals, directions.degrees_of_freedom)
    return scaled_product(basis, solve(directions.determined, images @ images.T, basis), variance)


def attach(model: Model, options: Options, *inputs: Any) -> Array:
    """The same matrix, now as a function of the solution and the parameters."""
    return keep_custom_jvp(functools.partial(_identity, model, options))(*inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _identity(
    model: Model, options: Options, matrix: Array, directions: Directions, success: Array, data: Any
) -> Array:
    return matrix


def _rule(model: Model, options: Options, inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, directions, success, data = inputs
    *_, changes = tangents
    matrix = attach(model, options, *inputs)

    def tangent(at: tuple[Directions, Any], changes: Any, _: Array) -> Array:
        directions, data = at
        return jvp_of(functools.partial(_nearby, model, directions), data, changes)

    with solver_settings():
        return matrix, tangent_unless_failed(tangent, (directions, data), changes, success, options.failed_derivative)


_identity.defjvp(_rule, symbolic_zeros=True)


def attach_unknown(variances: Array, x: Array) -> Array:
    """The same variances, with a derivative of NaN. An error instead would stop those who differentiate only x."""
    return keep_custom_jvp(_unknown)(variances, x)


@jax.custom_jvp
def _unknown(variances: Array, x: Array) -> Array:
    return variances


@_unknown.defjvp
def _unknown_rule(inputs: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return attach_unknown(*inputs), tangents[1] * jnp.nan
