"""The quasi-Newton method of Garcia Palomares and Mangasarian."""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import all_finite, norm_inf, when
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, Trial, search
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.hessians.base import HessianModel, first_state
from jaxsqp.methods.hessians.exact import Exact
from jaxsqp.methods.hessians.finite_difference import FiniteDifference
from jaxsqp.methods.hessians.garcia_palomares import GarciaPalomares
from jaxsqp.methods.papers.infeasibility import rounding_along
from jaxsqp.methods.papers.retries import blank_result, is_usable
from jaxsqp.methods.state import Counts, HessianState, Info, Start, State
from jaxsqp.methods.subproblem import first_working_set, linearise
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import Status
from jaxsqp.tolerances import epsilon, vicinity
from jaxsqp.tracing import jnp, lax

# A step that moves no variable by more than this fraction of its size is exempt from the overshoot test.
SHORT_STEP = 1e-2
# A step of more radii than this comes from a nearly singular G, and its length says nothing of the constraints.
MOST_RADII = 1e3


class Memory(NamedTuple):
    """The last subproblem's working set, and whether any step has been taken."""

    working_set: Array
    has_moved: Array


class Attempt(NamedTuple):
    """The last solution of Q(z), and the safeguards for the next solve, if there is one.

    Attributes:
        limited, elastic: whether that has the `radius`, and the `penalty`, of the safeguarded program.
    """

    solution: qp.Solution
    limited: Array
    elastic: Array
    goes_on: Array
    counts: Counts


@dataclasses.dataclass(frozen=True)
class Frozen(HessianModel):
    """The warm start's matrix, or else the identity, at every iteration."""

    def init(self, problem: Problem, start: Start) -> HessianState:
        return first_state(start, jnp.eye(problem.n, dtype=start.point.x.dtype))


@dataclasses.dataclass(frozen=True)
class GarciaMangasarian(Method):
    """The local quasi-Newton method of Garcia Palomares and Mangasarian, with its heuristic step.

    Each iteration solves the quadratic subproblem, and halves its step until the largest violation
    is no greater than before. The objective need not fall, so convergence is only local.

    Attributes:
        hessian: the matrix G. `"garcia-palomares"` (the update of section 4) and
            `"finite-difference"` converge superlinearly, `"exact"` (Wilson's method) quadratically,
            and `"frozen"` (the warm start's matrix, or the identity) at best linearly.
        relaxation: the update's t, between 0 and 1.
        switch_length: ε₁, the length of step at which the update's second phase starts.
        spacing: the r of the finite difference θ = r‖∇L‖.
        violation_floor: the r of the heuristic step. A violation up to this is always accepted.
        overshoot: a long step is also halved if f ends far from the value that its gradients at the two ends predict,
            by this fraction of its first-order change. The paper has no such test, and `math.inf` removes it.

    References:
        U. M. Garcia Palomares and O. L. Mangasarian, Superlinearly convergent quasi-Newton algorithms
        for nonlinearly constrained optimization problems, Computer Sciences Technical Report 195,
        University of Wisconsin, 1974.

    Examples:
        >>> import jaxsqp
        >>> method = jaxsqp.GarciaMangasarian(hessian="finite-difference")
        >>> result = jaxsqp.minimize(lambda x: x[0], [-0.8, 0.5], ineq=lambda x: x @ x - 1, method=method)
        >>> print(result.success, f"{result.fun:.3f}")
        True -1.000
    """

    hessian: str = "garcia-palomares"
    relaxation: float = GarciaPalomares.relaxation
    switch_length: float = GarciaPalomares.switch_length
    spacing: float = FiniteDifference.spacing
    violation_floor: float = 0.1
    overshoot: float = 0.25

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, self._models)
        self.check_range("relaxation", 0, 1)
        self.check_range("switch_length", 0, closed=True)
        self.check_range("spacing", 0)
        self.check_range("violation_floor", 0)
        self.check_range("overshoot", 0, closed=True)

    @property
    def _models(self) -> dict[str, HessianModel]:
        return {
            "garcia-palomares": GarciaPalomares(self.relaxation, self.switch_length, first_curvature=1.0),
            "finite-difference": FiniteDifference(self.spacing),
            "exact": Exact(),
            "frozen": Frozen(),
        }

    def init(self, problem: Problem, start: Start) -> State:
        """Step 1."""
        return State.at(
            start,
            hessian=self._models[self.hessian].init(problem, start),
            memory=Memory(working_set=first_working_set(problem, start), has_moved=jnp.bool_(False)),
        )

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        """Step 2, then the step size and the update of section 4. Step 3 is the driver's KKT test."""
        point, model = state.point, self._models[self.hessian]
        matrix, counts = model.matrix(problem, state)
        program = _safeguarded_program(problem, point, matrix)
        solution, work = self._subproblem(problem, state, program)
        finite = all_finite(solution.step, solution.multipliers, solution.bound_multipliers)
        is_inconsistent = finite & solution.elastic & ~state.feasible
        least_violation = is_inconsistent & _violation_is_stationary(problem, program, solution.step)

        found = self._heuristic_step(problem, point, solution.step, finite & ~least_violation)
        # The paper's λ shortens the step in x alone, so u takes its whole step.
        # Departure: the multipliers of an elastic subproblem only reflect its penalty parameters, so they are not used.
        has_multipliers = finite & ~solution.elastic
        multipliers = jnp.where(has_multipliers, solution.multipliers, state.multipliers)
        bound_multipliers = jnp.where(has_multipliers, solution.bound_multipliers, state.bound_multipliers)
        stored = model.update(problem, state, found.point, multipliers)

        record = {
            "step_length": jnp.linalg.norm(solution.step * problem.scaling.x),
            "infeasibility": self._infeasibility(problem, point.constraints),
            "convexified": solution.convexified,
            "elastic": solution.elastic,
        }
        if stored is not None and isinstance(model, GarciaPalomares):
            record["second_phase"] = stored.memory.second_phase
        # Departure: the paper has no way to fail.
        # First derivatives cannot tell a minimum of the violation from a maximum, unless the iterates descended to it.
        zero_row = jnp.any((problem.violations(point.constraints) > 0) & (norm_inf(point.jacobian, axis=1) == 0))
        infeasible = least_violation & (state.memory.has_moved | ~zero_row)
        info = Info(
            step_size=jnp.where(found.accepted, found.plan, 0),
            penalty=jnp.zeros_like(point.fun),
            counts=counts.plus(found.counts).plus(work),
            record=record,
            status=jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), found.status),
            curvature=Curvature.of(matrix, problem, point.x) if model.measured else None,
        )
        new = State(
            point=found.point,
            multipliers=multipliers,
            bound_multipliers=bound_multipliers,
            hessian=stored,
            memory=Memory(
                working_set=jnp.sign(solution.working_set), has_moved=state.memory.has_moved | found.accepted
            ),
        )
        return new, info

    def _subproblem(self, problem: Problem, state: State, safeguarded: qp.Program) -> tuple[qp.Solution, Counts]:
        """Solve the paper's Q(z), and again with each safeguard that its solution shows to be needed."""
        point = state.point

        @jax.jit
        def solve(limited: Array, elastic: Array) -> qp.Solution:
            radius = jnp.where(limited, safeguarded.radius, jnp.inf)
            penalty = jnp.where(elastic, safeguarded.penalty, jnp.inf)
            return qp.solve(safeguarded._replace(radius=radius, penalty=penalty), state.memory.working_set)

        def attempt(last: Attempt) -> Attempt:
            solution = solve(last.limited, last.elastic)
            needs_radius = solution.convexified & ~last.limited
            is_consistent = ~last.elastic & is_usable(solution)

            # Huge multipliers mean a nearly inconsistent linearisation, or only a distant constraint.
            # The violation after the full step tells which.
            has_huge_multipliers = jnp.any(jnp.abs(solution.multipliers) > safeguarded.penalty)
            is_suspect = is_consistent & ~needs_radius & has_huge_multipliers
            after = when(is_suspect, lambda _: problem.values(point.x + solution.step)[1], point.constraints)
            allowed = self._infeasibility(problem, point.constraints) + rounding_along(point, solution.step)
            is_sound = is_consistent & jnp.all(problem.violations(after) <= allowed)

            needs_penalty = ~last.elastic & ~needs_radius & ~is_sound
            return Attempt(
                solution=solution,
                limited=last.limited | needs_radius | needs_penalty,
                elastic=last.elastic | needs_penalty,
                goes_on=needs_radius | needs_penalty,
                counts=last.counts.plus(Counts(n_fun=is_suspect, n_qp=1)),
            )

        no = jnp.bool_(False)
        first = Attempt(solution=blank_result(solve, no, no), limited=no, elastic=no, goes_on=~no, counts=Counts.none())
        last = lax.while_loop(lambda last: last.goes_on, attempt, first)
        return last.solution, last.counts

    def _infeasibility(self, problem: Problem, constraints: Array) -> Array:
        """r(x) = max(r, g¹(x), …, gᵐ(x)), in which an equality counts by its magnitude."""
        return jnp.maximum(self.violation_floor, norm_inf(problem.violations(constraints)))

    def _heuristic_step(self, problem: Problem, point: Point, step: Array, begin: Array) -> Outcome:
        """Halve λ until r(x + λd) ≤ r(x), and the step has not overshot."""
        limit = self._infeasibility(problem, point.constraints)

        def accept(_: Array, trial: Trial) -> Array:
            return self._infeasibility(problem, trial.constraints) <= limit

        return search(
            problem,
            point,
            jnp.ones_like(point.fun),
            locate=lambda size: point.x + size * step,
            accept=accept,
            revise=lambda size, _: size / 2,
            confirm=lambda _, new: ~_overshoots(problem, point, new, self.overshoot),
            begin=begin,
        )


def _overshoots(problem: Problem, old: Point, new: Point, fraction: float) -> Array:
    """Whether f ends far from the value that the trapezoid rule gives from its two gradients.

    Departure: the paper's step never looks at f, so it can pass over a minimum and end on a plateau, where
    the KKT test passes. The rule is exact for a quadratic f, and short steps are exempt, so the rates still hold.
    """
    step = new.x - old.x
    excess = new.fun - old.fun - (old.gradient + new.gradient) @ step / 2
    first_order_change = jnp.abs(old.gradient) @ jnp.abs(step)
    allowed = fraction * first_order_change + merit_rounding(old) + merit_rounding(new)
    is_long = jnp.any(jnp.abs(step) > SHORT_STEP * problem.sizes(old.x))
    return is_long & (jnp.abs(excess) > allowed)


def _safeguarded_program(problem: Problem, point: Point, matrix: Array) -> qp.Program:
    """Q(z), with two departures that give it a solution far from the problem's. Neither acts near a regular one.

    Where G is not positive definite along the active constraints, `radius` has curvature added.
    Where the linearised constraints are inconsistent, `penalty` lets them be violated at a large penalty.
    """
    eps, radius = epsilon(point.x), norm_inf(problem.sizes(point.x))
    # A multiplier is about the ratio of these slopes. A row that would take 100 radii to satisfy counts as steeper.
    objective_slope = jnp.maximum(norm_inf(point.gradient) + norm_inf(matrix) * radius, eps)
    row_slopes = jnp.maximum(norm_inf(point.jacobian, axis=1), 1e-2 * problem.violations(point.constraints) / radius)
    penalties = objective_slope / (_least_share(point.x) * jnp.maximum(row_slopes, eps))
    return linearise(problem, point, matrix)._replace(penalty=penalties, radius=radius)


def _least_share(like: Array) -> float:
    """The objective's weight beside the violation in an elastic subproblem, which can see no smaller change in that.

    The tenth leaves one more digit for the multipliers of a constraint that is only distant.
    """
    return vicinity(like) / 10


def _violation_is_stationary(problem: Problem, program: qp.Program, step: Array) -> Array:
    """Whether the step, over the length of one radius, leaves the weighted linearised violation as it is."""
    before = jnp.sum(program.penalty * problem.violations(program.constraints))
    after = jnp.sum(program.penalty * problem.violations(program.constraints + program.jacobian @ step))
    radii = jnp.clip(norm_inf(step) / program.radius, 1, MOST_RADII)
    return before - after <= _least_share(step) * before * radii
