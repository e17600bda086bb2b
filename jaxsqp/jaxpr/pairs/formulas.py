"""Functions of z = x + iy, entry by entry, in real arithmetic.

No intermediate value overflows long before the result does. On a branch cut the sign of zero chooses the side, as in
Kahan, "Branch cuts for complex elementary functions" (1987), whose formulas the inverse functions follow. But in a few
functions XLA reads −0 as +0, and a model must have the same value in native code, so those do likewise.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Pair(NamedTuple):
    """The real and the imaginary part of a complex array."""

    re: Any
    im: Any


def from_real(x: Array) -> Pair:
    return Pair(x, jnp.zeros_like(x))


def _where(condition: Array, first: Pair, second: Pair) -> Pair:
    return Pair(jnp.where(condition, first.re, second.re), jnp.where(condition, first.im, second.im))


def _one(like: Pair) -> Pair:
    return from_real(jnp.ones_like(like.re))


def _negative(z: Pair) -> Pair:
    return Pair(-z.re, -z.im)


def _plus_one(z: Pair) -> Pair:
    return Pair(1 + z.re, z.im)


def _times_i(z: Pair) -> Pair:
    return Pair(-z.im, z.re)


def _over_i(z: Pair) -> Pair:
    return Pair(z.im, -z.re)


def _scaled(z: Pair, factor: float) -> Pair:
    return Pair(factor * z.re, factor * z.im)


def _unsigned(z: Pair) -> Pair:
    """With +0 for −0."""
    return Pair(jnp.where(z.re == 0, 0, z.re), jnp.where(z.im == 0, 0, z.im))


def is_zero(z: Pair) -> Array:
    return (z.re == 0) & (z.im == 0)


def multiply(a: Pair, b: Pair) -> Pair:
    return Pair(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


def _square(z: Pair) -> Pair:
    return Pair((z.re - z.im) * (z.re + z.im), 2 * z.re * z.im)


def _divide(a: Pair, b: Pair) -> Pair:
    """Smith's (1962) method: both are divided by the larger part of b, so |b|² is never formed."""
    is_wide = jnp.abs(b.re) >= jnp.abs(b.im)
    larger, smaller = _where(is_wide, b, Pair(b.im, b.re))
    first, second = _where(is_wide, a, Pair(a.im, a.re))
    smaller = jnp.where(jnp.isinf(larger), 0, smaller)
    ratio = smaller / jnp.where(larger == 0, 1, larger)
    denominator = larger + smaller * ratio
    imaginary = jnp.where(is_wide, second - first * ratio, first * ratio - second)
    return Pair((first + second * ratio) / denominator, imaginary / denominator)


def _reciprocal(z: Pair) -> Pair:
    return _divide(_one(z), z)


def integer_power(z: Pair, exponent: int) -> Pair:
    """By repeated squaring."""
    if exponent <= 0:
        return _reciprocal(integer_power(z, -exponent)) if exponent else _one(z)
    if exponent == 1:
        return z
    even = integer_power(multiply(z, z), exponent // 2)
    return multiply(even, z) if exponent % 2 else even


def _polynomial(z: Pair, *coefficients: Pair) -> Pair:
    """a₀ + z(a₁ + z(a₂ + …)), by Horner's rule."""
    *lower, total = coefficients
    for coefficient in reversed(lower):
        product = multiply(total, z)
        total = Pair(product.re + coefficient.re, product.im + coefficient.im)
    return total


class _Modulus(NamedTuple):
    """|z| = size · relative, where `size` is the larger of |x| and |y|, and has no derivative."""

    size: Array
    relative: Array


def _modulus(z: Pair) -> _Modulus:
    size = lax.stop_gradient(jnp.maximum(jnp.abs(z.re), jnp.abs(z.im)))
    is_ordinary = (size > 0) & (size < jnp.inf)
    divisor = jnp.where(is_ordinary, size, 1)
    squares = jnp.square(z.re / divisor) + jnp.square(z.im / divisor)
    return _Modulus(size=size, relative=jnp.sqrt(jnp.where(is_ordinary, squares, 1)))


def _absolute(z: Pair) -> Array:
    """At zero its derivative is zero, as JAX's is."""
    modulus = _modulus(z)
    return modulus.size * modulus.relative


def _sign(z: Pair) -> Pair:
    modulus = _modulus(z)
    size = jnp.where(modulus.size == 0, 1, modulus.size)
    return Pair(z.re / size / modulus.relative, z.im / size / modulus.relative)


def _near_overflow(x: Array) -> Array:
    """Whether eˣ is within a factor e of the largest float, or beyond it."""
    return x > math.log(jnp.finfo(x.dtype).max) - 1


def _product(large: Array, small: Array, rest: Array) -> Array:
    """large · small · rest, in that order. It is zero where `small` is, even if the others are infinite."""
    return jnp.where(jnp.isinf(large) & (small == 0), jnp.sign(large) * small, large * small * rest)


def _exp(z: Pair) -> Pair:
    """eˣ(cos y + i sin y). A large eˣ is applied in two halves."""
    is_large = _near_overflow(z.re)
    growth = jnp.exp(jnp.where(is_large, z.re / 2, z.re))
    rest = jnp.where(is_large, growth, 1)
    return Pair(growth * jnp.cos(z.im) * rest, _product(growth, jnp.sin(z.im), rest))


def _expm1(z: Pair) -> Pair:
    """eˣ cos y − 1 = (eˣ − 1) cos y − 2 sin²(y/2), which does not cancel near zero."""
    whole = _exp(z)
    near_zero = jnp.expm1(z.re) * jnp.cos(z.im) - 2 * jnp.square(jnp.sin(z.im / 2))
    return Pair(jnp.where(z.re > 1, whole.re - 1, near_zero), whole.im)


class _Hyperbolic(NamedTuple):
    """sinh x = `sinh` · rest and cosh x = `cosh` · rest. For a large |x|, those are of x/2, and rest = 2 cosh(x/2)."""

    sinh: Array
    cosh: Array
    rest: Array


def _hyperbolic(x: Array) -> _Hyperbolic:
    is_large = _near_overflow(jnp.abs(x))
    x = jnp.where(is_large, x / 2, x)
    cosh = jnp.cosh(x)
    return _Hyperbolic(sinh=jnp.sinh(x), cosh=cosh, rest=jnp.where(is_large, 2 * cosh, 1))


def _sinh(z: Pair) -> Pair:
    """sinh x cos y + i cosh x sin y."""
    of_x = _hyperbolic(z.re)
    return Pair(of_x.sinh * jnp.cos(z.im) * of_x.rest, _product(of_x.cosh, jnp.sin(z.im), of_x.rest))


def _cosh(z: Pair) -> Pair:
    """cosh x cos y + i sinh x sin y."""
    of_x = _hyperbolic(z.re)
    return Pair(of_x.cosh * jnp.cos(z.im) * of_x.rest, _product(of_x.sinh, jnp.sin(z.im), of_x.rest))


def _tanh(z: Pair) -> Pair:
    """(tanh x · (1 + tan² y) + i tan y / cosh² x) / (1 + tanh² x · tan² y), by the addition theorem."""
    tanh, tan, cosh = jnp.tanh(z.re), jnp.tan(z.im), jnp.cosh(z.re)
    denominator = 1 + jnp.square(tanh * tan)
    return Pair(tanh * (1 + tan * tan) / denominator, tan / cosh / cosh / denominator)


def _sqrt(z: Pair) -> Pair:
    """The larger part is t = √((|x| + |z|)/2) in size, and the smaller |y|/2t."""
    size, relative = _modulus(z)
    share = jnp.where(jnp.abs(z.re) == size, 1, jnp.abs(z.re) / size)
    larger = jnp.sqrt(size) * jnp.sqrt((share + relative) / 2)
    smaller = jnp.where((size == 0) | jnp.isinf(z.im), size, jnp.abs(z.im) / (2 * larger))
    real, imaginary = _where(z.re >= 0, Pair(larger, smaller), Pair(smaller, larger))
    return Pair(real, jnp.copysign(imaginary, z.im))


def _log_of_modulus(z: Pair) -> Array:
    """log a + ½ log(1 + (b/a)²), with a ≥ b for |x| and |y|. Near |z| = 1 those cancel, so it is ½ log(a² + b²)."""
    larger, smaller = jnp.maximum(jnp.abs(z.re), jnp.abs(z.im)), jnp.minimum(jnp.abs(z.re), jnp.abs(z.im))
    is_near_one = (larger > 0.5) & (larger < 2)  # Then a − 1 is exact.
    ratio = jnp.where(smaller == larger, 1, smaller / larger)
    excess = jnp.where(is_near_one, (larger - 1) * (larger + 1) + smaller * smaller, ratio * ratio)
    return jnp.log(jnp.where(is_near_one, 1, larger)) + jnp.log1p(excess) / 2


def _log(z: Pair) -> Pair:
    return Pair(_log_of_modulus(z), jnp.arctan2(z.im, z.re))


def _log1p(z: Pair) -> Pair:
    """Near zero, |1 + z|² − 1 = x(2 + x) + y² keeps the digits that 1 + x loses."""
    plain, is_small = _log(_plus_one(z)), jnp.maximum(jnp.abs(z.re), jnp.abs(z.im)) < 0.5
    return Pair(jnp.where(is_small, jnp.log1p(z.re * (2 + z.re) + z.im * z.im) / 2, plain.re), plain.im)


def _power(z: Pair, w: Pair) -> Pair:
    """exp(w log z), with z⁰ = 1, and 0ʷ = 0 for a positive w."""
    general = _exp(multiply(w, _log(z)))
    vanishes = is_zero(z) & (w.re > 0) & (w.im == 0)
    return _where(is_zero(w), Pair(1, 0), _where(vanishes, Pair(0, 0), general))


def _asin(z: Pair) -> Pair:
    a, b = _sqrt(_plus_one(_negative(z))), _sqrt(_plus_one(z))
    return Pair(jnp.arctan2(z.re, a.re * b.re - a.im * b.im), jnp.arcsinh(a.re * b.im - a.im * b.re))


def _acos(z: Pair) -> Pair:
    a, b = _sqrt(_plus_one(_negative(z))), _sqrt(_plus_one(z))
    return Pair(2 * jnp.arctan2(a.re, b.re), jnp.arcsinh(b.re * a.im - b.im * a.re))


def _acosh(z: Pair) -> Pair:
    a, b = _sqrt(Pair(z.re - 1, z.im)), _sqrt(_plus_one(z))
    return Pair(jnp.arcsinh(a.re * b.re + a.im * b.im), 2 * jnp.arctan2(a.im, b.re))


def _atanh(z: Pair) -> Pair:
    """½ log((1 + z)/(1 − z)). Its real part is odd in x, and is ¼ log(1 + 4x/|1 − z|²) for x ≥ 0."""
    x = jnp.abs(z.re)
    distance = _absolute(Pair(1 - x, z.im))
    real = jnp.log1p(4 * (x / distance) / distance) / 4
    return Pair(jnp.copysign(real, z.re), jnp.arctan2(z.im, ((1 - x) * (1 + x) - z.im * z.im) / 2) / 2)


# The derivative of each of these formulas is that of its function.
DIFFERENTIABLE: dict[str, Callable[..., Any]] = {
    "eq": lambda a, b: (a.re == b.re) & (a.im == b.im),
    "ne": lambda a, b: (a.re != b.re) | (a.im != b.im),
    "mul": multiply,
    "div": _divide,
    "square": _square,
    "polynomial": _polynomial,
    "abs": _absolute,
    "exp": _exp,
    "exp2": lambda z: _exp(_scaled(z, math.log(2))),
    "sinh": _sinh,
    "cosh": _cosh,
    "sin": lambda z: _over_i(_sinh(_times_i(z))),
    "cos": lambda z: _cosh(_times_i(z)),
}

# These give values alone. Most depend on the sign of a zero, which a function's graph does not keep.
VALUES_ONLY: dict[str, Callable[..., Any]] = {
    "sign": _sign,
    "one_minus_square": lambda z: multiply(_plus_one(z), _plus_one(_negative(z))),
    "sqrt": lambda z: _sqrt(_unsigned(z)),
    "rsqrt": lambda z: _reciprocal(_sqrt(z)),
    "pow": _power,
    "expm1": _expm1,
    "log": _log,
    "log2": lambda z: _scaled(_log(z), 1 / math.log(2)),
    "log1p": _log1p,
    "logistic": lambda z: _reciprocal(_plus_one(_exp(_negative(z)))),
    "tanh": _tanh,
    "tan": lambda z: _over_i(_tanh(_times_i(z))),
    "asin": lambda z: _asin(_unsigned(z)),
    "acos": lambda z: _acos(_unsigned(z)),
    "atan": lambda z: _over_i(_atanh(_times_i(z))),
    "asinh": lambda z: _over_i(_asin(_times_i(_unsigned(z)))),
    "acosh": lambda z: _acosh(_unsigned(z)),
    "atanh": _atanh,
}
