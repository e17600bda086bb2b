"""Which constraints are active at a solution.

Every test is relative, so scaling the objective or a constraint changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg.matrices import Matrix, magnitudes, row_norms
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import epsilon


class Activity(NamedTuple):
    """Which values are strongly active, and which are active at all.

    Attributes:
        binding: an equality, a fixed variable, or at a limit with a multiplier beyond its own error.
        touching: at a limit, whatever its multiplier.
        drift: the largest distance of a binding value from its limit, relative to the size of x.
    """

    binding: Array
    touching: Array
    drift: Array


def at_upper(values: Array, multipliers: Array, limits: Array) -> Array:
    """Whether the upper limit is the one that counts: by the multiplier's sign, or failing that by distance."""
    lower, upper = limits
    return jnp.where(multipliers == 0, upper - values < values - lower, multipliers > 0)


def classify(point: Point, hessian: Matrix, multipliers: Array, limits: Array) -> Activity:
    """A method may leave a small multiplier on a slack constraint, or a small gap at an active one.

    `point` holds all the values and their Jacobian, and `hessian` is the Lagrangian's.
    """
    eps, (lower, upper) = epsilon(point.x), limits
    x_scale = jnp.maximum(1, jnp.abs(point.x))
    jacobian, sizes = magnitudes(point.jacobian), jnp.abs(multipliers)
    row_scale = jacobian @ x_scale
    distance = jnp.where(
        at_upper(point.constraints, multipliers, limits), upper - point.constraints, point.constraints - lower
    )
    gap = jnp.where(distance == 0, 0, distance / row_scale)

    # The size of the terms in each row of ∇L = 0, and the fraction of them that is error.
    curvatures = jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), jnp.abs(entries), 0), hessian)
    terms = jnp.abs(point.gradient) + sizes @ jacobian + curvatures @ jnp.abs(point.x)
    objective_scale = jnp.maximum(norm_inf(terms * x_scale), jnp.finfo(terms.dtype).tiny)
    residual = norm_inf((point.gradient + multipliers @ point.jacobian) * x_scale) / objective_scale
    error = 8 * eps + jnp.minimum(10 * residual, eps**0.5)
    significant = row_norms(jacobian * sizes[:, None] / jnp.where(terms > 0, terms, 1)) > error
    binding = (lower == upper) | (significant & (gap <= jnp.maximum(sizes * row_scale / objective_scale, eps**0.5)))

    drift = norm_inf(jnp.where(binding & (row_scale > 0), gap, 0))
    touching = distance <= 4 * jnp.minimum(drift, eps**0.5) * row_scale + 16 * point.rounding
    return Activity(binding, touching, drift)
