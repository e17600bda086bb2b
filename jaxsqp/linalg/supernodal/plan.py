"""The operations on a factor's supernodes, each as a procedure for native code and as batches for XLA."""

import functools

from jaxsqp.jaxpr.procedures import Job, reals
from jaxsqp.linalg.supernodal import factor, inverse, solve
from jaxsqp.linalg.supernodal.batches import Batches
from jaxsqp.linalg.supernodal.layout import Supernodes, updates_of
from jaxsqp.linalg.supernodal.partition import WIDEST


class Plan:
    """Each job returns its first argument, changed. `memory` is the factor's, and ends in a spare register.

    Attributes:
        factor: takes the memory, with the matrix's entries.
        forward, backward: take a vector and the memory, and solve with the supernodes' columns of L, and of L'.
        invert: takes zeros like the memory, and the memory. It puts the inverse's entries where L has its own.
    """

    def __init__(self, nodes: Supernodes) -> None:
        self._nodes, self._updates = nodes, updates_of(nodes)
        own = nodes, reals(WIDEST)
        self.factor = Job(factor.factor, factor.prepared(nodes, self._updates), lambda *a: self.batches.factor(*a))
        self.forward = Job(solve.forward, own, lambda *a: self.batches.forward(*a))
        self.backward = Job(solve.backward, own, lambda *a: self.batches.backward(*a))
        self.invert = Job(inverse.invert, inverse.prepared(nodes, self._updates), lambda *a: self.batches.invert(*a))

    @functools.cached_property
    def batches(self) -> Batches:
        """Only XLA needs them."""
        return Batches(self._nodes, self._updates)
