"""The interior-point method's first phase on a quadratic program: Mehrotra's iterations, with no line search.

If the program proves not to be convex, feasible and bounded, Algorithm A takes over from the start.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.interior_point.halving import Halving
from jaxsqp.methods.interior_point.memory import START, box_of, record
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.qp.interior import mehrotra
from jaxsqp.qp.interior.barrier import Box, Interior
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon, resolution, vicinity
from jaxsqp.tracing import jnp

# The phase gives up after so many slow steps that do not halve its error, or if that grows by the second factor.
MOST_SLOW_STEPS, DIVERGED = 30, 1e6
# Until the products are near zero, only a step shorter than this is slow.
SHORT_STEP = 0.2
# Huge multipliers that prove nothing so many times belong to a distant solution.
MOST_CLAIMS = 4
# They are offered only if they leave no feasible point within so many of the variables' sizes.
CLAIMED_DISTANCE = 100


class Phase(NamedTuple):
    """The program in the step from the start, and the iterate, which may lie outside the bounds.

    Attributes:
        origin, fun: x and f at the start.
        unit: what the program's objective has been divided by.
        added: the regularisation for the next factorisation.
        claims: how often the multipliers have been offered as a certificate.
    """

    program: mehrotra.Quadratic
    box: Box
    origin: Array
    fun: Array
    unit: Array
    at: Interior
    is_first: Array
    added: Array
    halving: Halving
    claims: Array

    @property
    def hessian(self) -> Sparse:
        """That of the problem."""
        return self.program.hessian * self.unit

    @property
    def is_converging(self) -> Array:
        """Whether it is still far from giving up."""
        return self.halving.slow_steps < MOST_SLOW_STEPS // 3

    @property
    def start(self) -> Point:
        return Point(
            x=self.origin,
            fun=self.fun,
            constraints=self.program.constraints,
            gradient=self.unit * self.program.gradient,
            jacobian=self.program.jacobian,
        )


def begin(problem: Problem, start: Start) -> Phase:
    point = start.point
    hessian = problem.hessian(point.x, jnp.zeros_like(point.constraints))
    # The start may lie near the objective's own minimum, where the slope says nothing of its size.
    unit = jnp.maximum(1, norm_inf(hessian.entries))
    box = box_of(problem, point.x)
    return Phase(
        program=mehrotra.Quadratic(hessian / unit, point.gradient / unit, point.jacobian, point.constraints),
        box=box,
        origin=point.x,
        fun=point.fun,
        unit=unit,
        at=mehrotra.origin(box),
        is_first=jnp.bool_(True),
        added=jnp.zeros_like(point.fun),
        halving=Halving.at_start(point.fun),
        claims=jnp.int32(0),
    )


def step(problem: Problem, state: State, phase: Phase) -> tuple[State, Phase, Info]:
    program, box = phase.program, phase.box
    residual = _residual(phase, state.point)
    errors = mehrotra.Errors.of(box, phase.at, residual)
    factorisation, added = kkt.factor_convex(program.system(box, phase.at), norm_inf(box.x(phase.at)), phase.added)
    at, size = mehrotra.advance(factorisation, box, phase.at, residual, phase.is_first, narrows_margin=True)
    point = problem.point(phase.origin + box.x(at))._replace(jacobian=program.jacobian)

    error = jnp.where(phase.is_first, jnp.inf, jnp.maximum(errors.residual, errors.product))
    halving = phase.halving.after(error, _slowness(size, errors.product))
    has_diverged = ~(error <= DIVERGED * jnp.maximum(phase.halving.error, 1))
    goes_on = (size > 0) & jnp.isfinite(point.fun) & (halving.slow_steps < MOST_SLOW_STEPS) & ~has_diverged
    # Where rounding has ended the progress, the line search would do no better.
    has_stalled = ~goes_on & (phase.halving.error <= resolution(error)) & state.feasible

    moved = state._replace(
        point=point,
        multipliers=phase.unit * box.y(at),
        bound_multipliers=phase.unit * box.bound_multipliers(at),
        may_stop=jnp.bool_(True),
        is_close=_has_small_gap(problem, point, phase.unit * jnp.sum(at.products)),
    )
    handed_over = state._replace(
        point=phase.start, memory=state.memory._replace(task=jnp.int32(START)), may_stop=jnp.bool_(False)
    )
    new = when(~goes_on, lambda _: choose(has_stalled, state, handed_over), moved)

    # On an infeasible program the multipliers grow without limit, along a Farkas certificate. The driver checks it.
    # They are worth a try once they outweigh the objective by over a third of the digits.
    are_huge = vicinity(error) * norm_inf(box.y(at)) > 10 * jnp.maximum(1, norm_inf(program.gradient))
    # As J'y + z = −∇f, they show that no point is feasible within y'c/‖∇f‖. A check is costly, so that must be far.
    over_sizes = jnp.abs(point.gradient) @ problem.sizes(point.x)
    reach_far = moved.multipliers @ point.constraints > CLAIMED_DISTANCE * over_sizes
    claims = goes_on & are_huge & reach_far & ~state.feasible & (phase.claims < MOST_CLAIMS)
    status = jnp.where(has_stalled, Status.STALLED, jnp.where(claims, Status.INFEASIBLE, RUNNING))

    info = Info(
        step_size=size * goes_on,
        penalty=jnp.zeros_like(size),
        counts=Counts.none().plus(Counts(n_fun=1, n_grad=1, n_qp=1)),
        record=record(state.memory._replace(barrier=phase.unit * errors.product)),
        status=status.astype(jnp.int32),
        full_step=(box.x(at) - box.x(phase.at)) / size,
    )
    phase = phase._replace(
        at=at,
        is_first=jnp.bool_(False),
        added=added,
        halving=halving,
        claims=phase.claims + claims,
    )
    return new, phase, info


def _residual(phase: Phase, point: Point) -> Array:
    """With the gradient of the problem itself, from the nearest point that was evaluated.

    The program's H is rounded. Its own gradient would lead to its own minimum, which may be far along a flat direction.
    """
    program, box, step = phase.program, phase.box, phase.box.x(phase.at)
    beyond = (phase.origin - point.x) + step
    gradient = point.gradient / phase.unit + box.y(phase.at) @ program.jacobian
    gradient = when(norm_inf(beyond) > 0, lambda near: near + program.hessian @ beyond, gradient)
    return box.residual(phase.at, gradient, program.constraints + program.jacobian @ step)


def _slowness(size: Array, product: Array) -> Array:
    """What a step that has not halved the error counts for: twice, once the products are lost in rounding."""
    is_slow = (size < SHORT_STEP) | (product <= resolution(product))
    return is_slow.astype(jnp.int32) + (product <= epsilon(product))


def _has_small_gap(problem: Problem, point: Point, duality_gap: Array) -> Array:
    """Every product may be small and their sum still large, and that is how far f may be from its least."""
    scale = jnp.maximum(jnp.abs(point.fun), jnp.minimum(1, 1 / problem.scaling.fun))
    return duality_gap <= resolution(scale) * scale
