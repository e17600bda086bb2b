"""The methods that `least_squares` chooses between."""

from jaxsqp.methods.least_squares.constrained import GaussNewton
from jaxsqp.methods.least_squares.method import LevenbergMarquardt
from jaxsqp.methods.least_squares.sparse_method import SparseLevenbergMarquardt

__all__ = ["GaussNewton", "LevenbergMarquardt", "SparseLevenbergMarquardt"]
