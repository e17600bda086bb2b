"""The scaled problem on sparse matrices."""

import contextlib
import dataclasses

from jax import Array

from jaxsqp.linalg.sparse import Pattern, Sparse, TooDense
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.sparse import structure_of
from jaxsqp.tracing import jnp


@dataclasses.dataclass(frozen=True, eq=False)
class SparseProblem(Problem):
    """It keeps the scaling factor of each entry, since gathering those of the rows and columns is slow."""

    of_jacobian: Array
    of_hessian: Array | None

    @classmethod
    def of(cls, problem: Problem) -> "SparseProblem":
        structure, scaling, of_hessian = structure_of(problem.functions.model), problem.scaling, None

        def by_columns(pattern: Pattern) -> Sparse:
            return Sparse(jnp.ones(pattern.size, scaling.x.dtype), pattern) * scaling.x

        with contextlib.suppress(TooDense):  # A quasi-Newton method does not ask for it.
            of_hessian = (by_columns(structure.hessian) * scaling.x[:, None]).entries
        of_jacobian = (by_columns(structure.jacobian) / scaling.constraints[:, None]).entries
        return cls(problem.functions, scaling, problem.lower, problem.upper, problem.origin, of_jacobian, of_hessian)

    def point(self, x: Array, values: tuple[Array, Array] | None = None) -> Point:
        gradient, jacobian = self.functions.first_derivatives(self.unscaled(x))
        assert isinstance(jacobian, Sparse)
        jacobian = Sparse(jacobian.entries * self.of_jacobian, jacobian.pattern)
        gradient *= self.scaling.x / self.scaling.fun
        fun, constraints = self.values(x) if values is None else values
        jacobian = self.functions.model.rows.without_free_rows(jacobian, constraints * self.scaling.constraints)
        return Point(self.clip(x), fun, constraints, gradient, jacobian)

    def hessian(self, x: Array, multipliers: Array, weight: Array | float = 1.0) -> Sparse:
        scaling = self.scaling
        hessian = self.functions.hessian(self.unscaled(x), weight / scaling.fun, multipliers / scaling.constraints)
        assert isinstance(hessian, Sparse)
        return Sparse(hessian.entries * self.of_hessian, hessian.pattern)
