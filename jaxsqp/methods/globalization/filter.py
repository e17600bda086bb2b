"""The filter of Wächter and Biegler (2006), section 2.3: pairs (θ, φ) that no later point may match in both.

θ is the infeasibility and φ the objective, which for them is the barrier function. Numbers are those of their
equations.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import argmax, one_hot
from jaxsqp.tracing import jnp

# The filter is emptied whenever the barrier parameter changes, so it seldom fills.
CAPACITY = 64
# γ_θ and γ_φ of (18). Here and for η_φ the values are IPOPT's defaults, which are smaller than the paper's.
INFEASIBILITY_MARGIN, OBJECTIVE_MARGIN = 1e-5, 1e-8
# s_θ and s_φ of (19), whose δ is 1.
INFEASIBILITY_POWER, OBJECTIVE_POWER = 1.1, 2.3
# η_φ of (20).
ARMIJO = 1e-8
# θ_min and θ_max, as multiples of `Filter.scale`.
SMALL_INFEASIBILITY, LARGEST_INFEASIBILITY = 1e-4, 1e4
# γ_α of (23).
LEAST_SIZE_SHARE = 0.05


class Measures(NamedTuple):
    """θ and φ."""

    infeasibility: Array
    objective: Array

    @property
    def with_margin(self) -> "Measures":
        """The right sides of (18)."""
        return Measures(
            infeasibility=(1 - INFEASIBILITY_MARGIN) * self.infeasibility,
            objective=self.objective - OBJECTIVE_MARGIN * self.infeasibility,
        )


class Step(NamedTuple):
    """A trial of the line search.

    Attributes:
        slope: ∇φ'd, for the full step.
        size: α.
    """

    old: Measures
    new: Measures
    slope: Array
    size: Array

    @property
    def decreases_enough(self) -> Array:
        """(18): θ or φ falls by a share of θ."""
        margin = self.old.with_margin
        return (self.new.infeasibility <= margin.infeasibility) | (self.new.objective <= margin.objective)

    @property
    def switches(self) -> Array:
        """The switching condition (19): the fall that the slope predicts in φ outweighs θ.

        Unlike the paper's it holds whenever θ is zero, so that φ must then fall, whatever rounding does to its slope.
        """
        predicted = self.size * jnp.maximum(-self.slope, 0) ** OBJECTIVE_POWER
        return predicted >= self.old.infeasibility**INFEASIBILITY_POWER

    @property
    def meets_armijo(self) -> Array:
        """(20)."""
        return self.new.objective <= self.old.objective + ARMIJO * self.size * self.slope

    @property
    def augments_filter(self) -> Array:
        """Step A-7: whether the filter must keep the old point once this step is taken."""
        return ~(self.switches & self.meets_armijo)


class Filter(NamedTuple):
    """`scale` is the infeasibility at the start, or 1 if that is more. A free place holds infinities."""

    entries: Measures
    scale: Array

    @classmethod
    def empty(cls, scale: Array) -> "Filter":
        """(21)."""
        return cls(Measures(*jnp.full((2, CAPACITY), jnp.inf, scale.dtype)), scale)

    def emptied(self, condition: Array) -> "Filter":
        return self._replace(entries=Measures(*(jnp.where(condition, jnp.inf, column) for column in self.entries)))

    def is_within_limit(self, new: Measures) -> Array:
        """θ ≤ θ_max."""
        return new.infeasibility <= LARGEST_INFEASIBILITY * self.scale

    def is_nearly_feasible(self, point: Measures) -> Array:
        """θ ≤ θ_min."""
        return point.infeasibility <= SMALL_INFEASIBILITY * self.scale

    def admits(self, new: Measures) -> Array:
        """Step A-5.3: whether the point is better than each entry, in one measure or the other."""
        is_better = (new.infeasibility < self.entries.infeasibility) | (new.objective < self.entries.objective)
        return self.is_within_limit(new) & jnp.all(is_better)

    def accepts(self, step: Step) -> Array:
        """Steps A-5.3 and A-5.4."""
        is_case_one = self.is_nearly_feasible(step.old) & step.switches
        return self.admits(step.new) & jnp.where(is_case_one, step.meets_armijo, step.decreases_enough)

    def add(self, point: Measures, condition: Array) -> "Filter":
        """(22). The new entry takes the place of one that it makes needless, or else of the least feasible."""
        new, old = point.with_margin, self.entries
        is_needless = (new.infeasibility <= old.infeasibility) & (new.objective <= old.objective)
        place = condition & one_hot(argmax(jnp.where(is_needless, jnp.inf, old.infeasibility)), CAPACITY)
        entries = Measures(
            infeasibility=jnp.where(place, new.infeasibility, old.infeasibility),
            objective=jnp.where(place, new.objective, old.objective),
        )
        return self._replace(entries=entries)

    def least_size(self, old: Measures, slope: Array) -> Array:
        """α_min of (23): below it, by the linear models, no point would be accepted."""
        # The floor stands for the paper's case without descent, and its power of s_φ does not underflow.
        descent = jnp.maximum(-slope, jnp.finfo(slope.dtype).tiny ** 0.1)
        for_decrease = jnp.minimum(INFEASIBILITY_MARGIN, OBJECTIVE_MARGIN * old.infeasibility / descent)
        for_switching = old.infeasibility**INFEASIBILITY_POWER / descent**OBJECTIVE_POWER
        return LEAST_SIZE_SHARE * jnp.minimum(for_decrease, jnp.where(self.is_nearly_feasible(old), for_switching, 1))
