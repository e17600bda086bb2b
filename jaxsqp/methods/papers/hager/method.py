"""Subroutine MIN of section 9: its three steps, and the rules that branch among them."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import choose
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.papers.hager.conjugate_gradient import descend
from jaxsqp.methods.papers.hager.errors import Errors, measure
from jaxsqp.methods.papers.hager.line import Lagrangian
from jaxsqp.methods.papers.hager.projection import Metric
from jaxsqp.methods.papers.hager.standard_form import Cone, StandardForm
from jaxsqp.methods.papers.hager.subiterations import Move, conclude_round, newton_armijo
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon

# The paper's steps, by their numbers. Departure: it starts in Ω, so a step 0 takes any other start there.
ENTRY, CONSTRAINT, KUHN_TUCKER, GLOBAL = range(4)


class Memory(NamedTuple):
    """Where the algorithm stands between two subiterations.

    Attributes:
        phase: the step to which the next subiteration belongs.
        multipliers: λₖ, or during the Kuhn-Tucker Step Λᵢ.
        reference: Eₖ, the total error when this big iteration began.
        best_error: Kᵢ of (23).
        age: in the Constraint Step, i. In the Kuhn-Tucker Step, the subiterations since Kᵢ last fell.
        cone: the binding bounds, which are the next subiteration's first active set.
        first_step: the next line search's first trial step.
        counts: the evaluations so far, for the paper's tables.
    """

    slacks: Array
    phase: Array
    multipliers: Array
    penalty: Array
    reference: Array
    best_error: Array
    age: Array
    cone: Cone
    first_step: Array
    counts: Counts


@dataclasses.dataclass(frozen=True)
class Hager(Method):
    """Hager's dual algorithm, which lowers the constraint error and the Kuhn-Tucker error in turn.

    Newton's method lowers the constraint error C, and conjugate gradients along the linearised
    constraints lower the Kuhn-Tucker error K. If the two together fail to lower E = K + C, an augmented
    Lagrangian is minimised with a higher penalty. It needs first derivatives only. Bounds and
    `LinearConstraint`s, once satisfied, stay satisfied. One iteration is one of the paper's subiterations.

    Attributes:
        penalty: the first p.
        penalty_growth: the factor by which each Global Step raises p.
        precondition: whether the Global Step uses the preconditioner (29).
        conjugation: `"fletcher-reeves"`, or `"polak-ribiere"`, which the paper advises for large problems.
        release_ratio: Rosen's test frees a bound once the projected gradient is below this multiple of
            its wrongly signed multiplier.
        backtrack: the σ by which the Constraint Step shortens its step.
        armijo: the τ of its test (6).
        most_newton_steps: how long it may go on before the Global Step takes over.
        multiplier_decrease: the σ of (23). New multipliers are taken once K has fallen by this factor.
        balance: the Kuhn-Tucker Step ends when K is at most this multiple of C.
        total_decrease: the factor by which E must then have fallen, to avoid the Global Step.
        global_decrease: the factor in E that ends the Global Step.

    References:
        W. W. Hager, Analysis and implementation of a dual algorithm for constrained optimization,
        Journal of Optimization Theory and Applications 79, 1993.

    Examples:
        >>> import jaxsqp
        >>> result = jaxsqp.minimize(lambda x: x[0], [-0.8, 0.5], eq=lambda x: x @ x - 1, method="hager")
        >>> print(result.success, f"{result.fun:.3f}")
        True -1.000
    """

    penalty: float = 10.0
    penalty_growth: float = 5.0
    precondition: bool = True
    conjugation: str = "fletcher-reeves"
    release_ratio: float = 1e-3
    backtrack: float = 0.5
    armijo: float = 0.5
    most_newton_steps: int = 40
    multiplier_decrease: float = 0.95
    balance: float = 4.0
    total_decrease: float = 0.95
    global_decrease: float = 0.6

    def __post_init__(self) -> None:
        check_choice("conjugation", self.conjugation, ("fletcher-reeves", "polak-ribiere"))
        if not isinstance(self.precondition, bool):
            raise ValueError(f"Hager: precondition must be True or False, not {self.precondition!r}.")
        self.check_range("penalty_growth", 1)
        for option in ("penalty", "release_ratio", "most_newton_steps", "balance"):
            self.check_range(option, 0)
        for option in ("backtrack", "armijo", "multiplier_decrease", "total_decrease", "global_decrease"):
            self.check_range(option, 0, 1)

    def init(self, problem: Problem, start: Start) -> State:
        point, one = start.point, jnp.ones_like(start.point.fun)
        slacks = jnp.maximum(-point.constraints[problem.n_eq :], 0)
        size = problem.n + slacks.size
        memory = Memory(
            slacks=slacks,
            phase=jnp.int32(ENTRY),
            multipliers=jnp.where(problem.is_linear, 0, start.multipliers),
            penalty=self.penalty * one,
            reference=jnp.inf * one,
            best_error=jnp.inf * one,
            age=jnp.int32(0),
            cone=Cone(one, start.multipliers, jnp.zeros(size, one.dtype), jnp.zeros(problem.m + size, jnp.int32)),
            first_step=one,
            counts=Counts(n_fun=1, n_grad=1).plus(Counts()),
        )
        return State(point, start.multipliers, start.bound_multipliers, None, memory)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        """One subiteration of the current step, the errors at its end, and the choice of the next step."""
        memory = state.memory
        form = StandardForm.at(problem, state.point, memory.slacks)
        start, is_global = form.extend(state.point, memory.slacks), memory.phase == GLOBAL
        function = Lagrangian(memory.multipliers, memory.penalty, jnp.where(is_global, 0, form.h(start)))
        rows = form.is_linear | (memory.phase != ENTRY)
        move, first_step = lax.cond(
            memory.phase <= CONSTRAINT,
            lambda: (newton_armijo(form, start, rows, memory.cone, self.backtrack, self.armijo), memory.first_step),
            lambda: self._minimise(form, function, start, memory),
        )
        point, slacks = form.split(move.point)
        form = StandardForm.at(problem, point, slacks)
        move = move._replace(point=form.extend(point, slacks))
        held = jnp.where(is_global, function.weights(form, move.point), memory.multipliers)
        errors = measure(form, move.point, held, memory.cone, is_global)
        counts = memory.counts.plus(move.counts)
        after = self._branch(form, memory, move, errors)._replace(slacks=slacks, first_step=first_step, counts=counts)

        record = {
            "phase": memory.phase,
            "constraint_error": errors.constraint,
            "kuhn_tucker_error": errors.best.distance,
            "total_error": errors.best.distance + errors.constraint,
            "held_error": errors.held.distance,
            "reference_error": memory.reference,
            "lagrangian": function.value(form, move.point) * problem.scaling.fun,
            "cg_iterations": move.iterations,
            "n_fun": counts.n_fun,
            "n_grad": counts.n_grad,
        }
        work = move.counts.plus(Counts(n_qp=2 + is_global))
        info = Info(move.size, memory.penalty, work, record, self._status(state, move, errors))
        # The multiplier of an inequality with slack is only the least-squares error in that slack's column.
        multipliers = jnp.where(jnp.pad(slacks, (problem.n_eq, 0)) > 0, 0, errors.best.multipliers)
        return State(point, multipliers, errors.best.bound_multipliers[: problem.n], None, after), info

    def _minimise(self, form: StandardForm, function: Lagrangian, start: Point, memory: Memory) -> tuple[Move, Array]:
        """One round of conjugate gradients: on (23a) in the Kuhn-Tucker Step, on Lₚ over Ω in the Global Step."""
        # Departure: the first active set is the one that measuring K found, which may free several bounds at once.
        penalised = ~form.is_linear & (memory.phase == GLOBAL)
        rows = start.jacobian if self.precondition else jnp.where(penalised[:, None], 0, start.jacobian)
        run = descend(
            form,
            function,
            Metric(rows, jnp.where(penalised, 1 / memory.penalty, 0)),
            start,
            (memory.cone.working_set[form.m :] == 0) & (form.lower < form.upper),
            memory.first_step,
            polak_ribiere=self.conjugation == "polak-ribiere",
            release_ratio=self.release_ratio,
        )
        return conclude_round(form, start, run), run.first_step

    def _branch(self, form: StandardForm, memory: Memory, move: Move, errors: Errors) -> Memory:
        """Section 9's rules for going on with a step, or leaving it."""
        c, k, best = errors.constraint, errors.best.distance, jnp.where(form.is_linear, 0, errors.best.multipliers)
        memory, zero = memory._replace(cone=errors.best, age=memory.age + 1), jnp.int32(0)

        def to_constraint_step(multipliers: Array, error: Array) -> Memory:
            return memory._replace(phase=jnp.int32(CONSTRAINT), multipliers=multipliers, reference=error, age=zero)

        def to_global_step(multipliers: Array) -> Memory:
            # Departure: p stops growing before 1/p is lost to rounding in the preconditioner.
            penalty = jnp.minimum(self.penalty_growth * memory.penalty, max(self.penalty, epsilon(c) ** -0.75))
            return memory._replace(phase=jnp.int32(GLOBAL), multipliers=multipliers, penalty=penalty)

        # Step 0 falls short of Ω only where the functions are not finite.
        short = (move.size > 0) & (move.size < 1)
        after_entry = choose(short, memory, to_constraint_step(memory.multipliers, errors.held.distance + c))

        # Step 1. Departure: a C that is only rounding counts as zero, and a failed search counts as an empty (5).
        balanced = (c <= k) | form.satisfies(move.point)
        updated = memory._replace(phase=jnp.int32(KUHN_TUCKER), multipliers=best, best_error=k, age=zero)
        abandoned = move.failed | (~balanced & (memory.age > self.most_newton_steps))
        after_constraint = choose(abandoned, to_global_step(memory.multipliers), choose(balanced, updated, memory))

        # Step 2: (23b) or (23c), then the cases (a), (b) and (c).
        improved = k <= self.multiplier_decrease * memory.best_error
        going_on, held = choose(improved, updated, memory), jnp.where(improved, k, errors.held.distance)
        level, lower = held <= self.balance * c, held + c <= self.total_decrease * memory.reference
        slow = (level & ~lower) | (~level & (self.balance * c >= 2 * memory.reference)) | (going_on.age >= 2)
        # Departure: conjugate gradients that cannot move have met the rounding in K, which counts as zero.
        finished = choose((level | move.failed) & lower, to_constraint_step(going_on.multipliers, held + c), going_on)
        after_kuhn_tucker = choose(slow, to_global_step(going_on.multipliers), finished)

        # Step 3. Departure: it also ends when conjugate gradients cannot move.
        enough = (errors.held.distance <= c) | (k + c <= self.global_decrease * memory.reference) | move.failed
        after_global = choose(enough, to_constraint_step(best, k + c), memory._replace(cone=errors.held))

        after = after_entry
        for phase, rule in ((CONSTRAINT, after_constraint), (KUHN_TUCKER, after_kuhn_tucker), (GLOBAL, after_global)):
            after = choose(memory.phase == phase, rule, after)
        # Departure: a round that diverged is tried again as a Global Step. Very large multipliers may be the
        # cause, and Theorem 6.1 wants them bounded, so they are dropped.
        return choose(move.diverged, to_global_step(jnp.zeros_like(best)), after)

    def _status(self, state: State, move: Move, errors: Errors) -> Array:
        """Departure: the paper has no way to fail. It would raise p for ever."""
        memory = state.memory
        # First derivatives cannot tell a minimum of the violation from a maximum, unless the iterates descended to it.
        least_violation = errors.least_violation & (memory.penalty > 100 * self.penalty) & (memory.counts.n_grad > 1)
        infeasible = ~state.feasible & (least_violation | ((memory.phase == ENTRY) & move.empty))
        nonfinite = ((memory.phase == ENTRY) | (memory.phase == GLOBAL)) & move.failed & ~move.finite
        return jnp.where(nonfinite, Status.NONFINITE, jnp.where(infeasible, Status.INFEASIBLE, RUNNING)).astype(
            jnp.int32
        )
