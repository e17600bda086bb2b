"""What the interior-point method carries from one step to the next."""

from typing import NamedTuple

from jax import Array

from jaxsqp.methods.globalization.filter import Filter
from jaxsqp.methods.hessians.limited_memory import Pairs
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.tracing import jnp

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


class Streaks(NamedTuple):
    """How many steps in a row were refused, were kept short by a limit, or held μ for their shift."""

    failed: Array
    blocked: Array
    waited: Array


class Memory(NamedTuple):
    """The state of Algorithm A.

    Attributes:
        box: the problem's limits, which never change.
        at: the iterate with its gaps and duals.
        logarithms: its sum in the barrier function, as the line search found it; or NaN if that is not known.
        barrier: the barrier parameter μ.
        holds_barrier: whether it must not fall yet, because no long step has been taken with it.
        shift: δ_w^last, the last nonzero multiple of the identity that the Hessian needed.
        was_shifted: whether the last step needed one.
        damping: a further multiple, which shortens the steps in restoration and after a failure.
        row_sizes: what each row is divided by. It is 1 unless the row has become far flatter than it was at the start.
        escapes: how many saddles have been left.
        pairs: those of limited-memory BFGS, if it is used.
        longest_move: the share of its size by which a step may move a variable, if the units are `Ranges`.
    """

    task: Array
    box: Box
    at: Interior
    logarithms: Array
    barrier: Array
    holds_barrier: Array
    shift: Array
    was_shifted: Array
    damping: Array
    row_sizes: Array
    streaks: Streaks
    escapes: Array
    filter: Filter
    restoration: Restoration
    pairs: Pairs | None
    longest_move: Array | None

    @property
    def is_starting(self) -> Array:
        """Whether the next step only moves x inside its bounds, to where `at` is."""
        return self.task == START

    @property
    def is_restoring(self) -> Array:
        return self.restoration.is_on

    @property
    def softness(self) -> Array:
        """For each row, (c + s)/y at the solution of restoration's problem. It is zero outside that phase."""
        return self.restoration.size * self.row_sizes**2


def box_of(problem: Problem, origin: Array | float = 0.0) -> Box:
    penalties = jnp.full(problem.m, jnp.inf, problem.lower.dtype)
    return Box.of(problem.lower - origin, problem.upper - origin, problem.n_eq, penalties)


def record(memory: Memory, shift: Array | float = 0.0, corrections: Array | int = 0) -> dict[str, Array]:
    """`history.info`. It has all of SQP's keys, since `method="auto"` may stand for either method."""
    shift = jnp.asarray(shift, memory.barrier.dtype)
    return {
        "barrier": memory.barrier,
        "shift": shift,
        "convexified": shift > 0,
        "corrections": jnp.asarray(corrections, jnp.int32),
        "restoring": memory.is_restoring,
        "task": memory.task,
        "elastic": memory.is_restoring,
        "restarts": jnp.int32(0),
        "radius": jnp.full_like(shift, jnp.inf),
    }
