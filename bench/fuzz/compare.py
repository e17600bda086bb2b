"""Running a function as native code and through XLA, on awkward inputs, and comparing the two."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from bench.fuzz.source import in_c
from jaxsqp import compiler
from jaxsqp.compiler import LaneSettings
from jaxsqp.jaxpr.axes import Axis

# Not a multiple of any lane width, so that a last vector has spare lanes.
ROWS = 19
WIDTHS = (2, 4, 8, 16)
# With `small=1` every array is a loop, and with 64 nearly none is. Two have the minimum and maximum of an ARM CPU.
SETTINGS = [
    LaneSettings(1, 1, 64),
    *(LaneSettings(1, width, small, width == 2) for width, small in zip(WIDTHS, (4, 1, 16, 1), strict=True)),
    *(LaneSettings(width, 1, small, width == 2) for width, small in zip(WIDTHS, (1, 64, 4, 16), strict=True)),
]


def awkward(generator: np.random.Generator, shape: tuple[int, ...], dtype: Any, share: float = 0.25) -> np.ndarray:
    """Ordinary numbers, with this share of zeros, infinities, NaN and extremes among them."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return generator.random(shape) < 0.5
    if dtype.kind == "f":
        usual, odd = 2 * generator.normal(size=shape), [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, np.inf, -np.inf, np.nan]
    else:
        info = np.iinfo(dtype)
        usual, odd = (
            generator.integers(-4 * (info.min < 0), 9, shape),
            [0, 1, 64, info.min, info.max, max(info.min, -1)],
        )
    return np.where(generator.random(shape) < share, generator.choice(np.array(odd, dtype), shape), usual.astype(dtype))


def natively(function: Callable[..., Any], args: Sequence[Any], settings: LaneSettings) -> list[np.ndarray]:
    """The leaves of `vmap(function)(*args)`."""
    jaxpr = jax.make_jaxpr(function)(*(arg[0] for arg in args))
    kernel = compiler.kernel(jaxpr, [Axis(len(args[0]), (True,) * len(args))], settings)
    return jax.device_get(jax.jit(kernel)(*args))


def by_xla(function: Callable[..., Any], args: Sequence[Any]) -> list[np.ndarray]:
    compiled = jax.jit(function)
    rows = [jax.tree.leaves(jax.device_get(compiled(*row))) for row in zip(*args, strict=True)]
    return [np.stack(column) for column in zip(*rows, strict=True)]


def assert_same(found: np.ndarray, expected: np.ndarray, ulps: float, note: str) -> None:
    """If `ulps` is zero, even the signs of zeros must agree. Otherwise the error of a number below 1 is absolute."""
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), note
    if found.dtype.kind == "c" and not ulps:
        assert_same(found.real, expected.real, ulps, note)
        assert_same(found.imag, expected.imag, ulps, note)
    elif found.dtype.kind in "fc" and ulps:
        tolerance = ulps * np.finfo(found.dtype).eps
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=note)
    else:
        np.testing.assert_array_equal(found, expected, note)
        zeros = expected == 0
        np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]), f"{note}: signs of zeros")


def check(
    function: Callable[..., Any],
    args: Sequence[Any],
    ulps: float = 0,
    settings: Sequence[LaneSettings] = SETTINGS,
    checked: Sequence[LaneSettings] = (),
    builds: Sequence[Sequence[str]] = (),
) -> None:
    """Raise unless every row agrees with XLA, under each of the settings, and as C in each of the builds.

    Those in `checked` come first, with the verifier and with every access to memory checked.
    """
    expected = by_xla(function, args)

    def compare(found: list[np.ndarray], how: Any) -> None:
        for number, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, ulps, f"output {number}, {how}")

    with compiler.checking():
        for each in checked:
            compare(natively(function, args, each), each)
    for each in settings:
        compare(natively(function, args, each), each)
    if builds:
        for build, found in zip(builds, in_c(function, args, builds), strict=True):
            compare(found, " ".join(build))
