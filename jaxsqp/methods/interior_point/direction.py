"""Steps A-3 and A-4: the barrier parameter, and Newton's step for it.

In restoration the same system serves. Its problem, ‖c + s‖²/(2·size) under the barrier, has the multipliers
y = (c + s)/size. So ∇f drops out, and the rows' equations become c + s − size·y = 0.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.interior_point.barrier_parameter import BarrierError, update_barrier
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import LOWER, UPPER, Box, Interior
from jaxsqp.tolerances import epsilon, resolution
from jaxsqp.tracing import jnp

# κ_d of section 3.7, at IPOPT's default; slacks get none here.
# With one bound alone the barrier would push a variable off for ever, so φ gets κ_d·μ times its
# gap.
LINEAR_DAMPING = 1e-5
# The linear system is solved to this share of the barrier problem's error, as in an inexact Newton method.
LINEAR_ACCURACY = 1e-5
# δ_c relaxes the rows, and may so expose negative curvature that they rule out. An equality needs it in case it depends
# on others. An inequality has its slack's pivot, so it counts as this much smaller, and gets a hundredth of δ_c.
INEQUALITY_SIZE = 0.1


class Direction(NamedTuple):
    """A step, and all that is needed to correct it.

    Attributes:
        barrier: the barrier parameter that it is for.
        gradient: that of the objective, or zero in restoration, plus `linear_damping`.
        linear_damping: the gradient of the term for lone bounds.
        residual: that of the KKT conditions.
        error: E_μ.
        tolerance: the residual to which the linear system is solved.
        shift: δ_w.
        rounding: `Point.rounding`.
        escapes: whether the step is one of negative curvature, away from a saddle.
    """

    step: Interior
    barrier: Array
    gradient: Array
    linear_damping: Array
    residual: Array
    error: Array
    factorisation: kkt.Factorisation
    tolerance: Array
    shift: Array
    rounding: Array
    escapes: Array

    def corrected(self, box: Box, at: Interior, rows: Array) -> Interior:
        """(26): the step with this residual of the rows in place of c + s."""
        residual = jnp.append(self.residual[: box.n], -rows)
        return box.newton(self.factorisation, at, residual, self.barrier, self.tolerance)


def negligible_curvature(hessian: Sparse) -> Array:
    """Negative curvature below this may be the result of rounding, or of the tolerance."""
    return resolution(hessian.entries) * norm_inf(hessian.entries)


def linear_damping(box: Box, barrier: Array) -> Array:
    has_lower, has_upper = (box.present[side, : box.n].astype(barrier.dtype) for side in (LOWER, UPPER))
    return LINEAR_DAMPING * barrier * (has_lower - has_upper)


def find_direction(problem: Problem, box: Box, state: State, hessian: Sparse) -> Direction:
    point, memory = state.point, state.memory
    y, rounding = box.y(memory.at), point.rounding
    objective = point.gradient * ~memory.is_restoring
    residual = box.residual(memory.at, objective + y @ point.jacobian, point.constraints - memory.softness * y)

    # Step A-3.
    barrier_error = BarrierError.of(box, state, residual, rounding)
    barrier = update_barrier(state, barrier_error)
    error = barrier_error.at(barrier)
    of_lone_bounds = linear_damping(box, barrier)
    residual += box.for_variables(of_lone_bounds)

    # Step A-4.
    factorisation, shift = _factorise(problem, box, state, hessian)
    rounding_of_residual = epsilon(y) * jnp.minimum(norm_inf(objective) + memory.is_restoring, 1)
    tolerance = jnp.maximum(LINEAR_ACCURACY * jnp.minimum(jnp.maximum(error, barrier), 1), rounding_of_residual)
    return Direction(
        step=box.newton(factorisation, memory.at, residual, barrier, tolerance),
        barrier=barrier,
        gradient=objective + of_lone_bounds,
        linear_damping=of_lone_bounds,
        residual=residual,
        error=error,
        factorisation=factorisation,
        tolerance=tolerance,
        shift=shift,
        rounding=rounding,
        escapes=jnp.bool_(False),
    )


def _factorise(problem: Problem, box: Box, state: State, hessian: Sparse) -> tuple[kkt.Factorisation, Array]:
    """The matrix of (13), with its δ_w."""
    memory, pairs = state.memory, state.memory.pairs
    of_variables = memory.damping + (0 if pairs is None else pairs.scale)
    system = kkt.System(
        hessian=hessian,
        jacobian=state.point.jacobian,
        diagonal=box.diagonal(memory.at) + jnp.where(box.is_variable, of_variables, box.for_rows(memory.softness)),
        low_rank=None if pairs is None else pairs.low_rank,
    )
    # Where the solve may stop, the shift is to measure the negative curvature, so the search for it starts low.
    last_shift = jnp.where(state.is_settled, negligible_curvature(hessian) / kkt.SHIFT_DECREASE, memory.shift)
    size = norm_inf(problem.sizes(state.point.x))
    row_sizes = jnp.where(problem.is_equality, memory.row_sizes, INEQUALITY_SIZE * memory.row_sizes)
    return kkt.factor_convexified(system, size, last_shift, box.for_rows(row_sizes, rest=1))
