"""Finding why a solve cannot go on: a kink or a jump at its point, or the entry that is not finite."""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, oblique, pick, rarely
from jaxsqp.jaxpr.primitives import KINKS
from jaxsqp.linalg.matrices import row, row_sums
from jaxsqp.messages import NO_CAUSE, THE_VALUE, Kinks
from jaxsqp.model.cache import kept_on_disk
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Point, Problem
from jaxsqp.solver.scales import relative_error
from jaxsqp.tolerances import coarse, epsilon, resolution, vicinity
from jaxsqp.tracing import jnp

# A solve has stalled after this many steps that stay beside one kink.
MOST_STEPS_AT_A_KINK = 30
# Kinks are looked for within so many times the radius in which the steps have stayed.
SEARCH_RADII = 10


class KinkWatch(NamedTuple):
    """A point that the iterates have stayed near for so many steps, and the number of the kink there, if any."""

    centre: Array
    steps: Array
    kink: Array

    @classmethod
    def at_start(cls, problem: Problem, x: Array) -> "KinkWatch | None":
        """None if no function can have a kink."""
        if not kink_labels(problem.functions.model):
            return None
        return cls(centre=x, steps=jnp.int32(0), kink=jnp.int32(NO_CAUSE))

    @property
    def has_found_one(self) -> Array:
        return (self.steps == 0) & (self.kink != NO_CAUSE)

    def after(self, problem: Problem, x: Array, is_ending: Array) -> "KinkWatch":
        """It looks for a kink only once the steps have stayed long, or when the solve ends."""
        stays = jnp.all(jnp.abs(x - self.centre) <= kink_radius(problem, x))
        looks = is_ending | (stays & (self.steps >= MOST_STEPS_AT_A_KINK))
        return KinkWatch(
            centre=jnp.where(stays, self.centre, x),
            steps=jnp.where(stays & ~looks, self.steps + 1, 0),
            kink=rarely(looks, lambda _: nearest_kink(problem, x), jnp.int32(NO_CAUSE)),
        )


@kept_on_disk
def kink_labels(model: Model) -> Kinks:
    """Every place that can have a kink, as its operation and its function."""
    functions = (model.staged.objective, *model.staged.constraints)
    return tuple((kink.word, each.name) for each in functions for kink in model.plan[each].expression.kinks)


def kink_radius(problem: Problem, x: Array) -> Array:
    """How near to x a kink must be, in each variable, to count as the reason why the steps stay there."""
    return vicinity(x) * problem.sizes(x) + 4 * epsilon(x) * jnp.abs(x)


def nearest_kink(problem: Problem, x: Array) -> Array:
    """The number, among `kink_labels`, of the kink that x is on; or NO_CAUSE."""
    distances = _distances(problem, x, SEARCH_RADII * kink_radius(problem, x))
    return jnp.where(jnp.min(distances) < 1, argmax(-distances), NO_CAUSE)


def has_norms(model: Model) -> bool:
    return any(word == KINKS["sqrt"] for word, _ in kink_labels(model))


def blur_radius(x: Array) -> Array:
    """If a norm ‖v‖ can vanish within this distance, rounding x leaves its gradient v/‖v‖ without even a few digits."""
    return relative_error(x) / coarse(x) * jnp.abs(x)


def is_norm_blurred(problem: Problem, x: Array) -> Array:
    """Whether one of those that the functions hold can vanish within the `blur_radius`."""
    is_norm = np.array([word == KINKS["sqrt"] for word, _ in kink_labels(problem.functions.model)])
    return jnp.any(is_norm & (_distances(problem, x, blur_radius(x)) < 1))


def _distances(problem: Problem, x: Array, radius: Array) -> Array:
    """From x to each kink, in lengths of a trial move of this radius."""
    functions = problem.functions
    traced, parameters = (functions.model.staged.objective, *functions.model.staged.constraints), functions.parameters

    def gaps(sign: Array) -> list[Array]:
        point = problem.unscaled(x + sign * radius * oblique(x))
        found = []
        for function in traced:
            constants = parameters.constants[function.name]
            found += functions.model.plan[function].expression.kink_gaps(constants, point, parameters.args)
        return found

    def distance(gap: Array) -> Array:
        here, ahead, behind = gap
        change = jnp.maximum(jnp.abs(ahead - here), jnp.abs(behind - here))
        distances = jnp.where(change > 0, jnp.abs(here) / change, jnp.inf)
        return jnp.min(distances, initial=jnp.inf).astype(x.dtype)

    of_each_kink = lax.map(gaps, np.array([0, 1, -1], x.dtype))
    return jnp.stack([distance(gap) for gap in of_each_kink])


@kept_on_disk
def jumping_rows(model: Model) -> np.ndarray:
    """Which rows depend on x but have no derivative anywhere."""
    return model.of_values(lambda function: model.plan[function].expression.only_jumps)[model.rows.source]


def blocking_row(problem: Problem, x: Array, downhill: Array) -> Array:
    """One of the `jumping_rows` that a very short move from a feasible x breaks, or -1."""
    _, constraints = problem.values(x + SEARCH_RADII * kink_radius(problem, x) * jnp.sign(downhill))
    is_broken = jumping_rows(problem.functions.model) & (problem.violations(constraints) > 0)
    return jnp.where(is_broken.any(), argmax(is_broken), -1)


def nonfinite_entry(problem: Problem, point: Point) -> tuple[Array, Array]:
    """The row that is not finite at the point or right beside it, or -1 for the objective; and what of it is not.

    That is the number of a variable for a derivative, THE_VALUE, or NO_CAUSE if nothing is found.
    """

    has_jacobian = hasattr(point, "jacobian") and problem.m > 0

    def beside(sign: Array) -> Array:
        move = resolution(point.x) * jnp.maximum(1, jnp.abs(point.x)) * oblique(point.x)
        return jnp.append(*problem.values(point.x + sign * move))

    # Each suspect has an entry for f and one for each row. A product with zero is NaN if a factor is not finite.
    values = jnp.append(point.fun, point.constraints)
    of_rows = row_sums(point.jacobian * 0.0) if has_jacobian else jnp.zeros_like(point.constraints)
    derivatives = jnp.append(jnp.sum(point.gradient * 0), of_rows)
    suspects = [values, derivatives, *lax.map(beside, np.array([1, -1], point.x.dtype))]
    is_bad = ~jnp.isfinite(jnp.stack(suspects))
    first = argmax(is_bad.any(axis=1))
    index = argmax(pick(is_bad, first)) - 1

    gradient = jnp.where(index < 0, point.gradient, row(point.jacobian, index)) if has_jacobian else point.gradient
    is_derivative = first == 1
    cause = jnp.where(is_derivative, argmax(~jnp.isfinite(gradient)), THE_VALUE)
    return index, jnp.where(is_bad.any(), cause, NO_CAUSE).astype(jnp.int32)
