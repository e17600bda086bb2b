"""The KKT conditions, as functions of the point, the multipliers and the parameters.

Every constraint is a *value* between two limits. The values are the stacked outputs of the
constraint functions, followed by x itself if there are bounds. Each has one signed multiplier y,
positive at its upper limit, so that L = f + y'(values − limits).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.frontend.traced import Traced
from jaxsqp.frontend.trees import ravel
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.model.rows import EQUAL
from jaxsqp.sensitivity.modes import in_both_modes


class PrimalDual(NamedTuple):
    """The outputs that have a derivative.

    Attributes:
        weights: the signed multiplier of each stacked constraint value.
        lower, upper: the multipliers of the bounds.
    """

    x: Array
    fun: Array
    weights: Array
    lower: Array
    upper: Array
    aux: Any

    def multipliers(self, model: Model) -> Array:
        """The signed multiplier of each value."""
        return jnp.concatenate([self.weights, self.upper - self.lower]) if model.has_bounds else self.weights


class Conditions(NamedTuple):
    """f, ∇ₓL and the values."""

    fun: Array
    gradient: Array
    values: Array


def limits_of(model: Model, parameters: Parameters, bounds: Array | None) -> Array:
    """The lower and the upper limit of each value, as two rows."""
    is_equality = np.frombuffer(model.rows.kinds, np.uint8)[: model.rows.n_plain] == EQUAL
    # Those of `eq` and `ineq`, which come before any `Constraint`.
    plain = np.array([np.where(is_equality, 0, -np.inf), np.zeros(is_equality.size)], model.staged.dtype)
    return jnp.concatenate([part for part in (plain, parameters.limits, bounds) if part is not None], axis=1)


def conditions(model: Model, x: Array, multipliers: Array, parameters: Parameters) -> Conditions:
    """JAX can differentiate this in both modes, whichever the user's functions allow."""

    def term(function: Traced, weights: Array) -> _Term:
        function.second_modes()  # Raises, with advice, if there are none.
        evaluate = in_both_modes(functools.partial(_term, function), function)
        return evaluate(x, weights, parameters.constants[function.name], parameters.args)

    weighted_functions = model.by_piece(jnp.ones((), x.dtype), multipliers)
    terms = {function: term(function, weights) for function, weights in weighted_functions}
    gradient = functools.reduce(jnp.add, (each.gradient for each in terms.values()))
    values: list[Array] = []
    start = 0
    for block in model.blocks:
        end = start + block.shapes.size
        if block.function is None:
            matrix = parameters.matrices[block.name]
            values.append(matrix @ x)
            gradient += multipliers[start:end] @ matrix
        elif block.shapes.size:
            values.append(terms[block.function].values[block.span])
        start = end
    if model.has_bounds:
        values.append(x)
        gradient += multipliers[start:]
    # The objective is the first output of its function, which may also hold shared constraints.
    return Conditions(fun=terms[model.staged.objective].values[0], gradient=gradient, values=ravel(values, x.dtype))


class _Term(NamedTuple):
    """A function's flat values, and the gradient of their weighted sum."""

    values: Array
    gradient: Array


def _term(function: Traced, x: Array, weights: Array, constants: list[Array], args: list[Array]) -> _Term:
    def flat(point: Array) -> Array:
        return ravel(function(constants, point, args), point.dtype)

    if function.first_mode(REVERSE) == REVERSE:
        values, pull_back = jax.vjp(flat, x)
        (gradient,) = pull_back(weights)
        return _Term(values=values, gradient=gradient)
    by_forward_mode = JACOBIAN[FORWARD](lambda point: weights @ flat(point), function.entries)
    return _Term(values=flat(x), gradient=by_forward_mode(x))
