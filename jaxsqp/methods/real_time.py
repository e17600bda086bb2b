"""The real-time iteration: full SQP steps, each for a bounded amount of work. `control.Controller` uses it."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import shifted
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import search
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_curvature
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.qp.interior import mehrotra
from jaxsqp.qp.interior.barrier import SIDES, Box, Interior
from jaxsqp.tolerances import epsilon

# The cost of violating a linearised constraint, beside the objective's slope and curvature.
PENALTY = 1e4
# The subproblem's first products of a gap and a dual are this share of its first residual.
CENTRING = 1e-2
# It counts as solved when its residuals and its products have fallen to this share.
ACCURACY = 1e-5
# No scaled variable moves further in one step, so that one wild measurement cannot wreck the plan.
LONGEST_STEP = 4.0
# A step to where a function is not finite is cut, but only so often.
MOST_TRIALS = 3
# The most corrections to the solution of a linear system.
MOST_REFINEMENTS = 1
# If the objective itself is not convex, this multiple of the identity is added, and then ten times more each time.
FIRST_SHIFT = 1e-2


class Inner(NamedTuple):
    """The state of the subproblem's solver.

    Attributes:
        refusals: how many matrices have had the wrong inertia, and `refused` whether the last one had.
        error: the residuals, as a share of the first ones.
        work: the factorisations so far, and `steps` those that led to a step.
    """

    hessian: Sparse
    at: Interior
    residual: Array
    refusals: Array
    refused: Array
    error: Array
    work: Array
    steps: Array


@dataclasses.dataclass(frozen=True)
class RealTime(Method):
    """SQP without a merit function, whose elastic subproblem gets at most `inner_iterations` interior-point iterations.

    It needs a start near the solution. If the exact Hessian does not make the subproblem convex, the constraints'
    curvature is left out, as in the Gauss-Newton method.
    """

    inner_iterations: int

    needs_sparse: ClassVar[bool] = True
    most_refinements: ClassVar[int] = 0
    finds_conflicts: ClassVar[bool] = False
    is_real_time: ClassVar[bool] = True

    def takes_hessians(self, model: Model) -> bool:
        return True

    def init(self, problem: Problem, start: Start) -> State:
        return State(*start[:3])

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point, n = state.point, problem.n
        penalties = jnp.full_like(point.constraints, min(PENALTY, epsilon(point.x) ** -0.5))
        box = Box.of(problem.lower - point.x, problem.upper - point.x, problem.n_eq, penalties)
        hessian = problem.hessian(point.x, state.multipliers)
        scale = jnp.maximum(norm_inf(point.gradient), norm_inf(hessian.entries))
        scale = jnp.where(scale > 0, scale, 1)
        inner = self._subproblem(problem, state, box, hessian, scale)

        step, multipliers = inner.at.values[:n], inner.at.values[n:]
        # A plan that is far from where the cost wants it may also move in proportion: to the far side of that point.
        bending = norm_inf(hessian.entries)
        distance = 1 + jnp.where(bending > 0, 2 * norm_inf(point.gradient) / bending, 0)
        found = search(
            problem,
            point,
            jnp.minimum(1, LONGEST_STEP * distance / norm_inf(step)),
            locate=lambda size: point.x + size * step,
            accept=lambda size, trial: jnp.bool_(True),
            revise=lambda size, trial: size / 4,
            begin=inner.steps > 0,
            most_trials=MOST_TRIALS,
        )
        # Multipliers that only reflect the penalty would spoil the next Hessian.
        elastic = jnp.any(jnp.abs(multipliers) > penalties / 2)
        multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))
        estimates = choose(elastic, state[1:3], (scale * multipliers, scale * box.bound_multipliers(inner.at)))
        info = Info(
            jnp.where(found.accepted, found.plan, 0),
            scale * PENALTY,
            found.counts.plus(Counts(n_hess=1 + (inner.refusals > 0), n_qp=1, n_inner=inner.work)),
            {"elastic": elastic, "convexified": inner.refusals > 0, "inner_iterations": inner.work},
            found.status,
            objective_curvature(hessian, problem, state),
        )
        return State(found.point, *estimates), info

    def _subproblem(self, problem: Problem, state: State, box: Box, hessian: Sparse, scale: Array) -> Inner:
        """Solve it as far as the work allows, with its objective divided by `scale`."""
        point, eps, no = state.point, epsilon(scale), jnp.bool_(False)

        def program(hessian: Sparse) -> mehrotra.Quadratic:
            return mehrotra.Quadratic(hessian, point.gradient / scale, point.jacobian, point.constraints)

        hessian = hessian * (1 / scale)
        values = jnp.append(jnp.zeros_like(point.x), state.multipliers / scale)
        slacks = jnp.where((SIDES > 0) & ~problem.is_equality, -point.constraints, 0)
        duals = jnp.maximum(jnp.append(-SIDES * state.bound_multipliers / scale, slacks, axis=1), 0)
        at = Interior(values, box.distances(values), duals * box.present)
        first = jnp.maximum(norm_inf(program(hessian).residual(box, at)), eps)
        product = CENTRING * jnp.minimum(first, 1)
        at = mehrotra.centred(box, at, product)

        def convexified(old: Inner) -> Inner:
            own: Any = problem.hessian(point.x, jnp.zeros_like(state.multipliers)) * (1 / scale)
            own = shifted(
                own, jnp.where(old.refusals > 1, FIRST_SHIFT * 10.0 ** (old.refusals - 2), 0).astype(scale.dtype)
            )
            return old._replace(hessian=own, residual=program(own).residual(box, old.at))

        def iterate(old: Inner) -> Inner:
            old = when(old.refused, convexified, old)
            system = kkt.System(old.hessian, point.jacobian, box.diagonal(old.at))
            # With less added to the rows, rounding in float32 would often spoil the inertia, which costs an iteration.
            factorisation = kkt.factor(system, jnp.where(system.signs > 0, eps**0.75, eps**0.5).astype(scale.dtype))
            at, size = mehrotra.predict_and_correct(factorisation, box, old.at, old.residual, no, MOST_REFINEMENTS)
            residual, refused = program(old.hessian).residual(box, at), factorisation.surplus != 0
            error = jnp.maximum(norm_inf(residual), norm_inf(box.distances(at.values) - at.gaps)) / first
            error = jnp.where(refused, 1, (size > 0) * jnp.maximum(error, box.mean_product(at) / product))
            counts = old.work + 1, old.steps + (size > 0)
            return Inner(old.hessian, at, residual, old.refusals + refused, refused, error, *counts)

        def goes_on(inner: Inner) -> Array:
            return (inner.error > jnp.maximum(ACCURACY, 100 * eps / first)) & (inner.work < self.inner_iterations)

        zero, residual = jnp.int32(0), program(hessian).residual(box, at)
        start = Inner(hessian, at, residual, zero, no, jnp.full_like(first, jnp.inf), zero, zero)
        return lax.while_loop(goes_on, iterate, start)
