"""The Gauss-Newton step of a fit whose method sees only J'J or the Hessian, for the check of `extrapolation.py`.

Those matrices lose a direction that the data determine only weakly, so the method's own steps may not even point that
way. Products with J itself keep it. This step need not be accurate: only a lower cost along it counts.
"""

import functools

import jax
from jax import Array

from jaxsqp.linalg.matrices import row_norms
from jaxsqp.methods.least_squares.refinement import Preconditioned, refine
from jaxsqp.methods.state import State
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.model.residuals import fit_of, loss_scale
from jaxsqp.tolerances import resolution, vicinity
from jaxsqp.tracing import jnp

# So many products cost about as much as a short solve.
MOST_ITERATIONS = 50


def has_gauss_newton_step(model: Model) -> bool:
    """It takes derivatives in both modes, which for a long loop are slow to compile."""
    fit = model.staged.fit
    return fit is not None and fit.residuals.is_plain and not fit.residuals.has_long_open_loop


def gauss_newton_step(problem: Problem, state: State, diagonal: Array) -> Array:
    """It solves (J'J + N'WN)d = −∇L, where N holds the active normals, preconditioned by this `diagonal` of J'J."""
    point, functions, fit = state.point, problem.functions, fit_of(problem.functions)
    residuals, forward = jax.linearize(functools.partial(functions.call, fit.residuals), problem.unscaled(point.x))
    backward = jax.linear_transpose(forward, point.x)
    weights = fit.weights(residuals, loss_scale(functions))

    near = resolution(point.x) * problem.local_sizes(point.x)
    free = (point.x - problem.lower > near) & (problem.upper - point.x > near) & (diagonal > 0)
    inverse = jnp.where(free, 1 / diagonal, 0)
    # The penalty outweighs the data, but its rounding does not hide a weak direction.
    is_active = problem.is_equality | (state.multipliers > -point.constraints)
    norms = row_norms(point.jacobian * jnp.sqrt(inverse))
    penalties = jnp.where(is_active & (norms > 0), 1 / (vicinity(point.x) * norms * norms), 0)

    def product(step: Array) -> Array:
        (of_data,) = backward(weights * forward(step * problem.scaling.x))
        return of_data / problem.scaling.gradient + (penalties * (point.jacobian @ step)) @ point.jacobian

    one, right = jnp.ones_like(point.fun), -problem.lagrangian_gradient(point, state.multipliers)
    system = Preconditioned(product, lambda vector: inverse * vector, diagonal, regularisation=one, slope_error=0 * one)
    return refine(system, right, inverse * right, MOST_ITERATIONS).answer
