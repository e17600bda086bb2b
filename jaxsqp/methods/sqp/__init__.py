"""The default method."""

from jaxsqp.methods.sqp.method import SQP, OneStep, SparseSQP

__all__ = ["SQP", "OneStep", "SparseSQP"]
