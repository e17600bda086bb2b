"""What the dense and the sparse covariance share: the active constraints, the noise of a fit, and the units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg.matrices import Matrix, magnitudes
from jaxsqp.model.functions import Functions, Parameters
from jaxsqp.model.residuals import fit_of, loss_scale
from jaxsqp.sensitivity.active import classify
from jaxsqp.sensitivity.sizes import balanced_sizes, curvatures, divisor, equilibrated
from jaxsqp.sensitivity.solution import constraints_at, objective_curvatures, only_rows
from jaxsqp.solver.scales import relative_error

# Along a curve on which a likelihood is constant, the Hessian has the gradient that the solve left, over the curve's
# radius. In standard errors, that radius is taken to be at least this. The gradient that rounding x causes is left out:
# it is large only where x is, and the curves of a product or a rotation then have as large a radius.
LEAST_RADIUS = 0.1


class Solution(NamedTuple):
    """With a signed multiplier and two limits for each value, as in `conditions.py`."""

    x: Array
    multipliers: Array
    parameters: Parameters
    limits: Array


class Verdict(NamedTuple):
    """What a covariance is worth.

    Attributes:
        unknown: which variables have no finite error.
        is_valid: whether no free direction has negative curvature, and nothing has spoilt the matrices.
        degrees_of_freedom: None for a likelihood.
    """

    unknown: Array
    is_valid: Array
    degrees_of_freedom: Array | None


class Active(NamedTuple):
    """The constraints that hold the solution.

    Attributes:
        rows, free: which constraint values are held at a limit, and which variables are not.
        normals: the gradients of those values, and zeros for the others.
        gradient: that of the Lagrangian with these constraints alone, in the free variables.
        rounding: the part of it that rounding x can cause.
        balanced_sizes: see `sizes.py`.
    """

    rows: Array
    free: Array
    normals: Matrix
    gradient: Array
    rounding: Array
    balanced_sizes: Array

    @classmethod
    def of(
        cls, functions: Functions, at: Solution, gradient: Array, jacobian: Matrix, matrix: Matrix, after_barrier: bool
    ) -> "Active":
        """From ∇f, the Jacobian of the stacked constraint values, and the `matrix` A."""
        point, m = constraints_at(functions, at.x, gradient, jacobian, at.limits), jacobian.shape[0]
        of_objective = objective_curvatures(functions, at.x) if functions.model.staged.fit is None else None
        if at.multipliers.size:
            binding, _, _, sizes = classify(point, matrix, at.multipliers, at.limits, of_objective, after_barrier)
        else:
            binding, sizes = jnp.zeros(0, bool), balanced_sizes(point, matrix, of_objective)
        free = ~binding[m:] if functions.model.has_bounds else jnp.ones(at.x.size, bool)
        normals = only_rows(point.jacobian, binding[:m])
        gradient = jnp.where(free, gradient + at.multipliers[:m] @ normals, 0)
        rounding = relative_error(at.x) * (magnitudes(matrix) @ jnp.abs(at.x))
        rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
        return cls(binding[:m], free, normals, gradient=gradient, rounding=rounding, balanced_sizes=sizes)

    def sizes(self, matrix: Matrix) -> Array:
        """Those that give each free variable an entry of about one in A or in a normal, and the others none."""
        sizes = equilibrated(self.balanced_sizes, matrix, self.normals, self.free) * self.free
        return sizes / jnp.sqrt(divisor(norm_inf(curvatures(matrix) * sizes * sizes)))

    def curvature_error(self, sizes: Array) -> Array:
        """How far from zero a likelihood's curvature may be, in these sizes, where it is zero at the exact solution."""
        return norm_inf(jnp.maximum(jnp.abs(self.gradient) - self.rounding, 0) * sizes) / LEAST_RADIUS


def influence(functions: Functions, residuals: Array) -> Array:
    """ψ, the derivative of a fit's cost with respect to each residual."""
    return residuals * fit_of(functions).weights(residuals, loss_scale(functions))


def noise_variance(functions: Functions, residuals: Array, freedom: Array) -> Array:
    """Σψ²/(degrees of freedom · mean(ψ')²), as for any M-estimator. Without a loss, ψ = r and ψ' = 1."""
    psi = influence(functions, residuals)
    slopes = fit_of(functions).curvatures(residuals, loss_scale(functions))
    exists = (freedom > 0) & (jnp.mean(slopes) > 0)
    denominator = jnp.where(exists, freedom * jnp.mean(slopes) ** 2, 1)
    return jnp.where(exists, psi @ psi / denominator, jnp.inf)
