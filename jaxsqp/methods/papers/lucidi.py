"""Algorithm 3.1 of Lucidi: SQP steps, judged by an exact augmented Lagrangian."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import all_finite, choose, norm_inf, when
from jaxsqp.linalg.gram import Gram, factorise
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, Trial, search
from jaxsqp.methods.globalization.merit import ROUNDINGS, merit_rounding
from jaxsqp.methods.hessians.base import first_state
from jaxsqp.methods.hessians.bfgs import powell_update, secant_pair
from jaxsqp.methods.papers.exact_merit import exact_merit
from jaxsqp.methods.state import Counts, HessianState, Info, Start, State
from jaxsqp.methods.subproblem import linearise
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.products import slope_changes
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon, noise, resolution
from jaxsqp.tracing import jnp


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
        """Step 0."""
        hessian = first_state(start, self.curvature * jnp.eye(problem.n, dtype=start.point.x.dtype))
        needs_multipliers = norm_inf(start.multipliers) == 0
        memory = Memory(
            penalty=jnp.full_like(start.point.fun, self.penalty),
            needs_multipliers=needs_multipliers,
            cold=needs_multipliers & (hessian.updates == 0),
        )
        return State.at(
            start,
            hessian=hessian,
            memory=memory,
        )

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        assert state.hessian is not None
        point, stored = state.point, state.hessian

        # Step 1. It stops at Δx = 0, and the subproblem's multipliers are then the ones for the KKT test.
        line, solution = _subproblem(problem, state, stored.matrix)
        finite = all_finite(line.direction, line.defect)
        is_zero_step = finite & jnp.all(jnp.abs(line.direction) <= 2 * epsilon(point.x) * jnp.abs(point.x))
        multipliers = jnp.where(is_zero_step, solution.multipliers, line.multipliers)

        # Steps 2 to 5.
        found = self._search(problem, line, state.memory.penalty, begin=finite & ~is_zero_step)
        plan = found.plan
        size = jnp.where(found.accepted, plan.size, 0)

        # Step 6.
        multipliers = jnp.where(found.accepted, multipliers + size * plan.multiplier_step, multipliers)
        matrix = powell_update(stored.matrix, *secant_pair(problem, point, found.point, multipliers))
        cold = state.memory.cold & ~found.accepted
        new = State(
            point=found.point,
            multipliers=multipliers,
            bound_multipliers=state.bound_multipliers,
            hessian=HessianState(matrix=matrix, updates=stored.updates + found.accepted),
            memory=Memory(penalty=plan.penalty, needs_multipliers=jnp.bool_(False), cold=cold),
        )

        # Departure: under the paper's assumptions a search cannot fail. If one does, the method restarts
        # from this point, and gives up only if it has just done so.
        failed = ~found.accepted & ~(is_zero_step & state.feasible)
        restarted = self.init(problem, Start.cold(point))._replace(
            multipliers=state.multipliers, bound_multipliers=state.bound_multipliers
        )
        new = choose(failed, restarted, new)
        status = jnp.where(failed & state.memory.cold, found.status, RUNNING)
        status = jnp.where(~state.feasible & _is_inconsistent(problem, line), Status.INFEASIBLE, status)

        work = Counts(n_hess=plan.solves) if self.derivative == "autodiff" else Counts(n_grad=plan.solves)
        counts = found.counts.plus(work).plus(Counts(n_qp=1))
        record = _table_entries(problem, line) | {
            "merit": self._merit_at_start(line, plan),
            "slope": plan.slope,
            "multiplier_solves": plan.solves,
            "n_fun": jnp.asarray(counts.n_fun),
            "n_grad": jnp.asarray(counts.n_grad),
        }
        return new, Info(step_size=size, penalty=plan.penalty, counts=counts, record=record, status=status)

    def _merit_at_start(self, line: Line, plan: Plan) -> Array:
        """S(x, λ; c)."""
        point = line.point
        return exact_merit(point.fun, point.constraints, line.multipliers, line.defect, plan.penalty, self.eta)

    def _search(self, problem: Problem, line: Line, penalty: Array, begin: Array) -> Outcome:
        """Steps 2 to 5."""
        point = line.point
        no_defect = 0 * line.defect
        # The α at which the step is as long as x is large.
        unit_size = norm_inf(problem.sizes(point.x)) / norm_inf(line.direction)

        def steps_2_and_3(plan: Plan) -> Plan:
            """Δλ from (11), ∇h'∇h·Δλ = −∇h'∇ₓL − y(t); then c."""
            change = self._defect_change(problem, line, plan.spacing)
            # A change that is not finite is left out. A shorter t may yet find one.
            multiplier_step = -line.gram.solve(line.defect + jnp.where(all_finite(change), change, 0))
            penalty, slope = self._penalty_rule(line, multiplier_step, plan.penalty)
            return plan._replace(
                multiplier_step=multiplier_step,
                penalty=penalty,
                slope=slope,
                stale=jnp.bool_(False),
                solves=plan.solves + 1,
            )

        def multipliers(plan: Plan) -> Array:
            return line.multipliers + plan.size * plan.multiplier_step

        def rise(plan: Plan, trial: Trial | Point, defect: Array) -> Array:
            """S(x + αΔx, λ + αΔλ; c) − S(x, λ; c)."""
            at_trial = exact_merit(trial.fun, trial.constraints, multipliers(plan), defect, plan.penalty, self.eta)
            return at_trial - self._merit_at_start(line, plan)

        def step_4(plan: Plan, trial: Trial | Point, defect: Array) -> Array:
            """(14), up to the rounding of S. That cannot judge a step which is itself no more than noise."""
            rounding = merit_rounding(point, jnp.abs(line.multipliers) + plan.penalty * jnp.abs(point.constraints))
            defect_terms = jnp.abs(point.jacobian) @ jnp.abs(point.gradient)
            rounding += ROUNDINGS * epsilon(point.x) * self.eta * jnp.abs(line.defect) @ defect_terms
            decreases = rise(plan, trial, defect) <= self.armijo * plan.size * plan.slope + rounding
            return decreases | (unit_size > 1 / noise(point.x))

        def step_5(plan: Plan, trial: Trial) -> Plan:
            """α shrinks towards the minimum of the interpolating parabola, by a factor between δ₁ and δ₂."""
            above_tangent = rise(plan, trial, no_defect) - plan.size * plan.slope
            to_minimum = jnp.where(above_tangent > 0, -plan.size * plan.slope / (2 * above_tangent), 1)
            size = plan.size * jnp.clip(jnp.where(trial.finite, to_minimum, 0), self.least_shrink, self.most_shrink)
            stale = (size < self.respacing * plan.spacing) & (self.derivative == "finite-difference")
            return plan._replace(size=size, spacing=jnp.where(stale, size, plan.spacing), stale=stale)

        first = Plan(
            size=jnp.ones_like(penalty),
            spacing=jnp.minimum(self.spacing, resolution(point.x) * unit_size),
            multiplier_step=no_defect,
            penalty=penalty,
            slope=jnp.zeros_like(penalty),
            stale=jnp.bool_(True),
            solves=jnp.int32(0),
        )
        return search(
            problem,
            point,
            first,
            prepare=lambda plan: when(plan.stale, steps_2_and_3, plan),
            locate=lambda plan: point.x + plan.size * line.direction,
            # S is at least its value without the defect, so most refusals need no derivative.
            accept=lambda plan, trial: step_4(plan, trial, no_defect),
            confirm=lambda plan, new: step_4(plan, new, _defect(problem, new, multipliers(plan))),
            revise=step_5,
            begin=begin,
        )

    def _defect_change(self, problem: Problem, line: Line, t: Array) -> Array:
        """G'Δx, the derivative of ∇h'∇ₓL along Δx, or its estimate (10)."""
        point, scaling = line.point, problem.scaling
        if self.derivative == "finite-difference":
            # Only the derivatives are needed, so the functions are not evaluated again.
            neighbour = problem.point(point.x + t * line.direction, (point.fun, point.constraints))
            return (_defect(problem, neighbour, line.multipliers) - line.defect) / t
        of_gradient, of_jacobian = slope_changes(problem.functions, point.x * scaling.x, line.direction * scaling.x)
        change = scaling.scaled(point._replace(gradient=of_gradient, jacobian=of_jacobian))
        return change.jacobian @ line.gradient + point.jacobian @ problem.lagrangian_gradient(change, line.multipliers)

    def _penalty_rule(self, line: Line, multiplier_step: Array, c: Array) -> tuple[Array, Array]:
        """Step 3: c, raised by (13) unless it satisfies (12); and for that c the slope of (9),

        DS = ∇ₓL'Δx + h'Δλ − c‖h‖² − η‖∇h'∇ₓL‖².
        """
        gamma = self.descent
        violation = line.removable @ line.removable
        defect_term = self.eta * (line.defect @ line.defect)
        lagrangian_slope = line.gradient @ line.direction + line.point.constraints @ multiplier_step

        # Each inequality of (12) asks that c‖h‖² be at least some number.
        for_first = (gamma * line.curvature + 2 * lagrangian_slope) / (2 - gamma) - defect_term
        for_second = -2 * line.curvature - defect_term
        needed = jnp.maximum(for_first, for_second)
        raised = jnp.maximum(self.penalty_growth * c, needed / violation)
        # By Lemma 3.1, only rounding can break (12) where h = 0.
        is_violated = jnp.any(jnp.abs(line.removable) > line.point.rounding) & jnp.isfinite(raised)
        c = jnp.where((c * violation < needed) & is_violated, raised, c)
        return c, lagrangian_slope - c * violation - defect_term


def _defect(problem: Problem, point: Point, multipliers: Array) -> Array:
    """∇h'∇ₓL."""
    return point.jacobian @ problem.lagrangian_gradient(point, multipliers)


def _subproblem(problem: Problem, state: State, matrix: Array) -> tuple[Line, qp.Solution]:
    """Step 1: the program (6)–(7). And λ₁, as in section 6."""
    point = state.point
    # Departure: the paper assumes independent rows. Without them, (7) and (11) hold in the least-squares sense.
    gram = factorise(point.jacobian)
    removable = gram.project(point.constraints)
    independent_rows = point._replace(
        constraints=jnp.where(gram.independent, removable, 0), jacobian=gram.independent[:, None] * point.jacobian
    )
    solution = qp.solve(linearise(problem, independent_rows, matrix))

    takes_multipliers = state.memory.needs_multipliers & all_finite(solution.multipliers)
    multipliers = jnp.where(takes_multipliers, solution.multipliers, state.multipliers)
    gradient = problem.lagrangian_gradient(point, multipliers)
    line = Line(
        point=point,
        multipliers=multipliers,
        direction=solution.step,
        curvature=solution.step @ matrix @ solution.step,
        gradient=gradient,
        defect=point.jacobian @ gradient,
        removable=removable,
        gram=gram,
    )
    return line, solution


def _is_inconsistent(problem: Problem, line: Line) -> Array:
    """Whether the step is zero at a point where dependent constraints are inconsistent."""
    point, small = line.point, resolution(line.direction)
    is_stationary = norm_inf(line.direction) <= small * norm_inf(problem.sizes(point.x))
    is_irremovable = norm_inf(line.removable) < small * norm_inf(point.constraints)
    # Where a violated constraint has a zero gradient, its violation may also be at a maximum.
    has_slopes = jnp.all((point.row_sizes(jnp.ones_like(point.x)) > small) | (point.constraints == 0))
    return is_stationary & is_irremovable & has_slopes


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
