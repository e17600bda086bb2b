"""The subproblem (QPS) with section 7's additions: the choices of B, and Powell's relaxation."""

import dataclasses
from typing import NamedTuple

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
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# Powell's ξ is found to within a tenth of itself, and counts as zero below this. That takes up to 16 solves,
# and an indefinite B takes one more.
MIN_RELAXATION = 1e-6
MAX_SOLVES = 17


@dataclasses.dataclass(frozen=True)
class ExactThenBFGS(BFGS):
    """The exact Hessian at the start, made positive definite for assumption B1, and then BFGS updates."""

    def matrix(self, problem: Problem, state: State, weight: Array | float = 1.0) -> tuple[Array, Counts]:
        assert state.hessian is not None

        def first(_stored: Array) -> Array:
            exact, _ = Exact().matrix(problem, state, weight)
            return positive_definite(exact)

        cold = state.hessian.updates == 0
        return when(cold, first, state.hessian.matrix), Counts(n_hess=cold)


HESSIANS: dict[str, HessianModel] = {"exact-then-bfgs": ExactThenBFGS(), "bfgs": BFGS(), "exact": Exact()}


class _Cholesky(NamedTuple):
    """The Schur complement that is still to be factorised, and what has been added to the diagonal."""

    remainder: Array
    added: Array


def positive_definite(matrix: Array) -> Array:
    """The matrix plus a diagonal that is zero if it is safely definite: Gill and Murray's modified Cholesky.

    A pivot c becomes max(|c|, δ, θ²/β²), where θ is the largest entry below it (Nocedal and Wright, 2006, section 3.4).
    """
    n = len(matrix)
    identity = jnp.eye(n, dtype=matrix.dtype)
    diagonal = (matrix * identity).sum(axis=1)
    beta_squared = jnp.maximum(norm_inf(diagonal), norm_inf(matrix) / n + jnp.finfo(matrix.dtype).tiny)
    deltas = resolution(matrix) * jnp.abs(diagonal)

    def eliminate(index: Array, old: _Cholesky) -> _Cholesky:
        row = pick(old.remainder, index)
        pivot = pick(row, index)
        below = jnp.where(jnp.arange(n) > index, row, 0)
        modified = jnp.maximum(jnp.maximum(jnp.abs(pivot), pick(deltas, index)), norm_inf(below) ** 2 / beta_squared)
        # A variable without any curvature starts as it would from the identity.
        modified = jnp.where(modified > 0, modified, 1)
        return _Cholesky(
            remainder=old.remainder - jnp.outer(below, below / modified),
            added=jnp.where(one_hot(index, n), modified - pivot, old.added),
        )

    start = _Cholesky(remainder=matrix, added=jnp.zeros_like(diagonal))
    return matrix + lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, start).added * identity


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
        """The next bracket, and whether to solve again. The last solve is at the consistent end."""
        is_consistent = is_usable(solution)
        low = jnp.where(is_consistent, bracket.share, bracket.low)
        high = jnp.where(is_consistent, bracket.high, bracket.share)
        is_narrow = (low >= 0.9 * high) | (high < MIN_RELAXATION)
        # Until a consistent share is known, dividing by 8 reaches the least in seven solves.
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 8)
        bisected = bracket._replace(share=jnp.where(is_narrow, low, middle), low=low, high=high)
        is_finished = is_narrow & (bracket.share == low)

        needs_radius = solution.convexified & jnp.isinf(bracket.radius)
        limited = bracket._replace(radius=norm_inf(problem.sizes(point.x)))
        return choose(needs_radius, limited, bisected), needs_radius | ~is_finished

    one = jnp.ones_like(point.fun)
    first = Bracket(share=one, low=0 * one, high=one, radius=jnp.inf * one)
    attempt = solve_with_retries(problem, state, relaxed, first, bisect, MAX_SOLVES)
    solution, bracket = attempt.solution, attempt.setting

    # Step 6. By (3a) and (3c), w is ⟨μ, g⟩. That form also holds where the QP has added curvature to B.
    work = solution.multipliers @ relaxed(bracket).constraints - solution.bound_multipliers @ solution.step
    # Departure: an exact Hessian may have ⟨d, Bd⟩ < 0, against B1. Where f rises, w must still exceed its slope.
    slope = point.gradient @ solution.step
    return Direction(
        step=solution.step,
        multipliers=solution.multipliers,
        bound_multipliers=solution.bound_multipliers,
        working_set=solution.working_set,
        usable=is_usable(solution),
        share=bracket.share,
        work=jnp.where(slope > jnp.maximum(work, 0), 2 * slope, work),
        n_qp=attempt.n_qp,
        restoring_step=attempt.restoring_step,
    )
