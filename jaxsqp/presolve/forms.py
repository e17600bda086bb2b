"""The new variables and constraints for each kind of site.

A form acts on a matrix u, with a row for each entry of the site and a column for each of that entry's arguments. Its
variables z, and its constraints, have such rows too. Each kink's form is convex: its least value over z is the kink's.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Shifts(NamedTuple):
    """What is added to the equalities, the inequalities and the lower bounds.

    The derivative of the Lagrangian in each, at a tight point, is the multiplier of its constraint.
    """

    eq: Any
    ineq: Any
    lower: Any


# The largest entry of each row of a matrix, as a column.
Largest = Callable[[Array], Array]


def largest(matrix: Array) -> Array:
    return jnp.max(matrix, axis=1, keepdims=True)


def largest_with_ties(matrix: Array, near: Array) -> Array:
    """`largest`, with its derivative shared evenly among the entries that are so near to it."""
    fixed = lax.stop_gradient(matrix)
    ties = (fixed >= largest(fixed) - near) & jnp.isfinite(fixed)
    changes = jnp.where(ties, matrix - jnp.where(ties, fixed, 0), 0)
    count = jnp.maximum(jnp.sum(ties, axis=1, keepdims=True), 1)
    return largest(fixed) + jnp.sum(changes, axis=1, keepdims=True) / count.astype(matrix.dtype)


@dataclasses.dataclass(frozen=True)
class Form:
    """`width` is the number of columns of u."""

    width: int = 1

    is_kink: ClassVar[bool] = True
    # Whether its value never falls when an argument rises.
    is_increasing: ClassVar[bool] = True

    @property
    def lower(self) -> list[float]:
        """The lower bound of each variable."""
        raise NotImplementedError

    @property
    def n_eq(self) -> int:
        return 0

    @property
    def n_ineq(self) -> int:
        return 0

    def value(self, z: Array) -> Array:
        """What takes the site's place."""
        return z

    def eq(self, u: Array, z: Array) -> Array:
        return z[:, :0]

    def ineq(self, u: Array, z: Array) -> Array:
        return z[:, :0]

    def tight(self, u: Array, shifts: Shifts, largest: Largest) -> Array:
        """The z of least value that meets the shifted constraints."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Magnitude(Form):
    """|u| = p + q, with u = p − q and p, q ≥ 0.

    The usual t ≥ ±u has two rows for each entry. If u = Ax − b, that makes a solve three times as slow.
    """

    is_increasing: ClassVar[bool] = False

    @property
    def lower(self) -> list[float]:
        return [0.0, 0.0]

    @property
    def n_eq(self) -> int:
        return 1

    def value(self, z: Array) -> Array:
        return z[:, :1] + z[:, 1:]

    def eq(self, u: Array, z: Array) -> Array:
        return u - z[:, :1] + z[:, 1:]

    def tight(self, u: Array, shifts: Shifts, largest: Largest) -> Array:
        u = u + shifts.eq
        q = largest(jnp.hstack([shifts.lower[:, 1:], shifts.lower[:, :1] - u]))
        return jnp.hstack([u + q, q])


@dataclasses.dataclass(frozen=True)
class Maximum(Form):
    """max(u₁, u₂, …, floor) = t, with uᵢ ≤ t. The floor is a bound, so a logarithm of t stays in its domain."""

    floor: float = -np.inf

    @property
    def lower(self) -> list[float]:
        return [self.floor]

    @property
    def n_ineq(self) -> int:
        return self.width

    def ineq(self, u: Array, z: Array) -> Array:
        return u - z

    def tight(self, u: Array, shifts: Shifts, largest: Largest) -> Array:
        return largest(jnp.hstack([u + shifts.ineq, self.floor + shifts.lower]))


@dataclasses.dataclass(frozen=True)
class RunningMaximum(Form):
    """max(u₁, …, uₖ) = tₖ, with uₖ ≤ tₖ and tₖ₋₁ ≤ tₖ."""

    @property
    def lower(self) -> list[float]:
        return [-np.inf] * self.width

    @property
    def n_ineq(self) -> int:
        return 2 * self.width - 1

    def ineq(self, u: Array, z: Array) -> Array:
        return jnp.hstack([u - z, z[:, :-1] - z[:, 1:]])

    def tight(self, u: Array, shifts: Shifts, largest: Largest) -> Array:
        def following(before: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
            entry, shift = column
            t = largest(jnp.stack([entry, before + shift], axis=1))[:, 0]
            return t, t

        u = u + shifts.ineq[:, : self.width]
        _, later = lax.scan(following, u[:, 0], (u[:, 1:].T, shifts.ineq[:, self.width :].T))
        return jnp.hstack([u[:, :1], later.T])


@dataclasses.dataclass(frozen=True)
class SumOfLargest(Form):
    """The sum of the k largest uᵢ = k·s + Σpᵢ, with uᵢ − s ≤ pᵢ and pᵢ ≥ 0 (Ogryczak and Tamir, 2003).

    Its site is the k entries before they are added up, and its value gives each of them their mean.
    """

    count: int = 1

    @property
    def lower(self) -> list[float]:
        return [-np.inf] + [0.0] * self.width

    @property
    def n_ineq(self) -> int:
        return self.width

    def value(self, z: Array) -> Array:
        mean = z[:, :1] + jnp.sum(z[:, 1:], axis=1, keepdims=True) / self.count
        return jnp.broadcast_to(mean, (len(z), self.count))

    def ineq(self, u: Array, z: Array) -> Array:
        return u - z[:, :1] - z[:, 1:]

    def tight(self, u: Array, shifts: Shifts, largest: Largest) -> Array:
        u, floors = u + shifts.ineq, shifts.lower[:, 1:]
        s = lax.top_k(u - floors, self.count)[0][:, -1:]
        excess = largest(jnp.stack([u - s, floors], axis=-1).reshape(-1, 2))
        return jnp.hstack([s, excess.reshape(u.shape)])


@dataclasses.dataclass(frozen=True)
class Norm(Form):
    """√u = t, with u/t ≤ t and t ≥ 0, where u is a sum of squares.

    That row is convex, and its gradient stays finite as the norm vanishes. The gradient of u − t² would vanish with it,
    so that no multiplier exists. See Vanderbei and Yurttan, Using LOQO to solve second-order cone programming problems.
    """

    @property
    def lower(self) -> list[float]:
        return [0.0]

    @property
    def n_ineq(self) -> int:
        return 1

    def ineq(self, u: Array, z: Array) -> Array:
        return u / z - z

    def tight(self, u: Array, shifts: Shifts, largest: Largest) -> Array:
        # To first order, the root of u/t − t + δ is √u + δ/2. At u = 0 the subgradient 0 is taken.
        return jnp.where(u == 0, 0, jnp.sqrt(jnp.where(u == 0, 1, u))) + shifts.ineq / 2


@dataclasses.dataclass(frozen=True)
class RunningSum(Form):
    """u₁ + … + uₖ = sₖ, with sₖ = sₖ₋₁ + uₖ. With one column, it gives any value a variable of its own."""

    is_kink: ClassVar[bool] = False

    @property
    def lower(self) -> list[float]:
        return [-np.inf] * self.width

    @property
    def n_eq(self) -> int:
        return self.width

    def eq(self, u: Array, z: Array) -> Array:
        return u - (z if self.width == 1 else jnp.hstack([z[:, :1], z[:, 1:] - z[:, :-1]]))

    def tight(self, u: Array, shifts: Shifts, largest: Largest) -> Array:
        return u + shifts.eq if self.width == 1 else jnp.cumsum(u + shifts.eq, axis=1)
