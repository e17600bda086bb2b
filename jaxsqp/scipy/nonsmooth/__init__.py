"""Finishing a solve at a kink that presolve cannot certify, because a function is plain Python.

It needs only values and gradients, so it also serves a traced kink that cannot be lifted, such as one in an equality.
"""

from jaxsqp.scipy.nonsmooth.finish import Finish, finish_at_kink

__all__ = ["Finish", "finish_at_kink"]
