"""Algorithm A of He, Diao and Gao: a nonmonotone ℓ₁ search that corrects a step only on demand."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import choose, norm_inf
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import MOST_TRIALS, Outcome, Trial, search
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.hessians.bfgs import BFGS
from jaxsqp.methods.papers.retries import (
    Attempt,
    SearchFailures,
    is_usable,
    is_worth_searching,
    restarted_matrix,
    solve_with_retries,
    with_matrix,
)
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import first_working_set, linearise
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp

# Where the search evaluates next: at x + ᾱd, at x + d for the right side of (LS), or on the arc.
LINE, FULL_STEP, ARC = 0, 1, 2
# r is kept between the first and the last multiple of the largest multiplier. When it leaves, it goes near the middle,
# so that the multipliers must change by about a third before it does so again.
LEAST_MARGIN, NEW_MARGIN, MOST_MARGIN = 1.1, 1.5, 2


class Past(NamedTuple):
    """f and the ℓ₁ violation at the last iterates, newest first. They are kept apart so that Φₖ follows r."""

    fun: Array
    violation: Array

    def after(self, problem: Problem, new: Point) -> "Past":
        violation = problem.violations(new.constraints).sum()
        return Past(
            fun=jnp.concatenate([new.fun[None], self.fun[:-1]]),
            violation=jnp.concatenate([violation[None], self.violation[:-1]]),
        )


class Memory(NamedTuple):
    """What one iteration leaves to the next.

    Attributes:
        size: ᾱ, the first step size to try.
        penalty: r.
        elastic: whether the last step was that of an elastic program.
    """

    size: Array
    penalty: Array
    past: Past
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
    """The penalty function Φ of (1.1) and its model Ψ of (2.2), along the direction d, whose `curvature` is d'Hd."""

    problem: Problem
    point: Point
    memory: Memory
    direction: Array
    curvature: Array

    def value(self, at: Point | Trial) -> Array:
        """Φ = f + r·‖violations‖₁."""
        return at.fun + self.memory.penalty * self.problem.violations(at.constraints).sum()

    @property
    def reference(self) -> Array:
        """Φₖ, the largest value at the remembered iterates."""
        return jnp.max(self.memory.past.fun + self.memory.penalty * self.memory.past.violation)

    def predicted(self, size: Array) -> Array:
        """Ψ(x) − Ψ(x + ᾱd)."""
        point, violations = self.point, self.problem.violations
        linearised = point.constraints + size * (point.jacobian @ self.direction)
        in_violation = (violations(point.constraints) - violations(linearised)).sum()
        in_objective = -size * (point.gradient @ self.direction + size * self.curvature / 2)
        return self.memory.penalty * in_violation + in_objective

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
        violation = problem.violations(point.constraints).sum()
        memory = Memory(
            size=one,
            penalty=self.penalty * one,
            past=Past(fun=jnp.full(self.memory, point.fun), violation=jnp.full(self.memory, violation)),
            working_set=first_working_set(problem, start),
            failures=SearchFailures.none(),
            elastic=jnp.bool_(False),
        )
        return State.at(
            start,
            hessian=BFGS().init(problem, start),
            memory=memory,
        )

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        # Step 1: solve QP₀.
        point = state.point
        hessian, _ = BFGS().matrix(problem, state)
        attempt = self._subproblem(problem, state, hessian)
        solution, setting = attempt.solution, attempt.setting
        direction = solution.step
        usable = is_usable(solution)
        elastic = jnp.isfinite(setting.penalty)
        multipliers = jnp.where(usable, solution.multipliers, state.multipliers)
        bound_multipliers = jnp.where(usable, solution.bound_multipliers, state.bound_multipliers)

        # H, ᾱ and r for this iteration.
        hessian = restarted_matrix(hessian, setting.restart)
        memory = choose(setting.restart, state.memory._replace(size=1.0, penalty=self.penalty), state.memory)
        penalty = jnp.where(elastic, setting.penalty, self._penalty(memory.penalty, multipliers))
        memory = memory._replace(penalty=penalty)

        # Steps 2 to 5: the search, and the next ᾱ.
        curvature = direction @ hessian @ direction
        merit = Merit(problem=problem, point=point, memory=memory, direction=direction, curvature=curvature)
        found = self._search(merit, solution, begin=usable & is_worth_searching(direction, state))
        size = found.plan.size
        ratio = merit.ratio(size, found.point)
        doubles = (ratio >= self.line_ratio) & (2 * size <= 1)
        next_size = jnp.where(doubles, 2 * size, size)

        # Step 6: the updates.
        new = State(
            point=found.point,
            multipliers=multipliers,
            bound_multipliers=bound_multipliers,
            hessian=BFGS().update(problem, with_matrix(state, hessian), found.point, multipliers),
            memory=Memory(
                size=next_size,
                penalty=penalty,
                past=choose(found.accepted, memory.past.after(problem, found.point), memory.past),
                working_set=jnp.where(usable & ~elastic, solution.working_set, 0),
                failures=memory.failures.after(found, next_size),
                elastic=elastic,
            ),
        )

        status, probes = memory.failures.status(problem, state, found, attempt.restoring_step, elastic)
        counts = found.counts.plus(probes).plus(Counts(n_qp=attempt.n_qp))
        record = {
            "direction_norm": jnp.linalg.norm(direction),
            "gradient_norm": jnp.linalg.norm(problem.lagrangian_gradient(point, multipliers) + bound_multipliers),
            "corrected": found.plan.solved,
            "evaluations": jnp.asarray(counts.n_fun),
            "ratio": ratio,
            "elastic": elastic,
            "restarted": setting.restart,
        }
        step_size = jnp.where(found.accepted, size, 0)
        return new, Info(step_size=step_size, penalty=penalty, counts=counts, record=record, status=status)

    def _subproblem(self, problem: Problem, state: State, hessian: Array) -> Attempt:
        """Solve QP₀.

        Departure: the paper assumes that its constraints are consistent (A2). Where they are not, d minimises
        Ψ itself, an elastic program, for a raised r. Such steps leave H, ᾱ and r suited to that penalty and not
        to the problem, so these are reset at the next consistent program.

        Departure: they are also reset after a failed search or a run of very short steps.
        """
        point, memory = state.point, state.memory
        # The elastic r rises tenfold, but not so far that f is lost beside it. After a failure it goes there at once.
        penalty = jnp.where(memory.failures.restart, self.penalty, memory.penalty)
        gradient_norm = jnp.maximum(1, norm_inf(point.gradient))
        highest = gradient_norm / resolution(point.x)
        raised = jnp.minimum(10 * jnp.maximum(penalty, gradient_norm), highest)
        elastic_penalty = jnp.maximum(jnp.where(memory.failures.last_failed, highest, raised), penalty)

        def program(setting: Setting) -> qp.Program:
            matrix = restarted_matrix(hessian, setting.restart)
            return linearise(problem, point, matrix)._replace(penalty=setting.penalty)

        def revise(setting: Setting, solution: qp.Solution) -> tuple[Setting, Array]:
            is_consistent = is_usable(solution)
            restarted = setting._replace(restart=jnp.bool_(True))
            elastic = setting._replace(penalty=elastic_penalty)
            needs_restart = memory.elastic & ~setting.restart
            solves_again = jnp.isinf(setting.penalty) & (~is_consistent | needs_restart)
            return choose(is_consistent, restarted, elastic), solves_again

        first = Setting(penalty=jnp.full_like(point.fun, jnp.inf), restart=memory.failures.restart)
        return solve_with_retries(problem, state, program, first, revise, most=3)

    def _penalty(self, penalty: Array, multipliers: Array) -> Array:
        """Departure: the paper assumes an r above every multiplier (A4), and gives no rule for it.

        Here r changes only when it leaves a band above them, so it is constant once they settle.
        It may fall, so that one large early multiplier does not shorten every later step.
        """
        needed = norm_inf(multipliers)
        within = (LEAST_MARGIN * needed <= penalty) & (penalty <= MOST_MARGIN * needed)
        return jnp.maximum(jnp.where(within, penalty, NEW_MARGIN * needed), self.penalty)

    def _search(self, merit: Merit, solution: qp.Solution, begin: Array) -> Outcome:
        """Steps 2 to 5."""
        problem, point, direction = merit.problem, merit.point, merit.direction

        def locate(plan: Plan) -> Array:
            """x + ᾱd, and on the arc x + ᾱd + ᾱ²(d̂ − d)."""
            size = jnp.where(plan.stage == FULL_STEP, 1, plan.size)
            return point.x + size * (direction + jnp.where(plan.stage == ARC, size * plan.correction, 0))

        def is_on_arc(plan: Plan) -> Array:
            """Where d̂ = d the line is the arc, and one evaluation serves both tests."""
            is_correction_known = plan.solved | (problem.m == 0)
            return (plan.stage == ARC) | (is_correction_known & (norm_inf(plan.correction) == 0))

        def accept(plan: Plan, trial: Trial) -> Array:
            """The tests of steps 3 and 5."""
            least = jnp.where(is_on_arc(plan), self.arc_ratio, self.line_ratio)
            return (plan.stage != FULL_STEP) & (merit.ratio(plan.size, trial) >= least)

        def revise(plan: Plan, trial: Trial) -> Plan:
            """Step 4 after a refusal on the line; after one on the arc, back to step 2 with half of ᾱ."""
            is_full_step = (plan.stage == FULL_STEP) | (plan.size == 1)
            solves_ls = is_full_step & ~plan.solved & (problem.m > 0)
            correction = jnp.where(solves_ls, self._correction(solution, trial), plan.correction)
            revised = plan._replace(correction=correction, solved=plan.solved | solves_ls)

            # If d̂ has only now proved equal to d, this trial was on the arc, and may yet pass the arc's test.
            was_on_arc = (plan.stage != FULL_STEP) & is_on_arc(revised)
            fails_step_5 = was_on_arc & (is_on_arc(plan) | ~accept(revised, trial))
            stage = jnp.where(fails_step_5, LINE, jnp.where(revised.solved, ARC, FULL_STEP)).astype(jnp.int32)
            return revised._replace(size=jnp.where(fails_step_5, plan.size / 2, plan.size), stage=stage)

        first = Plan(
            size=merit.memory.size, stage=jnp.int32(LINE), correction=jnp.zeros_like(direction), solved=jnp.bool_(False)
        )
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
