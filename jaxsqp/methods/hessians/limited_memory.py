"""Limited-memory BFGS, as a multiple of the identity and terms of rank one (Nocedal and Wright, section 7.2)."""

from typing import NamedTuple

from jax import Array, lax

from jaxsqp.arrays import all_finite, choose, one_hot, pick
from jaxsqp.methods.hessians.bfgs import damped_change
from jaxsqp.tracing import jnp

# How many pairs are kept. Nocedal and Wright advise 3 to 20.
KEPT = 10


class Pairs(NamedTuple):
    """The last steps and changes in the gradient, oldest first, with zeros for none; and the model that they give.

    The model is `scale`·I, plus uu' for the first half of the rows of `low_rank` and minus it for the others.
    """

    steps: Array
    changes: Array
    scale: Array
    low_rank: Array

    @classmethod
    def none(cls, x: Array) -> "Pairs":
        blank = jnp.zeros((KEPT, x.size), x.dtype)
        return cls(steps=blank, changes=blank, scale=jnp.ones((), x.dtype), low_rank=jnp.concatenate([blank, blank]))

    def updated(self, step: Array, change: Array) -> "Pairs":
        """With one more pair (s, y), damped by Powell's rule so that the model stays positive definite.

        The model is built again from B = (s'y/s's)·I, by the unrolled BFGS formula: each pair in turn adds
        bb' − aa', where b = y/√(s'y) and a = Bs/√(s'Bs).
        """
        change = damped_change(step, change, _product(self.scale, self.low_rank, step))
        steps = jnp.vstack([self.steps[1:], step])
        changes = jnp.vstack([self.changes[1:], change])
        scale = (step @ change) / (step @ step)

        def add_pair(k: Array, low_rank: Array) -> Array:
            s, y = pick(steps, k), pick(changes, k)
            product = _product(scale, low_rank, s)
            exists = s @ y > 0
            b = jnp.where(exists, y * lax.rsqrt(s @ y), 0)
            a = jnp.where(exists, product * lax.rsqrt(s @ product), 0)
            return low_rank + one_hot(k, 2 * KEPT)[:, None] * b + one_hot(KEPT + k, 2 * KEPT)[:, None] * a

        low_rank = lax.fori_loop(jnp.int32(0), jnp.int32(KEPT), add_pair, jnp.zeros_like(self.low_rank))
        new = Pairs(steps=steps, changes=changes, scale=scale, low_rank=low_rank)
        return choose(all_finite(scale, low_rank) & (scale > 0), new, self)


def _product(scale: Array, low_rank: Array, vector: Array) -> Array:
    """Bv, for the model of `Pairs`."""
    weights = low_rank @ vector
    signed = jnp.where(jnp.arange(2 * KEPT) < KEPT, weights, -weights)
    return scale * vector + signed @ low_rank
