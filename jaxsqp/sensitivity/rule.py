"""The one `custom_jvp` rule, shared by every method.

With the active constraints held at their limits, the KKT conditions give

    H dx + N'dy = −∂(∇L),    N dx = ∂(limits) − ∂(values),    d fun = ∂L,

where ∂ is the change at a fixed x and y. The solve runs on inputs whose gradient is stopped, and
the rule belongs to an identity on its outputs, so no iteration is ever differentiated or traced twice.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import all_finite, when
from jaxsqp.execution.layout import BRIEF_WORK, lay_out, solver_settings
from jaxsqp.execution.sharding.devices import choose_devices
from jaxsqp.jaxpr.cores import for_many_cores
from jaxsqp.linalg.sparse import take
from jaxsqp.methods.interior_point import InteriorPoint
from jaxsqp.methods.matrix_free import MatrixFree
from jaxsqp.methods.real_time import ends_real_time_step
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.model.lifted import lifted_of
from jaxsqp.result import Status
from jaxsqp.sensitivity import dense, iterative, sparse
from jaxsqp.sensitivity.active import at_upper
from jaxsqp.sensitivity.conditions import PrimalDual, conditions, limits_of
from jaxsqp.sensitivity.failures import in_any_row, nan_unless, tangent_unless_failed
from jaxsqp.sensitivity.modes import in_both_modes, jvp_of, keep_custom_jvp
from jaxsqp.solver.log import logged
from jaxsqp.solver.memory import obstacle_to_sparse, release_plans
from jaxsqp.solver.solve import Inputs, Options, Outputs, solve
from jaxsqp.solver.takeover import DEFAULT_MAX_ITER

# Up to this many variables a sparse method's solutions get the dense solver, which copes with every singular system.
LARGEST_DENSE = 32


class Data(NamedTuple):
    """All that a solution depends on."""

    parameters: Parameters
    bounds: Array | None


class LinearSolver(NamedTuple):
    """The active values, and the solves with their KKT matrix and its transpose, for `custom_linear_solve`."""

    active: Array
    solve: Callable[..., Array]
    solve_transposed: Callable[..., Array]


class Differentiable(NamedTuple):
    """A solve. The `Outputs` have no derivative.

    Attributes:
        inner: the data and the solution of the problem that the method saw, which presolve may have lifted.
    """

    solution: PrimalDual
    outputs: Outputs
    inner: tuple[Data, PrimalDual]


def differentiable_solve(model: Model, options: Options, inputs: Inputs) -> Differentiable:
    """`solve`, laid out for its device. A lifted problem is smooth, so its solution is what is differentiated."""
    fixed = lax.stop_gradient(inputs)
    outputs = logged(functools.partial(_laid_out, model), options)(fixed)
    success = outputs.status == Status.CONVERGED
    if options.method.is_real_time:
        success |= ends_real_time_step(outputs.status, outputs.stats.n_iter)
    aux = model.staged.aux and model.staged.aux(fixed.parameters.constants["aux"], outputs.x, fixed.parameters.args)

    def attached(model: Model, data: Data, x: Array, weights: Array, signed: Array) -> tuple[Data, PrimalDual]:
        lower, upper = jnp.where(signed < 0, -signed, 0), jnp.where(signed > 0, signed, 0)
        solution = PrimalDual(x=x, fun=outputs.fun, weights=weights, lower=lower, upper=upper, aux=aux)
        # A derivative by the Gauss-Newton Hessian would be wrong, however well the solve has converged.
        return data, _attach(model.exact, options, solution, success, data)

    if outputs.lifted is None:
        data = Data(parameters=inputs.parameters, bounds=inputs.bounds)
        inner = attached(model, data, outputs.x, model.rows.weights(outputs.multipliers), outputs.bound_multipliers)
        return Differentiable(inner[1], outputs, inner)

    lifted, (x, estimates, switches) = lifted_of(model, options.lifts), outputs.lifted
    data = Data(lifted.parameters(inputs.parameters, switches), lifted.bounds(inputs.bounds, switches))
    _, whole = inner = attached(lifted.model, data, x, *estimates)
    weights = take(whole.weights, np.flatnonzero(lifted.is_stated_value))
    x, lower, upper = (part[: model.n] for part in (whole.x, whole.lower, whole.upper))
    return Differentiable(whole._replace(x=x, weights=weights, lower=lower, upper=upper), outputs, inner)


def _laid_out(model: Model, options: Options) -> Any:
    functions = (model.staged.objective, *model.staged.constraints)
    bounded = options.max_iter <= DEFAULT_MAX_ITER and not any(function.has_open_loop for function in functions)
    is_sparse = options.method.needs_sparse or any(each.method.needs_sparse for each in options.takeovers)
    # Another thread would take a tenth of a real-time step, and Ctrl-C has only its few iterations to wait for.
    fewer_steps = max(DEFAULT_MAX_ITER // options.max_iter, 1) if options.method.is_real_time else 1
    return lay_out(
        functools.partial(solve, model, options),
        options.layout,
        bounded=bounded,
        brief_work=BRIEF_WORK * fewer_steps,
        asks_for_cores=is_sparse,
        release=functools.partial(
            release_plans, model if options.lifts is None else lifted_of(model, options.lifts).model
        ),
    )


def _attach(model: Model, options: Options, solution: PrimalDual, success: Array, data: Data) -> PrimalDual:
    """The same solution, now as a function of the data."""
    return keep_custom_jvp(functools.partial(_implicit, model, options))(solution, success, data)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(model: Model, options: Options, solution: PrimalDual, success: Array, data: Data) -> PrimalDual:
    return solution


def _rule(model: Model, options: Options, inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PrimalDual, Any]:
    _, success, data = inputs
    _, _, changes = tangents
    # Through this call the point depends on the data, which gives the higher derivatives.
    solution = _attach(model, options, *inputs)

    def tangent(at: tuple[PrimalDual, Data], changes: Data, succeeded: Array) -> PrimalDual:
        return _tangent(model, options, *at, changes, succeeded)

    with solver_settings():
        at = solution._replace(aux=None), data
        return solution, tangent_unless_failed(tangent, at, changes, success, options.failed_derivative)


_implicit.defjvp(_rule, symbolic_zeros=True)


def _tangent(
    model: Model, options: Options, point: PrimalDual, data: Data, changes: Data, succeeded: Array
) -> PrimalDual:
    """The change of the solution, by the system at the top of this file."""
    x, multipliers, parameters = point.x, point.multipliers(model), data.parameters
    limits = lax.stop_gradient(limits_of(model, *data))
    values = lax.stop_gradient(conditions(model, x, multipliers, parameters).values)
    is_upper = at_upper(values, multipliers, limits)
    solver = _linear_solver(model, options, x, multipliers, parameters, limits)
    active = solver.active | ~succeeded

    # The right side, from the changes at a fixed x and y.
    y = jnp.where(active, multipliers, 0)
    partial = jvp_of(functools.partial(conditions, model, x, y), (parameters,), (changes.parameters,))
    of_lower, of_upper = jvp_of(functools.partial(limits_of, model), data, changes) * nan_unless(succeeded, x)
    shifts = jnp.where(active, jnp.where(is_upper, of_upper, of_lower) - partial.values, 0)
    # The solver drops the rows of dependent constraints, which would stop a failure's NaN in reverse mode.
    right = jnp.concatenate([-partial.gradient, shifts]) * nan_unless(succeeded, x)

    def product(vector: Array) -> Array:
        """(H dx + N'dy, N dx). JAX differentiates this for the higher derivatives."""
        dx, dy = jnp.split(vector, [x.size])
        direction = dx, jnp.where(active, dy, 0)
        _, change = jax.jvp(lambda x, y: conditions(model, x, y, parameters), (x, multipliers), direction)
        return jnp.concatenate([change.gradient, jnp.where(active, change.values, 0)])

    answer = lax.custom_linear_solve(product, right, solver.solve, solver.solve_transposed, symmetric=True)
    dx, dy = jnp.split(answer, [x.size])

    m = point.weights.size
    d_lower = d_upper = jnp.zeros_like(x)
    if model.has_bounds:
        d_lower = jnp.where(is_upper[m:], 0, -dy[m:])
        d_upper = jnp.where(is_upper[m:], dy[m:], 0)
    d_aux = None
    if (aux := model.staged.aux) is not None:
        aux_inputs = parameters.constants["aux"], x, parameters.args
        aux_changes = changes.parameters.constants["aux"], dx, changes.parameters.args
        d_aux = jvp_of(in_both_modes(aux, aux), aux_inputs, aux_changes)
    return PrimalDual(x=dx, fun=partial.fun - y @ shifts, weights=dy[:m], lower=d_lower, upper=d_upper, aux=d_aux)


def _linear_solver(
    model: Model, options: Options, x: Array, multipliers: Array, parameters: Parameters, limits: Array
) -> LinearSolver:
    """The one that suits the method's matrices. It has no derivative of its own."""
    method = options.factorising_method
    if method.matrix_free:
        return _by_products(model, multipliers, limits)
    by_factors = functools.partial(_by_factors, model, options, x, multipliers, parameters, limits)
    # A dense factorisation of this size could take minutes. So MINRES first gets the products that the solve got.
    if isinstance(options.method, MatrixFree) and options.method.max_products and not method.needs_sparse:
        return _in_turn(_by_products(model, multipliers, limits, options.method.max_products), by_factors)
    return by_factors()


def _by_products(
    model: Model, multipliers: Array, limits: Array, most: int = iterative.MOST_ITERATIONS
) -> LinearSolver:
    """For a method that meets its active limits exactly, and gives no other a multiplier."""
    active = (limits[0] == limits[1]) | (lax.stop_gradient(multipliers) != 0)
    solver = iterative.solve_within_bounds if model.has_bounds else iterative.solve
    minres = functools.partial(solver, n=model.n, active=active, most=most)
    return LinearSolver(active=active, solve=minres, solve_transposed=minres)


def _in_turn(first: LinearSolver, make_second: Callable[[], LinearSolver]) -> LinearSolver:
    """The second is made only if the first finds no answer."""

    def solve(name: str, product: Callable[[Array], Array], right: Array) -> Array:
        answer = getattr(first, name)(product, right)
        has_failed = all_finite(right) & ~all_finite(answer)

        def by_second(answer: Array) -> Array:
            return jnp.where(has_failed, getattr(make_second(), name)(product, right), answer)

        return when(in_any_row(has_failed), by_second, answer)

    return LinearSolver(first.active, functools.partial(solve, "solve"), functools.partial(solve, "solve_transposed"))


def _by_factors(
    model: Model, options: Options, x: Array, multipliers: Array, parameters: Parameters, limits: Array
) -> LinearSolver:
    method = options.factorising_method
    module: Any = sparse if method.needs_sparse and model.n > LARGEST_DENSE else dense
    if module is sparse and (obstacle := obstacle_to_sparse(model, True)) is not None:
        raise ValueError(
            f"The derivative of this solution needs the exact Hessian, which the solve did not. {obstacle}"
        )
    after_barrier = isinstance(method, InteriorPoint) and (model.has_bounds or model.m > model.rows.n_eq)
    # The factors pass from one body to another, so their order cannot wait until the platform is known.
    is_for_many_cores = module is sparse and (
        options.layout == "lockstep" or choose_devices(None, []).platform != "cpu"
    )

    def laid_out(function: Callable[..., Any]) -> Callable[..., Any]:
        return lay_out(functools.partial(for_many_cores, function) if is_for_many_cores else function, options.layout)

    factorise = laid_out(functools.partial(module.factorise, model, after_barrier=after_barrier))
    factors = factorise(*lax.stop_gradient((x, multipliers, parameters)), limits)

    def substitute(_: Any, right: Array, *, transposed: bool) -> Array:
        return laid_out(functools.partial(module.solve, transposed=transposed))(factors, right)

    return LinearSolver(
        active=factors.active,
        solve=functools.partial(substitute, transposed=False),
        solve_transposed=functools.partial(substitute, transposed=True),
    )
