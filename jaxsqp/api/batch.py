"""`batch`: `vmap` for many solves, on every core and in bounded memory."""

import functools
import numbers
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.arrays import snapshot
from jaxsqp.execution.sharding.chunks import Chunks
from jaxsqp.execution.sharding.devices import choose_devices, listed_devices
from jaxsqp.frontend.rewrites import with_own_arrays
from jaxsqp.frontend.scalars.arithmetic import is_number
from jaxsqp.frontend.scalars.cache import Built, TraceCache, Tracing
from jaxsqp.frontend.scalars.type_tests import Outline
from jaxsqp.frontend.traced import Traced
from jaxsqp.jaxpr.edit import hoist
from jaxsqp.jaxpr.types import under_trace

CACHED_FUNCTIONS = 64
_ARRAYS = (jax.Array, np.ndarray, np.generic)
# Any other shared object may have changed since the last call.
_IMMUTABLE = (str, bytes, bool, types.FunctionType)


def batch(
    fn: Callable[..., Any],
    in_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    devices: Any = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Like `jax.vmap(fn, in_axes)`, but compiled, on every core, and a chunk of rows at a time.

    Under `jit`, `grad` or any other trace it is `vmap`, and the options have no effect. As with
    `jit`, `fn` is traced once for each set of shapes, so pass data that changes as an argument.

    Args:
        fn: a function of one row, typically one that calls `minimize`.
        in_axes: as for `jax.vmap`. Keyword arguments are mapped over their first axis.
        chunk_size: how many rows are sent to the devices at once. By default it follows from the
            size of `fn`. The last chunk is padded, so that it needs no compilation of its own.
        devices: a device, a sequence of them or a `Mesh`, over which each chunk is spread. If they
            belong to several processes, each must make the same call, and each gets the whole answer.
            By default, the devices that hold the arguments, or else JAX's default device.
        progress: whether to draw a progress bar on standard error.

    Returns:
        A function like `fn` whose outputs have a leading axis of rows.

    Examples:
        >>> import jaxsqp, numpy as np
        >>> def nearest(target):
        ...     return jaxsqp.minimize(lambda x: (x - target) ** 2, 0.0, bounds=(0, 1)).x
        >>> print(np.round(jaxsqp.batch(nearest)(np.array([-1.0, 0.5, 2.0])), 6))
        [0.  0.5 1. ]
    """
    vectorised = jax.vmap(fn, in_axes)
    if chunk_size is not None:
        chunk_size = positive_integer("chunk_size", chunk_size)
    chosen = listed_devices(devices)

    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> Any:
        leaves, tree = jax.tree.flatten((args, kwargs))
        plain = under_trace() or jax.config.jax_disable_jit  # type: ignore[attr-defined]
        axes = None if plain else _axes(in_axes, args, kwargs)
        if axes is None:
            args, kwargs = jax.tree.unflatten(tree, map(snapshot, leaves))
            return vectorised(*args, **kwargs)
        with jax.set_mesh(None):
            row, shared = _row(fn, tree, leaves, axes)
            mapped = [(leaf, axis) for leaf, axis in zip(leaves, axes, strict=True) if axis is not None]
            placement = choose_devices(chosen, leaves)
            outputs = _chunks(row, len(shared), placement).run(shared, mapped, chunk_size, progress)
            return jax.tree.unflatten(row.outputs.tree, outputs)

    return batched


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, such as 1000, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(value)


def _axes(in_axes: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[int | None] | None:
    """Each leaf's mapped axis; or None for an empty or faulty batch, which `vmap` answers or refuses."""
    structure: Any
    prefix, structure = jax.tree.flatten(
        (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0), is_leaf=lambda axis: axis is None
    )
    try:
        subtrees = structure.flatten_up_to((args, kwargs))
    except (TypeError, ValueError):
        return None
    axes, sizes = [], set()
    for axis, subtree in zip(prefix, subtrees, strict=True):
        for leaf in jax.tree.leaves(subtree):
            if axis is not None:
                if not (_is_array(leaf) and -leaf.ndim <= axis < leaf.ndim):
                    return None
                sizes.add(leaf.shape[axis])
            axes.append(None if axis is None else axis % leaf.ndim)
    return axes if len(sizes) == 1 and 0 not in sizes else None


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, _ARRAYS) and leaf.dtype.kind not in "OSUMm")


class _Fixed(NamedTuple):
    """A shared argument that `fn` sees as it is. Its type tells True from 1."""

    value: Any
    type: type


class _Row(NamedTuple):
    """`fn` for one row. It takes the constants, the shared leaves at these positions, and then the mapped leaves."""

    function: Traced
    constants: list[Any]
    shared: list[int]


_rows = TraceCache[_Row](CACHED_FUNCTIONS)


def _row(fn: Callable[..., Any], tree: Any, leaves: list[Any], axes: list[int | None]) -> tuple[Traced, list[Any]]:
    """`fn` for one row, as a function of the shared values and then the mapped ones; and the shared values.

    Shared values are traced, so that new ones compile nothing, unless `fn` needs them or would compute something else.
    """
    slots = tuple(_slot(leaf, axis) for leaf, axis in zip(leaves, axes, strict=True))
    traceable = [i for i, slot in enumerate(slots) if axes[i] is None and not isinstance(slot, _Fixed)]
    mapped = [i for i, axis in enumerate(axes) if axis is not None]

    def outline(arguments: Sequence[Any], fixed: frozenset[int]) -> tuple[Outline, Any]:
        inputs = [i for i in traceable if i not in fixed] + mapped

        def call(values: Sequence[Any]) -> Any:
            given = dict(zip(inputs, values, strict=True))
            args, kwargs = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(arguments)])
            return fn(*args, **kwargs)

        jaxpr, outputs = jax.make_jaxpr(call, return_shape=True)([slots[i] for i in inputs])
        return Outline(jaxpr, inputs), outputs

    def build(fixed: frozenset[int]) -> Built[_Row]:
        traced, outputs = outline(leaves, fixed)
        jaxpr, constants = hoist(with_own_arrays(traced.jaxpr), lambda _: True)
        immutable = all(isinstance(slot.value, _IMMUTABLE) for slot in slots if isinstance(slot, _Fixed))
        shared = [i for i in traceable if i not in fixed]
        row = _Row(Traced("fn", jaxpr, outputs, [None] * len(constants)), constants, shared)
        return Built(row, immutable and all(is_number(leaves[i]) for i in fixed), [traced])

    tracing = Tracing(build, lambda arguments, fixed: [outline(arguments, fixed)[0]], lambda i, _: i in traceable)
    key = (fn, tree, slots, tuple(mapped), tuple(map(is_number, leaves)))
    row = _rows.get(key, leaves, tracing)
    return row.function, [*row.constants, *(leaves[i] for i in row.shared)]


def _slot(leaf: Any, axis: int | None) -> Any:
    """The type of one row's share of this leaf."""
    if not (_is_array(leaf) or type(leaf) in (int, float, complex)):
        return _Fixed(leaf, type(leaf))
    aval = jax.typeof(0 if type(leaf) is int else leaf)  # Its value may fit no dtype.
    shape = tuple(size for index, size in enumerate(aval.shape) if index != axis)
    return jax.core.ShapedArray(shape, aval.dtype, aval.weak_type)


@functools.lru_cache(maxsize=CACHED_FUNCTIONS)
def _chunks(row: Traced, n_shared: int, placement: Any) -> Chunks:
    """Rows that compute the same thing are equal, so even a fresh closure finds its compiled code here."""
    return Chunks(row.jaxpr, n_shared, placement)
