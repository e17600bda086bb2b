"""Special functions that C's library lacks. An export computes them in their own dtype, and a solve in float64."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# B₂, B₄, …
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798, -174611 / 330)
# An asymptotic series is reached by so many steps of a recurrence.
SHIFT = 12
# Below this, a Bessel function is summed from its power series, and above from its asymptotic one.
LARGE_BESSEL = 20.0
MOST_TERMS = 10_000


def _in_one_dtype(function: Callable[..., Array]) -> Callable[..., Array]:
    def wrapped(*arrays: Array, working_dtype: np.dtype | None = None, **_: Any) -> Array:
        dtype = arrays[-1].dtype
        converted = [array.astype(dtype if working_dtype is None else working_dtype) for array in arrays]
        # Without x64 a Python number is no double even for a moment, and neither is a loop's counter as a float.
        with jax.enable_x64(converted[0].dtype == np.float64):
            found = function(*jnp.broadcast_arrays(*converted))
        return found.astype(dtype)

    return wrapped


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    table = np.array(coefficients, x.dtype)
    return lax.scan(lambda total, c: (total * x + c, None), jnp.zeros_like(x), table, reverse=True)[0]


def _sinpi(x: Array) -> Array:
    nearest = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    value = jnp.where(jnp.floor(nearest / 2) == nearest / 2, 1, -1) * jnp.sin(np.pi * (x - nearest))
    return jnp.where(value == 0, 0 * x, value)


def _cospi(x: Array) -> Array:
    return _sinpi(0.5 - jnp.abs(x - 2 * jnp.round(x / 2)))


def _digamma(x: Array) -> Array:
    """By reflection, the recurrence ψ(z + 1) = ψ(z) + 1/z, and the asymptotic series."""
    z = jnp.where(x < 0.5, 1 - x, x)
    w = z + SHIFT
    series = _polynomial(w**-2, [0.0, *(b / (2 * k) for k, b in enumerate(BERNOULLI, 1))])
    value = lax.fori_loop(0, SHIFT, lambda k, total: total - 1 / (z + k), jnp.log(w) - 0.5 / w - series)
    pole = (x < 0) & (x == jnp.floor(x))
    return jnp.where(pole, np.nan, jnp.where(x < 0.5, value - np.pi * _cospi(x) / _sinpi(x), value))


def _zeta(s: Array, q: Array) -> Array:
    """Hurwitz's, by the Euler-Maclaurin formula, after enough terms to pass any negative q."""
    count = jnp.where(jnp.isfinite(q), jnp.clip(jnp.ceil(-q), 0, MOST_TERMS), 0) + SHIFT
    head = lax.fori_loop(
        0, count.max().astype(np.int32), lambda k, t: t + jnp.where(k < count, (q + k) ** -s, 0), jnp.zeros_like(s)
    )
    w = q + count

    def correct(carry: tuple[Array, Array], pair: Any) -> tuple[tuple[Array, Array], None]:
        (total, factor), (k, weight) = carry, pair
        return (total + weight * factor, factor * (s + 2 * k - 1) * (s + 2 * k) / w**2), None

    orders = np.arange(1.0, len(BERNOULLI) + 1, dtype=s.dtype)
    weights = np.array([b / math.factorial(2 * k) for k, b in enumerate(BERNOULLI, 1)], s.dtype)
    tail = lax.scan(correct, (0.5 + 0 * s, s / w), (orders, weights))[0][0]
    value = head + w**-s * tail + w ** (1 - s) / (s - 1)
    whole, pole = s == jnp.floor(s), (q <= 0) & (q == jnp.floor(q))
    value = jnp.where(pole, jnp.where(whole & (s % 2 == 0), np.inf, np.nan), value)
    return jnp.where(s == 1, np.inf, jnp.where((s < 1) | ((q <= 0) & ~whole), np.nan, value))


def _polygamma(n: Array, x: Array) -> Array:
    """From Hurwitz's zeta function."""
    value = (2 * (n % 2) - 1) * jnp.exp(lax.lgamma(n + 1)) * _zeta(n + 1, x)
    return jnp.where(n == 0, _digamma(x), jnp.where((n < 0) | (n != jnp.floor(n)), np.nan, value))


def _erf_inv(y: Array) -> Array:
    """Winitzki's (2008) approximation, refined by Halley's method."""
    size, a = jnp.abs(y), 0.147
    logarithm = jnp.log1p(-size) + jnp.log1p(size)
    middle = 2 / (np.pi * a) + logarithm / 2
    guess = jnp.where(size < 0.1, size * np.pi**0.5 / 2, jnp.sqrt(jnp.sqrt(middle**2 - logarithm / a) - middle))

    def refine(_: Array, x: Array) -> Array:
        newton = jnp.where(size < 0.5, lax.erf(x) - size, 1 - size - lax.erfc(x)) * jnp.exp(x * x) * np.pi**0.5 / 2
        return x - newton / (1 + x * newton)

    return jnp.sign(y) * jnp.where(size == 1, np.inf, lax.fori_loop(0, 3, refine, guess))


def _bessel(order: int, x: Array) -> Array:
    """e^−|x|·I(x), by its power series or its asymptotic one."""
    size, factorial = jnp.abs(x), math.factorial
    # The series is in (x/2)². In units of 64 its coefficients stay within the range of float32.
    power = _polynomial(size**2 / 256, [64**k / (factorial(k) * factorial(k + order)) for k in range(42)])
    ratios = [((2 * k - 1) ** 2 - 4 * order**2) / (8 * k) for k in range(1, 30)]
    asymptotic = _polynomial(1 / size, list(np.cumprod([1, *ratios]))) * lax.rsqrt(2 * np.pi * size)
    value = jnp.where(size < LARGE_BESSEL, power * (size / 2) ** order * jnp.exp(-size), asymptotic)
    return jnp.sign(x) * value if order else value


def _continued_fraction(terms: Callable[[Array], tuple[Array, Array]], first: Array, wanted: Array) -> Array:
    """first + a₁/(b₁ + a₂/(b₂ + …)), where `terms(k)` is (aₖ, bₖ), by Lentz's (1976) method."""

    def extend(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, value, above, below, going = carry
        a, b = terms(k)
        above, below = _nonzero(b + a / above), 1 / _nonzero(b + a * below)
        return (
            k + 1,
            jnp.where(going, value * above * below, value),
            above,
            below,
            going & (abs(above * below - 1) > 1.5 * float(np.finfo(first.dtype).eps)),
        )

    start: tuple[Any, ...] = (first.dtype.type(1), _nonzero(first), _nonzero(first), jnp.zeros_like(first), wanted)
    return lax.while_loop(lambda carry: carry[4].any() & (carry[0] < MOST_TERMS), extend, start)[1]


def _nonzero(x: Array) -> Array:
    return jnp.where(x == 0, float(np.finfo(x.dtype).tiny) ** 0.5, x)


def _incomplete_gamma(upper: bool, a: Array, x: Array) -> Array:
    """The regularised one. Each tail has a continued fraction, and the smaller one is computed."""
    valid, low = (a >= 0) & (x >= 0) & ((a > 0) | (x > 0)), x < a + 1

    def terms(k: Array) -> tuple[Array, Array]:
        half = jnp.floor(k / 2)
        return jnp.where(low, jnp.where(k == 2 * half, half, -a - half) * x, k * (a - k)), a + k + ~low * (
            x + k + 1 - 2 * a
        )

    tail = jnp.exp(a * jnp.log(x) - x - lax.lgamma(a)) / _continued_fraction(terms, jnp.where(low, a, x + 1 - a), valid)
    tail = jnp.where((x == np.inf) | (x == 0) | (a == np.inf) | (a == 0), 0, tail)
    return jnp.where(valid, jnp.where((low & (a > 0)) == upper, 1 - tail, tail), np.nan)


def _incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    """The regularised one, by its continued fraction, after a reflection where that converges faster."""
    valid, reflect = (a >= 0) & (b >= 0) & (a + b > 0) & (x >= 0) & (x <= 1), x * (a + b + 2) > a + 1
    ends: Any = [(x == 0) | (x == 1), (a == 0) | (b == np.inf), (b == 0) | (a == np.inf)], [x, 1.0, 0.0]
    logarithm = a * jnp.log(x) + b * jnp.log1p(-x) + lax.lgamma(a + b) - lax.lgamma(a) - lax.lgamma(b)
    a, b, x = jnp.where(reflect, b, a), jnp.where(reflect, a, b), jnp.where(reflect, 1 - x, x)

    def terms(k: Array) -> tuple[Array, Array]:
        m = jnp.floor(k / 2)
        return jnp.where(k == 2 * m, m * (b - m), -(a + m) * (a + b + m)) * x / ((a + k - 1) * (a + k)), jnp.ones_like(
            x
        )

    tail = jnp.exp(logarithm) / (a * _continued_fraction(terms, jnp.ones_like(x), valid))
    return jnp.where(valid, jnp.select(ends[0], ends[1], jnp.where(reflect, 1 - tail, tail)), np.nan)


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sinpi": _sinpi,
    "cospi": _cospi,
    "digamma": _digamma,
    "zeta": _zeta,
    "polygamma": _polygamma,
    "erf_inv": _erf_inv,
    "igamma": functools.partial(_incomplete_gamma, False),
    "igammac": functools.partial(_incomplete_gamma, True),
    "regularized_incomplete_beta": _incomplete_beta,
    "bessel_i0e": functools.partial(_bessel, 0),
    "bessel_i1e": functools.partial(_bessel, 1),
}

EXPANSIONS = {name: _in_one_dtype(function) for name, function in _FUNCTIONS.items()}
