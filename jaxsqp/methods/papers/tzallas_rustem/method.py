"""Algorithm 1: the options, the switch among the merit functions, and the search."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import choose, norm_inf
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, Trial, search
from jaxsqp.methods.papers.retries import SearchFailures, is_worth_searching, restarted_matrix, restore, with_matrix
from jaxsqp.methods.papers.tzallas_rustem.merits import LargestViolation, Line, Multipliers, Residual, SquaredViolation
from jaxsqp.methods.papers.tzallas_rustem.subproblem import HESSIANS, find_direction
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import first_working_set
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tracing import jnp

PENALTY_RULES = ("tables", "printed")
# The paper's t, which says whether Φ₁, Φ₂ or Φ₃ judges a step. A restoration step has none of them.
RESTORATION, LARGEST_VIOLATION, SQUARED_VIOLATION, RESIDUAL = range(4)
# A search on Φ₃ is given up below this α.
SHORTEST_RESIDUAL_STEP = 1e-3


class Memory(NamedTuple):
    """What one iteration leaves to the next. `penalty` is σ and `offsets` is π."""

    penalty: Array
    offsets: Array
    working_set: Array
    failures: SearchFailures


class Plan(NamedTuple):
    """The next trial: its α, and the t and σ by which it is judged."""

    size: Array
    merit: Array
    penalty: Array


@dataclasses.dataclass(frozen=True)
class TzallasRustem(Method):
    """SQP that chooses, at each step, which of three merit functions judges its Armijo search.

    With w = ⟨d, Bd⟩ + ⟨d, ∇f⟩, a long step with w > 0 is judged by the ℓ∞ penalty function Φ₁, a
    short one with w > 0 from a nearly feasible point by the squared KKT residual Φ₃, and any other
    by the ℓ₂ penalty function Φ₂. Lengths and penalties are those of the scaled problem.

    G. Tzallas-Regas and B. Rustem, "Switching stepsize strategies for SQP" (2010), Algorithm 1 and section 7.

    Attributes:
        hessian: `"exact-then-bfgs"` starts Powell's BFGS update from the exact Hessian, `"bfgs"`
            starts it from the identity, and `"exact"` uses the exact Hessian throughout.
        penalty_rule: σ for Φ₁. `"tables"` is 1 + Σ|μ|, which the paper's results show; `"printed"`
            is max(1.1, √(m/ε_g))·Σ|μ|, which its step 10 prints.
        penalty: σ₀.
        penalty_increment: δ, the least rise in σ for Φ₂.
        penalty_limit: ε_μ. Where Φ₁ would need a larger σ, Φ₂ is used.
        small_step: ε_d, the limit on ‖d‖ for a short step.
        small_violation: ε_g, the limit on ‖violations‖² for a nearly feasible point.
        backtrack: θ, the factor by which a refused step shrinks.
        decrease: c, the fraction of the predicted decrease that a step must achieve.

    Examples:
        >>> import jaxsqp
        >>> result = jaxsqp.minimize(lambda x: x.sum(), [1.0, 0.0], ineq=lambda x: x @ x - 2, method="tzallas-rustem")
        >>> print(result.success, f"{result.fun:.3f}")
        True -2.000
    """

    hessian: str = "exact-then-bfgs"
    penalty_rule: str = "tables"
    penalty: float = 1.0
    penalty_increment: float = 1.0
    penalty_limit: float = 1e6
    small_step: float = 1e-6
    small_violation: float = 1e-6
    backtrack: float = 0.5
    decrease: float = 1e-4

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, HESSIANS)
        check_choice("penalty_rule", self.penalty_rule, PENALTY_RULES)
        for option in ("penalty", "penalty_increment", "penalty_limit"):
            self.check_range(option, 0)
        for option in ("small_step", "small_violation", "backtrack"):
            self.check_range(option, 0, 1)
        self.check_range("decrease", 0, 0.5)

    def init(self, problem: Problem, start: Start) -> State:
        """Steps 1 to 3."""
        point = start.point
        memory = Memory(
            penalty=jnp.full_like(point.fun, self.penalty),
            offsets=jnp.where(problem.is_equality, 0, jnp.maximum(-self.penalty * point.constraints, 0)),
            working_set=first_working_set(problem, start),
            failures=SearchFailures.none(),
        )
        return State.at(
            start,
            hessian=HESSIANS[self.hessian].init(problem, start),
            memory=memory,
        )

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point, memory, model = state.point, state.memory, HESSIANS[self.hessian]
        hessian, counts = model.matrix(problem, state)
        # Departure: after a failed search or a run of very short steps, B is the identity and σ is σ₀.
        restart = memory.failures.restart
        memory = choose(restart, memory._replace(penalty=self.penalty, offsets=0 * memory.offsets), memory)
        hessian = restarted_matrix(hessian, restart)
        state = with_matrix(state._replace(memory=memory), hessian)

        # Steps 5 and 6, 7 to 27, and 28 to 36.
        direction = find_direction(problem, state, hessian)
        line = Line(problem=problem, state=state, direction=direction)
        found = self._search(line, self._switch(line))
        plan = found.plan

        # μₖ₊₁, σₖ₊₁ and πₖ₊₁. Only Φ₃ shortens the step in μ.
        of_subproblem = choose(direction.usable, line.multipliers(1.0), Multipliers.of(state))
        multipliers = choose(found.accepted & (plan.merit == RESIDUAL), line.multipliers(plan.size), of_subproblem)
        penalty = jnp.where(direction.usable, plan.penalty, memory.penalty)
        next_memory = Memory(
            penalty=penalty,
            offsets=SquaredViolation(line, penalty, memory.offsets).offsets_at(found.point),
            working_set=jnp.where(direction.usable, direction.working_set, 0),
            failures=memory.failures.after(found, plan.size),
        )

        # Step 37. As in Powell's update, the multipliers are the subproblem's, whatever t and α are.
        stored = model.update(problem, state, found.point, of_subproblem.rows)

        # Departure: Powell's relaxation needs a step that reduces every violation. Where there is none, one that
        # reduces their sum either lets the method continue, or leads to a point where infeasibility can be judged.
        failed_twice = memory.failures.last_failed & ~found.accepted & found.finite
        restored = restore(problem, state, direction.restoring_step, wanted=failed_twice)
        size = jnp.where(restored.accepted, restored.plan, jnp.where(found.accepted, plan.size, 0))
        found = found._replace(
            point=choose(restored.accepted, restored.point, found.point),
            accepted=found.accepted | restored.accepted,
            counts=found.counts.plus(restored.counts),
        )
        new = State(
            point=found.point,
            multipliers=multipliers.rows,
            bound_multipliers=multipliers.bounds,
            hessian=stored,
            memory=next_memory,
        )

        violation = norm_inf(problem.violations(point.constraints))
        record = {
            "merit": jnp.where(restored.accepted, RESTORATION, plan.merit),
            "work": direction.work,
            "direction_norm": jnp.linalg.norm(direction.step),
            # Section 7 divides by max(x, 1), which would make the test absolute for a large negative x.
            "relative_step": norm_inf(direction.step / jnp.maximum(jnp.abs(point.x), 1)),
            "residual": jnp.maximum(jnp.sqrt(2 * Residual(line).value(point, 0.0)), violation),
            "share": direction.share,
            "restarted": restart,
        }
        status, probes = memory.failures.status(problem, state, found, direction.restoring_step, direction.share < 1)
        counts = counts.plus(found.counts).plus(probes).plus(Counts(n_qp=direction.n_qp))
        return new, Info(step_size=size, penalty=penalty, counts=counts, record=record, status=status)

    def _switch(self, line: Line) -> Plan:
        """Steps 7 to 29: choose t and σₖ₊₁, and begin with α = 1."""
        point, memory, direction = line.state.point, line.state.memory, line.direction
        violations = line.problem.violations(point.constraints)
        is_uphill = direction.work > jnp.abs(direction.multipliers) @ line.rounding  # Step 7, and (5).
        is_long = jnp.linalg.norm(direction.step) > self.small_step  # Step 8, and (6).
        is_infeasible = violations @ violations > self.small_violation  # Step 12, and (10).

        # Steps 9 and 10. Section 7's trap sends a σ above ε_μ from step 10 to step 16.
        # Departure: not at a restart. That step's σ barely gives descent, so where the multipliers
        # really are so large, as for a distant constraint, its step sizes tend to zero.
        for_first = self._exact_penalty(line)
        is_allowed = (for_first <= self.penalty_limit) | memory.failures.restart
        uses_first = is_uphill & is_long & is_allowed

        # Steps 13 and 14.
        uses_third = is_uphill & ~is_long & ~is_infeasible

        # Steps 16 to 21, 25 and 26.
        needed = (direction.work / direction.share - violations @ memory.offsets) / (violations @ violations)
        must_rise = is_uphill & (needed > memory.penalty) & jnp.isfinite(needed)
        raised = jnp.maximum(needed, memory.penalty + self.penalty_increment)
        for_second = jnp.where(must_rise, raised, memory.penalty)

        merit = jnp.where(uses_first, LARGEST_VIOLATION, jnp.where(uses_third, RESIDUAL, SQUARED_VIOLATION))
        penalty = jnp.where(uses_first, for_first, jnp.where(uses_third, memory.penalty, for_second))
        return Plan(size=jnp.ones_like(penalty), merit=merit.astype(jnp.int32), penalty=penalty)

    def _exact_penalty(self, line: Line) -> Array:
        """Step 10. The paper counts bounds among its constraints."""
        problem, direction = line.problem, line.direction
        total = jnp.abs(direction.multipliers).sum() + jnp.abs(direction.bound_multipliers).sum()
        # Departure: φ₁ > 0 needs σ > w/P₁. Under B1 the sum is that large already, by (15).
        violation = direction.share * norm_inf(problem.violations(line.state.point.constraints))
        total = jnp.maximum(total, jnp.where(violation > 0, direction.work / violation, 0))
        if self.penalty_rule == "tables":
            # Departure from the printed step, by default: the tables' σ* cannot have come from it.
            return 1 + total
        rows = problem.m + jnp.sum(jnp.isfinite(problem.lower)) + jnp.sum(jnp.isfinite(problem.upper))
        # The factor must exceed 1, so that σ is strictly above the sum, even for a large `small_violation`.
        return jnp.maximum(1.1, jnp.sqrt(rows.astype(total.dtype) / self.small_violation)) * total

    def _search(self, line: Line, first: Plan) -> Outcome:
        """Steps 28 to 36. The paper prints (4), (7) and (11) as the tests that refuse a step."""
        problem, point, direction = line.problem, line.state.point, line.direction
        violations = problem.violations(point.constraints)
        curvature = jnp.abs(direction.work - point.gradient @ direction.step)  # ⟨d, Bd⟩, by (5).

        def required_decrease(plan: Plan, merit: LargestViolation | SquaredViolation | Residual) -> Array:
            """αcφ of step 31, less the rounding of Φ."""
            # Departure: outside the paper's assumptions φ may be negative, and must not then permit a rise.
            return self.decrease * plan.size * jnp.maximum(merit.descent, 0) - merit.rounding

        def accept(plan: Plan, trial: Trial) -> Array:
            """(25a) for t = 1 and 2, and (25b)."""
            phi_1 = LargestViolation(line, plan.penalty)
            phi_2 = SquaredViolation(line, plan.penalty, line.state.memory.offsets)
            decrease_1 = phi_1.value(point) - phi_1.value(trial)
            decrease_2 = phi_2.value(point) - phi_2.value(trial)
            passes_25a = jnp.where(
                plan.merit == LARGEST_VIOLATION,
                decrease_1 >= required_decrease(plan, phi_1),
                decrease_2 >= required_decrease(plan, phi_2),
            )
            # Departure: (25b) rests on (10) and on (24), φ₂ ≥ ⟨d, Bd⟩. Without them no step may meet it.
            needs_25b = (violations @ violations > self.small_violation) & (phi_2.descent > curvature / 2)
            passes_25b = decrease_2 > -phi_2.rounding
            return (passes_25a | (plan.merit == RESIDUAL)) & (passes_25b | ~needs_25b)

        def confirm(plan: Plan, new: Point) -> Array:
            """(25a) for t = 3, which needs the derivatives at the trial point."""
            phi_3 = Residual(line)
            decrease = phi_3.value(point, 0.0) - phi_3.value(new, plan.size)
            return (plan.merit != RESIDUAL) | (decrease >= required_decrease(plan, phi_3))

        def revise(plan: Plan, _: Trial) -> Plan:
            """Steps 32 and 33."""
            shorter = plan._replace(size=self.backtrack * plan.size)
            # Departure: φ₃ is the slope of Φ₃ only for the exact Hessian. Where Φ₃ does not fall, Φ₁ takes over.
            is_abandoned = (plan.merit == RESIDUAL) & (shorter.size < SHORTEST_RESIDUAL_STEP)
            fallback = Plan(size=first.size, merit=jnp.int32(LARGEST_VIOLATION), penalty=self._exact_penalty(line))
            return choose(is_abandoned, fallback, shorter)

        def locate(plan: Plan) -> Array:
            """Step 34."""
            return point.x + plan.size * direction.step

        begin = direction.usable & is_worth_searching(direction.step, line.state)
        return search(problem, point, first, locate, accept, revise, confirm=confirm, begin=begin)
