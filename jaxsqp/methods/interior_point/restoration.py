"""What the interior-point method does when its line search fails, and how it returns from restoration."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import choose, norm_inf
from jaxsqp.methods.globalization.filter import Filter
from jaxsqp.methods.interior_point.acceptance import Line, best_slacks, row_residuals
from jaxsqp.methods.interior_point.direction import Direction, lower
from jaxsqp.methods.interior_point.memory import Memory, Restoration, Streaks
from jaxsqp.methods.interior_point.start import cold_duals, consistent
from jaxsqp.methods.state import State
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon

# The first restoration may end once it has cut the infeasibility to this share. Each later one must cut it further,
# since the ordinary steps have met the same trouble again.
FIRST_SHARE, LEAST_SHARE = 0.9, 1e-3
# Its barrier parameter is at most this share of the largest violation.
BARRIER_SHARE = 1e-3
# The constraints count as infeasible when Newton's model could lower their squares by no more than this share.
LEAST_GAIN = 1e-4
MOST_FAILURES = 4
FIRST_DAMPING = 1e-4


def amend(box: Box, before: State, direction: Direction, line: Line, memory: Memory) -> tuple[Memory, Array]:
    """Amend `memory`, which an ordinary step would leave, after a failure or in restoration. Returns the status too."""
    old, moved, point = before.memory.restoration, line.outcome.accepted, line.outcome.point
    rows, failures = row_residuals(memory.at, point.constraints), jnp.where(moved, 0, memory.streaks.failed + 1)
    nearly_feasible = jnp.all(jnp.abs(rows) <= before.feasibility_tol + 5 * direction.rounding)
    enter = ~old.is_on & ~nearly_feasible
    restored = moved & (line.after[0] <= old.target) & memory.filter.admits(line.after)
    leave = old.is_on & (restored | nearly_feasible)
    stays = enter | (old.is_on & ~leave)

    status = jnp.where(failures > MOST_FAILURES, line.outcome.status, RUNNING)
    infeasible = old.is_on & ~leave & _is_least(box, before, direction, line, failures > MOST_FAILURES)
    status = jnp.where(infeasible & ~before.feasible, jnp.int32(Status.INFEASIBLE), status)

    size = jnp.minimum(norm_inf(rows / memory.sizes), jnp.where(enter, jnp.inf, old.size))
    restoration = Restoration(
        jnp.where(stays, size, 0),
        jnp.where(enter, old.share * line.before[0], old.target),
        jnp.where(enter, memory.barrier, old.barrier),
        jnp.where(enter, jnp.maximum(old.share**3, LEAST_SHARE), old.share),
    )
    barrier = jnp.minimum(BARRIER_SHARE * size, jnp.where(enter, jnp.inf, memory.barrier))
    # After a failure at a feasible point, the barrier problem may be solved as well as rounding allows.
    barrier = jnp.where(stays, barrier, jnp.where(leave, old.barrier, lower(before, memory.barrier)))
    cut = ~moved | (line.outcome.plan.cuts > 1)
    damping = jnp.where(cut, jnp.maximum(10 * before.memory.damping, FIRST_DAMPING), memory.damping)
    emptied, zero = nearly_feasible & ~restored, jnp.int32(0)
    memory = memory._replace(
        at=_iterate(box, memory, point.constraints, barrier, restoration.size, enter | leave),
        barrier=barrier,
        holds_barrier=leave,
        shift=jnp.where(enter | leave, 0, memory.shift),
        damping=jnp.where(enter, FIRST_DAMPING, jnp.where(leave, 0, damping)),
        streaks=Streaks(jnp.where(enter | leave, 0, failures), zero, zero),
        filter=choose(emptied, Filter.empty(memory.filter.scale), memory.filter.add(line.before, enter)),
        restoration=restoration,
    )
    return memory, status


def _is_least(box: Box, before: State, direction: Direction, line: Line, out_of_tries: Array) -> Array:
    """Whether the violation is at a local minimum. The rows' residuals, whose gradients then cancel, certify that."""
    memory, eps = before.memory, epsilon(line.slope)
    size, tolerance = memory.restoration.size, jnp.where(out_of_tries, eps**0.25, eps**0.5)
    stationary = (direction.error <= tolerance) & (direction.barrier <= tolerance * size)
    squares = jnp.sum(jnp.square(row_residuals(memory.at, before.point.constraints) / memory.sizes)) / (2 * size)
    gain = jnp.abs(line.slope) + jnp.sum(memory.at.gaps * memory.at.duals)
    is_newton = (direction.shift == 0) & (memory.damping <= eps**0.5) & (direction.error <= eps**0.25)
    return stationary | (is_newton & (gain <= LEAST_GAIN * squares))


def _iterate(box: Box, memory: Memory, constraints: Array, barrier: Array, size: Array, changes: Array) -> Interior:
    """The iterate with the slacks and the multipliers that suit its next phase. `changes` is whether that is new."""
    at, softness, restoring = memory.at, size * memory.sizes**2, size > 0
    slacks = jnp.pad(best_slacks(constraints, barrier * softness), (box.n, 0))
    primal = jnp.where(restoring & ~box.is_variable, slacks, box.primal(at))
    dual = jnp.where(changes, cold_duals(primal, barrier), box.dual(at))
    dual = jnp.where(restoring & ~box.is_variable, barrier / primal, dual)
    y = jnp.where(restoring, constraints / softness, jnp.where(changes, 0, at.values[box.n :]))
    return consistent(box, box.paired(jnp.append(at.values[: box.n], y), primal, dual))
