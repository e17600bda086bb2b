"""The cost of a fit, ½·s²·Σρ((r/s)²) for residuals r and a scale s, with SciPy's losses ρ.

A complex residual has one term, ρ(|r/s|²), and two entries in the flat vector of real numbers that a method sees. That
vector holds the real residuals, then the real parts of the `n_complex` others, and then their imaginary parts.
"""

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
# Under these the cost stays finite when a residual overflows.
BOUNDED = frozenset(["arctan"])


def _squares(residuals: Array, scale: Array, n_complex: int) -> Array:
    """z = |r/s|² for each residual."""
    squares = jnp.square(residuals / scale)
    if not n_complex:
        return squares
    n_real = squares.size - 2 * n_complex
    of_reals, of_real_parts, of_imaginary_parts = jnp.split(squares, [n_real, n_real + n_complex])
    return jnp.concatenate([of_reals, of_real_parts + of_imaginary_parts])


def _for_each_entry(values: Array, n_complex: int) -> Array:
    """From a value for each residual. The two parts of a complex one share theirs."""
    return jnp.concatenate([values, values[-n_complex:]]) if n_complex else values


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda z: jax.jvp(function, (z,), (jnp.ones_like(z),))[1]


def cost(loss: str, residuals: Array, scale: Array, n_complex: int = 0) -> Array:
    if loss == "linear":
        return jnp.sum(residuals * residuals) / 2
    return scale * scale * jnp.sum(LOSSES[loss](_squares(residuals, scale, n_complex))) / 2


def weights(loss: str, residuals: Array, scale: Array, n_complex: int = 0) -> Array:
    """ρ' for each entry. The cost's gradient is J'(ρ'·r)."""
    return _for_each_entry(_derivative(LOSSES[loss])(_squares(residuals, scale, n_complex)), n_complex)


def curvatures(loss: str, residuals: Array, scale: Array, n_complex: int = 0) -> Array:
    """The cost's second derivative in each entry, ρ' + 2ρ''·(r/s)²."""
    second = _derivative(_derivative(LOSSES[loss]))(_squares(residuals, scale, n_complex))
    first = weights(loss, residuals, scale, n_complex)
    return first + 2 * _for_each_entry(second, n_complex) * jnp.square(residuals / scale)
