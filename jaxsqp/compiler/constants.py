"""The long constants of one program, each stored once; and what has been read from them.

A sparse solver uses each of its index tables dozens of times, and a table may have millions of entries.
"""

import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

# Each constant starts on a line of the CPU's cache.
LINE = 64
# To read a table of fewer entries again takes less time than to look it up.
LONG_TABLE = 2**12


class Constants:
    """Its `data` begin with a line of zeros, where `lowering.py` may put the address at which the code finds them."""

    def __init__(self) -> None:
        self.data = bytearray(LINE)
        self._offsets: dict[Hashable, list[int]] = {}
        self._read: dict[Hashable, tuple[weakref.ref[np.ndarray], Any]] = {}

    def offset_of(self, table: np.ndarray, strides: tuple[int, ...], size: int) -> int:
        """Where it is in `data`, as so many entries with these strides. It is added if it is new."""
        return self.once(self._offset_of, table, strides, size)

    def _offset_of(self, table: np.ndarray, strides: tuple[int, ...], size: int) -> int:
        flat = np.zeros(size, table.dtype)
        np.ndarray(table.shape, table.dtype, flat, strides=[stride * table.itemsize for stride in strides])[...] = table
        content = flat.view(np.uint8).data
        candidates = self._offsets.setdefault((flat.dtype, flat.size, zlib.crc32(content)), [])
        for offset in candidates:
            if self.data.startswith(content, offset):
                return offset
        candidates.append(len(self.data))
        self.data += content
        self.data += bytes(-flat.nbytes % LINE)
        return candidates[-1]

    def finish(self, ending: bytes) -> bytes:
        """All the data, and then these. Nothing is kept, since the intermediate form is freed only by the collector."""
        self.data += ending
        data, self.data, self._read = bytes(self.data), bytearray(), {}
        return data

    def once(self, function: Callable[..., T], table: np.ndarray, *args: Hashable) -> T:
        """`function(table, *args)`, which is remembered for every view of the same entries. They must not change."""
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


def aligned(data: bytes) -> np.ndarray:
    """A copy that starts on a line."""
    room = np.empty(len(data) + LINE, np.uint8)
    copy = room[-room.ctypes.data % LINE :][: len(data)]
    copy[:] = np.frombuffer(data, np.uint8)
    return copy
