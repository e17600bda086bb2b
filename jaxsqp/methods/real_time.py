"""The real-time iteration: full SQP steps, each for a bounded amount of work. `control.Controller` uses it."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import shifted
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import search
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_curvature
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Point, Problem
from jaxsqp.qp import exchange
from jaxsqp.qp.interior import mehrotra
from jaxsqp.qp.interior.barrier import SIDES, Box, Interior, by_side
from jaxsqp.result import Status
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp

# The cost of violating a linearised constraint, beside the objective's slope and curvature.
PENALTY = 1e4
# The subproblem's first products of a gap and a dual are this share of its first residual.
CENTRING = 1e-2
# It counts as solved when its residuals and its products have fallen to this share.
ACCURACY = 1e-5
# The active-set method gets one in so many of the factorisations. Of eight, two solve 95% of the subproblems in the
# benchmarks' loops, and the other six are mostly enough for the interior-point method.
ACTIVE_SET_SHARE = 3
# When those are used up, its step is still taken if the error has fallen to this share.
ROUGH_ACCURACY = 1e-2
# No scaled variable moves further in one step, so that one wild measurement cannot wreck the plan.
LONGEST_STEP = 4.0
# A step to where a function is not finite is cut to this share, but only so often.
CUT, MOST_TRIALS = 0.25, 3
# The most corrections to the solution of a linear system.
MOST_REFINEMENTS = 1
# If the objective itself is not convex, this multiple of the identity is added, and then ten times more each time.
FIRST_SHIFT = 1e-2


class _Solution(NamedTuple):
    """That of the subproblem, after so many factorisations."""

    at: Interior
    has_step: Array
    convexified: Array
    iterations: Array


@dataclasses.dataclass(frozen=True)
class RealTime(Method):
    """SQP without a merit function, whose elastic subproblem gets at most `inner_iterations` factorisations.

    The first go to Newton's steps on the old active set, and the others, if need be, to an interior-point method.
    It needs a start near the solution. If the model's Hessian does not make the subproblem convex, the constraints'
    curvature is left out.
    """

    inner_iterations: int

    takes_lifted: ClassVar[bool] = True
    needs_sparse: ClassVar[bool] = True
    most_refinements: ClassVar[int] = 0
    finds_conflicts: ClassVar[bool] = False
    is_real_time: ClassVar[bool] = True

    def takes_hessians(self, model: Model) -> bool:
        return True

    def init(self, problem: Problem, start: Start) -> State:
        return State.at(start)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point = state.point
        penalties = jnp.full_like(point.constraints, min(PENALTY, 1 / resolution(point.x)))
        box = Box.of(problem.lower - point.x, problem.upper - point.x, problem.n_eq, penalties)
        hessian = problem.hessian(point.x, state.multipliers)
        scale = jnp.maximum(norm_inf(point.gradient), norm_inf(hessian.entries))
        scale = jnp.where(scale > 0, scale, 1)
        solution = self._subproblem(problem, state, box, hessian, scale)

        step = box.x(solution.at)
        found = search(
            problem,
            point,
            jnp.minimum(1, _longest_step(point, hessian) / norm_inf(step)),
            locate=lambda size: point.x + size * step,
            accept=lambda size, trial: jnp.bool_(True),
            revise=lambda size, trial: CUT * size,
            begin=solution.has_step,
            most_trials=MOST_TRIALS,
        )

        # Multipliers that only reflect the penalty would spoil the next Hessian.
        elastic = jnp.any(jnp.abs(box.y(solution.at)) > penalties / 2)
        multipliers = scale * problem.with_right_signs(box.y(solution.at))
        new = State(
            point=found.point,
            multipliers=jnp.where(elastic, state.multipliers, multipliers),
            bound_multipliers=jnp.where(elastic, state.bound_multipliers, scale * box.bound_multipliers(solution.at)),
        )
        info = Info(
            step_size=jnp.where(found.accepted, found.plan, 0),
            penalty=scale * PENALTY,
            counts=found.counts.plus(
                Counts(
                    n_hess=problem.functions.n_hess * (1 + solution.convexified), n_qp=1, n_inner=solution.iterations
                )
            ),
            record={"elastic": elastic, "convexified": solution.convexified, "inner_iterations": solution.iterations},
            status=found.status,
            curvature=objective_curvature(hessian, problem, state),
        )
        return new, info

    def _subproblem(self, problem: Problem, state: State, box: Box, hessian: Sparse, scale: Array) -> _Solution:
        """Solve it as far as the work allows, with its objective divided by `scale`."""
        point = state.point
        program = mehrotra.Quadratic(hessian * (1 / scale), point.gradient / scale, point.jacobian, point.constraints)
        start = _warm_start(problem, state, box, scale)
        residuals = program.residual(box, start)
        residual = jnp.maximum(norm_inf(residuals), epsilon(scale))
        # Two digits above rounding is as far as the residual can be relied on to fall.
        share = jnp.maximum(ACCURACY, 100 * epsilon(scale) / residual)
        # With less added to the rows, rounding in float32 would often spoil the inertia, which costs an iteration.
        added = jnp.where(box.is_variable, noise(scale), resolution(scale)).astype(scale.dtype)

        def from_inside(tried: _Solution) -> _Solution:
            product = CENTRING * jnp.minimum(residual, 1)
            goal = mehrotra.Errors(residual=share * residual, product=share * product)
            # The Gauss-Newton Hessian has none of the constraints' curvature to begin with.
            first_level = int(problem.functions.model.staged.split is not None)
            run = mehrotra.solve(
                program,
                box,
                mehrotra.centred(box, start, product),
                _Convexifying(problem, point, scale, added, goal),
                memory=jnp.int32(first_level),
                most_iterations=self.inner_iterations - tried.iterations,
                retries=True,
                refinements=MOST_REFINEMENTS,
            )
            return _Solution(
                at=run.at,
                has_step=run.steps > 0,
                convexified=run.memory > first_level,
                iterations=tried.iterations + run.iterations,
            )

        most_exchanges = self.inner_iterations // ACTIVE_SET_SHARE
        run = exchange.solve(program, box, start, residuals, added, share * residual, most_exchanges)
        is_solved = run.is_minimum & (run.error <= jnp.maximum(share, ROUGH_ACCURACY) * residual)
        tried = _Solution(at=run.at(box), has_step=is_solved, convexified=jnp.bool_(False), iterations=run.iterations)
        return when(~is_solved, from_inside, tried)


def _warm_start(problem: Problem, state: State, box: Box, scale: Array) -> Interior:
    """No step, with the state's multipliers and slacks. It may lie on its limits."""
    point = state.point
    values = box.for_rows(state.multipliers / scale)
    slacks = jnp.where((SIDES > 0) & ~problem.is_equality, -point.constraints, 0)
    duals = jnp.append(by_side(state.bound_multipliers / scale), jnp.maximum(slacks, 0), axis=1)
    return Interior(values, gaps=box.distances(values), duals=duals * box.present)


def _longest_step(point: Point, hessian: Sparse) -> Array:
    """A plan that is far from where the cost wants it may also move in proportion: to the far side of that point."""
    curvature = norm_inf(hessian.entries)
    to_minimum = jnp.where(curvature > 0, norm_inf(point.gradient) / curvature, 0)
    return LONGEST_STEP * (1 + 2 * to_minimum)


class _Convexifying(NamedTuple):
    """A `mehrotra.Strategy` that factorises once in an iteration. Its memory is a level of convexification.

    Each wrong inertia raises it. At 1 the Hessian is the objective's alone, and from 2 it is shifted too.
    """

    problem: Problem
    point: Point
    scale: Array
    added: Array
    goal: mehrotra.Errors

    def accuracy(self, at: Interior) -> mehrotra.Errors:
        return self.goal

    def factor(self, system: kkt.System, run: mehrotra.Run) -> tuple[kkt.Factorisation, Array]:
        factorisation = kkt.factor(system, self.added)
        return factorisation, run.memory + ~factorisation.has_right_inertia

    def convexify(self, run: mehrotra.Run) -> mehrotra.Run:
        def of_objective(_: Sparse) -> Sparse:
            hessian = self.problem.hessian(self.point.x, jnp.zeros_like(self.point.constraints)) * (1 / self.scale)
            shift = jnp.where(run.memory > 1, FIRST_SHIFT * 10.0 ** (run.memory - 2), 0)
            convex = shifted(hessian, shift.astype(self.scale.dtype))
            assert isinstance(convex, Sparse)
            return convex

        return run._replace(hessian=when(~run.factorisation.has_right_inertia, of_objective, run.hessian))


def ends_real_time_step(status: Array, n_iter: Array) -> Array:
    """Whether the solve did the work that it was allowed, so that its last iterate is the one to act on."""
    return (status == Status.MAX_ITER) | ((status == Status.MAX_TIME) & (n_iter > 0))
