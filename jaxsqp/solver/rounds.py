"""Going on in new units, when those of the start have proved wrong.

A method works in one set of units for one *round*. If it stalls, or is slow and has outgrown them, the units are chosen
again at its last point, with the curvature that it has seen there, and it starts afresh. If it has failed far from
the best point that it saw, it starts from that one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import choose, seldom, when
from jaxsqp.jaxpr.readings import is_interrupted
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import ScalingFactors
from jaxsqp.model.units import Seen
from jaxsqp.result import Status
from jaxsqp.solver import history
from jaxsqp.solver.best import Standing, is_better
from jaxsqp.solver.driver import NEEDS_UNITS, SolveState
from jaxsqp.tracing import jnp, lax, staged

# Each new set of units can make up for four decades or more, so these span all that float64 can tell apart.
MOST_RESTARTS = 3
# After a stall, units that differ from the old ones by less than this factor would change nothing.
LEAST_CHANGE = 8.0
# A method has strayed if it had cut its first violation to the first share, and is back above the second.
GAINED, LOST = 0.1, 0.5


def has_strayed(run: SolveState, first_violation: Array) -> Array:
    """Whether its last point says nothing of its best one, as at a poor local minimum of the violation.

    That happens where f falls without limit at a bounded violation, so that no merit function can hold the steps back.
    Steps without a line search may also stall at a feasible point far above the best one.
    """
    is_unproved = (run.status == Status.INFEASIBLE) & run.conflict.is_local
    is_open = is_unproved | (run.status == Status.STALLED) | (run.status == NEEDS_UNITS)
    had_gained = run.best.residuals.feasibility < GAINED * first_violation
    has_lost_it = ~run.last.feasible & (run.last.residuals.feasibility > LOST * first_violation)
    has_stalled_above = (run.status == Status.STALLED) & run.last.feasible & run.has_climbed
    return (is_open & had_gained & has_lost_it) | has_stalled_above


class Restart(NamedTuple):
    """What a round starts from, in the user's units.

    Attributes:
        number: how many rounds came before.
        stalled_in: the units in which the last one gave up, or zeros if it was interrupted.
        least_unit: the least that the objective has had.
        least_fun: its least value at a feasible point.
    """

    number: Array
    x: Array
    multipliers: Array
    bound_multipliers: Array
    seen: Seen
    stalled_in: ScalingFactors
    least_unit: Array
    least_fun: Array
    n_iter: Array
    counts: Counts

    @classmethod
    def first(cls, x0: Array, m: int) -> "Restart":
        zeros, rows, zero = jnp.zeros_like(x0), jnp.zeros(m, x0.dtype), jnp.zeros((), x0.dtype)
        return cls(
            number=jnp.int32(0),
            x=x0,
            multipliers=rows,
            bound_multipliers=zeros,
            seen=Seen.nothing(x0),
            stalled_in=ScalingFactors(x=zeros, fun=zero, constraints=rows),
            least_unit=zero + jnp.inf,
            least_fun=zero + jnp.inf,
            n_iter=jnp.int32(0),
            counts=Counts.none(),
        )

    def after(self, run: SolveState, units: ScalingFactors, first_violation: Array) -> "Restart":
        """From the last point, or from the best one if the method has strayed."""
        goes_back, gave_up = has_strayed(run, first_violation), run.status != NEEDS_UNITS
        last = choose(goes_back, run.best, run.last)
        x = last.x * units.x
        curvature = jnp.where(goes_back, 0, run.progress.curvature.diagonal * (units.gradient / units.x))
        # Away from feasibility the multipliers may reflect only a penalty.
        return Restart(
            number=self.number + 1,
            x=x,
            multipliers=jnp.where(last.feasible, last.multipliers * units.multipliers, 0),
            bound_multipliers=jnp.where(last.feasible, last.bound_multipliers * units.gradient, 0),
            seen=Seen(
                curvature=curvature, distances=jnp.maximum(self.seen.distances, jnp.abs(x - self.x)), units=units.x
            ),
            stalled_in=ScalingFactors(*(jnp.where(gave_up, part, 0) for part in units)),
            least_unit=jnp.minimum(self.least_unit, units.fun),
            least_fun=jnp.minimum(self.least_fun, jnp.where(run.best.feasible, run.best.fun * units.fun, jnp.inf)),
            n_iter=run.n_iter,
            counts=run.counts,
        )

    def is_needless(self, units: ScalingFactors) -> Array:
        """Whether these are much the same units as those in which the last round stalled."""
        ratios = jnp.concatenate([jnp.ravel(old / new) for old, new in zip(self.stalled_in, units, strict=True)])
        return jnp.all((ratios > 1 / LEAST_CHANGE) & (ratios < LEAST_CHANGE))


class Round(NamedTuple):
    """What a round leaves.

    Attributes:
        outputs: its `Outputs`, and `feasible` whether their point is.
        skipped: whether it took no step, because its units were not new.
    """

    outputs: Any
    feasible: Array
    skipped: Array
    restart: Restart
    goes_on: Array

    @property
    def standing(self) -> Standing:
        return Standing(feasible=self.feasible, violation=self.outputs.residuals.feasibility, fun=self.outputs.fun)


def in_one_round(one_round: Callable[[Restart], Round], first: Restart, not_begun: Callable[[Any], Any]) -> Any:
    """The `Outputs` of a solve that keeps its units. The arguments are those of `in_rounds`."""
    traced, shapes = staged(lambda restart: one_round(restart).outputs, first)

    def skip(_: Restart) -> Any:
        return not_begun(jax.tree.map(jnp.zeros_like, shapes))

    return lax.cond(is_interrupted(after=first.number), skip, traced, first)


def in_rounds(one_round: Callable[[Restart], Round], first: Restart, not_begun: Callable[[Any], Any]) -> Any:
    """The `Outputs` of all the rounds together. They are a loop, so that the method is compiled once.

    After Ctrl-C not even the first begins, since a batch or a `scan` may have thousands of solves to go.
    `not_begun` then makes the outputs from zeros.
    """
    traced, shapes = staged(one_round, first)

    def another(before: Round) -> Round:
        return when(before.restart.number > 0, lambda new: _joined(before, new), traced(before.restart))

    blank = jax.tree.map(jnp.zeros_like, shapes)
    start = blank._replace(outputs=not_begun(blank.outputs), restart=first, goes_on=~is_interrupted(after=first.number))
    return lax.while_loop(lambda last: seldom(last.goes_on), another, start).outputs


def _joined(before: Round, after: Round) -> Round:
    """The later round, with the earlier one's history, and its point if that is the better."""
    old, new = before.outputs, after.outputs
    if new.history is not None:
        new = new._replace(history=history.spliced(old.history, new.history, before.restart.n_iter))

    # Having seen a feasible point, a method that cannot find one again has merely stalled.
    status = jnp.where(before.feasible & (new.status == Status.INFEASIBLE), jnp.int32(Status.STALLED), new.status)
    new = new._replace(status=status)

    # The multipliers of an infeasible result are its certificate, whichever point it has.
    is_certified = status == Status.INFEASIBLE
    with_old_point = new._replace(
        x=old.x,
        fun=old.fun,
        residuals=old.residuals,
        worst=old.worst,
        multipliers=jnp.where(is_certified, new.multipliers, old.multipliers),
        bound_multipliers=jnp.where(is_certified, new.bound_multipliers, old.bound_multipliers),
    )
    keeps_new_point = (status == Status.CONVERGED) | is_better(after.standing, before.standing)
    outputs = choose(keeps_new_point, new, with_old_point)
    outputs = choose(after.skipped, old._replace(stats=new.stats), outputs)
    return after._replace(outputs=outputs, feasible=before.feasible | after.feasible)
