"""The KKT system of `dense.py` for a large problem, by the sparse KKT solver.

It is the system of the active set, not that of a barrier problem: a slack row is left out, and a variable on its bound
follows that exactly. The unknowns of both kinds are *held*, by a huge diagonal entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import row_norms
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.model.sparse import SparseFunctions
from jaxsqp.sensitivity.active import classify
from jaxsqp.sensitivity.sizes import curvatures, divisor, equilibrated
from jaxsqp.sensitivity.solution import constraints_at, lagrangian_hessian, objective_curvatures, only_rows
from jaxsqp.tolerances import epsilon, resolution, vicinity

# The refinement aims at a residual of this many ε, and takes at most this many steps.
ROUNDINGS = 100
MOST_REFINEMENTS = 100


class Factors(NamedTuple):
    """The factorised system, whose unknowns are those of the true one divided by `scales`.

    Attributes:
        is_linear: whether H is zero in the free variables, as in a linear program.
    """

    active: Array
    factorisation: kkt.Factorisation
    scales: Array
    is_linear: Array


def factorise(
    model: Model, x: Array, multipliers: Array, parameters: Parameters, limits: Array, after_barrier: bool = False
) -> Factors:
    """The system at a solution, with the exact Hessian of the Lagrangian."""
    functions, m = SparseFunctions.of(model, parameters), len(model.rows.kinds)
    hessian = lagrangian_hessian(functions, x, multipliers)
    point = constraints_at(functions, x, *functions.stacked_derivatives(x), limits)
    activity = classify(point, hessian, multipliers, limits, objective_curvatures(functions, x), after_barrier)
    active_rows = activity.binding[:m]
    free = ~activity.binding[m:] if model.has_bounds else jnp.ones(x.size, bool)
    jacobian = only_rows(point.jacobian, active_rows)
    assert isinstance(hessian, Sparse) and isinstance(jacobian, Sparse)

    # In the free variables, H and each row get entries of up to one, which is what the regularisation assumes.
    sizes = equilibrated(activity.sizes, hessian, jacobian, free)
    free_hessian = hessian * (sizes * free) * (sizes * free)[:, None]
    curvature = norm_inf(free_hessian.entries)
    sizes /= jnp.sqrt(divisor(curvature))
    lengths = divisor(row_norms(jacobian * (sizes * free)))
    system = kkt.System(
        hessian=hessian * sizes * sizes[:, None],
        jacobian=jacobian * sizes / lengths[:, None],
        diagonal=jnp.where(jnp.append(free, active_rows), 0, kkt.HELD).astype(x.dtype),
    )
    # The pivot of a variable without curvature may be the regularisation δ alone, and then so may a row's. The factors
    # have errors of δ and of ε/δ.
    is_flat = free & (curvatures(system.hessian) < resolution(x))
    added = jnp.where(jnp.append(is_flat, jnp.full(m, is_flat.any())), resolution(x), kkt.regularisation(system))
    return Factors(
        active=activity.binding,
        factorisation=kkt.factor(system, added),
        scales=jnp.append(sizes, 1 / lengths),
        is_linear=curvature == 0,
    )


def solve(factors: Factors, right: Array, *, transposed: bool) -> Array:
    """(dx, dy) from (r, s), or NaN if the system has no solution. It is symmetric, so `transposed` changes nothing."""
    scales, with_held = factors.scales, factors.factorisation.system
    n, held = with_held.n, with_held.diagonal > 0
    system = with_held._replace(diagonal=jnp.zeros_like(scales))
    scaled_right = right[: scales.size] * scales
    bound_shifts = right[scales.size :]
    has_bounds = bound_shifts.size > 0

    # The held unknowns are known, and their terms move to the right side.
    known, remaining = jnp.zeros_like(scales), scaled_right
    if has_bounds:
        known = jnp.where(held, jnp.pad(bound_shifts, (0, scales.size - n)) / scales, 0)
        remaining = scaled_right - system @ known
    remaining = jnp.where(held, 0, remaining)

    # Without H, dx follows from s alone and dy from r alone. Each is then solved to its own size.
    of_r, of_s, of_both = norm_inf(remaining[:n]), norm_inf(remaining[n:]), norm_inf(remaining)
    of_r = jnp.where(factors.is_linear & (of_r > 0), of_r, of_both)
    of_s = jnp.where(factors.is_linear & (of_s > 0), of_s, of_both)
    right_units = jnp.where(system.is_variable, of_r, of_s)
    answer_units = jnp.where(system.is_variable, of_s, of_r)
    rounding = ROUNDINGS * epsilon(right)
    normalised = remaining / jnp.where(right_units > 0, right_units, 1)
    solved = answer_units * kkt.solve(factors.factorisation, normalised, rounding, MOST_REFINEMENTS)
    scaled_answer = jnp.where(held, known, solved)

    residual = scaled_right - system @ scaled_answer
    allowed = vicinity(right) * right_units + rounding * norm_inf(scaled_right)
    is_solution = jnp.all(held | (jnp.abs(residual) <= allowed))
    answer = scaled_answer * scales
    if has_bounds:
        dx = jnp.where(held[:n], bound_shifts, answer[:n])
        # In the row of a variable on its bound, the residual is the change in that bound's multiplier.
        of_bounds = jnp.where(held, residual / scales, 0)[:n]
        answer = jnp.concatenate([dx, answer[n:], of_bounds])
    return jnp.where(is_solution, answer, jnp.nan)
