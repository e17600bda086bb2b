"""What the cost's own Hessian adds to the Gauss-Newton model: Newton's model, or the way down from a saddle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.backend.arrays import argmax, choose, norm_inf, pick, when
from jaxsqp.linalg.qr import substitute

# After so many squarings, eigenvalues that differ by a billionth of the largest have been told apart.
SQUARINGS = 34


class Quadratic(NamedTuple):
    """The model ‖Ru + c‖²/2 of the cost, and a step of negative curvature.

    Attributes:
        turn: that step, or zeros. Along t·turn the cost changes by about t·slope + t²·curvature/2.
    """

    factor: Array
    right: Array
    turn: Array
    slope: Array
    curvature: Array


def with_hessian(
    model: Quadratic, hessian: Array, gradient: Array, free: Array, box: tuple[Array, Array], look: Array, error: float
) -> Quadratic:
    """Newton's model if the Hessian is clearly positive definite in the free variables; else, if asked, a `turn`.

    `error` is the relative error of the Hessian's entries. Where a pivot is not well above that, the QR factor of
    the Jacobian is the more accurate model.
    """
    identity = np.eye(free.size, dtype=bool)
    hessian = jnp.where(free[:, None] & free, hessian, 0)
    factor = lax.linalg.cholesky(jnp.where(identity & ~free, 1, hessian), symmetrize_input=False).T
    pivots, diagonal = (jnp.sum(jnp.where(identity, matrix, 0), axis=1) for matrix in (factor, hessian))
    definite = jnp.all(pivots * pivots > 1e3 * error * diagonal)
    factor = jnp.where(free[:, None], factor, 0)
    newton = model._replace(factor=factor, right=substitute(factor, gradient, transposed=True))

    def with_turn(model: Quadratic) -> Quadratic:
        direction = _most_negative(hessian, 100 * error)
        turns = jnp.clip(jnp.stack([direction, -direction]), *box)
        slopes, curvatures = turns @ gradient, jnp.sum((turns @ hessian) * turns, axis=1)
        best = argmax(-slopes - curvatures / 2)
        return model._replace(turn=pick(turns, best), slope=pick(slopes, best), curvature=pick(curvatures, best))

    return when(look & ~definite, with_turn, choose(definite, newton, model))


def _most_negative(hessian: Array, tolerance: float) -> Array:
    """A direction of negative curvature whose largest entry is one, or zeros.

    It is the lowest eigenvector of the equilibrated matrix, found by repeated squaring, which native code can do.
    """
    sizes = norm_inf(hessian, axis=1)
    scales = jnp.where(sizes > jnp.finfo(sizes.dtype).tiny, lax.rsqrt(sizes), 0)
    balanced = hessian * scales[:, None] * scales
    shifted = jnp.where(np.eye(sizes.size, dtype=bool), jnp.abs(balanced).sum(axis=1).max() + 1, 0) - balanced

    def square(_: Array, power: Array) -> Array:
        power = power @ power
        return power * (1 / norm_inf(power))

    power = lax.fori_loop(0, SQUARINGS, square, shifted)
    vector = pick(power, argmax(norm_inf(power, axis=1)))
    negative = vector @ (balanced @ vector) < -tolerance * (vector @ vector)
    return jnp.where(negative, vector * scales / norm_inf(vector * scales), 0)
