"""Each part's results, in a folder of its own. They are pickled, so read only a folder that you wrote."""

import contextlib
import fcntl
import pickle
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple


class NotMeasured(Exception):
    """A part has not run to its end. The argument is its name."""


class Finished(NamedTuple):
    """What a part returned, and the machine and versions that it ran with."""

    value: Any
    environment: str


def _save(path: Path, value: Any) -> None:
    """Through a second file, so that an interrupted write leaves the old one whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".new").write_bytes(pickle.dumps(value))
    path.with_suffix(".new").replace(path)


class Job:
    """A part while it runs. `data` is the folder of data files, and `baseline` an older checkout, if given."""

    def __init__(self, folder: Path, data: Path | None, baseline: Path | None = None) -> None:
        self.baseline = baseline
        self.folder, self.data, self.path = folder, data, folder / "steps.pickle"
        self.steps: dict[Any, Any] = pickle.loads(self.path.read_bytes()) if self.path.exists() else {}

    def once(self, key: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        """The value of the call, which is kept under `key`, so that a part resumes after its last finished step."""
        if key not in self.steps:
            self.steps[key] = function(*arguments)
            _save(self.path, self.steps)
        return self.steps[key]


class Results:
    """The parts under a folder of results. `results[name]` is what that part returned."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def folder(self, name: str) -> Path:
        return self.root / "manual" / name

    def _path(self, name: str) -> Path:
        return self.folder(name) / "result.pickle"

    def __contains__(self, name: str) -> bool:
        return self._path(name).exists()

    def __getitem__(self, name: str) -> Any:
        return self.finished(name).value

    def finished(self, name: str) -> Finished:
        if name not in self:
            raise NotMeasured(name)
        return pickle.loads(self._path(name).read_bytes())

    def finish(self, name: str, value: Any, environment: str) -> None:
        _save(self._path(name), Finished(value, environment))

    def forget(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self.folder(name))

    @contextlib.contextmanager
    def claim(self, name: str) -> Iterator[bool]:
        """Whether this process has the part to itself, until the block ends."""
        path = self.folder(name).with_suffix(".lock")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                free = True
            except BlockingIOError:
                free = False
            yield free
