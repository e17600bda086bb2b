"""A solve inside a program that runs on several devices.

JAX's types then say how each array is sharded, or over which axes of a `shard_map` it varies. A solve
is traced without any of that, and its outputs are given their types afterwards.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxsqp.backend.lockstep import Axis


def no_mesh() -> contextlib.AbstractContextManager[Any]:
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def plain(aval: Any) -> Any:
    """The type without its mesh."""
    return jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)


def output_type(out: Any, inputs: Sequence[Any], axes: Sequence[Axis]) -> Any:
    """The type of a batch of `out`: sharded as the inputs' rows are, and varying wherever any input does."""
    aval = jax.core.ShapedArray(tuple(axis.size for axis in axes) + out.shape, out.dtype)
    mesh = next((each.sharding.mesh for each in inputs if not each.sharding.mesh.empty), None)
    if mesh is None:
        return aval
    specs, spec = [iter(each.sharding.spec) for each in inputs], []
    for axis in axes:
        names = [next(each, None) for each, has in zip(specs, axis.mapped, strict=True) if has]
        spec.append(next(filter(None, names), None))
    varying = frozenset().union(*(each.manual_axis_type.varying for each in inputs))
    return aval.update(
        sharding=NamedSharding(mesh, PartitionSpec(*spec, *[None] * out.ndim)),
        manual_axis_type=aval.manual_axis_type.update(varying=varying),
    )


def devices_to_partition(context: Any) -> int:
    """Over how many devices the compiler would split this part of the program by itself."""
    if isinstance(context, mlir.SPMDAxisContext):
        return context.mesh.size // math.prod(context.mesh.shape[name] for name in context.manual_axes)
    return getattr(context, "num_devices", 1)


def spread(
    function: Callable[..., Sequence[Array]], args: Sequence[Array], axes: tuple[Axis, ...], devices: int
) -> Sequence[Array]:
    """`function(*args, axes=...)` with each device solving its share of the outermost axis by itself.

    Left alone, the compiler would give every device every row, or put collectives inside the loops.
    """
    rows, whole = PartitionSpec("rows"), PartitionSpec()
    mesh = AbstractMesh((devices,), ("rows",))
    if not axes:
        return jax.shard_map(
            functools.partial(function, axes=()), mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )(*args)
    (size, mapped), share = axes[0], -(-axes[0].size // devices)
    if size % devices:
        padded = jnp.arange(share * devices) % size
        args = [arg[padded] if has else arg for arg, has in zip(args, mapped, strict=True)]
    local = functools.partial(function, axes=(Axis(share, mapped), *axes[1:]))
    specs = tuple(rows if has else whole for has in mapped)
    return [
        out[:size] for out in jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)(*args)
    ]
