"""Leaving a point that passes the KKT test, but at which the Lagrangian curves downwards."""

from typing import NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import choose, norm_inf, oblique, rarely
from jaxsqp.methods.interior_point.direction import Direction, negligible_curvature
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.tracing import jnp, lax

# A solve that meets more saddles than this is probably being led back to one.
MOST_ESCAPES = 4
# The shift is within a factor of 4 of the curvature, so an iteration gains 4/3, and so many gain 10⁷.
MOST_ITERATIONS = 60
# Newton's steps take over from a point this far along the direction.
LENGTH = 0.1


class _Eigenvector(NamedTuple):
    """An estimate of the direction of least curvature that keeps the constraints, and Rayleigh's quotient for it."""

    step: Interior
    curvature: Array
    iterations: Array


def may_be_saddle(state: State, direction: Direction) -> Array:
    least = negligible_curvature(direction.factorisation.system.hessian)
    return state.is_settled & (direction.shift > 2 * least) & (state.memory.escapes < MOST_ESCAPES)


def escape(problem: Problem, box: Box, state: State, direction: Direction) -> Direction:
    """The direction, or at a saddle one of negative curvature. Inverse iteration with the shifted matrix finds that."""
    at, x, shift = state.memory.at, state.point.x, direction.shift
    least = negligible_curvature(direction.factorisation.system.hessian)
    zero = jnp.zeros_like(shift)

    def iterate(last: _Eigenvector) -> _Eigenvector:
        old = box.x(last.step) / norm_inf(box.x(last.step))
        step = box.newton(direction.factorisation, at, box.for_variables(-old), at.products, zero, refinements=0)
        new = box.x(step)
        return _Eigenvector(step, curvature=(new @ old) / (new @ new) - shift, iterations=last.iterations + 1)

    def goes_on(last: _Eigenvector) -> Array:
        return (last.curvature >= -least) & (last.iterations < MOST_ITERATIONS)

    def search(direction: Direction) -> Direction:
        guess = direction.step._replace(values=box.for_variables(jnp.asarray(oblique(x))))
        found = lax.while_loop(goes_on, iterate, _Eigenvector(guess, curvature=zero, iterations=jnp.int32(0)))
        size = LENGTH / norm_inf(box.x(found.step) / problem.sizes(x))
        # With a barrier far below the fall in f, the later steps would keep running into the limits.
        barrier = jnp.maximum(direction.barrier, jnp.minimum(-found.curvature, 1) * LENGTH**3)
        step = jax.tree.map(lambda part: size * part, found.step)
        escaping = direction._replace(step=step, barrier=barrier, escapes=jnp.bool_(True))
        return choose(found.curvature < -least, escaping, direction)

    return rarely(may_be_saddle(state, direction), search, direction)
