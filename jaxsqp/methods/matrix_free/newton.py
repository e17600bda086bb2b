"""The exact Hessian, through its products: a truncated Newton method."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.methods.matrix_free.allowance import Allowance
from jaxsqp.methods.matrix_free.conjugate_gradients import Effort, FaceStep, conjugate_gradients
from jaxsqp.methods.matrix_free.equilibration import Equilibration, equilibrate, probe
from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.methods.matrix_free.projection import Limits
from jaxsqp.methods.matrix_free.subproblem import Quadratic
from jaxsqp.methods.state import State
from jaxsqp.model.few_rows import hessian_product
from jaxsqp.model.problem import Problem
from jaxsqp.tolerances import coarse, noise, vicinity
from jaxsqp.tracing import jnp

# The share of the projected gradient that a subproblem may leave lies between these.
LEAST_FORCING, MOST_FORCING = 1e-4, 0.3
# Nor need it leave less than this share of what the KKT test allows.
SHARE_OF_TOLERANCE = 0.5
# In theory conjugate gradients end within n products. Rounding may take them this many times as long.
PRODUCTS_FOR_A_VARIABLE = 5


class Newton(NamedTuple):
    """What is kept of the Hessian between iterations. It `has_changed` unless it predicted ∇L exactly."""

    found: Equilibration
    forcing: Array
    has_changed: Array

    @classmethod
    def at_start(cls, x: Array) -> "Newton":
        return cls(Equilibration.none(x), forcing=jnp.full((), MOST_FORCING, x.dtype), has_changed=jnp.bool_(True))

    def quadratic(
        self,
        problem: Problem,
        state: State,
        limits: Limits,
        radii: Array,
        tol: Array,
        seeks_saddle: Array,
        saddle_products: Array,
        allowance: Allowance,
    ) -> tuple[Quadratic, "Newton"]:
        """The Hessian at the state's point. If it `seeks_saddle`, only negative curvature gives a step on a face.

        That search solves for a random vector, with at most `saddle_products`. While the curvature is positive, the
        residual's part along a negative eigenvalue can only grow. So a small residual shows that there is none.
        """
        x, units = state.point.x, problem.scaling.x
        in_users_units = hessian_product(problem, x, state.multipliers)

        def product(vector: Array) -> Array:
            return in_users_units(vector * units) * units

        found = when(~seeks_saddle, lambda last: equilibrate(problem, x, product, last, self.has_changed), self.found)
        gradient = limits.unblocked(problem.lagrangian_gradient(state.point, state.multipliers))
        metric = _metric(found, gradient, radii)

        def is_late(after: Array) -> Array:
            """A success rests on the search for a saddle, so that is never cut short."""
            return ~seeks_saddle & allowance.is_late(after)

        def on_face(face: Face, gradient: Array, effort: Effort, last: FaceStep) -> FaceStep:
            zero = jnp.zeros_like(effort.enough)
            most = jnp.minimum(effort.most, PRODUCTS_FOR_A_VARIABLE * x.size)

            def at_random(_: tuple[Array, Effort]) -> tuple[Array, Effort]:
                random = probe(found.products, x) * jnp.sqrt(metric)
                return random, Effort(enough=zero, share=zero + coarse(x), most=saddle_products)

            gradient, effort = when(seeks_saddle, at_random, (gradient, effort._replace(most=most)))
            # Along a curve of minima, the curvature is negative by about the error of the point.
            least_curvature = jnp.where(seeks_saddle, zero - vicinity(x), zero)
            # On a million variables, scaling each product would take a tenth of the time.
            face, gradient, last = face.times(units), gradient / units, last.times(units)
            step = conjugate_gradients(in_users_units, face, gradient, effort, last, least_curvature, is_late)
            return when(seeks_saddle, lambda step: _off_the_saddle(step, limits), step.times(1 / units))

        # The test allows at least this much, so a problem that is nearly solved gets only the products that it needs.
        allowed = tol * jnp.minimum(found.curvature.over_sizes, 1 / problem.scaling.gradient)
        shortfall = norm_inf(jnp.where(gradient == 0, 0, gradient / allowed))
        forcing = jnp.maximum(self.forcing, jnp.minimum(SHARE_OF_TOLERANCE / shortfall, MOST_FORCING))
        return Quadratic(product, metric, on_face, jnp.where(seeks_saddle, 1, forcing)), self._replace(found=found)

    def after(self, error: Array) -> "Newton":
        """The next forcing term is the relative `error` of the last model's ∇L (Eisenstat and Walker, 1996)."""
        forcing = jnp.where(error < MOST_FORCING, jnp.maximum(error, LEAST_FORCING), MOST_FORCING)
        return self._replace(forcing=forcing, has_changed=~(error < noise(error)))


def _metric(found: Equilibration, gradient: Array, radii: Array) -> Array:
    """The Hessian's, raised so that a gradient step stays within the radii.

    A variable without curvature takes its size from the steepest slope, and stays within a few digits of the others.
    """
    steepest = norm_inf(gradient * radii) / (radii * radii)
    of_flat = jnp.where(found.is_curved.any() | (steepest == 0), coarse(radii) * found.metric, 0)
    of_curved = jnp.maximum(found.metric, jnp.abs(gradient) / radii)
    return jnp.where(found.is_curved, of_curved, jnp.maximum(of_flat, steepest))


def _off_the_saddle(step: FaceStep, limits: Limits) -> FaceStep:
    """Only the direction of negative curvature, with the sign for which the bounds block the less of it."""
    ahead, behind = limits.unblocked(-step.direction), limits.unblocked(step.direction)
    direction = jnp.where(ahead @ ahead >= behind @ behind, step.direction, -step.direction)
    return step._replace(move=jnp.zeros_like(direction), direction=direction)
