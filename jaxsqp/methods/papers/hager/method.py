"""Subroutine MIN of section 9: its three steps, and the rules that branch among them."""

import dataclasses
from typing import NamedTuple

from jax import Array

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
from jaxsqp.tolerances import noise
from jaxsqp.tracing import jnp, lax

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
            cone=Cone(
                distance=one,
                multipliers=start.multipliers,
                bound_multipliers=jnp.zeros(size, one.dtype),
                working_set=jnp.zeros(problem.m + size, jnp.int32),
            ),
            first_step=one,
            counts=Counts.none().plus(Counts(n_fun=1, n_grad=1)),
        )
        return State.at(start, memory=memory)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        """One subiteration of the current step, the errors at its end, and the choice of the next step."""
        memory = state.memory
        form = StandardForm.at(problem, state.point, memory.slacks)
        start = form.extend(state.point, memory.slacks)
        is_global = memory.phase == GLOBAL
        centre = jnp.where(is_global, 0, form.h(start))
        function = Lagrangian(multipliers=memory.multipliers, penalty=memory.penalty, centre=centre)

        # The subiteration. Step 0 works on the linear rows alone.
        rows = form.is_linear | (memory.phase != ENTRY)
        move, first_step = lax.cond(
            (memory.phase == ENTRY) | (memory.phase == CONSTRAINT),
            lambda: (newton_armijo(form, start, rows, memory.cone, self.backtrack, self.armijo), memory.first_step),
            lambda: self._minimise(form, function, start, memory),
        )

        # The errors at its end, with the slacks scaled for that point.
        point, slacks = form.split(move.point)
        form = StandardForm.at(problem, point, slacks)
        move = move._replace(point=form.extend(point, slacks))
        held = jnp.where(is_global, function.weights(form, move.point), memory.multipliers)
        errors = measure(form, move.point, held, memory.cone, check_violation=is_global)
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
        info = Info(
            step_size=move.size,
            penalty=memory.penalty,
            counts=move.counts.plus(Counts(n_qp=2 + is_global)),
            record=record,
            status=self._status(state, move, errors),
        )
        # The multiplier of an inequality with slack is only the least-squares error in that slack's column.
        has_slack = jnp.pad(slacks, (problem.n_eq, 0)) > 0
        new = State(
            point=point,
            multipliers=jnp.where(has_slack, 0, errors.best.multipliers),
            bound_multipliers=errors.best.bound_multipliers[: problem.n],
            memory=after,
        )
        return new, info

    def _minimise(self, form: StandardForm, function: Lagrangian, start: Point, memory: Memory) -> tuple[Move, Array]:
        """One round of conjugate gradients: on (23a) in the Kuhn-Tucker Step, on Lₚ over Ω in the Global Step."""
        penalised = ~form.is_linear & (memory.phase == GLOBAL)
        metric = Metric(
            rows=start.jacobian if self.precondition else jnp.where(penalised[:, None], 0, start.jacobian),
            regularisation=jnp.where(penalised, 1 / memory.penalty, 0),
        )
        # Departure: the first active set is the one that measuring K found, which may free several bounds at once.
        free = (memory.cone.working_set[form.m :] == 0) & (form.lower < form.upper)
        run = descend(
            form,
            function,
            metric,
            start,
            free,
            memory.first_step,
            polak_ribiere=self.conjugation == "polak-ribiere",
            release_ratio=self.release_ratio,
        )
        return conclude_round(form, start, run), run.first_step

    def _branch(self, form: StandardForm, memory: Memory, move: Move, errors: Errors) -> Memory:
        """Section 9's rules for going on with a step, or leaving it."""
        memory = memory._replace(cone=errors.best, age=memory.age + 1)
        estimate = jnp.where(form.is_linear, 0, errors.best.multipliers)  # m(w)
        after = self._after_entry(memory, move, errors)
        by_phase = {
            CONSTRAINT: self._after_constraint_step(form, memory, move, errors, estimate),
            KUHN_TUCKER: self._after_kuhn_tucker_step(memory, move, errors, estimate),
            GLOBAL: self._after_global_step(memory, move, errors, estimate),
        }
        for phase, following in by_phase.items():
            after = choose(memory.phase == phase, following, after)
        # Departure: a round that diverged is tried again as a Global Step. Very large multipliers may be the
        # cause, and Theorem 6.1 wants them bounded, so they are dropped.
        return choose(move.diverged, self._to_global_step(memory, jnp.zeros_like(estimate)), after)

    def _after_entry(self, memory: Memory, move: Move, errors: Errors) -> Memory:
        """Step 0 falls short of Ω only where the functions are not finite."""
        fell_short = (move.size > 0) & (move.size < 1)
        total_error = errors.held.distance + errors.constraint
        return choose(fell_short, memory, _to_constraint_step(memory, memory.multipliers, total_error))

    def _after_constraint_step(
        self, form: StandardForm, memory: Memory, move: Move, errors: Errors, estimate: Array
    ) -> Memory:
        """Step 1 goes on until C ≤ K(m(w), w), unless i > 40 or (5) is empty.

        Departure: a C that is only rounding counts as zero, and a failed search counts as an empty (5).
        """
        is_finished = (errors.constraint <= errors.best.distance) | form.satisfies(move.point)
        is_abandoned = move.failed | (~is_finished & (memory.age > self.most_newton_steps))
        following = choose(is_finished, _to_kuhn_tucker_step(memory, estimate, errors.best.distance), memory)
        return choose(is_abandoned, self._to_global_step(memory, memory.multipliers), following)

    def _after_kuhn_tucker_step(self, memory: Memory, move: Move, errors: Errors, estimate: Array) -> Memory:
        """Step 2 goes on until K ≤ 4C and E ≤ 0.95Eₖ, unless one of its cases (a), (b) and (c) holds."""
        # (23b) takes m(w) as the next Λ, and (23c) keeps the last.
        takes_estimate = errors.best.distance <= self.multiplier_decrease * memory.best_error
        going_on = choose(takes_estimate, _to_kuhn_tucker_step(memory, estimate, errors.best.distance), memory)
        k = jnp.where(takes_estimate, errors.best.distance, errors.held.distance)
        c = errors.constraint

        is_balanced = k <= self.balance * c
        has_decreased = k + c <= self.total_decrease * memory.reference
        case_a = is_balanced & ~has_decreased
        case_b = ~is_balanced & (self.balance * c >= 2 * memory.reference)
        case_c = going_on.age >= 2
        # Departure: conjugate gradients that cannot move have met the rounding in K, which counts as zero.
        is_finished = (is_balanced | move.failed) & has_decreased
        following = choose(is_finished, _to_constraint_step(memory, going_on.multipliers, k + c), going_on)
        return choose(case_a | case_b | case_c, self._to_global_step(memory, going_on.multipliers), following)

    def _after_global_step(self, memory: Memory, move: Move, errors: Errors, estimate: Array) -> Memory:
        """Step 3 goes on until K(λ + 2ph, w) ≤ C or E(m(w), w) ≤ 0.6Eₖ.

        Departure: it also ends when conjugate gradients cannot move.
        """
        total_error = errors.best.distance + errors.constraint
        is_balanced = errors.held.distance <= errors.constraint
        has_decreased = total_error <= self.global_decrease * memory.reference
        finished = _to_constraint_step(memory, estimate, total_error)
        return choose(is_balanced | has_decreased | move.failed, finished, memory._replace(cone=errors.held))

    def _to_global_step(self, memory: Memory, multipliers: Array) -> Memory:
        # Departure: p stops growing before 1/p is lost to rounding in the preconditioner.
        largest = max(self.penalty, 1 / noise(memory.penalty))
        penalty = jnp.minimum(self.penalty_growth * memory.penalty, largest)
        return memory._replace(phase=jnp.int32(GLOBAL), multipliers=multipliers, penalty=penalty)

    def _status(self, state: State, move: Move, errors: Errors) -> Array:
        """Departure: the paper has no way to fail. It would raise p for ever."""
        memory = state.memory
        is_entry = memory.phase == ENTRY
        # First derivatives cannot tell a minimum of the violation from a maximum, unless the iterates descended to it.
        has_descended = (memory.penalty > 100 * self.penalty) & (memory.counts.n_grad > 1)
        is_infeasible = ~state.feasible & ((errors.least_violation & has_descended) | (is_entry & move.empty))
        is_nonfinite = (is_entry | (memory.phase == GLOBAL)) & move.failed & ~move.finite
        status = jnp.where(is_nonfinite, Status.NONFINITE, jnp.where(is_infeasible, Status.INFEASIBLE, RUNNING))
        return status.astype(jnp.int32)


def _to_constraint_step(memory: Memory, multipliers: Array, total_error: Array) -> Memory:
    """The next big iteration, with this λₖ and Eₖ."""
    return memory._replace(
        phase=jnp.int32(CONSTRAINT), multipliers=multipliers, reference=total_error, age=jnp.int32(0)
    )


def _to_kuhn_tucker_step(memory: Memory, multipliers: Array, error: Array) -> Memory:
    """The next subiteration of (23), with this Λᵢ and Kᵢ."""
    return memory._replace(phase=jnp.int32(KUHN_TUCKER), multipliers=multipliers, best_error=error, age=jnp.int32(0))
