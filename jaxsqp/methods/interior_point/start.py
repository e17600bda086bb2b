"""Step A-1 and section 3.6: the first iterate, strictly inside the limits, from a cold start or a warm one.

The equalities' multipliers start at zero. The paper's least-squares estimate would take a factorisation of its own.
"""

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.filter import Filter
from jaxsqp.methods.hessians.limited_memory import Pairs
from jaxsqp.methods.interior_point.memory import NEWTON, START, Memory, Restoration, Streaks, box_of
from jaxsqp.methods.interior_point.safeguards import LONGEST_MOVE
from jaxsqp.methods.state import Start
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import LOWER, UPPER, Box, Interior, by_side
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# μ₀. The paper's is 0.1, for gradients of up to 100, and a scaled problem's are at most 1.
FIRST_BARRIER = 0.02
# A warm start's is this share of its error, so that the barrier moves it by much less than the change in the problem.
WARM_BARRIER_SHARE = 1e-3
# κ₁ and κ₂: a cold start keeps this share of a variable's unit, or of the distance between two bounds, away from them.
MARGIN = 1e-2


def first_memory(problem: Problem, start: Start, pairs: Pairs | None) -> Memory:
    box, point = box_of(problem), start.point
    zero, none = jnp.zeros_like(point.fun), jnp.int32(0)
    barrier = _first_barrier(problem, box, start)
    at = _first_iterate(problem, box, start, barrier)
    return Memory(
        task=jnp.where(jnp.any(box.x(at) != point.x), jnp.int32(START), jnp.int32(NEWTON)),
        box=box,
        at=at,
        logarithms=zero + jnp.nan,
        barrier=barrier,
        holds_barrier=~start.is_warm,
        shift=zero,
        was_shifted=jnp.bool_(False),
        damping=zero,
        row_sizes=jnp.ones_like(point.constraints),
        streaks=Streaks(failed=none, blocked=none, waited=none),
        escapes=none,
        filter=Filter.empty(jnp.maximum(1, problem.violations(point.constraints).sum())),
        restoration=Restoration(size=zero, target=zero, barrier=zero),
        pairs=pairs,
        longest_move=zero + LONGEST_MOVE if start.has_ranges else None,
    )


def _first_barrier(problem: Problem, box: Box, start: Start) -> Array:
    if not start.has_estimates:
        return jnp.full_like(start.point.fun, FIRST_BARRIER)
    gradient = problem.lagrangian_gradient(start.point, start.multipliers) + start.bound_multipliers
    dual_error = norm_inf(jnp.where(box.fixed[: box.n], 0, gradient))
    error = jnp.maximum(dual_error, norm_inf(problem.violations(start.point.constraints)))
    # The least is about where a solve to the default tolerance ends.
    warm = jnp.clip(WARM_BARRIER_SHARE * error, resolution(error) / 100, FIRST_BARRIER)
    return jnp.where(start.is_warm, warm, FIRST_BARRIER)


def _first_iterate(problem: Problem, box: Box, start: Start, barrier: Array) -> Interior:
    """The iterate to which the first step moves x."""
    point = start.point
    given = jnp.append(by_side(start.bound_multipliers), by_side(-start.multipliers), axis=1)
    margins = MARGIN * box.for_variables(jnp.minimum(1, problem.upper - problem.lower), rest=1)
    # On the central path a gap is μ over its multiplier, or √μ if both are small.
    central = barrier / jnp.maximum(given, jnp.sqrt(barrier))
    margins = jnp.where(start.is_warm, jnp.minimum(margins, central), margins)

    inward = jnp.where(box.present, margins, 0)[:, : box.n]
    x = jnp.clip(point.x, problem.lower + inward[LOWER], problem.upper - inward[UPPER])
    values = jnp.append(x, start.multipliers)
    primal = jnp.where(box.is_variable, box.distances(values), box.for_rows(-point.constraints))
    primal = jnp.maximum(primal, margins)
    dual = jnp.where(start.is_warm, jnp.maximum(given, barrier / primal), cold_duals(primal, barrier))
    return iterate_of(box, values, primal, dual)


def cold_duals(primal: Array, barrier: Array) -> Array:
    """Those of the central path, but no more than the paper's 1."""
    return jnp.minimum(barrier / primal, 1)


def iterate_of(box: Box, values: Array, primal: Array, dual: Array) -> Interior:
    """As `Box.paired`, with each inequality's multiplier in `values` replaced by the one in `dual`."""
    at = box.paired(values, primal, dual)
    is_inequality = box.present[LOWER] & ~box.is_variable
    return at._replace(values=jnp.where(is_inequality, at.gaps[LOWER], at.values))
