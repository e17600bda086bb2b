"""A step along negative curvature, which takes a fit away from a saddle. The Gauss-Newton model has none."""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxsqp.arrays import argmax, choose, norm_inf, pick
from jaxsqp.linalg.matrices import Matrix, row_norms, row_sums
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.tracing import jnp

# After so many squarings, eigenvalues that differ by a billionth of the largest have been told apart.
SQUARINGS = 34
# A sparse matrix cannot be squared. So many products tell apart eigenvalues that differ by a few per cent.
POWER_ITERATIONS = 200
# Curvature counts as negative beyond this multiple of the error in the Hessian's entries.
MARGIN = 100


class StepBounds(NamedTuple):
    """The bounds on a step that is measured in the variables' sizes."""

    lower: Array
    upper: Array

    def clip(self, step: Array) -> Array:
        return jnp.clip(step, self.lower, self.upper)


class CurvatureStep(NamedTuple):
    """A step of negative curvature, or zeros. Along t·step the cost changes by about t·slope + t²·curvature/2."""

    step: Array
    slope: Array
    curvature: Array

    @classmethod
    def none(cls, like: Array) -> "CurvatureStep":
        zero = jnp.zeros((), like.dtype)
        return cls(step=jnp.zeros_like(like), slope=zero, curvature=zero)

    def decrease(self, size: Array) -> Array:
        """What the curvature gains at this t, less what a rising slope loses. A falling one is the other step's."""
        return -size * (jnp.maximum(self.slope, 0) + size * self.curvature / 2)


def curvature_step(hessian: Matrix, gradient: Array, box: StepBounds, error: float) -> CurvatureStep:
    """The better sign of the lowest eigenvector, if its curvature is clearly negative.

    `error` is the relative error of the Hessian's entries.
    """
    # With these scales on both sides no entry exceeds one, so the answer does not depend on the variables' units.
    norms = row_norms(hessian)
    scales = jnp.where(norms > jnp.finfo(norms.dtype).tiny, lax.rsqrt(norms), 0)
    eigenvector = _lowest_eigenvector(hessian * scales[:, None] * scales)
    direction = eigenvector * scales
    is_negative = direction @ (hessian @ direction) < -MARGIN * error * (eigenvector @ eigenvector)
    direction = jnp.where(is_negative, direction / norm_inf(direction), 0)

    def along(direction: Array) -> CurvatureStep:
        step = box.clip(direction)
        return CurvatureStep(step=step, slope=step @ gradient, curvature=step @ (hessian @ step))

    forward, backward = along(direction), along(-direction)
    is_forward_lower = forward.slope + forward.curvature / 2 <= backward.slope + backward.curvature / 2
    return choose(is_forward_lower, forward, backward)


def _lowest_eigenvector(matrix: Matrix) -> Array:
    """By the power method on σI − A, which native code can do. By Gershgorin's theorem, σ exceeds every eigenvalue.

    A dense matrix is squared repeatedly. A sparse one would fill in, so it multiplies a fixed random vector instead,
    which misses slightly negative curvature.
    """
    n, shift = matrix.shape[0], norm_inf(row_sums(matrix)) + 1

    def multiply(_: Array, vector: Array) -> Array:
        vector = shift * vector - matrix @ vector
        return vector / norm_inf(vector)

    def square(_: Array, power: Array) -> Array:
        power = power @ power
        return power * (1 / norm_inf(power))

    if isinstance(matrix, Sparse):
        start = np.random.default_rng(0).normal(size=n).astype(shift.dtype)
        return lax.fori_loop(0, POWER_ITERATIONS, multiply, jnp.asarray(start))
    assert isinstance(matrix, Array)
    power = lax.fori_loop(0, SQUARINGS, square, jnp.where(np.eye(n, dtype=bool), shift, 0) - matrix)
    return pick(power, argmax(norm_inf(power, axis=1)))
