"""The covariance of a fit's parameters, within the constraints that hold at the solution.

It is σ²·WW', where the columns of W span the directions that the active constraints leave free and the data
determine, and are scaled so that JW is orthonormal. J'J is never formed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.execution.layout import lay_out, solver_settings
from jaxsqp.frontend.size import fits_dense
from jaxsqp.linalg.qr import column_tolerance, split_space, triangularise
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.model.residuals import fit_of, loss_scale, residual_jacobian
from jaxsqp.sensitivity.active import classify
from jaxsqp.sensitivity.conditions import PrimalDual, limits_of
from jaxsqp.sensitivity.failures import tangent_unless_failed
from jaxsqp.sensitivity.modes import in_both_modes, jvp_of, keep_custom_jvp
from jaxsqp.sensitivity.rule import Data
from jaxsqp.sensitivity.sizes import divisor
from jaxsqp.sensitivity.solution import constraints_at
from jaxsqp.solver.solve import Options
from jaxsqp.tolerances import epsilon, rank_tolerance

# The most entries of the dense Jacobian: 2 GiB in float64.
MOST_ENTRIES = 2**28


class Directions(NamedTuple):
    """The geometry of a solution. Directions are rows, and those that do not exist are zeros.

    Attributes:
        determined: W'.
        normal: directions that change the active constraints.
        active: which constraint values are held at a limit.
        unknown: which variables have no finite error.
    """

    determined: Array
    normal: Array
    active: Array
    unknown: Array
    degrees_of_freedom: Array


def check_covariance(model: Model) -> None:
    assert model.staged.fit is not None
    count = model.staged.fit.residuals.outputs.size
    if not fits_dense(model.n, model.m) or count * model.n > MOST_ENTRIES:
        raise ValueError(
            f"covariance=True needs dense matrices, and {count:,} residuals of {model.n:,} variables are too many for "
            "those. Leave it out, or fit the parts that share no variable as a batch."
        )


def estimate(model: Model, options: Options, inputs: Data, solution: PrimalDual, success: Array) -> tuple[Array, ...]:
    """The covariance, the standard errors and the degrees of freedom. After a failure the first two are NaN."""
    limits = limits_of(model, inputs.parameters, inputs.bounds)
    fixed = lax.stop_gradient((solution.x, solution.multipliers(model), inputs.parameters, limits))
    matrix, directions = lay_out(functools.partial(_analyse, model), options.layout)(*fixed)
    matrix = _attach(model, options, matrix, directions, success, (solution.x, inputs.parameters))
    unknown, variances = directions.unknown, jnp.diagonal(matrix)
    # The inner `where` keeps the root's infinite slope at zero out of the derivative.
    errors = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
    errors = jnp.where(unknown, jnp.inf, errors)
    matrix = jnp.where(unknown[:, None] | unknown, jnp.inf, matrix)
    # A sum, so that the derivative after a failure is the one that `failed_derivative` asks for.
    nan_if_failed = jnp.where(success, 0, jnp.nan).astype(matrix.dtype)
    return matrix + nan_if_failed, errors + nan_if_failed, directions.degrees_of_freedom


def _analyse(
    model: Model, x: Array, multipliers: Array, parameters: Parameters, limits: Array
) -> tuple[Array, Directions]:
    """The covariance at a solution, and the directions that it comes from."""
    functions, m, n = Functions(model, parameters), len(model.rows.kinds), x.size
    residuals = functions.call(fit_of(functions).residuals, x)
    columns = residual_jacobian(functions, x).T
    factor = triangularise(columns, residuals).factor

    # The active constraints.
    normals, binding = jnp.zeros((0, n), x.dtype), jnp.zeros(0, bool)
    if multipliers.size:
        gradient = columns @ _influence(functions, residuals)
        point = constraints_at(functions, x, gradient, functions.stacked_jacobian(x), limits)
        normals = point.jacobian
        binding = classify(point, factor.T @ factor, multipliers, limits).binding
    active = binding[:m]
    free = ~binding[m:] if model.has_bounds else np.ones(n, bool)
    normals = jnp.where(active[:, None] & free, normals, 0)

    # The directions that they leave free.
    sizes = _sizes(columns, normals)
    tangents = jnp.where(np.eye(n, dtype=bool) & free, 1, 0).astype(x.dtype)
    normal = jnp.zeros_like(tangents)
    if m:
        normal, tangents = split_space(_unit_rows(normals * sizes), tangents, rank_tolerance(x))
        tangents = _unit_rows(jnp.where(jnp.abs(tangents) > 16 * epsilon(x), tangents, 0))

    # Of those, the ones that the data determine.
    determined, undetermined = split_space(factor * sizes, tangents, column_tolerance(x))
    rank = jnp.sum(norm_inf(determined, axis=1) > 0, dtype=jnp.int32)
    degrees_of_freedom = residuals.size - rank
    variance = _variance(functions, residuals, degrees_of_freedom)
    # Rounding leaves a trace of every variable in an undetermined direction, in proportion to its own error.
    relative_errors = jnp.linalg.norm(determined, axis=0)
    is_undetermined = norm_inf(undetermined, axis=0) > column_tolerance(x) * jnp.maximum(relative_errors, 1)
    directions = Directions(
        determined=determined * sizes,
        normal=normal * sizes,
        active=active,
        unknown=is_undetermined | ((relative_errors > 0) & ~jnp.isfinite(variance)),
        degrees_of_freedom=degrees_of_freedom,
    )
    return _product(directions.determined, directions.determined, variance), directions


def _sizes(columns: Array, normals: Array) -> Array:
    """Those that give every column of J a norm of one, so that the rank does not depend on the variables' units.

    A variable that only the constraints know takes its size from them.
    """
    norms = jnp.linalg.norm(columns, axis=1)
    from_data = jnp.where(norms > 0, 1 / norms, 0)
    row_sizes = divisor(norm_inf(normals * from_data, axis=1))
    from_constraints = 1 / divisor(norm_inf(normals / row_sizes[:, None], axis=0))
    return jnp.where(norms > 0, from_data, from_constraints)


def _product(left: Array, right: Array, variance: Array) -> Array:
    """σ²·left'right, or zeros if σ² is not finite."""
    return (jnp.where(jnp.isfinite(variance), variance, 0) * left).T @ right


def _unit_rows(rows: Array) -> Array:
    return rows / divisor(norm_inf(rows, axis=1))[:, None]


def _influence(functions: Functions, residuals: Array) -> Array:
    """ψ, the derivative of the cost with respect to each residual."""
    return residuals * fit_of(functions).weights(residuals, loss_scale(functions))


def _variance(functions: Functions, residuals: Array, freedom: Array) -> Array:
    """Σψ²/(degrees of freedom · mean(ψ')²), as for any M-estimator. Without a loss, ψ = r and ψ' = 1."""
    influence = _influence(functions, residuals)
    slopes = fit_of(functions).curvatures(residuals, loss_scale(functions))
    exists = (freedom > 0) & (jnp.mean(slopes) > 0)
    denominator = jnp.where(exists, freedom * jnp.mean(slopes) ** 2, 1)
    return jnp.where(exists, influence @ influence / denominator, jnp.inf)


def _nearby(model: Model, directions: Directions, x: Array, parameters: Parameters) -> Array:
    """The covariance near the point of these directions, by a formula that JAX can differentiate.

    With V for the normal directions and N for the active normals, W is first moved back into the null space of N,

        W ← W − V(V'N'NV)⁻¹V'N'NW,    and the covariance is then    σ²·W(W'J'JW)⁻¹W'.

    Both inverses are of matrices near the identity.
    """

    def of_residuals(x: Array, parameters: Parameters) -> tuple[Array, Array]:
        functions = Functions(model, parameters)
        return functions.call(fit_of(functions).residuals, x), residual_jacobian(functions, x)

    def gram_solve(rows: Array, images: Array, right: Array) -> Array:
        """Solve with the Gram matrix of the images of these directions. One that does not exist gets a pivot of one."""
        is_missing = jnp.all(rows == 0, axis=1)
        return jnp.linalg.solve(images @ images.T + jnp.diag(is_missing.astype(x.dtype)), right)

    functions, basis = Functions(model, parameters), directions.determined
    residuals, jacobian = in_both_modes(of_residuals, fit_of(functions).residuals)(x, parameters)
    if directions.active.size:
        # If any function lacks a mode, that one stands for them all.
        source = min((piece.function for piece in model.pieces), key=lambda function: function.is_plain)
        normals = in_both_modes(lambda x, given: Functions(model, given).stacked_jacobian(x), source)(x, parameters)
        normals = jnp.where(directions.active[:, None], normals, 0)
        normals /= divisor(lax.stop_gradient(norm_inf(normals @ directions.normal.T, axis=1)))[:, None]
        images = directions.normal @ normals.T
        basis -= gram_solve(directions.normal, images, images @ (normals @ basis.T)).T @ directions.normal
    variance = _variance(functions, residuals, directions.degrees_of_freedom)
    return _product(basis, gram_solve(directions.determined, basis @ jacobian.T, basis), variance)


def _attach(model: Model, options: Options, *inputs: Any) -> Array:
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
    matrix = _attach(model, options, *inputs)

    def tangent(at: tuple[Directions, Any], changes: Any, _: Array) -> Array:
        directions, data = at
        return jvp_of(functools.partial(_nearby, model, directions), data, changes)

    with solver_settings():
        return matrix, tangent_unless_failed(tangent, (directions, data), changes, success, options.failed_derivative)


_identity.defjvp(_rule, symbolic_zeros=True)
