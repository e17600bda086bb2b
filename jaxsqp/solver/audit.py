"""Checking a solution's gradient of the Lagrangian against JAX's own autodiff.

Patterns and elements are derived by this package, so a KKT test that rests on them cannot certify a point alone.
Values need no such check: every method gets them from the user's functions directly.

Let g be the solver's gradient, ĝ that of JAX, and ε that of the functions' coarsest float. Entry j agrees if

    |gⱼ − ĝⱼ| ≤ √ε·termsⱼ + 64ε·largestⱼ + max over δ of |ĝⱼ(x + δ) − ĝⱼ(x)|.

- The first part is relative to the entry's own terms, |∂f/∂xⱼ| + Σᵢ|λᵢ·∂cᵢ/∂xⱼ|.
- The second is for terms that cancel inside one function, which cannot be seen. They are taken to be no larger than the
  largest terms of any entry, or than the objective's unit.
- The third is for rounding in the functions' intermediate values, which acts as a small change δ in x does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsqp.arrays import norm_inf, oblique, pick, seldom
from jaxsqp.derivatives.modes import FORWARD, REVERSE
from jaxsqp.derivatives.reverse import Reverse
from jaxsqp.frontend.traced import Traced
from jaxsqp.jaxpr.walk import distinct_equations
from jaxsqp.linalg.matrices import Padded
from jaxsqp.model.functions import Functions
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.products import along
from jaxsqp.model.sparse import SparseFunctions
from jaxsqp.tolerances import epsilon, resolution, vicinity
from jaxsqp.tracing import jnp, lax
from jaxsqp.tracing.recorder import current

# Rounding errors add like a random walk, so a sum of k terms is off by about √k of them. This allows for 4,096 terms.
ROUNDINGS = 64


class Claim(NamedTuple):
    """What the solver holds true at a point, in the user's units.

    Attributes:
        weight: that of f in the Lagrangian. It is 0 if the gradient of f came from JAX itself.
        gradient: that of weight·f + multipliers'c.
        terms: for each entry of it, the sum of its terms' magnitudes.
        units: the typical size of a change in each variable. `fun_unit` is that in f.
    """

    x: Array
    weight: float
    multipliers: Array
    gradient: Array
    terms: Array
    units: Array
    fun_unit: Array
    lower: Array
    upper: Array


def is_needed(functions: Functions, point: Point) -> bool:
    """Whether the point's derivatives rest on patterns or elements. It is known while tracing."""
    if not hasattr(point, "jacobian"):  # A matrix-free method takes JAX's products.
        return False
    return isinstance(point.jacobian, Padded) or functions.is_compressed


def claim_of(problem: Problem, point: Point, multipliers: Array) -> Claim:
    """From a point and multipliers of the scaled problem."""
    scaling, weight = problem.scaling, float(isinstance(problem.functions, SparseFunctions))
    # A row of −∞ has no slope for the solver, but may have one for JAX, and a barrier leaves it a multiplier.
    is_free = problem.functions.model.rows.is_free(point.constraints * scaling.constraints)
    multipliers = jnp.where(is_free, 0, multipliers)
    terms = weight * jnp.abs(point.gradient) + problem.constraint_terms(point, multipliers)
    return Claim(
        x=problem.unscaled(point.x),
        weight=weight,
        multipliers=multipliers * scaling.multipliers,
        gradient=problem.lagrangian_gradient(point, multipliers, weight) * scaling.gradient,
        terms=terms * scaling.gradient,
        units=scaling.x,
        fun_unit=scaling.fun,
        lower=problem.lower * scaling.x,
        upper=problem.upper * scaling.x,
    )


def disagrees(functions: Functions, claim: Claim) -> Array:
    """Whether JAX contradicts the claim. Where JAX's own derivative is NaN, it contradicts nothing."""
    pieces = functions.model.by_piece(jnp.asarray(claim.weight, claim.x.dtype), _weights(functions, claim))
    pieces = [(function, weights) for function, weights in pieces if claim.weight or _has_rows(functions, function)]
    coarsest = _coarsest_float(claim.x, [function for function, _ in pieces])
    largest = jnp.maximum(norm_inf(claim.terms * claim.units), claim.fun_unit) / claim.units
    claimed = claim.gradient - _linear_part(functions, claim)
    allowed = resolution(coarsest) * claim.terms + ROUNDINGS * epsilon(coarsest) * largest

    if all(function.allows(REVERSE) for function, _ in pieces):

        def slopes(x: Array) -> Any:
            return sum(_gradient(functions, function, w, x) for function, w in pieces)

    else:
        # Forward mode would take a pass for each entry, so one weighted sum of them stands for all.
        direction = claim.units * oblique(claim.x)
        claimed, allowed = claimed @ direction, allowed @ jnp.abs(direction)

        def slopes(x: Array) -> Any:
            return sum(jnp.sum(w * _change(functions, function, x, direction)) for function, w in pieces)

    return _is_unexplained(slopes, claim, claimed, allowed, coarsest)


def _is_unexplained(
    slopes: Callable[[Array], Array], claim: Claim, claimed: Array, allowed: Array, coarsest: Any
) -> Array:
    """Evaluate JAX's slopes at x and then, only while some disagree, at three points beside it."""
    # Rounding is relative to x if that is far from the origin. Large data cause it too, and the second part allows for
    # data that are ε^(−2/3) times a variable's unit: 3e10, which takes in Unix times, or 4e4 in float32.
    reach = ROUNDINGS * epsilon(coarsest) * jnp.abs(claim.x) + vicinity(coarsest) * claim.units
    # Opposite moves see both sides of a kink or a bound. The third is for an entry whose change cancels by chance.
    way = oblique(claim.x)
    moves = jnp.asarray(np.array([[0, 0], [1, 0], [-1, 0], [0, 1]], way.dtype))

    def probe(state: _Probes) -> _Probes:
        multiples = pick(moves, state.tries)
        move = multiples[0] * way + multiples[1] * np.abs(way[::-1])
        found = slopes(jnp.clip(claim.x + reach * move, claim.lower, claim.upper))
        at_x = jnp.where(state.tries == 0, found, state.at_x)
        change = jnp.abs(found - at_x)
        is_off = jnp.abs(claimed - at_x) > allowed + jnp.where(jnp.isfinite(change), change, 0)
        return _Probes(tries=state.tries + 1, at_x=at_x, is_off=state.is_off & is_off)

    # A loop, so that the derivative is compiled once.
    first = _Probes(tries=jnp.int32(0), at_x=jnp.zeros_like(claimed), is_off=jnp.ones(claimed.shape, bool))
    return lax.while_loop(
        lambda state: seldom(state.is_off.any() & (state.tries < len(moves))), probe, first
    ).is_off.any()


class _Probes(NamedTuple):
    tries: Array
    at_x: Array
    is_off: Array


def _weights(functions: Functions, claim: Claim) -> Array:
    """The multiplier of each stacked value. A row whose traced limit is infinite is a constant."""
    rows = functions.model.rows
    return rows.weights(rows.limited(claim.multipliers[:, None], functions.parameters.limits)[:, 0])


def _has_rows(functions: Functions, function: Traced) -> bool:
    return any(block.function is function for block in functions.model.blocks)


def _linear_part(functions: Functions, claim: Claim) -> Array:
    """The part of the gradient that comes from the matrices of linear constraints."""
    weights, total, start = _weights(functions, claim), jnp.zeros_like(claim.x), 0
    for block in functions.model.blocks:
        if block.function is None:
            total += weights[start:][: block.shapes.size] @ functions.parameters.matrices[block.name]
        start += block.shapes.size
    return total


def _gradient(functions: Functions, function: Traced, weights: Array, x: Array) -> Array:
    """That of a weighted sum of the function's outputs."""
    recorder, reverse = current(), Reverse(function.jaxpr, function.n_constants)
    if recorder is None or not (function.is_plain and reverse.pays):
        return jax.grad(lambda x: jnp.sum(weights * functions.call(function, x)))(x)
    inputs = [*functions.parameters.constants[function.name], x, *functions.parameters.args]
    parts = zip(function.outputs.split(weights), function.jaxpr.out_avals, strict=True)
    found = reverse.pull_back(recorder, inputs, [part.astype(aval.dtype) for part, aval in parts])
    return jnp.zeros_like(x) if found is None else found


def _change(functions: Functions, function: Traced, x: Array, direction: Array) -> Array:
    return along(lambda x: functions.call(function, x), x, direction, function.first_mode(FORWARD))


def _coarsest_float(x: Array, functions: list[Traced]) -> jax.ShapeDtypeStruct:
    """The type with the largest ε among that of x and those in which the functions compute."""
    outputs = (
        variable for each in functions for equation in distinct_equations(each.jaxpr) for variable in equation.outvars
    )
    dtypes = {x.dtype, *(getattr(variable.aval, "dtype", x.dtype) for variable in outputs)}
    types = [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes if jax.dtypes.issubdtype(dtype, jnp.inexact)]
    return max(types, key=epsilon)
