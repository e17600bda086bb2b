"""Newton's method on a guess of the active set: the first phase from a warm start, and the steps of `finish.py`.

A barrier would push a warm start away from its limits, and then need several iterations to come back. So this phase
holds the active limits as equalities, ignores the others, and revises that guess after each full step. It is the
primal-dual active-set method, which converges quadratically from nearby and may not converge at all from afar.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import all_finite, choose, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import shifted
from jaxsqp.methods.globalization.release import release_step
from jaxsqp.methods.interior_point.memory import RELEASE, box_of, record
from jaxsqp.methods.interior_point.start import is_warm
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_curvature
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior.barrier import SIDES
from jaxsqp.result import RUNNING
from jaxsqp.tolerances import epsilon

# The phase gives up after so many steps in a row that do not halve its least error.
MOST_SLOW_STEPS = 4
# No variable moves by more than so many times its size in one step.
LONGEST_STEP = 4.0


class Phase(NamedTuple):
    """The phase's own state.

    Attributes:
        reached: the lower and the upper bounds that the last step crossed, or that the warm start calls active.
        margin: a row this near to its limit counts as active in the next step, however small its multiplier.
        error: the least that has been reached by halving, and `slow_steps` the steps since.
        fallback: the task that follows if the phase gives up.
        may_release: whether the start was warm, and there has been no release yet. None if it is surely cold.
    """

    reached: Array
    margin: Array
    error: Array
    slow_steps: Array
    fallback: Array
    may_release: Array | None


def begin(problem: Problem, start: Start, fallback: Array) -> Phase:
    gaps = SIDES * (start.point.x - jnp.stack([problem.lower, problem.upper]))
    reached = jnp.less(gaps, -SIDES * start.bound_multipliers)
    return Phase(
        reached=reached,
        margin=jnp.zeros_like(start.point.fun),
        error=jnp.full_like(start.point.fun, jnp.inf),
        slow_steps=jnp.int32(0),
        fallback=fallback,
        may_release=is_warm(start) if start.has_estimates else None,
    )


def release_if_trapped(state: State, phase: Phase) -> State:
    """Have a release take the place of the first restoration after a warm start."""
    trapped = state.memory.restoration.is_on & jnp.any(state.bound_multipliers != 0) & phase.may_release
    old = state.memory
    restoration = old.restoration._replace(size=old.restoration.size * ~trapped)
    return state._replace(memory=old._replace(task=jnp.where(trapped, RELEASE, old.task), restoration=restoration))


class Guess(NamedTuple):
    """The equality-constrained subproblem of one step.

    Attributes:
        held: the variables that go straight to their `targets`, and the rows whose multipliers go to zero.
    """

    hessian: Any
    gradient: Array
    held: Array
    targets: Array


def _guess(problem: Problem, state: State, phase: Phase, hessian: Any) -> Guess:
    point, multipliers, x = state.point, state.multipliers, state.point.x
    gradient, fixed = problem.lagrangian_gradient(point, multipliers), box_of(problem).fixed[: problem.n]
    at_lower = phase.reached[0] | ((x <= problem.lower) & (gradient > 0)) | fixed
    at_upper = phase.reached[1] | ((x >= problem.upper) & (gradient < 0))
    targets = jnp.where(at_lower, problem.lower, jnp.where(at_upper, problem.upper, x))
    # A row is active if its multiplier outweighs the distance to its limit, both as they are for a row of unit slope.
    slopes = point.row_sizes(jnp.ones_like(x))
    slack = (slopes * jnp.maximum(slopes * multipliers, phase.margin) + point.constraints <= 0) & ~problem.is_equality

    def release(guess: Guess) -> Guess:
        """The shortest step that makes the move and keeps the equalities, whatever the inequalities say."""
        move = release_step(problem, x, state.bound_multipliers)
        held = jnp.append((move != 0) | fixed, ~problem.is_equality)
        identity = shifted(guess.hessian * 0.0, jnp.ones((), x.dtype))
        return Guess(identity, multipliers @ point.jacobian, held, x + move)

    guess = Guess(hessian, gradient, jnp.append(at_lower | at_upper, slack), targets)
    may_release = problem.has_bounds and phase.may_release is not None
    return when(state.memory.task == RELEASE, release, guess) if may_release else guess


def step(problem: Problem, state: State, phase: Phase, hessian: Any) -> tuple[State, Phase, Info]:
    """The rest of `state.memory` stays as it began, so that what follows a failure begins from the start again."""
    point, n, x, releasing = state.point, problem.n, state.point.x, state.memory.task == RELEASE
    hessian, gradient, held, targets = _guess(problem, state, phase, hessian)
    known = jnp.where(held, jnp.append(targets - x, -state.multipliers), 0)
    system, residual = (
        kkt.System(hessian, point.jacobian, jnp.zeros_like(known)),
        jnp.append(gradient, point.constraints),
    )
    residual = jnp.where(held, 0, when(jnp.any(known != 0), lambda old: old + system @ known, residual))
    error = jnp.maximum(norm_inf(residual), norm_inf(known))
    system = system._replace(diagonal=jnp.where(held, kkt.HELD, system.diagonal))
    factorisation = kkt.factor(system, kkt.regularisation(system))
    tolerance = jnp.maximum(1e-5 * jnp.minimum(error, 1) * jnp.clip(1e3 * error, 1e-3, 1), epsilon(x))
    change = jnp.where(held, known, kkt.solve(factorisation, -residual, tolerance))

    aim = jnp.where(held[:n], targets, x + change[:n])
    size = jnp.minimum(1, LONGEST_STEP / norm_inf((problem.clip(aim) - x) / problem.sizes(x)))
    new = problem.point(problem.clip(jnp.where(size < 1, x + size * (problem.clip(aim) - x), aim)))
    multipliers = state.multipliers + size * change[n:]
    multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))

    halved, zero = error <= phase.error / 2, jnp.zeros_like(size)
    slow_steps = jnp.where(halved, 0, phase.slow_steps + 1)
    # With the wrong inertia the step would lead to a saddle point or a maximum.
    going = (
        new.is_finite
        & all_finite(change)
        & (releasing | ((factorisation.surplus == 0) & (slow_steps <= MOST_SLOW_STEPS)))
    )
    phase = phase._replace(
        reached=jnp.stack([aim < problem.lower, aim > problem.upper]) & (size == 1),
        error=jnp.where(halved, error, phase.error),
        slow_steps=slow_steps,
        margin=zero,
        may_release=None if phase.may_release is None else phase.may_release & ~releasing,
    )
    # The KKT test finds the multiplier of a bound itself, where the point lies on it.
    moved = state._replace(point=new, multipliers=multipliers, bound_multipliers=jnp.zeros_like(x))
    given_up = state._replace(memory=state.memory._replace(task=phase.fallback), may_stop=factorisation.surplus == 0)
    info = Info(
        jnp.where(going, size, 0),
        zero,
        Counts().plus(Counts(n_fun=1, n_grad=1, n_hess=1, n_qp=1)),
        record(state.memory._replace(barrier=zero), zero, jnp.int32(0)),
        jnp.int32(RUNNING),
        objective_curvature(hessian, problem, state, ~releasing),
    )
    return choose(going, moved, given_up), phase, info
