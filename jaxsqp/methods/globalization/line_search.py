"""The one line-search loop. A method says where to try and what to accept; the loop does the rest."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import all_finite, choose, when
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon

Plan = TypeVar("Plan")

MOST_TRIALS = 60
# With so few variables, revising a plan needlessly costs less than a branch.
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


def vanishes(step: Array, point: Point) -> Array:
    """Whether the step is zero, as far as rounding can tell."""
    eps = epsilon(step)
    return jnp.all(jnp.abs(step) <= 2 * eps * jnp.maximum(jnp.abs(point.x), eps))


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
) -> Outcome:
    """Try `locate(plan)`, revising the plan after each refusal, until a point is accepted.

    Points are clipped to the bounds. Derivatives are taken only at an accepted point, and a NaN or
    an infinity in them or in the values is a refusal. The search fails when the step has vanished.
    `prepare` may complete a plan just before it is tried.
    `confirm` is a second test, for a merit function that needs those derivatives.
    """

    def attempt(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        _, plan, _, _, counts = carry[0]
        plan = prepare(plan)
        x = problem.clip(locate(plan))
        values = problem.values(x)
        trial = Trial(x, *values, all_finite(*values))
        promising = trial.finite & accept(plan, trial)
        point = when(promising, lambda _: problem.point(x, values), start)
        accepted = promising & point.is_finite & confirm(plan, point)
        trial = trial._replace(finite=jnp.where(promising, point.is_finite, trial.finite))
        counts = counts.plus(Counts(n_fun=1, n_grad=promising))
        if x.size <= SHORT:
            plan = choose(accepted, plan, revise(plan, trial))
        else:
            plan = when(~accepted, lambda plan: revise(plan, trial), plan)
        outcome = Outcome(point, plan, accepted, trial.finite, counts)
        return outcome, ~accepted & ~vanishes(x - start.x, start) & (counts.n_fun < most_trials)

    first = Outcome(start, plan, jnp.bool_(False), jnp.bool_(True), Counts().plus(Counts()))
    outcome, _ = lax.while_loop(lambda carry: carry[1], attempt, (first, jnp.asarray(begin)))
    if start.x.size <= SHORT:
        return outcome._replace(point=choose(outcome.accepted, outcome.point, start))
    return outcome._replace(point=when(~outcome.accepted, lambda _: start, outcome.point))
