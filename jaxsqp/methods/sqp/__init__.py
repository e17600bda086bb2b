"""Sequential quadratic programming, the default for small and dense problems."""

from jaxsqp.methods.sqp.method import SQP, OneStep, SparseSQP

__all__ = ["SQP", "OneStep", "SparseSQP"]
