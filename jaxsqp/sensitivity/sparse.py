"""The KKT system of `dense.py` for a large problem, by the sparse KKT solver.

It is the system of the active set, not that of a barrier problem: a slack row is left out, and a variable on its bound
follows that exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import column_norms, row_norms
from jaxsqp.linalg.sparse import Pattern, Sparse, take
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.model.problem import Point
from jaxsqp.model.sparse import SparseFunctions
from jaxsqp.sensitivity.active import classify
from jaxsqp.tolerances import epsilon


class Factors(NamedTuple):
    """The factorised system, whose unknowns are those of the true one divided by `scales`."""

    active: Array
    factorisation: kkt.Factorisation
    scales: Array


def factorise(model: Model, x: Array, multipliers: Array, parameters: Parameters, limits: Array) -> Factors:
    """The system at a solution, with the exact Hessian of the Lagrangian."""
    functions, n, count = SparseFunctions.of(model, parameters), x.size, len(model.rows.kinds)
    signed = model.rows.select(multipliers[:count])
    of_rows = jnp.where((np.arange(model.m) < model.rows.n_eq) | (signed > 0), signed, 0)
    hessian = functions.hessian(x, jnp.ones((), x.dtype), of_rows)
    gradient, jacobian = functions.stacked_derivatives(x)
    # A value without a finite limit is ignored by the solve, and may be anything. So may the slope of an infinite one.
    values = functions.stacked(x)
    normals = jacobian = _masked(jacobian, jnp.isfinite(limits[:, :count]).any(axis=0) & ~jnp.isinf(values))
    if model.has_bounds:
        values, normals = jnp.append(values, x), _above_identity(jacobian)
    active = classify(Point(x, jnp.zeros((), x.dtype), values, gradient, normals), hessian, multipliers, limits).binding

    free = ~active[count:] if model.has_bounds else jnp.ones(n, bool)
    jacobian = _masked(jacobian, active[:count])
    sizes, lengths = _scales(x, hessian, jacobian, free)
    diagonal = jnp.where(jnp.append(free, active[:count]), 0, kkt.HELD).astype(x.dtype)
    system = kkt.System(hessian * sizes * sizes[:, None], jacobian * sizes / lengths[:, None], diagonal)
    return Factors(active, kkt.factor(system, kkt.regularisation(system)), jnp.append(sizes, 1 / lengths))


def solve(factors: Factors, right: Array, *, transposed: bool) -> Array:
    """(dx, dy) from (r, s), or NaN if the system has no solution. It is symmetric, so `transposed` changes nothing."""
    system, scales = factors.factorisation.system, factors.scales
    n, size, held = system.n, scales.size, system.diagonal > 0
    has_bounds, right_side, known = right.size > size, right[:size] * scales, jnp.zeros_like(scales)
    system = system._replace(diagonal=jnp.zeros_like(scales))
    if has_bounds:
        known = jnp.where(held, jnp.pad(right[size:], (0, size - n)) / scales, 0)
    remaining = jnp.where(held, 0, right_side - system @ known if has_bounds else right_side)
    largest, eps = norm_inf(remaining), epsilon(right)
    unit = jnp.where(largest > 0, largest, 1)
    answer = jnp.where(held, known, unit * kkt.solve(factors.factorisation, remaining / unit, 100 * eps, 100))
    # In the row of a variable on its bound, what is left is the change in that bound's multiplier.
    left = right_side - system @ answer
    fits = norm_inf(jnp.where(held, 0, left)) <= eps**0.35 * largest + 100 * eps * norm_inf(right_side)
    of_bounds = jnp.where(held, left / scales, 0)[: n * has_bounds]
    answer = jnp.append(answer * scales, of_bounds)
    if has_bounds:
        answer = jnp.where(jnp.pad(held[:n], (0, size)), jnp.pad(right[size:], (0, size)), answer)
    return jnp.where(fits, answer, jnp.nan)


def _masked(matrix: Sparse, rows: Array) -> Sparse:
    return Sparse(jnp.where(take(rows, matrix.pattern.rows), matrix.entries, 0), matrix.pattern)


def _above_identity(matrix: Sparse) -> Sparse:
    (m, n), pattern = matrix.shape, matrix.pattern
    keys = np.append(pattern.rows.astype(np.int64) * n + pattern.columns, m * n + np.arange(n) * (n + 1))
    return Sparse(jnp.pad(matrix.entries, (0, n), constant_values=1), Pattern((m + n, n), keys))


def _positive(sizes: Array) -> Array:
    return jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.75, sizes, 1)


def _scales(x: Array, hessian: Sparse, jacobian: Sparse, free: Array) -> tuple[Array, Array]:
    """Sizes for the variables and lengths for the rows, under which H and each row have entries of up to 1."""
    sizes, pattern = jnp.maximum(1, jnp.abs(x)), hessian.pattern
    rows = jacobian * (sizes * free)
    weights = column_norms(rows / _positive(row_norms(rows))[:, None])
    curvatures = (
        free * sizes * jnp.sqrt(jnp.abs(take(hessian.entries, np.flatnonzero(pattern.rows == pattern.columns))))
    )
    weights = jnp.maximum(weights, curvatures / _positive(norm_inf(curvatures)))
    sizes /= jnp.where(weights > epsilon(x), weights, 1)
    sizes /= jnp.sqrt(_positive(norm_inf((hessian * (sizes * free) * (sizes * free)[:, None]).entries)))
    return sizes, _positive(row_norms(jacobian * (sizes * free)))
