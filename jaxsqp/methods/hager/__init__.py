"""Hager's dual algorithm."""

from jaxsqp.methods.hager.method import Hager

__all__ = ["Hager"]
