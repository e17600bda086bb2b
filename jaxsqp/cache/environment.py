"""What every key depends on: this package's source, the versions of those that it uses, and JAX's settings."""

import functools
import importlib.util
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import optax

from jaxsqp.cache.digest import hashed

# Settings that cannot change a computation, by a part of their names. All others count, those of later versions too.
_IRRELEVANT = (
    "_cache",
    "_color",
    "_guard",
    "_logging",
    "jax_debug_log_",
    "jax_default_device",
    "jax_dump_",
    "jax_log_",
    "jax_mtls_",
    "traceback",
)


def _source() -> bytes | None:
    """None if it cannot be read, as in a frozen application."""
    root = Path(__file__).parents[1]
    try:
        paths = sorted(path for path in root.rglob("*.*") if path.suffix in (".py", ".ll"))
        files = [hashed(path.relative_to(root).as_posix().encode(), b"\0", path.read_bytes()) for path in paths]
    except OSError:
        return None
    return hashed(*files) if Path(__file__) in paths else None


# Read during the import, since the files may be edited or upgraded while this process runs their old code.
SOURCE = _source()


@functools.cache
def versions() -> tuple[Any, ...]:
    """SciPy and pymetis order sparse matrices, and optax is part of one method. The others do no work on a solve."""
    imported = jax.__version__, jaxlib.__version__, np.__version__, optax.__version__
    return sys.version, *imported, _scipy_version(), _pymetis_version()


def _scipy_version() -> bytes:
    """The file that states it. Importing SciPy, or parsing its metadata, takes longer than reading a cached solver."""
    package: Any = importlib.util.find_spec("scipy")
    return Path(package.origin).with_name("version.py").read_bytes()


def _pymetis_version() -> tuple[str, ...] | None:
    """The name of the folder of its metadata, which holds the version. None if it is not installed."""
    package = importlib.util.find_spec("pymetis")
    if package is None or package.origin is None:
        return None
    return tuple(sorted(path.name for path in Path(package.origin).parents[1].glob("[Pp]y[Mm]etis-*")))


def settings() -> dict[str, Any]:
    """Those in force on this thread."""
    return {name: value for name, value in sorted(jax.config.values.items()) if _is_relevant(name)}


@functools.cache
def _is_relevant(name: str) -> bool:
    return not any(part in name for part in _IRRELEVANT)
