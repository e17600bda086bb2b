"""How a phase without a line search tells that it has stopped converging."""

from typing import NamedTuple

from jax import Array

from jaxsqp.tracing import jnp


class Halving(NamedTuple):
    """The least error that has been reached by halving, and the slow steps since."""

    error: Array
    slow_steps: Array

    @classmethod
    def at_start(cls, like: Array) -> "Halving":
        return cls(error=jnp.full_like(like, jnp.inf), slow_steps=jnp.int32(0))

    def after(self, error: Array, slowness: Array | int = 1) -> "Halving":
        """A step that has not halved the error counts as so many slow ones."""
        has_halved = error <= self.error / 2
        return Halving(
            error=jnp.where(has_halved, error, self.error),
            slow_steps=jnp.where(has_halved, 0, self.slow_steps + slowness),
        )
