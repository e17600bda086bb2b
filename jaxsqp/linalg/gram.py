"""Systems in the Gram matrix JJ' of a Jacobian whose rows may be dependent."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import when
from jaxsqp.linalg.gram_schmidt import orthonormalise
from jaxsqp.tolerances import rank_tolerance
from jaxsqp.tracing import jnp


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
        """The shortest u that brings JJ'u nearest to `right`: PT'TP·right, where P is `project`."""
        return self.project((self.transform @ self.project(right)) @ self.transform)


def factorise(jacobian: Array) -> Gram:
    """Gram-Schmidt on the rows of [J I]. Each ends as (t'J, t'), and for a dependent row t'J = 0."""
    m, n = jacobian.shape
    augmented = jnp.concatenate([jacobian, jnp.eye(m, dtype=jacobian.dtype)], axis=1)
    thresholds = rank_tolerance(jacobian) ** 2 * jnp.sum(jacobian * jacobian, axis=1)
    found = orthonormalise(augmented, thresholds, width=n)
    combinations, independent = found.rows[:, n:], found.independent
    null_vectors = jnp.where(independent[:, None], 0, combinations)
    return Gram(
        transform=jnp.where(independent[:, None], combinations, 0),
        left_null_space=when(~independent.all(), lambda rows: orthonormalise(rows, 0.0).rows, null_vectors),
        independent=independent,
    )
