"""The quadratic subproblem. Methods use these names alone, so another solver can take its place."""

from jax import Array

from jaxsqp.linalg.sparse import Sparse
from jaxsqp.qp.active_set import dual
from jaxsqp.qp.interior import sparse
from jaxsqp.qp.program import ACTIVE, SATURATED, Program, Solution

__all__ = ["ACTIVE", "SATURATED", "Program", "Solution", "solve"]


def solve(program: Program, working_set: Array | None = None) -> Solution:
    """Solve the program, by the method that suits its matrices. The dense one starts from `working_set`."""
    return (sparse if isinstance(program.jacobian, Sparse) else dual).solve(program, working_set)
