"""Letting another method try when one has failed."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple, TypeVar

import jax

from jaxsqp.arrays import choose
from jaxsqp.methods.base import Method
from jaxsqp.result import Status
from jaxsqp.solver import history
from jaxsqp.solver.best import Standing, is_better
from jaxsqp.tolerances import resolution, vicinity
from jaxsqp.tracing import jnp

T = TypeVar("T")

DEFAULT_MAX_ITER = 1000


class Takeover(NamedTuple):
    """A method that is tried after a failure.

    Attributes:
        final: the failures that it leaves as they are.
        resumes: whether it starts from a feasible point at which the solve stalled or ran out of steps, and not x0.
        most_steps: a limit below `max_iter`, if its steps are slow.
        is_as_written: whether it is a solve of the problem as written, without the lifts if there are any. Its method
            is chosen and its size checked only then, and it is left out if that is refused.
        least_steps: it leaves a solve that has reached `max_iter` in fewer steps than this.
    """

    method: Method
    final: tuple[Status, ...] = ()
    resumes: bool = False
    most_steps: int | None = None
    is_as_written: bool = False
    least_steps: int = 0

    def is_needed(self, status: Any, n_qp: Any) -> Any:
        """A solve that could not even try a step has failed at its start, which is the same for every method."""
        has_failed = _failed(status, Status.MAX_TIME, Status.INTERRUPTED, *self.final)
        if self.least_steps:
            has_failed &= (status != Status.MAX_ITER) | (n_qp >= self.least_steps)
        return has_failed & ((n_qp > 0) | self.is_as_written)

    def start(self, before: Any, x0: T) -> T:
        """Its first point. `before` is the `Outputs` or the `Result` so far."""
        if not self.resumes:
            return x0
        was_cut_short = (before.status == Status.MAX_ITER) | (before.status == Status.STALLED)
        reached = jax.tree.unflatten(jax.tree.structure(x0), jax.tree.leaves(before.x))
        return choose(was_cut_short & _standing(before).feasible, reached, x0)


def _failed(status: Any, *final: Status) -> Any:
    others = (Status.CONVERGED, Status.STOPPED, Status.INVALID_INPUT, *final)
    return functools.reduce(operator.and_, (status != each for each in others))


def _standing(result: Any) -> Standing:
    """A result does not keep the KKT test's verdict, so a violation near the default tolerance counts as none."""
    violation = result.residuals.feasibility
    return Standing(feasible=violation <= resolution(violation), violation=violation, fun=result.fun)


def merged(first: T, second: T) -> T:
    """Of two `Outputs` or two `Result`s, the better, with the work of both. `n_iter` goes with its own history."""
    old: Any = first
    new: Any = second
    if old.history is not None:
        missing = jax.tree.map(lambda column: history.unknown(column.shape, column.dtype), old.history.info)
        info = {name: new.history.info.get(name, column) for name, column in missing.items()}
        new = _replace(new, history=new.history._replace(info=info))
    # Of a lifted problem and the one as written, only one may be small enough for a quasi-Newton matrix.
    name = "hessian" if hasattr(old, "hessian") else "_hessian"
    if getattr(old, name) is None or getattr(new, name) is None:
        new = _replace(new, **{name: jax.tree.map(jnp.zeros_like, getattr(old, name))})

    # Violations that count as none can account for a small difference in the objective. Stationarity then decides.
    small_difference = vicinity(old.fun) * jnp.abs(old.fun)
    is_less_stationary = new.residuals.stationarity > old.residuals.stationarity
    allowance = jnp.where(is_less_stationary, -small_difference, small_difference)
    chosen = choose(_failed(new.status) & ~is_better(_standing(new), _standing(old), allowance), old, new)

    # Whichever point is the better, the old failure is not final if the new method could not finish.
    was_cut_off = (new.status == Status.MAX_TIME) | (new.status == Status.INTERRUPTED)
    status = jnp.where(was_cut_off, new.status, chosen.status)

    work = jax.tree.map(jnp.add, old.stats, new.stats)
    return _replace(chosen, status=status, stats=work._replace(n_iter=chosen.stats.n_iter))


def _replace(value: Any, **fields: Any) -> Any:
    return value._replace(**fields) if hasattr(value, "_replace") else dataclasses.replace(value, **fields)
