"""Mehrotra's (1992) predictor-corrector method for sparse quadratic programs.

`advance` is one iteration, and `solve` the loop around it. SQP's subproblems and the real-time iteration's use `solve`.
A program that is the user's whole problem uses `advance` alone, since the driver must see each of its iterates.

The primal and the dual step sizes differ, as in his method for linear programs, although with H ≠ 0 the dual residual
then need not fall. Each goes a share of the way to its limit that is fixed, or that has a simpler rule than his.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxsqp.arrays import all_finite, norm_inf, when
from jaxsqp.linalg import kkt
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.qp.interior.barrier import Box, Interior, StepSizes, with_product
from jaxsqp.tolerances import epsilon, vicinity
from jaxsqp.tracing import jnp, lax

# 1 − τ: the share of the way to the nearest limit that a step leaves. The narrowest is far above float32's rounding.
WIDEST_MARGIN, NARROWEST_MARGIN = 1e-2, 1e-4
# The centring parameter is at least the cube of this, so that no product outruns the residuals by far.
LEAST_RATIO = 1e-2
# The corrector's system is solved to this share of the error.
CORRECTOR_ACCURACY = 1e-3
# A limit that is this many units away does not take part in choosing the start.
FAR = 1e6
# Nor does a gap count for more there than this many times the worst violation.
LARGEST_GAP_RATIO = 1e3
# The products at the start are at least this, so that a start that happens to be complementary is still inside.
LEAST_FIRST_PRODUCT = 1e-2


class Quadratic(NamedTuple):
    """Minimise g'd + d'Hd/2 with the rows c + Jd and d itself limited by a `Box`."""

    hessian: Sparse
    gradient: Array
    jacobian: Sparse
    constraints: Array

    def residual(self, box: Box, at: Interior) -> Array:
        gradient = self.gradient + self.hessian @ box.x(at) + box.y(at) @ self.jacobian
        return box.residual(at, gradient, self.constraints + self.jacobian @ box.x(at))

    def system(self, box: Box, at: Interior) -> kkt.System:
        return kkt.System(self.hessian, self.jacobian, box.diagonal(at))


class Errors(NamedTuple):
    """How far an iterate is from a solution: in the linear equations, and in the mean product of a gap and its dual."""

    residual: Array
    product: Array

    @classmethod
    def of(cls, box: Box, at: Interior, residual: Array) -> "Errors":
        drift = box.drift(at) / jnp.maximum(1, jnp.abs(box.limits))
        return cls(residual=jnp.maximum(norm_inf(residual), norm_inf(drift)), product=box.mean_product(at))

    def are_within(self, accuracy: "Errors") -> Array:
        return (self.residual <= accuracy.residual) & (self.product <= accuracy.product)


def origin(box: Box) -> Interior:
    """Where a cold start's first iteration is taken from. A limit far beyond the others must not draw x towards it."""
    values = jnp.zeros(box.fixed.size, box.limits.dtype)
    distances = box.distances(values)
    gaps = jnp.where(distances > FAR, distances, 1)
    return Interior(values, gaps=gaps, duals=box.present / gaps)


def centred(box: Box, at: Interior, product: Array) -> Interior:
    """The gaps and duals with this product and the same differences."""
    gaps = jnp.where(box.present, with_product(at.gaps - at.duals, product), 1)
    return at._replace(gaps=gaps, duals=box.present * product / gaps)


def _starting_point(box: Box, at: Interior) -> Interior:
    """The iterate centred on the mean product that it would have with its gaps and duals shifted to be positive.

    Mehrotra keeps the shifted values. Centring leaves x at its distance from the limits that it does not violate.
    """
    primal, dual = box.present * box.primal(at), box.present * box.dual(at)
    primal_shift, dual_shift = norm_inf(jnp.minimum(primal, 0)), norm_inf(jnp.minimum(dual, 0))
    primal = jnp.minimum(primal, LARGEST_GAP_RATIO * jnp.maximum(primal_shift, 1))
    mean = box.mean_product(box.paired(at.values, primal + primal_shift, dual + dual_shift))
    return centred(box, at, jnp.maximum(mean, LEAST_FIRST_PRODUCT))


def _share_left(box: Box, at: Interior, step: Interior, longest: StepSizes) -> Array:
    """That of the products' sum, after as much of the step as stays within the limits."""
    sizes = StepSizes(*(jnp.minimum(1, size) for size in longest))
    return jnp.sum(box.moved(at, step, sizes).products) / jnp.sum(at.products)


def _corrector_products(box: Box, at: Interior, affine: Interior, mean: Array) -> Array:
    """σμ − Δg·Δz, with the centring parameter σ = (μ_aff/μ)³. μ_aff is the mean product after the affine step."""
    centring = jnp.clip(_share_left(box, at, affine, box.to_boundary(at, affine)), LEAST_RATIO, 1) ** 3
    # Nothing is gained below the product of a gap that is lost in rounding and a dual that is only just not zero.
    least = epsilon(mean) * vicinity(mean)
    return jnp.maximum(centring * mean, least) - affine.products


def _with_narrowed_margin(box: Box, at: Interior, step: Interior) -> StepSizes:
    """The product that blocks the step may fall as far as the mean does. A fixed τ would slow the last steps."""
    longest = box.to_boundary(at, step)
    # Without any limit the share is NaN, which `fmin` passes over.
    margin = jnp.maximum(jnp.fmin(_share_left(box, at, step, longest), WIDEST_MARGIN), NARROWEST_MARGIN)
    return StepSizes(*(jnp.minimum(1, (1 - margin) * size) for size in longest))


def advance(
    factorisation: kkt.Factorisation,
    box: Box,
    at: Interior,
    residual: Array,
    is_first: Array,
    refinements: int = kkt.MOST_REFINEMENTS,
    *,
    narrows_margin: bool = False,
) -> tuple[Interior, Array]:
    """One iteration: the next iterate and the shorter step size, which is zero if there was no finite step.

    The first one from the `origin` finds the starting point: it ignores the limits, and then moves inside them.
    With `narrows_margin` the last steps are longer. The last factorisation then says less of the solution.
    """
    mean = box.mean_product(at)
    error = jnp.minimum(jnp.maximum(norm_inf(residual), mean), 1)
    # Refinement cannot get below a few roundings.
    tolerance = jnp.maximum(CORRECTOR_ACCURACY * error, 10 * epsilon(residual))
    drift = box.drift(at)

    def corrected() -> Array:
        """The affine step aims at products of zero. It only estimates, so it is not refined."""
        affine = box.newton(factorisation, at, residual, jnp.zeros_like(at.gaps), tolerance, drift, refinements=0)
        return _corrector_products(box, at, affine, mean)

    products = lax.cond(~is_first & box.present.any(), corrected, lambda: jnp.zeros_like(at.gaps))
    step = box.newton(factorisation, at, residual, products, tolerance, drift, refinements)

    sizes = _with_narrowed_margin(box, at, step) if narrows_margin else box.step_sizes(at, step, 1 - WIDEST_MARGIN)
    sizes = StepSizes(*(jnp.where(is_first, 1, size) for size in sizes))
    new = when(is_first, lambda new: _starting_point(box, new), box.moved(at, step, sizes))
    is_usable = all_finite(*new) & factorisation.has_right_inertia
    return when(~is_usable, lambda _: at, new), jnp.where(is_usable, jnp.minimum(sizes.primal, sizes.dual), 0)


class Run(NamedTuple):
    """A solve so far.

    Attributes:
        hessian: that of the program, as it has been convexified.
        factorisation, size: those of the last iteration.
        steps: how many of the iterations have moved.
        memory: the strategy's own.
    """

    hessian: Sparse
    at: Interior
    residual: Array
    factorisation: kkt.Factorisation
    size: Array
    iterations: Array
    steps: Array
    solved: Array
    memory: Any


class Strategy(Protocol):
    """What a caller decides: how exact the solution must be, and what to do if H is not convex."""

    def accuracy(self, at: Interior) -> Errors:
        """The errors at which this iterate counts as a solution."""

    def factor(self, system: kkt.System, run: Run) -> tuple[kkt.Factorisation, Any]:
        """The factorisation for the next iteration, and the new `memory`."""

    def convexify(self, run: Run) -> Run:
        """After an iteration, the run with the `hessian` and the `memory` for the next."""


def solve(
    program: Quadratic,
    box: Box,
    start: Interior | None,
    strategy: Strategy,
    memory: Any,
    most_iterations: Array | int,
    *,
    retries: bool = False,
    refinements: int = kkt.MOST_REFINEMENTS,
) -> Run:
    """Iterate until the errors are within the strategy's accuracy, or there is no step. A `start` of None is cold.

    With `retries`, a matrix that has the wrong inertia is no reason to stop, as the strategy will convexify it.
    """

    def iterate(run: Run) -> Run:
        system = program._replace(hessian=run.hessian).system(box, run.at)
        factorisation, memory = strategy.factor(system, run)
        is_first = (run.iterations == 0) & (start is None)
        at, size = advance(factorisation, box, run.at, run.residual, is_first, refinements)
        run = run._replace(at=at, factorisation=factorisation, size=size, memory=memory)
        run = strategy.convexify(run)

        residual = program._replace(hessian=run.hessian).residual(box, at)
        return run._replace(
            residual=residual,
            iterations=run.iterations + 1,
            steps=run.steps + (size > 0),
            solved=(size > 0) & Errors.of(box, at, residual).are_within(strategy.accuracy(at)),
        )

    def goes_on(run: Run) -> Array:
        may_step = (run.size > 0) | (retries & ~run.factorisation.has_right_inertia)
        return ~run.solved & may_step & (run.iterations < most_iterations)

    at = origin(box) if start is None else start
    first = Run(
        hessian=program.hessian,
        at=at,
        residual=program.residual(box, at),
        factorisation=kkt.Factorisation.blank(program.system(box, at)),
        size=jnp.ones((), at.values.dtype),
        iterations=jnp.int32(0),
        steps=jnp.int32(0),
        solved=jnp.bool_(False),
        memory=memory,
    )
    return lax.while_loop(goes_on, iterate, first)
