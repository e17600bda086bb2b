"""The quadratic subproblem at a point."""

import jax.numpy as jnp
from jax import Array

from jaxsqp import qp
from jaxsqp.backend.arrays import norm_inf
from jaxsqp.linalg.matrices import Matrix, row_sums
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.state import Start, State


def linearise(problem: Problem, point: Point, hessian: Matrix) -> qp.Program:
    """The usual SQP subproblem, with hard constraints. Use `_replace` for an elastic one."""
    lower, upper = (problem.lower - point.x, problem.upper - point.x) if problem.has_bounds else (None, None)
    return qp.Program(
        hessian, point.gradient, point.jacobian, point.constraints, problem.n_eq, lower, upper, rounding=point.rounding
    )


def first_working_set(problem: Problem, start: Start) -> Array:
    """The constraints that a warm start's multipliers call active."""
    multipliers = [start.multipliers, start.bound_multipliers] if problem.has_bounds else [start.multipliers]
    return qp.ACTIVE * jnp.sign(jnp.concatenate(multipliers)).astype(jnp.int32)


def objective_curvature(hessian: Matrix, state: State) -> Array:
    """`Info.curvature`: the part of |∇²L||x| that the objective can account for."""
    objective, constraints = norm_inf(state.point.gradient), norm_inf(state.multipliers)
    return row_sums(hessian * state.point.x) * jnp.where(constraints > objective, objective / constraints, 1)
