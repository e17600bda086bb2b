"""The quadratic subproblem at a point."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp import qp
from jaxsqp.arrays import norm_inf
from jaxsqp.jaxpr.deferred import deferred
from jaxsqp.linalg.matrices import Matrix, row_norms
from jaxsqp.methods.state import Start, State
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon


def linearise(problem: Problem, point: Point, hessian: Matrix) -> qp.Program:
    """The usual SQP subproblem, with hard constraints. Use `_replace` for an elastic one."""
    lower, upper = (problem.lower - point.x, problem.upper - point.x) if problem.has_bounds else (None, None)
    return qp.Program(
        hessian, point.gradient, point.jacobian, point.constraints, problem.n_eq, lower, upper, rounding=point.rounding
    )


def least_violation_weights(problem: Problem, point: Point) -> Array:
    """The multipliers at the least ℓ₁ violation of the linearised constraints. Few solves need them."""
    bounds = (problem.lower - point.x, problem.upper - point.x) if problem.has_bounds else (None, None)
    solve = functools.partial(_least_violation, problem.n_eq)
    return deferred(solve, point.constraints, point.jacobian, point.rounding, bounds)


def _least_violation(n_eq: int, constraints: Array, jacobian: Array, rounding: Array, bounds: Any) -> Array:
    # The step's length only breaks ties. At this penalty its pull on the multipliers is below √ε of them.
    slopes = jnp.where(row_norms(jacobian) > 0, row_norms(jacobian), 1)
    distance = norm_inf(jnp.where(np.arange(slopes.size) < n_eq, constraints, jnp.maximum(constraints, 0)) / slopes)
    penalty = epsilon(constraints) ** -0.75 * jnp.maximum(1, distance)
    identity = jnp.eye(jacobian.shape[1], dtype=jacobian.dtype)
    program = qp.Program(identity, jnp.zeros_like(identity[0]), jacobian, constraints, n_eq, bounds[0], bounds[1])
    return (
        qp.solve(
            program._replace(penalty=penalty / slopes, rounding=rounding, least_multipliers=True), None
        ).multipliers
        / penalty
    )


def first_working_set(problem: Problem, start: Start) -> Array:
    """The constraints that a warm start's multipliers call active."""
    multipliers = [start.multipliers, start.bound_multipliers] if problem.has_bounds else [start.multipliers]
    return qp.ACTIVE * jnp.sign(jnp.concatenate(multipliers)).astype(jnp.int32)


def objective_curvature(hessian: Matrix, problem: Problem, state: State, weight: Array | float = 1.0) -> Curvature:
    """`Info.curvature`: the part of the Hessian of weight·f + multipliers'c that the objective can account for."""
    # Multipliers that are mere rounding add no curvature, even if ∇f is smaller still.
    objective = jnp.maximum(norm_inf(state.point.gradient), epsilon(state.point.x) ** 0.25)
    constraints = norm_inf(state.multipliers)
    share = jnp.where(constraints > objective, objective / constraints, 1)
    return Curvature.of(hessian, problem, state.point.x).times(weight * share)
