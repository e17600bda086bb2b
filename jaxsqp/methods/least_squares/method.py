"""Levenberg-Marquardt with bounds, which changes to Newton's method where the residuals stay large."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxsqp.arrays import choose, when
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import MOST_TRIALS
from jaxsqp.methods.hessians import HESSIANS
from jaxsqp.methods.least_squares.dense import Factored
from jaxsqp.methods.least_squares.linearisation import Linearisation, free_variables
from jaxsqp.methods.least_squares.negative_curvature import CurvatureStep, StepBounds, curvature_step
from jaxsqp.methods.least_squares.quadratic import Quadratic
from jaxsqp.methods.least_squares.search import MEASURABLE, Outcome, Search, step_bounds
from jaxsqp.methods.least_squares.trust_region import FIRST_RADIUS, Guess, current_sizes, first_sizes
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import epsilon, resolution
from jaxsqp.tracing import jnp

# The Hessian is taken when Gauss-Newton can remove less than this share of the cost,
LARGE_RESIDUAL = 1e-2
# or the last step removed less than this.
SLOW_DECREASE = 1e-3
# It is searched for negative curvature when either share is below this.
NEARLY_STATIONARY = 1e-5
# The solve has stalled after so many steps in a row, too short to show in the cost, that were no shorter than before.
MOST_NOISY_STEPS = 3
# A step counts as shorter if it promises less than this share of what any before it did. Noise seldom does that in
# turn.
SHORTER = 0.9
# Each refusal quarters the radius, so a search can come back from this one with a few trials to spare.
LARGEST_RADIUS = 4.0 ** (MOST_TRIALS - 8)


class Progress(NamedTuple):
    """Whether the steps still get anywhere, once the cost's values are too coarse to say.

    Attributes:
        last_cost: the cost when it last fell by a measurable amount.
        least_predicted: the least decrease that has been predicted since then.
        noisy_steps: how many steps in a row have improved on neither.
    """

    last_cost: Array
    least_predicted: Array
    noisy_steps: Array

    def after(self, found: Outcome, cost_rounding: Array) -> "Progress":
        has_fallen = found.point.fun < self.last_cost - MEASURABLE * cost_rounding
        is_shorter = found.predicted < SHORTER * self.least_predicted
        return Progress(
            last_cost=jnp.where(has_fallen, found.point.fun, self.last_cost),
            least_predicted=jnp.where(has_fallen, jnp.inf, jnp.minimum(found.predicted, self.least_predicted)),
            noisy_steps=jnp.where(has_fallen | is_shorter, 0, self.noisy_steps + 1),
        )


class Memory(NamedTuple):
    """The method's own state.

    Attributes:
        linear: the residuals' linearisation at the point. The first step does nothing but find it.
        sizes: the least size of each variable. One that the user has `given` does not grow with the variable.
        decrease: the share of the cost that the last step removed.
        previous: what else the sparse method keeps of the last step.
    """

    linear: Linearisation
    started: Array
    sizes: Array
    given: Array
    tol: Array
    radius: Array
    decrease: Array
    progress: Progress
    previous: Any = None


class LocalModel(NamedTuple):
    """The model in the relative step; any negative curvature, and whether that was looked for; and the work.

    The sparse method adds a `guess` for the search, and what it knows of the Hessian's `convexity`.
    """

    quadratic: Any
    curvature_step: CurvatureStep
    is_examined: Array
    counts: Counts
    guess: Guess | None = None
    convexity: Any = None


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(Method):
    """A trust-region method for a fit whose only constraints are bounds (Nocedal and Wright, 2006, section 10.3).

    Attributes:
        hessian: where second derivatives come from: `"exact"` or `"finite-difference"`.
    """

    hessian: str = "exact"

    may_rescale: ClassVar[bool] = True
    large_residual: ClassVar[float] = LARGE_RESIDUAL

    def init(self, problem: Problem, start: Start) -> State:
        point = start.point
        zeros, one = jnp.zeros_like(point.x), jnp.ones_like(point.fun)
        memory = Memory(
            linear=Linearisation(model=self._blank(problem, zeros), column_norms=zeros, residual_norm=0 * one),
            started=jnp.bool_(False),
            sizes=jnp.ones_like(point.x),
            given=jnp.broadcast_to(start.given_sizes, point.x.shape),
            tol=start.tol * one,
            radius=FIRST_RADIUS * one,
            decrease=one,
            progress=Progress(last_cost=point.fun, least_predicted=jnp.inf * one, noisy_steps=jnp.int32(0)),
        )
        return State(point=point, multipliers=start.multipliers, bound_multipliers=zeros, memory=memory, may_stop=False)

    def _blank(self, problem: Problem, zeros: Array) -> Any:
        return Factored(factor=jnp.outer(zeros, zeros), right=zeros)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        return self._step(problem, state)[:2]

    def _step(self, problem: Problem, state: State) -> tuple[State, Info, LocalModel]:
        """Returns its model too, with the guess as the search left it."""
        old, point = state.memory, state.point
        sizes = current_sizes(problem, point.x, old.sizes, old.given)
        box = step_bounds(problem, point.x, sizes)
        model = self._model(problem, state, sizes, box)
        cost_rounding = old.linear.cost_rounding(point)
        radius = _measurable_radius(old.radius, model.quadratic, cost_rounding)
        found = Search(
            problem=problem,
            start=point,
            linear=old.linear,
            model=model.quadratic,
            curvature_step=model.curvature_step,
            box=box,
            sizes=sizes,
            cost_rounding=cost_rounding,
            negligible=jnp.where(state.is_settled, old.linear.negligible(point.x, old.tol) ** 2 / 2, 0),
            stays=~old.started,
        ).run(radius, model.guess)
        new, linear = found.point, found.linear

        after_first = old._replace(
            started=jnp.bool_(True), sizes=first_sizes(point.x, linear.column_norms, linear.residual_norm)
        )
        after_later = old._replace(
            radius=jnp.where(found.radius == radius, old.radius, found.radius),
            decrease=(point.fun - new.fun) / point.fun,
            progress=old.progress.after(found, cost_rounding),
        )
        memory = choose(old.started, after_later, after_first)._replace(linear=linear)

        has_moved = found.accepted & old.started
        was_tiny = has_moved & _is_tiny_step(point, new, sizes, old.tol)
        is_stationary = linear.model.decrement().upper_bound <= linear.negligible(new.x, old.tol) ** 2
        # Where the Jacobian is singular at the solution, only the steps show convergence.
        promised_nothing = has_moved & (found.predicted <= old.tol**2 * point.fun)
        is_close = is_stationary | (was_tiny & (found.damping == 0)) | promised_nothing
        # A fit that leaves nothing but rounding, or whose last step removed most of the cost, is at no saddle.
        is_exact = linear.is_exact(new.x) | (was_tiny & (memory.decrease > 0.5))
        is_no_saddle = is_exact | (model.is_examined & ~found.follows_curvature)

        goes_on = found.accepted & (memory.progress.noisy_steps < MOST_NOISY_STEPS)
        failure = jnp.where(found.finite, jnp.int32(Status.STALLED), jnp.int32(Status.NONFINITE))
        info = Info(
            step_size=has_moved.astype(radius.dtype),
            penalty=0 * cost_rounding,
            counts=model.counts.plus(found.counts),
            record={
                "radius": radius,
                "damping": found.damping,
                "hessian": jnp.add(model.counts.n_grad, model.counts.n_hess) > 0,
                "negative_curvature": found.follows_curvature,
            },
            status=jnp.where(goes_on, RUNNING, failure),
            curvature=linear.curvature(problem, new.x),
        )
        state = state._replace(point=new, memory=memory, may_stop=is_no_saddle, is_close=is_close)
        return state, info, model._replace(guess=found.guess)

    def _model(self, problem: Problem, state: State, sizes: Array, box: StepBounds) -> LocalModel:
        """Gauss-Newton's; or where that is slow, Newton's if the Hessian is clearly positive definite."""
        old, point = state.memory, state.point
        removable_share = old.linear.model.decrement().estimate / old.linear.residual_norm**2
        is_slow = (removable_share < self.large_residual) | (old.decrease < SLOW_DECREASE)
        takes_hessian = old.started & is_slow & ~old.linear.is_exact(point.x)
        may_be_saddle = jnp.minimum(removable_share, old.decrease) < NEARLY_STATIONARY
        with_hessian = functools.partial(self._newton, problem, state, sizes, box, may_be_saddle)
        return when(takes_hessian, with_hessian, self._gauss_newton(old, sizes))

    def _gauss_newton(self, memory: Memory, sizes: Array) -> LocalModel:
        return LocalModel(
            quadratic=memory.linear.model.scaled(sizes),
            curvature_step=CurvatureStep.none(sizes),
            is_examined=jnp.bool_(False),
            counts=Counts.none(),
        )

    def _newton(
        self, problem: Problem, state: State, sizes: Array, box: StepBounds, may_be_saddle: Array, plain: LocalModel
    ) -> LocalModel:
        hessian, counts = HESSIANS[self.hessian].matrix(problem, state)
        free, gradient, error = free_variables(problem, state.point), state.point.gradient * sizes, self._error(sizes)
        newton = plain.quadratic.newton(hessian * sizes[:, None] * sizes, gradient, free, error)
        return LocalModel(
            quadratic=choose(newton.is_definite, newton.model, plain.quadratic),
            curvature_step=when(
                may_be_saddle & ~newton.is_definite,
                lambda _: curvature_step(newton.hessian, gradient, box, error),
                plain.curvature_step,
            ),
            is_examined=may_be_saddle,
            counts=plain.counts.plus(counts),
        )

    def _error(self, like: Array) -> float:
        """The relative error of the Hessian's entries."""
        return epsilon(like) if self.hessian == "exact" else resolution(like)


def _measurable_radius(radius: Array, model: Quadratic, cost_rounding: Array) -> Array:
    """The radius, raised until a step can gain ten times what is measurable. A start may be far too small."""
    shortest = 10 * MEASURABLE * cost_rounding / jnp.linalg.norm(model.gradient)
    # The square of a step must stay far from overflow.
    largest = min(LARGEST_RADIUS, float(jnp.finfo(radius.dtype).max) ** (1 / 3))
    return jnp.where(shortest > radius, jnp.minimum(shortest, largest), radius)


def _is_tiny_step(old: Point, new: Point, sizes: Array, tol: Array) -> Array:
    """Whether no variable moved by more than tol of itself. One near zero counts as √tol of its size."""
    return jnp.all(jnp.abs(new.x - old.x) <= tol * jnp.maximum(jnp.abs(new.x), tol**0.5 * sizes))
