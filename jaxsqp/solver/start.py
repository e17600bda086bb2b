"""From the user's start to the first point and the scaled problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsqp.arrays import all_finite, oblique, pick, seldom
from jaxsqp.methods.base import Method
from jaxsqp.methods.state import Counts
from jaxsqp.model.diagonal import objective_diagonal
from jaxsqp.model.few_rows import PlainFunctions
from jaxsqp.model.functions import Functions
from jaxsqp.model.matrix_free import matrix_free_start
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.scaling import Scale, choose_scaling
from jaxsqp.model.sparse import SparseFunctions
from jaxsqp.model.sparse_problem import SparseProblem
from jaxsqp.model.units import Seen
from jaxsqp.tracing import jnp, lax, staged

# How far a variable is moved, as a share of its size, if the model is not finite at the start.
NUDGE = 1e-2


class _Try(NamedTuple):
    found: Any
    is_finite: Array
    tries: Array


def begin(
    functions: Functions,
    x0: Array,
    bounds: tuple[Array, Array],
    scale: Scale | None,
    method: Method,
    seen: Seen,
    is_warm: Array | bool,
) -> tuple[Problem, Point, Counts]:
    """The problem, scaled at its start; its first point; and the work that this took."""
    lower, upper = bounds
    if not method.forms_jacobian:

        def products(x: Array) -> tuple[Array, Array]:
            values, pull_back = jax.vjp(functions.values, x)
            return x, all_finite(*values, *pull_back(jax.tree.map(jnp.ones_like, values)))

        # Without reverse mode, `matrix_free_start` raises with advice.
        staged = functions.model.staged
        reversible = all(function.allows("reverse") for function in (staged.objective, *staged.constraints))
        x0, count = _first_finite(products, x0, lower, upper, False) if reversible else (x0, jnp.int32(1))
        return *matrix_free_start(functions, x0, lower, upper, scale), Counts(n_fun=count, n_grad=count)

    def evaluate(x: Array) -> tuple[Point, Array]:
        if isinstance(functions, PlainFunctions):
            point = functions.point(x)
            return point, point.is_finite
        fun, constraints = functions.values(x)
        gradient, jacobian = functions.first_derivatives(x)
        jacobian = functions.model.rows.without_free_rows(jacobian, constraints)
        point = Point(x=x, fun=fun, constraints=constraints, gradient=gradient, jacobian=jacobian)
        return point, point.is_finite

    point, count = _first_finite(evaluate, x0, lower, upper, functions.model.has_bounds)
    is_curved = scale is not None and method.takes_hessians(functions.model)
    if is_curved:
        seen = seen._replace(curvature=jnp.maximum(seen.curvature, objective_diagonal(functions, point.x)))
    scaling = choose_scaling(point, lower, upper, scale, functions.model.rows.n_eq, seen, is_curved, is_warm)
    origin = jnp.zeros_like(x0) if scale is None else point.x / scaling.x
    problem = Problem(functions, scaling, lower=lower / scaling.x, upper=upper / scaling.x, origin=origin)
    if isinstance(functions, SparseFunctions):
        problem = SparseProblem.of(problem)
    return problem, scaling.scaled(point), Counts(n_fun=count, n_grad=count, n_hess=is_curved * functions.n_hess)


def _first_finite(
    evaluate: Callable[[Array], tuple[Any, Array]], x0: Array, lower: Array, upper: Array, has_bounds: bool
) -> tuple[Any, Array]:
    """What `evaluate` gives at the start or, if that is not finite, near it; and how many tries that took.

    A model may be undefined on a bound, as log(x) is, or have no gradient at a point, as a norm has none at zero.
    So the tries are off the bounds, then in three directions, and last the start again, for the message.
    """
    x0 = jnp.clip(x0, lower, upper) if has_bounds else x0
    margin = NUDGE * jnp.minimum(jnp.maximum(1, jnp.abs(x0)), upper - lower)
    inward = jnp.where(x0 == lower, margin, jnp.where(x0 == upper, -margin, 0))
    aside = jnp.where(inward != 0, 0, NUDGE * jnp.minimum(jnp.where(x0 == 0, 1, jnp.abs(x0)), upper - lower))
    mixed = oblique(x0)
    # Each direction, as multiples of |mixed| and of mixed.
    directions = np.array([[0, 0], [0, 0], [1, 0], [-1, 0], [0, 1], [0, 0]], x0.dtype)

    traced, shapes = staged(evaluate, x0)

    def attempt(last: _Try) -> _Try:
        multiples = pick(jnp.asarray(directions), last.tries)
        moved = x0 + inward + aside * (multiples[0] * jnp.abs(mixed) + multiples[1] * mixed)
        is_start = (last.tries == 0) | (last.tries == len(directions) - 1)
        found, is_finite = traced(jnp.where(is_start, x0, jnp.clip(moved, lower, upper)))
        return _Try(found=found, is_finite=is_finite, tries=last.tries + 1)

    # A loop, so that the functions are compiled once for all the tries.
    blank, no = jax.tree.map(jnp.zeros_like, shapes)
    untried = _Try(found=blank, is_finite=no, tries=jnp.int32(0))
    last = lax.while_loop(lambda last: seldom(~last.is_finite & (last.tries < len(directions))), attempt, untried)
    return last.found, last.tries
