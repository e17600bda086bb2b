"""Step A-9 and section 3.3: what follows a failed line search, and the return from restoration.

The paper minimises ‖c‖₁, with two new variables for each row. This phase minimises the squares, which needs none, so
its steps are those of `newton.py` with other data. Here is only what it does between the steps. The paper's first
try, with steps that reduce the KKT error, is left out.
"""

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.merit import row_rounding
from jaxsqp.methods.interior_point.acceptance import Line
from jaxsqp.methods.interior_point.barrier_parameter import next_barrier
from jaxsqp.methods.interior_point.direction import Direction
from jaxsqp.methods.interior_point.memory import Memory, Restoration, Streaks
from jaxsqp.methods.interior_point.merits import best_slacks, row_residuals
from jaxsqp.methods.interior_point.start import cold_duals, iterate_of
from jaxsqp.methods.state import State
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import coarse, resolution
from jaxsqp.tracing import jnp

# κ_resto: the phase may end once it has cut the infeasibility to this share.
RESTORED_SHARE = 0.9
# Restoration's barrier parameter is at most this share of the largest violation.
BARRIER_SHARE = 1e-3
# The constraints count as infeasible when Newton's model could lower their squares by no more than this share.
LEAST_GAIN = 1e-4
# The method gives up after more than so many failed searches in a row.
MOST_FAILURES = 4
# As in Levenberg and Marquardt's method, damping grows by this factor after a poor step, and falls after a good one.
FIRST_DAMPING, DAMPING_FACTOR = 1e-4, 10


def amend(box: Box, before: State, direction: Direction, line: Line, memory: Memory) -> tuple[Memory, Array]:
    """Amend `memory`, which an ordinary step would leave, after a failure or in restoration. Returns the status too."""
    old, outcome = before.memory.restoration, line.outcome
    rows = row_residuals(box, memory.at, outcome.point.constraints)
    failures = jnp.where(outcome.accepted, 0, memory.streaks.failed + 1)
    is_out_of_tries = failures > MOST_FAILURES

    # The phase ends, as in the paper, at a point that has cut θ by κ_resto and that the filter admits.
    is_feasible = jnp.all(jnp.abs(rows) <= before.feasibility_tol + row_rounding(direction.rounding))
    is_restored = outcome.accepted & (line.after.infeasibility <= old.target) & memory.filter.admits(line.after)
    enters = ~old.is_on & ~is_feasible
    leaves = old.is_on & (is_restored | is_feasible)
    continues = old.is_on & ~leaves
    is_on, changes = enters | continues, enters | leaves

    is_infeasible = continues & ~before.feasible & _is_least_violation(box, before, direction, line, is_out_of_tries)
    status = jnp.where(is_out_of_tries, outcome.status, RUNNING)
    status = jnp.where(is_infeasible, jnp.int32(Status.INFEASIBLE), status)

    size = jnp.minimum(norm_inf(rows / memory.row_sizes), jnp.where(enters, jnp.inf, old.size))
    restoration = Restoration(
        size=jnp.where(is_on, size, 0),
        target=jnp.where(enters, RESTORED_SHARE * line.before.infeasibility, old.target),
        barrier=jnp.where(enters, memory.barrier, old.barrier),
    )

    barrier_inside = jnp.minimum(BARRIER_SHARE * size, jnp.where(enters, jnp.inf, memory.barrier))
    # After a failure at a feasible point, the barrier problem may be solved as well as rounding allows.
    barrier_outside = jnp.where(leaves, old.barrier, next_barrier(before, memory.barrier))

    was_poor = ~outcome.accepted | (outcome.plan.cuts > 1)
    damping = jnp.where(was_poor, jnp.maximum(DAMPING_FACTOR * before.memory.damping, FIRST_DAMPING), memory.damping)

    none = jnp.int32(0)
    memory = memory._replace(
        logarithms=jnp.full_like(size, jnp.nan),
        barrier=jnp.where(is_on, barrier_inside, barrier_outside),
        holds_barrier=leaves,
        shift=jnp.where(changes, 0, memory.shift),
        damping=jnp.where(enters, FIRST_DAMPING, jnp.where(leaves, 0, damping)),
        streaks=Streaks(failed=jnp.where(changes, 0, failures), blocked=none, waited=none),
        # The filter keeps the point at which the search failed. At a feasible point it may itself be the obstacle.
        filter=memory.filter.add(line.before, enters).emptied(is_feasible & ~is_restored),
        restoration=restoration,
    )
    return memory._replace(at=_iterate_for_phase(box, memory, outcome.point.constraints, changes)), status


def _is_least_violation(box: Box, before: State, direction: Direction, line: Line, is_out_of_tries: Array) -> Array:
    """Whether the violation is at a local minimum. The rows' residuals, whose gradients then cancel, certify that."""
    tolerance = jnp.where(is_out_of_tries, coarse(line.slope), resolution(line.slope))
    is_stationary = (direction.error <= tolerance) & (direction.barrier <= tolerance * before.memory.restoration.size)
    return is_stationary | model_gains_little(box, before, direction, line)


def model_gains_little(box: Box, before: State, direction: Direction, line: Line) -> Array:
    """Whether Newton's own model, undamped and near its minimum, could lower the squares only by a tiny share."""
    memory = before.memory
    rows = row_residuals(box, memory.at, before.point.constraints) / memory.row_sizes
    squares = jnp.sum(jnp.square(rows)) / (2 * memory.restoration.size)
    gain = jnp.abs(line.slope) + jnp.sum(memory.at.products)
    is_undamped = (direction.shift == 0) & (memory.damping <= resolution(gain))
    return is_undamped & (direction.error <= coarse(gain)) & (gain <= LEAST_GAIN * squares)


def _iterate_for_phase(box: Box, memory: Memory, constraints: Array, is_new: Array) -> Interior:
    """The iterate with the slacks and the multipliers that suit the memory's phase, which may be new."""
    at, barrier = memory.at, memory.barrier
    is_chosen = memory.is_restoring & ~box.is_variable
    slacks = box.for_rows(best_slacks(constraints, barrier * memory.softness))
    primal = jnp.where(is_chosen, slacks, box.primal(at))
    dual = jnp.where(is_new, cold_duals(primal, barrier), box.dual(at))
    dual = jnp.where(is_chosen, barrier / primal, dual)
    y = jnp.where(is_new, 0, box.y(at))
    y = jnp.where(memory.is_restoring, constraints / memory.softness, y)
    return iterate_of(box, jnp.append(box.x(at), y), primal, dual)
