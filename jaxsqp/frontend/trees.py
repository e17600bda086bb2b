"""Between the user's pytrees and flat vectors."""

import dataclasses
import functools
import itertools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.jaxpr.types import is_traced

NUMBERS = (int, float, complex, np.generic)
ARRAYS = (np.ndarray, jax.Array)
LARGEST_CACHED = 1024

# The most entries that the Hessian and the Jacobian may have together: 4,096 variables without constraints.
DENSE_LIMIT = 2**24


def _list_shape(value: Any) -> tuple[int, ...] | None:
    """The shape of a scalar or of a rectangular nest of lists of scalars, and otherwise None."""
    if type(value) is not list:
        return () if isinstance(value, NUMBERS) or (isinstance(value, ARRAYS) and not value.shape) else None
    shapes = {_list_shape(item) for item in value} or {()}
    inner = shapes.pop()
    return None if shapes or inner is None else (len(value), *inner)


def namespace(*trees: Any) -> Any:
    """NumPy if every value is known now, which is faster and allows checks; `jnp` if one is traced."""
    return jnp if any(map(is_traced, jax.tree.leaves(trees))) else np


def dense_array(name: str, given: Any) -> Any:
    """A matrix or vector of real numbers, from nested lists, an array or a sparse matrix."""
    if hasattr(given, "todense"):
        if math.prod(given.shape) > DENSE_LIMIT:
            raise ValueError(
                f"{name} has shape {given.shape}, too large to be made dense: the limit is {DENSE_LIMIT:,} entries."
            )
        given = given.todense()
    try:
        array = namespace(given).asarray(given)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of real numbers, with rows of one length.") from None
    if array.dtype.kind not in "biuf" and not any(
        jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)
    ):
        raise TypeError(f"{name} must be an array of real numbers, but has dtype {array.dtype}.")
    return array


def cached_on_device(lower: np.ndarray, upper: np.ndarray) -> Any:
    """Two vectors as rows of an array that, if small, stays on the device. Sending it takes longer than a solve."""
    # One that was made under a mesh would stay tied to it.
    keep = 2 * lower.size <= LARGEST_CACHED and jax.sharding.get_abstract_mesh().empty
    return _on_device(lower.tobytes() + upper.tobytes(), lower.dtype) if keep else np.array((lower, upper))


@functools.lru_cache(maxsize=256)
def _on_device(data: bytes, dtype: np.dtype) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.frombuffer(data, dtype).reshape(2, -1))  # `jnp.asarray` would compile a program.


def _as_numpy(leaf: Any) -> Any:
    """Another library's array as a NumPy array. Anything else stays as it is."""
    if isinstance(leaf, NUMBERS + ARRAYS) or not hasattr(leaf, "__array__"):
        return leaf
    array = np.asarray(leaf)
    is_boxed = array.dtype == object and all(isinstance(item, numbers.Real) for item in array.flat)
    return array.astype(float) if is_boxed else array


def lists_as_arrays(tree: Any) -> Any:
    """Read every list of numbers as one array, as a user who writes `[1, 2]` means it. Likewise a pandas Series."""
    if isinstance(tree, ARRAYS):
        return tree
    return jax.tree.map(
        lambda leaf: namespace(leaf).asarray(leaf) if type(leaf) is list else _as_numpy(leaf),
        tree,
        is_leaf=lambda node: type(node) is list and _list_shape(node) is not None,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Flat:
    """What `Shapes.spread` has returned before, for a caller that passes the same value again and again."""

    vector: Any


class Shapes(NamedTuple):
    """The structure of a pytree and the shapes of its leaves."""

    tree: Any
    leaves: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.leaves))

    def children(self) -> list["Shapes"]:
        """Those of each entry of a list or a tuple."""
        shapes = iter(self.leaves)
        return [Shapes(tree, tuple(next(shapes) for _ in range(tree.num_leaves))) for tree in self.tree.children()]

    def paths(self, root: str) -> list[str]:
        numbered = jax.tree.unflatten(self.tree, range(len(self.leaves)))
        return [root + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    def split(self, flat: Any) -> list[Array]:
        """The leaves of a flat vector. Leading axes are kept."""
        ends = [0, *itertools.accumulate(map(math.prod, self.leaves))]
        return [
            flat[..., start:end].reshape((*flat.shape[:-1], *shape))
            for start, end, shape in zip(ends, ends[1:], self.leaves, strict=False)
        ]

    def unravel(self, flat: Any) -> Any:
        return jax.tree.unflatten(self.tree, self.split(flat))

    def spread(self, value: Any, missing: float, dtype: Any, name: str, like: str) -> Any:
        """A flat vector from None, a scalar, or a pytree like this one whose parts may be None or scalars."""
        if type(value) is Flat:
            return value.vector
        if type(value) is np.ndarray and (value.shape,) == self.leaves and value.dtype == dtype:
            return value.ravel()
        value = self._match(value, name, like)
        xp = namespace(value)
        parts = [xp.zeros(0, dtype)]
        for index, (part, shape) in enumerate(zip(value, self.leaves, strict=True)):
            try:
                if isinstance(part, list | tuple):
                    part = jax.tree.map(lambda v: missing if v is None else v, part, is_leaf=lambda v: v is None)
                if xp.iscomplexobj(part):
                    raise TypeError
                with np.errstate(over="ignore"):  # In float32 a bound of 1e100 is rightly infinite.
                    array = xp.asarray(missing if part is None else part, dtype)
                parts.append(xp.broadcast_to(array, shape).ravel())
            except (TypeError, ValueError):
                found = f"shape {part.shape} and dtype {part.dtype}" if isinstance(part, ARRAYS) else repr(part)
                raise ValueError(
                    f"{name} does not fit {self.paths(like)[index]}, which has shape {shape}: got {found}. "
                    "Give None, a real scalar, or a real array of that shape."
                ) from None
        return xp.concatenate(parts)

    def _match(self, value: Any, name: str, like: str) -> list[Any]:
        """One entry of `value` for each leaf. A scalar or None stands for a whole subtree."""

        def descend(given: Any, wanted: Any) -> list[Any]:
            if isinstance(given, ARRAYS) and given.shape == (wanted.num_leaves,) and not any(self.leaves):
                return list(given)
            if given is None or isinstance(given, NUMBERS + ARRAYS):
                return [given] * wanted.num_leaves
            if jax.tree_util.treedef_is_leaf(wanted):
                return [given] * wanted.num_leaves
            children, node = jax.tree.flatten(given, is_leaf=lambda child: child is not given)
            kinds = [tree.node_data() for tree in (node, wanted)]
            sequences = all(kind is not None and kind[0] in (list, tuple) for kind in kinds)
            if (kinds[0] != kinds[1] and not sequences) or len(children) != len(wanted.children()):
                raise ValueError(
                    f"{name} must have the structure of {like}, {self.tree}, but has {jax.tree.structure(value)}. "
                    "Give the same keys, with None or a scalar for any part that needs no array."
                )
            return [leaf for pair in zip(children, wanted.children(), strict=True) for leaf in descend(*pair)]

        return descend(value, self.tree)


def ravel(leaves: Any, dtype: Any) -> Array:
    """All leaves as one vector of this dtype."""
    parts = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(leaves)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)
