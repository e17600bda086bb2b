"""Limited-memory BFGS, as a multiple of the identity and terms of rank one (Nocedal and Wright, section 7.2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import all_finite, choose, one_hot, pick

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
        return cls(blank, blank, jnp.ones((), x.dtype), jnp.concatenate([blank, blank]))

    def updated(self, step: Array, change: Array) -> "Pairs":
        """With one more pair, damped by Powell's rule so that the model stays positive definite."""
        image = _product(self.scale, self.low_rank, step)
        expected, seen = step @ image, step @ change
        share = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)
        change = share * change + (1 - share) * image
        steps, changes = (jnp.vstack([old[1:], new]) for old, new in ((self.steps, step), (self.changes, change)))
        scale = (step @ change) / (step @ step)

        def add(k: Array, low_rank: Array) -> Array:
            s, y = pick(steps, k), pick(changes, k)
            image = _product(scale, low_rank, s)
            rows = [jnp.where(s @ y > 0, u * lax.rsqrt(s @ u), 0) for u in (y, image)]
            return low_rank + sum(one_hot(k + half * KEPT, 2 * KEPT)[:, None] * row for half, row in enumerate(rows))

        low_rank = lax.fori_loop(jnp.int32(0), jnp.int32(KEPT), add, jnp.zeros_like(self.low_rank))
        return choose(all_finite(scale, low_rank) & (scale > 0), Pairs(steps, changes, scale, low_rank), self)


def _product(scale: Array, low_rank: Array, vector: Array) -> Array:
    weights = low_rank @ vector
    return scale * vector + jnp.where(jnp.arange(2 * KEPT) < KEPT, weights, -weights) @ low_rank
