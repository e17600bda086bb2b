"""The default method."""

from jaxsqp.methods.sqp.method import SQP, OneStep

__all__ = ["SQP", "OneStep"]
