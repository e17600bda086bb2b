"""The interior-point method's first phase on a quadratic program: predictor-corrector steps, with no line search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.methods.interior_point.memory import START, box_of, record
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.qp.interior import mehrotra
from jaxsqp.qp.interior.barrier import Interior
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon

# The phase gives way to the line search after so many steps that do not halve its error, or if that grows so much.
# Until the products are near zero, only short steps count.
MOST_SLOW_STEPS, DIVERGED, SHORT_STEP = 30, 1e6, 0.2
# Huge multipliers that prove nothing so many times belong to a distant solution.
MOST_CLAIMS = 4


class Phase(NamedTuple):
    """The program in the step from the start, and the iterate, which may lie outside the bounds.

    Attributes:
        origin, fun: x and f at the start.
        unit: what the program's objective has been divided by.
        added: the regularisation for the next factorisation.
        error: the least that has been reached by halving, and `slow_steps` the steps since.
        claims: how often the multipliers have been offered as a certificate.
    """

    program: mehrotra.Quadratic
    origin: Array
    fun: Array
    unit: Array
    at: Interior
    first: Array
    added: Array
    error: Array
    slow_steps: Array
    claims: Array


def begin(problem: Problem, start: Start) -> Phase:
    point = start.point
    hessian = problem.hessian(point.x, jnp.zeros_like(point.constraints))
    # The start may lie near the objective's own minimum, where the slope says nothing of its size.
    unit = jnp.maximum(1, norm_inf(hessian.entries))
    program = mehrotra.Quadratic(hessian / unit, point.gradient / unit, point.jacobian, point.constraints)
    at = mehrotra.origin(box_of(problem, point.x))
    return Phase(
        program,
        point.x,
        point.fun,
        unit,
        at,
        jnp.bool_(True),
        jnp.zeros_like(point.fun),
        jnp.full_like(point.fun, jnp.inf),
        jnp.int32(0),
        jnp.int32(0),
    )


def step(problem: Problem, state: State, phase: Phase) -> tuple[State, Phase, Info]:
    """If the program proves not to be convex, feasible and bounded, the line search takes over from the start."""
    memory, program, box, eps = state.memory, phase.program, box_of(problem, phase.origin), epsilon(phase.fun)
    residual = program.residual(box, phase.at)
    system = kkt.System(program.hessian, program.jacobian, box.diagonal(phase.at))
    factorisation, added = kkt.factor_convex(system, norm_inf(phase.at.values[: box.n]), phase.added)
    at, size = mehrotra.predict_and_correct(factorisation, box, phase.at, residual, phase.first)
    point = problem.point(phase.origin + at.values[: box.n])._replace(jacobian=program.jacobian)

    drift, mean = box.distances(phase.at.values) - phase.at.gaps, box.mean_product(phase.at)
    error = jnp.where(phase.first, jnp.inf, jnp.maximum(jnp.maximum(norm_inf(residual), norm_inf(drift)), mean))
    halved = error <= phase.error / 2
    is_slow = (size < SHORT_STEP) | (mean <= eps**0.5)
    slow_steps = jnp.where(halved, 0, phase.slow_steps + is_slow + (mean <= eps))
    goes_on = (size > 0) & jnp.isfinite(point.fun) & (slow_steps < MOST_SLOW_STEPS)
    goes_on &= error <= DIVERGED * jnp.maximum(phase.error, 1)
    # Where rounding has ended the progress, the line search would do no better.
    stalled = ~goes_on & (phase.error <= eps**0.5) & state.feasible

    # Every product may be small and their sum still large, and that is how far the objective may be from its least.
    is_tight = phase.unit * jnp.sum(at.gaps * at.duals) <= eps**0.5 * jnp.maximum(
        jnp.abs(point.fun), jnp.minimum(1, 1 / problem.scaling.fun)
    )
    multipliers, of_bounds = phase.unit * at.values[box.n :], phase.unit * box.bound_multipliers(at)
    new = State(point, multipliers, of_bounds, None, memory, jnp.bool_(True), is_tight).judged_as(state)
    again = state._replace(
        point=Point(phase.origin, phase.fun, program.constraints, phase.unit * program.gradient, program.jacobian),
        memory=memory._replace(task=jnp.int32(START)),
        may_stop=jnp.bool_(False),
    )
    new = when(~goes_on, lambda _: choose(stalled, state, again), new)
    # On an infeasible program the multipliers grow without limit, along a Farkas certificate. The driver checks it.
    diverges = norm_inf(at.values[box.n :]) > eps**-0.4 * jnp.maximum(1, norm_inf(program.gradient))
    claims = goes_on & diverges & ~state.feasible & (phase.claims < MOST_CLAIMS)
    status = jnp.where(stalled, Status.STALLED, jnp.where(claims, Status.INFEASIBLE, RUNNING))
    phase = phase._replace(
        claims=phase.claims + claims,
        at=at,
        first=jnp.bool_(False),
        added=added,
        error=jnp.where(halved, error, phase.error),
        slow_steps=slow_steps,
    )
    info = Info(
        size * goes_on,
        jnp.zeros_like(size),
        Counts().plus(Counts(n_fun=1, n_grad=1, n_qp=1)),
        record(memory._replace(barrier=phase.unit * mean), jnp.zeros_like(mean), 0),
        status.astype(jnp.int32),
        Curvature.of(program.hessian, problem, point.x).times(phase.unit),
    )
    return new, phase, info
