"""The primal-dual interior-point method."""

from jaxsqp.methods.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
