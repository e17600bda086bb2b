"""The records of an .nl file, in text or in binary, and the place of each for a message.

Both forms hold the same records: a letter and its fields, a count, or an index and a value.
"""

import functools
import itertools
import operator
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

# The fields that follow each letter, in the codes of `struct`, and "w" for a word. These begin segments.
SEGMENTS = {"C": "i", "O": "ii", "V": "iii", "L": "i", "F": "iiiw", "S": "iiw", "J": "ii", "G": "ii"}
SEGMENTS |= {"x": "i", "d": "i", "k": "i", "K": "i", "r": "", "b": ""}
# The terms of an expression: an operator, a variable, and a number that is real, short or long.
TERMS = {"o": "i", "v": "i", "n": "d", "s": "h", "l": "l"}
# The limits of a variable or a constraint: both, upper, lower, none, equal, and a complementarity.
LIMITS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d", "5": "ii"}

# The most characters of a file that a message quotes.
MOST_QUOTED = 40
_A_TERM = "a term of an expression"
_COMMENT = re.compile(rb"#[^\r\n]*")

Record = tuple[Any, ...]


class Source(Protocol):
    """Each method that reads raises ValueError unless it finds what is `expected`, a phrase for the message."""

    terms: Iterator[Record]  # Reads one record of `TERMS` at each turn.

    def record(self, kinds: dict[str, str], expected: str) -> Record:
        """A letter of `kinds`, and its fields."""

    def count(self, expected: str) -> int:
        """An integer on its own."""

    def entry(self, kind: str, expected: str) -> tuple[int, float]:
        """An index and a value, whose `kind` is "d" for a real or "i" for an integer."""

    def has_ended(self) -> bool:
        """Whether no record is left."""

    def room(self) -> int:
        """A bound on the number of records that are left."""

    def mark(self) -> int:
        """Stands for the place of the last record."""

    def error(self, cause: str, mark: int | None = None) -> ValueError:
        """An error that names the file and the place, which by default is that of the last record."""


def quoted(text: bytes) -> str:
    """Safe to print, whatever the file holds."""
    return ascii(text[:MOST_QUOTED].decode("latin-1")) + "..." * (len(text) > MOST_QUOTED)


# In text, the short and long numbers of an expression are spelled like any other.
_FROM_TEXT: dict[str, Any] = {"i": int, "d": float, "h": float, "l": float, "w": bytes}


class Text:
    """A record on each line. Comments, blank lines and the kind of line end make no difference."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._data = path, data
        # The empty line stands for the end, and is no valid record.
        self._lines = [*filter(None, _stripped_lines(data)), b""]
        self._unread = iter(self._lines)
        self.line = self._unread.__next__
        # Most lines of an expression occur many times.
        self.terms: Iterator[Record] = map(
            functools.cache(functools.partial(self._parsed, TERMS, _A_TERM)), self._unread
        )

    def record(self, kinds: dict[str, str], expected: str) -> Record:
        return self._parsed(kinds, expected, self.line())

    def _parsed(self, kinds: dict[str, str], expected: str, line: bytes) -> Record:
        try:
            letter = chr(line[0])
            fields = zip(kinds[letter], line[1:].split(), strict=True)
            return letter, *[_FROM_TEXT[kind](word) for kind, word in fields]
        except (LookupError, ValueError):
            raise self.unexpected(line, expected) from None

    def count(self, expected: str) -> int:
        line = self.line()
        try:
            return int(line)
        except ValueError:
            raise self.unexpected(line, expected) from None

    def entry(self, kind: str, expected: str) -> tuple[int, float]:
        line = self.line()
        try:
            index, value = line.split()
            return int(index), float(value)
        except ValueError:
            raise self.unexpected(line, expected) from None

    def has_ended(self) -> bool:
        return not self.room()

    def room(self) -> int:
        return operator.length_hint(self._unread) - 1

    def mark(self) -> int:
        return len(self._lines) - operator.length_hint(self._unread) - 1

    def error(self, cause: str, mark: int | None = None) -> ValueError:
        numbers = [number for number, line in enumerate(_stripped_lines(self._data), 1) if line] or [1]
        number = numbers[min(self.mark() if mark is None else mark, len(numbers) - 1)]
        return ValueError(f"{self._path}, line {number}: {cause}")

    def unexpected(self, line: bytes, expected: str) -> ValueError:
        if line:
            return self.error(f"expected {expected}, but found {quoted(line)}.")
        return self.error(f"the file ends here, before {expected}. It is truncated, so write it again.")

    def check_last_line(self) -> None:
        """A number that is cut short is still a number. Only what follows it shows that it is whole."""
        last = self._data[max(self._data.rfind(b"\n"), self._data.rfind(b"\r")) + 1 :]
        if last[-1:].strip() and b"#" not in last:
            raise self.error("the last line has no line end, so the file may be truncated. If it is whole, add one.")


def _stripped_lines(data: bytes) -> "map[bytes]":
    return map(bytes.strip, _COMMENT.sub(b" ", data).splitlines())


class Binary:
    """Packed records from the byte `start`, in the byte `order` of `struct`. An operator's code is of `opcode_kind`."""

    def __init__(self, path: Path, data: bytes, start: int, order: str, opcode_kind: str) -> None:
        self._path, self._data = path, data
        self._last = self._next = start
        self._end = len(data.rstrip())
        fields = SEGMENTS | TERMS | LIMITS | {"o": opcode_kind}
        # A word is its length and then its bytes.
        self._records = {letter: struct.Struct(order + kinds.replace("w", "i")) for letter, kinds in fields.items()}
        self._entries = {kind: struct.Struct(f"{order}i{kind}") for kind in "id"}
        self._count = struct.Struct(f"{order}i")
        self.terms: Iterator[Record] = map(self.record, itertools.repeat(TERMS), itertools.repeat(_A_TERM))

    def record(self, kinds: dict[str, str], expected: str) -> Record:
        start = self._last = self._next
        if start >= len(self._data):
            raise self._truncated(expected)
        letter = chr(self._data[start])
        if letter not in kinds:
            raise self.error(f"expected {expected}, but found the byte {quoted(self._data[start : start + 1])}.")
        fields = self._unpack(self._records[letter], start + 1, expected)
        if kinds[letter].endswith("w"):
            return letter, *fields[:-1], self._word(fields[-1], expected)
        return letter, *fields

    def count(self, expected: str) -> int:
        self._last = self._next
        return self._unpack(self._count, self._next, expected)[0]

    def entry(self, kind: str, expected: str) -> tuple[int, float]:
        self._last = self._next
        return self._unpack(self._entries[kind], self._next, expected)

    def has_ended(self) -> bool:
        return self._next >= self._end

    def room(self) -> int:
        return len(self._data) - self._next

    def mark(self) -> int:
        return self._last

    def error(self, cause: str, mark: int | None = None) -> ValueError:
        return ValueError(f"{self._path}, byte {self._last if mark is None else mark}: {cause}")

    def _unpack(self, layout: struct.Struct, start: int, expected: str) -> Any:
        self._next = start + layout.size
        if self._next > len(self._data):
            raise self._truncated(expected)
        return layout.unpack_from(self._data, start)

    def _word(self, length: int, expected: str) -> bytes:
        if not 0 <= length <= self.room():
            raise self._truncated(expected)
        self._next += length
        return self._data[self._next - length : self._next]

    def _truncated(self, expected: str) -> ValueError:
        return self.error(f"the file ends here, in {expected}. It is truncated, so write it again.")
