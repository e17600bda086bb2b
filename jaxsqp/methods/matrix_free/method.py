"""One iteration: a model of the Hessian, the subproblem, the line search, and what they teach the next."""

import dataclasses
import numbers
from typing import ClassVar, NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome
from jaxsqp.methods.matrix_free.acceptance import Merit, search_along
from jaxsqp.methods.matrix_free.allowance import Allowance
from jaxsqp.methods.matrix_free.limited_memory import LimitedMemory
from jaxsqp.methods.matrix_free.newton import Newton
from jaxsqp.methods.matrix_free.penalty import is_least_violation, next_penalty
from jaxsqp.methods.matrix_free.projection import Limits
from jaxsqp.methods.matrix_free.subproblem import Solution, Subproblem
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_share
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import coarse
from jaxsqp.tracing import jnp

# The radius is at least this many times the last step, if all of that was taken.
GROWTH = 4.0
# A failed search is tried again with a shorter radius and a new model, but only so many times in a row.
MOST_FAILURES = 3
# So many steps may follow a pass of the KKT test. On the way to an asymptote they never become negligible.
MOST_REFINEMENTS = 10
# The most products that a solve can count, as an int32.
UNLIMITED = 2**31 - 1
# By the bound of Kuczyński and Woźniakowski (1992) for Lanczos's method, k products come within about (log n / k)² of
# the lowest eigenvalue, as a share of their range. A start that is already stationary is mostly a point of symmetry,
# such as zero, and often a saddle. It gets enough for a grid of some hundreds of points a side.
SADDLE_PRODUCTS_AT_START = 300


class Memory(NamedTuple):
    """What the method keeps.

    Attributes:
        radius: the longest step on a face, in the variables' sizes.
        gradient_size: see `Solution`.
        penalty: that of the subproblem. `merit_weight` is the merit function's, and never the larger.
        failures: how many searches in a row have found no point.
        is_cornered: whether the violation is stationary, so that only negative curvature can reduce it.
        refinements: how many steps in a row have begun at a point that passes the KKT test.
        is_near: whether the next step is not worth taking, if the point passes.
        saddle_products: how many the search for negative curvature may take.
        tol: the KKT test's.
    """

    hessian: Newton | LimitedMemory
    radius: Array
    gradient_size: Array
    penalty: Array
    merit_weight: Array
    failures: Array
    is_cornered: Array
    refinements: Array
    is_near: Array
    saddle_products: Array
    tol: Array
    allowance: Allowance


class _Attempt(NamedTuple):
    """A subproblem's solution, and the search along it. `size` is zero if that found no point."""

    limits: Limits
    metric: Array
    solution: Solution
    outcome: Outcome
    size: Array
    seeks_saddle: Array


@dataclasses.dataclass(frozen=True)
class MatrixFree(Method):
    """For bounds and at most 64 constraints, in memory that follows the number of variables.

    It is SQP, with gradient projection for its subproblems. It forms no Hessian, and does not look for sparsity.

    Attributes:
        hessian: `"exact"` takes Hessian-vector products by autodiff, for conjugate gradients. `"lbfgs"` uses
            limited-memory BFGS, and needs only gradients. `"auto"` is the first if JAX can take them, and otherwise
            the second.
        max_products: after about so many products with the exact Hessian, the solve ends with `MAX_ITER`.
        saddle_products: at most so many more look for negative curvature before it stops. They end sooner once they
            have shown that there is none. A start that is already stationary gets at least 300.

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
    max_products: int | None = None
    saddle_products: int = 10

    # The Jacobian is dense, and each projection takes m²n operations.
    most_constraints: ClassVar[int] = 64
    matrix_free: ClassVar[bool] = True
    may_rescale: ClassVar[bool] = True
    # The driver judges each variable by its own last change, which in one of thousands is always small by chance.
    most_refinements: ClassVar[int] = 0

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "exact", "lbfgs"))
        most = self.max_products
        if most is not None and not _is_count(most):
            raise ValueError(f"MatrixFree: max_products must be None or a positive Python integer, not {most!r}.")
        if not _is_count(most := self.saddle_products):
            raise ValueError(f"MatrixFree: saddle_products must be a positive Python integer, not {most!r}.")

    def init(self, problem: Problem, start: Start) -> State:
        point, one, none = start.point, jnp.ones_like(start.point.fun), jnp.int32(0)
        has_products = all(piece.function.has_second_derivatives for piece in problem.functions.model.pieces)
        is_exact = self.hessian == "exact" or (self.hessian == "auto" and has_products)
        products = min(self.max_products or UNLIMITED, UNLIMITED) if is_exact else UNLIMITED
        saddle_products = min(self.saddle_products, UNLIMITED)
        memory = Memory(
            hessian=(Newton if is_exact else LimitedMemory).at_start(point.x),
            radius=one,
            gradient_size=one,
            penalty=next_penalty(one, point, start.multipliers),
            merit_weight=0 * one,
            failures=none,
            is_cornered=jnp.bool_(False),
            refinements=none,
            is_near=jnp.bool_(False),
            saddle_products=jnp.int32(max(saddle_products, SADDLE_PRODUCTS_AT_START)),
            tol=start.tol * one,
            allowance=Allowance(jnp.int32(products), start.timer),
        )
        # Every active bound is met exactly, and there the KKT test finds its multiplier. A warm start that passes the
        # test is taken for the minimum that it was.
        no_estimates = jnp.zeros_like(point.x)
        return State(point, start.multipliers, bound_multipliers=no_estimates, memory=memory, may_stop=start.is_warm)

    def conflict(self, problem: Problem, state: State) -> Array:
        return state.multipliers / state.memory.penalty

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point, memory = state.point, state.memory
        hessian, is_exact = memory.hessian, isinstance(memory.hessian, Newton)
        seeks_saddle = ((state.is_settled & memory.is_near) | memory.is_cornered) & is_exact
        limits = Limits.at(problem, point, memory.penalty)
        radii = jnp.where(seeks_saddle, 1, memory.radius) * problem.sizes(point.x)
        if is_exact:
            quadratic, hessian = hessian.quadratic(
                problem, state, limits, radii, memory.tol, seeks_saddle, memory.saddle_products, memory.allowance
            )
        else:
            quadratic = hessian.quadratic()

        subproblem = Subproblem(point.gradient, quadratic, limits, radii, memory.allowance)
        solution = subproblem.solve(state.multipliers, memory.gradient_size)
        stays = seeks_saddle & ~(solution.is_cut_short & (solution.step @ solution.image < 0))
        merit = Merit.of(problem, point, limits, solution, memory.merit_weight)
        outcome = search_along(problem, state, limits, subproblem.weights, solution, merit, ~stays, seeks_saddle)
        size = jnp.where(outcome.accepted, outcome.plan.size, 0)

        attempt = _Attempt(limits, quadratic.metric, solution, outcome, size, seeks_saddle)
        new = _after(
            problem, state._replace(memory=memory._replace(hessian=hessian, merit_weight=merit.weight)), attempt
        )
        if is_exact:
            # A point is a minimum, of f or of the violation, only if no negative curvature leads away from it.
            may_stop, is_infeasible = seeks_saddle & ~outcome.accepted, memory.is_cornered & ~outcome.accepted
            products = solution.products + hessian.found.products - memory.hessian.found.products
        else:
            may_stop, is_infeasible, products = new.memory.is_near, new.memory.is_cornered, jnp.int32(0)
        allowance = memory.allowance._replace(products=memory.allowance.products - ~seeks_saddle * products)
        status = jnp.where(new.memory.failures >= MOST_FAILURES, outcome.status, RUNNING)
        status = jnp.where(allowance.products <= 0, Status.MAX_ITER, status)
        info = Info(
            step_size=size,
            penalty=merit.weight,
            counts=outcome.counts.plus(Counts(n_hess=products, n_qp=1)),
            record=_record(attempt, memory, products),
            status=jnp.where(is_infeasible, Status.INFEASIBLE, status),
            curvature=hessian.found.curvature.times(objective_share(state)) if is_exact else None,
            full_step=jnp.where(seeks_saddle, jnp.nan, solution.step),
        )
        has_moved = jnp.any(new.point.x != point.x)
        saddle_products = jnp.where(has_moved, min(self.saddle_products, UNLIMITED), memory.saddle_products)
        kept = new.memory._replace(allowance=allowance, saddle_products=saddle_products)
        return new._replace(may_stop=may_stop, memory=kept), info


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 1


def _record(attempt: _Attempt, memory: Memory, products: Array) -> dict[str, Array]:
    """With all of SQP's keys, so that code that reads them works with `method="auto"`."""
    return {
        "products": products,
        "convexified": attempt.solution.is_cut_short,
        "elastic": jnp.any(jnp.abs(attempt.solution.multipliers) >= memory.penalty),
        "corrections": jnp.any(attempt.outcome.plan.correction != 0).astype(jnp.int32),
        "restoring": jnp.bool_(False),
        "restarts": jnp.int32(0),
        "task": attempt.seeks_saddle.astype(jnp.int32),
        "radius": memory.radius,
    }


def _after(problem: Problem, state: State, attempt: _Attempt) -> State:
    """The state at the point that the search has found, or at the old one."""
    memory, old, new, y = state.memory, state.point, attempt.outcome.point, attempt.solution.multipliers
    before, after = problem.lagrangian_gradient(old, y), problem.lagrangian_gradient(new, y)
    is_elastic, penalty = jnp.any(jnp.abs(y) >= memory.penalty), next_penalty(memory.penalty, new, y)

    def is_least(_: Array) -> Array:
        return is_least_violation(problem, old, new, attempt.limits, y / memory.penalty)

    may_be_cornered = is_elastic & ~state.feasible & ~attempt.seeks_saddle
    has_another_try = attempt.seeks_saddle | (is_elastic & (penalty > memory.penalty))
    refinements = jnp.where(state.is_settled, memory.refinements + 1, 0)
    is_negligible = ~(_next_length(problem, old, attempt, before, after) > jnp.sqrt(memory.tol))
    return state._replace(
        point=new,
        multipliers=_multipliers(state, attempt, is_elastic, growth=penalty / memory.penalty),
        memory=memory._replace(
            hessian=_hessian(memory.hessian, old, attempt, before, after),
            radius=jnp.where(attempt.seeks_saddle, memory.radius, _radius(problem, state, attempt)),
            gradient_size=jnp.minimum(1, 2 * attempt.solution.gradient_size),
            penalty=penalty,
            failures=jnp.where(attempt.outcome.accepted, 0, memory.failures + ~has_another_try),
            is_cornered=when(may_be_cornered, is_least, may_be_cornered) if problem.m else may_be_cornered,
            refinements=refinements,
            is_near=is_negligible | (refinements >= MOST_REFINEMENTS),
        ),
    )


def _hessian(
    hessian: Newton | LimitedMemory, old: Point, attempt: _Attempt, before: Array, after: Array
) -> Newton | LimitedMemory:
    """What the gradients of L `before` and `after` the step teach it."""
    solution, limits, outcome = attempt.solution, attempt.limits, attempt.outcome
    if isinstance(hessian, LimitedMemory):
        return hessian.after(outcome.point.x - old.x, after - before, attempt.size * solution.image, outcome.accepted)
    error = jnp.where(limits.is_free(solution.step), after - before - solution.image, 0)
    share = _norm(error, attempt.metric) / _norm(limits.unblocked(before), attempt.metric)
    return hessian.after(jnp.where(attempt.size == 1, share, 1))


def _norm(gradient: Array, metric: Array) -> Array:
    return jnp.sqrt(gradient @ (gradient / metric))


def _next_length(problem: Problem, old: Point, attempt: _Attempt, before: Array, after: Array) -> Array:
    """An estimate for the next step, in the variables' sizes: this one's, times the share of ∇L that it has left."""
    is_free, new = attempt.limits.is_free(attempt.solution.step), attempt.outcome.point
    left = _norm(jnp.where(is_free, after, 0), attempt.metric) / _norm(attempt.limits.unblocked(before), attempt.metric)
    return jnp.minimum(left, 1) * norm_inf((new.x - old.x) / problem.local_sizes(new.x))


def _radius(problem: Problem, state: State, attempt: _Attempt) -> Array:
    """It follows the last size that the search has tried."""
    size = attempt.outcome.plan.size
    length = size * norm_inf(attempt.solution.step / problem.sizes(state.point.x))
    radius = jnp.where(size == 1, jnp.maximum(state.memory.radius, GROWTH * length), 2 * length)
    # Within a shorter one, even a wrong gradient would promise too little for f to refute.
    return jnp.fmax(radius, coarse(radius))


def _multipliers(state: State, attempt: _Attempt, is_elastic: Array, growth: Array) -> Array:
    """They move as far as x does. Without a step they are all that can improve, unless the point has passed."""
    old, new = state.multipliers, attempt.solution.multipliers
    size = jnp.where(attempt.outcome.accepted | attempt.seeks_saddle, attempt.size, 1)
    # One that is at the penalty will follow its `growth`, and the next Hessian must allow for that.
    return jnp.where(is_elastic, growth * new, jnp.where(size == 1, new, old + size * (new - old)))
