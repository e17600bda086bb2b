"""The names of a file's variables, constraints and objectives, from the .col and .row files beside it."""

import functools
from pathlib import Path

from jaxsqp.ampl.header import Header


class Names:
    """Without such a file, or with one of another model's length, a name is a letter and the number in the .nl file."""

    def __init__(self, path: Path, header: Header) -> None:
        self._stub = str(path.with_suffix("") if path.suffix.lower() == ".nl" else path)
        self._header = header

    def variable(self, index: int) -> str:
        return _printable(self._columns[index]) if self._columns else f"v{index}"

    def constraint(self, index: int) -> str:
        return _printable(self._rows[index]) if self._rows else f"c{index}"

    def objective(self, index: int) -> str:
        row = self._header.n_constraints + self._header.n_logical + index
        return _printable(self._rows[row]) if row < len(self._rows) else f"o{index}"

    @functools.cached_property
    def _columns(self) -> list[str]:
        return self._read(".col", self._header.n_variables)

    @functools.cached_property
    def _rows(self) -> list[str]:
        constraints = self._header.n_constraints + self._header.n_logical
        return self._read(".row", constraints + self._header.n_objectives, constraints)

    def _read(self, extension: str, *lengths: int) -> list[str]:
        path = Path(self._stub + extension)
        try:
            text = path.read_text(encoding="utf-8-sig", errors="replace") if path.is_file() else ""
        except OSError:
            return []
        names = list(filter(None, map(str.strip, text.split("\n"))))
        return names if len(names) in lengths else []


def _printable(name: str) -> str:
    """A name must not steer a terminal, or break a line of the .sol file."""
    return name if name.isprintable() else ascii(name)
