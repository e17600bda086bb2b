"""Algorithm A of He, Diao and Gao: a nonmonotone ℓ₁ search that corrects a step only on demand."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import choose, norm_inf
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, Outcome, Trial, search, vanishes
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.hessians.bfgs import BFGS
from jaxsqp.methods.papers.retries import (
    Attempt,
    SearchFailures,
    corrects_rounding,
    is_usable,
    solve_with_retries,
    with_matrix,
)
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import first_working_set, linearise
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon

# Where the search evaluates next: at x + ᾱd, at x + d for the right side of (LS), or on the arc.
LINE, FULL_STEP, ARC = 0, 1, 2


class Memory(NamedTuple):
    """What one iteration leaves to the next.

    Attributes:
        size: ᾱ, the first step size to try.
        penalty: r.
        past_fun, past_violation: f and the ℓ₁ violation at the last iterates, newest first. They are
            stored separately so that Φₖ follows a change in r.
        elastic: whether the last step was that of an elastic program.
    """

    size: Array
    penalty: Array
    past_fun: Array
    past_violation: Array
    working_set: Array
    failures: SearchFailures
    elastic: Array


class Setting(NamedTuple):
    """How QP₀ is posed: the penalty parameter, infinite unless it is elastic, and whether H is the identity."""

    penalty: Array
    restart: Array


class Plan(NamedTuple):
    """The next trial. `correction` is d̂ − d, and zero until (LS) has been `solved`."""

    size: Array
    stage: Array
    correction: Array
    solved: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Merit:
    """The penalty function Φ of (1.1) and its model Ψ of (2.2), along the direction d from one iterate."""

    problem: Problem
    point: Point
    memory: Memory
    direction: Array
    curvature: Array

    def value(self, at: Point | Trial) -> Array:
        """Φ."""
        return at.fun + self.memory.penalty * self.problem.violations(at.constraints).sum()

    @property
    def reference(self) -> Array:
        """Φₖ, the largest value at the remembered iterates."""
        return jnp.max(self.memory.past_fun + self.memory.penalty * self.memory.past_violation)

    def predicted(self, size: Array) -> Array:
        """Ψ(x) − Ψ(x + ᾱd)."""
        point, violations = self.point, self.problem.violations
        reduction = violations(point.constraints) - violations(
            point.constraints + size * (point.jacobian @ self.direction)
        )
        return self.memory.penalty * reduction.sum() - size * (
            point.gradient @ self.direction + size * self.curvature / 2
        )

    def ratio(self, size: Array, at: Point | Trial) -> Array:
        """ρ⁽¹⁾ at a point on the line and ρ⁽²⁾ at one on the arc. Rounding errors count as a decrease."""
        decrease = self.reference - self.value(at) + merit_rounding(self.point, self.memory.penalty)
        return decrease / jnp.maximum(self.predicted(size), jnp.finfo(decrease.dtype).tiny)


@dataclasses.dataclass(frozen=True)
class HeDiaoGao(Method):
    """SQP with a nonmonotone ℓ₁ search, which corrects a step only when the plain one is refused.

    With Φ = f + r·‖violations‖₁, Ψ its quadratic model and Φₖ its largest value at the last four
    iterates, a trial point y has the ratio ρ = (Φₖ − Φ(y)) / (Ψ(x) − Ψ(x + αd)). The point x + αd
    is taken if ρ ≥ μ₁. Otherwise the point x + αd + α²(d̂ − d) on the corrected arc is taken if
    ρ ≥ μ₂, and failing that α is halved. The Hessian is Powell's BFGS update of the identity.

    G. P. He, B. Q. Diao and Z. Y. Gao, "An SQP algorithm with nonmonotone line search for general
    nonlinear constrained optimization problem", Algorithm A.

    Attributes:
        line_ratio: μ₁, the least ratio on the line, and the least that lets α double.
        arc_ratio: μ₂ < μ₁, the least ratio on the arc.
        exponent: τ > 2. The correction aims at the constraint values ‖d‖^τ.
        memory: how many iterates Φₖ looks back over. One makes the search monotone.
        penalty: a least value for r, in the scaled problem. By default r follows the multipliers;
            a value far above them gives the paper's fixed r.

    Examples:
        >>> import jaxsqp
        >>> result = jaxsqp.minimize(lambda x: x.sum(), [1.0, 0.0], eq=lambda x: x @ x - 2, method="he-diao-gao")
        >>> print(result.success, f"{result.fun:.3f}")
        True -2.000
    """

    line_ratio: float = 0.8
    arc_ratio: float = 0.3
    exponent: float = 2.99
    memory: int = 4
    penalty: float = 0.0

    def __post_init__(self) -> None:
        self.check_range("line_ratio", 0, 1)
        self.check_range("arc_ratio", 0, self.line_ratio)
        self.check_range("exponent", 2)
        self.check_range("penalty", 0, 1e30, closed=True)
        if type(self.memory) is not int or self.memory < 1:
            raise ValueError(f"HeDiaoGao: memory must be a Python integer of at least 1, not {self.memory!r}.")

    def init(self, problem: Problem, start: Start) -> State:
        """Step 0. Repeating the start leaves the same maximum as dropping the negative indices."""
        point, one = start.point, jnp.ones_like(start.point.fun)
        past = [jnp.full(self.memory, value) for value in (point.fun, problem.violations(point.constraints).sum())]
        working_set = first_working_set(problem, start)
        memory = Memory(one, self.penalty * one, past[0], past[1], working_set, SearchFailures.none(), jnp.bool_(False))
        return State(point, start.multipliers, start.bound_multipliers, BFGS().init(problem, start), memory)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        # Step 1.
        point, (hessian, _) = state.point, BFGS().matrix(problem, state)
        solution, (penalty, restart), n_qp, restoring_step = self._subproblem(problem, state, hessian)
        state, hessian = with_matrix(state, hessian, restart)
        memory = choose(restart, state.memory._replace(size=1.0, penalty=self.penalty), state.memory)
        direction, usable, elastic = solution.step, is_usable(solution), jnp.isfinite(penalty)
        multipliers, bound_multipliers = choose(
            usable, (solution.multipliers, solution.bound_multipliers), (state.multipliers, state.bound_multipliers)
        )
        memory = memory._replace(penalty=jnp.where(elastic, penalty, self._penalty(memory.penalty, multipliers)))

        # Steps 2 to 5.
        merit = Merit(problem, point, memory, direction, direction @ hessian @ direction)
        begin = usable & (~vanishes(direction, point) | corrects_rounding(direction, state))
        found = self._search(merit, solution, begin)
        new, size, moved = found.point, found.plan.size, found.accepted
        ratio = merit.ratio(size, new)
        next_size = jnp.where((ratio >= self.line_ratio) & (2 * size <= 1), 2 * size, size)

        # Step 6.
        model = BFGS().update(problem, state, new, multipliers)
        latest = new.fun, problem.violations(new.constraints).sum()
        past = [
            jnp.where(moved, jnp.concatenate([value[None], values[:-1]]), values)
            for value, values in zip(latest, (memory.past_fun, memory.past_violation), strict=True)
        ]
        working_set = jnp.where(usable & ~elastic, solution.working_set, 0)
        failures = memory.failures.after(found, next_size)
        following = Memory(next_size, memory.penalty, past[0], past[1], working_set, failures, elastic)
        status, probes = memory.failures.status(problem, state, found, restoring_step, elastic)
        counts = found.counts.plus(probes).plus(Counts(n_qp=n_qp))

        record = {
            "direction_norm": jnp.linalg.norm(direction),
            "gradient_norm": jnp.linalg.norm(problem.lagrangian_gradient(point, multipliers) + bound_multipliers),
            "corrected": found.plan.solved,
            "evaluations": jnp.asarray(counts.n_fun),
            "ratio": ratio,
            "elastic": elastic,
            "restarted": restart,
        }
        info = Info(jnp.where(moved, size, 0), memory.penalty, counts, record, status)
        return State(new, multipliers, bound_multipliers, model, following), info

    def _subproblem(self, problem: Problem, state: State, hessian: Array) -> Attempt:
        """Solve QP₀.

        Departure: the paper assumes that its constraints are consistent (A2). Where they are not, d minimises
        Ψ itself, an elastic program, for a raised r. Such steps leave H, ᾱ and r suited to that penalty and not
        to the problem, so these are reset at the next consistent program.

        Departure: they are also reset after a failed search or a run of very short steps.
        """
        point, memory, restart = state.point, state.memory, state.memory.failures.restart
        penalty, gradient_norm = (
            jnp.where(restart, self.penalty, memory.penalty),
            jnp.maximum(1, norm_inf(point.gradient)),
        )
        highest = gradient_norm / epsilon(point.x) ** 0.5
        raised = jnp.where(
            memory.failures.last_failed, highest, jnp.minimum(10 * jnp.maximum(penalty, gradient_norm), highest)
        )

        def program(setting: Setting) -> qp.Program:
            matrix = with_matrix(state, hessian, setting.restart)[1]
            return linearise(problem, point, matrix)._replace(penalty=setting.penalty)

        def revise(setting: Setting, solution: qp.Solution) -> tuple[Setting, Array]:
            consistent = is_usable(solution)
            elastic = setting._replace(penalty=jnp.maximum(raised, penalty))
            revised = choose(consistent, setting._replace(restart=jnp.bool_(True)), elastic)
            return revised, jnp.isinf(setting.penalty) & (~consistent | (memory.elastic & ~setting.restart))

        first = Setting(jnp.full_like(point.fun, jnp.inf), restart)
        return solve_with_retries(problem, state, program, first, revise, most=3)

    def _penalty(self, penalty: Array, multipliers: Array) -> Array:
        """Departure: the paper assumes an r above every multiplier (A4), and gives no rule for it.

        Here r changes only when it leaves a band above them, so it is constant once they settle.
        It may fall, so that one large early multiplier does not shorten every later step.
        """
        needed = norm_inf(multipliers)
        within = (1.1 * needed <= penalty) & (penalty <= 2 * needed)
        return jnp.maximum(jnp.where(within, penalty, 1.5 * needed), self.penalty)

    def _search(self, merit: Merit, solution: qp.Solution, begin: Array) -> Outcome:
        problem, point, direction = merit.problem, merit.point, merit.direction

        def locate(plan: Plan) -> Array:
            size = jnp.where(plan.stage == FULL_STEP, 1, plan.size)
            return point.x + size * (direction + jnp.where(plan.stage == ARC, size * plan.correction, 0))

        def is_on_arc(plan: Plan) -> Array:
            """Where d̂ = d the line is the arc, and one evaluation serves both tests."""
            return (plan.stage == ARC) | ((plan.solved | (problem.m == 0)) & (norm_inf(plan.correction) == 0))

        def accept(plan: Plan, trial: Trial) -> Array:
            """The tests of steps 3 and 5."""
            least = jnp.where(is_on_arc(plan), self.arc_ratio, self.line_ratio)
            return (plan.stage != FULL_STEP) & (merit.ratio(plan.size, trial) >= least)

        def revise(plan: Plan, trial: Trial) -> Plan:
            """Step 4 after a refusal on the line; after one on the arc, back to step 2 with half of ᾱ."""
            at_full_step = ~plan.solved & ((plan.stage == FULL_STEP) | (plan.size == 1)) & (problem.m > 0)
            correction = jnp.where(at_full_step, self._correction(solution, trial), plan.correction)
            revised = Plan(plan.size, plan.stage, correction, plan.solved | at_full_step)
            halve = (plan.stage != FULL_STEP) & is_on_arc(revised) & (is_on_arc(plan) | ~accept(revised, trial))
            stage = jnp.where(halve, LINE, jnp.where(revised.solved, ARC, FULL_STEP)).astype(jnp.int32)
            return revised._replace(size=jnp.where(halve, plan.size / 2, plan.size), stage=stage)

        first = Plan(merit.memory.size, jnp.int32(LINE), jnp.zeros_like(direction), jnp.bool_(False))
        return search(problem, point, first, locate, accept, revise, begin=begin, most_trials=2 * MOST_TRIALS)

    def _correction(self, solution: qp.Solution, full_step: Trial) -> Array:
        """d̂ − d from (LS), or zero if that has no solution or a longer one than d.

        (LS) is the KKT system of QP₀ on the active set M̄, with β added to the right side, so the QP's
        factors solve it. Departure: an active bound has β = 0, as ‖d‖^τ would push x across it.
        Departure: M̄ is the QP's working set, which may also hold a constraint whose multiplier is exactly
        zero, and leaves out an equality that depends on the others.
        """
        length = jnp.linalg.norm(solution.step)
        correction = (length**self.exponent - full_step.constraints) @ solution.response
        return jnp.where((jnp.linalg.norm(correction) <= length) & ~solution.elastic, correction, 0)
