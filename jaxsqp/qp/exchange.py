"""The primal-dual active-set method for a sparse quadratic program, from a good guess of its active limits.

In the terms of `interior/barrier.py`, the solution v = (d, y) lies in the box, and each entry of F = (∇f + J'y, −c) is
zero, or pushes v against a limit that it is on. An iteration holds the guessed entries on their limits, and solves
F = 0 for the others. Then every entry that has crossed a limit is held, and every one that F pulls away is freed.

With the right guess one factorisation solves the program. With a poor one the method may cycle, so a caller needs
another to fall back on.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.qp.interior.barrier import LOWER, SIDES, UPPER, Box, Interior
from jaxsqp.qp.interior.mehrotra import Quadratic
from jaxsqp.tracing import jnp, lax


class Run(NamedTuple):
    """A solve so far.

    Attributes:
        values, forces: v and F.
        held: the guess for the next iteration, with a row for the lower limits and one for the upper.
        error: ‖v − P(v − F)‖∞, where P projects on the box. It is zero only at a solution.
        is_minimum: whether the last factorisation had the right inertia.
    """

    values: Array
    forces: Array
    held: Array
    error: Array
    is_minimum: Array
    iterations: Array

    def at(self, box: Box) -> Interior:
        """The same point, with the part of F that each limit bears as its dual."""
        duals = jnp.where(self.held, jnp.maximum(SIDES * self.forces, 0), 0)
        return Interior(self.values, gaps=box.distances(self.values), duals=duals)


def solve(
    program: Quadratic, box: Box, start: Interior, residual: Array, added: Array, accuracy: Array, most_iterations: int
) -> Run:
    """Iterate until the error is within `accuracy`, or the matrix has the wrong inertia.

    A limit is first held if its dual at the `start` outweighs its gap. `residual` is the program's there, and `added`
    is the matrix's regularisation.
    """
    lower = jnp.where(box.present[LOWER], box.limits[LOWER], -jnp.inf)
    upper = jnp.where(box.present[UPPER], box.limits[UPPER], jnp.inf)

    def forces_at(values: Array) -> Array:
        no_duals = jnp.zeros_like(start.duals)
        return program.residual(box, start._replace(values=values, duals=no_duals))

    def iterate(run: Run) -> Run:
        is_held = run.held[LOWER] | run.held[UPPER] | box.fixed
        values = jnp.where(run.held[LOWER], lower, jnp.where(run.held[UPPER], upper, run.values))
        system = kkt.System(program.hessian, program.jacobian, jnp.where(is_held, kkt.HELD, jnp.zeros_like(values)))
        factorisation = kkt.factor(system, added)
        forces = when(jnp.any(values != run.values), lambda _: forces_at(values), run.forces)
        right = jnp.where(is_held, 0, -system.signs * forces)
        values += jnp.where(is_held, 0, kkt.solve(factorisation, right, accuracy, 1))

        forces = forces_at(values)
        has_crossed = jnp.stack([values < lower, values > upper])
        return Run(
            values=values,
            forces=forces,
            held=has_crossed | (run.held & (SIDES * forces >= 0)),
            error=norm_inf(jnp.clip(forces, values - upper, values - lower)),
            is_minimum=factorisation.has_right_inertia,
            iterations=run.iterations + 1,
        )

    def goes_on(run: Run) -> Array:
        return run.is_minimum & (run.error > accuracy) & (run.iterations < most_iterations)

    # A variable on its bound is held even without a multiplier, and a row on its limit is kept there.
    outweighs = jnp.where(box.is_variable, start.duals >= start.gaps, start.duals > start.gaps)
    first = Run(
        values=start.values,
        forces=residual + start.duals[LOWER] - start.duals[UPPER],
        held=box.present & outweighs,
        error=jnp.full_like(accuracy, jnp.inf),
        is_minimum=jnp.bool_(True),
        iterations=jnp.int32(0),
    )
    return lax.while_loop(goes_on, iterate, first)
