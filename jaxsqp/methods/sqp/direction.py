"""SQP's direction: one elastic, convexified quadratic subproblem, as in Fletcher's Sℓ₁QP.

minimise  ∇f'd + d'Hd/2 + Σᵢ penaltyᵢ·violation of (cᵢ + ∇cᵢ'd)      with x + d within the bounds
"""

from typing import NamedTuple

from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import all_finite, norm_inf, rarely, when
from jaxsqp.linalg.matrices import Matrix, nonzeros, row_sums, shifted
from jaxsqp.methods.sqp.memory import PROJECTION, RELEASE, RESTART
from jaxsqp.methods.state import State
from jaxsqp.methods.subproblem import linearise
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon, noise
from jaxsqp.tracing import jnp

# Equalities that are redundant where they hold are independent elsewhere, by an angle like the infeasibility.
# Holding them all would leave no room for a step, so rows within this multiple of it count as dependent.
DEPENDENCE_FACTOR, LARGEST_DEPENDENCE = 10.0, 0.1
# If that has not brought convergence in so many steps, they were not redundant.
MOST_REDUNDANT_STEPS = 30
# Added curvature shortens every step along a flat valley. Proximal iterations win the length back.
MOST_PROXIMAL_ITERATIONS = 8
# If full steps go on after that, the valley may be flatter than the least curvature that is added. So that falls by
# this factor with each, as Levenberg and Marquardt's damping does.
PATIENT_STEPS, SHIFT_DECAY = 5, 3.0
# Curvature is added one pivot at a time, which can leave a nearly singular matrix. Its step is this many radii long.
# CUTEst's DISCS meets this from far starts.
SINGULAR_STEP = 1e6
# One long step could undo a release, so for this many steps the bounds that blocked are approached by halves.
CAUTIOUS_STEPS = 6
# Where a row's gradient vanishes, its scale is this share of its violation, so that the scaled violation stays finite.
LEAST_SHARE_OF_VIOLATION = 1e-2


class Direction(NamedTuple):
    """A step d, with what the models say about it.

    Attributes:
        length: ‖d‖∞.
        scales: each constraint's local scale. Dividing by it makes violations comparable.
        objective_scale: the local size of the objective's gradient.
        penalties: the subproblem's penalty on each constraint's violation.
        violations: at the point; `reductions` is how much the linearisations lower each.
        infeasibility: the sum of the scaled violations; `reduction` is that of the scaled reductions.
        slope: ∇f'd, or zero in restoration.
        curvature: d'Hd.
        usable: whether the subproblem gave a finite step of sensible length.
    """

    solution: qp.Solution
    step: Array
    length: Array
    scales: Array
    objective_scale: Array
    penalties: Array
    violations: Array
    reductions: Array
    infeasibility: Array
    reduction: Array
    slope: Array
    curvature: Array
    usable: Array


def find_direction(
    problem: Problem, state: State, hessian: Matrix, weight: Array, least_multipliers: bool
) -> Direction:
    """Solve the subproblem for weight·f, whose weight is zero in restoration and otherwise one."""
    memory, recovery = state.memory, state.memory.recovery
    point = state.point._replace(constraints=state.point.constraints - recovery.relaxation)
    violations = problem.violations(point.constraints)
    slopes = point.row_sizes(jnp.ones_like(point.x))

    scales = jnp.maximum(slopes, LEAST_SHARE_OF_VIOLATION * violations)
    scales = jnp.maximum(scales, noise(point.x) * memory.first_scales)
    scales = jnp.where(recovery.restoring, recovery.scales, scales)
    infeasibility = jnp.sum(violations / scales)
    objective_scale = _objective_scale(state, hessian, slopes)
    penalties = jnp.where(recovery.restoring, 1, memory.penalty * objective_scale) / scales

    is_last_try = recovery.failures > 1
    program = _program(problem, state, point, hessian, weight, is_last_try)._replace(
        penalty=jnp.where(recovery.task == PROJECTION, jnp.inf, penalties),
        dependence=_dependence(state, infeasibility),
        least_multipliers=least_multipliers,
    )
    if problem.has_bounds:
        move = jnp.where(memory.phase_steps < CAUTIOUS_STEPS, recovery.released, 0)
        program = _released(program, recovery.task == RELEASE, move)
    solution = qp.solve(program, memory.working_set)

    step = jnp.where(recovery.task == RESTART, recovery.vector, solution.step)
    length = norm_inf(step)
    reductions = violations - problem.violations(point.constraints + point.jacobian @ step)
    is_singular = solution.convexified & ~is_last_try & (length > SINGULAR_STEP * jnp.maximum(memory.radius, 1))
    return Direction(
        solution=solution,
        step=step,
        length=length,
        scales=scales,
        objective_scale=objective_scale,
        penalties=penalties,
        violations=violations,
        reductions=reductions,
        infeasibility=infeasibility,
        reduction=jnp.sum(reductions / scales),
        slope=weight * (point.gradient @ step),
        curvature=step @ (hessian @ step),
        usable=all_finite(solution.step, solution.multipliers, solution.bound_multipliers) & ~is_singular,
    )


def _objective_scale(state: State, hessian: Matrix, slopes: Array) -> Array:
    """Penalties follow this. If they followed the multipliers' part of the Hessian, each would raise the other."""
    of_objective = norm_inf(state.point.gradient)
    of_constraints = norm_inf(state.multipliers * jnp.maximum(slopes, state.memory.first_scales))
    share = jnp.where(of_constraints > of_objective, of_objective / of_constraints, 1)
    scale = jnp.maximum(of_objective, share * norm_inf(nonzeros(hessian)))
    return jnp.where(scale > 0, scale, 1)


def _program(
    problem: Problem, state: State, point: Point, hessian: Matrix, weight: Array, is_last_try: Array
) -> qp.Program:
    """The subproblem with the model that the task calls for, and as yet hard constraints."""
    memory, recovery = state.memory, state.memory.recovery
    wants_shortest = (recovery.task == PROJECTION) | (recovery.task == RELEASE)
    model = rarely(is_last_try | wants_shortest, lambda matrix: _diagonally_dominant(matrix, wants_shortest), hessian)
    return linearise(problem, point, model)._replace(
        gradient=weight * point.gradient + jnp.where(recovery.task == RESTART, 0, recovery.vector),
        radius=memory.radius,
        proximal_iterations=jnp.minimum(2 * (memory.convexified_steps - 1), MOST_PROXIMAL_ITERATIONS),
        shift_share=_shift_share(memory.convexified_steps, point.x.dtype),
    )


def _shift_share(convexified_steps: Array, dtype: jnp.dtype) -> Array:
    """`Program.shift_share`. In a batch a power is slow, since each row calls C's library for it."""
    excess = (convexified_steps - PATIENT_STEPS).astype(dtype)
    return when(excess > 0, lambda _: SHIFT_DECAY**-excess, jnp.ones_like(excess))


def _dependence(state: State, infeasibility: Array) -> Array:
    """`Program.dependence`."""
    seem_redundant = state.memory.recovery.redundant & (state.memory.phase_steps < MOST_REDUNDANT_STEPS)
    return jnp.where(seem_redundant, jnp.minimum(DEPENDENCE_FACTOR * infeasibility, LARGEST_DEPENDENCE), 0)


def _released(program: qp.Program, releasing: Array, move: Array) -> qp.Program:
    """A release is the shortest step that makes this move and keeps the equalities, whatever the inequalities say.

    The steps after it may go only half of the way back to those bounds.
    """
    moved = releasing & (move != 0)
    is_equality = jnp.arange(program.constraints.size) < program.n_eq
    assert program.lower is not None and program.upper is not None
    return program._replace(
        gradient=jnp.where(releasing, 0, program.gradient),
        penalty=jnp.where(releasing & ~is_equality, epsilon(move), program.penalty),
        lower=jnp.where(moved, move, jnp.where(move > 0, program.lower / 2, program.lower)),
        upper=jnp.where(moved, move, jnp.where(move < 0, program.upper / 2, program.upper)),
    )


def _diagonally_dominant(hessian: Matrix, identity: Array) -> Matrix:
    """The identity, or else H shifted past Gershgorin's bound: a poor model, but its step is one of descent."""
    shift = jnp.where(identity, 1, norm_inf(row_sums(hessian)))
    return shifted(hessian * ~identity, shift)
