"""The runs of a sweep, kept in one file of JSON lines a solver so that a sweep can resume."""

import contextlib
import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

NOT_ACCEPTED = "not accepted"


class Key(NamedTuple):
    """One run. Start 0 is the published one, which no seed changes: its seed is always 0.

    Unless the problem is restated: `kind` is then one of `restate.KINDS`, and the seed is the restatement's.
    """

    solver: str
    problem: str
    start: int
    seed: int
    kind: str = ""


@dataclass
class Record:
    """What the solver claimed, and what the judge found."""

    status: str
    claimed: bool = False
    solved: bool = False
    false_success: bool = False
    n_grad: int = 0
    objective: float = math.nan
    violation: float = math.nan
    kkt: float = math.nan
    seconds: float = math.nan  # A problem's first run includes its compilation.


class Store:
    """The records in a folder. A later line for a run replaces an earlier one."""

    def __init__(self, folder: Path, solvers: list[str]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.paths = {solver: folder / f"{solver}.jsonl" for solver in solvers}
        self.records: dict[Key, Record] = {}
        for path in filter(Path.exists, self.paths.values()):
            for line in path.read_text().splitlines():
                # An interrupted write leaves half a line; that run is simply done again.
                with contextlib.suppress(json.JSONDecodeError):
                    fields = json.loads(line)
                    key = Key(*(fields.pop(name) for name in Key._fields if name in fields))
                    self.records[key] = Record(**fields)

    def add(self, key: Key, record: Record) -> None:
        self.records[key] = record
        with self.paths[key.solver].open("a") as file:
            file.write(json.dumps(key._asdict() | asdict(record)) + "\n")

    def forget(self, keys: list[Key]) -> None:
        """Drop these runs from the files too, so that an interrupted redo never mixes old with new."""
        for key in keys:
            self.records.pop(key, None)
        for solver in {key.solver for key in keys}:
            kept = [key._asdict() | asdict(record) for key, record in self.records.items() if key.solver == solver]
            self.paths[solver].write_text("".join(json.dumps(fields) + "\n" for fields in kept))
