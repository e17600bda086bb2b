"""The cost of a fit, ½·s²·Σρ((r/s)²) for residuals r and a scale s, with SciPy's losses ρ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def _root(value: Array) -> Array:
    """Of a value that is at least one. A `sqrt` would be watched as a possible kink."""
    return value * lax.rsqrt(value)


def _huber(z: Array) -> Array:
    return jnp.where(z > 1, 2 * _root(jnp.where(z > 1, z, 1)) - 1, z)


LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (_root(1 + z) + 1),  # 2(√(1 + z) − 1), without the cancellation
    "huber": _huber,
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


def cost(loss: str, residuals: Array, scale: Array) -> Array:
    if loss == "linear":
        return jnp.sum(residuals * residuals) / 2
    return scale * scale * jnp.sum(LOSSES[loss](jnp.square(residuals / scale))) / 2


def weights(loss: str, residuals: Array, scale: Array) -> Array:
    """ρ' for each residual. The cost's gradient is J'(ρ'·r)."""
    z = jnp.square(residuals / scale)
    return jax.jvp(LOSSES[loss], (z,), (jnp.ones_like(z),))[1]
