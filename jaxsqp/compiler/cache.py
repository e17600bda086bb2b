"""Object code, from memory, from the folder of JAX's persistent cache, or else from LLVM."""

import contextlib
import hashlib
import os
import tempfile
import time
from pathlib import Path

import jax

from jaxsqp.compiler import machine, runtime


def compiled(text: str, rows_in_lanes: bool = False) -> tuple[bytes, bytes]:
    """The hash that names this text's code for this machine, and the code."""
    key = _digest("\n".join([*machine.host(), machine.version(), str(rows_in_lanes), text]).encode())
    path = _path(key)
    if code := runtime.code_of(key) or (path and _read(path)):
        return key, code
    began = time.perf_counter()
    code = machine.object_code(text, machine.host(), rows_in_lanes=rows_in_lanes)
    if path and time.perf_counter() - began >= _setting("jax_persistent_cache_min_compile_time_secs"):
        _write(path, code)
    return key, code


def _setting(name: str) -> float:
    return getattr(jax.config, name)


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


def _path(key: bytes) -> Path | None:
    folder = _setting("jax_enable_compilation_cache") and _setting("jax_compilation_cache_dir")
    return Path(str(folder), "jaxsqp", key.hex()) if folder and "://" not in str(folder) else None


def _read(path: Path) -> bytes | None:
    """A file holds its code's hash and then the code, so that a damaged one is never run."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return data[16:] if data[:16] == _digest(data[16:]) else None


def _write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_digest(code) + code)
        os.replace(file.name, path)
