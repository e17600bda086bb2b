"""Random functions of x, of indices and of data, in mixed dtypes, whose derivatives are mostly zero.

Their inputs are multiples of a quarter. Sums of those are exact in any order, so ties and kinks are met often, and
always from the same side.
"""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bench.fuzz.programs import Writer

# Every size is one from which zeros are looked for.
SIZES = (24, 30, 36, 48)
MOST_ENTRIES = 120
# A quarter added to this is exact in float64, and lost in float32.
OFFSET = 1.7e9


class Model(NamedTuple):
    """`function(x, *args)` is a vector. `is_single` says whether any of it is computed in float32."""

    function: Callable[..., Array]
    x: np.ndarray
    args: tuple[np.ndarray, ...]
    is_single: bool


class ModelWriter(Writer):
    """Its arrays keep the dtype of x and are not clipped, so that sums of sums arise.

    Attributes:
        is_separable: whether to avoid the operations that no element can hold.
        is_mixed: whether to compute in the other float dtype too.
    """

    missing = 0.5
    # With the default, JAX's reverse derivative is wrong out of range.
    plain_mode = "clip"

    def __init__(self, seed: int, x: Array, args: tuple[Array, ...], is_separable: bool, is_mixed: bool) -> None:
        self.places, self.data, self.times = args
        super().__init__(seed, [self.data.astype(x.dtype), x.reshape(-1, 3), x.reshape(2, -1), x])
        self.dtype, self.is_separable, self.is_mixed = x.dtype, is_separable, is_mixed

    def operations(self) -> list[Callable[[Array], Any]]:
        own = [self.linear, self.smooth] * 3 + [self.integers, self.sums, self.sums, self.offset]
        if not self.is_separable:
            return own + super().operations() * 2
        nested = [self.scan, self.totals] * (self.depth == 0)
        return [*own, self.rearrange, self.join, self.read, self.update, self.contract, *nested]

    def keep(self, made: list[Array]) -> None:
        self.pool += [array.astype(self.dtype) for array in made if array.size <= MOST_ENTRIES]

    def known(self, shape: tuple[int, ...]) -> Any:
        """Numbers that do not depend on x: closed over, or from the arguments."""
        if self.draw.random() < 0.5:
            return jnp.resize(self.data, shape).astype(self.dtype)
        return (np.random.default_rng(self.draw.getrandbits(30)).integers(-4, 5, shape) / 2).astype(self.dtype)

    def indices(self, shape: tuple[int, ...]) -> Any:
        if self.is_separable:
            return np.random.default_rng(self.draw.getrandbits(30)).integers(0, self.draw.choice((3, 9, 30)), shape)
        if self.draw.random() < 0.6:
            return jnp.resize(jnp.roll(self.places, self.draw.randrange(9)), shape)
        return super().indices(shape)

    def other_float(self) -> Any:
        return self.draw.choice((np.float32, np.float64)) if self.is_mixed else self.dtype

    def entrywise(self, x: Array) -> Any:
        y, z = self.like(x.shape), self.like(x.shape)
        return self.draw.choice([lambda: jnp.maximum(x, y) - jnp.abs(z), lambda: jnp.where(x > y, z, -x)])()

    def linear(self, x: Array) -> Any:
        y, c = self.like(x.shape), self.known(x.shape)
        return self.draw.choice(
            [
                lambda: x + y,
                lambda: c * (x - y),
                lambda: (x - c) / 2 + self.like(()),
                lambda: jnp.where(c > 0, x, -y),
                lambda: x.astype(self.other_float()) * c + y.astype(self.other_float()),
            ]
        )()

    def smooth(self, x: Array) -> Any:
        """Those that round are followed by a factor of zero in value alone, so that later ties stay exact."""
        x, y, c = x.astype(self.other_float()), self.like(x.shape), self.known(x.shape)

        def rounded(value: Array) -> Array:
            return value - lax.stop_gradient(value) + jnp.round(4 * value) / 4

        return self.draw.choice(
            [
                lambda: x * y / 4,
                lambda: (x - c) ** 2 / 4,
                lambda: rounded(jnp.sin(x / 4)) * y,
                lambda: rounded(y / (1.1 + x**2)),
                lambda: rounded(jnp.sqrt(1 + (c * x) ** 2)),
                lambda: rounded(1.1 / (1 + jnp.exp(c * jnp.clip(x, -4, 4)))),
                lambda: rounded(jnp.where(x > 0, jnp.log(0.3 + x**2), y)),
                lambda: rounded(jax.nn.softplus(x)) + jax.nn.relu(y),
                lambda: self.entrywise(x.astype(self.dtype)),
            ]
        )()

    def integers(self, x: Array) -> Any:
        """Whole numbers that depend on x, and that wrap around or have more digits than a float."""
        narrow, is_large = self.draw.choice((np.int8, np.uint8)), self.like(x.shape) > 0
        counts = jnp.where(is_large, narrow(100), narrow(7))
        wide = self.draw.choice((np.int32(2**24), np.int64(2**53)))
        options = [
            lambda: counts + counts,
            lambda: counts + jnp.resize(self.places, x.shape).astype(narrow),
            lambda: counts.sum(-1, narrow, keepdims=True) if x.ndim else counts,
            lambda: lax.cumsum(counts, x.ndim - 1) if x.ndim else counts,
            lambda: counts.at[:1].subtract(narrow(101)) if x.ndim else counts,
            lambda: jnp.where(is_large, wide + 1, wide) + -wide,
        ]
        return x * self.draw.choice(options)().astype(self.dtype) / 64

    def offset(self, x: Array) -> Any:
        """A small difference of large numbers."""
        if self.dtype == np.float32 and not self.is_mixed:
            return x
        times = jnp.resize(self.times, x.shape)
        moved = (x + self.times[0]) - times
        return self.draw.choice([lambda: moved, lambda: moved**2 / 4, lambda: moved * self.like(x.shape) / 4])()

    def sums(self, x: Array) -> Any:
        if not x.ndim or not x.size:
            return x
        x = x.astype(self.other_float())
        return self.draw.choice([lambda: x.sum(-1), lambda: jnp.cumsum(x, -1), lambda: sum(jnp.unstack(x)[:40])])() / 4

    def contract(self, x: Array) -> Any:
        if not x.ndim:
            return x
        other = self.draw.choice((self.known, self.like))((x.shape[-1], self.draw.choice((1, 2, 3))))
        return x @ other.astype(self.other_float()) / 4

    def product(self, x: Array) -> Any:
        return self.contract(x)

    def totals(self, x: Array) -> Any:
        """A long running total, or a long carry that is written in place."""
        x, sign = jnp.resize(x, 70) if x.size else jnp.resize(self.pool[3], 70), self.draw.choice((1, -1))
        if self.draw.random() < 0.5:
            return lax.scan(lambda total, entry: (sign * total + (entry - 1) / 4, None), x[0], x)[0]
        return lax.fori_loop(0, 9, lambda k, c: c.at[3 * k].add(c[k + 1] * x[k] / 4), x)


def random_model(seed: int, steps: int = 8) -> Model:
    draw, generator = random.Random(seed), np.random.default_rng(seed)
    n, dtype = draw.choice(SIZES), draw.choice((np.float32, np.float64, np.float64))
    is_separable, is_mixed = draw.random() < 0.6, draw.random() < 0.5

    def quarters(size: int) -> np.ndarray:
        return generator.integers(-8, 9, size) / 4

    def function(x: Array, *args: Array) -> Array:
        writer = ModelWriter(seed, x, args, is_separable, is_mixed)
        pool = writer.write(steps)
        outputs = [*pool[-2:], *writer.draw.sample(pool[3:], 2), x[:1]]
        return jnp.concatenate([array.ravel() for array in outputs])

    args = generator.integers(-2, 26, 11).astype(np.int32), quarters(13), OFFSET + quarters(7)
    return Model(function, quarters(n).astype(dtype), args, is_mixed or dtype == np.float32)
