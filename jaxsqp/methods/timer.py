"""The limit on a solve's time."""

from typing import NamedTuple

from jax import Array

from jaxsqp.jaxpr.readings import clock, seconds_between
from jaxsqp.tracing import jnp


class Timer(NamedTuple):
    """So many `seconds`, from when the clock read `began`."""

    seconds: Array
    began: Array

    @classmethod
    def start(cls, seconds: Array) -> "Timer":
        return cls(seconds=seconds, began=clock(after=seconds))

    def left(self, after: Array) -> Array:
        """The seconds that are left once `after` has been computed, and zero if the time is up."""
        used = seconds_between(self.began, clock(after))
        return jnp.maximum(self.seconds - used.astype(self.seconds.dtype), 0)
