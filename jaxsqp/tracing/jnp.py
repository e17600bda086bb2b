"""`jax.numpy`, with the functions that the solver calls most often remembered by the recorder."""

from typing import TYPE_CHECKING

import jax.numpy as jnp

from jaxsqp.tracing.recorder import remembered

if TYPE_CHECKING:
    from jax.numpy import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        return getattr(jnp, name)

    where = remembered(jnp.where, entrywise=True)
    maximum = remembered(jnp.maximum, entrywise=True)
    minimum = remembered(jnp.minimum, entrywise=True)
    clip = remembered(jnp.clip, entrywise=True)
    abs = remembered(jnp.abs, entrywise=True)
    sign = remembered(jnp.sign, entrywise=True)
    sqrt = remembered(jnp.sqrt, entrywise=True)
    square = remembered(jnp.square, entrywise=True)
    isfinite = remembered(jnp.isfinite, entrywise=True)
    isinf = remembered(jnp.isinf, entrywise=True)
    isnan = remembered(jnp.isnan, entrywise=True)

    sum = remembered(jnp.sum)
    max = remembered(jnp.max)
    min = remembered(jnp.min)
    any = remembered(jnp.any)
    all = remembered(jnp.all)
    mean = remembered(jnp.mean)
    concatenate = remembered(jnp.concatenate)
    stack = remembered(jnp.stack)
    append = remembered(jnp.append)
    pad = remembered(jnp.pad)
    full = remembered(jnp.full)
    outer = remembered(jnp.outer)
    zeros = remembered(jnp.zeros)
    ones = remembered(jnp.ones)
    zeros_like = remembered(jnp.zeros_like)
    ones_like = remembered(jnp.ones_like)
    full_like = remembered(jnp.full_like)
