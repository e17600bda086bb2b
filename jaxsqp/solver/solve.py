"""One solve, from flat inputs in the user's units to flat outputs in the same."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsqp.arrays import all_finite, argmax, gather, norm_inf, once, rarely, when
from jaxsqp.execution.layout import solver_settings
from jaxsqp.jaxpr.deferred import deferred
from jaxsqp.messages import BLOCKED, NO_CAUSE, UNRESOLVED, WRONG_DERIVATIVES
from jaxsqp.methods.base import Method
from jaxsqp.methods.state import Start
from jaxsqp.methods.timer import Timer
from jaxsqp.model.few_rows import PlainFunctions
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.model.gauss_newton import GaussNewtonFunctions
from jaxsqp.model.lifted import lifted_of
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.residuals import loss_scale
from jaxsqp.model.rows import leaves_room
from jaxsqp.model.scaling import Ranges, Scale
from jaxsqp.model.sparse import SparseFunctions
from jaxsqp.presolve.study import Lifts
from jaxsqp.result import RUNNING, History, RealTimeStats, Residuals, Stats, Status
from jaxsqp.solver import audit, history
from jaxsqp.solver.choice import check_size, choose_method
from jaxsqp.solver.diagnosis import blocking_row, jumping_rows, nonfinite_entry
from jaxsqp.solver.driver import NEEDS_UNITS, Driver, SolveState
from jaxsqp.solver.extrapolation import checked_along_the_step
from jaxsqp.solver.kkt import Tolerances
from jaxsqp.solver.postsolve import LiftedSolution, Presolved
from jaxsqp.solver.rounds import MOST_RESTARTS, Restart, Round, has_strayed, in_one_round, in_rounds
from jaxsqp.solver.scales import Floors
from jaxsqp.solver.start import begin
from jaxsqp.solver.takeover import Takeover, merged
from jaxsqp.tracing import jnp, quickly


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `minimize` that are fixed when it is compiled.

    Attributes:
        given_up: the lifts that have failed, if this is the last resort. They still tell where the norms are.
    """

    method: Method
    max_iter: int
    layout: str
    failed_derivative: str
    history: bool
    verbose: bool
    takeovers: tuple[Takeover, ...] = ()
    most_steps: int | None = None
    lifts: Lifts | None = None
    is_presolved: bool = False
    given_up: Lifts | None = None

    def of(self, takeover: Takeover) -> "Options":
        """Those of a solve by this method alone. Its history keeps the length that `max_iter` sets."""
        return dataclasses.replace(self, method=takeover.method, takeovers=(), most_steps=takeover.most_steps)

    @property
    def factorising_method(self) -> Method:
        """The one whose kind of matrices suits the derivative of a solution, and its covariance.

        If another takes over from a matrix-free method, its factors fit, and unlike MINRES they bear ill-conditioning.
        """
        return self.takeovers[0].method if self.method.matrix_free and self.takeovers else self.method

    def as_written(self, takeover: Takeover, model: Model) -> "Options | None":
        """Those of the solve that there would be without presolve, or None if that would be refused."""
        choice = choose_method(takeover.method, model)
        try:
            check_size(model, choice.method)
        except ValueError:
            return None
        return dataclasses.replace(
            self, method=choice.method, takeovers=choice.takeovers, lifts=None, given_up=self.lifts
        )


class Inputs(NamedTuple):
    """The arguments that may be traced, flattened. None stands for one that was not given.

    Attributes:
        bounds: the lower and the upper bounds, as two rows.
        multipliers: a warm start's, one for each stacked constraint value.
        bound_multipliers: a warm start's z_upper − z_lower.
        max_time: in seconds.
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
    max_time: Array | None = None


class Outputs(NamedTuple):
    """A flat result.

    Attributes:
        multipliers: one for each of the solver's rows.
        bound_multipliers: z_upper − z_lower.
        worst: the stacked constraint value that is most violated, or for NONFINITE the one to blame; or else -1.
        last: the last iterate, packed as `Result` keeps it.
        time_left: what is left of `max_time`, for a method that takes over.
        lifted: the same solution in the lifted problem, if there is one.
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
    time_left: Array | None = None
    lifted: LiftedSolution | None = None


def default_tolerances(dtype: jnp.dtype) -> tuple[float, float]:
    """`tol` and `feasibility_tol`: about half of the digits, which is what the functions' values can resolve."""
    return (1e-8, 1e-8) if dtype == jnp.float64 else (1e-4, 1e-5)


def solve(model: Model, options: Options, inputs: Inputs) -> Outputs:
    """Check, scale, iterate and unscale. The result has no derivative; `sensitivity` gives it one."""
    outputs = quickly(functools.partial(_solve, model, options), inputs)

    def take_over(takeover: Takeover, before: Outputs, inputs: Inputs) -> Outputs:
        with solver_settings():
            inputs = inputs._replace(x0=takeover.start(before, inputs.x0), max_time=before.time_left)
            if not takeover.is_as_written:
                after = quickly(functools.partial(_solve, model, options.of(takeover)), inputs)
            elif (as_written := options.as_written(takeover, model)) is not None:
                after = solve(model, as_written, inputs)
                if options.lifts is not None:
                    after = after._replace(lifted=_presolved(model, options.lifts, inputs).solution_at(after))
            else:
                return before
            return merged(before, after)._replace(time_left=after.time_left)

    def attempt(takeover: Takeover, before: Outputs) -> Outputs:
        revise = functools.partial(take_over, takeover)
        return deferred(revise, before, inputs) if _may_defer(model, options) else revise(before, inputs)

    for takeover in options.takeovers:
        needed = takeover.is_needed(outputs.status, outputs.stats.n_qp)
        outputs = when(needed, functools.partial(attempt, takeover), outputs)
    return outputs


def _may_defer(model: Model, options: Options) -> bool:
    """A call that is not traced yet cannot tell JAX of its effects."""
    functions = (*dict(model.pieces), model.staged.callback)
    return not (options.verbose or any(each is not None and each.reaches_host for each in functions))


def _presolved(model: Model, lifts: Lifts | None, inputs: Inputs) -> Presolved:
    return Presolved(lifted_of(model, lifts), inputs.parameters, _bounds(inputs))


def _solve(model: Model, options: Options, inputs: Inputs) -> Outputs:
    """One method's solve, of the lifted problem if there is one."""
    if options.lifts is None:
        return _in_units(model, options, inputs, None)
    presolved = _presolved(model, options.lifts, inputs).switched_at(inputs.x0)
    return presolved.outputs(_in_units(presolved.lifted.model, options, presolved.inputs(inputs), presolved))


def _in_units(model: Model, options: Options, inputs: Inputs, presolved: Presolved | None) -> Outputs:
    """It goes on in new units, for a few rounds, if those that it has prove wrong."""
    timer = None if inputs.max_time is None else Timer.start(inputs.max_time)
    functions = Functions(model, inputs.parameters, options.method.takes_sparse)
    if options.method.needs_sparse:
        kind = SparseFunctions if model.staged.split is None else GaussNewtonFunctions
        functions = kind.of(model, inputs.parameters)
    elif options.method.matrix_free:
        functions = PlainFunctions(model, inputs.parameters)
    one_round = functools.partial(_round, functions, options, inputs, timer, presolved)
    first = Restart.first(jnp.where(jnp.isfinite(inputs.x0), inputs.x0, 0), model.m)
    run = in_rounds if _may_rescale(options, inputs) else in_one_round
    outputs = run(one_round, first, functools.partial(_not_begun, inputs, first.x))
    return outputs if timer is None else outputs._replace(time_left=timer.left(after=outputs.fun))


def _not_begun(inputs: Inputs, start: Array, zeros: Outputs) -> Outputs:
    """Those of a solve that comes after Ctrl-C. Nothing is known of its start, so any other point is the better."""
    x = start if inputs.bounds is None else jnp.clip(start, *_bounds(inputs))
    fun, *residuals = np.array([np.nan, np.inf, np.inf, np.inf], x.dtype)
    scalars = np.array([fun, *residuals, NO_CAUSE], x.dtype)
    return zeros._replace(
        x=x,
        fun=fun,
        status=jnp.int32(Status.INTERRUPTED),
        residuals=Residuals(*residuals),
        worst=jnp.int32(-1),
        last=jnp.concatenate([scalars, x, zeros.last[scalars.size + x.size :]]),
        history=jax.tree.map(lambda column: history.unknown(column.shape, column.dtype), zeros.history),
    )


def _may_rescale(options: Options, inputs: Inputs) -> bool:
    return inputs.scale is not None and inputs.scale.fun is None and options.method.may_rescale


def _round(
    functions: Functions,
    options: Options,
    inputs: Inputs,
    timer: Timer | None,
    presolved: Presolved | None,
    restart: Restart,
) -> Round:
    """Scale, iterate, check and unscale."""
    bounds = _bounds(inputs) if presolved is None else presolved.bounds_near(restart.x, inputs.x0, _bounds(inputs))
    # The real-time iteration always starts from a plan, whose multipliers are zero at the very goal.
    is_warm = options.method.is_real_time or _is_warm(inputs, restart)
    problem, point, work = begin(functions, restart.x, bounds, inputs.scale, options.method, restart.seen, is_warm)
    driver = _driver(problem, point, options, inputs, timer, restart)
    if presolved is not None:
        driver = presolved.driving(driver)
    elif options.given_up is not None:
        driver = _presolved(functions.model, options.given_up, inputs).watching(driver)

    is_valid = _is_valid(inputs, driver.tolerances)
    if functions.model.staged.fit is not None:
        is_valid &= loss_scale(functions) > 0
    # A round that would repeat the last one takes no step, as for invalid input, and its outputs are dropped.
    is_needless = restart.is_needless(problem.scaling)
    run = driver.run(jnp.where(is_valid & ~is_needless, RUNNING, Status.INVALID_INPUT), restart.counts.plus(work))
    if options.method.is_real_time:
        run = run._replace(best=run.last)

    run = checked_along_the_step(driver, run)
    worst, cause = _diagnosis(problem, run)
    run, cause = _audited(problem, run, cause)
    if presolved is not None:
        run = presolved.certified(driver, run)
    outputs = _outputs(problem, run, inputs, is_valid, worst, cause)
    if options.method.is_real_time:
        stats: Any = RealTimeStats(**run.stats._asdict(), n_inner=jnp.asarray(run.counts.n_inner))
        outputs = outputs._replace(stats=stats)

    has_merely_stalled = (run.status == Status.STALLED) & ((cause == NO_CAUSE) | (cause == BLOCKED)) & ~run.runs_away
    first_violation = problem.largest_violation(point.constraints)
    may_go_on = driver.may_rescale & (run.n_iter < driver.max_iter)
    return Round(
        outputs=outputs,
        feasible=run.best.feasible,
        skipped=is_needless,
        restart=restart.after(run, problem.scaling, first_violation),
        goes_on=(run.status == NEEDS_UNITS) | ((has_merely_stalled | has_strayed(run, first_violation)) & may_go_on),
    )


def _driver(
    problem: Problem, point: Point, options: Options, inputs: Inputs, timer: Timer | None, restart: Restart
) -> Driver:
    optimality, feasibility = _tolerances(inputs)
    floors = Floors.at_start(problem, point, inputs.scale, restart.least_unit)
    callback = problem.functions.model.staged.callback
    return Driver(
        method=options.method,
        problem=problem,
        start=_start(problem, point, inputs, restart, optimality)._replace(timer=timer),
        tolerances=Tolerances(optimality=optimality, feasibility=feasibility, floors=floors),
        max_iter=min(options.max_iter, options.most_steps or options.max_iter),
        first_iter=restart.n_iter,
        least_fun=restart.least_fun / problem.scaling.fun,
        may_rescale=_may_rescale(options, inputs) and restart.number < MOST_RESTARTS,
        history_rows=options.history * (options.max_iter + 1),
        callback=None if callback is None else functools.partial(callback, inputs.parameters.constants["callback"]),
        verbose=options.verbose,
        timer=timer,
    )


def _outputs(problem: Problem, run: SolveState, inputs: Inputs, is_valid: Array, worst: Array, cause: Array) -> Outputs:
    """In the user's units. Invalid input gives back its own start."""
    best, last, scaling = run.best, run.last, problem.scaling
    is_certified = run.status == Status.INFEASIBLE
    multipliers = jnp.where(is_certified, run.conflict.multipliers, best.multipliers)
    bound_multipliers = jnp.where(is_certified, run.conflict.bound_multipliers, best.bound_multipliers)
    last_fun = jnp.where(is_valid, last.fun * scaling.fun, jnp.nan)
    packed_last = [
        jnp.stack([last_fun, *last.residuals, cause.astype(last_fun.dtype)]),
        jnp.where(is_valid, last.x * scaling.x, inputs.x0),
        last.bound_multipliers * scaling.gradient,
        problem.functions.model.rows.weights(last.multipliers * scaling.multipliers),
    ]
    return Outputs(
        x=jnp.where(is_valid, best.x * scaling.x, inputs.x0),
        fun=jnp.where(is_valid, best.fun * scaling.fun, jnp.nan),
        multipliers=multipliers * scaling.multipliers,
        bound_multipliers=bound_multipliers * scaling.gradient,
        status=run.status,
        residuals=best.residuals,
        stats=run.stats,
        worst=worst,
        last=jnp.concatenate(packed_last),
        hessian=None if run.state.hessian is None else run.state.hessian.matrix * scaling.hessian,
        history=run.history,
    )


def _tolerances(inputs: Inputs) -> tuple[Array, Array]:
    default, default_feasibility = default_tolerances(inputs.x0.dtype)
    tol = jnp.asarray(default if inputs.tol is None else inputs.tol, inputs.x0.dtype)
    # One `tol` should mean a tighter solve in every respect, but never a less feasible one.
    return tol, jnp.minimum(tol, default_feasibility) if inputs.feasibility_tol is None else inputs.feasibility_tol


def _bounds(inputs: Inputs) -> tuple[Array, Array]:
    """The bounds, less any that leave no room. Those make the input invalid."""
    unlimited = jnp.full_like(inputs.x0, jnp.inf)
    if inputs.bounds is None:
        return -unlimited, unlimited
    lower, upper = inputs.bounds
    usable = leaves_room(lower, upper)
    return jnp.where(usable, lower, -unlimited), jnp.where(usable, upper, unlimited)


def _is_warm(inputs: Inputs, restart: Restart) -> Array | bool:
    """Whether this round starts from the user's multipliers."""
    given = [each for each in (inputs.multipliers, inputs.bound_multipliers) if each is not None]
    return bool(given) and (restart.number == 0) & (norm_inf(jnp.concatenate(given)) > 0)


def _is_valid(inputs: Inputs, tolerances: Tolerances) -> Array:
    checks = [all_finite(inputs.x0), tolerances.optimality >= 0, tolerances.feasibility >= 0]
    checks += [leaves_room(*limits).all() for limits in (inputs.bounds, inputs.parameters.limits) if limits is not None]
    if inputs.scale is not None and inputs.scale.x is not None:
        checks.append(jnp.all(inputs.scale.x >= 0) & all_finite(inputs.scale.x))
    if inputs.scale is not None and inputs.scale.fun is not None:
        checks.append((inputs.scale.fun > 0) & all_finite(inputs.scale.fun))
    if inputs.max_time is not None:
        checks.append(inputs.max_time >= 0)
    return functools.reduce(jnp.logical_and, checks)


def _start(problem: Problem, point: Point, inputs: Inputs, restart: Restart, tol: Array) -> Start:
    """With the estimates of the warm start or of the last round. A failed solve's may be NaN, and count as cold."""
    scaling, is_first = problem.scaling, restart.number == 0
    multipliers, bound_multipliers = restart.multipliers, restart.bound_multipliers
    if inputs.multipliers is not None:
        multipliers = jnp.where(is_first, problem.functions.model.rows.select(inputs.multipliers), multipliers)
    if inputs.bound_multipliers is not None and problem.has_bounds:
        bound_multipliers = jnp.where(is_first, inputs.bound_multipliers, bound_multipliers)
    multipliers, bound_multipliers = multipliers / scaling.multipliers, bound_multipliers / scaling.gradient
    return Start(
        point=point,
        multipliers=jnp.where(jnp.isfinite(multipliers), problem.with_right_signs(multipliers), 0),
        bound_multipliers=jnp.where(jnp.isfinite(bound_multipliers), bound_multipliers, 0),
        hessian=None if inputs.hessian is None else jnp.where(is_first, inputs.hessian / scaling.hessian, 0),
        tol=tol,
        given_sizes=False if inputs.scale is None or inputs.scale.x is None else inputs.scale.x > 0,
        has_ranges=isinstance(inputs.scale, Ranges),
        has_estimates=inputs.multipliers is not None,
    )


def _audited(problem: Problem, run: SolveState, cause: Array) -> tuple[SolveState, Array]:
    """A success that rests on patterns or elements stands only if JAX's own derivatives agree."""
    if not audit.is_needed(problem.functions, run.state.point):
        return run, cause

    def disagrees(_: Array) -> Array:
        return audit.disagrees(problem.functions, audit.claim_of(problem, run.state.point, run.last.multipliers))

    refuted = once(run.status == Status.CONVERGED, disagrees, jnp.bool_(False))
    status = jnp.where(refuted, jnp.int32(Status.STALLED), run.status)
    return run._replace(status=status), jnp.where(refuted, WRONG_DERIVATIVES, cause)


def _diagnosis(problem: Problem, run: SolveState) -> tuple[Array, Array]:
    """The stacked constraint value that the message is to name, or -1; and the cause that it is to give."""
    row, cause, constraints = jnp.int32(-1), jnp.int32(NO_CAUSE), run.best.constraints
    if problem.m:
        signed = jnp.where(problem.is_equality, jnp.abs(constraints), constraints) * problem.scaling.constraints
        row = argmax(jnp.where(jnp.isfinite(signed), signed, jnp.inf))
    was_cut_short = (run.status == Status.STALLED) | (run.status == Status.MAX_ITER)
    if run.kink_watch is not None:
        cause = jnp.where(was_cut_short, run.kink_watch.kink, cause)
    if run.state.is_unresolved is not None:
        cause = jnp.where((run.status == Status.STALLED) & run.state.is_unresolved, UNRESOLVED, cause)
    # A constraint that holds is no reason for a failure.
    row = jnp.where(run.best.feasible, -1, row)
    if jumping_rows(problem.functions.model).any():
        # Unless it blocks every step.
        def look(_: Array) -> Array:
            gradient = problem.lagrangian_gradient(run.state.point, run.last.multipliers)
            return blocking_row(problem, run.best.x, downhill=-gradient)

        blocker = rarely(was_cut_short & run.best.feasible & (cause == NO_CAUSE), look, jnp.int32(-1))
        row, cause = jnp.where(blocker < 0, row, blocker), jnp.where(blocker < 0, cause, BLOCKED)
    row, cause = rarely(
        run.status == Status.NONFINITE, lambda _: nonfinite_entry(problem, run.state.point), (row, cause)
    )
    sources = jnp.asarray(np.append(-1, problem.functions.model.rows.source), jnp.int32)
    return gather(sources, row + 1), cause
