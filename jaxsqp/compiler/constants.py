"""The long constants of one program, each stored once; and what has been read from them.

A sparse solver uses each of its index tables dozens of times, and a table may have millions of entries.
"""

import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

# Each constant starts on a line of the CPU's cache.
LINE = 64
# To read a table of fewer entries again takes less time than to look it up.
LONG_TABLE = 2**12


class _Placed(NamedTuple):
    """A table, with its offset and its strides in bytes."""

    table: np.ndarray
    offset: int
    strides: tuple[int, ...]


class Constants:
    """They begin with a line of zeros, where `lowering.py` may put the address at which the code finds them."""

    def __init__(self) -> None:
        self._length = LINE
        self._placed: dict[Hashable, list[_Placed]] = {}
        self._read: dict[Hashable, tuple[weakref.ref[np.ndarray], Any]] = {}

    def offset_of(self, table: np.ndarray, strides: tuple[int, ...], size: int) -> int:
        """Where it will be, as so many entries with these strides. It is added if it is new, and must not change."""
        return self.once(self._offset_of, table, strides, size)

    def _offset_of(self, table: np.ndarray, strides: tuple[int, ...], size: int) -> int:
        table = np.ascontiguousarray(table).reshape(table.shape)
        bits = table.view(f"u{table.itemsize}")
        layout = tuple((table.shape[axis], stride) for axis, stride in enumerate(strides) if table.shape[axis] > 1)
        candidates = self._placed.setdefault((table.dtype, layout, size, zlib.crc32(bits.data)), [])
        for other in candidates:
            if np.array_equal(other.table.view(bits.dtype).ravel(), bits.ravel()):
                return other.offset
        candidates.append(_Placed(table, self._length, tuple(stride * table.itemsize for stride in strides)))
        self._length += -(-size * table.itemsize // LINE) * LINE
        return candidates[-1].offset

    def finish(self, ending: bytes) -> np.ndarray:
        """All their bytes, and then these. It keeps no table, since only the collector frees a translation."""
        data = _aligned_zeros(self._length + len(ending))
        data[self._length :] = np.frombuffer(ending, np.uint8)
        self._read.clear()
        while self._placed:
            for table, offset, strides in self._placed.popitem()[1]:
                np.ndarray(table.shape, table.dtype, data, offset, strides)[...] = table
        return data

    def once(self, function: Callable[..., T], table: np.ndarray, *args: Hashable) -> T:
        """`function(table, *args)`, which is remembered for every view of the same entries."""
        if table.size < LONG_TABLE:
            return function(table, *args)
        owner = table
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        key = function.__qualname__, table.ctypes.data, table.shape, table.strides, table.dtype, args
        # Once an array has been freed, another may lie at its address.
        if key not in self._read or self._read[key][0]() is None:
            self._read[key] = weakref.ref(owner), function(table, *args)
        return self._read[key][1]


def _aligned_zeros(length: int) -> np.ndarray:
    room = np.zeros(length + LINE, np.uint8)
    return room[-room.ctypes.data % LINE :][:length]


def aligned(data: np.ndarray) -> np.ndarray:
    """These bytes, or a copy of them that starts on a line."""
    if not data.ctypes.data % LINE:
        return data
    copy = _aligned_zeros(data.size)
    copy[:] = data
    return copy
