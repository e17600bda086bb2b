"""What Levenberg-Marquardt asks of its model of the cost. `dense.py` and `sparse.py` each have one."""

from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import choose, norm_inf

StepBounds = tuple[Array, Array]


class Turn(NamedTuple):
    """A step of negative curvature, or zeros. Along t·step the cost changes by about t·slope + t²·curvature/2."""

    step: Array
    slope: Array
    curvature: Array

    @classmethod
    def none(cls, like: Array) -> "Turn":
        return cls(jnp.zeros_like(like), jnp.zeros((), like.dtype), jnp.zeros((), like.dtype))

    @classmethod
    def along(
        cls, vector: Array, scales: Array, hessian: Any, gradient: Array, box: StepBounds, error: float
    ) -> "Turn":
        """The better way along scales·vector, if the Hessian with these scales clearly bends down along the vector."""
        direction = vector * scales
        negative = direction @ (hessian @ direction) < -100 * error * (vector @ vector)
        direction = jnp.where(negative, direction / norm_inf(direction), 0)
        steps = jnp.clip(direction, *box), jnp.clip(-direction, *box)
        first, second = (cls(step, step @ gradient, step @ (hessian @ step)) for step in steps)
        return choose(first.slope + first.curvature / 2 <= second.slope + second.curvature / 2, first, second)


def equilibrating_scales(row_norms: Array) -> Array:
    """With these on both sides, no entry of a symmetric matrix exceeds one."""
    return jnp.where(row_norms > jnp.finfo(row_norms.dtype).tiny, lax.rsqrt(row_norms), 0)


class Quadratic(Protocol):
    """The model g'u + u'Bu/2, in which B has no negative curvature, and a variable held by a bound has no part."""

    @property
    def gradient(self) -> Array: ...

    def scaled(self, sizes: Array) -> Self:
        """The model in u/sizes."""

    def product(self, step: Array) -> Array:
        """Bu."""

    def fall(self, step: Array) -> Array: ...

    def removable(self) -> tuple[Array, Array]:
        """An estimate of g'B⁻¹g, twice the most that the model can fall, and a bound above it."""

    def blank_factors(self) -> Any: ...

    def minimiser(self, damping: Array, fixed: Array, current: Array) -> tuple[Any, Array]:
        """The factors of B + λI, and its step with the `fixed` variables at their `current` values, there zero."""

    def solve(self, factors: Any, right: Array) -> Array:
        """(B + λI)⁻¹b."""

    def inverse_norm(self, factors: Any, vector: Array) -> Array:
        """The root of v'(B + λI)⁻¹v."""

    def with_hessian(
        self, hessian: Any, gradient: Array, free: Array, box: StepBounds, look: Array, error: float
    ) -> tuple[Self, Turn]:
        """Newton's model if the Hessian is clearly positive definite in the free variables; else this one.

        With `look`, an indefinite Hessian may give a `Turn`. `error` is the relative error of its entries.
        """
