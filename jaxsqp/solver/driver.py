"""The one loop of iterations: test, record, step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import choose, when
from jaxsqp.messages import NO_CAUSE
from jaxsqp.methods.base import Method
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, History, Iterate, Residuals, Stats, Status
from jaxsqp.solver import diagnosis, endings
from jaxsqp.solver.farkas import Conflict, check_conflict
from jaxsqp.solver.kkt import Tolerances, Verdict, kkt_test
from jaxsqp.solver.log import log_iterate
from jaxsqp.solver.progress import Progress

# A solve has stalled after this many steps in a row that move x by little more than rounding.
MOST_IDLE_STEPS = 20
# Or after this many that stay beside one kink.
MOST_STEPS_AT_A_KINK = 30
# Or after its method has called it infeasible this many times without a certificate.
MOST_UNPROVED_CONFLICTS = 12
# A method that has not converged in so many steps is interrupted if its units have proved wrong.
PATIENCE = 40
# The status with which it is interrupted. No result has it.
NEEDS_UNITS = -2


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
        overran: whether it was one beyond `max_iter`, which is discarded.
        refinements: how many points in a row have passed the KKT test.
        conflict: what the method last gave as its reason for INFEASIBLE, and `unproved` how often that fell short.
        neighbourhood: None if no function can have a kink.
    """

    state: State
    best: Candidate
    last: Candidate
    status: Array
    n_iter: Array
    stepped: Array
    overran: Array
    refinements: Array
    counts: Counts
    progress: Progress
    conflict: Conflict
    unproved: Array
    neighbourhood: Neighbourhood | None
    history: History | None

    @property
    def stats(self) -> Stats:
        return Stats(self.n_iter, *map(jnp.asarray, self.counts[:4]))


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    """Runs one method on one problem, in one set of units.

    Attributes:
        first_iter: how many iterations were taken in other units.
        may_rescale: whether the run may end with NEEDS_UNITS.
        callback: is shown each new iterate, with a flat x in the user's units, and may stop the solve.
    """

    method: Method
    problem: Problem
    tolerances: Tolerances
    max_iter: int
    first_iter: Array
    may_rescale: Array | bool
    history_rows: int = 0
    callback: Callable[[Iterate], Array] | None = None
    verbose: bool = False

    def run(self, start: Start, status: Array, counts: Counts) -> SolveState:
        """With any `status` but RUNNING, the start is tested and no step is taken."""
        test, step = functools.partial(self._test, start.point), functools.partial(self._step, start.point)
        first = test(self._begin(start, status, counts))
        return lax.while_loop(lambda run: run.status == RUNNING, lambda run: test(step(run)), first)

    def _begin(self, start: Start, status: Array, counts: Counts) -> SolveState:
        point, problem, zero, no = start.point, self.problem, jnp.int32(0), jnp.bool_(False)
        state = self.method.init(problem, start)._replace(
            feasibility_tol=jnp.zeros_like(point.constraints), complementarity_tol=jnp.zeros_like(point.fun)
        )
        unknown = jnp.full_like(point.fun, jnp.nan)
        best = Candidate(*point[:3], *start[1:3], Residuals(unknown, unknown, unknown), no)
        has_kinks = diagnosis.kink_labels(problem.functions.model)
        return SolveState(
            state=_typed(state),
            best=best,
            last=best,
            status=jnp.where((status == RUNNING) & ~point.is_finite, Status.NONFINITE, status).astype(jnp.int32),
            n_iter=self.first_iter,
            stepped=no,
            overran=no,
            refinements=zero,
            counts=Counts().plus(counts),
            progress=Progress.at_start(problem, self.tolerances.optimality),
            conflict=Conflict(jnp.zeros_like(point.constraints), jnp.zeros_like(point.x), no),
            unproved=zero,
            neighbourhood=Neighbourhood(point.x, zero, jnp.int32(NO_CAUSE)) if has_kinks else None,
            history=self._blank_history(_typed(state)) if self.history_rows else None,
        )

    def _test(self, start: Point, run: SolveState) -> SolveState:
        state, point, scaling = run.state, run.state.point, self.problem.scaling
        verdict = kkt_test(self.problem, state, self.tolerances, run.progress.curvature)
        iterate = Iterate(point.x * scaling.x, point.fun * scaling.fun, verdict.residuals, run.n_iter)
        if self.verbose:
            is_first = (run.n_iter + run.progress.idle == 0) & ~run.overran
            log_iterate(iterate, jnp.asarray(run.counts.n_fun), run.stepped | is_first)

        settled = verdict.passes & _is_settled(run, verdict, self.method.most_refinements)
        status = self._status(start, run, verdict, iterate, settled)
        last = Candidate(
            *point[:3], verdict.multipliers, verdict.bound_multipliers, verdict.residuals, verdict.feasible
        )
        last = choose(run.overran, run.last, last)
        is_best = (status == Status.CONVERGED) | _is_better(self.problem, last, run.best, status != RUNNING)
        return run._replace(
            state=state._replace(
                feasible=verdict.feasible,
                passes=settled,
                feasibility_tol=verdict.feasibility_tol,
                complementarity_tol=verdict.complementarity_tol,
            ),
            best=choose(is_best, last, run.best),
            last=last,
            status=status,
            refinements=jnp.where(verdict.passes, run.refinements + 1, 0),
            history=_record(
                run,
                x=last.x * scaling.x,
                fun=last.fun * scaling.fun,
                feasibility=last.residuals.feasibility,
                stationarity=last.residuals.stationarity,
            ),
        )

    def _status(self, start: Point, run: SolveState, verdict: Verdict, iterate: Iterate, settled: Array) -> Array:
        """The first ending that applies, or RUNNING."""
        state, point = run.state, run.state.point
        stuck = (run.progress.idle >= MOST_IDLE_STEPS) | (run.unproved >= MOST_UNPROVED_CONFLICTS)
        if run.neighbourhood is not None:
            stuck |= (run.neighbourhood.steps == 0) & (run.neighbourhood.kink != NO_CAUSE)
        # Having seen a feasible point, a method that cannot find one again has merely stalled.
        was_feasible = (run.status == Status.INFEASIBLE) & run.best.feasible
        gave_up = (run.status == Status.STALLED) | (run.status == Status.NONFINITE)
        cannot_move = stuck | gave_up | was_feasible
        # At the limit, a point that passes still gets the method's last checks, which move nothing.
        out_of_steps = (run.n_iter >= self.max_iter) & ~verdict.passes
        wrong_units = self.may_rescale & (run.n_iter - self.first_iter >= PATIENCE) & ~verdict.passes
        wrong_units &= endings.outgrows_units(
            self.problem, point, run.progress.curvature, verdict.feasible, self.method.minds_flatness
        )
        in_order = [
            (run.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
            (run.overran, Status.MAX_ITER),
            (settled & state.may_stop & state.is_close, Status.CONVERGED),
            (endings.is_unbounded(self.problem, start, point, cannot_move | out_of_steps), Status.UNBOUNDED),
            (verdict.passes & cannot_move, Status.CONVERGED),
            (was_feasible, Status.STALLED),
            (run.status != RUNNING, run.status),
            (self._asked_to_stop(run, iterate), Status.STOPPED),
            (out_of_steps, Status.MAX_ITER),
            (stuck, Status.STALLED),
            (wrong_units & ~endings.runs_away(self.problem, start, point), NEEDS_UNITS),
        ]
        status = jnp.asarray(RUNNING, jnp.int32)
        for applies, code in reversed(in_order):
            status = jnp.where(applies, jnp.int32(code), status)
        return status

    def _asked_to_stop(self, run: SolveState, iterate: Iterate) -> Array:
        callback = self.callback
        if callback is None:
            return jnp.bool_(False)
        return when(run.stepped, lambda _: callback(iterate), jnp.bool_(False))

    def _step(self, start: Point, run: SolveState) -> SolveState:
        state, info = self.method.step(self.problem, run.state)
        status, conflict = jnp.asarray(info.status, jnp.int32), run.conflict
        overran = (info.step_size > 0) & (run.n_iter >= self.max_iter)
        stepped = (info.step_size > 0) & ~overran

        claimed = status == Status.INFEASIBLE
        if self.problem.m and self.method.finds_conflicts:

            def check(_: Conflict) -> Conflict:
                return check_conflict(self.problem, start, state.point, self.method.conflict(self.problem, state))

            conflict = when(claimed, check, conflict)
        unproved = claimed & ~conflict.stands
        status = jnp.where(unproved, RUNNING, status)

        progress = run.progress.after(self.problem, run.state, state, info, self.tolerances.optimality)
        ending = (status != RUNNING) | (progress.idle >= MOST_IDLE_STEPS) | (run.n_iter + stepped >= self.max_iter)
        return run._replace(
            state=_typed(state.judged_as(run.state)),
            status=status,
            n_iter=run.n_iter + stepped,
            stepped=stepped,
            overran=overran,
            counts=run.counts.plus(info.counts),
            progress=progress,
            conflict=conflict,
            unproved=run.unproved + unproved,
            neighbourhood=run.neighbourhood and self._watch_for_kinks(run.neighbourhood, state.point.x, ending),
            history=choose(overran, run.history, _record(run, **_step_fields(info))),
        )

    def _watch_for_kinks(self, old: Neighbourhood, x: Array, ending: Array) -> Neighbourhood:
        stays = jnp.all(jnp.abs(x - old.centre) <= diagnosis.kink_radius(self.problem, x))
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
