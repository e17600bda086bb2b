"""Complex arithmetic on pairs of reals: where it is hard to get right, and what stays complex."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from bench.fuzz.compare import SETTINGS, check
from jaxsqp.jaxpr.pairs.rewrite import derivatives_in_pairs, values_in_pairs
from jaxsqp.jaxpr.types import is_complex


def grid(*sizes):
    """Every number whose parts have these sizes, with both signs, those of zero too."""
    parts = [sign * size for size in sizes for sign in (1.0, -1.0)]
    return np.array([complex(x, y) for x, y in itertools.product(parts, parts)])


def in_pairs(function, *args):
    return jax.jit(core.jaxpr_as_fun(values_in_pairs(jax.make_jaxpr(function)(*args))))(*args)


def test_each_function_takes_xlas_side_of_its_branch_cuts():
    def functions(z):
        names = "sqrt rsqrt log log1p asin acos atan asinh acosh atanh"
        return [*(getattr(lax, name)(z) for name in names.split()), z**0.3]

    z = grid(0, 0.5, 2)
    z = z[z != 0]
    np.testing.assert_allclose(in_pairs(functions, z), jax.jit(functions)(z), rtol=1e-14, atol=1e-15)


def test_nothing_overflows_or_cancels_before_the_result_does():
    def functions(z, m=jnp):
        return [
            m.abs(z),
            m.sqrt(z),
            m.log(z),
            m.exp(z),
            m.sinh(z),
            m.cos(z),
            m.tanh(z),
            m.arcsinh(z),
            z / (2 * z.conj()),
        ]

    z = grid(1e-200, 1e-9, 1, 710.1, 1e200)
    with np.errstate(all="ignore"):
        for found, expected in zip(in_pairs(functions, z), functions(z, np), strict=True):
            finite = np.isfinite(np.abs(expected / 4))
            np.testing.assert_allclose(found[finite] / 4, expected[finite] / 4, rtol=1e-14, atol=1e-300)
    small = grid(1e-9, 3e-10)
    found = in_pairs(lambda z: [jnp.log1p(z), jnp.expm1(z)], small)
    np.testing.assert_allclose(found, [small - small**2 / 2, small + small**2 / 2], rtol=1e-15)


@pytest.mark.parametrize(
    ("rewrite", "left"), [(values_in_pairs, {"fft"}), (derivatives_in_pairs, {"fft", "sqrt", "custom_jvp_call"})]
)
def test_only_what_has_no_rule_stays_complex(rewrite, left):
    doubled = jax.custom_jvp(lambda z: 2 * z)
    doubled.defjvps(lambda tangent, *_: 2 * tangent)
    jaxpr = jax.make_jaxpr(lambda x: jnp.abs(doubled(jnp.sqrt(jnp.fft.fft(x * jnp.exp(1j * x))) / x)))(np.ones(4))
    complex_results = {each.primitive.name for each in rewrite(jaxpr).eqns if is_complex(each.outvars[0].aval)}
    assert complex_results == left | {"complex"}
    real = jax.make_jaxpr(jnp.sin)(1.0)
    assert rewrite(real) is real


def test_a_callback_takes_and_gives_complex_arrays():
    z = grid(1, 2).reshape(2, 2, 4)
    check(lambda z: jax.pure_callback(lambda v: 1j * np.asarray(v), z, z * z) + z, [z], 1, SETTINGS[1:2])
