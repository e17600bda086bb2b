"""Small array operations in the forms that compile to the least code."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxsqp.tracing import jnp, lax, remembered

T = TypeVar("T")

# A loop over this many entries is worth vectorising on its own. A shorter one is unrolled among its neighbours.
LONG = 16
# The name that marks the seeds of a derivative, whose zeros are structural.
SEED = "jaxsqp_seed"
# The name that marks an array whose values are never used.
UNUSED = "jaxsqp_unused"
# The name that marks the test of a loop that seldom repeats.
SELDOM = "jaxsqp_seldom"
# The names that mark a branch that most solves never take, and one that a solve takes only once.
RARE, ONCE = "jaxsqp_rare", "jaxsqp_once"
# JAX uses a host array without copying it only if it starts on such a boundary.
ALIGNMENT = 64
# Fewer bytes than this are copied twice sooner than they are aligned.
LEAST_ALIGNED = 2**16


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.__array_interface__["data"][0] % ALIGNMENT)


def is_tensor(value: Any) -> bool:
    """Whether it is PyTorch's, as the leaves of a result from `jaxsqp.torch.layer` are. The core never imports that."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def without_tensors(tree: Any) -> Any:
    """The pytree with NumPy arrays for its tensors, which NumPy itself cannot read if they have a gradient."""
    if not any(map(is_tensor, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: leaf.numpy(force=True) if is_tensor(leaf) else leaf, tree)


def snapshot(value: Any) -> Any:
    """A copy of a NumPy array, or any other value as it is.

    JAX may read a NumPy array after the call has returned, when its owner is free to change it.
    """
    if not isinstance(value, np.ndarray):
        return value
    if value.nbytes < LEAST_ALIGNED or type(value) is not np.ndarray or value.dtype.hasobject:
        return value.copy()
    copy = aligned_empty(value.shape, value.dtype)
    copy[...] = value
    return copy


@remembered
def norm_inf(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude among floats, and zero for an empty array. It has no derivative.

    Without their signs, floats are ordered as their bits are, with NaN on top. Integers compare faster.
    """
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitwise_and(lax.bitcast_convert_type(values, integer), integer.type(np.iinfo(integer).max))
    axes = range(bits.ndim) if axis is None else [axis % bits.ndim]
    largest = lax.reduce_max(bits, tuple(axes)) if bits.size else jnp.max(bits, axis=axis, initial=0)
    return lax.bitcast_convert_type(largest, values.dtype)


@remembered
def all_finite(*arrays: Array) -> Array:
    """Whether no entry is NaN or infinite."""
    return jnp.isfinite(sum(jnp.sum(array * 0) for array in arrays))


@functools.lru_cache(maxsize=8)
def leading(count: int, size: int) -> np.ndarray:
    """A mask of the first `count` entries. A solver's trace keeps it for each use, so they share one."""
    return np.arange(size) < count


def divisor(sizes: Array) -> Array:
    """The sizes, with one in place of any that is too small to divide by."""
    return jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.75, sizes, 1)


def oblique(x: Array) -> np.ndarray:
    """A fixed direction that no axis, diagonal or other likely plane contains. Its entries are from ½ to 1 in size."""
    generator = np.random.default_rng(0)
    return (generator.uniform(0.5, 1, x.size) * generator.choice([-1, 1], x.size)).astype(x.dtype)


def is_key(value: Any) -> bool:
    """Whether this is, or describes, an array of random keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


@remembered
def argmax(values: Array) -> Array:
    """The first index of the largest entry, as a 32-bit integer whatever the precision setting."""
    return lax.argmax(values, 0, jnp.int32)


@remembered
def one_hot(index: Array, size: int) -> Array:
    """A mask that selects one entry. Selecting with it avoids a scatter."""
    return lax.iota(jnp.int32, size) == index


@remembered
def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` for one index along an axis, clamped to the valid range."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


@remembered
def gather(array: Array, indices: Any) -> Array:
    """`array[indices]` for a vector of indices that are known to be valid."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def placeholder(size: int, dtype: Any) -> Array:
    """A vector for a loop to start from, if it uses none of its values. Native code leaves its memory as it is."""
    return checkpoint_name(jnp.zeros(size, dtype), UNUSED)


def seldom(goes_on: Array) -> Array:
    """The test of a loop that mostly runs once. Native code does not spend code on it as on other inner loops."""
    return checkpoint_name(goes_on, SELDOM)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    is_flag = isinstance(condition, Array) and condition.shape == () and condition.dtype == bool

    def select(a: Any, b: Any) -> Any:
        if a is b:
            return a
        # Where nothing has to be broadcast or promoted, the primitive itself is quicker to trace and to translate.
        is_plain = is_flag and isinstance(a, Array) and isinstance(b, Array) and jax.typeof(a) == jax.typeof(b)
        return lax.select_n(condition, b, a) if is_plain else jnp.where(condition, a, b)

    return jax.tree.map(select, if_true, if_false)


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Apply `change` only where the condition holds; on a CPU it costs nothing otherwise."""
    return lax.cond(condition, change, lambda same: same, value)


def rarely(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`when`, for a change that most solves never need. Native code may put off compiling it until it is reached."""
    return when(condition, _marked(change, RARE), value)


def once(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`when`, for a change that takes a small part of a solve's time. If its code is long, that is made in haste."""
    return when(condition, _marked(change, ONCE), value)


def _marked(function: Callable[[T], T], name: str) -> Callable[[T], T]:
    def call(value: T) -> T:
        checkpoint_name(np.False_, name)
        return function(value)

    return call
