"""The cache's folder, with a file for each entry. Whatever goes wrong with it costs only time."""

import contextlib
import os
import re
import stat
import sys
import tempfile
from pathlib import Path

import jax

from jaxsqp.cache.digest import hashed

MOST_BYTES = 2**30
# The folder is measured when a process first writes to it, and again whenever it has written this share of the limit.
# That much room is made each time, and no entry is larger.
SHARE = 1 / 8
# A file takes up whole blocks of the disk, usually of this size.
BLOCK = 4096

_SUFFIX = ".jaxsqp"
# An entry, or one that is being written. The folder may hold the user's own files too, which are never touched.
_OURS = re.compile(r"[0-9a-f]{64}(-\w+)?\.jaxsqp")
_HASH_LENGTH = len(hashed())

# For each folder, the bytes that this process may write before it measures the folder again.
_room: dict[Path, int] = {}


def folder() -> Path | None:
    """None if the cache is off."""
    try:
        if (given := os.environ.get("JAXSQP_CACHE")) is not None:
            return Path(given).expanduser() if given else None
        if not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
            return None
        of_jax = str(jax.config.jax_compilation_cache_dir or "")  # type: ignore[attr-defined]
        return (Path(of_jax) if of_jax and "://" not in of_jax else _users_folder()) / "jaxsqp"
    except RuntimeError:  # The user has no home.
        return None


def _users_folder() -> Path:
    given = Path(os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", ""))
    if given.is_absolute():
        return given
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def read(name: bytes) -> bytes | None:
    """A file holds a hash of its name and its data, and then the data. So a damaged or renamed one is never used."""
    if (place := folder()) is None:
        return None
    path = place / f"{name.hex()}{_SUFFIX}"
    try:
        if not _is_private(path.lstat()):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):  # It may have been replaced since.
                return None
            expected, data = file.read(_HASH_LENGTH), file.read()
    except OSError:
        return None
    if expected != hashed(name, data):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries that were used longest ago go first.
    return data


def _is_private(status: os.stat_result) -> bool:
    """Whether it is a plain file that no other user can have written. It holds code that will be run."""
    if not stat.S_ISREG(status.st_mode):
        return False
    return os.name == "nt" or (status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def write(name: bytes, data: bytes) -> None:
    """The file gets its name only when it is complete, so another process sees all of it or none."""
    size = _in_blocks(_HASH_LENGTH + len(data))
    if (place := folder()) is None or size > SHARE * MOST_BYTES:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _room.get(place, 0) < size:
            _shrink(place, int((1 - SHARE) * MOST_BYTES))
            _room[place] = int(SHARE * MOST_BYTES)
        _room[place] -= size
        descriptor, unfinished = tempfile.mkstemp(_SUFFIX, f"{name.hex()}-", place)  # Only its owner may read it.
        try:
            with open(descriptor, "wb") as file:
                file.writelines([hashed(name, data), data])
            os.replace(unfinished, place / f"{name.hex()}{_SUFFIX}")
        except BaseException:
            os.unlink(unfinished)
            raise


def _in_blocks(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _shrink(place: Path, limit: int) -> None:
    """Keep the entries that were used last, up to so many bytes. Another process may be deleting some too."""
    found = []
    with os.scandir(place) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):
                if _OURS.fullmatch(entry.name):
                    found.append((entry.stat(follow_symlinks=False), entry.path))
    total = 0
    for status, path in sorted(found, key=lambda each: each[0].st_mtime_ns, reverse=True):
        total += _in_blocks(status.st_size)
        if total > limit:
            with contextlib.suppress(OSError):
                os.unlink(path)
