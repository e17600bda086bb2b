"""Finding why a solve cannot go on: a kink at its point, or the entry that is not finite."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, oblique, pick
from jaxsqp.linalg.matrices import row, row_sums
from jaxsqp.messages import NO_CAUSE, THE_VALUE, Kinks
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import epsilon


def kink_labels(model: Model) -> Kinks:
    """Every place that can have a kink, as its operation and its function."""
    functions = (model.staged.objective, *model.staged.constraints)
    return tuple((kink.word, each.name) for each in functions for kink in model.plan[each].expression.kinks)


def kink_radius(problem: Problem, x: Array) -> Array:
    """How near to x a kink must be, in each variable, to count as the reason why the steps stay there."""
    return epsilon(x) ** (1 / 3) * problem.sizes(x) + 4 * epsilon(x) * jnp.abs(x)


def nearest_kink(problem: Problem, x: Array) -> Array:
    """The number, among `kink_labels`, of the kink that x is on; or NO_CAUSE."""
    functions = problem.functions
    traced, parameters = (functions.model.staged.objective, *functions.model.staged.constraints), functions.parameters

    def gaps(sign: Array) -> list[Array]:
        point = problem.unscaled(x + sign * 10 * kink_radius(problem, x) * oblique(x))
        of_each = (
            functions.model.plan[f].expression.kink_gaps(parameters.constants[f.name], point, parameters.args)
            for f in traced
        )
        return [gap for each in of_each for gap in each]

    def distance(gap: Array) -> Array:
        """In lengths of the trial move."""
        change = jnp.maximum(jnp.abs(gap[1] - gap[0]), jnp.abs(gap[2] - gap[0]))
        return jnp.min(jnp.where(change > 0, jnp.abs(gap[0]) / change, jnp.inf), initial=jnp.inf).astype(x.dtype)

    distances = jnp.stack(list(map(distance, lax.map(gaps, np.array([0, 1, -1], x.dtype)))))
    return jnp.where(jnp.min(distances) < 1, argmax(-distances), NO_CAUSE)


def nonfinite_entry(problem: Problem, point: Point) -> tuple[Array, Array]:
    """The row that is not finite at the point or right beside it, or -1 for the objective; and what of it is not.

    That is the number of a variable for a derivative, THE_VALUE, or NO_CAUSE if nothing is found.
    """

    def beside(sign: Array) -> Array:
        fun, constraints = problem.values(
            point.x + sign * epsilon(point.x) ** 0.5 * jnp.maximum(1, jnp.abs(point.x)) * oblique(point.x)
        )
        return jnp.append(fun, constraints)

    derivatives, column = jnp.zeros(problem.m, point.x.dtype), point.gradient
    if hasattr(point, "jacobian") and problem.m:
        derivatives = row_sums(point.jacobian * 0.0)
    suspects = [jnp.append(point.fun, point.constraints), jnp.append(jnp.sum(point.gradient * 0), derivatives)]
    suspects += list(lax.map(beside, np.array([1, -1], point.x.dtype)))
    bad = ~jnp.isfinite(jnp.stack(suspects))
    kind = argmax(bad.any(axis=1))
    index = argmax(pick(bad, kind)) - 1
    if hasattr(point, "jacobian") and problem.m:
        column = jnp.where(index < 0, column, row(point.jacobian, index))
    return index, jnp.select([~bad.any(), kind == 1], [NO_CAUSE, argmax(~jnp.isfinite(column))], THE_VALUE).astype(
        jnp.int32
    )
