"""Any optax optimizer on the exact augmented Lagrangian, with no matrix."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import optax
from jax import Array

from jaxsqp.arrays import all_finite, choose, when
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome, search
from jaxsqp.methods.globalization.merit import merit_rounding
from jaxsqp.methods.papers.exact_merit import MeritScaling, exact_merit, measure_scaling
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.matrix_free import MatrixFreeProblem
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# S counts as stationary when its gradient is below this fraction of ‖h‖.
STATIONARY_RATIO = 0.5
# S is exact only if cησ⁴ > 1. It is kept above this value.
MARGIN = 4.0
# The steps between two measurements of the scaling factors, at first.
RESCALING_PERIOD = 25
# A run is trapped near dependent constraints (`pinned` in the history) if c has risen by more than the first
# factor, ‖h‖ is below the second, and yet ‖∇ₓL‖/‖∇f‖ is above the third.
PINNED_RISE, PINNED_VIOLATION, PINNED_GRADIENT = 32.0, 1e-4, 0.5


class Memory(NamedTuple):
    """The optimizer's state, and the S on which it works.

    Attributes:
        max_violation: the largest ‖h‖ that a step may reach.
        reset_penalty: the c above which a pinned run returns to the first c.
        period, age: the steps from one measurement of `factors` to the next, and those taken since the last.
    """

    optimizer: Any
    penalty: Array
    factors: MeritScaling
    max_violation: Array
    reset_penalty: Array
    period: Array
    age: Array


class PenaltyTests(NamedTuple):
    """The three tests that show c to be too small. The names are keys of `history.info`.

    Attributes:
        escaped: the step exceeded `max_violation`, as it does where S is unbounded below.
        levelled: S is nearly stationary, but not because the constraints hold.
        outweighed: the violation grew, along a direction in which λ lowers S more than the penalty raises it.
    """

    escaped: Array
    levelled: Array
    outweighed: Array


class Revision(NamedTuple):
    """Whether the scaling factors were measured, whether S adopted them, and whether c was reset."""

    reviewed: Array
    rescaled: Array
    pinned: Array


class Update(NamedTuple):
    """The optimizer's step, its new state, S and ∇S where it began, and how often S was evaluated."""

    step: Array
    optimizer: Any
    value: Array
    gradient: Array
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class ExactLagrangian(Method):
    """An unconstrained optimizer on an exact augmented Lagrangian, for large problems with equalities only.

    For c large enough, the local minimisers over (x, λ) of

        S(x, λ; c) = f + λ'h + c‖h‖²/2 + η‖∇h'∇ₓL‖²/2

    are the problem's solutions and their multipliers. One iteration is one update of the optimizer, and c is
    raised when it proves too small. Only products with derivatives are taken, so memory grows with n + m.

    Three things depart from the paper, which runs no optimizer on S: η rises with c, f and h are rescaled as their
    derivatives change, and c is reset if the run is trapped at a point where the constraints are dependent.

    Attributes:
        optimizer: an optax optimizer, or None for `optax.lbfgs()`. It works on one flat vector, the scaled x and
            then the scaled λ. Build it once: every new optimizer object is compiled again.
        eta: the first η > 0.
        penalty: the first c > 0.
        penalty_growth: the factor, above one, by which c and η are raised.

    Examples:
        >>> import jax.numpy as jnp, jaxsqp
        >>> sphere = lambda x: x @ x - x.size
        >>> result = jaxsqp.minimize(jnp.sum, -jnp.linspace(1, 2, 5000), eq=sphere, method="exact-lagrangian")
        >>> print(result.success, f"{result.fun:.2f}")
        True -5000.00

    References:
        G. Di Pillo and L. Grippo (1979), as equation (1) of S. Lucidi, Recursive quadratic programming
        algorithm that uses an exact augmented Lagrangian function.
    """

    takes_inequalities: ClassVar[bool] = False
    finds_conflicts: ClassVar[bool] = False
    matrix_free: ClassVar[bool] = True
    forms_jacobian: ClassVar[bool] = False

    optimizer: optax.GradientTransformation | None = None
    eta: float = 10.0
    penalty: float = 30.0
    penalty_growth: float = 4.0

    def __post_init__(self) -> None:
        if not (self.optimizer is None or isinstance(self.optimizer, optax.GradientTransformation)):
            raise TypeError(
                f"ExactLagrangian: optimizer must be an optax optimizer, not {type(self.optimizer).__name__}. "
                "Pass one such as optax.lbfgs() or optax.adam(1e-2)."
            )
        self.check_range("eta", 0)
        self.check_range("penalty", 0)
        self.check_range("penalty_growth", 1)

    @property
    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return optax.with_extra_args_support(optax.lbfgs() if self.optimizer is None else self.optimizer)

    def init(self, problem: Problem, start: Start) -> State:
        point, norm = start.point, jnp.linalg.norm
        penalty = jnp.full_like(point.fun, self.penalty)
        factors = MeritScaling(fun=jnp.ones_like(point.fun), constraints=jnp.ones_like(point.constraints))
        memory = Memory(
            optimizer=self._init_optimizer(_position(point.x, start.multipliers, factors)),
            penalty=penalty,
            factors=factors,
            # With rows of unit length, ‖h‖ is about the distance to the constraints.
            max_violation=jnp.maximum(norm(point.constraints), norm(problem.sizes(point.x))),
            # A first c that is below the default may rise further before it counts as large.
            reset_penalty=PINNED_RISE * jnp.maximum(penalty, ExactLagrangian.penalty),
            period=jnp.int32(RESCALING_PERIOD),
            age=jnp.int32(0),
        )
        return State.at(start, memory=memory)

    def _init_optimizer(self, position: Array) -> Any:
        """The optimizer's first state, with no weak types, which a loop cannot carry."""
        first = self._optimizer.init(position)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), first)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        assert isinstance(problem, MatrixFreeProblem)
        point, old = state.point, state.memory
        update = self._update(problem, state)
        move, multiplier_move = jnp.split(update.step.astype(point.x.dtype), [problem.n])
        rounding = merit_rounding(point, jnp.abs(state.multipliers)) / old.factors.fun
        has_risen = _failed_above(update.optimizer, update.value + rounding)
        usable = all_finite(update.value, update.gradient, update.step) & ~has_risen
        found = _stay_in_domain(problem, point, move, begin=usable)

        # Take the step, unless it shows S to be unbounded.
        tests = self._test_penalty(problem, state, found.point, update.gradient)
        moved = found.accepted & ~tests.escaped
        new = choose(moved, found.point, point)
        size = jnp.where(moved, found.plan, 0)
        multipliers = state.multipliers + jnp.where(moved, size * multiplier_move * old.factors.multipliers, 0)
        memory, revision = self._revise(problem, old, new, multipliers, tests)

        # The optimizer's state is invalid if S has changed, or its step was not taken in full.
        has_new_merit = revision.rescaled | (memory.penalty != old.penalty)
        is_unchanged = jnp.all(new.x == point.x) & jnp.all(multipliers == state.multipliers)
        optimizer = when(
            has_new_merit | (size < 1) | is_unchanged,
            lambda _: self._init_optimizer(_position(new.x, multipliers, memory.factors)),
            update.optimizer,
        )
        memory = memory._replace(optimizer=optimizer)

        status = jnp.where(usable, found.status, RUNNING)
        status = jnp.where(all_finite(update.value, update.gradient), status, Status.NONFINITE)
        is_penalty_exhausted = memory.penalty * epsilon(point.x) > self.penalty
        # Each evaluation of ∇S takes the values, a gradient and a product with the Hessian.
        evaluations = update.evaluations + revision.reviewed
        record = {
            "merit": update.value.astype(size.dtype),
            "merit_gradient": jnp.linalg.norm(update.gradient).astype(size.dtype),
        }
        info = Info(
            step_size=size,
            penalty=old.penalty,
            counts=found.counts.plus(Counts(n_fun=evaluations, n_grad=evaluations, n_hess=evaluations)),
            record=record | tests._asdict() | revision._asdict(),
            status=jnp.where(is_penalty_exhausted, Status.STALLED, status),
        )
        return State(point=new, multipliers=multipliers, bound_multipliers=state.bound_multipliers, memory=memory), info

    def _update(self, problem: MatrixFreeProblem, state: State) -> Update:
        """One update of the optimizer on S. Its last line search may have left S and ∇S at this position."""
        old = state.memory
        merit = jax.jit(functools.partial(self._merit, problem, old.penalty, old.factors))
        position = _position(state.point.x, state.multipliers, old.factors)
        last = _line_search_state(old.optimizer)
        value, gradient = (last.value, last.grad) if last else (jnp.full((), jnp.inf, position.dtype), position)
        is_unknown = ~jnp.isfinite(value)
        value, gradient = when(is_unknown, lambda _: jax.value_and_grad(merit)(position), (value, gradient))

        step, optimizer = self._optimizer.update(
            gradient, old.optimizer, position, value=value, grad=gradient, value_fn=merit
        )
        optimizer = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), optimizer, old.optimizer)
        trials = sum(count for _, count in optax.tree_utils.tree_get_all_with_path(optimizer, "num_linesearch_steps"))
        evaluations = jnp.int32(trials) + is_unknown
        return Update(step=step, optimizer=optimizer, value=value, gradient=gradient, evaluations=evaluations)

    def _revise(
        self, problem: MatrixFreeProblem, memory: Memory, point: Point, multipliers: Array, tests: PenaltyTests
    ) -> tuple[Memory, Revision]:
        """The S for the next step.

        The c that S needs, and its condition, depend on the fourth power of the norms of J's rows. With the start's
        scaling S can decrease without limit as λ grows, whatever c later becomes. So the scaling is updated.
        """
        norm = jnp.linalg.norm
        raising = tests.escaped | tests.levelled | tests.outweighed
        reviewed = raising | (memory.age + 1 >= memory.period)
        measured = when(reviewed, functools.partial(measure_scaling, problem, point, multipliers), memory.factors)
        # Rescaling resets the optimizer, so it is put off unless raising c resets it anyway.
        rescaled = raising | measured.differs_from(memory.factors)
        penalty = jnp.where(raising, self.penalty_growth * memory.penalty, memory.penalty)

        # Near dependent constraints no c is large enough, and a large c allows only tiny steps away from them.
        has_risen_far = reviewed & (penalty > memory.reset_penalty)
        is_nearly_feasible = norm(point.constraints / memory.factors.constraints) < PINNED_VIOLATION
        is_unbalanced = norm(problem.lagrangian_gradient(point, multipliers)) > PINNED_GRADIENT * norm(point.gradient)
        pinned = has_risen_far & is_nearly_feasible & is_unbalanced
        revised = memory._replace(
            penalty=jnp.where(pinned, self.penalty, penalty),
            factors=choose(rescaled, measured, memory.factors),
            max_violation=jnp.where(tests.escaped, 2 * memory.max_violation, memory.max_violation),
            # Both kinds of restart grow rarer, so that neither can keep the optimizer from converging.
            reset_penalty=jnp.where(pinned, self.penalty_growth * memory.reset_penalty, memory.reset_penalty),
            period=jnp.where(rescaled & ~raising, 2 * memory.period, memory.period),
            age=jnp.where(reviewed, 0, memory.age + 1),
        )
        return revised, Revision(reviewed=reviewed, rescaled=rescaled, pinned=pinned)

    def _eta(self, penalty: Array) -> Array:
        """η is proportional to c. Their product must be large, and S is best conditioned if both grow."""
        return self.eta / self.penalty * penalty

    def _test_penalty(self, problem: Problem, state: State, new: Point, gradient: Array) -> PenaltyTests:
        norm, penalty, row_norms = jnp.linalg.norm, state.memory.penalty, state.memory.factors.constraints
        before, after = norm(state.point.constraints / row_norms), norm(new.constraints / row_norms)
        # Minimising S over λ takes ‖(JJ')⁻¹h‖²/2η from the penalty c‖h‖²/2, which is at least ‖h‖²/2ησ⁴.
        sigma = norm(problem.lagrangian_gradient(new, new.constraints / row_norms**2, 0.0)) / after
        return PenaltyTests(
            escaped=norm(new.constraints) > state.memory.max_violation,
            levelled=~state.feasible & (norm(gradient) < STATIONARY_RATIO * before),
            outweighed=~state.feasible & (after > before) & (penalty * self._eta(penalty) * sigma**4 < MARGIN),
        )

    def _merit(self, problem: MatrixFreeProblem, penalty: Array, factors: MeritScaling, position: Array) -> Array:
        """S at the optimizer's vector, for the functions divided by these factors."""
        x, multipliers = jnp.split(position.astype(penalty.dtype), [problem.n])
        (fun, constraints), pull_back = jax.vjp(problem.values, x)
        (lagrangian_gradient,) = pull_back((1 / factors.fun, multipliers / factors.constraints))
        defect = problem.constraint_change(x, lagrangian_gradient)
        value = exact_merit(
            fun=fun / factors.fun,
            constraints=constraints / factors.constraints,
            multipliers=multipliers,
            defect=defect / factors.constraints,
            c=penalty,
            eta=self._eta(penalty),
        )
        return value.astype(position.dtype)


def _stay_in_domain(problem: Problem, point: Point, move: Array, begin: Array) -> Outcome:
    """The optimizer has chosen the step. This search only shortens one that leaves the functions' domain."""
    return search(
        problem,
        point,
        jnp.ones_like(point.fun),
        locate=lambda size: point.x + size * move,
        accept=lambda *_: jnp.bool_(True),
        revise=lambda size, _: size / 2,
        begin=begin,
    )


def _position(x: Array, multipliers: Array, factors: MeritScaling) -> Array:
    """The optimizer's vector. Optax's line searches work only in JAX's default precision, whatever the solve's is."""
    return jnp.concatenate([x, multipliers / factors.multipliers]).astype(float)


def _line_search_state(state: Any) -> optax.ScaleByZoomLinesearchState | None:
    """The state of the optimizer's last stage, if that is a line search. It holds S and ∇S where the update ended."""
    while type(state) is tuple and state:
        state = state[-1]
    return state if isinstance(state, optax.ScaleByZoomLinesearchState) else None


def _failed_above(state: Any, limit: Array) -> Array:
    """Whether the optimizer's line search failed, and left S above `limit`. Optax returns such a step all the same."""
    last = _line_search_state(state)
    return jnp.asarray(last.info.decrease_error > 0) & (last.value > limit) if last else jnp.bool_(False)
