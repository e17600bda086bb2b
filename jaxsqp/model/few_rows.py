"""The problem for a method that keeps a Jacobian of a few rows, and knows the Hessian only through its products.

Every derivative is a pass of JAX's own, so no graph and no pattern is made.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxsqp.arrays import all_finite
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg.matrices import dense
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.model.blocks import Block
from jaxsqp.model.functions import Functions
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tracing import jnp, subroutine

Product = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class PlainFunctions(Functions):
    """Its values and first derivatives come from one call of each function, which may be a long simulation."""

    @property
    def is_compressed(self) -> bool:
        return False

    @functools.cached_property
    def point(self) -> Callable[[Array], Point]:
        """x ↦ the unscaled point, traced once however often a method calls it."""
        return subroutine(self._point, "model_point")

    def _point(self, x: Array) -> Point:
        model = self.model
        found = {function: self._linearised(function, x) for function, _ in model.pieces}
        values, slopes = [jnp.zeros(0, x.dtype)], dict[Block, Array | Sparse]()
        for block in (block for block in model.blocks if block.shapes.size):
            if block.function is None:
                matrix = self.parameters.matrices[block.name]
                values.append(matrix @ x)
                slopes[block] = dense(matrix)
            else:
                outputs, jacobian = found[block.function]
                values.append(outputs[block.span])
                slopes[block] = jacobian[block.span]
        constraints = model.rows.constraints(jnp.concatenate(values), self.parameters.limits)
        rows = model.rows.without_free_rows(self._as_rows(slopes, x), constraints)
        of_objective, gradients = found[model.staged.objective]
        return Point(x=x, fun=of_objective[0], constraints=constraints, gradient=gradients[0], jacobian=rows)

    def _linearised(self, function: Traced, x: Array) -> tuple[Array, Array]:
        """The function's outputs and their Jacobian. Its rows are found in turn, in the memory of one pass."""
        values = functools.partial(self.call, function)
        if function.first_mode(REVERSE) == FORWARD:
            return values(x), JACOBIAN[FORWARD](values, function.entries)(x)
        outputs, pull_back = jax.vjp(values, x)
        if outputs.size == 1:
            return outputs, pull_back(np.ones(1, x.dtype))[0][None]
        return outputs, jax.lax.map(lambda seed: pull_back(seed)[0], np.eye(outputs.size, dtype=x.dtype))

    def hessian_product(self, x: Array, weight: Array, multipliers: Array) -> Product:
        """v ↦ ∇²(weight·f + multipliers'c)·v. What does not depend on v is computed once, here."""
        pieces = self.model.by_piece(weight, self.model.rows.weights(multipliers))
        products = [self._product_of(function, weights, x) for function, weights in pieces]
        return lambda vector: functools.reduce(jnp.add, (product(vector) for product in products))

    def _product_of(self, function: Traced, weights: Array, x: Array) -> Product:
        inner, outer = function.second_modes()
        gradient = JACOBIAN[inner](lambda x: jnp.sum(weights * self.call(function, x)), function.taped_entries)
        if outer == FORWARD:
            return jax.linearize(gradient, x)[1]
        pull_back = jax.vjp(gradient, x)[1]  # The Hessian is its own transpose.
        return lambda vector: pull_back(vector)[0]


def point_at(problem: Problem, x: Array) -> Point:
    """`problem.point(x)`, from one call of each function."""
    assert isinstance(problem.functions, PlainFunctions)
    point = problem.scaling.scaled(problem.functions.point(problem.unscaled(x)))
    return point._replace(x=problem.clip(x), fun=jnp.where(all_finite(x), point.fun, jnp.nan))


def hessian_product(problem: Problem, x: Array, multipliers: Array) -> Product:
    """v ↦ ∇²L·v, for the scaled L but in the user's units of x. A caller with many products can convert just once.

    An entry that is not finite counts as zero. A variable on its bound may have infinite curvature, as x^1.5 has.
    """
    assert isinstance(problem.functions, PlainFunctions)
    units = problem.scaling
    unscaled = problem.functions.hessian_product(problem.unscaled(x), 1 / units.fun, multipliers / units.constraints)

    def product(vector: Array) -> Array:
        image = unscaled(vector)
        return jnp.where(jnp.isfinite(image), image, 0)

    return subroutine(product, "model_product")
