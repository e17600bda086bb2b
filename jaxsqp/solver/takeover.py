"""Letting a second method try from the start when the first has failed."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.backend.arrays import choose, epsilon
from jaxsqp.result import Status

T = TypeVar("T")


def needs_takeover(status: Any) -> Any:
    return (status != Status.CONVERGED) & (status != Status.STOPPED) & (status != Status.INVALID_INPUT)


def merged(first: T, second: T) -> T:
    """Of two `Outputs` or two `Result`s, the better, with the work of both. `n_iter` goes with its own history."""
    a: Any = first
    b: Any = second
    if a.history is not None:

        def unknown(column: Array) -> Array:
            return jnp.full_like(column, jnp.nan if jnp.issubdtype(column.dtype, jnp.floating) else 0)

        b = _replace(b, history=b.history._replace(info=jax.tree.map(unknown, a.history.info) | b.history.info))
    violations = [jnp.maximum(each.residuals.feasibility, epsilon(each.fun) ** 0.5) for each in (a, b)]
    first_is_better = jnp.where(violations[0] == violations[1], a.fun < b.fun, violations[0] < violations[1])
    chosen = choose(needs_takeover(b.status) & first_is_better, a, b)
    return _replace(chosen, stats=jax.tree.map(jnp.add, a.stats, b.stats)._replace(n_iter=chosen.stats.n_iter))


def _replace(value: Any, **fields: Any) -> Any:
    return value._replace(**fields) if hasattr(value, "_replace") else dataclasses.replace(value, **fields)
