"""One solve, from flat inputs in the user's units to flat outputs in the same."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.backend.arrays import all_finite, argmax, gather, when
from jaxsqp.backend.deferred import deferred
from jaxsqp.backend.layout import solver_settings
from jaxsqp.messages import NO_CAUSE
from jaxsqp.methods.base import Method
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.model.problem import Problem
from jaxsqp.model.residuals import loss_scale
from jaxsqp.model.rows import leaves_room
from jaxsqp.model.scaling import Scale
from jaxsqp.model.sparse import SparseFunctions
from jaxsqp.model.state import Counts, Start
from jaxsqp.result import History, RealTimeStats, Residuals, Stats, Status
from jaxsqp.solver.diagnosis import nonfinite_entry
from jaxsqp.solver.driver import Driver, SolveState
from jaxsqp.solver.kkt import Tolerances
from jaxsqp.solver.start import begin
from jaxsqp.solver.takeover import Takeover, merged

DEFAULT_MAX_ITER = 1000


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `minimize` that are fixed when it is compiled."""

    method: Method
    max_iter: int
    layout: str
    failed_derivative: str
    history: bool
    verbose: bool
    takeovers: tuple[Takeover, ...] = ()
    most_steps: int | None = None

    def of(self, takeover: Takeover) -> "Options":
        """Those of a solve by this method alone. Its history keeps the length that `max_iter` sets."""
        return dataclasses.replace(self, method=takeover.method, takeovers=(), most_steps=takeover.most_steps)


class Inputs(NamedTuple):
    """The arguments that may be traced, flattened. None stands for one that was not given.

    Attributes:
        bounds: the lower and the upper bounds, as two rows.
        multipliers: a warm start's, one for each stacked constraint value.
        bound_multipliers: a warm start's z_upper − z_lower.
    """

    x0: Array
    parameters: Parameters
    bounds: Array | None
    tol: Array | None
    feasibility_tol: Array | None
    scale: Scale | None
    multipliers: Array | None
    bound_multipliers: Array | None
    hessian: Array | None


class Outputs(NamedTuple):
    """A flat result.

    Attributes:
        multipliers: one for each of the solver's rows.
        bound_multipliers: z_upper − z_lower.
        worst: the stacked constraint value that is most violated, or for NONFINITE the one to blame; or else -1.
        last: the last iterate, packed as `Result` keeps it.
    """

    x: Array
    fun: Array
    multipliers: Array
    bound_multipliers: Array
    status: Array
    residuals: Residuals
    stats: Stats
    worst: Array
    last: Array
    hessian: Array | None
    history: History | None


def default_tolerances(dtype: jnp.dtype) -> tuple[float, float]:
    """`tol` and `feasibility_tol`."""
    return (1e-8, 1e-8) if dtype == jnp.float64 else (1e-4, 1e-5)


def solve(model: Model, options: Options, inputs: Inputs) -> Outputs:
    """Check, scale, iterate and unscale. The result has no derivative; `sensitivity` gives it one."""
    outputs, functions = _solve(model, options, inputs), (*dict(model.pieces), model.staged.callback)
    # A call that is not traced yet cannot tell JAX of its effects.
    may_defer = not (options.verbose or any(each is not None and each.reaches_host for each in functions))

    def take_over(takeover: Takeover, before: Outputs, inputs: Inputs) -> Outputs:
        with solver_settings():
            inputs = inputs._replace(x0=takeover.start(before, inputs.x0))
            return merged(before, _solve(model, options.of(takeover), inputs))

    def attempt(takeover: Takeover, before: Outputs) -> Outputs:
        revise = functools.partial(take_over, takeover)
        return deferred(revise, before, inputs) if may_defer else revise(before, inputs)

    for takeover in options.takeovers:
        needed = takeover.is_needed(outputs.status, outputs.stats.n_qp)
        outputs = when(needed, functools.partial(attempt, takeover), outputs)
    return outputs


def _solve(model: Model, options: Options, inputs: Inputs) -> Outputs:
    functions, dtype = Functions(model, inputs.parameters, options.method.takes_sparse), inputs.x0.dtype
    if options.method.needs_sparse:
        functions = SparseFunctions.of(model, inputs.parameters)
    default, default_feasibility = default_tolerances(dtype)
    tol = jnp.asarray(default if inputs.tol is None else inputs.tol, dtype)
    # One `tol` should mean a tighter solve in every respect, but never a less feasible one.
    feasibility_tol = inputs.feasibility_tol
    if feasibility_tol is None:
        feasibility_tol = jnp.minimum(tol, default_feasibility)
    automatic = inputs.scale is not None
    tolerances = Tolerances(tol, feasibility_tol, inputs.scale is not None and inputs.scale.fun is None, automatic)

    lower, upper = jnp.full((2, model.n), jnp.array([[-jnp.inf], [jnp.inf]]), dtype)
    if inputs.bounds is not None:
        usable = leaves_room(*inputs.bounds)
        lower, upper = jnp.where(usable, inputs.bounds[0], lower), jnp.where(usable, inputs.bounds[1], upper)
    x0 = jnp.where(jnp.isfinite(inputs.x0), inputs.x0, 0)
    problem, point, evaluations = begin(functions, x0, lower, upper, inputs.scale, options.method.matrix_free)
    if model.staged.fit is not None:
        tolerances = tolerances._replace(first_cost=point.fun)
    scaling, callback = problem.scaling, model.staged.callback
    driver = Driver(
        options.method,
        problem,
        tolerances,
        min(options.max_iter, options.most_steps or options.max_iter),
        options.history * (options.max_iter + 1),
        None if callback is None else functools.partial(callback, inputs.parameters.constants["callback"]),
        options.verbose,
    )
    given_sizes = False if inputs.scale is None or inputs.scale.x is None else inputs.scale.x > 0
    start = Start(point, *_warm_start(problem, inputs), tol, given_sizes, inputs.multipliers is not None)
    valid = _is_valid(inputs, tolerances)
    if model.staged.fit is not None:
        valid &= loss_scale(functions) > 0
    run = driver.run(start, valid, Counts(n_fun=evaluations, n_grad=evaluations))

    stats: Any = run.stats
    if options.method.is_real_time:
        run, stats = run._replace(best=run.last), RealTimeStats(*run.stats, jnp.asarray(run.counts.n_inner))
    best, last, stored = run.best, run.last, run.state.hessian
    worst, cause = _diagnosis(problem, run)
    signed, weights = (
        last.bound_multipliers * scaling.gradient,
        model.rows.weights(last.multipliers * scaling.multipliers),
    )
    scalars = jnp.stack([jnp.where(valid, last.fun * scaling.fun, jnp.nan), *last.residuals, cause.astype(dtype)])
    return Outputs(
        x=jnp.where(valid, best.x * scaling.x, inputs.x0),
        fun=jnp.where(valid, best.fun * scaling.fun, jnp.nan),
        multipliers=best.multipliers * scaling.multipliers,
        bound_multipliers=best.bound_multipliers * scaling.gradient,
        status=run.status,
        residuals=best.residuals,
        stats=stats,
        worst=worst,
        last=jnp.concatenate([scalars, jnp.where(valid, last.x * scaling.x, inputs.x0), signed, weights]),
        hessian=None if stored is None else stored.matrix * scaling.hessian,
        history=run.history,
    )


def _is_valid(inputs: Inputs, tolerances: Tolerances) -> Array:
    checks = [all_finite(inputs.x0), tolerances.optimality >= 0, tolerances.feasibility >= 0]
    checks += [leaves_room(*limits).all() for limits in (inputs.bounds, inputs.parameters.limits) if limits is not None]
    if inputs.scale is not None and inputs.scale.x is not None:
        checks.append(jnp.all(inputs.scale.x >= 0) & all_finite(inputs.scale.x))
    if inputs.scale is not None and inputs.scale.fun is not None:
        checks.append((inputs.scale.fun > 0) & all_finite(inputs.scale.fun))
    return functools.reduce(jnp.logical_and, checks)


def _warm_start(problem: Problem, inputs: Inputs) -> tuple[Array, Array, Array | None]:
    """The estimates in scaled units. Those of a failed solve may be NaN, and count as cold."""
    scaling, dtype = problem.scaling, inputs.x0.dtype
    multipliers, bound_multipliers = jnp.zeros(problem.m, dtype), jnp.zeros(problem.n, dtype)
    if inputs.multipliers is not None:
        rows = problem.functions.model.rows.select(inputs.multipliers) / scaling.multipliers
        multipliers = jnp.where(jnp.isfinite(rows) & (problem.is_equality | (rows > 0)), rows, 0)
    if inputs.bound_multipliers is not None and problem.has_bounds:
        bound_multipliers = inputs.bound_multipliers / scaling.gradient
        bound_multipliers = jnp.where(jnp.isfinite(bound_multipliers), bound_multipliers, 0)
    return multipliers, bound_multipliers, None if inputs.hessian is None else inputs.hessian / scaling.hessian


def _diagnosis(problem: Problem, run: SolveState) -> tuple[Array, Array]:
    """The stacked constraint value that the message is to name, or -1; and the cause that it is to give."""
    row, cause, constraints = jnp.int32(-1), jnp.int32(NO_CAUSE), run.best.constraints
    if problem.m:
        signed = jnp.where(problem.is_equality, jnp.abs(constraints), constraints) * problem.scaling.constraints
        row = argmax(jnp.where(jnp.isfinite(signed), signed, jnp.inf))
    if run.neighbourhood is not None:
        cause = jnp.where(
            (run.status == Status.STALLED) | (run.status == Status.MAX_ITER), run.neighbourhood.kink, cause
        )
    # A constraint that holds is no reason for a failure.
    row = jnp.where(run.best.feasible, -1, row)
    row, cause = when(run.status == Status.NONFINITE, lambda _: nonfinite_entry(problem, run.state.point), (row, cause))
    sources = jnp.asarray(np.append(-1, problem.functions.model.rows.source), jnp.int32)
    return gather(sources, row + 1), cause
