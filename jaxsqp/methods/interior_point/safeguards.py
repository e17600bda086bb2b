"""What this method adds to Algorithm A. `python -m bench.ablation` switches each function here off in turn."""

from jax import Array

from jaxsqp.arrays import norm_inf, rarely
from jaxsqp.methods.globalization.filter import Measures
from jaxsqp.methods.interior_point.memory import Memory
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.tracing import jnp

# Steps that keep running into limits show that μ is too small for the distance still to go. So it may not fall after
# one shorter than LONG_STEP, and after so many shorter than SHORT_STEP it rises tenfold, up to a limit.
LONG_STEP, SHORT_STEP = 0.3, 0.1
MOST_BLOCKED_STEPS, BARRIER_INCREASE, LARGEST_BARRIER = 3, 10, 1e3
# A shift may also be needed at the solution, so μ waits for it to end for only so many steps in a row.
MOST_WAITED_STEPS = 20
# However much it lowers θ, no step may raise φ by more than this multiple of it.
LARGEST_RISE = 1e3
# Multipliers count as inflated beyond this many times the objective's slope.
LARGEST_MULTIPLIER = 1e2
# A slack follows its row as long as that leaves it this share of what the step would give it.
LEAST_SLACK_SHARE = 0.1
# A row gets a new size when it has become this much flatter.
FLATTER = 1e-4
# With `Ranges`, no step moves a variable by more than this share of its own. Anything from 0.25 to 0.75 serves as well.
LONGEST_MOVE = 0.5
# The damping then starts at the first value, and rises or falls by these factors. Others from 2 to 10 serve as well.
LEAST_DAMPING, DAMPING_INCREASE, DAMPING_DECREASE = 0.1, 4, 3
# It falls after a step of at least this size.
NEARLY_FULL_STEP = 0.9


def holds_barrier(is_uncut: Array, size: Array) -> Array:
    """Whether μ must stay for another step. `is_uncut` is whether only the limits set the last step's `size`."""
    return is_uncut & (size < LONG_STEP)


def waits_for_convexity(barrier: Array, shift: Array, waited_steps: Array) -> Array:
    """Whether μ must stay, because a small error may belong to a saddle of the barrier problem, far from its minimum.

    Negative curvature of δ could lower φ by about δ over a move of one unit. It matters unless μ is above that.
    """
    return (barrier <= shift) & (waited_steps < MOST_WAITED_STEPS)


def lowers_barrier_linearly(memory: Memory) -> Array:
    """The superlinear decrease counts on Newton's quadratic convergence, which a shifted step does not have."""
    return memory.was_shifted


def raises_barrier(blocked_steps: Array, barrier: Array) -> Array:
    return (blocked_steps > 0) & (blocked_steps % MOST_BLOCKED_STEPS == 0) & (barrier < LARGEST_BARRIER)


def rises_too_far(old: Measures, new: Measures) -> Array:
    return ~(new.objective - old.objective <= LARGEST_RISE * jnp.maximum(1, jnp.abs(old.objective)))


def slack_follows_row(room: Array, stepped: Array) -> Array:
    """Where s is to be −c, its `room`. A row that holds with room to spare is not violated, however it has curved."""
    return room > LEAST_SLACK_SHARE * stepped


def largest_multiplier(gradient: Array) -> Array:
    return LARGEST_MULTIPLIER * jnp.maximum(1, norm_inf(gradient))


def drops_multipliers(y: Array, gradient: Array, shift: Array, size: Array) -> Array:
    """Large multipliers make the Hessian need a large shift, which makes the steps short and them larger still."""
    return (shift > 0) & (size < SHORT_STEP) & (norm_inf(y) > largest_multiplier(gradient))


def size_within_ranges(problem: Problem, state: State, move: Array) -> Array:
    """The largest step size for a problem with `Ranges`. A variable that has gone beyond its own may move further.

    Without curvature in f, Newton's step can be many times as long as the ranges, and the filter accepts whatever
    lowers f. The iterates would end up where the constraints' linear model means nothing.
    """
    return state.memory.longest_move / norm_inf(move / problem.sizes(state.point.x))


def damping_within_ranges(damping: Array, size: Array, is_ordinary: Array) -> Array:
    """As in Levenberg and Marquardt's method. A short part of a long step gains little on the constraints."""
    raised = jnp.maximum(DAMPING_INCREASE * damping, LEAST_DAMPING)
    lowered = jnp.where(size >= NEARLY_FULL_STEP, damping / DAMPING_DECREASE, damping)
    return jnp.where(is_ordinary & (size < LONG_STEP), raised, lowered)


def with_new_row_sizes(problem: Problem, state: State) -> State:
    """A row that was steep at the start, as near a pole, would otherwise be lost in the others' rounding later.

    No row is made larger than in the user's units, since one whose gradient vanishes at the solution must stay flat.
    """
    memory = state.memory
    least = jnp.minimum(1, 1 / problem.scaling.constraints)

    def resize(old: Memory) -> Memory:
        sizes = jnp.maximum(state.point.row_sizes(jnp.ones_like(state.point.x)), least)
        is_flatter = sizes < FLATTER * old.row_sizes
        return old._replace(
            row_sizes=jnp.where(is_flatter, sizes, old.row_sizes), filter=old.filter.emptied(is_flatter.any())
        )

    may_change = jnp.any(least < FLATTER * memory.row_sizes) & ~memory.is_restoring
    return state._replace(memory=rarely(may_change, resize, memory))
