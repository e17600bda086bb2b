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
from jaxsqp.frontend import losses
from jaxsqp.frontend.size import fits_dense
from jaxsqp.linalg.qr import column_tolerance as rank_tolerance, split_space, triangularise
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.model.problem import Point
from jaxsqp.model.residuals import fit_of, loss_scale, residual_jacobian
from jaxsqp.sensitivity.active import classify
from jaxsqp.sensitivity.conditions import PrimalDual, limits_of
from jaxsqp.sensitivity.failures import replace_failed
from jaxsqp.sensitivity.modes import in_both_modes, is_inexact, jvp_of, keep_custom_jvp
from jaxsqp.solver.solve import Inputs, Options
from jaxsqp.tolerances import epsilon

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


def estimate(model: Model, options: Options, inputs: Inputs, solution: PrimalDual, success: Array) -> tuple[Array, ...]:
    """The covariance, the standard errors and the degrees of freedom. After a failure the first two are NaN."""
    limits = limits_of(model, inputs.parameters, inputs.bounds)
    fixed = lax.stop_gradient((solution.x, solution.multipliers(model), inputs.parameters, limits))
    matrix, directions = lay_out(functools.partial(_analyse, model), options.layout)(*fixed)
    matrix = _attach(model, options, matrix, directions, success, (solution.x, inputs.parameters))
    unknown, variances = directions.unknown, jnp.diagonal(matrix)
    errors = jnp.where(variances == 0, 0, jnp.sqrt(jnp.where(variances == 0, 1, variances)))
    found = jnp.where(unknown[:, None] | unknown, jnp.inf, matrix), jnp.where(unknown, jnp.inf, errors)
    # A sum, so that the derivative after a failure is the one that `failed_derivative` asks for.
    blank = jnp.where(success, 0, jnp.nan).astype(matrix.dtype)
    return found[0] + blank, found[1] + blank, directions.degrees_of_freedom


def _analyse(
    model: Model, x: Array, multipliers: Array, parameters: Parameters, limits: Array
) -> tuple[Array, Directions]:
    functions, count, n = Functions(model, parameters), len(model.rows.kinds), x.size
    residuals, columns = functions.call(fit_of(functions).residuals, x), residual_jacobian(functions, x).T
    factor, norms = triangularise(columns, residuals)[0], jnp.linalg.norm(columns, axis=1)

    normals, binding = jnp.zeros((0, n), x.dtype), jnp.zeros(0, bool)
    if multipliers.size:
        limited = jnp.isfinite(limits[:, :count]).any(axis=0) & ~jnp.isinf(functions.stacked(x))
        normals = jnp.where(limited[:, None], functions.stacked_jacobian(x), 0)
        values, rows = jnp.concatenate([functions.stacked(x), x]), jnp.concatenate([normals, jnp.eye(n, dtype=x.dtype)])
        gradient = columns @ _influence(functions, residuals)
        point = Point(x, x[0], values[: multipliers.size], gradient, rows[: multipliers.size])
        binding = classify(point, factor.T @ factor, multipliers, limits).binding
    free, active = ~binding[count:] if model.has_bounds else np.ones(n, bool), binding[:count]
    normals = jnp.where(active[:, None] & free, normals, 0)

    # Every column gets the same norm, so that the rank does not depend on the variables' units.
    # A variable that only the constraints know takes its unit from them.
    sizes = jnp.where(norms > 0, 1 / norms, 0)
    shares = norm_inf(normals / _positive(norm_inf(normals * sizes, axis=1))[:, None], axis=0)
    sizes = jnp.where(norms > 0, sizes, 1 / _positive(shares))
    tangents = jnp.where(np.eye(n, dtype=bool) & free, 1, 0).astype(x.dtype)
    normal = jnp.zeros_like(tangents)
    if count:
        normal, tangents = split_space(_unit_rows(normals * sizes), tangents, epsilon(x) ** 0.6)
        tangents = _unit_rows(jnp.where(jnp.abs(tangents) > 16 * epsilon(x), tangents, 0))
    determined, idle = split_space(factor * sizes, tangents, rank_tolerance(x))

    # Rounding leaves a trace of every variable in an idle direction, in proportion to that variable's own error.
    spread = jnp.linalg.norm(determined, axis=0)
    unknown = norm_inf(idle, axis=0) > rank_tolerance(x) * jnp.maximum(spread, 1)
    freedom = residuals.size - jnp.sum(norm_inf(determined, axis=1) > 0, dtype=jnp.int32)
    variance = _variance(functions, residuals, freedom)
    unknown |= (spread > 0) & ~jnp.isfinite(variance)
    directions = Directions(determined * sizes, normal * sizes, active, unknown, freedom)
    return _product(directions.determined, directions.determined, variance), directions


def _product(left: Array, right: Array, variance: Array) -> Array:
    return (jnp.where(jnp.isfinite(variance), variance, 0) * left).T @ right


def _positive(values: Array) -> Array:
    return jnp.where(values > 0, values, 1)


def _unit_rows(rows: Array) -> Array:
    return rows / _positive(norm_inf(rows, axis=1))[:, None]


def _influence(functions: Functions, residuals: Array) -> Array:
    """ψ, the derivative of the cost with respect to each residual."""
    return residuals * losses.weights(fit_of(functions).loss, residuals, loss_scale(functions))


def _variance(functions: Functions, residuals: Array, freedom: Array) -> Array:
    """Σψ²/(degrees of freedom · mean(ψ')²), as for any M-estimator. Without a loss, ψ = r and ψ' = 1."""
    influence, slopes = jax.jvp(functools.partial(_influence, functions), (residuals,), (jnp.ones_like(residuals),))
    usable = (freedom > 0) & (jnp.mean(slopes) > 0)
    return jnp.where(usable, influence @ influence / jnp.where(usable, freedom * jnp.mean(slopes) ** 2, 1), jnp.inf)


def _nearby(model: Model, directions: Directions, x: Array, parameters: Parameters) -> Array:
    """The covariance near the point of these directions, by a formula that JAX can differentiate.

    The directions are corrected for any change in the constraints and the Jacobian, through matrices near the identity.
    """

    def of_residuals(x: Array, parameters: Parameters) -> tuple[Array, Array]:
        functions = Functions(model, parameters)
        return functions.call(fit_of(functions).residuals, x), residual_jacobian(functions, x)

    def gram_solve(rows: Array, images: Array, right: Array) -> Array:
        return jnp.linalg.solve(images @ images.T + jnp.diag(jnp.all(rows == 0, axis=1).astype(x.dtype)), right)

    functions, basis = Functions(model, parameters), directions.determined
    residuals, jacobian = in_both_modes(of_residuals, fit_of(functions).residuals)(x, parameters)
    if directions.active.size:
        source = min((piece.function for piece in model.pieces), key=lambda function: function.is_plain)
        normals = in_both_modes(lambda x, given: Functions(model, given).stacked_jacobian(x), source)(x, parameters)
        normals = jnp.where(directions.active[:, None], normals, 0)
        normals /= _positive(lax.stop_gradient(norm_inf(normals @ directions.normal.T, axis=1)))[:, None]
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
    matrix, (_, directions, success, data), changes = _attach(model, options, *inputs), inputs, tangents[3]
    with solver_settings():
        if options.failed_derivative == "nan":
            change = jvp_of(functools.partial(_nearby, model, directions), data, changes)
            return matrix, change * jnp.where(success, 1, jnp.nan).astype(change.dtype)
        usable, (directions, data) = replace_failed(success, (directions, data))
        changes = jax.tree.map(
            lambda t: jnp.where(usable, t, 0) if isinstance(t, Array) and is_inexact(t) else t, changes
        )
        return matrix, jnp.where(success, jvp_of(functools.partial(_nearby, model, directions), data, changes), 0)


_identity.defjvp(_rule, symbolic_zeros=True)
