"""Which devices a batch runs on, and how arrays get to them and back."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from jaxsqp.compiler.machine import usable_cores

ROWS, WHOLE = PartitionSpec("rows"), PartitionSpec()


@dataclasses.dataclass(frozen=True)
class Placement:
    """The devices of a batch. If nobody asked for them, its outputs stay free to move, as JAX's do."""

    devices: tuple[Any, ...]
    asked_for: bool

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @property
    def spans_processes(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    @property
    def threads(self) -> int:
        """How many chunks to have in flight."""
        if self.spans_processes:  # Every process must send its chunks in the same order.
            return 1
        # A kernel uses one core. On an accelerator, one chunk is copied while another runs.
        return max(1, usable_cores() // len(self.devices)) if self.platform == "cpu" else 2

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("rows",))

    def sharding(self, spec: PartitionSpec) -> Any:
        if len(self.devices) == 1:
            return make_single_device_sharding(self.devices[0])
        return NamedSharding(self.mesh, spec)

    def jit(self, function: Callable[..., Sequence[Array]], specs: tuple[PartitionSpec, ...]) -> Any:
        """`function` of rows, with each device taking its share. Processes exchange only the finished outputs."""
        if len(self.devices) > 1:
            function = jax.shard_map(function, mesh=self.mesh, in_specs=specs, out_specs=ROWS, check_vma=False)
        outputs = self.sharding(WHOLE if self.spans_processes else ROWS)
        return jax.jit(function, in_shardings=tuple(map(self.sharding, specs)), out_shardings=outputs)

    def send_rows(self, rows: np.ndarray) -> Any:
        if not self.spans_processes:  # The compiled function takes them as they are, at less cost.
            return rows
        return jax.make_array_from_callback(rows.shape, self.sharding(ROWS), rows.__getitem__)

    def send_shared(self, values: Sequence[Any]) -> list[Any]:
        if not self.spans_processes:
            return jax.device_put(list(values), self.sharding(WHOLE))
        arrays = map(on_host, values)
        return [jax.make_array_from_callback(a.shape, self.sharding(WHOLE), a.__getitem__) for a in arrays]

    def keep(self, outputs: list[np.ndarray]) -> list[Array]:
        pinned = self.asked_for and len(self.devices) == 1
        return jax.device_put(outputs, self.devices[0] if pinned else None, may_alias=True)


def on_host(value: Any) -> np.ndarray:
    """The whole array, even if other processes hold parts of it."""
    if isinstance(value, jax.Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        value = multihost_utils.process_allgather(value, tiled=True)
    return np.asarray(value)


def listed_devices(devices: Any) -> tuple[Any, ...] | None:
    """The `devices` argument as a tuple, checked."""
    if devices is None:
        return None
    found = tuple(np.array(devices.devices if isinstance(devices, Mesh) else devices, object).flat)
    if not found or not all(isinstance(device, jax.Device) for device in found):
        raise TypeError(f"devices must be a device, a list of them such as jax.devices(), or a Mesh, not {devices!r}.")
    if len(set(found)) < len(found) or len({device.platform for device in found}) > 1:
        raise ValueError(f"devices must be different devices of one platform, not {devices!r}.")
    if all(device.process_index != jax.process_index() for device in found):
        raise ValueError("devices has no device of this process. Pass jax.devices() or jax.local_devices().")
    return found


def choose_devices(asked: tuple[Any, ...] | None, inputs: Sequence[Any]) -> Placement:
    """The devices that were asked for, or those to which an input is committed, or the default one."""
    if asked is not None:
        return Placement(asked, True)
    held = {d for leaf in inputs if isinstance(leaf, jax.Array) and leaf.committed for d in leaf.sharding.device_set}
    if held:
        return Placement(listed_devices(sorted(held, key=lambda device: device.id)) or (), True)
    default = jax.default_device.value
    return Placement((default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0],), False)
