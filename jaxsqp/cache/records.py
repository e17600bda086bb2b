"""Plain data as bytes: Python's literals and containers, NumPy's arrays, and this package's own records.

The format is pickle's, but no other class or function can be named in it. So reading it imports and runs nothing.
"""

import dataclasses
import enum
import io
import math
import pickle
import sys
from typing import Any

import numpy as np


def encoded(value: Any, most: float = math.inf) -> bytes | None:
    """None if it is not plain data, or would take more than so many bytes."""
    file = _Bounded(most)
    try:
        _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)
    except pickle.PicklingError:
        return None
    return file.getvalue()


def decoded(data: bytes) -> Any:
    """Raises if the bytes did not come from `encoded`."""
    return _Unpickler(io.BytesIO(data)).load()


def _dtype(name: str) -> np.dtype:
    return np.dtype(name)


def _array(dtype: np.dtype, shape: tuple[int, ...], data: bytes, is_scalar: bool) -> Any:
    array = np.frombuffer(data, dtype).reshape(shape).copy()
    return array[()] if is_scalar else array


def _may_name(value: Any) -> bool:
    if value is _dtype or value is _array:
        return True
    if not (isinstance(value, type) and value.__module__.startswith("jaxsqp.")):
        return False
    return issubclass(value, tuple | enum.Enum) or dataclasses.is_dataclass(value) or hasattr(value, "digested")


class _Bounded(io.BytesIO):
    """It refuses before it copies, since a large solver's constants take gigabytes."""

    def __init__(self, most: float) -> None:
        super().__init__()
        self._most = most

    def write(self, data: Any) -> int:
        if self.tell() + len(data) > self._most:
            raise pickle.PicklingError("The record is too large.")
        return super().write(data)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """It sees everything but Python's literals and containers."""
        if isinstance(value, np.dtype) and value.kind in "biufc" and value.isnative:
            return _dtype, (value.name,)
        if type(value) is np.ndarray or isinstance(value, np.generic):
            return _array, (value.dtype, value.shape, value.tobytes(), isinstance(value, np.generic))
        if not (_may_name(value) or _may_name(type(value))):
            raise pickle.PicklingError(f"An object of type {type(value).__name__} is not plain data.")
        return (type(value), (value.value,)) if isinstance(value, enum.Enum) else NotImplemented


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = vars(sys.modules[module]).get(name) if module in sys.modules else None
        if not _may_name(found):
            raise pickle.UnpicklingError(f"{module}.{name} is not a record of this package.")
        return found
