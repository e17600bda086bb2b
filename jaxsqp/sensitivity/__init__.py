"""The derivative of a solution, from the KKT conditions at the returned point."""

from jaxsqp.sensitivity.conditions import Solution
from jaxsqp.sensitivity.rule import differentiable_solve

__all__ = ["Solution", "differentiable_solve"]
