"""Mehrotra's (1992) predictor-corrector method for sparse quadratic programs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import all_finite, choose, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.tolerances import epsilon

# How far a step may go towards the nearest limit.
BOUNDARY_SHARE = 0.99
FAR = 1e6


class Quadratic(NamedTuple):
    """Minimise g'd + d'Hd/2 with the rows c + Jd and d itself limited by a `Box`."""

    hessian: Sparse
    gradient: Array
    jacobian: Sparse
    constraints: Array

    def residual(self, box: Box, at: Interior) -> Array:
        d, y = at.values[: box.n], at.values[box.n :]
        return box.residual(
            at, self.gradient + self.hessian @ d + y @ self.jacobian, self.constraints + self.jacobian @ d
        )


class Advance(NamedTuple):
    """An iteration's outcome.

    Attributes:
        size: the shorter of the primal and the dual step size, or zero if there was no finite step.
        shift: what had to be added to H's diagonal.
    """

    at: Interior
    size: Array
    shift: Array
    factorisation: kkt.Factorisation


def origin(box: Box) -> Interior:
    """Where a cold start's first iteration is taken from. A limit far beyond the others must not draw x towards it."""
    values = jnp.zeros(box.fixed.size, box.limits.dtype)
    gaps = jnp.where(box.distances(values) > FAR, box.distances(values), 1)
    return Interior(values, gaps, box.present / gaps)


def advance(program: Quadratic, box: Box, at: Interior, residual: Array, first: Array, last_shift: Array) -> Advance:
    """One iteration. The `first`, from the `origin`, ignores the limits and then moves inside them."""
    system = kkt.System(program.hessian, program.jacobian, box.diagonal(at))
    factorisation, shift = kkt.factor_convexified(system, norm_inf(at.values[: box.n]), last_shift)
    return Advance(*predict_and_correct(factorisation, box, at, residual, first), shift, factorisation)


def predict_and_correct(
    factorisation: kkt.Factorisation,
    box: Box,
    at: Interior,
    residual: Array,
    first: Array,
    refinements: int = kkt.MOST_REFINEMENTS,
) -> tuple[Interior, Array]:
    """The rest of `advance`, once the matrix is factorised: the next iterate, and the step size."""
    mean, drift, eps = box.mean_product(at), box.distances(at.values) - at.gaps, epsilon(residual)
    tolerance = jnp.maximum(1e-3 * jnp.minimum(jnp.maximum(norm_inf(residual), mean), 1), 10 * eps)

    def solve(number: Array, before: Interior) -> Interior:
        # The predictor aims at products of zero. How near it can get says how much the corrector must centre.
        predicted = box.moved(at, before, *(jnp.minimum(1, size) for size in box.reach(at, before)))
        centre = jnp.maximum(mean * jnp.clip(box.mean_product(predicted) / mean, 1e-2, 1) ** 3, eps**1.3)
        products = jnp.where(number > 0, centre - before.gaps * before.duals, 0)
        accuracy = jnp.where(number < last, 100, 1) * tolerance
        return box.newton(factorisation, at, residual, products, accuracy, drift, refinements)

    last = (~first & box.present.any()).astype(jnp.int32)
    step = lax.fori_loop(jnp.int32(0), last + 1, solve, Interior(*map(jnp.zeros_like, at)))
    primal, dual = (jnp.where(first, 1, jnp.minimum(1, BOUNDARY_SHARE * size)) for size in box.reach(at, step))
    new = when(first, lambda new: _centred(box, new), box.moved(at, step, primal, dual))
    finite = all_finite(*new) & (factorisation.surplus == 0)
    return choose(finite, new, at), jnp.where(finite, jnp.minimum(primal, dual), 0)


def _centred(box: Box, at: Interior) -> Interior:
    """The iterate centred on the mean product that it would have with its gaps and duals shifted to be positive."""
    primal, dual = (box.present * part(at) for part in (box.primal, box.dual))
    shifts = [norm_inf(jnp.minimum(part, 0)) for part in (primal, dual)]
    near = jnp.minimum(primal, 1e3 * jnp.maximum(shifts[0], 1))
    mean = box.mean_product(box.paired(at.values, near + shifts[0], dual + shifts[1]))
    return centred(box, at, jnp.maximum(mean, 1e-2))


def centred(box: Box, at: Interior, product: Array) -> Interior:
    """The gaps and duals with this product and the same differences."""
    difference = at.gaps - at.duals
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
    gaps = jnp.where(box.present, jnp.where(difference > 0, larger, product / larger), 1)
    return Interior(at.values, gaps, box.present * product / gaps)
