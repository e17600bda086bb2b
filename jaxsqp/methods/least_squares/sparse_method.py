"""Levenberg-Marquardt for a sparse fit, whose time goes into its factorisations. So it takes about one a step."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import choose, rarely
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.hessians import HESSIANS
from jaxsqp.methods.least_squares.linearisation import free_variables
from jaxsqp.methods.least_squares.method import NEARLY_STATIONARY, LevenbergMarquardt, LocalModel, Memory
from jaxsqp.methods.least_squares.negative_curvature import StepBounds, curvature_step
from jaxsqp.methods.least_squares.quadratic import LEAST_PIVOT
from jaxsqp.methods.least_squares.sparse import Damped, Normal, Unformed
from jaxsqp.methods.least_squares.trust_region import Guess
from jaxsqp.methods.state import Info, Start, State
from jaxsqp.model.problem import Problem
from jaxsqp.model.residuals import fit_of
from jaxsqp.model.sparse import structure_of
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import noise
from jaxsqp.tracing import jnp, lax

# A step's first λ is this share of the last step's, as in Marquardt's method.
DAMPING_DECREASE = 0.1
# A cost that does not change along a curve has v'Hv = −g'a there, for the curve's tangent v and its acceleration a.
# In the variables' sizes, a rotation or a scaling has |aⱼ| of about vⱼ². So this many times |g| on the diagonal of H
# makes up for that curvature. The shift vanishes at the solution, and so keeps Newton's rate of convergence.
SHIFT = 4.0
# A robust loss gives outliers little or negative curvature, where J'J has too much and makes steps creep. So an
# indefinite H is replaced by H + θ(J'J − H). θ grows by this factor after a failure, and shrinks by it after a success.
BLEND_FACTOR = 4.0
# After a failure θ is between these. From the second on, even the Cauchy loss has no negative curvature left.
FIRST_BLEND, LARGEST_BLEND = 1 / 16, 1 / 2
# The fit gives up after so many steps in a row in which conjugate gradients ran out of iterations.
MOST_UNRESOLVED_STEPS = 50


class Convexity(NamedTuple):
    """What the last Hessian showed.

    Attributes:
        is_doubtful: whether it was not clearly positive definite.
        is_semidefinite: whether it was positive definite with the shift alone.
        is_modified: whether the step's model was that Hessian with the shift, and perhaps a blend.
        blend: the θ of such a model, or else the one to try next.
    """

    is_doubtful: Array
    is_semidefinite: Array
    is_modified: Array
    blend: Array


class Previous(NamedTuple):
    """What a step leaves to the next, beside the `Memory` of every fit.

    Attributes:
        is_finishing: whether it gained next to nothing, or the regularisation shortened it. A shift can do the same,
            so the next step has none, and is refined.
    """

    damping: Array
    convexity: Convexity
    is_finishing: Array
    unresolved_steps: Array


class _Attempt(NamedTuple):
    """The last factorisation of a Hessian, and which of the two are still to be tried."""

    factors: Damped
    is_definite: Array
    is_shifted: Array
    tries_plain: Array
    tries_shifted: Array


@dataclasses.dataclass(frozen=True)
class SparseLevenbergMarquardt(LevenbergMarquardt):
    """The same for residuals that each depend on few of many variables.

    Their sizes say little of how far such variables may move together, as the poses of a map do. So the region has no
    limit until a step has been poor.
    """

    needs_sparse: ClassVar[bool] = True
    # The estimate from the diagonal can be too low by the condition number.
    large_residual: ClassVar[float] = NEARLY_STATIONARY

    def init(self, problem: Problem, start: Start) -> State:
        state, no = super().init(problem, start), jnp.bool_(False)
        zero = jnp.zeros_like(start.point.fun)
        convexity = Convexity(is_doubtful=no, is_semidefinite=no, is_modified=no, blend=zero)
        previous = Previous(damping=zero, convexity=convexity, is_finishing=no, unresolved_steps=jnp.int32(0))
        memory = state.memory._replace(radius=state.memory.radius + jnp.inf, previous=previous)
        return state._replace(memory=memory, is_unresolved=no)

    def _blank(self, problem: Problem, zeros: Array) -> Unformed:
        model = problem.functions.model
        jacobian = model.plan[fit_of(problem.functions).residuals].patterns.jacobian
        return Unformed.blank(jacobian, structure_of(model).hessian, zeros)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        old: Memory = state.memory
        new, info, model = self._step(problem, state)
        has_ended = new.is_close | (info.status != RUNNING) | (new.memory.progress.noisy_steps > 0)

        assert model.guess is not None
        accuracy = model.guess.factors.accuracy
        # A shift or a regularisation hides any direction of less curvature. So such a step cannot end the solve.
        convexity, is_modified = model.convexity, model.convexity.is_modified
        is_provisional = is_modified | (model.quadratic.is_gauss_newton & ~model.quadratic.is_thorough)

        # A poor step with a modified Hessian is blamed on its blend, while that can grow, and not on the region.
        was_poor = is_modified & (new.memory.radius < old.radius) & (convexity.blend < LARGEST_BLEND)
        next_blend = jnp.where(was_poor, _raised(convexity.blend), convexity.blend / BLEND_FACTOR)
        convexity = convexity._replace(blend=jnp.where(is_modified, next_blend, convexity.blend))
        is_finishing = old.started & (has_ended | accuracy.is_spoilt)
        unresolved_steps = jnp.where(accuracy.is_unresolved, old.previous.unresolved_steps + 1, 0)
        memory = new.memory._replace(
            radius=jnp.where(was_poor | (is_provisional & has_ended), old.radius, new.memory.radius),
            previous=Previous(info.record["damping"], convexity, is_finishing, unresolved_steps),
        )
        is_close = new.is_close & ~is_provisional & ~accuracy.is_unresolved
        new = new._replace(memory=memory, is_close=is_close, is_unresolved=accuracy.is_unresolved)
        status = jnp.where(unresolved_steps >= MOST_UNRESOLVED_STEPS, jnp.int32(Status.STALLED), info.status)
        return new, info._replace(status=jnp.where(is_provisional, RUNNING, status))

    def _gauss_newton(self, memory: Memory, sizes: Array) -> LocalModel:
        plain, previous = super()._gauss_newton(memory, sizes), memory.previous
        return plain._replace(
            quadratic=plain.quadratic._replace(is_thorough=previous.is_finishing),
            guess=Guess(DAMPING_DECREASE * previous.damping, plain.quadratic.blank_factors()),
            convexity=previous.convexity._replace(is_modified=jnp.bool_(False)),
        )

    def _newton(
        self, problem: Problem, state: State, sizes: Array, box: StepBounds, may_be_saddle: Array, plain: LocalModel
    ) -> LocalModel:
        """A Hessian that is singular, as with a gauge freedom, is shifted. The test's factors serve the step too."""
        assert plain.guess is not None
        hessian, counts = HESSIANS[self.hessian].matrix(problem, state)
        free, gradient, error = free_variables(problem, state.point), state.point.gradient * sizes, self._error(sizes)
        hessian = hessian * (sizes * free) * (sizes * free)[:, None]
        assert isinstance(hessian, Sparse)
        newton = plain.quadratic.with_hessian(hessian)
        last, is_finishing = plain.convexity, state.memory.previous.is_finishing
        blend = jnp.where(is_finishing, 0, last.blend)
        shifted = _modified(newton, plain.quadratic, blend)

        is_still_semidefinite = last.is_semidefinite & is_finishing
        no = jnp.bool_(False)
        untried = _Attempt(
            factors=plain.guess.factors,
            is_definite=no,
            is_shifted=no,
            tries_plain=~last.is_doubtful | is_finishing,
            tries_shifted=~is_still_semidefinite,
        )
        found = _factorise(newton, shifted, untried, free, row_norms(hessian) > 0, error)

        is_clear = found.is_definite & ~found.is_shifted
        is_semidefinite = ~is_clear & ((found.is_definite & (blend == 0)) | is_still_semidefinite)
        is_used = is_clear | (found.is_definite & ~is_finishing)
        return LocalModel(
            quadratic=choose(is_used, choose(found.is_shifted, shifted, newton), plain.quadratic),
            curvature_step=rarely(
                may_be_saddle & ~is_used & ~is_semidefinite,
                lambda _: curvature_step(hessian, gradient, box, error),
                plain.curvature_step,
            ),
            is_examined=may_be_saddle,
            counts=plain.counts.plus(counts),
            guess=Guess(
                damping=jnp.where(is_used, 0, plain.guess.damping),
                factors=found.factors._replace(free=found.factors.free & is_used),
            ),
            convexity=Convexity(
                is_doubtful=~is_clear,
                is_semidefinite=is_semidefinite,
                is_modified=is_used & ~is_clear,
                blend=jnp.where(found.is_definite, blend, _raised(blend)),
            ),
        )


def _raised(blend: Array) -> Array:
    return jnp.clip(BLEND_FACTOR * blend, FIRST_BLEND, LARGEST_BLEND)


def _modified(newton: Normal, gauss_newton: Normal, blend: Array) -> Normal:
    """The model with H + θ(J'J − H), and the shift."""
    diagonal, below = jax.tree.map(
        lambda exact, plain: exact + blend * (plain - exact),
        (newton.diagonal, newton.below),
        (gauss_newton.diagonal, gauss_newton.below),
    )
    return newton._replace(diagonal=diagonal + SHIFT * jnp.abs(newton.gradient), below=below)


def _factorise(
    newton: Normal, shifted: Normal, untried: _Attempt, free: Array, is_curved: Array, error: float
) -> _Attempt:
    """Try the Hessian and then the shifted one, until one is positive definite.

    The first must stay so when a share of its diagonal is taken away, and the second gets the usual regularisation.
    """
    zero = jnp.zeros_like(newton.squares)

    def attempt(last: _Attempt) -> _Attempt:
        is_shifted = ~last.tries_plain
        model = choose(is_shifted, shifted, newton)
        regularisation = jnp.where(is_shifted, noise(zero), -LEAST_PIVOT * error) + zero
        factors = model.factor(zero, regularisation, jnp.where(is_shifted, is_curved | (shifted.diagonal != 0), free))
        is_definite = factors.is_definite
        return _Attempt(
            factors=factors,
            is_definite=is_definite,
            is_shifted=is_shifted,
            tries_plain=jnp.bool_(False),
            tries_shifted=last.tries_shifted & ~is_shifted & ~is_definite,
        )

    return lax.while_loop(lambda last: last.tries_plain | last.tries_shifted, attempt, untried)
