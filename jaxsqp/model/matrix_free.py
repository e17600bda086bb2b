"""The problem for a method that forms no matrix: the Jacobian is known only through products with it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import all_finite
from jaxsqp.derivatives.modes import REVERSE
from jaxsqp.model.functions import Functions
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.products import constraint_change
from jaxsqp.model.scaling import Scale, choose_scaling
from jaxsqp.tolerances import epsilon

# How many products estimate the rows' lengths. The scaling is chosen once, and its errors
# enter the condition of the exact Lagrangian to the fourth power. The KKT test needs only magnitudes.
PROBES_FOR_SCALING = 64
PROBES_FOR_TEST = 4


class MatrixFreePoint(NamedTuple):
    """A `Point` with, in place of its Jacobian, estimates of the two things that the KKT test asks of that.

    Attributes:
        sizes: the length of each row, with each variable weighted by its `local_sizes`.
        rounding: a lower bound on `Point.rounding`, so that a poor estimate can only tighten the test.
    """

    x: Array
    fun: Array
    constraints: Array
    gradient: Array
    sizes: Array
    rounding: Array

    @property
    def is_finite(self) -> Array:
        return all_finite(self.fun, self.constraints, self.gradient, self.sizes)

    @property
    def row_terms(self) -> Array:
        return self.rounding / (2 * epsilon(self.x))

    def row_sizes(self, reach: Array) -> Array:
        """The estimate, which is for the KKT test's `reach` alone."""
        return self.sizes


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixFreeProblem(Problem):
    """A problem with equalities only, whose points are `MatrixFreePoint`s."""

    def point(self, x: Array, values: tuple[Array, Array] | None = None) -> Point:
        gradient = self.functions.gradient(self.unscaled(x)) / self.scaling.gradient
        return self.with_estimates(x, *(self.values(x) if values is None else values), gradient)

    def with_estimates(self, x: Array, fun: Array, constraints: Array, gradient: Array) -> Point:
        reach = self.local_sizes(x)

        def probe(index: Array) -> Array:
            # Any choice of signs gives at most |J||x|. Those of x itself suit a row that is a sum of like terms.
            noise = random_vector(index, x)
            signed = jnp.where(index == PROBES_FOR_TEST, x, jnp.sign(noise) * x)
            return self.constraint_change(x, jnp.where(index < PROBES_FOR_TEST, noise * reach, signed))

        sized, signed = jnp.split(jnp.abs(_each(probe, 2 * PROBES_FOR_TEST)), 2)
        rounding = 2 * epsilon(x) * signed.max(axis=0)
        return cast(Point, MatrixFreePoint(x, fun, constraints, gradient, _root_mean_square(sized), rounding))

    def constraint_change(self, x: Array, direction: Array) -> Array:
        """Jd."""
        return (
            constraint_change(self.functions, self.unscaled(x), direction * self.scaling.x) / self.scaling.constraints
        )

    def constraint_terms(self, point: Point, multipliers: Array) -> Array:
        """An estimate from one product with random weights, in which terms rarely cancel."""
        return jnp.abs(self.lagrangian_gradient(point, multipliers * random_vector(jnp.int32(0), multipliers), 0.0))

    def lagrangian_gradient(self, point: Point, multipliers: Array, weight: Array | float = 1.0) -> Array:
        pull_back = jax.vjp(self.functions.constraints, self.unscaled(point.x))[1]
        return weight * point.gradient + pull_back(multipliers / self.scaling.constraints)[0] * self.scaling.x


def matrix_free_start(
    functions: Functions, x0: Array, lower: Array, upper: Array, scale: Scale | None
) -> tuple[Problem, Point]:
    """The scaled problem and its first point.

    The variables and the objective get their usual scaling, chosen without the constraints. Each constraint is
    divided by the Euclidean norm of its row, which makes JJ' the identity if the rows are orthogonal.
    """
    _check_modes(functions)
    (fun, constraints), gradient = functions.values(x0), functions.gradient(x0)
    scaling = choose_scaling(
        Point(x0, fun, constraints[:0], gradient, jnp.zeros((0, x0.size), x0.dtype)), lower, upper, scale
    )
    lengths = jnp.ones_like(constraints)
    if scale is not None:
        changes = _each(
            lambda index: constraint_change(functions, x0, random_vector(index, x0) * scaling.x), PROBES_FOR_SCALING
        )
        # A gradient that vanishes at the start gives no scale, so the value sets a lower limit.
        found = jnp.maximum(_root_mean_square(changes), 1e-2 * jnp.abs(constraints) / x0.size**0.5)
        lengths = jnp.where((found > 0) & jnp.isfinite(found), found, 1)
    origin = jnp.zeros_like(x0) if scale is None else x0 / scaling.x
    problem = MatrixFreeProblem(functions, scaling._replace(constraints=lengths), lower, upper, origin)
    return problem, problem.with_estimates(
        x0 / scaling.x, fun / scaling.fun, constraints / lengths, gradient / scaling.gradient
    )


def _check_modes(functions: Functions) -> None:
    staged = functions.model.staged
    for function in (staged.objective, *staged.constraints):
        if not function.allows(REVERSE, REVERSE):
            raise TypeError(
                f"A matrix-free method needs first and second derivatives of {function.name} in reverse mode, and "
                "JAX cannot take them. Write a lax.while_loop as a lax.scan of fixed length, "
                'or use method=Lucidi(derivative="finite-difference").'
            )


def random_vector(index: Array, like: Array) -> Array:
    """Vector number `index` of a fixed family whose entries are as good as independent, with variance one.

    Each entry is a hash of its place, by MurmurHash3's final mix. That needs only integer arithmetic.
    """
    bits = lax.iota(jnp.uint32, like.size) * np.uint32(PROBES_FOR_SCALING) + (index + 1).astype(jnp.uint32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        bits = (bits ^ lax.div(bits, np.uint32(2**shift))) * np.uint32(factor)
    return (bits.astype(like.dtype) / 2.0**31 - 1) * 3**0.5


def _each(product: Callable[[Array], Array], count: int) -> Array:
    """The products one after another, so that they need the memory of one."""
    return lax.map(product, lax.iota(jnp.int32, count))


def _root_mean_square(samples: Array) -> Array:
    return jnp.sqrt(jnp.mean(samples * samples, axis=0))
