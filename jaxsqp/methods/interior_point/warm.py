"""The interior-point method's first phase from a warm start: Newton's method on a guess of the active set.

A barrier would first push the start away from its limits, and then need several iterations to come back. So this phase
holds the active limits as equalities, ignores the others, and revises that guess after each full step. It is the
primal-dual active-set method, which converges quadratically from nearby and may not converge at all from afar.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.backend.arrays import all_finite, choose, epsilon, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.methods.interior_point.memory import box_of, record
from jaxsqp.methods.subproblem import objective_curvature
from jaxsqp.model.problem import Problem
from jaxsqp.model.state import Counts, Info, Start, State
from jaxsqp.qp.barrier import SIDES
from jaxsqp.result import RUNNING

# The phase gives up after so many steps in a row that do not halve its least error.
MOST_SLOW_STEPS = 4
# No variable moves by more than so many times its size in one step.
LONGEST_STEP = 4.0


class Phase(NamedTuple):
    """The phase's own state.

    Attributes:
        reached: the lower and the upper bounds that the last step crossed, or that the warm start calls active.
        error: the least that has been reached by halving, and `slow_steps` the steps since.
        fallback: the task that follows if the phase gives up.
    """

    reached: Array
    error: Array
    slow_steps: Array
    fallback: Array


def begin(problem: Problem, start: Start, fallback: Array) -> Phase:
    gaps = SIDES * (start.point.x - jnp.stack([problem.lower, problem.upper]))
    reached = jnp.less(gaps, -SIDES * start.bound_multipliers)
    return Phase(reached, jnp.full_like(start.point.fun, jnp.inf), jnp.int32(0), fallback)


def step(problem: Problem, state: State, phase: Phase) -> tuple[State, Phase, Info]:
    """The rest of `state.memory` stays as it began, so that what follows a failure begins from the start again."""
    point, multipliers, n, eps = state.point, state.multipliers, problem.n, epsilon(state.point.x)
    x, gradient = point.x, problem.lagrangian_gradient(point, multipliers)
    at_lower = phase.reached[0] | ((x <= problem.lower) & (gradient > 0)) | box_of(problem).fixed[:n]
    at_upper = phase.reached[1] | ((x >= problem.upper) & (gradient < 0))
    bounded = jnp.where(at_lower, problem.lower, jnp.where(at_upper, problem.upper, x))
    slack = ~problem.is_equality & (multipliers + point.constraints <= 0)

    # A variable at a bound goes to it, and the multiplier of a slack row to zero. Newton's method moves the rest.
    held, known = jnp.append(at_lower | at_upper, slack), jnp.append(bounded - x, jnp.where(slack, -multipliers, 0))
    hessian, residual = problem.hessian(x, multipliers), jnp.append(gradient, point.constraints)
    system = kkt.System(hessian, point.jacobian, jnp.zeros_like(known))
    residual = jnp.where(held, 0, when(jnp.any(known != 0), lambda old: old + system @ known, residual))
    error = jnp.maximum(norm_inf(residual), norm_inf(known))
    system = system._replace(diagonal=jnp.where(held, kkt.HELD, system.diagonal))
    factorisation = kkt.factor(system, kkt.regularisation(system))
    tolerance = jnp.maximum(1e-5 * jnp.minimum(error, 1) * jnp.clip(1e3 * error, 1e-3, 1), eps)
    change = jnp.where(held, known, kkt.solve(factorisation, -residual, tolerance))

    aim = jnp.where(held[:n], bounded, x + change[:n])
    size = jnp.minimum(1, LONGEST_STEP / norm_inf((problem.clip(aim) - x) / jnp.maximum(1, jnp.abs(x))))
    new = problem.point(problem.clip(jnp.where(size < 1, x + size * (problem.clip(aim) - x), aim)))
    multipliers = multipliers + size * change[n:]
    multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))

    halved = error <= phase.error / 2
    slow_steps = jnp.where(halved, 0, phase.slow_steps + 1)
    # With the wrong inertia the step would lead to a saddle point or a maximum.
    going = (factorisation.surplus == 0) & new.is_finite & all_finite(change) & (slow_steps <= MOST_SLOW_STEPS)
    reached = jnp.stack([aim < problem.lower, aim > problem.upper]) & (size == 1)
    # The KKT test finds the multiplier of a bound itself, where the point lies on it.
    moved = state._replace(point=new, multipliers=multipliers, bound_multipliers=jnp.zeros_like(x))
    info = Info(
        jnp.where(going, size, 0),
        jnp.zeros_like(size),
        Counts().plus(Counts(n_fun=1, n_grad=1, n_hess=1, n_qp=1)),
        record(state.memory._replace(barrier=jnp.zeros_like(size)), jnp.zeros_like(size), jnp.int32(0)),
        jnp.int32(RUNNING),
        objective_curvature(hessian, state),
    )
    phase = Phase(reached, jnp.where(halved, error, phase.error), slow_steps, phase.fallback)
    given_up = state._replace(memory=state.memory._replace(task=phase.fallback), may_stop=factorisation.surplus == 0)
    return choose(going, moved, given_up), phase, info
