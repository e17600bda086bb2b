"""The quadratic subproblem. Methods use these names alone, so another solver can take its place."""

from jaxsqp.qp.dual import solve
from jaxsqp.qp.program import ACTIVE, SATURATED, Program, Solution

__all__ = ["ACTIVE", "SATURATED", "Program", "Solution", "solve"]
