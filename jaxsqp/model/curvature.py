"""What a solve has seen of the second derivatives, in the three forms that the KKT test and the scaling need."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg.matrices import Matrix, diagonal, row_sums
from jaxsqp.model.problem import Problem
from jaxsqp.tracing import jnp


class Curvature(NamedTuple):
    """Each field has an entry for each variable. H is the Hessian of the Lagrangian.

    Attributes:
        diagonal: |Hⱼⱼ|.
        over_sizes: |H|ℓ, by how much the gradient changes when each variable moves by its `Problem.local_sizes`.
        over_x: |H||x|. Rounding x changes the gradient by at most ε times this.
    """

    diagonal: Array
    over_sizes: Array
    over_x: Array

    @classmethod
    def unknown(cls, x: Array) -> "Curvature":
        return cls(*[jnp.zeros_like(x)] * 3)

    @classmethod
    def of(cls, hessian: Matrix, problem: Problem, x: Array) -> "Curvature":
        return cls(jnp.abs(diagonal(hessian)), row_sums(hessian * problem.local_sizes(x)), row_sums(hessian * x))

    @classmethod
    def of_secant(cls, change: Array, move: Array, problem: Problem, x: Array) -> "Curvature":
        """Lower bounds from the `change` in the gradient over a `move`, since |H·move| ≤ |H|v·‖move/v‖∞ for any v."""
        sizes = problem.local_sizes(x)

        def over(lengths: Array) -> Array:
            share = norm_inf(move / lengths)
            return jnp.where(share > 0, jnp.abs(change) / share, 0)

        # A variable at zero must not make every move look long.
        return cls(jnp.zeros_like(x), over(sizes), over(jnp.abs(x) + 1e-3 * sizes))

    def times(self, factor: Array) -> "Curvature":
        return Curvature(*(factor * field for field in self))
