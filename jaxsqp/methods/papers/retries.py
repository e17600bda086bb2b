"""Restarts, restoration and the infeasibility test, for papers that assume every subproblem and search succeeds."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp import qp
from jaxsqp.arrays import all_finite, choose, norm_inf, one_hot, pick
from jaxsqp.methods.globalization.line_search import Outcome, search
from jaxsqp.methods.state import Counts, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon

Setting = TypeVar("Setting")

# A method restarts after this many step sizes in a row below SHORT_STEP_SIZE.
MAX_SHORT_STEPS = 5
SHORT_STEP_SIZE = 1e-2
# Before INFEASIBLE is reported, the constraints are probed at these distances, relative to the sizes,
# along each axis and along this many oblique directions.
PROBE_DISTANCES = (1e-1, -1e-1, 1e-3, -1e-3)
OBLIQUE_PROBES = 8


class Attempt(NamedTuple):
    """The last subproblem that was solved, the setting that it came from, and how many were solved.

    Attributes:
        restoring_step: the step that minimises the linearised violation, if the last search failed.
    """

    solution: qp.Solution
    setting: Any
    n_qp: Array
    restoring_step: Array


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

    def attempt(carry: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
        _, setting, n_qp, step = carry[0]
        restoring = needs_restoring & (n_qp == 0)
        solution = solve(setting, restoring)
        revised, again = revise(setting, solution)
        again &= ~restoring & (n_qp + 1 < most + needs_restoring)
        step = jnp.where(restoring, jnp.where(is_usable(solution), solution.step, jnp.nan), step)
        return Attempt(solution, choose(again, revised, setting), n_qp + 1, step), again | restoring

    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, setting, needs_restoring)
    )
    first = Attempt(blank, setting, jnp.int32(0), blank.step)
    return lax.while_loop(lambda carry: carry[1], attempt, (first, jnp.bool_(True)))[0]


def _restoring_program(problem: Problem, point: Point, program: qp.Program) -> qp.Program:
    """Minimise the linearised ℓ₁ violation, with a penalty at which the least significant slope gives a step of ‖x‖."""
    total = jnp.maximum(problem.violations(point.constraints).sum(), epsilon(point.x))
    return program._replace(
        hessian=jnp.eye(problem.n, dtype=point.x.dtype),
        gradient=jnp.zeros_like(point.x),
        constraints=point.constraints,
        penalty=norm_inf(problem.sizes(point.x)) ** 2 / (total * _least_decrease(point)),
    )


def _least_decrease(point: Point) -> float:
    """The relative decrease over a step of ‖x‖ below which the violation is stationary, as far as a search can tell."""
    return epsilon(point.x) ** 0.25


def restore(problem: Problem, state: State, restoring_step: Array, wanted: Array) -> Outcome:
    """An Armijo search on the ℓ₁ violation along the restoring step, unless the violation is stationary."""
    point = state.point
    total = problem.violations(point.constraints).sum()
    predicted = total - problem.violations(point.constraints + point.jacobian @ restoring_step).sum()
    return search(
        problem,
        point,
        jnp.ones_like(total),
        lambda size: point.x + size * restoring_step,
        lambda size, trial: problem.violations(trial.constraints).sum() < total - size * predicted / 10,
        lambda size, _: size / 2,
        begin=wanted & ~state.feasible & (predicted > _least_decrease(point) * total),
    )


def corrects_rounding(step: Array, state: State) -> Array:
    """Whether a step from a feasible point changes x at all. If x is large, its last digit can fail the KKT test."""
    return state.feasible & jnp.any(state.point.x + step != state.point.x)


def is_usable(solution: qp.Solution) -> Array:
    """Whether the subproblem has a solution, and a finite one."""
    return solution.solved & all_finite(solution.step, solution.multipliers, solution.bound_multipliers)


class SearchFailures(NamedTuple):
    """Whether the last step found no new point, and how many steps in a row have been very short."""

    last_failed: Array
    short_steps: Array

    @classmethod
    def none(cls) -> "SearchFailures":
        return cls(jnp.bool_(False), jnp.int32(0))

    @property
    def restart(self) -> Array:
        """Whether the method should restart from this iterate."""
        return self.last_failed | (self.short_steps >= MAX_SHORT_STEPS)

    def after(self, found: Outcome, size: Array) -> "SearchFailures":
        """The same, one search later."""
        return SearchFailures(
            ~found.accepted, jnp.where((size < SHORT_STEP_SIZE) & ~self.restart, self.short_steps + 1, 0)
        )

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
        infeasible, n_fun = _is_infeasible(problem, state, restoring_step, inconsistent, suspect)
        failure = jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), found.status)
        return jnp.where(failed_twice, failure, jnp.int32(RUNNING)), Counts(n_fun=n_fun)


def _is_infeasible(
    problem: Problem, state: State, restoring_step: Array, inconsistent: Array, suspect: Array
) -> tuple[Array, Array]:
    """Whether there is evidence that a `suspect` point has no feasible one near it, and the evaluations spent.

    An inconsistent linearisation is evidence only for convex constraints. For others the violation must be at
    a local minimum, which its slope cannot tell from a maximum or a saddle. Probes look for the difference.
    """
    if not problem.m:
        return jnp.bool_(False), jnp.int32(0)
    point = state.point
    now = problem.violations(point.constraints)
    left = problem.violations(point.constraints + point.jacobian @ restoring_step)
    conflicting = inconsistent & jnp.any(left > state.feasibility_tol + 4 * point.rounding)
    stationary = now.sum() - left.sum() <= _least_decrease(point) * now.sum()
    probes = _probe(problem, point, suspect & (conflicting | stationary))
    # A violated constraint that no probe changes may be on a plateau, of which nothing can be said.
    known = probes.changed | problem.is_linear | (now <= state.feasibility_tol)
    informative = known.all() | jnp.all(problem.lower == problem.upper)
    # A distant linear constraint also looks stationary, so consistent linear ones are never evidence.
    minimal = stationary & ~probes.reduced & (inconsistent | jnp.any(probes.nonlinear & (now > state.feasibility_tol)))
    evidence = (conflicting & ~probes.nonconvex) | minimal
    return suspect & informative & evidence, probes.tried


class Probes(NamedTuple):
    """What the constraints did at `tried` points around an iterate, beyond rounding.

    Attributes:
        reduced: whether the ℓ₁ violation fell at any of them.
        nonconvex: whether an inequality fell below its linearisation, or an equality differed from its own.
        changed: for each constraint, whether its value changed.
        nonlinear: for each constraint, whether it left its linearisation.
    """

    tried: Array
    reduced: Array
    nonconvex: Array
    changed: Array
    nonlinear: Array


def _probe(problem: Problem, point: Point, wanted: Array) -> Probes:
    """The directions are fixed, so a solve is repeatable. Oblique ones find descent at the saddle of 1 + xy."""
    x, n, total = point.x, problem.n, problem.violations(point.constraints).sum()
    oblique = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (OBLIQUE_PROBES, n)), x.dtype)
    distances = jnp.asarray(PROBE_DISTANCES, x.dtype)

    def probe(seen: Probes) -> Probes:
        line, turn = jnp.divmod(seen.tried, jnp.int32(len(distances)))
        direction = jnp.where(line < n, one_hot(line, n), pick(oblique, line - n))
        move = pick(distances, turn) * problem.sizes(x) * direction
        # At a bound the move is reversed. Clipping it would put an oblique probe on an axis.
        trial = problem.clip(jnp.where(problem.clip(x + move) == x, x - move, x + move))
        values = problem.values(trial)[1]
        error = values - point.constraints - point.jacobian @ (trial - x)
        noise = 4 * point._replace(x=jnp.abs(x) + jnp.abs(move)).rounding + 10 * epsilon(x) * jnp.abs(point.constraints)
        return Probes(
            seen.tried + 1,
            seen.reduced | (problem.violations(values).sum() < total - noise.sum()),
            seen.nonconvex | jnp.any(problem.violations(-error) > noise),
            seen.changed | (jnp.abs(values - point.constraints) > noise),
            seen.nonlinear | (jnp.abs(error) > noise),
        )

    none = jnp.zeros(problem.m, bool)
    first = Probes(jnp.int32(0), jnp.bool_(False), jnp.bool_(False), none, none)
    return lax.while_loop(lambda seen: wanted & (seen.tried < len(distances) * (n + OBLIQUE_PROBES)), probe, first)


def with_matrix(state: State, hessian: Array, restart: Array) -> tuple[State, Array]:
    """The matrix for this step, which is the identity at a restart, and the state that will update it."""
    hessian = jnp.where(restart, jnp.eye(len(hessian), dtype=hessian.dtype), hessian)
    return state._replace(hessian=state.hessian and state.hessian._replace(matrix=hessian)), hessian
