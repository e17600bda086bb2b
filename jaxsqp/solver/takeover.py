"""Letting another method try when one has failed."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import choose
from jaxsqp.methods.base import Method
from jaxsqp.result import Status
from jaxsqp.tolerances import epsilon

T = TypeVar("T")


class Takeover(NamedTuple):
    """A method that is tried after a failure.

    Attributes:
        final: the failures that it leaves as they are.
        resumes: whether it starts from a feasible point at which the solve stalled or ran out of steps, and not x0.
        most_steps: a limit below `max_iter`, if its steps are slow.
    """

    method: Method
    final: tuple[Status, ...] = ()
    resumes: bool = False
    most_steps: int | None = None

    def is_needed(self, status: Any, n_qp: Any) -> Any:
        """A solve that could not even try a step has failed at its start, which is the same for every method."""
        return _failed(status, *self.final) & (n_qp > 0)

    def start(self, before: Any, x0: T) -> T:
        """Its first point. `before` is the `Outputs` or the `Result` so far."""
        if not self.resumes:
            return x0
        goes_on = (before.status == Status.MAX_ITER) | (before.status == Status.STALLED)
        goes_on &= before.residuals.feasibility <= _negligible(before)
        return choose(goes_on, jax.tree.unflatten(jax.tree.structure(x0), jax.tree.leaves(before.x)), x0)


def _failed(status: Any, *final: Status) -> Any:
    others = (Status.CONVERGED, Status.STOPPED, Status.INVALID_INPUT, *final)
    return functools.reduce(operator.and_, (status != each for each in others))


def _negligible(result: Any) -> float:
    """A violation that is too small to choose between results by."""
    return epsilon(result.fun) ** 0.5


def merged(first: T, second: T) -> T:
    """Of two `Outputs` or two `Result`s, the better, with the work of both. `n_iter` goes with its own history."""
    a: Any = first
    b: Any = second
    if a.history is not None:

        def unknown(column: Array) -> Array:
            return jnp.full_like(column, jnp.nan if jnp.issubdtype(column.dtype, jnp.floating) else 0)

        b = _replace(b, history=b.history._replace(info=jax.tree.map(unknown, a.history.info) | b.history.info))
    violations = [jnp.maximum(each.residuals.feasibility, _negligible(each)) for each in (a, b)]
    # Such violations can account for a small difference in the objective.
    is_level = jnp.abs(a.fun - b.fun) <= epsilon(a.fun) ** (1 / 3) * jnp.abs(a.fun)
    is_lower = jnp.where(is_level, a.residuals.stationarity < b.residuals.stationarity, a.fun < b.fun)
    first_is_better = jnp.where(violations[0] == violations[1], is_lower, violations[0] < violations[1])
    chosen = choose(_failed(b.status) & first_is_better, a, b)
    return _replace(chosen, stats=jax.tree.map(jnp.add, a.stats, b.stats)._replace(n_iter=chosen.stats.n_iter))


def _replace(value: Any, **fields: Any) -> Any:
    return value._replace(**fields) if hasattr(value, "_replace") else dataclasses.replace(value, **fields)
