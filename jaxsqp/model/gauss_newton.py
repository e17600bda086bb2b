"""The Gauss-Newton Hessian, for an objective ‖r(x)‖² + rest(x).

The Lagrangian's own Hessian is

    2J'J + ∇²rest  +  2·Σ rᵢ·∇²rᵢ + Σ yᵢ·∇²cᵢ,

where J is the Jacobian of r. The last two sums are left out. At a solution the multipliers y are in proportion to ∇f,
so both are small where the residuals are. No second derivative of r or of a constraint is then traced.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.frontend.staging import Split
from jaxsqp.linalg.normal import normal_matrix
from jaxsqp.linalg.sparse import Sparse, take
from jaxsqp.model.sparse import SparseFunctions, structure_of
from jaxsqp.tracing import subroutine


@dataclasses.dataclass(frozen=True, eq=False)
class GaussNewtonFunctions(SparseFunctions):
    """Those of a model whose objective has a `Split`. Only the Hessian differs."""

    @property
    def split(self) -> Split:
        assert self.model.staged.split is not None
        return self.model.staged.split

    @property
    def n_hess(self) -> int:
        """Only second derivatives count."""
        return int(self.model.plan[self.split.rest].expression.degree > 1)

    @functools.cached_property
    def residual_jacobian(self) -> Callable[[Array], Sparse]:
        """x ↦ J, traced once. A residual may have no slope where its square has one, as a distance has none at zero."""
        return subroutine(lambda x: _finite(self.slopes(self.split.residuals, x)))

    @functools.cached_property
    def hessian(self) -> Callable[[Array, Array | float, Array], Sparse]:
        structure = structure_of(self.model)

        def hessian(x: Array, weight: Array, multipliers: Array) -> Sparse:
            entries = 2 * weight * normal_matrix(self.residual_jacobian(x), structure.hessian).entries
            if self.n_hess:
                weights = take(jnp.append(weight, self.model.rows.weights(multipliers)), np.array(self.split.places))
                entries += structure.summed([_finite(self.curvatures(self.split.rest, x, weights))]).entries
            return Sparse(entries, structure.hessian)

        return subroutine(hessian)


def _finite(matrix: Sparse) -> Sparse:
    return Sparse(jnp.where(jnp.isfinite(matrix.entries), matrix.entries, 0), matrix.pattern)
