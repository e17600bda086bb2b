"""Sizes for the variables at a solution, from derivatives alone, so that neither units nor an origin changes them."""

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import divisor, norm_inf
from jaxsqp.linalg.matrices import Matrix, column_norms, diagonal, row_norms
from jaxsqp.model.balance import balance_columns, exp2, may_track_a_goal, to_even_curvature
from jaxsqp.model.problem import Point
from jaxsqp.tolerances import epsilon


def curvatures(hessian: Matrix) -> Array:
    """|Hⱼⱼ|, or zero where that is not finite."""
    entries = diagonal(hessian)
    return jnp.where(jnp.isfinite(entries), jnp.abs(entries), 0)


def balanced_sizes(point: Point, hessian: Matrix, of_objective: Array | None) -> Array:
    """Those that balance the constraints' Jacobian, and the objective. A factor common to them all means nothing.

    Near a goal most entries of the Jacobian are small only because x is, and so are the multipliers, with all that
    they add to the Hessian. So if it can, the curvature `of_objective` leads, as it does for the solver's units.
    """
    curvature, first, is_led = curvatures(hessian), jnp.zeros_like(point.x), None
    if of_objective is not None:
        is_led = may_track_a_goal(of_objective)
        curvature = jnp.where(is_led, of_objective, curvature)
        first = jnp.where(is_led, to_even_curvature(curvature, first), first)
    roots = jnp.sqrt(curvature)
    # The slope along a curved variable may be only the error of the solve.
    slopes = jnp.where(roots > 0, 0, point.gradient)
    if not point.constraints.size:
        # Each variable has one entry at most, so no iteration is needed.
        return 1 / divisor(roots + jnp.abs(slopes))
    no_column = jnp.zeros_like(point.constraints)
    return exp2(balance_columns(point.jacobian, no_column, jnp.stack([roots, slopes]), first, may_vanish=is_led))


def equilibrated(sizes: Array, hessian: Matrix, normals: Matrix, free: Array | bool = True) -> Array:
    """The sizes, raised until each free variable has an entry of order one in the Hessian or in one of these rows."""
    rows = normals * (sizes * free)
    in_rows = column_norms(rows / divisor(row_norms(rows))[:, None])
    roots = jnp.sqrt(curvatures(hessian)) * sizes * free
    weights = jnp.maximum(in_rows, roots / divisor(norm_inf(roots)))
    return sizes / jnp.where(weights > epsilon(sizes), weights, 1)
