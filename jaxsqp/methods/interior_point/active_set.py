"""Newton's method on a guess of the active set: the first phase from a warm start, and the steps of `finish.py`.

A barrier would push a warm start away from its limits, and then need several iterations to come back. So this phase
holds the active limits as equalities, ignores the others, and revises that guess after each full step. It is the
primal-dual active-set method, which converges quadratically from nearby and may not converge at all from afar.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import all_finite, choose, norm_inf, rarely, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import shifted
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.globalization.release import release_step
from jaxsqp.methods.interior_point.direction import LINEAR_ACCURACY
from jaxsqp.methods.interior_point.halving import Halving
from jaxsqp.methods.interior_point.memory import RELEASE, record
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import LOWER, SIDES, UPPER
from jaxsqp.result import RUNNING
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# The phase gives up after so many steps in a row that do not halve its least error.
MOST_SLOW_STEPS = 4
# No variable moves by more than so many times its size in one step.
LONGEST_STEP = 4.0
# Below an error of this size the linear system is solved more exactly still, by up to this factor, so that the
# convergence stays quadratic.
SMALL_ERROR = 1e-3


class Phase(NamedTuple):
    """The phase's own state.

    Attributes:
        reached: the lower and the upper bounds that the last step crossed, or that the warm start calls active.
        margins: a row this near to its limit counts as active in the next step, however small its multiplier.
        fallback: the task that follows if the phase gives up.
        may_release: whether the start was warm, and there has been no release yet. None if it is surely cold.
    """

    reached: Array
    margins: Array
    halving: Halving
    fallback: Array
    may_release: Array | None


def bound_gaps(problem: Problem, x: Array) -> Array:
    """The distances to the lower bounds, above those to the upper."""
    return jnp.stack([x - problem.lower, problem.upper - x])


def begin(problem: Problem, start: Start, fallback: Array) -> Phase:
    return Phase(
        reached=jnp.less(bound_gaps(problem, start.point.x), -SIDES * start.bound_multipliers),
        margins=jnp.zeros_like(start.point.constraints),
        halving=Halving.at_start(start.point.fun),
        fallback=fallback,
        may_release=start.is_warm if start.has_estimates else None,
    )


def release_if_trapped(state: State, phase: Phase) -> State:
    """Have a release take the place of the first restoration after a warm start."""
    old = state.memory
    is_trapped = old.is_restoring & jnp.any(state.bound_multipliers != 0) & phase.may_release
    memory = old._replace(
        task=jnp.where(is_trapped, RELEASE, old.task),
        restoration=old.restoration._replace(size=old.restoration.size * ~is_trapped),
    )
    return state._replace(memory=memory)


class Subproblem(NamedTuple):
    """The equality-constrained subproblem of one step.

    Attributes:
        held: the variables that go straight to their `targets`, and the rows whose multipliers go to zero.
    """

    hessian: Sparse
    gradient: Array
    held: Array
    targets: Array


def _subproblem(problem: Problem, state: State, phase: Phase, hessian: Sparse) -> Subproblem:
    point, multipliers, x = state.point, state.multipliers, state.point.x
    gradient = problem.lagrangian_gradient(point, multipliers)
    is_fixed = state.memory.box.fixed[: problem.n]
    at_lower = phase.reached[LOWER] | ((x <= problem.lower) & (gradient > 0)) | is_fixed
    at_upper = phase.reached[UPPER] | ((x >= problem.upper) & (gradient < 0))
    # A row is active if its multiplier outweighs the distance to its limit, both as they are for a row of unit slope.
    slopes = point.row_sizes(jnp.ones_like(x))
    is_slack = slopes * jnp.maximum(slopes * multipliers, phase.margins) + point.constraints <= 0
    ordinary = Subproblem(
        hessian=hessian,
        gradient=gradient,
        held=jnp.append(at_lower | at_upper, is_slack & ~problem.is_equality),
        targets=jnp.where(at_lower, problem.lower, jnp.where(at_upper, problem.upper, x)),
    )
    if not problem.has_bounds or phase.may_release is None:
        return ordinary

    def release(_: Subproblem) -> Subproblem:
        """The shortest step that makes the move and keeps the equalities, whatever the inequalities say."""
        move = release_step(problem, x, state.bound_multipliers)
        identity = shifted(hessian * 0.0, jnp.ones((), x.dtype))
        assert isinstance(identity, Sparse)
        return Subproblem(
            hessian=identity,
            gradient=multipliers @ point.jacobian,
            held=jnp.append((move != 0) | is_fixed, ~problem.is_equality),
            targets=x + move,
        )

    return rarely(state.memory.task == RELEASE, release, ordinary)


class Solution(NamedTuple):
    """The `change` in x and the multipliers, the `error` that it removes, and whether it leads to a minimum."""

    change: Array
    error: Array
    is_minimum: Array


def _solve(state: State, subproblem: Subproblem) -> Solution:
    """The held entries' changes are known, so they move to the right side."""
    point, held = state.point, subproblem.held
    known = jnp.where(held, jnp.append(subproblem.targets - point.x, -state.multipliers), 0)
    system = kkt.System(subproblem.hessian, point.jacobian, diagonal=jnp.zeros_like(known))
    residual = jnp.append(subproblem.gradient, point.constraints)
    residual = when(jnp.any(known != 0), lambda old: old + system @ known, residual)
    residual = jnp.where(held, 0, residual)
    error = jnp.maximum(norm_inf(residual), norm_inf(known))

    system = system._replace(diagonal=jnp.where(held, kkt.HELD, system.diagonal))
    factorisation = kkt.factor(system, kkt.regularisation(system))
    share = LINEAR_ACCURACY * jnp.clip(error / SMALL_ERROR, SMALL_ERROR, 1)
    tolerance = jnp.maximum(share * jnp.minimum(error, 1), epsilon(error))
    change = jnp.where(held, known, kkt.solve(factorisation, -residual, tolerance))
    return Solution(change=change, error=error, is_minimum=factorisation.has_right_inertia)


def step(problem: Problem, state: State, phase: Phase, hessian: Sparse) -> tuple[State, Phase, Info]:
    """The rest of `state.memory` stays as it began, so that what follows a failure begins from the start again."""
    n, x, is_release = problem.n, state.point.x, state.memory.task == RELEASE
    subproblem = _subproblem(problem, state, phase, hessian)
    solution = _solve(state, subproblem)

    aim = jnp.where(subproblem.held[:n], subproblem.targets, x + solution.change[:n])
    move = problem.clip(aim) - x
    size = jnp.minimum(1, LONGEST_STEP / norm_inf(move / problem.sizes(x)))
    # A full step must land on its bounds exactly.
    point = problem.point(problem.clip(jnp.where(size < 1, x + size * move, aim)))
    # The KKT test finds the multiplier of a bound itself, where the point lies on it.
    moved = state._replace(
        point=point,
        multipliers=problem.with_right_signs(state.multipliers + size * solution.change[n:]),
        bound_multipliers=jnp.zeros_like(x),
    )

    halving = phase.halving.after(solution.error)
    converges = solution.is_minimum & (halving.slow_steps <= MOST_SLOW_STEPS)
    goes_on = point.is_finite & all_finite(solution.change) & (converges | is_release)
    given_up = state._replace(memory=state.memory._replace(task=phase.fallback), may_stop=solution.is_minimum)

    zero = jnp.zeros_like(size)
    phase = phase._replace(
        reached=jnp.stack([aim < problem.lower, aim > problem.upper]) & (size == 1),
        halving=halving,
        margins=jnp.zeros_like(phase.margins),
        may_release=None if phase.may_release is None else phase.may_release & ~is_release,
    )
    info = Info(
        step_size=jnp.where(goes_on, size, 0),
        penalty=zero,
        counts=Counts.none().plus(Counts(n_fun=1, n_grad=1, n_hess=1, n_qp=1)),
        record=record(state.memory._replace(barrier=zero)),
        status=jnp.int32(RUNNING),
        full_step=aim - x,
    )
    return choose(goes_on, moved, given_up), phase, info
