"""Colville's test problems, which two of the papers use. Number 5 is discontinuous, and no definition is at hand."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from bench.yardstick import cutest
from bench.yardstick.case import Case
from bench.yardstick.judge import Judge, solved
from jaxsqp import LinearConstraint, problems

IN_CUTEST = {1: "HS86", 2: "HS117", 3: "HS83", 4: "HS38", 7: "HS119"}
LINEAR = (1, 7)


@functools.cache
def colville(number: int) -> problems.Example:
    """The problem, from Hock and Schittkowski's start, with its linear constraints declared as such."""
    if number not in IN_CUTEST:
        return {6: problems.colville6, 8: problems.colville8}[number]
    case = cutest.load(IN_CUTEST[number])
    example = problems.Example(
        f"Colville {number}", case.f, case.x0, cutest.BEST[case.name], case.eq, case.ineq, (case.lo, case.hi)
    )
    if number not in LINEAR:
        return example
    rows, origin = case.eq or case.ineq, np.zeros_like(case.x0)
    assert rows is not None
    limit = -np.asarray(rows(origin))
    linear = LinearConstraint(np.asarray(jax.jacfwd(rows)(origin)), limit if case.eq else -np.inf, limit)
    return dataclasses.replace(example, eq=None, ineq=None, constraints=linear)


def case_of(example: problems.Example) -> Case:
    """Colville 6 or 8 in the judge's form."""
    ranges = example.constraints

    def ineq(x: jax.Array) -> jax.Array:
        return jnp.concatenate([ranges.fn(x) - ranges.upper, ranges.lower - ranges.fn(x)])

    assert example.bounds is not None
    lower, upper = (np.broadcast_to(limit, example.x0.shape) for limit in example.bounds)
    return Case(example.name, _reversible(example.fun), example.eq, ineq if ranges else None, example.x0, lower, upper)


def _reversible(function: Callable) -> Callable:
    """The judge takes gradients in reverse mode, which Colville 8's loops do not allow."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda points, tangents: (function(*points), jax.jacfwd(function)(*points) @ tangents[0]))
    return wrapped


@functools.cache
def _judge(number: int) -> Judge:
    return Judge(cutest.load(IN_CUTEST[number]) if number in IN_CUTEST else case_of(colville(number)))


def verdict(number: int, x: jax.Array) -> str:
    """Whether the judge calls this point a solution."""
    return "yes" if solved(*_judge(number).measure(x), colville(number).optimum) else "no"
