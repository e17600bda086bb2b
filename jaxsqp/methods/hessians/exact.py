"""The Hessian of the Lagrangian itself."""

import dataclasses
from typing import ClassVar

import jax
from jax import Array

from jaxsqp.methods.hessians.base import HessianModel
from jaxsqp.methods.state import Counts, State
from jaxsqp.model.problem import Problem
from jaxsqp.tracing import jnp


@dataclasses.dataclass(frozen=True)
class Exact(HessianModel):
    """Second derivatives by autodiff."""

    measured: ClassVar[bool] = True

    def matrix(self, problem: Problem, state: State, weight: Array | float = 1.0) -> tuple[Array, Counts]:
        hessian = problem.hessian(state.point.x, state.multipliers, weight)
        # Curvature can be infinite where gradients are finite, as for x^1.5 at zero.
        return jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), hessian), Counts(n_hess=1)
