"""A program's rows and bounds, as one numbered list of constraints."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import one_hot
from jaxsqp.linalg.matrices import Matrix, nonzeros, row
from jaxsqp.qp.program import Program
from jaxsqp.tracing import jnp


class Limits(NamedTuple):
    """All constraints as low ≤ normal'd ≤ high with unit normals: the m rows, then the bounds.

    Attributes:
        rows: the program's Jacobian, with each row divided by its entry of `lengths`.
        penalty, rounding: the program's, for the unit normals. A bound's are ∞ and 0.
        dependence: the program's, for each row that the first working set left out as dependent; else zero.
    """

    rows: Matrix
    lengths: Array
    low: Array
    high: Array
    penalty: Array
    rounding: Array
    dependence: Array | float = 0.0

    @property
    def m(self) -> int:
        return self.rows.shape[0]

    @property
    def has_bounds(self) -> bool:
        return self.low.size > self.m

    @property
    def is_equality(self) -> Array:
        return self.low == self.high

    def at(self, side: Array) -> Array:
        """The upper limit where `side` is positive, and the lower one elsewhere."""
        return jnp.where(side > 0, self.high, self.low)

    def values(self, step: Array) -> Array:
        """Ad, where A holds all the normals."""
        return jnp.concatenate([self.rows @ step, step]) if self.has_bounds else self.rows @ step

    def combine(self, weights: Array) -> Array:
        """A'w, the weighted sum of the normals."""
        of_rows = weights[: self.m] @ self.rows
        return of_rows + weights[self.m :] if self.has_bounds else of_rows

    def normal(self, index: Array) -> Array:
        m, n = self.rows.shape
        of_bound = one_hot(index - m, n).astype(self.low.dtype)
        if not m:
            return of_bound
        of_row = row(self.rows, index)
        return jnp.where(index < m, of_row, of_bound) if self.has_bounds else of_row

    def interval(self, side: Array) -> tuple[Array, Array]:
        """The least and the greatest value of each multiplier, while its constraint is at this side."""
        is_equality = self.is_equality
        least = jnp.where(is_equality | (side < 0), -self.penalty, 0)
        most = jnp.where(is_equality | (side > 0), self.penalty, 0)
        return least, most


def limits_of(program: Program) -> Limits:
    if not program.constraints.size and program.lower is None:
        # The pivoting needs a constraint to index, so an unconstrained program gets bounds that bound nothing.
        far = jnp.full_like(program.gradient, jnp.inf)
        program = program._replace(lower=-far, upper=far)
    squares = jnp.square(nonzeros(program.jacobian)).sum(axis=1)
    lengths = jnp.where(squares > jnp.finfo(squares.dtype).tiny, jnp.sqrt(squares), 1)
    high = -program.constraints / lengths
    of_rows = Limits(
        rows=program.jacobian / lengths[:, None],
        lengths=lengths,
        low=jnp.where(jnp.arange(high.size) < program.n_eq, high, -jnp.inf),
        high=high,
        penalty=program.penalty * lengths,
        rounding=program.rounding / lengths,
    )
    if program.lower is None or program.upper is None:
        return of_rows
    return of_rows._replace(
        low=jnp.concatenate([of_rows.low, program.lower]),
        high=jnp.concatenate([of_rows.high, program.upper]),
        penalty=jnp.concatenate([of_rows.penalty, jnp.full_like(program.lower, jnp.inf)]),
        rounding=jnp.concatenate([of_rows.rounding, jnp.zeros_like(program.lower)]),
    )
