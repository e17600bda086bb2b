"""The subproblem's contract from `program.py`, met by the interior-point method on sparse matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import shifted
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.qp.interior import mehrotra
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.qp.program import Program, Solution
from jaxsqp.tolerances import epsilon

MOST_ITERATIONS = 100
# A step of more than this many radii shows that H needs more curvature.
LONGEST_STEP = 100.0


class Response(NamedTuple):
    """As `program.Response`, by solves with the last KKT matrix."""

    factorisation: kkt.Factorisation

    def _solve(self, vector: Array, before: int) -> Array:
        right = jnp.pad(vector, (before, self.factorisation.system.diagonal.size - before - vector.size))
        return kkt.solve(self.factorisation, right, epsilon(right) ** 0.5 * norm_inf(right))

    def __matmul__(self, vector: Array) -> Array:
        return self._solve(vector, 0)[vector.size :]

    def __rmatmul__(self, vector: Array) -> Array:
        return self._solve(vector, self.factorisation.system.n)[: self.factorisation.system.n]


class _State(NamedTuple):
    """`shift` is the multiple of the identity that has become part of the program."""

    last: mehrotra.Advance
    residual: Array
    shift: Array
    iterations: Array
    solved: Array


def solve(program: Program, working_set: Array | None) -> Solution:
    """Solve the program, convexified by a multiple of the identity. The working set is only handed on."""
    hessian, gradient, jacobian, constraints = program[:4]
    assert isinstance(hessian, Sparse) and isinstance(jacobian, Sparse)
    n, eps, far = gradient.size, epsilon(gradient), jnp.full_like(gradient, jnp.inf)
    lower, upper = (-far, far) if program.lower is None or program.upper is None else (program.lower, program.upper)
    # Hard rows that conflict would leave the iterates nothing to converge to.
    penalties = jnp.minimum(program.penalty, jnp.full_like(constraints, eps**-0.5) * jnp.maximum(1, norm_inf(gradient)))
    box = Box.of(lower, upper, program.n_eq, penalties)

    def quadratic(shift: Array) -> mehrotra.Quadratic:
        return mehrotra.Quadratic(shifted(hessian, shift), gradient, jacobian, constraints)  # type: ignore[arg-type]

    def iterate(old: _State) -> _State:
        last = mehrotra.advance(quadratic(old.shift), box, old.last.at, old.residual, old.iterations == 0, old.shift)
        length = norm_inf(last.at.values[:n])
        longest = LONGEST_STEP * program.radius
        too_long = (length > longest) & (old.iterations > 2) & (old.shift * longest < 100 * norm_inf(gradient))
        shift = old.shift + last.shift
        shift = jnp.where(too_long, jnp.maximum(4 * shift, 0.01 * norm_inf(gradient) / longest), shift)
        residual = quadratic(shift).residual(box, last.at)
        # The step must be right in proportion to its own length, or it would not descend near a solution.
        accuracy, size = jnp.clip(1e-5 * length, eps**0.85, eps**0.55), jnp.maximum(1, norm_inf(last.at.values))
        error = jnp.maximum(norm_inf(residual) / size, norm_inf(_drift(box, last.at)))
        solved = (error <= accuracy) & (box.mean_product(last.at) <= jnp.clip(accuracy * length, eps, accuracy))
        return _State(last, residual, shift, old.iterations + 1, solved)

    def goes_on(state: _State) -> Array:
        return ~state.solved & (state.last.size > 0) & (state.iterations < MOST_ITERATIONS)

    zero, at = jnp.zeros((), gradient.dtype), mehrotra.origin(box)
    system = kkt.System(hessian, jacobian, jnp.zeros_like(at.values))
    blank = kkt.Factorisation(system, system.plan.blank(zero.dtype), jnp.int32(0))
    start = _State(
        mehrotra.Advance(at, zero + 1, zero, blank),
        quadratic(zero).residual(box, at),
        zero,
        jnp.int32(0),
        jnp.bool_(False),
    )
    end = lax.while_loop(goes_on, iterate, jax.tree.map(jnp.asarray, start))
    at = end.last.at
    step, multipliers = jnp.clip(at.values[:n], lower, upper), at.values[n:]
    elastic = jnp.any((jnp.abs(multipliers) > 0.9 * penalties) & (jnp.abs(at.duals[0] - at.duals[1])[n:] > eps**0.7))
    solved = end.solved & ~(elastic & jnp.isinf(jnp.asarray(program.penalty)).all())
    response = Response(end.last.factorisation)
    return Solution(
        step, multipliers, box.bound_multipliers(at), working_set, solved, elastic, end.shift > 0, 0 * step, response
    )


def _drift(box: Box, at: Interior) -> Array:
    return (box.distances(at.values) - at.gaps) / jnp.maximum(1, jnp.abs(box.limits))
