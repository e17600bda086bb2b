"""The filter of Wächter and Biegler (2006): pairs of infeasibility and objective that no later point may match."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import argmax, one_hot

CAPACITY = 64
# The paper's constants: γ_θ and γ_φ, the exponents of the switching condition, and η_φ.
INFEASIBILITY_MARGIN, OBJECTIVE_MARGIN = 1e-5, 1e-8
INFEASIBILITY_POWER, OBJECTIVE_POWER = 1.1, 2.3
ARMIJO = 1e-8


class Measures(NamedTuple):
    infeasibility: Array
    objective: Array

    @property
    def with_margin(self) -> "Measures":
        """What a point must improve on, in one measure or the other."""
        return Measures((1 - INFEASIBILITY_MARGIN) * self[0], self[1] - OBJECTIVE_MARGIN * self[0])


class Filter(NamedTuple):
    """`scale` is the infeasibility at the start, or 1 if that is more."""

    entries: Measures
    scale: Array

    @classmethod
    def empty(cls, scale: Array) -> "Filter":
        return cls(Measures(*jnp.full((2, CAPACITY), jnp.inf, scale.dtype)), scale)

    def admits(self, new: Measures) -> Array:
        return (new[0] <= 1e4 * self.scale) & jnp.all((new[0] < self.entries[0]) | (new[1] < self.entries[1]))

    def add(self, point: Measures, needed: Array) -> "Filter":
        """The new entry takes the place of one that it makes needless, or else of the least feasible."""
        new, old = point.with_margin, self.entries
        place = needed & one_hot(argmax(jnp.where((new[0] <= old[0]) & (new[1] <= old[1]), jnp.inf, old[0])), CAPACITY)
        return self._replace(entries=Measures(jnp.where(place, new[0], old[0]), jnp.where(place, new[1], old[1])))

    def judge(self, old: Measures, new: Measures, slope: Array, size: Array, noise: Array) -> tuple[Array, Array]:
        """Whether to accept a step of this size, and whether the filter must then keep the old point.

        `slope` is the objective's along the full step, and `noise` its rounding error.
        """
        switches = size * jnp.maximum(-slope, 0) ** OBJECTIVE_POWER >= old[0] ** INFEASIBILITY_POWER
        new, margin = new._replace(objective=new[1] - noise), old.with_margin
        armijo = new[1] <= old[1] + ARMIJO * size * slope
        improves = jnp.where(
            switches & (old[0] <= 1e-4 * self.scale), armijo, (new[0] <= margin[0]) | (new[1] <= margin[1])
        )
        return improves & self.admits(new), ~(switches & armijo)

    def least_size(self, old: Measures, slope: Array) -> Array:
        """The step size below which, by the linear models, no point would be accepted."""
        descent = jnp.maximum(-slope, jnp.finfo(slope.dtype).tiny ** 0.1)
        switching = jnp.where(old[0] <= 1e-4 * self.scale, old[0] ** INFEASIBILITY_POWER / descent**OBJECTIVE_POWER, 1)
        return 0.05 * jnp.minimum(jnp.minimum(INFEASIBILITY_MARGIN, OBJECTIVE_MARGIN * old[0] / descent), switching)
