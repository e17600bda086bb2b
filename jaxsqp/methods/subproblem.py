"""The quadratic subproblem at a point."""

import functools

import numpy as np
from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import norm_inf
from jaxsqp.jaxpr.deferred import deferred
from jaxsqp.linalg.matrices import Matrix, row_norms
from jaxsqp.methods.state import Start, State
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import coarse, noise
from jaxsqp.tracing import jnp


def linearise(problem: Problem, point: Point, hessian: Matrix) -> qp.Program:
    """The usual SQP subproblem, with hard constraints. Use `_replace` for an elastic one."""
    return qp.Program(
        hessian=hessian,
        gradient=point.gradient,
        jacobian=point.jacobian,
        constraints=point.constraints,
        n_eq=problem.n_eq,
        lower=problem.lower - point.x if problem.has_bounds else None,
        upper=problem.upper - point.x if problem.has_bounds else None,
        rounding=point.rounding,
    )


def least_violation_weights(problem: Problem, point: Point) -> Array:
    """The multipliers at the least ℓ₁ violation of the linearised constraints. Few solves need them."""
    bounds = (problem.lower - point.x, problem.upper - point.x) if problem.has_bounds else (None, None)
    solve = functools.partial(_least_violation, problem.n_eq)
    return deferred(solve, point.constraints, point.jacobian, point.rounding, *bounds)


def _least_violation(
    n_eq: int, constraints: Array, jacobian: Array, rounding: Array, lower: Array | None, upper: Array | None
) -> Array:
    slopes = jnp.where(row_norms(jacobian) > 0, row_norms(jacobian), 1)
    violations = jnp.where(np.arange(slopes.size) < n_eq, constraints, jnp.maximum(constraints, 0))
    # The step's length only breaks ties. At this penalty its effect on the multipliers is mere noise.
    penalty = jnp.maximum(1, norm_inf(violations / slopes)) / noise(constraints)
    n = jacobian.shape[1]
    program = qp.Program(
        hessian=jnp.eye(n, dtype=jacobian.dtype),
        gradient=jnp.zeros(n, jacobian.dtype),
        jacobian=jacobian,
        constraints=constraints,
        n_eq=n_eq,
        lower=lower,
        upper=upper,
        penalty=penalty / slopes,
        rounding=rounding,
        least_multipliers=True,
    )
    return qp.solve(program).multipliers / penalty


def first_working_set(problem: Problem, start: Start) -> Array:
    """The constraints that a warm start's multipliers call active."""
    multipliers = [start.multipliers, start.bound_multipliers] if problem.has_bounds else [start.multipliers]
    return qp.ACTIVE * jnp.sign(jnp.concatenate(multipliers)).astype(jnp.int32)


def objective_share(state: State) -> Array:
    """The share of the Lagrangian's Hessian that the objective can account for, beside the multipliers."""
    # Multipliers that are mere rounding add no curvature, even if ∇f is smaller still.
    objective = jnp.maximum(norm_inf(state.point.gradient), coarse(state.point.x))
    constraints = norm_inf(state.multipliers)
    return jnp.where(constraints > objective, objective / constraints, 1)


def objective_curvature(hessian: Matrix, problem: Problem, state: State, weight: Array | float = 1.0) -> Curvature:
    """`Info.curvature`, from the Hessian of weight·f + multipliers'c."""
    return Curvature.of(hessian, problem, state.point.x).times(weight * objective_share(state))
