"""The barrier parameter and the Newton step of one iteration."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.tolerances import epsilon

# A barrier problem counts as solved at an error of this many times its parameter.
BARRIER_TOLERANCE = 10.0
# With one bound alone, the barrier would push a variable off for ever. This share of μ pulls it back.
PULL = 1e-5


class Direction(NamedTuple):
    """A step, and all that is needed to correct it.

    Attributes:
        barrier: the barrier parameter that it is for.
        gradient: that of the objective, or zero in restoration, with the pull towards lone bounds.
        residual: that of the KKT conditions.
        error: that of the barrier problem.
        tolerance: the residual to which the linear system is solved.
        rounding: `Point.rounding`.
        escapes: whether the step is one of negative curvature, away from a saddle.
    """

    step: Interior
    barrier: Array
    gradient: Array
    residual: Array
    error: Array
    factorisation: kkt.Factorisation
    tolerance: Array
    shift: Array
    rounding: Array
    escapes: Array

    def newton(self, box: Box, at: Interior, residual: Array) -> Interior:
        return box.newton(self.factorisation, at, residual, self.barrier, self.tolerance)


def barrier_floor(like: Array) -> float:
    """A barrier parameter that is lost in the rounding of a scaled problem."""
    return epsilon(like) ** 1.15


def least_barrier(state: State) -> Array:
    """Low enough for the KKT test. A lower one would only make the KKT matrix harder to factorise."""
    eps, size = epsilon(state.point.x), state.memory.restoration.size
    return jnp.where(size > 0, eps**0.6 * size, jnp.maximum(0.01 * state.complementarity_tol, barrier_floor(size)))


def negligible_curvature(hessian: Sparse) -> Array:
    """Negative curvature below this may be the result of rounding, or of the tolerance."""
    return epsilon(hessian.entries) ** 0.5 * norm_inf(hessian.entries)


def find_direction(problem: Problem, box: Box, state: State, hessian: Sparse) -> Direction:
    point, memory, n = state.point, state.memory, problem.n
    at, restoration = memory.at, memory.restoration
    sizes, softness = jnp.pad(memory.sizes, (n, 0), constant_values=1), restoration.size * memory.sizes**2
    objective, y = point.gradient * ~restoration.is_on, at.values[n:]
    residual = box.residual(at, objective + y @ point.jacobian, point.constraints - softness * y)
    barrier, error = _lowered(box, state, residual, rounding := point.rounding)
    pull = PULL * barrier * (box.present[0, :n].astype(y.dtype) - box.present[1, :n])
    residual += jnp.pad(pull, (0, problem.m))

    added = memory.damping + (0 if memory.pairs is None else memory.pairs.scale)
    diagonal = box.diagonal(at) + jnp.where(box.is_variable, added, restoration.size * sizes**2)
    system = kkt.System(hessian, point.jacobian, diagonal, memory.pairs and memory.pairs.low_rank)
    # Where the solve may stop, the shift is to measure the negative curvature, so the search for it starts low.
    last = jnp.where(state.passes, 3 * negligible_curvature(hessian), memory.shift)
    factorisation, shift = kkt.factor_convexified(system, norm_inf(problem.sizes(point.x)), last, sizes)

    least = epsilon(y) * jnp.minimum(norm_inf(objective) + restoration.is_on, 1)
    tolerance = jnp.maximum(1e-5 * jnp.minimum(jnp.maximum(error, barrier), 1), least)
    step, gradient = box.newton(factorisation, at, residual, barrier, tolerance), objective + pull
    return Direction(
        step, barrier, gradient, residual, error, factorisation, tolerance, shift, rounding, jnp.bool_(False)
    )


def _lowered(box: Box, state: State, residual: Array, rounding: Array) -> tuple[Array, Array]:
    """The barrier parameter, lowered for as long as the iterate solves its problem; and the error in that."""
    at, n, eps = state.memory.at, box.n, epsilon(residual)
    products, duals = at.gaps * at.duals, box.present * box.dual(at)
    count = jnp.maximum(1, box.present.sum() + (box.fixed.size - n)).astype(residual.dtype)
    # As in the paper, large multipliers excuse a larger error.
    size = jnp.maximum(1, (duals.sum() + jnp.abs(at.values[n:]).sum()) / (100 * count))
    noise = jnp.append(64 * eps * (jnp.abs(state.point.gradient) + duals[:, :n].sum(axis=0)), 4 * rounding)
    excess = jnp.maximum(jnp.abs(residual) - noise, 0)
    first = norm_inf(
        jnp.where(box.is_variable, excess / size, excess / jnp.pad(state.memory.sizes, (n, 0), constant_values=1))
    )
    least, most = jnp.min(jnp.where(box.present, products, jnp.inf)), norm_inf(products)

    def error(barrier: Array) -> Array:
        return jnp.maximum(first, jnp.maximum(most - barrier, barrier - least) / size)

    def is_solved(barrier: Array) -> Array:
        may_fall = (barrier > least_barrier(state)) & ~state.memory.holds_barrier
        return may_fall & (error(barrier) <= BARRIER_TOLERANCE * barrier)

    barrier = lax.while_loop(is_solved, functools.partial(lower, state), state.memory.barrier)
    return barrier, error(barrier)


def lower(state: State, barrier: Array) -> Array:
    """Superlinearly. One that could be the last goes to the least, since the answer's error is in proportion to it."""
    lowered, least = jnp.clip(jnp.sqrt(barrier), 1e-3, 0.2) * barrier, least_barrier(state)
    is_last = (lowered <= state.complementarity_tol) & ~state.memory.restoration.is_on
    return jnp.minimum(barrier, jnp.where(is_last, least, jnp.maximum(lowered, least)))
