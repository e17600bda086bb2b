"""The one loop of iterations: test, record, step."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import choose, rarely, when
from jaxsqp.jaxpr.readings import is_interrupted
from jaxsqp.methods.base import Method
from jaxsqp.methods.state import Counts, Start, State
from jaxsqp.methods.timer import Timer
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, History, Iterate, Residuals, Stats, Status
from jaxsqp.solver import endings, history
from jaxsqp.solver.best import Standing, is_better
from jaxsqp.solver.diagnosis import KinkWatch, has_norms, is_norm_blurred
from jaxsqp.solver.farkas import Conflict, check_conflict
from jaxsqp.solver.kkt import Tolerances, Verdict, kkt_test
from jaxsqp.solver.log import log_iterate
from jaxsqp.solver.progress import Progress
from jaxsqp.solver.scales import clear_change
from jaxsqp.tolerances import coarse
from jaxsqp.tracing import jnp, lax

# A solve has stalled after this many steps in a row that move x by little more than rounding.
MOST_IDLE_STEPS = 20
# Or after its method has called it infeasible this many times without a certificate.
MOST_UNPROVED_CONFLICTS = 12
# So many halvings take a variable from its unit to below the rounding of float64.
MOST_HALVINGS = 60
# A method that has not converged in so many steps is interrupted if its units have proved wrong.
PATIENCE = 40
# After so many it is interrupted anyway, if that costs it little: a valley may have narrowed without any other sign.
LONG_ROUND = 200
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

    @classmethod
    def of(cls, point: Point, estimates: Start | Verdict, residuals: Residuals, feasible: Array) -> "Candidate":
        return cls(
            x=point.x,
            fun=point.fun,
            constraints=point.constraints,
            multipliers=estimates.multipliers,
            bound_multipliers=estimates.bound_multipliers,
            residuals=residuals,
            feasible=feasible,
        )

    @property
    def standing(self) -> Standing:
        return Standing(feasible=self.feasible, violation=self.residuals.feasibility, fun=self.fun)


class SolveState(NamedTuple):
    """A solve so far. At the end, `best` is what it returns.

    Attributes:
        stepped: whether the last step was an iteration.
        overran: whether it was one beyond `max_iter`, which is discarded.
        refinements: how many points in a row have passed the KKT test.
        conflict: what the method last gave as its reason for INFEASIBLE, and `unproved` how often that fell short.
        runs_away: see `endings.Descent`.
        has_climbed: whether f is clearly higher than at a feasible point that came before.
        rests_on_rounding: see `Verdict`.
        is_late: whether the time was up at the last test, or None if it has no limit.
        kink_watch: None if no function can have a kink.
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
    runs_away: Array
    has_climbed: Array
    rests_on_rounding: Array
    is_late: Array | None
    kink_watch: KinkWatch | None
    history: History | None

    @property
    def stats(self) -> Stats:
        counts = jax.tree.map(jnp.asarray, self.counts)
        return Stats(
            n_iter=self.n_iter, n_fun=counts.n_fun, n_grad=counts.n_grad, n_hess=counts.n_hess, n_qp=counts.n_qp
        )


class _Loop(NamedTuple):
    run: SolveState
    has_begun: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    """Runs one method on one problem, in one set of units.

    Attributes:
        first_iter: how many iterations were taken in other units, and `least_fun` the least feasible f among them.
        may_rescale: whether the run may end with NEEDS_UNITS.
        callback: is shown each new iterate, with a flat x in the user's units, and may stop the solve.
        shown: gives an iterate in the user's terms, for the callback and the log.
        is_lifted_norm_blurred: `is_norm_blurred` for those that presolve has lifted, if there are any.
        timer: that of `max_time`, which runs on through all the rounds.
    """

    method: Method
    problem: Problem
    start: Start
    tolerances: Tolerances
    max_iter: int
    first_iter: Array
    least_fun: Array
    may_rescale: Array | bool
    history_rows: int = 0
    callback: Callable[[Iterate], Array] | None = None
    verbose: bool = False
    timer: Timer | None = None
    shown: Callable[[Iterate], Iterate] = lambda iterate: iterate
    is_lifted_norm_blurred: Callable[[Problem, Array], Array] | None = None

    def run(self, status: Array, counts: Counts) -> SolveState:
        """With any `status` but RUNNING, the start is tested and no step is taken."""

        def step_and_test(loop: _Loop) -> _Loop:
            # The start is tested inside the loop too, so that the test is compiled once.
            run = when(loop.has_begun, self._step, loop.run)
            return _Loop(self._test(run), has_begun=jnp.bool_(True))

        def goes_on(loop: _Loop) -> Array:
            return ~loop.has_begun | (loop.run.status == RUNNING)

        first = _Loop(self._begin(status, counts), has_begun=jnp.bool_(False))
        return lax.while_loop(goes_on, step_and_test, first).run

    def status_if_refuted(self, run: SolveState) -> Array:
        """What follows a success that a later check refutes: another round, if there may be one."""
        may_go_on = self.may_rescale & (run.n_iter < self.max_iter)
        return jnp.where(may_go_on, jnp.int32(NEEDS_UNITS), jnp.int32(Status.STALLED))

    def _begin(self, status: Array, counts: Counts) -> SolveState:
        problem, point = self.problem, self.start.point
        zero, no = jnp.int32(0), jnp.bool_(False)
        state = self.method.init(problem, self.start)._replace(
            feasibility_tol=jnp.zeros_like(point.constraints), complementarity_tol=jnp.zeros_like(point.fun)
        )
        state = _typed(state)
        unknown = jnp.full_like(point.fun, jnp.nan)
        untested = Candidate.of(point, self.start, Residuals(unknown, unknown, unknown), feasible=no)
        return SolveState(
            state=state,
            best=untested,
            last=untested,
            status=jnp.where((status == RUNNING) & ~point.is_finite, Status.NONFINITE, status).astype(jnp.int32),
            n_iter=self.first_iter,
            stepped=no,
            overran=no,
            refinements=zero,
            counts=Counts.none().plus(counts),
            progress=Progress.at_start(problem, self.tolerances.optimality, self.method.gives_full_step),
            conflict=Conflict.none(point),
            unproved=zero,
            runs_away=no,
            has_climbed=no,
            rests_on_rounding=no,
            is_late=None if self.timer is None else no,
            kink_watch=KinkWatch.at_start(problem, point.x),
            history=self._blank_history(state) if self.history_rows else None,
        )

    def _blank_history(self, state: State) -> History:
        _, info = jax.eval_shape(lambda state: self.method.step(self.problem, state), state)
        return history.blank(self.history_rows, state.point.x, info.record)

    def _test(self, run: SolveState) -> SolveState:
        """Judge the state's point, keep it if it is the best, and decide whether the solve ends."""
        point, scaling = run.state.point, self.problem.scaling
        # The further a method diverges, the more the rounding of x would excuse. So it excuses nothing after a climb.
        has_climbed = self._has_climbed(run)
        progress = run.progress._replace(is_at_rounding=run.progress.is_at_rounding & ~has_climbed)
        verdict = kkt_test(self.problem, run.state, self.tolerances, progress, is_lazy=self.method.is_real_time)
        iterate = Iterate(
            x=point.x * scaling.x, fun=point.fun * scaling.fun, residuals=verdict.residuals, n_iter=run.n_iter
        )
        if self.verbose:
            is_first = (run.n_iter + run.progress.idle == 0) & ~run.overran
            log_iterate(self.shown(iterate), jnp.asarray(run.counts.n_fun), run.stepped | is_first)

        is_settled = verdict.passes & _is_settled(run, verdict, self.method.most_refinements)
        descent = endings.descent(self.problem, self.start.point, point)
        is_late = None if self.timer is None else self.timer.left(after=point.fun) == 0
        status = self._status(run, verdict, iterate, descent, is_settled, is_late)

        last = choose(run.overran, run.last, Candidate.of(point, verdict, verdict.residuals, verdict.feasible))
        # The final point is not passed over for what the best one gained by violations within the tolerance.
        gained = jnp.abs(last.multipliers) @ self.problem.violations(run.best.constraints)
        is_best = is_better(last.standing, run.best.standing, allowance=(status != RUNNING) * gained)
        return run._replace(
            state=run.state._replace(
                feasible=verdict.feasible,
                is_settled=is_settled,
                feasibility_tol=verdict.feasibility_tol,
                complementarity_tol=verdict.complementarity_tol,
            ),
            best=choose(is_best | (status == Status.CONVERGED), last, run.best),
            last=last,
            status=status,
            refinements=jnp.where(verdict.passes, run.refinements + 1, 0),
            runs_away=descent.runs_away,
            has_climbed=has_climbed,
            rests_on_rounding=verdict.rests_on_rounding,
            is_late=is_late,
            history=history.written(
                run.history,
                run.n_iter,
                x=last.x * scaling.x,
                fun=last.fun * scaling.fun,
                feasibility=last.residuals.feasibility,
                stationarity=last.residuals.stationarity,
            ),
        )

    def _has_climbed(self, run: SolveState) -> Array:
        """The lower point must owe its value neither to noise in f, nor to violations within the tolerance."""
        state = run.state
        least = jnp.minimum(self.least_fun, jnp.where(run.best.feasible, run.best.fun, jnp.inf))
        of_noise = clear_change(self.problem, least, self.tolerances.floors, share=coarse(least))
        of_violations = jnp.abs(state.multipliers) @ state.feasibility_tol
        return state.point.fun > least + of_noise + of_violations

    def _status(
        self,
        run: SolveState,
        verdict: Verdict,
        iterate: Iterate,
        descent: endings.Descent,
        is_settled: Array,
        is_late: Array | None,
    ) -> Array:
        """The first ending that applies, or RUNNING. Both ways to CONVERGED need the KKT test to pass."""
        is_stuck = (run.progress.idle >= MOST_IDLE_STEPS) | (run.unproved >= MOST_UNPROVED_CONFLICTS)
        if run.kink_watch is not None:
            is_stuck |= run.kink_watch.has_found_one
        # Having seen a feasible point, a method that cannot find one again has merely stalled.
        lost_feasibility = (run.status == Status.INFEASIBLE) & run.best.feasible
        gave_up = (run.status == Status.STALLED) | (run.status == Status.NONFINITE)
        cannot_move = is_stuck | gave_up | lost_feasibility
        # At the limit, a point that passes still gets the method's last checks, which move nothing.
        is_out_of_steps = (run.n_iter >= self.max_iter) & ~verdict.passes
        has_converged = is_settled & run.state.may_stop & run.state.is_close
        # A violation that only the floor excuses, and that no step removes, is judged again in units that suit it.
        is_too_small_to_tell = verdict.passes & verdict.rests_on_floor & self.may_rescale & (run.n_iter < self.max_iter)
        passes_at_its_end = verdict.passes & cannot_move
        if run.state.is_unresolved is not None:
            passes_at_its_end &= ~run.state.is_unresolved
        in_order = [
            (run.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
            # This comes before success, since Ctrl-C may also have cut short a solve within the functions.
            (is_interrupted(after=run.state.point.fun), Status.INTERRUPTED),
            (run.overran, Status.MAX_ITER),
            (is_too_small_to_tell & (has_converged | cannot_move), NEEDS_UNITS),
            (has_converged, Status.CONVERGED),
            (descent.diverges | (descent.is_far_along_a_ray & (cannot_move | is_out_of_steps)), Status.UNBOUNDED),
            (passes_at_its_end, Status.CONVERGED),
            (lost_feasibility, Status.STALLED),
            (run.status != RUNNING, run.status),
            (self._is_asked_to_stop(run, iterate), Status.STOPPED),
            (is_out_of_steps, Status.MAX_ITER),
            (is_stuck, Status.STALLED),
            *([] if is_late is None else [(_is_out_of_time(run, verdict, is_late), Status.MAX_TIME)]),
            (self._needs_units(run, verdict) & ~descent.runs_away, NEEDS_UNITS),
        ]
        status = jnp.int32(RUNNING)
        for applies, code in reversed(in_order):
            status = jnp.where(applies, jnp.int32(code), status)
        return status

    def _needs_units(self, run: SolveState, verdict: Verdict) -> Array:
        if self.may_rescale is False:
            return jnp.bool_(False)
        steps = run.n_iter - self.first_iter

        def outgrows(_: Array) -> Array:
            return endings.outgrows_units(
                self.problem, run.state.point, run.progress.curvature, verdict.feasible, self.method.minds_flatness
            )

        is_slow = (steps >= PATIENCE) & jnp.logical_not(self.method.gains_in_any_units(run.state))
        has_outgrown = when(is_slow, outgrows, jnp.bool_(False))
        is_long = (steps >= LONG_ROUND) & self.method.restarts_cheaply
        return self.may_rescale & ~verdict.passes & (has_outgrown | is_long)

    def _is_asked_to_stop(self, run: SolveState, iterate: Iterate) -> Array:
        callback = self.callback
        if callback is None:
            return jnp.bool_(False)
        return when(run.stepped, lambda _: callback(self.shown(iterate)), jnp.bool_(False))

    def _step(self, run: SolveState) -> SolveState:
        """One step of the method, with the check of what it claims."""
        state, info = self.method.step(self.problem, run.state)
        overran = (info.step_size > 0) & (run.n_iter >= self.max_iter)
        stepped = (info.step_size > 0) & ~overran
        n_iter = run.n_iter + stepped

        is_claimed = jnp.asarray(info.status) == Status.INFEASIBLE
        conflict = self._checked_conflict(state, is_claimed, run.conflict)
        is_unproved = is_claimed & ~conflict.stands
        status = jnp.where(is_unproved, RUNNING, jnp.asarray(info.status, jnp.int32))

        progress = run.progress.after(self.problem, run.state, state, info)
        is_ending = (status != RUNNING) | (progress.idle >= MOST_IDLE_STEPS) | (n_iter >= self.max_iter)
        return run._replace(
            state=_typed(state.judged_as(run.state)),
            status=status,
            n_iter=n_iter,
            stepped=stepped,
            overran=overran,
            counts=run.counts.plus(info.counts),
            progress=self._unless_blurred(progress, state.point.x),
            conflict=conflict,
            unproved=run.unproved + is_unproved,
            kink_watch=run.kink_watch and run.kink_watch.after(self.problem, state.point.x, is_ending),
            history=history.with_step(run.history, run.n_iter, info, counts=~overran),
        )

    def _unless_blurred(self, progress: Progress, x: Array) -> Progress:
        """The rounding of x excuses nothing where a norm has all but vanished.

        Its curvature is 1/‖v‖, which would then excuse any slope. And Newton's steps are short there, and drawn there,
        wherever the minimum is.
        """
        of_functions = is_norm_blurred if has_norms(self.problem.functions.model) else None
        if not (tests := [each for each in (of_functions, self.is_lifted_norm_blurred) if each is not None]):
            return progress

        def is_clear(_: Array) -> Array:
            return ~jnp.any(jnp.stack([is_blurred(self.problem, x) for is_blurred in tests]))

        return progress._replace(is_at_rounding=when(progress.is_at_rounding, is_clear, jnp.bool_(False)))

    def _checked_conflict(self, state: State, is_claimed: Array, last: Conflict) -> Conflict:
        if not (self.problem.m and self.method.finds_conflicts):
            return last

        def check(_: Conflict) -> Conflict:
            weights = self.method.conflict(self.problem, state)
            return check_conflict(self.problem, self.start.point, state.point, weights)

        return rarely(is_claimed, check, last)


def _is_settled(run: SolveState, verdict: Verdict, most_refinements: int) -> Array:
    """Whether going on from a point that passes the KKT test would change nothing.

    A gradient within the tolerance may still belong to a variable that is far from its minimum, if that variable
    has little curvature. So the next step must also be negligible, or the method must have found none.
    """
    next_is_negligible = jnp.all(verdict.unexplained <= run.progress.settled_gradient)
    found_no_step = (run.refinements > 0) & ~run.stepped
    # A row that is far smaller than its unit may pass while Newton's steps still halve it, on their way to its root.
    is_on_its_way = verdict.rests_on_floor & (run.refinements < MOST_HALVINGS) & (most_refinements > 0)
    return found_no_step | ((next_is_negligible | (run.refinements >= most_refinements)) & ~is_on_its_way)


def _is_out_of_time(run: SolveState, verdict: Verdict, is_late: Array) -> Array:
    """When the time is up, a point that passes still gets the method's last checks, and one step to settle."""
    assert run.is_late is not None
    has_had_its_step = run.is_late & run.stepped
    return is_late & (~verdict.passes | has_had_its_step)


def _typed(state: State) -> State:
    """A method may leave its flags as Python booleans, which a loop cannot carry."""
    return jax.tree.map(jnp.asarray, state)
