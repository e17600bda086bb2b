"""Restarts and restoration, for papers that assume every subproblem and search succeeds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import all_finite, choose, norm_inf
from jaxsqp.methods.globalization.line_search import Outcome, search, vanishes
from jaxsqp.methods.papers.infeasibility import is_infeasible
from jaxsqp.methods.state import Counts, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import coarse, epsilon
from jaxsqp.tracing import jnp, lax

Setting = TypeVar("Setting")

# A method restarts after this many step sizes in a row below SHORT_STEP_SIZE.
MAX_SHORT_STEPS = 5
SHORT_STEP_SIZE = 1e-2
# Armijo's constant for a restoring step. Any value below 1 converges; a large one refuses steps that gain little.
ARMIJO = 0.1


class Attempt(NamedTuple):
    """The last subproblem that was solved, the setting that it came from, and how many were solved.

    Attributes:
        restoring_step: the step that minimises the linearised violation, if the last search failed.
    """

    solution: qp.Solution
    setting: Any
    n_qp: Array
    restoring_step: Array
    goes_on: Array


def solve_with_retries(
    problem: Problem,
    state: State,
    program: Callable[[Setting], qp.Program],
    setting: Setting,
    revise: Callable[[Setting, qp.Solution], tuple[Setting, Array]],
    most: int,
) -> Attempt:
    """Solve `program(setting)`, and again for as long as `revise` returns a new setting and True.

    `state.memory` must have a `working_set` and a `failures`. At an infeasible point where the last search
    failed, the program for the restoring step is solved first. The loop compiles the QP solver once for them all.
    """
    needs_restoring = state.memory.failures.last_failed & ~state.feasible

    @jax.jit
    def solve(setting: Setting, restoring: Array) -> qp.Solution:
        usual = program(setting)
        chosen = choose(restoring, _restoring_program(problem, state.point, usual), usual)
        return qp.solve(chosen, jnp.where(restoring, 0, state.memory.working_set))

    def attempt(last: Attempt) -> Attempt:
        restoring = needs_restoring & (last.n_qp == 0)
        solution = solve(last.setting, restoring)
        n_qp = last.n_qp + 1
        revised, is_revised = revise(last.setting, solution)
        is_revised &= ~restoring & (n_qp < most + needs_restoring)
        step = jnp.where(is_usable(solution), solution.step, jnp.nan)
        return Attempt(
            solution=solution,
            setting=choose(is_revised, revised, last.setting),
            n_qp=n_qp,
            restoring_step=jnp.where(restoring, step, last.restoring_step),
            goes_on=is_revised | restoring,
        )

    blank = blank_result(solve, setting, needs_restoring)
    first = Attempt(
        solution=blank, setting=setting, n_qp=jnp.int32(0), restoring_step=blank.step, goes_on=jnp.bool_(True)
    )
    return lax.while_loop(lambda last: last.goes_on, attempt, first)


def blank_result(solve: Callable[..., qp.Solution], *arguments: Any) -> qp.Solution:
    """Zeros in the shape of what `solve` returns, for a loop to start from. With `jax.jit`, it is traced only once."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *arguments))


def _restoring_program(problem: Problem, point: Point, program: qp.Program) -> qp.Program:
    """Minimise the linearised ℓ₁ violation, with a penalty at which the least significant slope gives a step of ‖x‖.

    That slope removes the share `coarse` of the violation over such a step. Below it, a search can tell nothing.
    """
    total = jnp.maximum(problem.violations(point.constraints).sum(), epsilon(point.x))
    return program._replace(
        hessian=jnp.eye(problem.n, dtype=point.x.dtype),
        gradient=jnp.zeros_like(point.x),
        constraints=point.constraints,
        penalty=norm_inf(problem.sizes(point.x)) ** 2 / (total * coarse(total)),
    )


def restore(problem: Problem, state: State, restoring_step: Array, wanted: Array) -> Outcome:
    """An Armijo search on the ℓ₁ violation along the restoring step, unless the violation is stationary."""
    point = state.point
    total = problem.violations(point.constraints).sum()
    predicted = total - problem.violations(point.constraints + point.jacobian @ restoring_step).sum()
    return search(
        problem,
        point,
        jnp.ones_like(total),
        locate=lambda size: point.x + size * restoring_step,
        accept=lambda size, trial: problem.violations(trial.constraints).sum() < total - ARMIJO * size * predicted,
        revise=lambda size, _: size / 2,
        begin=wanted & ~state.feasible & (predicted > coarse(total) * total),
    )


def is_worth_searching(step: Array, state: State) -> Array:
    """Whether the step is more than rounding, or changes a feasible x at all. A last digit can fail the KKT test."""
    corrects_rounding = state.feasible & jnp.any(state.point.x + step != state.point.x)
    return ~vanishes(step, state.point) | corrects_rounding


def is_usable(solution: qp.Solution) -> Array:
    """Whether the subproblem has a solution, and a finite one."""
    return solution.solved & all_finite(solution.step, solution.multipliers, solution.bound_multipliers)


class SearchFailures(NamedTuple):
    """Whether the last step found no new point, and how many steps in a row have been very short."""

    last_failed: Array
    short_steps: Array

    @classmethod
    def none(cls) -> "SearchFailures":
        return cls(last_failed=jnp.bool_(False), short_steps=jnp.int32(0))

    @property
    def restart(self) -> Array:
        """Whether the method should restart from this iterate."""
        return self.last_failed | (self.short_steps >= MAX_SHORT_STEPS)

    def after(self, found: Outcome, size: Array) -> "SearchFailures":
        """The same, one search later."""
        is_short = (size < SHORT_STEP_SIZE) & ~self.restart
        return SearchFailures(last_failed=~found.accepted, short_steps=jnp.where(is_short, self.short_steps + 1, 0))

    def status(
        self, problem: Problem, state: State, found: Outcome, restoring_step: Array, inconsistent: Array
    ) -> tuple[Array, Counts]:
        """RUNNING, unless this is the second step in a row to find no new point; and the evaluations spent.

        Args:
            problem: the problem.
            state: the iterate.
            found: the search from it.
            restoring_step: from `solve_with_retries`.
            inconsistent: whether the linearised constraints have no solution.
        """
        failed_twice = self.last_failed & ~found.accepted
        suspect = failed_twice & found.finite & ~state.feasible & all_finite(restoring_step)
        infeasible, n_fun = is_infeasible(problem, state, restoring_step, inconsistent, suspect)
        failure = jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), found.status)
        return jnp.where(failed_twice, failure, jnp.int32(RUNNING)), Counts(n_fun=n_fun)


def restarted_matrix(hessian: Array, restart: Array) -> Array:
    """The matrix for this step, which is the identity at a restart."""
    return jnp.where(restart, jnp.eye(len(hessian), dtype=hessian.dtype), hessian)


def with_matrix(state: State, hessian: Array) -> State:
    """The state whose next quasi-Newton update starts from this matrix, if it stores one."""
    return state._replace(hessian=state.hessian and state.hessian._replace(matrix=hessian))
