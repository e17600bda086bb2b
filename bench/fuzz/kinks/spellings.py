"""Many ways to write each convex kink of a vector in JAX."""

import jax
import jax.numpy as jnp
from jax import Array, lax


def _running_peak(u: Array) -> Array:
    return lax.scan(lambda peak, entry: (jnp.maximum(peak, entry),) * 2, -jnp.inf, u)[1]


def _running_total(u: Array) -> Array:
    return lax.scan(lambda total, entry: (total + jnp.abs(entry), None), 0.0, u, reverse=True)[0]


# From a vector to one of the same length.
VECTORS = {
    "abs": [
        jnp.abs,
        jax.vmap(jnp.abs),
        lambda u: jnp.maximum(u, -u),
        lambda u: jnp.where(u < 0, -u, u),
        lambda u: jnp.sqrt(u**2),
        lambda u: u * jnp.sign(u),
        lambda u: jax.nn.relu(u) + jax.nn.relu(-u),
    ],
    "relu": [
        jax.nn.relu,
        lambda u: jnp.maximum(0, u),
        lambda u: jnp.clip(u, 0),
        lambda u: -jnp.minimum(-u, 0.0),
        lambda u: jnp.where(u > 0, u, 0),
        lambda u: lax.clamp(0.0, u, jnp.inf),
        lambda u: jnp.fmax(u, 0),
    ],
    "pinball": [
        lambda u: jnp.maximum(0.3 * u, -0.7 * u),
        lambda u: u * (0.3 - (u < 0)),
        lambda u: jnp.where(u >= 0, 0.3 * u, -0.7 * u),
    ],
    "cummax": [lax.cummax, _running_peak, lambda u: -lax.cummin(-u[::-1], reverse=True)[::-1]],
}
# From a vector to a scalar.
SCALARS = {
    "max": [
        jnp.max,
        lambda u: -jnp.min(-u),
        lambda u: jnp.sort(u)[-1],
        lambda u: lax.top_k(u, 1)[0][0],
        lambda u: _running_peak(u)[-1],
    ],
    "two largest": [
        lambda u: jnp.sort(u)[-2:].sum(),
        lambda u: lax.top_k(u, 2)[0].sum(),
        lambda u: -2 * jnp.sort(-u)[:2].mean(),
        lambda u: u[jnp.argsort(u)[-2:]].sum(),
    ],
    "1-norm": [lambda u: jnp.linalg.norm(u, 1), _running_total],
    "2-norm": [jnp.linalg.norm, lambda u: jnp.sqrt(u @ u), lambda u: jnp.sum(u**2) ** 0.5],
    "∞-norm": [lambda u: jnp.linalg.norm(u, jnp.inf), lambda u: jnp.maximum(u.max(), -u.min())],
}
# From two vectors to their entrywise maximum.
MAXIMA = [
    jnp.maximum,
    lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: -jnp.minimum(-a, -b),
    lambda a, b: jnp.stack([a, b]).max(axis=0),
]
