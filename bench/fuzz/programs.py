"""Random programs of array operations, loops and branches.

Their floats are small whole numbers, infinities and NaN, on which the order of a sum makes no difference. So any
disagreement is a fault, and none is rounding.
"""

import copy
import math
import random
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bench.fuzz.compare import ROWS, awkward
from jaxsqp.tracing import subroutine

LENGTHS = (0, 1, 1, 2, 3, 3, 4, 5, 7, 9, 17, 20)
MOST_ENTRIES = 1500


def _shape(draw: random.Random) -> tuple[int, ...]:
    shape = tuple(draw.choices(LENGTHS[draw.random() < 0.9 :], k=draw.choice((0, 1, 1, 2, 2, 3))))
    return shape if math.prod(shape) <= MOST_ENTRIES else shape[:2]


def _finite(x: Array) -> Array:
    """With small numbers for the infinities, as sums of the largest floats would overflow in one order only."""
    return jnp.nan_to_num(x, posinf=50, neginf=-50)


class Writer:
    """Adds random operations to a pool of arrays. The same seed gives the same program at every trace."""

    # What a read out of range gives. None stands for NaN.
    missing: float | None = None
    # That of `x[indices]`. With None it is JAX's default.
    plain_mode: str | None = None
    # How much more often than a loop it writes two calls of one subroutine.
    calls = 0

    def __init__(self, seed: float, pool: list[Array], depth: int = 0) -> None:
        self.draw, self.pool, self.depth = random.Random(seed), list(pool), depth
        # Complex numbers and convolutions make long programs, so only one in four has them.
        self.extras = [self.complex_arithmetic, self.convolve] if seed % 4 == 3 else []

    def write(self, steps: int) -> list[Array]:
        for _ in range(steps):
            self.keep(jax.tree.leaves(self.draw.choice(self.operations())(self.any())))
        return self.pool

    def operations(self) -> list[Callable[[Array], Any]]:
        simple = [self.entrywise] * 3 + [self.rearrange, self.join, self.reduce, self.product, self.read, self.update]
        return simple + self.extras + [self.branch, self.loop, self.scan, *[self.call] * self.calls] * (self.depth < 2)

    def keep(self, made: list[Array]) -> None:
        self.pool += [jnp.clip(array.astype(float), -50, 50) for array in made if array.size <= MOST_ENTRIES]

    def any(self) -> Array:
        return self.pool[-1 - min(int(self.draw.expovariate(0.3)), len(self.pool) - 1)]

    def like(self, shape: tuple[int, ...]) -> Array:
        """An array of this shape: one from the pool, a constant, or one that is made to fit."""
        same, source = [array for array in self.pool if array.shape == shape], self.any()
        if same and self.draw.random() < 0.7:
            return self.draw.choice(same)
        if not source.size or self.draw.random() < 0.2:
            return jnp.asarray(np.random.default_rng(self.draw.getrandbits(30)).integers(-3, 4, shape), source.dtype)
        if shape and self.draw.random() < 0.5:
            return jnp.broadcast_to(jnp.resize(source, shape[-1:]), shape)
        return jnp.resize(source, shape)

    def indices(self, shape: tuple[int, ...]) -> Any:
        """Known or not, and often out of range."""
        if self.draw.random() < 0.35:
            return np.random.default_rng(self.draw.getrandbits(30)).integers(0, self.draw.choice((1, 3, 9)), shape)
        return self.like(shape).astype(self.draw.choice((np.int32, np.int64)))

    def entrywise(self, x: Array) -> Any:
        y, z = self.like(x.shape), self.like(x.shape)
        return self.draw.choice(
            [
                lambda: x + y,
                lambda: x * y - z,
                lambda: jnp.maximum(x, y) - jnp.abs(z),
                lambda: jnp.where(x > y, z, -x),
                lambda: (x.astype(np.int32) // (y + 1).astype(np.int32)) ^ 5,
                lambda: (x < 1) & (y != z),
                lambda: x.astype(np.float32) + y.astype(np.float32),
                lambda: x + self.like(()),
            ]
        )()

    def rearrange(self, x: Array) -> Any:
        draw, axes = self.draw, list(range(x.ndim))
        draw.shuffle(axes)
        return draw.choice(
            [
                lambda: x.transpose(axes),
                lambda: x.reshape(x.shape[::-1]),
                lambda: x.ravel(),
                lambda: jnp.flip(x, axes[:1]),
                lambda: x[tuple(slice(draw.choice((0, 0, 1, 2)), None, draw.choice((1, 1, 2, -1))) for _ in axes)],
                lambda: jnp.expand_dims(x, draw.randint(0, x.ndim)) if x.ndim < 3 else x[0:1],
                lambda: jnp.repeat(x[..., None], draw.choice((2, 7)), -1) if x.ndim < 3 else x,
                lambda: lax.pad(
                    x, self.like(()), [(draw.randint(-min(n, 1), 2), 1, draw.choice((0, 0, 1))) for n in x.shape]
                ),
                lambda: jnp.unstack(x)[:3] if x.ndim else x,
            ]
        )()

    def join(self, x: Array) -> Any:
        if not x.ndim or (x.ndim < 3 and self.draw.random() < 0.3):
            return jnp.stack([x, self.like(x.shape), x], self.draw.randint(0, x.ndim))
        axis = self.draw.randrange(x.ndim)
        other = self.like((*x.shape[:axis], self.draw.choice(LENGTHS), *x.shape[axis + 1 :]))
        return jnp.concatenate(self.draw.sample([x, other, x], self.draw.choice((2, 3))), axis)

    def reduce(self, x: Array) -> Any:
        if not x.ndim or not x.size:
            return x.sum()
        axis, axes = self.draw.randrange(x.ndim), tuple(self.draw.sample(range(x.ndim), self.draw.randint(1, x.ndim)))
        return self.draw.choice(
            [
                lambda: x.sum(axes),
                lambda: (x.max(axes), x.min()),
                lambda: ((x > 0).any(axes), (x > -2).all(axis)),
                lambda: (x.argmax(axis), x.argmin()),
                lambda: lax.cumsum(x, axis, reverse=self.draw.random() < 0.5),
                lambda: jnp.sort(x, axis),
                lambda: x - x.sum(axis, keepdims=True),
            ]
        )()

    def product(self, x: Array) -> Any:
        if not x.ndim:
            return x * x
        # XLA's libraries skip some zeros, which matters only beside an infinity.
        x, n = jnp.nan_to_num(x), self.draw.choice(LENGTHS)
        left, right = self.draw.choice(
            [((), x.shape[-1:]), ((), (x.shape[-1], n)), ((n, x.shape[max(-2, -x.ndim)]), ())]
        )
        return jnp.nan_to_num(self.like(left)) @ x if left else x @ jnp.nan_to_num(self.like(right))

    def complex_arithmetic(self, x: Array) -> Any:
        z, w = (lax.complex(*(_finite(self.like(x.shape)) for _ in range(2))) for _ in range(2))
        found = self.draw.choice(
            [
                lambda: z * w - x,
                lambda: jnp.where(x > 0, z.conj(), -w) ** 2,
                lambda: jnp.sum(z * 1j, tuple(range(x.ndim))[:1]),
                lambda: z.T @ w.reshape(len(w), math.prod(w.shape[1:])) if x.ndim in (1, 2) else z.T,
                lambda: jnp.append(z, w[..., None]).at[self.indices((3,))].add(2j, mode="drop"),
                lambda: lax.fori_loop(0, 2, lambda _, each: each * 1j + w, z),
            ]
        )()
        return found.real, found.imag

    def convolve(self, x: Array) -> Any:
        draw, spatial = self.draw, self.draw.choice((1, 1, 2))
        groups, channels, features = (draw.choice((1, 1, 2)) for _ in range(3))
        in_batch = draw.random() < 0.3
        leading = (groups, channels) if in_batch else (draw.choice((1, 2)), groups * channels)
        signal = self.like((*leading, *draw.choices((3, 5, 17), k=spatial)))
        kernel = self.like((groups * features, channels, *draw.choices((1, 2, 3), k=spatial)))
        strides, of_signal, of_kernel = (draw.choices((1, 1, 2), k=spatial) for _ in range(3))
        return lax.conv_general_dilated(
            *map(_finite, (signal, kernel)),
            window_strides=strides,
            padding=[(draw.randint(-1, 2), draw.randint(0, 2)) for _ in range(spatial)],
            lhs_dilation=of_signal,
            rhs_dilation=of_kernel,
            **{"batch_group_count" if in_batch else "feature_group_count": groups},
        )

    def read(self, x: Array) -> Any:
        if not x.ndim or not x.size:
            return x
        axis, mode = self.draw.randrange(x.ndim), self.draw.choice(("clip", "fill"))
        return self.draw.choice(
            [
                lambda: jnp.take(
                    x, self.indices((self.draw.choice(LENGTHS),)), axis, mode=mode, fill_value=self.missing
                ),
                lambda: jnp.take_along_axis(x, self.indices(x.shape), axis, mode=mode, fill_value=self.missing),
                lambda: x.at[tuple(self.indices((5,)) for _ in x.shape)].get(mode=self.plain_mode),
                lambda: lax.dynamic_index_in_dim(x, self.indices(()), axis, keepdims=False),
                lambda: lax.dynamic_slice_in_dim(x, self.indices(()), self.draw.randint(0, x.shape[axis]), axis),
            ]
        )()

    def update(self, x: Array) -> Any:
        if not x.ndim or not x.size:
            return x
        axis, count = self.draw.randrange(x.ndim), self.draw.choice(LENGTHS[:-2])
        if self.draw.random() < 0.5:
            part = self.like((*x.shape[:axis], self.draw.randint(0, x.shape[axis]), *x.shape[axis + 1 :]))
            return lax.dynamic_update_slice_in_dim(x, part, self.indices(()), axis)
        place = x.at[(slice(None),) * axis + (self.indices((count,)),)]
        part = self.like((*x.shape[:axis], count, *x.shape[axis + 1 :]))
        return getattr(place, self.draw.choice(("set", "add", "max")))(part, mode=self.draw.choice(("clip", "drop")))

    def body(self, like: list[Array], least_steps: int = 0) -> Callable[..., list[Array]]:
        """A random function whose results have these shapes. Some may be its own arguments, in any order."""
        seed, steps, outer = self.draw.random(), self.draw.choice((0, 1, 2, 4)), list(self.pool[-4:])

        def function(*given: Array) -> list[Array]:
            inner = copy.copy(self)
            inner.draw, inner.pool, inner.depth = random.Random(seed), [*outer, *given], self.depth + 1
            inner.write(least_steps + steps)
            return [inner.like(array.shape) for array in like]

        return function

    def call(self, x: Array) -> Any:
        """The function is mostly long enough to be compiled apart. Its arguments may lie differently each time."""
        like = [x, self.any()]
        function = subroutine(self.body(like, least_steps=5))
        first = function(*like)
        return [*first, *function(first[0], self.like(like[1].shape))]

    def branch(self, x: Array) -> Any:
        like = [x, self.any()]
        branches = [self.body(like) for _ in range(self.draw.choice((1, 2)))]
        branches.insert(self.draw.randint(0, 1), lambda *same: list(same))
        if len(branches) == 2:
            return lax.cond(self.like(()) > 0, *branches, *like)
        return lax.switch(self.indices(()), branches, *like)

    def loop(self, x: Array) -> Any:
        carry = [x, self.like(x.shape), self.any()]
        body, trips = self.body(carry), self.like(()).astype(np.int32) % 4
        return lax.while_loop(
            lambda c: (c[0] < trips) & ~(c[1][1].sum() > 90), lambda c: (c[0] + 1, body(*c[1])), (0, carry)
        )[1]

    def scan(self, x: Array) -> Any:
        if not x.ndim:
            return x
        carry = [self.any(), self.any()]
        body = self.body([*carry, jnp.zeros(_shape(self.draw)[:1])])

        def step(carry: list[Array], row: Array) -> tuple[list[Array], Array]:
            *carry, output = body(*carry, row)
            return carry, output

        return lax.scan(step, carry, x[:9], reverse=self.draw.random() < 0.3)


def random_program(seed: int, steps: int = 12) -> tuple[Callable[..., list[Array]], list[np.ndarray]]:
    """A function, and a batch of its arguments."""
    draw, generator = random.Random(seed), np.random.default_rng(seed)
    share = draw.choice((0, 0.02, 0.1))
    args = [np.round(awkward(generator, (ROWS, *_shape(draw)), float, share)) for _ in range(3)]

    def function(*arrays: Array) -> list[Array]:
        writer = Writer(seed, list(arrays))
        writer.calls = 2 * (seed % 4 == 2)
        pool = writer.write(steps)
        return [*pool[-3:], *writer.draw.sample(pool, 3)]

    return function, args
