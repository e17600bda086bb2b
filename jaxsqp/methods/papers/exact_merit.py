"""The exact augmented Lagrangian of Di Pillo and Grippo (1979), equation (1) of Lucidi's paper, and its scaling."""

from typing import NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import all_finite, choose, norm_inf
from jaxsqp.model.matrix_free import MatrixFreeProblem, matrix_free_start
from jaxsqp.model.problem import Point
from jaxsqp.model.scaling import Scale
from jaxsqp.tracing import jnp

# The scaling is out of date once a Jacobian row's norm, or the objective's scale, has changed by these factors.
ROW_DRIFT = 2.0
OBJECTIVE_DRIFT = 4.0


def exact_merit(
    fun: Array, constraints: Array, multipliers: Array, defect: Array, c: Array, eta: Array | float
) -> Array:
    """S(x, λ; c) = f + λ'h + c‖h‖²/2 + η‖w‖²/2.

    The `defect` w = ∇h'∇ₓL is zero where λ is the least-squares multiplier of x.
    """
    return fun + multipliers @ constraints + (c * (constraints @ constraints) + eta * (defect @ defect)) / 2


class MeritScaling(NamedTuple):
    """What the scaled f and each scaled constraint are further divided by, before S is formed."""

    fun: Array
    constraints: Array

    @property
    def multipliers(self) -> Array:
        return self.fun / self.constraints

    def differs_from(self, other: "MeritScaling") -> Array:
        def beyond(ratio: Array, factor: float) -> Array:
            return jnp.any((ratio > factor) | (ratio < 1 / factor))

        return beyond(self.fun / other.fun, OBJECTIVE_DRIFT) | beyond(self.constraints / other.constraints, ROW_DRIFT)


def measure_scaling(problem: MatrixFreeProblem, point: Point, multipliers: Array, old: MeritScaling) -> MeritScaling:
    """Scaling factors with which, at this point, every row of J has norm one, and ∇f and ∇²L are at most about one.

    S has a minimum only if c exceeds the curvature of L normal to the constraints, so that is where it is measured.
    """
    scaling = problem.scaling
    here, _ = matrix_free_start(
        problem.functions, point.x * scaling.x, problem.lower, problem.upper, Scale(scaling.x, scaling.fun)
    )
    row_norms = here.scaling.constraints / scaling.constraints
    normal = problem.lagrangian_gradient(point, point.constraints / row_norms**2, 0.0)
    normal /= jnp.maximum(jnp.linalg.norm(normal), jnp.finfo(normal.dtype).tiny)

    def normal_derivative(x: Array) -> Array:
        _, pull_back = jax.vjp(problem.values, x)
        (lagrangian_gradient,) = pull_back((jnp.ones_like(point.fun), multipliers))
        return lagrangian_gradient @ normal

    curvature = jnp.linalg.norm(jax.grad(normal_derivative)(point.x))
    # The objective's scale never falls below the start's. If f is flat, that would only magnify the error in λ.
    fun = jnp.maximum(1, jnp.maximum(norm_inf(point.gradient), curvature))
    new = MeritScaling(fun=fun, constraints=row_norms)
    return choose(all_finite(new.multipliers, row_norms), new, old)
