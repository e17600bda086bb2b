"""The method of Tzallas-Regas and Rustem, which switches among three merit functions."""

from jaxsqp.methods.tzallas_rustem.method import TzallasRustem

__all__ = ["TzallasRustem"]
