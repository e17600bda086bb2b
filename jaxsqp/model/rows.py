"""From constraint values between limits to the standard form, h(x) = 0 followed by g(x) ≤ 0."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsqp.linalg.matrices import Matrix
from jaxsqp.linalg.sparse import Sparse, take
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# What each stacked value must satisfy. With traced limits it is BELOW_UPPER | ABOVE_LOWER.
EQUAL, BELOW_UPPER, ABOVE_LOWER = 1, 2, 4

# No method can compute with a row of −∞, which always holds. It takes this value instead, and loses its slope. The
# value is one that no model has a reason to return, so that such a row can be told from the values alone. A row that
# takes it by chance is far from its limit, and loses its slope at that one point, which changes no verdict.
STAND_IN = -1.0300482


def _take(values: Array, indices: np.ndarray) -> Array:
    """`values[indices]`, as a slice where that is possible."""
    if indices.size and not (np.diff(indices) == 1).all():
        return values[indices]
    return values[indices[0] : indices[-1] + 1] if indices.size else values[:0]


@dataclasses.dataclass(frozen=True)
class Rows:
    """The map between the stacked values of all constraint functions and the solver's rows.

    Attributes:
        kinds: one byte for each value.
        n_plain: how many values come from `eq` and `ineq`, whose limits are zero. The limits of
            the others are passed as an array of a lower and an upper row.
    """

    kinds: bytes
    n_plain: int

    @functools.cached_property
    def groups(self) -> list[np.ndarray]:
        kinds = np.frombuffer(self.kinds, np.uint8)
        return [np.flatnonzero(kinds & kind) for kind in (EQUAL, BELOW_UPPER, ABOVE_LOWER)]

    @functools.cached_property
    def source(self) -> np.ndarray:
        """The value that each row comes from."""
        return np.concatenate(self.groups)

    @property
    def n_eq(self) -> int:
        return self.groups[0].size

    @property
    def is_inequality(self) -> np.ndarray:
        return np.arange(self.source.size) >= self.n_eq

    @property
    def sign(self) -> np.ndarray:
        return np.where(np.arange(self.source.size) < self.source.size - self.groups[2].size, 1, -1)

    def _limits(self, limits: Array) -> Array:
        lower, upper = jnp.pad(limits, ((0, 0), (self.n_plain, 0)))
        return jnp.concatenate([_take(*pair) for pair in zip((upper, upper, lower), self.groups, strict=True)])

    def select(self, values: Array) -> Array:
        """The signed rows of an array whose first axis runs over the values."""
        equal, below, above = (_take(values, group) for group in self.groups)
        return jnp.concatenate([equal, below, -above])

    def constraints(self, values: Array, limits: Array | None) -> Array:
        rows = self.select(values)
        if limits is not None:
            limit = self._limits(limits)
            # A traced limit may turn out infinite. Its row is then a constant that always holds.
            finite = jnp.isfinite(limit)
            rows = jnp.where(finite, rows - self.sign * jnp.where(finite, limit, 0), -1)
        if not self.is_inequality.any():
            return rows
        return jnp.where(self.is_inequality & (rows == -jnp.inf), STAND_IN, rows)

    def is_free(self, constraints: Array) -> Array:
        """Which rows have the value −∞. `constraints` are in the user's units."""
        # Scaling a value and unscaling it round twice, or four times if each division is by way of a reciprocal.
        return self.is_inequality & (jnp.abs(constraints / STAND_IN - 1) <= 4 * epsilon(constraints))

    def without_free_rows(self, jacobian: Matrix, constraints: Array) -> Matrix:
        """The Jacobian, with zeros for each row that `is_free`."""
        if not self.is_inequality.any():
            return jacobian
        is_free = self.is_free(constraints)
        of_entries = take(is_free, jacobian.pattern.rows) if isinstance(jacobian, Sparse) else is_free[:, None]
        return jax.tree.map(lambda entries: jnp.where(of_entries, 0, entries), jacobian)

    def limited(self, jacobian: Array, limits: Array | None) -> Array:
        """The Jacobian, with zeros for a row whose traced limit is infinite."""
        return jacobian if limits is None else jnp.where(jnp.isfinite(self._limits(limits))[:, None], jacobian, 0)

    def weights(self, multipliers: Array) -> Array:
        """The multiplier of each value: positive at its upper limit, negative at its lower."""
        if np.array_equal(self.source, np.arange(len(self.kinds))) and not self.groups[2].size:
            return multipliers
        padded, total, start = jnp.pad(multipliers, (0, 1)), jnp.zeros(len(self.kinds), multipliers.dtype), 0
        for group, sign in zip(self.groups, (1, 1, -1), strict=True):
            if group.size:
                row = np.full(len(self.kinds), multipliers.size)
                row[group] = start + np.arange(group.size)
                total, start = total + sign * padded[row], start + group.size
        return total


def leaves_room(lower: Any, upper: Any) -> Any:
    """Where some number lies between the limits, which may be known or traced."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def kinds_of(lower: Any, upper: Any, same: bool) -> bytes:
    """The kind of each value. Only limits that are known now can drop a side or make an equality."""
    has_lower = np.isfinite(lower) if isinstance(lower, np.ndarray) else np.ones(lower.shape, bool)
    has_upper = np.isfinite(upper) if isinstance(upper, np.ndarray) else np.ones(upper.shape, bool)
    known = isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray)
    equal = (lower == upper) if known else same
    return np.where(equal, EQUAL, BELOW_UPPER * has_upper + ABOVE_LOWER * has_lower).astype(np.uint8).tobytes()
