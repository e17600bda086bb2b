"""Jacobians in forward and in reverse mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxsqp.arrays import SEED
from jaxsqp.frontend.modes import FORWARD, ONE_AT_A_TIME, REVERSE

# Passes that run side by side may hold about this many array entries. More would not be faster.
CHUNK_ENTRIES = 2**24


def _passes(one: Callable[[Array], Array], seeds: np.ndarray | int, dtype: Any, entries: int) -> Array:
    """`one` of each seed, in chunks if each holds many `entries`.

    Seed k is 1 where `seeds`, a vector of colours, is k. A number stands for so many different colours.
    """
    colours = np.arange(seeds, dtype=np.int32) if isinstance(seeds, int) else seeds.astype(np.int32)
    count = int(colours.max(initial=-1)) + 1
    chunks = -(-count // max(1, CHUNK_ENTRIES // max(entries, colours.size, 1)))
    if chunks <= 1 and not (count and entries >= ONE_AT_A_TIME):
        # Marking the seeds lets native code skip the work for their zeros.
        return jax.vmap(one)(checkpoint_name((colours == lax.iota(np.int32, count)[:, None]).astype(dtype), SEED))
    size = -(-count // chunks)

    def numbered(row: Array) -> Array:
        return one((colours == row).astype(dtype))

    # The last chunk repeats a row, so that all chunks share their code.
    rows = np.minimum(np.arange(chunks * size, dtype=np.int32), count - 1)
    found = lax.map(numbered, rows) if size == 1 else lax.map(jax.vmap(numbered), rows.reshape(chunks, size))
    return found if size == 1 else found.reshape(chunks * size, *found.shape[2:])[:count]


def forward_passes(function: Callable[[Array], Array], x: Array, seeds: np.ndarray | int, entries: int) -> Array:
    """The sum of the Jacobian's columns of each colour in `seeds`. One pass holds about so many `entries`."""
    return _passes(lambda seed: jax.jvp(function, (x,), (seed,))[1], seeds, x.dtype, entries)


def reverse_passes(function: Callable[[Array], Array], x: Array, seeds: np.ndarray | int, entries: int) -> Array:
    """The same for its rows."""
    pull_back = jax.vjp(function, x)[1]
    return _passes(lambda seed: pull_back(seed)[0], seeds, x.dtype, entries)


def _forward_jacobian(function: Callable[[Array], Array], entries: int = 0) -> Callable[[Array], Array]:
    return lambda x: jnp.moveaxis(forward_passes(function, x, x.size, entries), 0, -1)


def _reverse_jacobian(function: Callable[[Array], Array], entries: int = 0) -> Callable[[Array], Array]:
    def jacobian(x: Array) -> Array:
        value, pull_back = jax.vjp(function, x)
        if not value.ndim:
            return pull_back(np.ones((), value.dtype))[0]
        rows = _passes(lambda seed: pull_back(seed.reshape(value.shape))[0], value.size, value.dtype, entries)
        return rows.reshape(*value.shape, x.size)

    return jacobian


# Each takes a function of one vector, and about how many array entries one pass through it holds.
JACOBIAN = {FORWARD: _forward_jacobian, REVERSE: _reverse_jacobian}
PASSES = {FORWARD: forward_passes, REVERSE: reverse_passes}


def gradient_for_hessian(
    function: Callable[[Array], Array], n: int, mode: str, entries: int
) -> tuple[Callable[[Array], Array], int]:
    """The gradient in this mode, and the entries of one pass over it. In forward mode it is itself n passes."""
    return JACOBIAN[mode](function, entries), entries * n if mode == FORWARD else entries
