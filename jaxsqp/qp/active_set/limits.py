"""A program's rows and bounds, as one numbered list of constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.arrays import one_hot
from jaxsqp.linalg.matrices import Matrix, nonzeros, row
from jaxsqp.qp.program import Program


class Limits(NamedTuple):
    """All constraints as low ≤ normal'd ≤ high with unit normals: the rows, then the bounds."""

    rows: Matrix
    lengths: Array
    low: Array
    high: Array
    penalty: Array
    rounding: Array
    looseness: Array | float = 0.0

    @property
    def m(self) -> int:
        return self.rows.shape[0]

    @property
    def has_bounds(self) -> bool:
        return self.low.size > self.m

    def values(self, step: Array) -> Array:
        return jnp.concatenate([self.rows @ step, step]) if self.has_bounds else self.rows @ step

    def combine(self, weights: Array) -> Array:
        """The weighted sum of the normals."""
        of_rows = weights[: self.m] @ self.rows
        return of_rows + weights[self.m :] if self.has_bounds else of_rows

    def normal(self, index: Array) -> Array:
        m, n = self.rows.shape
        unit = one_hot(index - m, n).astype(self.low.dtype)
        if m and self.has_bounds:
            return jnp.where(index < m, row(self.rows, index), unit)
        return row(self.rows, index) if m else unit

    def interval(self, side: Array) -> tuple[Array, Array]:
        """Where each multiplier may lie while its constraint is at this side."""
        equal = self.low == self.high
        return jnp.where(equal | (side < 0), -self.penalty, 0), jnp.where(equal | (side > 0), self.penalty, 0)


def limits_of(program: Program) -> Limits:
    if not program.constraints.size and program.lower is None:
        # The pivoting needs a constraint to index, so an unconstrained program gets bounds that bound nothing.
        far = jnp.full_like(program.gradient, jnp.inf)
        program = program._replace(lower=-far, upper=far)
    squares = jnp.square(nonzeros(program.jacobian)).sum(axis=1)
    lengths = jnp.where(squares > jnp.finfo(squares.dtype).tiny, jnp.sqrt(squares), 1)
    high = -program.constraints / lengths
    low = jnp.where(jnp.arange(high.size) < program.n_eq, high, -jnp.inf)
    parts = [low, high, program.penalty * lengths, program.rounding / lengths]
    if program.lower is not None and program.upper is not None:
        zeros = jnp.zeros_like(program.lower)
        bounds = (program.lower, program.upper, zeros + jnp.inf, zeros)
        parts = [jnp.concatenate(pair) for pair in zip(parts, bounds, strict=True)]
    return Limits(program.jacobian / lengths[:, None], lengths, *parts)
