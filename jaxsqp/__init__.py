"""Smooth nonlinear constrained optimization, native to JAX."""

from jaxsqp.api import cold_start, minimize
from jaxsqp.methods.garcia_mangasarian import GarciaMangasarian
from jaxsqp.methods.sqp import SQP
from jaxsqp.model.constraints import Constraint, LinearConstraint
from jaxsqp.model.scaling import Scale
from jaxsqp.quadratic import solve_qp
from jaxsqp.result import History, Iterate, Multipliers, Residuals, Result, SolveError, Stats, Status, WarmStart

__version__ = "0.1.0"

__all__ = [
    "SQP",
    "Constraint",
    "GarciaMangasarian",
    "History",
    "Iterate",
    "LinearConstraint",
    "Multipliers",
    "Residuals",
    "Result",
    "Scale",
    "SolveError",
    "Stats",
    "Status",
    "WarmStart",
    "cold_start",
    "minimize",
    "solve_qp",
]
