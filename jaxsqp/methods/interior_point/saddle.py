"""Leaving a point that passes the KKT test, but at which the Lagrangian curves downwards."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import choose, norm_inf, oblique, when
from jaxsqp.methods.interior_point.direction import Direction, negligible_curvature
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import Box, Interior

MOST_ESCAPES, MOST_ITERATIONS = 4, 60
# Newton's steps take over from a point this far along the direction.
LENGTH = 0.1


def escape(problem: Problem, box: Box, state: State, direction: Direction) -> Direction:
    """The direction, or at a saddle one of negative curvature. Inverse iteration with the shifted matrix finds that."""
    at, x, shift = state.memory.at, state.point.x, direction.shift
    least = negligible_curvature(direction.factorisation.system.hessian)

    def iterate(carry: tuple[Interior, Array, Array]) -> tuple[Interior, Array, Array]:
        old = carry[0].values[: box.n] / norm_inf(carry[0].values[: box.n])
        force = jnp.pad(-old, (0, at.values.size - box.n))
        step = box.newton(direction.factorisation, at, force, at.gaps * at.duals, jnp.zeros_like(shift), refinements=0)
        new = step.values[: box.n]
        return step, (new @ old) / (new @ new) - shift, carry[2] + 1

    def search(direction: Direction) -> Direction:
        first = direction.step._replace(values=jnp.pad(oblique(x), (0, at.values.size - box.n)))
        start = first, jnp.zeros_like(shift), jnp.int32(0)
        step, curvature, _ = lax.while_loop(lambda c: (c[1] >= -least) & (c[2] < MOST_ITERATIONS), iterate, start)
        size = LENGTH / norm_inf(step.values[: box.n] / problem.sizes(x))
        # With so small a barrier, the later steps would keep running into the limits.
        barrier = jnp.maximum(direction.barrier, jnp.minimum(-curvature, 1) * LENGTH**3)
        found = direction._replace(
            step=Interior(*(size * part for part in step)), barrier=barrier, escapes=jnp.bool_(True)
        )
        return choose(curvature < -least, found, direction)

    return when(state.passes & (shift > 2 * least) & (state.memory.escapes < MOST_ESCAPES), search, direction)
