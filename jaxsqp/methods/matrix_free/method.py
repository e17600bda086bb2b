"""One iteration: a model of the Hessian, the subproblem, the line search, and what they teach the next."""

import dataclasses
import os
from typing import ClassVar, NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome
from jaxsqp.methods.matrix_free.acceptance import Merit, search_along
from jaxsqp.methods.matrix_free.limited_memory import LimitedMemory
from jaxsqp.methods.matrix_free.newton import Newton
from jaxsqp.methods.matrix_free.penalty import is_least_violation, next_penalty
from jaxsqp.methods.matrix_free.projection import Limits
from jaxsqp.methods.matrix_free.subproblem import Solution, Subproblem
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_share
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import coarse
from jaxsqp.tracing import jnp

# The radius is at least this many times the last step, if all of that was taken.
GROWTH = 4.0
# A failed search is tried again with a shorter radius and a new model, but only so many times in a row.
MOST_FAILURES = 3


class Memory(NamedTuple):
    """What the method keeps.

    Attributes:
        radius: the longest step on a face, in the variables' sizes.
        gradient_size: see `Solution`.
        penalty: that of the subproblem. `merit_weight` is the merit function's, and never the larger.
        failures: how many searches in a row have found no point.
        is_cornered: whether the violation is stationary, so that only negative curvature can reduce it.
    """

    hessian: Newton | LimitedMemory
    radius: Array
    gradient_size: Array
    penalty: Array
    merit_weight: Array
    failures: Array
    is_cornered: Array


@dataclasses.dataclass(frozen=True)
class MatrixFree(Method):
    """For bounds and at most 64 constraints, in memory that follows the number of variables.

    It is SQP with gradient projection for its subproblems. It forms no Hessian, and does not look for sparsity.

    Attributes:
        hessian: `"exact"` takes Hessian-vector products by autodiff, for conjugate gradients. `"lbfgs"` uses
            limited-memory BFGS, and needs only gradients. `"auto"` is the first if JAX can take them, and otherwise
            the second.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsqp
        >>> costs = jnp.linspace(0, 1, 10_000)
        >>> spread = lambda x: costs @ x + 1000 * x @ x
        >>> result = jaxsqp.minimize(spread, 0 * costs, eq=lambda x: x.sum() - 1, bounds=(0, 1), method="matrix-free")
        >>> print(result.success, f"{jnp.mean(result.x > 0):.2f}")
        True 0.63

    References:
        J. J. Moré and G. Toraldo, SIAM Journal on Optimization 1 (1991), 93–113.
    """

    hessian: str = "auto"

    # The Jacobian is dense, and each projection takes m²n operations.
    most_constraints: ClassVar[int] = 64
    matrix_free: ClassVar[bool] = True
    may_rescale: ClassVar[bool] = True
    most_refinements: ClassVar[int] = int(os.environ.get("REF", 1))

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "exact", "lbfgs"))

    def takes_products(self, model: Model) -> bool:
        """Whether its steps use the exact Hessian."""
        has_second_derivatives = all(piece.function.has_second_derivatives for piece in model.pieces)
        return self.hessian == "exact" or (self.hessian == "auto" and has_second_derivatives)

    def init(self, problem: Problem, start: Start) -> State:
        point, one = start.point, jnp.ones_like(start.point.fun)
        is_exact = self.takes_products(problem.functions.model)
        memory = Memory(
            hessian=Newton.at_start(point.x, start.tol * one) if is_exact else LimitedMemory.at_start(point.x),
            radius=one,
            gradient_size=one,
            penalty=next_penalty(one, point, start.multipliers),
            merit_weight=0 * one,
            failures=jnp.int32(0),
            is_cornered=jnp.bool_(False),
        )
        # Every bound that is active is met exactly, and there the KKT test finds its multiplier. A warm start that
        # passes the test is taken for the minimum that it was.
        no_estimates, may_stop = jnp.zeros_like(point.x), start.is_warm | (not is_exact)
        return State(point, start.multipliers, bound_multipliers=no_estimates, memory=memory, may_stop=may_stop)

    def conflict(self, problem: Problem, state: State) -> Array:
        return state.multipliers / state.memory.penalty

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point, memory = state.point, state.memory
        hessian, is_exact = memory.hessian, isinstance(memory.hessian, Newton)
        seeks_saddle = (state.is_settled | memory.is_cornered) & is_exact
        limits, sizes = Limits.at(problem, point, memory.penalty), problem.sizes(point.x)
        radii = jnp.where(seeks_saddle, 1, memory.radius) * sizes
        if is_exact:
            quadratic, hessian = hessian.quadratic(problem, state, limits, radii, seeks_saddle)
        else:
            quadratic = hessian.quadratic()

        subproblem = Subproblem(point.gradient, quadratic, limits, radii)
        solution = subproblem.solve(state.multipliers, memory.gradient_size)
        stays = seeks_saddle & ~(solution.is_cut_short & (solution.step @ solution.image < 0))
        merit = Merit.of(problem, point, limits, solution, memory.merit_weight)
        outcome = search_along(problem, state, limits, subproblem.weights, solution, merit, ~stays, seeks_saddle)
        size, y = jnp.where(outcome.accepted, outcome.plan.size, 0), solution.multipliers

        gradient = problem.lagrangian_gradient(point, y)
        change = problem.lagrangian_gradient(outcome.point, y) - gradient
        if is_exact:
            error = jnp.where(limits.is_free(solution.step), change - solution.image, 0)
            hessian = hessian.after(error, limits.unblocked(gradient), quadratic.metric, is_whole=size == 1)
        else:
            hessian = hessian.after(outcome.point.x - point.x, change, size * solution.image, outcome.accepted)

        new = _after(problem, state, limits, solution, outcome, seeks_saddle)
        new = new._replace(memory=new.memory._replace(hessian=hessian, merit_weight=merit.weight))
        # With the exact Hessian, a point is a minimum of the violation only if no negative curvature leads away.
        is_infeasible = memory.is_cornered & ~outcome.accepted if is_exact else new.memory.is_cornered
        status = jnp.where(new.memory.failures >= MOST_FAILURES, outcome.status, RUNNING)
        products = solution.products + hessian.found.products - memory.hessian.found.products if is_exact else 0
        info = Info(
            step_size=size,
            penalty=merit.weight,
            counts=outcome.counts.plus(Counts(n_hess=products, n_qp=1)),
            record={"convexified": solution.is_cut_short, "products": jnp.int32(products), "radius": memory.radius},
            status=jnp.where(is_infeasible, Status.INFEASIBLE, status),
            curvature=hessian.found.curvature.times(objective_share(state)) if is_exact else None,
            full_step=jnp.where(seeks_saddle, jnp.nan, solution.step),
        )
        return new._replace(may_stop=(seeks_saddle & ~outcome.accepted) | (not is_exact)), info


def _after(
    problem: Problem, state: State, limits: Limits, solution: Solution, outcome: Outcome, seeks_saddle: Array
) -> State:
    """The state with the new point, multipliers, radius and penalty."""
    memory, y, size = state.memory, solution.multipliers, outcome.plan.size
    length = size * norm_inf(solution.step / problem.sizes(state.point.x))
    radius = jnp.where(size == 1, jnp.maximum(memory.radius, GROWTH * length), 2 * length)
    # Within a shorter one, even a wrong gradient would promise too little for f to refute.
    radius = jnp.maximum(radius, coarse(radius))

    # A multiplier at the penalty will follow it, and the next Hessian must allow for that.
    is_elastic, penalty = jnp.any(jnp.abs(y) >= memory.penalty), next_penalty(memory.penalty, outcome.point, y)
    multipliers = jnp.where(outcome.accepted, state.multipliers + size * (y - state.multipliers), y)
    multipliers = jnp.where(is_elastic, y * (penalty / memory.penalty), multipliers)

    def is_least(_: Array) -> Array:
        return is_least_violation(problem, state.point, outcome.point, limits, y / memory.penalty)

    may_be_cornered = is_elastic & ~state.feasible & ~seeks_saddle
    has_failed = ~seeks_saddle & ~(is_elastic & (penalty > memory.penalty))
    new = state._replace(
        point=outcome.point,
        multipliers=multipliers,
        memory=memory._replace(
            radius=jnp.where(seeks_saddle, memory.radius, radius),
            gradient_size=jnp.minimum(1, 2 * solution.gradient_size),
            penalty=penalty,
            failures=jnp.where(outcome.accepted, 0, memory.failures + has_failed),
            is_cornered=when(may_be_cornered, is_least, may_be_cornered) if problem.m else may_be_cornered,
        ),
    )
    # The point has passed the KKT test with the multipliers that it had.
    keeps = seeks_saddle & ~outcome.accepted & ~is_elastic
    return new._replace(multipliers=jnp.where(keeps, state.multipliers, new.multipliers))
