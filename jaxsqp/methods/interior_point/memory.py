"""What the interior-point method carries from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.globalization.filter import Filter
from jaxsqp.hessians.limited_memory import Pairs
from jaxsqp.model.problem import Problem
from jaxsqp.qp.barrier import Box, Interior

# What the next step is for. Users see these numbers in `history.info["task"]`, where the first three are SQP's as well.
NEWTON, NEGATIVE_CURVATURE, RELEASE, START, PREDICTOR_CORRECTOR, ACTIVE_SET = 0, 1, 5, 6, 7, 8


class Restoration(NamedTuple):
    """The phase that minimises ‖c + s‖²/(2·`size`) under the barrier, and sets the objective aside.

    Attributes:
        size: about the largest violation, or zero outside this phase.
        target: the infeasibility at which the phase may end.
        barrier: the barrier parameter to go back to.
    """

    size: Array
    target: Array
    barrier: Array

    @property
    def is_on(self) -> Array:
        return self.size > 0


class Memory(NamedTuple):
    """The method's own state.

    Attributes:
        at: the iterate with its gaps and duals.
        barrier: the barrier parameter μ.
        shift: the last nonzero multiple of the identity that the Hessian needed.
        damping: a further multiple, which shortens the steps in restoration and after a failure.
        failures: line searches that have failed in a row.
        short_steps: steps in a row that a line search has cut.
        escapes: how many saddles have been left.
        pairs: those of limited-memory BFGS, if it is used.
    """

    task: Array
    at: Interior
    barrier: Array
    shift: Array
    damping: Array
    failures: Array
    short_steps: Array
    escapes: Array
    filter: Filter
    restoration: Restoration
    pairs: Pairs | None


def box_of(problem: Problem, origin: Array | float = 0.0) -> Box:
    penalties = jnp.full(problem.m, jnp.inf, problem.lower.dtype)
    return Box.of(problem.lower - origin, problem.upper - origin, problem.n_eq, penalties)


def record(memory: Memory, shift: Array, corrections: Array | int) -> dict[str, Array]:
    """`history.info`. It has all of SQP's keys, since `method="auto"` may stand for either method."""
    return {
        "barrier": memory.barrier,
        "shift": shift,
        "convexified": shift > 0,
        "corrections": jnp.asarray(corrections, jnp.int32),
        "restoring": memory.restoration.is_on,
        "task": memory.task,
        "elastic": memory.restoration.is_on,
        "restarts": jnp.int32(0),
        "radius": jnp.full_like(shift, jnp.inf),
    }
