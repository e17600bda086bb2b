"""What the interior-point method does when its line search fails, and how it returns from restoration."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.backend.arrays import choose, epsilon, norm_inf
from jaxsqp.globalization.filter import Filter
from jaxsqp.methods.interior_point.acceptance import Line, row_residuals
from jaxsqp.methods.interior_point.direction import Direction, lower
from jaxsqp.methods.interior_point.memory import Memory, Restoration
from jaxsqp.methods.interior_point.start import cold_duals, consistent
from jaxsqp.model.state import State
from jaxsqp.qp.barrier import Box, Interior
from jaxsqp.result import RUNNING, Status

# Restoration may end once it has cut the infeasibility to this share.
RESTORED = 0.9
# Its barrier parameter is at most this share of the largest violation.
BARRIER_SHARE = 1e-3
MOST_FAILURES = 4
FIRST_DAMPING = 1e-4


def amend(box: Box, before: State, direction: Direction, line: Line, memory: Memory) -> tuple[Memory, Array]:
    """Amend `memory`, which an ordinary step would leave, after a failure or in restoration. Returns the status too."""
    old, moved, point, n = before.memory.restoration, line.outcome.accepted, line.outcome.point, box.n
    rows, eps = row_residuals(memory.at, point.constraints), epsilon(point.x)
    largest, failures = norm_inf(rows), jnp.where(moved, 0, memory.failures + 1)
    nearly_feasible = jnp.all(jnp.abs(rows) <= before.feasibility_tol + 5 * point.rounding)

    enter = ~old.is_on & ~nearly_feasible
    restored = moved & (line.after[0] <= old.target) & memory.filter.admits(line.after)
    leave = old.is_on & (restored | nearly_feasible)
    stays = enter | (old.is_on & ~leave)
    # The multipliers of restoration are the rows' residuals, which are a certificate once their gradients cancel.
    tolerance = jnp.where(failures > MOST_FAILURES, eps**0.25, eps**0.5)
    stationary = (direction.error <= tolerance) & (direction.barrier <= tolerance * old.size)
    status = jnp.where(failures > MOST_FAILURES, line.outcome.status, RUNNING)
    status = jnp.where(old.is_on & ~leave & stationary & ~before.feasible, jnp.int32(Status.INFEASIBLE), status)

    size = jnp.where(enter, largest, jnp.minimum(old.size, largest))
    restoration = Restoration(
        jnp.where(stays, size, 0),
        jnp.where(enter, RESTORED * line.before[0], old.target),
        jnp.where(enter, memory.barrier, old.barrier),
    )
    barrier = jnp.where(
        enter, BARRIER_SHARE * size, jnp.where(leave, old.barrier, jnp.minimum(memory.barrier, BARRIER_SHARE * size))
    )
    # At a feasible point the barrier problem may be solved as well as rounding allows.
    barrier = jnp.where(old.is_on | enter, barrier, lower(before, memory.barrier))

    primal = box.primal(memory.at)
    violations = jnp.pad(rows / size, (n, 0))
    duals = jnp.where(enter, jnp.maximum(cold_duals(primal, barrier), violations), cold_duals(primal, barrier))
    at = choose(enter | leave, box.paired(memory.at.values, primal, duals), memory.at)
    y = jnp.where(stays, violations, jnp.where(leave, 0, at.values))
    at = consistent(box, Interior(jnp.where(box.is_variable, at.values, y), *at[1:]))

    cut = ~moved | (line.outcome.plan.cuts > 1)
    damping = jnp.where(cut, jnp.maximum(10 * before.memory.damping, FIRST_DAMPING), memory.damping)
    filter = choose(
        nearly_feasible & ~restored, Filter.empty(memory.filter.scale), memory.filter.add(line.before, enter)
    )
    memory = memory._replace(
        at=at,
        barrier=barrier,
        damping=jnp.where(enter, FIRST_DAMPING, jnp.where(leave, 0, damping)),
        failures=jnp.where(enter | leave, 0, failures),
        shift=jnp.where(enter | leave, 0, memory.shift),
        short_steps=jnp.int32(0),
        filter=filter,
        restoration=restoration,
    )
    return memory, status
