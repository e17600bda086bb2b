"""The method for bounds and a few constraints, in memory that follows the number of variables."""

from jaxsqp.methods.matrix_free.method import MatrixFree

__all__ = ["MatrixFree"]
