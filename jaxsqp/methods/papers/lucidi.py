"""Algorithm 3.1 of Lucidi: SQP steps, judged by an exact augmented Lagrangian."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import all_finite, choose, norm_inf, when
from jaxsqp.linalg.gram import Gram, factorise
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, Trial, search
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.hessians.base import first_state
from jaxsqp.methods.hessians.bfgs import powell_update, secant_pair
from jaxsqp.methods.papers.exact_merit import exact_merit
from jaxsqp.methods.state import Counts, HessianState, Info, Start, State
from jaxsqp.methods.subproblem import linearise
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.products import slope_changes
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon


class Memory(NamedTuple):
    """c, whether λ is still to come from the subproblem, and whether no step has been taken since a cold start."""

    penalty: Array
    needs_multipliers: Array
    cold: Array


class Line(NamedTuple):
    """What step 1 fixes for the rest of an iteration.

    Attributes:
        direction: Δx.
        curvature: Δx'BΔx.
        gradient: ∇ₓL.
        defect: ∇h'∇ₓL, the residual of the least-squares equations for λ.
        removable: h, less any part that dependent rows of the Jacobian cannot remove.
    """

    point: Point
    multipliers: Array
    direction: Array
    curvature: Array
    gradient: Array
    defect: Array
    removable: Array
    gram: Gram


class Plan(NamedTuple):
    """What steps 2 to 5 may revise: α, t, Δλ, c and DS. It is `stale` until system (11) is solved for this t."""

    size: Array
    spacing: Array
    multiplier_step: Array
    penalty: Array
    slope: Array
    stale: Array
    solves: Array


@dataclasses.dataclass(frozen=True)
class Lucidi(Method):
    """Lucidi's recursive quadratic programming method, for equalities only.

    It takes quasi-Newton SQP steps in x, and searches along them and a matching step in λ on the smooth merit

        S(x, λ; c) = f + λ'h + c‖h‖²/2 + η‖∇h'∇ₓL‖²/2,

    which accepts full steps near a solution. The paper gives no values for the parameters.

    Attributes:
        derivative: how the change of ∇h'∇ₓL along the step is found. `"autodiff"` takes one second
            derivative along it. `"finite-difference"` is the paper's quotient (10), and takes none.
        eta: η > 0.
        penalty: the first c > 0.
        penalty_growth: ρ₁ ≥ 1, the least factor by which c is raised.
        descent: γ in (0, 1), how steep a descent c must secure.
        armijo: μ in (0, 1/2), the fraction of the predicted decrease that a step must achieve.
        least_shrink: δ₁ in (0, 1), the smallest factor on a refused step.
        most_shrink: δ₂ in [δ₁, 1), the largest.
        curvature: B₁ is this multiple of the identity.
        spacing: σ > 0, the largest t in the quotient (10). Below that, t moves x by √ε of its size.
        respacing: ρ₂ in (0, 1]. The quotient is taken again when the step falls below ρ₂t.

    Examples:
        >>> import jaxsqp
        >>> result = jaxsqp.minimize(lambda x: x[0] + x[1], [0.0, -1.0], eq=lambda x: x @ x - 2, method="lucidi")
        >>> print(result.success, f"{result.fun:.4f}", f"{result.multipliers.eq:.4f}")
        True -2.0000 0.5000

    References:
        S. Lucidi, Recursive quadratic programming algorithm that uses an exact augmented Lagrangian
        function, Algorithm 3.1.
    """

    takes_inequalities: ClassVar[bool] = False

    derivative: str = "autodiff"
    eta: float = 0.03
    penalty: float = 0.3
    penalty_growth: float = 2.0
    descent: float = 0.5
    armijo: float = 1e-4
    least_shrink: float = 0.1
    most_shrink: float = 0.5
    curvature: float = 1.0
    spacing: float = 0.01
    respacing: float = 1.0

    def __post_init__(self) -> None:
        check_choice("derivative", self.derivative, ("autodiff", "finite-difference"))
        for option in ("eta", "penalty", "penalty_growth", "curvature", "spacing", "respacing"):
            self.check_range(option, 0)
        for option in ("descent", "least_shrink", "most_shrink"):
            self.check_range(option, 0, 1)
        self.check_range("armijo", 0, 0.5)
        self.check_range("penalty_growth", 1, closed=True)
        self.check_range("most_shrink", self.least_shrink, 1, closed=True)
        self.check_range("respacing", 0, 1, closed=True)

    def init(self, problem: Problem, start: Start) -> State:
        model = first_state(start, self.curvature * jnp.eye(problem.n, dtype=start.point.x.dtype))
        unknown = norm_inf(start.multipliers) == 0
        memory = Memory(jnp.full_like(start.point.fun, self.penalty), unknown, unknown & (model.updates == 0))
        return State(start.point, start.multipliers, start.bound_multipliers, model, memory)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        assert state.hessian is not None
        point, (matrix, updates, _) = state.point, state.hessian
        line, solution = _subproblem(problem, state, matrix)
        finite = all_finite(line.direction, line.defect)
        # Step 1 stops at Δx = 0. The subproblem's multipliers are then the ones for the KKT test.
        zero_step = finite & jnp.all(jnp.abs(line.direction) <= 2 * epsilon(point.x) * jnp.abs(point.x))
        found, record = self._search(problem, line, state.memory.penalty, finite & ~zero_step)
        plan, size = found.plan, jnp.where(found.accepted, found.plan.size, 0)

        # Step 6.
        multipliers = jnp.where(zero_step, solution.multipliers, line.multipliers)
        multipliers = jnp.where(found.accepted, multipliers + size * plan.multiplier_step, multipliers)
        pair = secant_pair(problem, point, found.point, multipliers)
        model = HessianState(powell_update(matrix, *pair), updates + found.accepted)
        memory = Memory(plan.penalty, jnp.bool_(False), state.memory.cold & ~found.accepted)
        new = State(found.point, multipliers, state.bound_multipliers, model, memory)

        # Departure: under the paper's assumptions a search cannot fail. If one does, the method restarts
        # from this point, and gives up only if it has just done so.
        failed = ~found.accepted & ~(zero_step & state.feasible)
        restart = self.init(problem, Start(point, 0 * multipliers, state.bound_multipliers, None))
        new = choose(failed, restart._replace(multipliers=state.multipliers), new)
        status = jnp.where(failed & state.memory.cold, found.status, RUNNING)
        status = jnp.where(~state.feasible & _is_inconsistent(problem, line), Status.INFEASIBLE, status)

        work = Counts(n_hess=plan.solves) if self.derivative == "autodiff" else Counts(n_grad=plan.solves)
        counts = found.counts.plus(work).plus(Counts(n_qp=1))
        record |= _table_entries(problem, line)
        record |= {"n_fun": jnp.asarray(counts.n_fun), "n_grad": jnp.asarray(counts.n_grad)}
        return new, Info(size, plan.penalty, counts, record, status)

    def _search(self, problem: Problem, line: Line, penalty: Array, begin: Array) -> tuple[Outcome, dict[str, Array]]:
        """Steps 2 to 5."""
        point, eps = line.point, epsilon(line.direction)
        unit_length = norm_inf(problem.sizes(point.x)) / norm_inf(line.direction)

        def steps_2_and_3(plan: Plan) -> Plan:
            change = self._defect_change(problem, line, plan.spacing)
            # A change that is not finite is left out. A shorter t may yet find one.
            multiplier_step = -line.gram.solve(line.defect + jnp.where(all_finite(change), change, 0))  # (11)
            raised, slope = self._penalty_rule(line, multiplier_step, plan.penalty)
            return Plan(plan.size, plan.spacing, multiplier_step, raised, slope, jnp.bool_(False), plan.solves + 1)

        def multipliers(plan: Plan) -> Array:
            return line.multipliers + plan.size * plan.multiplier_step

        def merit(plan: Plan) -> Array:
            return exact_merit(point.fun, point.constraints, line.multipliers, line.defect, plan.penalty, self.eta)

        def rise(plan: Plan, trial: Trial | Point, defect: Array) -> Array:
            return exact_merit(trial.fun, trial.constraints, multipliers(plan), defect, plan.penalty, self.eta) - merit(
                plan
            )

        def step_4(plan: Plan, trial: Trial | Point, defect: Array) -> Array:
            noise = merit_rounding(point, jnp.abs(line.multipliers) + plan.penalty * jnp.abs(point.constraints))
            noise += 10 * eps * self.eta * jnp.abs(line.defect) @ (jnp.abs(point.jacobian) @ jnp.abs(point.gradient))
            return (rise(plan, trial, defect) <= self.armijo * plan.size * plan.slope + noise) | (
                unit_length > eps**-0.75
            )

        def step_5(plan: Plan, trial: Trial) -> Plan:
            above_tangent = rise(plan, trial, 0 * line.defect) - plan.size * plan.slope
            best = jnp.where(above_tangent > 0, -plan.size * plan.slope / (2 * above_tangent), 1)
            size = plan.size * jnp.clip(jnp.where(trial.finite, best, 0), self.least_shrink, self.most_shrink)
            stale = (size < self.respacing * plan.spacing) & (self.derivative == "finite-difference")
            return plan._replace(size=size, spacing=jnp.where(stale, size, plan.spacing), stale=stale)

        one, spacing = jnp.ones_like(penalty), jnp.minimum(self.spacing, eps**0.5 * unit_length)
        found = search(
            problem,
            point,
            Plan(one, spacing, 0 * line.defect, penalty, 0 * one, jnp.bool_(True), jnp.int32(0)),
            lambda plan: point.x + plan.size * line.direction,
            # S is at least its value without the defect, so most refusals need no derivative.
            lambda plan, trial: step_4(plan, trial, 0 * line.defect),
            step_5,
            prepare=lambda plan: when(plan.stale, steps_2_and_3, plan),
            confirm=lambda plan, new: step_4(plan, new, _defect(problem, new, multipliers(plan))),
            begin=begin,
        )
        plan = found.plan
        return found, {"merit": merit(plan), "slope": plan.slope, "multiplier_solves": plan.solves}

    def _defect_change(self, problem: Problem, line: Line, t: Array) -> Array:
        """G'Δx, the derivative of ∇h'∇ₓL along Δx, or its estimate (10)."""
        point, scaling = line.point, problem.scaling
        if self.derivative == "finite-difference":
            # Only the derivatives are needed, so the functions are not evaluated again.
            neighbour = problem.point(point.x + t * line.direction, (point.fun, point.constraints))
            return (_defect(problem, neighbour, line.multipliers) - line.defect) / t
        changes = slope_changes(problem.functions, point.x * scaling.x, line.direction * scaling.x)
        change = scaling.scaled(Point(*point[:3], *changes))
        return change.jacobian @ line.gradient + point.jacobian @ problem.lagrangian_gradient(change, line.multipliers)

    def _penalty_rule(self, line: Line, multiplier_step: Array, c: Array) -> tuple[Array, Array]:
        """Step 3: c, raised by (13) unless it satisfies (12), and the slope DS of (9) for that c."""
        gamma, violation, defect = self.descent, line.removable @ line.removable, self.eta * (line.defect @ line.defect)
        slope = line.gradient @ line.direction + line.point.constraints @ multiplier_step
        # Each inequality of (12) asks that c‖h‖² be at least some number.
        first = (gamma * line.curvature + 2 * slope) / (2 - gamma) - defect
        needed = jnp.maximum(first, -2 * line.curvature - defect)
        raised = jnp.maximum(self.penalty_growth * c, needed / violation)
        # By Lemma 3.1, only rounding can break (12) where h = 0.
        violated = jnp.any(jnp.abs(line.removable) > line.point.rounding) & jnp.isfinite(raised)
        c = jnp.where((c * violation < needed) & violated, raised, c)
        return c, slope - c * violation - defect


def _defect(problem: Problem, point: Point, multipliers: Array) -> Array:
    return point.jacobian @ problem.lagrangian_gradient(point, multipliers)


def _subproblem(problem: Problem, state: State, matrix: Array) -> tuple[Line, qp.Solution]:
    """Step 1, and λ₁ as in section 6."""
    point, gram = state.point, factorise(state.point.jacobian)
    # Departure: the paper assumes independent rows. Without them, (7) and (11) hold in the least-squares sense.
    removable, kept = gram.project(point.constraints), gram.independent
    reduced = point._replace(constraints=jnp.where(kept, removable, 0), jacobian=kept[:, None] * point.jacobian)
    solution = qp.solve(linearise(problem, reduced, matrix))
    adopt = state.memory.needs_multipliers & all_finite(solution.multipliers)
    multipliers, direction = jnp.where(adopt, solution.multipliers, state.multipliers), solution.step
    gradient = problem.lagrangian_gradient(point, multipliers)
    curvature = direction @ matrix @ direction
    return Line(
        point, multipliers, direction, curvature, gradient, point.jacobian @ gradient, removable, gram
    ), solution


def _is_inconsistent(problem: Problem, line: Line) -> Array:
    """Whether the step is zero at a point where dependent constraints are inconsistent."""
    point, small = line.point, epsilon(line.direction) ** 0.5
    stationary = norm_inf(line.direction) <= small * norm_inf(problem.sizes(point.x))
    # Where a violated constraint has a zero gradient, its violation may also be at a maximum.
    nonzero_rows = jnp.all((point.row_sizes(jnp.ones_like(point.x)) > small) | (point.constraints == 0))
    return stationary & nonzero_rows & (norm_inf(line.removable) < small * norm_inf(point.constraints))


def _table_entries(problem: Problem, line: Line) -> dict[str, Array]:
    """What section 6 reports, for the unscaled problem, and Δx'BΔx for the scaled one."""
    scaling, norm = problem.scaling, jnp.linalg.norm
    violation = norm(line.point.constraints * scaling.constraints)
    return {
        "stopping": jnp.hypot(norm(line.direction * scaling.x), violation),
        "constraint_norm": violation,
        "gradient_norm": norm(line.gradient * scaling.gradient),
        "multipliers": line.multipliers * scaling.multipliers,
        "curvature": line.curvature,
    }
