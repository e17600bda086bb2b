"""The subproblem's contract from `program.py`, met by the interior-point method on sparse matrices."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import shifted
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.qp.interior import mehrotra
from jaxsqp.qp.interior.barrier import LOWER, UPPER, Box, Interior
from jaxsqp.qp.program import Program, Solution
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp

# Mehrotra's method takes 10 to 40. The rest is room for the shift to settle.
MOST_ITERATIONS = 100
# The step must be right to this share of its own length, or it would not descend near a solution.
RELATIVE_ACCURACY = 1e-5
# A step of more than this many radii shows that H needs more curvature, once so many iterations have shortened it.
LONGEST_STEP, SETTLING_ITERATIONS = 100.0, 3
# A shift δ alone would give a step of ‖g‖/δ. So ‖g‖/longest is about the shift that a long step needs. The shift starts
# below that by this factor, and stops growing above it by the same.
SHIFT_RANGE = 100.0
# A row is at its penalty if its multiplier is at least this share of it.
AT_PENALTY = 0.9


class Response(NamedTuple):
    """As `program.Response`, by solves with the last KKT matrix."""

    factorisation: kkt.Factorisation

    def _solve(self, vector: Array, before: int) -> Array:
        right = jnp.pad(vector, (before, self.factorisation.system.diagonal.size - before - vector.size))
        return kkt.solve(self.factorisation, right, resolution(right) * norm_inf(right))

    def __matmul__(self, vector: Array) -> Array:
        return self._solve(vector, 0)[vector.size :]

    def __rmatmul__(self, vector: Array) -> Array:
        n = self.factorisation.system.n
        return self._solve(vector, n)[:n]


class _Shifting(NamedTuple):
    """A `mehrotra.Strategy` that adds a multiple of the identity to H for good. Its memory is that multiple."""

    program: mehrotra.Quadratic
    box: Box
    radius: Array | float

    def accuracy(self, at: Interior) -> mehrotra.Errors:
        length = norm_inf(self.box.x(at))
        # However long the step, it must stay inside the default tolerance; however short, above the rounding.
        accuracy = jnp.clip(RELATIVE_ACCURACY * length, noise(length) / 10, resolution(length) / 4)
        return mehrotra.Errors(
            residual=accuracy * jnp.maximum(1, norm_inf(at.values)),
            product=jnp.clip(accuracy * length, epsilon(length), accuracy),
        )

    def factor(self, system: kkt.System, run: mehrotra.Run) -> tuple[kkt.Factorisation, Array]:
        factorisation, more = kkt.factor_convexified(system, norm_inf(self.box.x(run.at)), last_shift=run.memory)
        return factorisation, run.memory + more

    def convexify(self, run: mehrotra.Run) -> mehrotra.Run:
        shift, longest = run.memory, LONGEST_STEP * self.radius
        needed = norm_inf(self.program.gradient) / longest
        is_too_long = (norm_inf(self.box.x(run.at)) > longest) & (run.iterations >= SETTLING_ITERATIONS)
        raised = jnp.maximum(kkt.SHIFT_INCREASE * shift, needed / SHIFT_RANGE)
        shift = jnp.where(is_too_long & (shift < SHIFT_RANGE * needed), raised, shift)
        hessian = shifted(self.program.hessian, shift)
        assert isinstance(hessian, Sparse)
        return run._replace(hessian=hessian, memory=shift)


def solve(program: Program, working_set: Array | None) -> Solution:
    """Solve the program, convexified by a multiple of the identity. The working set is only handed on."""
    assert isinstance(program.hessian, Sparse) and isinstance(program.jacobian, Sparse)
    gradient = program.gradient
    quadratic = mehrotra.Quadratic(program.hessian, gradient, program.jacobian, program.constraints)
    lower = jnp.full_like(gradient, -jnp.inf) if program.lower is None else program.lower
    upper = jnp.full_like(gradient, jnp.inf) if program.upper is None else program.upper
    # Hard rows that conflict would leave the iterates nothing to converge to.
    highest = jnp.maximum(1, norm_inf(gradient)) / resolution(gradient)
    penalties = jnp.minimum(program.penalty, jnp.full_like(program.constraints, highest))
    box = Box.of(lower, upper, program.n_eq, penalties)

    no_shift = jnp.zeros((), gradient.dtype)
    run = mehrotra.solve(quadratic, box, None, _Shifting(quadratic, box, program.radius), no_shift, MOST_ITERATIONS)

    step, multipliers = jnp.clip(box.x(run.at), lower, upper), box.y(run.at)
    violations = jnp.abs(run.at.duals[LOWER] - run.at.duals[UPPER])[box.n :]
    # An interior point leaves a violation of about the noise in every row.
    elastic = jnp.any((jnp.abs(multipliers) > AT_PENALTY * penalties) & (violations > 10 * noise(step)))
    is_hard = jnp.isinf(jnp.asarray(program.penalty)).all()
    return Solution(
        step=step,
        multipliers=multipliers,
        bound_multipliers=box.bound_multipliers(run.at),
        working_set=working_set,
        solved=run.solved & ~(elastic & is_hard),
        elastic=elastic,
        convexified=run.memory > 0,
        negative_direction=jnp.zeros_like(step),
        response=Response(run.factorisation),
    )
