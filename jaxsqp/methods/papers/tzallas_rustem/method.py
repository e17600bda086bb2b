"""Algorithm 1: the options, the switch among the merit functions, and the search."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import choose, norm_inf
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, Trial, search, vanishes
from jaxsqp.methods.papers.retries import SearchFailures, corrects_rounding, restore, with_matrix
from jaxsqp.methods.papers.tzallas_rustem.merits import LargestViolation, Line, Residual, SquaredViolation
from jaxsqp.methods.papers.tzallas_rustem.subproblem import HESSIANS, find_direction
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import first_working_set
from jaxsqp.model.problem import Point, Problem

PENALTY_RULES = ("tables", "printed")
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
        offsets = jnp.where(problem.is_equality, 0, jnp.maximum(-self.penalty * point.constraints, 0))
        penalty = jnp.full_like(point.fun, self.penalty)
        memory = Memory(penalty, offsets, first_working_set(problem, start), SearchFailures.none())
        model = HESSIANS[self.hessian].init(problem, start)
        return State(point, start.multipliers, start.bound_multipliers, model, memory)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point, memory, model = state.point, state.memory, HESSIANS[self.hessian]
        hessian, counts = model.matrix(problem, state)
        # Departure: after a failed search or a run of very short steps, B is the identity and σ is σ₀.
        restart = memory.failures.restart
        memory = choose(restart, memory._replace(penalty=self.penalty, offsets=0 * memory.offsets), memory)
        state, hessian = with_matrix(state._replace(memory=memory), hessian, restart)

        # Steps 5 and 6, 7 to 27, and 28 to 36.
        direction = find_direction(problem, state, hessian)
        line = Line(problem, state, direction)
        found = self._search(line, self._switch(line))
        new, (size, merit, penalty), moved = found.point, found.plan, found.accepted
        estimates = choose(direction.usable, line.multipliers(1.0), (state.multipliers, state.bound_multipliers))
        multipliers = choose(moved & (merit == 3), line.multipliers(size), estimates)
        penalty = jnp.where(direction.usable, penalty, memory.penalty)
        offsets = SquaredViolation(line, penalty, memory.offsets).offsets_at(new)

        # Step 37. As in Powell's update, the multipliers are the subproblem's, whatever t and α are.
        stored = model.update(problem, state, new, estimates[0])
        working_set = jnp.where(direction.usable, direction.working_set, 0)
        following = Memory(penalty, offsets, working_set, memory.failures.after(found, size))

        # Departure: Powell's relaxation needs a step that reduces every violation. Where there is none, one that
        # reduces their sum either lets the method continue, or leads to a point where infeasibility can be judged.
        restored = restore(
            problem, state, direction.restoring_step, memory.failures.last_failed & ~moved & found.finite
        )
        new, size = choose(restored.accepted, (restored.point, restored.plan), (new, jnp.where(moved, size, 0)))
        found = found._replace(accepted=moved | restored.accepted, counts=found.counts.plus(restored.counts))

        violation = norm_inf(problem.violations(point.constraints))
        record = {
            "merit": jnp.where(restored.accepted, 0, merit),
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
        info = Info(size, penalty, counts, record, status)
        return State(new, *multipliers, stored, following), info

    def _switch(self, line: Line) -> Plan:
        """Steps 7 to 29: choose t and σₖ₊₁, and begin with α = 1."""
        point, memory, direction = line.state.point, line.state.memory, line.direction
        violations = line.problem.violations(point.constraints)
        uphill = direction.work > jnp.abs(direction.multipliers) @ line.rounding  # (5)
        long = jnp.linalg.norm(direction.step) > self.small_step  # (6)
        infeasible = violations @ violations > self.small_violation  # (10)

        # Steps 17 to 21.
        needed = (direction.work / direction.share - violations @ memory.offsets) / (violations @ violations)
        raised = jnp.maximum(needed, memory.penalty + self.penalty_increment)
        squared = jnp.where(uphill & (needed > memory.penalty) & jnp.isfinite(needed), raised, memory.penalty)

        # Section 7's trap sends a σ above ε_μ from step 10 to step 16.
        # Departure: not at a restart. That step's σ barely gives descent, so where the multipliers
        # really are so large, as for a distant constraint, its step sizes tend to zero.
        exact = self._exact_penalty(line)
        allowed = (exact <= self.penalty_limit) | memory.failures.restart
        first, third = uphill & long & allowed, uphill & ~long & ~infeasible
        merit = jnp.where(first, 1, jnp.where(third, 3, 2)).astype(jnp.int32)
        return Plan(jnp.ones_like(exact), merit, jnp.where(first, exact, jnp.where(third, memory.penalty, squared)))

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
        return jnp.maximum(1.1, jnp.sqrt(rows.astype(total.dtype) / self.small_violation)) * total

    def _search(self, line: Line, first: Plan) -> Outcome:
        """Steps 28 to 36. The paper prints (4), (7) and (11) as the tests that refuse a step."""
        problem, point, direction = line.problem, line.state.point, line.direction
        violations, offsets = problem.violations(point.constraints), line.state.memory.offsets
        curvature, residual = jnp.abs(direction.work - point.gradient @ direction.step), Residual(line)

        def required_decrease(plan: Plan, merit: LargestViolation | SquaredViolation | Residual) -> Array:
            # Departure: outside the paper's assumptions φ may be negative, and must not then permit a rise.
            return self.decrease * plan.size * jnp.maximum(merit.descent, 0) - merit.rounding

        def accept(plan: Plan, trial: Trial) -> Array:
            """(25a) for t = 1 and 2, and (25b)."""
            one, two = LargestViolation(line, plan.penalty), SquaredViolation(line, plan.penalty, offsets)
            fall_one, fall_two = (merit.value(point) - merit.value(trial) for merit in (one, two))
            armijo = jnp.where(
                plan.merit == 1, fall_one >= required_decrease(plan, one), fall_two >= required_decrease(plan, two)
            )
            # Departure: (25b) rests on (10) and on (24), φ₂ ≥ ⟨d, Bd⟩. Without them no step may meet it.
            enforced = (violations @ violations > self.small_violation) & (two.descent > curvature / 2)
            return (armijo | (plan.merit == 3)) & (~enforced | (fall_two > -two.rounding))

        def confirm(plan: Plan, new: Point) -> Array:
            """(25a) for t = 3, which needs the derivatives at the trial point."""
            fall = residual.value(point, 0.0) - residual.value(new, plan.size)
            return (plan.merit != 3) | (fall >= required_decrease(plan, residual))

        def revise(plan: Plan, _: Trial) -> Plan:
            shorter = plan._replace(size=self.backtrack * plan.size)
            # Departure: φ₃ is the slope of Φ₃ only for the exact Hessian. Where Φ₃ does not fall, Φ₁ takes over.
            abandoned = (plan.merit == 3) & (shorter.size < SHORTEST_RESIDUAL_STEP)
            return choose(abandoned, Plan(first.size, jnp.int32(1), self._exact_penalty(line)), shorter)

        def locate(plan: Plan) -> Array:
            return point.x + plan.size * direction.step

        begin = direction.usable & (~vanishes(direction.step, point) | corrects_rounding(direction.step, line.state))
        return search(problem, point, first, locate, accept, revise, confirm=confirm, begin=begin)
