"""The jitted function behind `minimize`: it flattens the inputs, solves, and shapes the result."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxsqp import compiling
from jaxsqp.api.causes import with_causes
from jaxsqp.api.interrupts import Solved, interruptible
from jaxsqp.execution.layout import solver_settings
from jaxsqp.execution.sharding.meshes import unvarying
from jaxsqp.execution.surroundings import with_native_surroundings
from jaxsqp.frontend.size import over_the_limit
from jaxsqp.frontend.trees import ravel
from jaxsqp.jaxpr.types import under_trace
from jaxsqp.methods import check_fit
from jaxsqp.model.assembly import labels_of
from jaxsqp.model.cache import kept_by_model
from jaxsqp.model.functions import Model
from jaxsqp.model.lifted import lifted_of
from jaxsqp.result import FitResult, History, Multipliers, Result, Status
from jaxsqp.sensitivity import PrimalDual, differentiable_solve
from jaxsqp.sensitivity.covariance import check_covariance, estimate
from jaxsqp.solver.choice import check_size
from jaxsqp.solver.diagnosis import kink_labels
from jaxsqp.solver.solve import Inputs, Options, Outputs
from jaxsqp.solver.takeover import Takeover, merged

# A history's doubles are held up to four times: in the solver, as its output, in the user's shapes, and by a takeover.
HISTORY_ENTRY_BYTES = 32


def solve(
    model: Model, constraints: Any, options: Options, covariance: bool | str, x0: list[Any], *rest: Any
) -> Result:
    """Solve. Outside a trace, a method that takes over and native code's rare stages are compiled only if needed."""
    if under_trace():
        return interruptible(compiled(model, constraints, options, covariance), x0, *rest)[0]
    with compiling.waiting(True):
        return _eagerly(model, constraints, options, covariance, x0, *rest)


def _eagerly(
    model: Model, constraints: Any, options: Options, covariance: bool | str, x0: list[Any], *rest: Any
) -> Result:
    if not options.takeovers:
        return interruptible(_for_eager_calls(model, constraints, options, covariance), x0, *rest)[0]
    solver = _for_eager_calls(model, constraints, options.of(Takeover(options.method)), covariance)
    result, time_left = interruptible(solver, x0, *rest)
    if result.success:
        return result
    *others, _max_time = rest
    try:
        for takeover in options.takeovers:
            if not takeover.is_needed(int(result.status), int(result.stats.n_qp)):
                continue
            if not takeover.is_as_written:
                solver = _for_eager_calls(model, constraints, options.of(takeover), covariance)
                later, time_left = interruptible(solver, takeover.start(result, x0), *others, time_left)
                result = _merged(result, later)
            elif (as_written := options.as_written(takeover, model)) is not None:
                start = takeover.start(result, x0)
                result = _merged(result, solve(model, constraints, as_written, covariance, start, *others, time_left))
    except KeyboardInterrupt as interrupt:
        stopped = getattr(interrupt, "result", None)
        interrupt.result = result if stopped is None else _merged(result, stopped)  # type: ignore[attr-defined]
        raise
    return result


_merged = jax.jit(merged)


@kept_by_model
def _for_eager_calls(model: Model, constraints: Any, options: Options, covariance: bool | str) -> Callable[..., Solved]:
    return with_native_surroundings(compiled(model, constraints, options, covariance))


@kept_by_model
def compiled(model: Model, constraints: Any, options: Options, covariance: bool | str) -> Callable[..., Solved]:
    """The solver for this model. It takes the fields of `Inputs`, with x0 as a list of leaves."""
    check_fit(options.method, model.has_bounds or model.m > model.rows.n_eq)
    solved = model if options.lifts is None else lifted_of(model, options.lifts).model
    check_size(solved, options.method)
    if covariance:
        check_covariance(solved, covariance)
    needed = HISTORY_ENTRY_BYTES * (options.max_iter + 1) * (solved.n + len(History._fields))
    if options.history and needed > model.max_memory:
        raise ValueError(
            f"A history of max_iter={options.max_iter:,} steps of {solved.n:,} variables is too large. "
            f"Lower max_iter, or watch the solve with a callback. It {over_the_limit(needed, model.max_memory)}"
        )

    def minimize(x0: list[Array], *rest: Any) -> Solved:
        with solver_settings():
            inputs = Inputs(ravel(x0, model.staged.dtype), *rest)
            solution, outputs, inner = differentiable_solve(model, options, inputs)
            outputs = outputs._replace(last=with_causes(model, options, lax.stop_gradient(inputs.parameters), outputs))
            result = _result(model, constraints, options, solution, outputs)
            if not covariance:
                return result if model.staged.fit is None else FitResult(**vars(result)), outputs.time_left
            matrix, errors, freedom = estimate(solved, options, covariance, *inner, result.success)
            matrix = None if matrix is None else matrix[: model.n, : model.n]
            errors = model.staged.variables.unravel(errors[: model.n])
            fit = FitResult(**vars(result), covariance=matrix, standard_errors=errors, degrees_of_freedom=freedom)
            return fit, outputs.time_left

    return jax.jit(unvarying(minimize))


def _result(model: Model, constraints: Any, options: Options, solution: PrimalDual, outputs: Outputs) -> Result:
    variables = model.staged.variables
    history = outputs.history and outputs.history._replace(x=variables.unravel(outputs.history.x))
    return Result(
        x=variables.unravel(solution.x),
        fun=solution.fun,
        aux=solution.aux,
        success=outputs.status == Status.CONVERGED,
        status=outputs.status,
        multipliers=_multipliers(model, constraints, solution),
        residuals=outputs.residuals,
        stats=outputs.stats,
        history=history,
        _hessian=outputs.hessian,
        _worst=outputs.worst,
        _last=outputs.last,
        _kinks=tuple((*label, options.is_presolved) for label in kink_labels(model)),
        _labels=labels_of(*((block.name, block.shapes) for block in model.blocks)),
    )


def _multipliers(model: Model, constraints: Any, solution: PrimalDual) -> Multipliers:
    weights, shaped = solution.weights, {}
    for block in model.blocks:
        shaped[block.name], weights = block.shapes.unravel(weights[: block.shapes.size]), weights[block.shapes.size :]
    eq, ineq = shaped.pop("eq", None), shaped.pop("ineq", None)
    lower, upper = map(model.staged.variables.unravel, (solution.lower, solution.upper))
    return Multipliers(eq, ineq, jax.tree.unflatten(constraints, shaped.values()), lower, upper)
