"""Systems in the Gram matrix JJ' of a Jacobian whose rows may be dependent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import one_hot, pick, when
from jaxsqp.tolerances import epsilon


class Gram(NamedTuple):
    """A factorisation that never forms JJ', and so does not square J's condition in judging its rank.

    Attributes:
        transform: T, such that the rows of TJ are orthonormal or zero.
        left_null_space: orthonormal or zero rows that span the vectors v with v'J = 0.
        independent: which rows of J do not depend on earlier ones.
    """

    transform: Array
    left_null_space: Array
    independent: Array

    def project(self, values: Array) -> Array:
        """The nearest vector that Jd can equal. With independent rows, that is `values` itself."""
        return values - (self.left_null_space @ values) @ self.left_null_space

    def solve(self, right: Array) -> Array:
        """The shortest u that brings JJ'u nearest to `right`."""
        return self.project((self.transform @ self.project(right)) @ self.transform)


def factorise(jacobian: Array) -> Gram:
    m, n = jacobian.shape
    # The same row operations, applied to the identity, give T.
    rows, independent = _orthonormalise(jnp.concatenate([jacobian, jnp.eye(m, dtype=jacobian.dtype)], axis=1), n)
    transform, left_null_space = (jnp.where(kept[:, None], rows[:, n:], 0) for kept in (independent, ~independent))
    return Gram(
        transform, when(~independent.all(), lambda raw: _orthonormalise(raw, m)[0], left_null_space), independent
    )


def _orthonormalise(rows: Array, width: int) -> tuple[Array, Array]:
    """Modified Gram-Schmidt on the first `width` columns. A row of which only rounding is left is skipped."""
    count = len(rows)
    tolerances = epsilon(rows) ** 0.6 * jnp.linalg.norm(rows[:, :width], axis=1)

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        current, independent = carry
        row, chosen = pick(current, index), one_hot(index, count)
        length = jnp.linalg.norm(row[:width])
        new = length > pick(tolerances, index)
        unit = row / jnp.where(new, length, 1)
        projections = jnp.where(new & (lax.iota(jnp.int32, count) > index), current[:, :width] @ unit[:width], 0)
        return jnp.where(chosen[:, None], unit, current - projections[:, None] * unit), independent | (chosen & new)

    start = (rows, jnp.zeros(count, bool))
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), eliminate, start) if count else start
