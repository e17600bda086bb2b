"""The one outer loop: test, record, step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.backend.arrays import choose, epsilon, norm_inf, when
from jaxsqp.messages import NO_CAUSE
from jaxsqp.methods.base import Method
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.state import Counts, Info, Start, State
from jaxsqp.result import RUNNING, History, Iterate, Residuals, Stats, Status
from jaxsqp.solver import diagnosis
from jaxsqp.solver.kkt import Tolerances, Verdict, kkt_test
from jaxsqp.solver.log import log_iterate
from jaxsqp.solver.progress import Progress

# A solve has stalled after this many steps in a row that move x by little more than rounding.
MOST_IDLE_STEPS = 20
# Or after this many that stay beside one kink.
MOST_STEPS_AT_A_KINK = 30


class Candidate(NamedTuple):
    """A point that a solve might return. Only its residuals are in the user's units."""

    x: Array
    fun: Array
    constraints: Array
    multipliers: Array
    bound_multipliers: Array
    residuals: Residuals
    feasible: Array


class Neighbourhood(NamedTuple):
    """A point that the iterates have stayed near for so many steps, and the number of the kink there, if any."""

    centre: Array
    steps: Array
    kink: Array


class SolveState(NamedTuple):
    """A solve so far. At the end, `best` is what it returns.

    Attributes:
        stepped: whether the last step was an iteration.
        refinements: how many points in a row have passed the KKT test.
        neighbourhood: None if no function can have a kink.
    """

    state: State
    best: Candidate
    last: Candidate
    status: Array
    n_iter: Array
    stepped: Array
    refinements: Array
    counts: Counts
    progress: Progress
    neighbourhood: Neighbourhood | None
    history: History | None

    @property
    def stats(self) -> Stats:
        return Stats(self.n_iter, *map(jnp.asarray, self.counts[:4]))


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    """Runs one method on one problem.

    Attributes:
        callback: is shown each new iterate, with a flat x in the user's units, and may stop the solve.
    """

    method: Method
    problem: Problem
    tolerances: Tolerances
    max_iter: int
    history_rows: int = 0
    callback: Callable[[Iterate], Array] | None = None
    verbose: bool = False

    def run(self, start: Start, valid: Array, counts: Counts) -> SolveState:
        test = functools.partial(self._test, start.point.fun)
        first = test(self._begin(start, valid, counts))
        return lax.while_loop(lambda run: run.status == RUNNING, lambda run: test(self._step(run)), first)

    def _begin(self, start: Start, valid: Array, counts: Counts) -> SolveState:
        point, problem, zero, no = start.point, self.problem, jnp.int32(0), jnp.bool_(False)
        state = _typed(
            self.method.init(problem, start)._replace(
                feasibility_tol=jnp.zeros_like(point.constraints), complementarity_tol=jnp.zeros_like(point.fun)
            )
        )
        status = jnp.where(valid, jnp.where(point.is_finite, RUNNING, Status.NONFINITE), Status.INVALID_INPUT)
        unknown = jnp.full_like(point.fun, jnp.nan)
        best = Candidate(*point[:3], *start[1:3], Residuals(unknown, unknown, unknown), no)
        has_kinks = diagnosis.kink_labels(problem.functions.model)
        return SolveState(
            *(state, best, best, status.astype(jnp.int32), zero, no, zero, Counts().plus(counts)),
            Progress.at_start(problem, self.tolerances.optimality),
            Neighbourhood(point.x, zero, jnp.int32(NO_CAUSE)) if has_kinks else None,
            self._blank_history(state) if self.history_rows else None,
        )

    def _test(self, first_fun: Array, run: SolveState) -> SolveState:
        state, point, scaling, idle = run.state, run.state.point, self.problem.scaling, run.progress.idle
        stuck = idle >= MOST_IDLE_STEPS
        if run.neighbourhood is not None:
            stuck |= (run.neighbourhood.steps == 0) & (run.neighbourhood.kink != NO_CAUSE)
        stalled = (run.status == Status.STALLED) | stuck
        verdict = kkt_test(self.problem, state, self.tolerances, run.progress, stalled)
        iterate = Iterate(point.x * scaling.x, point.fun * scaling.fun, verdict.residuals, run.n_iter)
        if self.verbose:
            log_iterate(iterate, jnp.asarray(run.counts.n_fun), run.stepped | (run.n_iter + idle == 0))
        # Having seen a feasible point, a method that cannot find one again has merely stalled.
        was_feasible = (run.status == Status.INFEASIBLE) & run.best.feasible
        ending = stalled | was_feasible | (run.n_iter >= self.max_iter)
        unbounded = (point.fun < first_fun) & self._diverges(point, iterate, ending)
        unbounded &= self._nearly_feasible(point, verdict)
        endings = [
            (unbounded, Status.UNBOUNDED),
            (was_feasible, Status.STALLED),
            (run.status != RUNNING, run.status),
            (self._asked_to_stop(run, iterate), Status.STOPPED),
            (run.n_iter >= self.max_iter, Status.MAX_ITER),
            (stuck, Status.STALLED),
        ]
        status = jnp.asarray(RUNNING, jnp.int32)
        for happened, code in reversed(endings):
            status = jnp.where(happened, jnp.int32(code), status)
        settled = verdict.passes & _is_settled(run, verdict, self.method.most_refinements)
        converged = (settled & state.may_stop) | (verdict.passes & (status != RUNNING))
        converged &= run.status != Status.INVALID_INPUT
        last = Candidate(
            *point[:3], verdict.multipliers, verdict.bound_multipliers, verdict.residuals, verdict.feasible
        )
        return run._replace(
            state=state._replace(
                feasible=verdict.feasible,
                passes=settled,
                feasibility_tol=verdict.feasibility_tol,
                complementarity_tol=verdict.complementarity_tol,
            ),
            best=choose(converged | _is_better(self.problem, last, run.best, ending), last, run.best),
            last=last,
            status=jnp.where(converged, jnp.int32(Status.CONVERGED), status),
            refinements=jnp.where(verdict.passes, run.refinements + 1, 0),
            history=_record(
                run,
                x=iterate.x,
                fun=iterate.fun,
                feasibility=verdict.residuals.feasibility,
                stationarity=verdict.residuals.stationarity,
            ),
        )

    def _asked_to_stop(self, run: SolveState, iterate: Iterate) -> Array:
        callback = self.callback
        if callback is None:
            return jnp.bool_(False)
        return when(run.stepped, lambda _: callback(iterate), jnp.bool_(False))

    def _diverges(self, point: Point, iterate: Iterate, ending: Array) -> Array:
        """Whether f diverges, or x does where no bound will stop it, in both the user's units and the scaled ones."""
        # A true minimum may be very low and very far, so only what is on its way to overflow counts.
        eps, most = epsilon(point.x), float(jnp.finfo(point.x.dtype).max)
        unlimited = jnp.isinf(jnp.where(point.x > 0, self.problem.upper, self.problem.lower))
        distance = norm_inf(jnp.where(unlimited, jnp.minimum(jnp.abs(point.x), jnp.abs(iterate.x)), 0))
        # Rounding in f can halt a run along a ray well before that. It is a failure either way.
        halted = ending & (distance > eps**-0.6) & (point.fun < -(eps**-0.5))
        return (iterate.fun < -(most**0.75)) | (distance > min(1e30, most**0.45)) | halted

    def _nearly_feasible(self, point: Point, verdict: Verdict) -> Array:
        """Steps that keep growing never settle on curved constraints, so judge those by their size."""
        allowed = verdict.feasibility_tol + verdict.rounding * (1e-4 / epsilon(point.x))
        return jnp.all(self.problem.violations(point.constraints) <= allowed)

    def _step(self, run: SolveState) -> SolveState:
        state, info = self.method.step(self.problem, run.state)
        stepped, status = info.step_size > 0, jnp.asarray(info.status, jnp.int32)
        progress = run.progress.after(self.problem, run.state, state, info, self.tolerances.optimality)
        ending = (status != RUNNING) | (progress.idle >= MOST_IDLE_STEPS) | (run.n_iter + stepped >= self.max_iter)
        return run._replace(
            state=_typed(
                state._replace(
                    feasibility_tol=run.state.feasibility_tol, complementarity_tol=run.state.complementarity_tol
                )
            ),
            status=status,
            n_iter=run.n_iter + stepped,
            stepped=stepped,
            counts=run.counts.plus(info.counts),
            progress=progress,
            neighbourhood=run.neighbourhood and self._watch_for_kinks(run.neighbourhood, state.point.x, ending),
            history=_record(run, **_step_fields(info)),
        )

    def _watch_for_kinks(self, old: Neighbourhood, x: Array, ending: Array) -> Neighbourhood:
        stays = jnp.all(jnp.abs(x - old.centre) <= diagnosis.kink_radius(x))
        look = ending | (stays & (old.steps >= MOST_STEPS_AT_A_KINK))
        kink = when(look, lambda _: diagnosis.nearest_kink(self.problem, x), jnp.int32(NO_CAUSE))
        return Neighbourhood(jnp.where(stays, old.centre, x), jnp.where(stays & ~look, old.steps + 1, 0), kink)

    def _blank_history(self, state: State) -> History:
        info = jax.eval_shape(lambda state: _step_fields(self.method.step(self.problem, state)[1]), state)
        scalar = state.point.fun

        def blank(entry: Array) -> Array:
            unknown = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else 0
            return jnp.full((self.history_rows, *entry.shape), unknown, entry.dtype)

        return jax.tree.map(blank, History(state.point.x, scalar, scalar, scalar, scalar, scalar, info["info"]))


def _is_settled(run: SolveState, verdict: Verdict, most_refinements: int) -> Array:
    """Whether going on from a point that passes the KKT test would change nothing.

    A gradient within the tolerance may still belong to a variable that is far from its minimum, if that variable
    has little curvature. So the next step must also be negligible, or the method must have found none.
    """
    negligible = jnp.all(verdict.unexplained <= run.progress.settled_gradient)
    return negligible | ((run.refinements > 0) & ~run.stepped) | (run.refinements >= most_refinements)


def _typed(state: State) -> State:
    """A method may leave its flags as Python booleans, which a loop cannot carry."""
    return jax.tree.map(jnp.asarray, state)


def _is_better(problem: Problem, new: Candidate, old: Candidate, ending: Array) -> Array:
    """Feasibility first, then the objective. A tie goes to the newer, whose multipliers are better.

    The last point is not passed over for what the old one gained by violations that are within the tolerance.
    """
    lower = new.fun <= old.fun + ending * (jnp.abs(new.multipliers) @ problem.violations(old.constraints))
    closer = ~(new.residuals.feasibility > old.residuals.feasibility)
    return jnp.where(old.feasible, new.feasible & lower, new.feasible | closer)


def _step_fields(info: Info) -> dict[str, object]:
    return {"step_size": info.step_size, "penalty": info.penalty, "info": info.record}


def _record(run: SolveState, **fields: object) -> History | None:
    if run.history is None:
        return None

    def write(column: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(column, jnp.asarray(value, column.dtype), run.n_iter, 0)

    written = {name: jax.tree.map(write, getattr(run.history, name), value) for name, value in fields.items()}
    return run.history._replace(**written)
