"""The subproblem (QPS) with section 7's additions: the choices of B, and Powell's relaxation."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp import qp
from jaxsqp.arrays import choose, norm_inf, one_hot, pick, when
from jaxsqp.methods.hessians.base import HessianModel
from jaxsqp.methods.hessians.bfgs import BFGS
from jaxsqp.methods.hessians.exact import Exact
from jaxsqp.methods.papers.retries import is_usable, solve_with_retries
from jaxsqp.methods.state import Counts, State
from jaxsqp.methods.subproblem import linearise
from jaxsqp.model.problem import Problem
from jaxsqp.tolerances import epsilon

# Powell's ξ is found to within a tenth of itself, and counts as zero below this. That takes up to 16 solves,
# and an indefinite B takes one more.
MIN_RELAXATION = 1e-6
MAX_SOLVES = 17


@dataclasses.dataclass(frozen=True)
class ExactThenBFGS(BFGS):
    """The exact Hessian at the start, made positive definite for assumption B1, and then BFGS updates."""

    def matrix(self, problem: Problem, state: State, weight: Array | float = 1.0) -> tuple[Array, Counts]:
        assert state.hessian is not None

        def first(_: Array) -> Array:
            return positive_definite(Exact().matrix(problem, state, weight)[0])

        cold = state.hessian.updates == 0
        return when(cold, first, state.hessian.matrix), Counts(n_hess=cold)


HESSIANS: dict[str, HessianModel] = {"exact-then-bfgs": ExactThenBFGS(), "bfgs": BFGS(), "exact": Exact()}


def positive_definite(matrix: Array) -> Array:
    """The matrix plus a diagonal that is zero if it is safely definite: Gill and Murray's modified Cholesky."""
    n = len(matrix)
    diagonal = (matrix * jnp.eye(n, dtype=matrix.dtype)).sum(axis=1)
    bound = jnp.maximum(norm_inf(diagonal), norm_inf(matrix) / n + jnp.finfo(matrix.dtype).tiny)
    floors = epsilon(matrix) ** 0.5 * jnp.abs(diagonal)

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, added = carry
        row = pick(rest, index)
        pivot, column = pick(row, index), jnp.where(jnp.arange(n) > index, row, 0)
        raised = jnp.maximum(jnp.maximum(jnp.abs(pivot), pick(floors, index)), norm_inf(column) ** 2 / bound)
        # A variable without any curvature starts as it would from the identity.
        raised = jnp.where(raised > 0, raised, 1)
        return rest - jnp.outer(column, column / raised), jnp.where(one_hot(index, n), raised - pivot, added)

    _, added = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, (matrix, jnp.zeros_like(diagonal)))
    return matrix + added * jnp.eye(n, dtype=matrix.dtype)


class Direction(NamedTuple):
    """A Kuhn-Tucker point of (QPS).

    Attributes:
        share: Powell's ξ, the fraction of each violation that the step removes to first order.
        work: w of (5).
        restoring_step: see `Attempt`.
    """

    step: Array
    multipliers: Array
    bound_multipliers: Array
    working_set: Array
    usable: Array
    share: Array
    work: Array
    n_qp: Array
    restoring_step: Array


class Bracket(NamedTuple):
    """The ξ to try, between one that is consistent and one that is not, and the program's `radius`."""

    share: Array
    low: Array
    high: Array
    radius: Array


def find_direction(problem: Problem, state: State, hessian: Array) -> Direction:
    """Steps 5 and 6.

    Inconsistent constraints are relaxed as by Powell (1978): each violated one keeps the fraction ξ of
    its constant, for the largest ξ that has a solution. ξ = 0 always has one.

    The step may have any length. Only where B proves not to be positive definite, against assumption B1, is
    the program solved again with enough added curvature to keep the step about as long as x.
    """
    point = state.point
    program = linearise(problem, point, hessian)
    violated = problem.violations(point.constraints) > 0

    def relaxed(bracket: Bracket) -> qp.Program:
        constraints = jnp.where(violated, bracket.share, 1) * point.constraints
        return program._replace(constraints=constraints, radius=bracket.radius)

    def bisect(bracket: Bracket, solution: qp.Solution) -> tuple[Bracket, Array]:
        share, consistent = bracket.share, is_usable(solution)
        low, high = jnp.where(consistent, share, bracket.low), jnp.where(consistent, bracket.high, share)
        narrow = (low >= 0.9 * high) | (high < MIN_RELAXATION)
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 8)
        bisected = Bracket(jnp.where(narrow, low, middle), low, high, bracket.radius)
        indefinite = solution.convexified & jnp.isinf(bracket.radius)
        limited = bracket._replace(radius=norm_inf(problem.sizes(point.x)))
        return choose(indefinite, limited, bisected), indefinite | ~narrow | (share != low)

    one = jnp.ones_like(point.fun)
    first = Bracket(one, 0 * one, one, jnp.inf * one)
    solution, bracket, n_qp, restoring_step = solve_with_retries(problem, state, relaxed, first, bisect, MAX_SOLVES)

    # By (3a) and (3c), w is ⟨μ, g⟩. That form also holds where the QP has added curvature to B.
    step, multipliers, bound_multipliers = solution[:3]
    work = multipliers @ relaxed(bracket).constraints - bound_multipliers @ step
    # Departure: an exact Hessian may have ⟨d, Bd⟩ < 0, against B1. Where f rises, w must still exceed its slope.
    slope = point.gradient @ step
    work = jnp.where(slope > jnp.maximum(work, 0), 2 * slope, work)
    usable = is_usable(solution)
    return Direction(
        step, multipliers, bound_multipliers, solution.working_set, usable, bracket.share, work, n_qp, restoring_step
    )
