"""The problem for a method that works on sparse matrices: one Jacobian and one Hessian from those of its functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg.matrices import nonzeros
from jaxsqp.linalg.sparse import Sparse, take
from jaxsqp.model.functions import Functions, Model, Parameters
from jaxsqp.model.plan import Structure
from jaxsqp.tracing import subroutine


def structure_of(model: Model) -> Structure:
    """The patterns of its sparse derivatives. Raises `TooDense`."""
    return model.plan.structure


@dataclasses.dataclass(frozen=True, eq=False)
class SparseFunctions(Functions):
    """Its Jacobian and its Hessian are `Sparse`. `coefficients` has those of each function's plan."""

    coefficients: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, parameters: Parameters) -> "SparseFunctions":
        plain = Functions(model, parameters)
        functions = *dict(model.pieces), *model.staged.of_split
        coefficients = {function.name: plain.coefficients_of(function) for function in functions}
        return cls(model, parameters, True, coefficients)

    @property
    def is_compressed(self) -> bool:
        fit = self.model.staged.fit
        functions = [function for function, _ in self.model.pieces] + ([] if fit is None else [fit.residuals])
        return not all(self.model.plan[function].is_full for function in functions)

    def coefficients_of(self, function: Traced) -> Any:
        """They are computed once for a solve."""
        return self.coefficients[function.name]

    def stacked_derivatives(self, x: Array, by_rows: bool = False) -> tuple[Array, Sparse]:
        """∇f, and the Jacobian of the stacked constraint values."""
        model = self.model
        matrices = [self.parameters.matrices[block.name] for block in model.blocks if block.function is None]
        parts = [self.slopes(function, x).entries for function, _ in model.pieces]
        return structure_of(model).split(parts + [nonzeros(each).ravel() for each in matrices], by_rows)

    def _first_derivatives(self, x: Array) -> tuple[Array, Sparse]:
        (gradient, jacobian), rows, limits = self.stacked_derivatives(x, True), self.model.rows, self.parameters.limits
        if limits is None:
            return gradient, jacobian
        factors = take(rows.limited(jnp.asarray(rows.sign[:, None], x.dtype), limits)[:, 0], jacobian.pattern.rows)
        return gradient, Sparse(jnp.where(factors == 0, 0, factors * jacobian.entries), jacobian.pattern)

    def jacobian(self, x: Array) -> Sparse:
        return self._first_derivatives(x)[1]

    @functools.cached_property
    def hessian(self) -> Callable[[Array, Array | float, Array], Sparse]:
        def hessian(x: Array, weight: Array, multipliers: Array) -> Sparse:
            pieces = self.model.by_piece(weight, self.model.rows.weights(multipliers))
            return structure_of(self.model).summed(
                [self.curvatures(function, x, weights) for function, weights in pieces]
            )

        return subroutine(hessian, "model_hessian")
