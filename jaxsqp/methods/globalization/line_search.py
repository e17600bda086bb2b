"""The one line-search loop. A method says where to try and what to accept; the loop does the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from jaxsqp.arrays import all_finite, choose, when
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp, lax

Plan = TypeVar("Plan")

# So many halvings take a step below the rounding of float64.
MOST_TRIALS = 60
# Up to so many variables fill a few of the CPU's vectors.
SHORT = 64


class Trial(NamedTuple):
    """The values at a trial point. `finite` also covers the derivatives, once they have been taken."""

    x: Array
    fun: Array
    constraints: Array
    finite: Array


class Outcome(NamedTuple):
    """The accepted point and the plan that led to it; after a failure, the start and the last plan.

    Attributes:
        finite: whether the last trial was finite.
    """

    point: Point
    plan: Any
    accepted: Array
    finite: Array
    counts: Counts

    @property
    def status(self) -> Array:
        """RUNNING, or the status for a method that has nothing else to try."""
        failure = jnp.where(self.finite, jnp.int32(Status.STALLED), jnp.int32(Status.NONFINITE))
        return jnp.where(self.accepted, jnp.int32(RUNNING), failure)


class _Search(NamedTuple):
    outcome: Outcome
    goes_on: Array


def vanishes(step: Array, point: Point) -> Array:
    """Whether the step is zero, as far as rounding can tell."""
    eps = epsilon(step)
    return jnp.all(jnp.abs(step) <= 2 * eps * jnp.maximum(jnp.abs(point.x), eps))


def has_moved(old: Array, new: Array) -> Array:
    """Whether some variable has changed by more than its last two digits."""
    return jnp.any(jnp.abs(new - old) > 100 * epsilon(new) * jnp.abs(new))


def search(
    problem: Problem,
    start: Point,
    plan: Plan,
    locate: Callable[[Plan], Array],
    accept: Callable[[Plan, Trial], Array],
    revise: Callable[[Plan, Trial], Plan],
    *,
    confirm: Callable[[Plan, Point], Array | bool] = lambda *_: True,
    begin: Array | bool = True,
    most_trials: Array | int = MOST_TRIALS,
    prepare: Callable[[Plan], Plan] = lambda plan: plan,
    assess: Callable[[Plan, Trial], Plan] = lambda plan, _: plan,
    evaluate: Callable[[Array], Point] | None = None,
) -> Outcome:
    """Try `locate(plan)`, revising the plan after each refusal, until a point is accepted.

    Points are clipped to the bounds. Derivatives are taken only at an accepted point, and a NaN or
    an infinity in them or in the values is a refusal. The search fails when the step has vanished.
    `prepare` may complete a plan just before it is tried, and `assess` add to it what it makes of the trial.
    `confirm` is a second test, for a merit function that needs those derivatives.
    `evaluate` gives the derivatives with the values, at every trial, where a second call would cost more.
    """
    # With few variables, doing work needlessly costs less than a branch around it. A sparse method has longer arrays.
    is_short = start.x.size <= SHORT and not isinstance(getattr(start, "jacobian", None), Sparse)

    def attempt(last: _Search) -> _Search:
        plan = prepare(last.outcome.plan)
        x = problem.clip(locate(plan))
        whole = None if evaluate is None else evaluate(x)
        fun, constraints = problem.values(x) if whole is None else (whole.fun, whole.constraints)
        trial = Trial(x=x, fun=fun, constraints=constraints, finite=all_finite(fun, constraints))

        plan = assess(plan, trial)
        promising = trial.finite & accept(plan, trial)
        point = when(promising, lambda _: problem.point(x, (fun, constraints)), start) if whole is None else whole
        accepted = promising & point.is_finite & confirm(plan, point)
        trial = trial._replace(finite=jnp.where(promising, point.is_finite, trial.finite))
        counts = last.outcome.counts.plus(Counts(n_fun=1, n_grad=promising if whole is None else 1))

        if is_short:
            plan = choose(accepted, plan, revise(plan, trial))
        else:
            plan = when(~accepted, lambda plan: revise(plan, trial), plan)
        return _Search(
            outcome=Outcome(point=point, plan=plan, accepted=accepted, finite=trial.finite, counts=counts),
            goes_on=~accepted & ~vanishes(x - start.x, start) & (counts.n_fun < most_trials),
        )

    none = Outcome(point=start, plan=plan, accepted=jnp.bool_(False), finite=jnp.bool_(True), counts=Counts.none())
    outcome = lax.while_loop(lambda last: last.goes_on, attempt, _Search(none, goes_on=jnp.asarray(begin))).outcome
    if is_short:
        return outcome._replace(point=choose(outcome.accepted, outcome.point, start))
    return outcome._replace(point=when(~outcome.accepted, lambda _: start, outcome.point))
