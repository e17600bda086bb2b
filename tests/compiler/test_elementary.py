"""The compiler's own exponentials, logarithms and sines, over their whole range."""

import jax.numpy as jnp
import numpy as np
import pytest

from bench.fuzz.compare import natively
from jaxsqp.compiler import LaneSettings
from jaxsqp.compiler.ir import Product

NAMES = ["exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh"]
MOST_ULPS = 4


def inputs(dtype):
    generator, info = np.random.default_rng(0), np.finfo(dtype)
    magnitudes = np.exp(generator.uniform(np.log(info.tiny) + 1, np.log(info.max) - 1, 20_000))
    ranges = [generator.uniform(-limit, limit, 20_000) for limit in (1, 30, 750, 2e5)]
    # A sine is hardest where it nearly vanishes, and a logarithm near 1.
    hard = (
        np.arange(70_000) * np.pi / 2,
        1 + generator.normal(size=1000) * 1e-9,
        [np.log(info.max), info.max, info.tiny],
    )
    return np.concatenate([magnitudes, -magnitudes, *ranges, *hard]).astype(dtype)


@pytest.mark.parametrize(
    ("dtype", "product"),
    [(np.float64, Product.IN_PROCESS), (np.float32, Product.IN_PROCESS), (np.float32, Product.OBJECT_FILE)],
)
@pytest.mark.parametrize("lanes", [1, 8])
def test_they_are_right_to_a_few_units_in_the_last_place(dtype, product, lanes):
    x, settings = inputs(dtype), LaneSettings(1, lanes, 4, product=product)
    found = natively(lambda x: [getattr(jnp, name)(x) for name in NAMES], [x[None]], settings)
    for name, (values,) in zip(NAMES, found, strict=True):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x.astype(np.longdouble)).astype(dtype)
        info = np.finfo(dtype)
        # XLA's threads flush numbers below the normal range to zero.
        np.testing.assert_allclose(values, expected, MOST_ULPS * info.eps, info.tiny, err_msg=name)


def test_they_keep_the_sign_of_a_zero():
    odd = lambda x: [getattr(jnp, name)(x) for name in ("expm1", "log1p", "sin", "tan", "tanh")]
    for values in natively(odd, [np.array([0.0, -0.0])], LaneSettings(2, 1, 4)):
        assert not values.any() and np.signbit(values).tolist() == [False, True]
