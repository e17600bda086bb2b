"""Step A-3: when the barrier parameter μ falls, and how far."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.methods.globalization.merit import row_rounding
from jaxsqp.methods.interior_point import safeguards
from jaxsqp.methods.state import State
from jaxsqp.qp.interior.barrier import Box
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp, lax

# κ_ε: a barrier problem counts as solved at an error of this many times its parameter.
BARRIER_TOLERANCE = 10.0
# κ_μ of (7), whose θ_μ is 1.5. The second is the least factor, so that Newton's method can follow the central path.
LINEAR_DECREASE, STRONGEST_DECREASE = 0.2, 1e-3
# The least μ is a share of the products that the KKT test allows. The paper's tenth, in (7), is enough to pass. A
# hundredth also separates the active limits from the others more clearly.
NEEDED_SHARE, WANTED_SHARE = 0.1, 0.01
# s_max of (5).
LARGE_MULTIPLIER = 100.0
# τ_min of (8).
LEAST_FRACTION = 0.99
# A residual is known only to so many roundings of its terms, since it comes from a solve as well as a sum.
ROUNDINGS = 64


class BarrierError(NamedTuple):
    """The parts of E_μ, the error (5) in the barrier problem, that do not depend on μ.

    Attributes:
        residual: the larger of its first two terms.
        divisor: s_d, by which large multipliers excuse a larger error. It stands for s_c too.
    """

    residual: Array
    least_product: Array
    largest_product: Array
    divisor: Array

    @classmethod
    def of(cls, box: Box, state: State, residual: Array, rounding: Array) -> "BarrierError":
        """What rounding can explain is no error. `rounding` is `Point.rounding`."""
        at = state.memory.at
        duals = box.present * box.dual(at)
        count = jnp.maximum(1, box.present.sum() + rounding.size).astype(residual.dtype)
        mean_multiplier = (duals.sum() + jnp.abs(box.y(at)).sum()) / count
        divisor = jnp.maximum(1, mean_multiplier / LARGE_MULTIPLIER)

        terms = jnp.abs(state.point.gradient) + duals[:, : box.n].sum(axis=0)
        explained = jnp.append(ROUNDINGS * epsilon(residual) * terms, row_rounding(rounding))
        excess = jnp.maximum(jnp.abs(residual) - explained, 0)
        divisors = jnp.where(box.is_variable, divisor, box.for_rows(state.memory.row_sizes, rest=1))
        return cls(
            residual=norm_inf(excess / divisors),
            least_product=jnp.min(jnp.where(box.present, at.products, jnp.inf)),
            largest_product=norm_inf(at.products),
            divisor=divisor,
        )

    def at(self, barrier: Array) -> Array:
        """E_μ."""
        complementarity = jnp.maximum(self.largest_product - barrier, barrier - self.least_product)
        return jnp.maximum(self.residual, complementarity / self.divisor)


def update_barrier(state: State, error: BarrierError) -> Array:
    """μ, lowered for as long as the iterate solves its barrier problem. The paper repeats this only at the start."""
    least = least_barrier(state)

    def is_solved(barrier: Array) -> Array:
        may_fall = (barrier > least) & ~state.memory.holds_barrier
        return may_fall & (error.at(barrier) <= BARRIER_TOLERANCE * barrier)

    return lax.while_loop(is_solved, lambda barrier: next_barrier(state, barrier), state.memory.barrier)


def next_barrier(state: State, barrier: Array) -> Array:
    """(7): max(least, min(κ_μ·μ, μ^1.5))."""
    superlinear = jnp.clip(jnp.sqrt(barrier), STRONGEST_DECREASE, LINEAR_DECREASE)
    lowered = jnp.where(safeguards.lowers_barrier_linearly(state.memory), LINEAR_DECREASE, superlinear) * barrier
    return jnp.minimum(barrier, jnp.maximum(lowered, least_barrier(state)))


def least_barrier(state: State) -> Array:
    """Low enough for the KKT test, or for restoration's."""
    size = state.memory.restoration.size
    needed, wanted = NEEDED_SHARE * state.complementarity_tol, WANTED_SHARE * state.complementarity_tol
    # Σ grows as 1/μ. Below the noise it starts to spoil the inertia, so μ goes there only as far as it must.
    ordinary = jnp.maximum(jnp.clip(noise(size), wanted, needed), barrier_floor(size))
    return jnp.where(state.memory.is_restoring, WANTED_SHARE * resolution(size) * size, ordinary)


def barrier_floor(like: Array) -> float:
    """A μ that is lost in the rounding of a scaled problem, with two digits to spare."""
    return epsilon(like) / 100


def fraction_to_boundary(barrier: Array) -> Array:
    """τ of (8): max(τ_min, 1 − μ). The gap that it leaves must keep half of its digits."""
    return 1 - jnp.clip(barrier, resolution(barrier), 1 - LEAST_FRACTION)
