"""Reading what CasADi gives out only in a function's serialised form, such as the grid of an interpolant."""

from typing import Any

import numpy as np

from jaxsqp.casadi.builder import refusal

# A serialised number is a letter for its type and then its bytes. A vector is "V", its length and its entries.
_TYPES = {b"J": "<i8", b"d": "<f8"}
_NUMBER_BYTES = 9


class Fields:
    """The fields of a serialised function, by the names that they have in its debugging form."""

    def __init__(self, function: Any, what: str) -> None:
        # Each byte is written as two letters from "a" on, with its low four bits first.
        letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._data, self._what = (letters[::2] | letters[1::2] << 4).tobytes(), what

    def __getitem__(self, name: str) -> np.ndarray:
        label = len(name).to_bytes(4, "little") + name.encode()
        if (start := self._data.rfind(label)) < 0:
            raise refusal(f"{self._what}, whose serialised form lacks {name}", "Try another version of CasADi.")
        start += len(label)
        if self._data[start : start + 1] != b"V":
            return self._numbers(start, 1)
        return self._numbers(start + 1 + _NUMBER_BYTES, self._numbers(start + 1, 1)[0])

    def _numbers(self, start: int, count: int) -> np.ndarray:
        entry = [("type", "S1"), ("value", _TYPES[self._data[start : start + 1]] if count else "<f8")]
        return np.frombuffer(self._data, entry, count, start)["value"].copy()
