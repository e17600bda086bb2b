"""The one `custom_jvp` rule, shared by every method.

With the active constraints held at their limits, the KKT conditions give

    H dx + N'dy = −∂(∇L),    N dx = ∂(limits) − ∂(values),    d fun = ∂L,

where ∂ is the change at a fixed x and y. The solve runs on inputs whose gradient is stopped, and
the rule belongs to an identity on its outputs, so no iteration is ever differentiated or traced twice.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsqp.execution.layout import lay_out, solver_settings
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.result import Status
from jaxsqp.sensitivity import dense, iterative, sparse
from jaxsqp.sensitivity.active import at_upper
from jaxsqp.sensitivity.conditions import PrimalDual, conditions, limits_of
from jaxsqp.sensitivity.failures import replace_failed
from jaxsqp.sensitivity.modes import in_both_modes, is_inexact, jvp_of, keep_custom_jvp
from jaxsqp.solver.log import logged
from jaxsqp.solver.solve import DEFAULT_MAX_ITER, Inputs, Options, Outputs, solve

# Up to this many variables a sparse method's solutions get the dense solver, which copes with every singular system.
LARGEST_DENSE = 32

# All that a solution depends on: the parameters and the bounds.
Data = tuple[Parameters, Array | None]


def differentiable_solve(model: Model, options: Options, inputs: Inputs) -> tuple[PrimalDual, Outputs]:
    """`solve`, laid out for its device. The `PrimalDual` has a derivative, and the `Outputs` have none."""
    fixed, aux = lax.stop_gradient(inputs), model.staged.aux
    outputs = logged(functools.partial(_laid_out, model), options)(fixed)
    signed = outputs.bound_multipliers
    solution = PrimalDual(
        outputs.x,
        outputs.fun,
        model.rows.weights(outputs.multipliers),
        jnp.where(signed < 0, -signed, 0),
        jnp.where(signed > 0, signed, 0),
        aux and aux(fixed.parameters.constants["aux"], outputs.x, fixed.parameters.args),
    )
    success = outputs.status == Status.CONVERGED
    if options.method.is_real_time:
        success |= outputs.status == Status.MAX_ITER
    return _attach(model, options, solution, success, (inputs.parameters, inputs.bounds)), outputs


def _laid_out(model: Model, options: Options) -> Any:
    functions = (model.staged.objective, *model.staged.constraints)
    bounded = options.max_iter <= DEFAULT_MAX_ITER and not any(function.has_open_loop for function in functions)
    return lay_out(functools.partial(solve, model, options), options.layout, bounded=bounded)


def _attach(model: Model, options: Options, solution: PrimalDual, success: Array, data: Data) -> PrimalDual:
    """The same solution, now as a function of the data."""
    return keep_custom_jvp(functools.partial(_implicit, model, options))(solution, success, data)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(model: Model, options: Options, solution: PrimalDual, success: Array, data: Data) -> PrimalDual:
    return solution


def _rule(model: Model, options: Options, inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PrimalDual, Any]:
    # Through this call the point depends on the data, which gives the higher derivatives.
    solution, (_, success, data), changes = _attach(model, options, *inputs), inputs, tangents[2]
    with solver_settings():
        if options.failed_derivative == "nan":
            # A product, because reverse mode keeps only what is linear in the tangent.
            tangent = _tangent(model, options, solution, data, changes, success)
            return solution, _map_tangents(lambda leaf: leaf * _nan_unless(success, leaf), tangent)
        usable, (point, data) = replace_failed(success, (solution._replace(aux=None), data))
        changes = _map_tangents(lambda leaf: jnp.where(usable, leaf, 0), changes)
        tangent = _tangent(model, options, point, data, changes, jnp.bool_(True))
        return solution, _map_tangents(lambda leaf: jnp.where(success, leaf, 0), tangent)


_implicit.defjvp(_rule, symbolic_zeros=True)


def _nan_unless(success: Array, like: Array) -> Array:
    return jnp.where(success, 1, jnp.nan).astype(like.dtype)


def _map_tangents(change: Any, tangents: Any) -> Any:
    return jax.tree.map(lambda t: change(t) if is_inexact(t) and not isinstance(t, SymbolicZero) else t, tangents)


def _tangent(
    model: Model, options: Options, point: PrimalDual, data: Data, changes: Data, succeeded: Array
) -> PrimalDual:
    """The change of the solution. Unless the solve `succeeded`, no mask may stop a NaN on its way to an input."""
    x, multipliers, (parameters, _), count = point.x, point.multipliers(model), data, point.weights.size
    limits = lax.stop_gradient(limits_of(model, *data))
    values = lax.stop_gradient(conditions(model, x, multipliers, parameters).values)
    upper = at_upper(values, multipliers, limits)
    if options.method.matrix_free:
        active, solvers = limits[0] == limits[1], [functools.partial(iterative.solve, n=x.size)] * 2
    else:
        solver: Any = sparse if options.method.needs_sparse and model.n > LARGEST_DENSE else dense
        factorise = lay_out(functools.partial(solver.factorise, model), options.layout)
        factors = factorise(*lax.stop_gradient((x, multipliers, parameters)), limits)
        active = factors.active
        solvers = [
            functools.partial(_substitute, solver.solve, factors, options.layout, flag) for flag in (False, True)
        ]
    active |= ~succeeded

    def product(vector: Array) -> Array:
        direction = vector[: x.size], jnp.where(active, vector[x.size :], 0)
        moved = jax.jvp(lambda x, y: conditions(model, x, y, parameters), (x, multipliers), direction)[1]
        return jnp.concatenate([moved.gradient, jnp.where(active, moved.values, 0)])

    weights = jnp.where(active, multipliers, 0)
    partial = jvp_of(functools.partial(conditions, model, x, weights), (parameters,), changes[:1])
    moved_limits = jvp_of(functools.partial(limits_of, model), data, changes) * _nan_unless(succeeded, x)
    shifts = jnp.where(active, jnp.where(upper, moved_limits[1], moved_limits[0]) - partial.values, 0)
    right = jnp.concatenate([-partial.gradient, shifts])
    answer = lax.custom_linear_solve(product, right, solvers[0], solvers[1], symmetric=True)
    step, moved = answer[: x.size], answer[x.size :]

    moved_lower = moved_upper = jnp.zeros_like(x)
    if model.has_bounds:
        moved_lower, moved_upper = (jnp.where(upper[count:] == s, (2 * s - 1) * moved[count:], 0) for s in (0, 1))
    aux = model.staged.aux
    if aux is not None:
        inputs = [(given.constants["aux"], at, given.args) for given, at in ((parameters, x), (changes[0], step))]
        aux = jvp_of(in_both_modes(aux, aux), *inputs)
    return PrimalDual(step, partial.fun - weights @ shifts, moved[:count], moved_lower, moved_upper, aux)


def _substitute(solve: Any, factors: Any, layout: str, transposed: bool, _: Any, right: Array) -> Array:
    return lay_out(functools.partial(solve, transposed=transposed), layout)(factors, right)
