"""What one subproblem may spend. Its products could take minutes, and any of its iterates leads downhill."""

from typing import NamedTuple

from jax import Array

from jaxsqp.jaxpr.readings import is_interrupted
from jaxsqp.methods.timer import Timer


class Allowance(NamedTuple):
    """The `products` that are left of `max_products`, and the `timer` of `max_time` if there is one."""

    products: Array
    timer: Timer | None

    def is_late(self, after: Array) -> Array:
        """Whether the time is up, or Ctrl-C has been pressed, once `after` has been computed."""
        is_stopped = is_interrupted(after)
        return is_stopped if self.timer is None else is_stopped | (self.timer.left(after) == 0)
