"""Where a gather reads, and where a scatter writes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jax import lax


class WindowLayout(NamedTuple):
    """How the result of a gather, or the updates of a scatter, map to the operand.

    Attributes:
        offsets: for each axis of the operand that a window spans, the result's axis that runs along it.
        batch: the result's other axes, which are those of the indices but their last.
        indexed: the operand's axis for each entry along the last axis of the indices.
        batched: for each axis of the operand that follows one of the indices, that axis.
    """

    operand: tuple[int, ...]
    sizes: tuple[int, ...]
    offsets: dict[int, int]
    batch: list[int]
    indexed: Sequence[int]
    batched: dict[int, int]

    @classmethod
    def of(cls, numbers: Any, operand: tuple[int, ...], result: tuple[int, ...]) -> Self:
        spanning, dropped, indexed, of_operand, of_indices = numbers
        kept = [axis for axis in range(len(operand)) if axis not in (*dropped, *of_operand)]
        offsets = dict(zip(kept, spanning, strict=True))
        sizes = tuple(result[offsets[axis]] if axis in offsets else 1 for axis in range(len(operand)))
        batch = [axis for axis in range(len(result)) if axis not in spanning]
        return cls(operand, sizes, offsets, batch, indexed, dict(zip(of_operand, of_indices, strict=True)))

    def locate(self, index: Sequence[Any], start: Callable[[list[Any], int, int], Any], zero: Any) -> list[Any]:
        """The operand's index. `start(batch, k, highest)` gives a window's start on the k-th indexed axis."""
        batch = [index[axis] for axis in self.batch]
        place = [index[self.offsets[axis]] if axis in self.offsets else zero for axis in range(len(self.operand))]
        for axis, source in self.batched.items():
            place[axis] = batch[source]
        for k, axis in enumerate(self.indexed):
            place[axis] = place[axis] + start(batch, k, self.operand[axis] - self.sizes[axis])
        return place


def places_of(
    equation: Any, numbers: Any, operand: tuple[int, ...], windows: tuple[int, ...], indices: np.ndarray
) -> np.ndarray:
    """The flat place in the operand of each entry of the windows, or -1 if that is dropped or filled."""
    layout, valid = WindowLayout.of(numbers, operand, windows), [True]

    def start(batch: list[Any], k: int, highest: int) -> np.ndarray:
        index = indices[(*batch, k)].astype(np.int64)
        valid[0] = valid[0] & (index >= 0) & (index <= highest)
        return np.clip(index, 0, highest)

    place = np.ravel_multi_index(layout.locate(np.indices(windows, sparse=True), start, 0), operand) if operand else 0
    # Out of range, XLA drops a scatter that was promised to be in range, but clamps such a gather.
    mode, modes = equation.params["mode"], lax.GatherScatterMode
    clamps = mode == modes.CLIP or (mode != modes.FILL_OR_DROP and equation.primitive.name == "gather")
    return np.broadcast_to(np.where(clamps | valid[0], place, -1), windows)
