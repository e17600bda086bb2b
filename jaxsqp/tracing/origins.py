"""Which Python function wrote an equation. Exported C names its pieces after these.

How an equation holds its scopes and its traceback is no stable interface. Where JAX differs, it has no origin.
"""

import functools
import inspect
import os
import sys
from types import CodeType
from typing import Any, NamedTuple

import jax
from jax.extend import source_info_util

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# What is written in these, or at the top of the package, is a tool of any stage.
_TOOLS = (
    os.path.dirname(jax.__file__) + os.sep,
    os.path.dirname(os.__file__) + os.sep + "contextlib.py",
    *(os.path.join(_PACKAGE, name) for name in ("tracing", "jaxpr", "execution", "compiler")),
    *(os.path.join(_PACKAGE, "linalg", name) for name in ("matrices.py", "sparse.py")),
    os.path.join(_PACKAGE, "frontend", "trees.py"),
)
_SEPARATOR = ": "


class Origin(NamedTuple):
    """A function or a method, and its file. One of this package has its path from "jaxsqp", and any other its name."""

    file: str
    function: str

    def __str__(self) -> str:
        return self.file + _SEPARATOR + self.function

    @property
    def summary(self) -> str:
        """The first paragraph of its docstring, if it is one of this package's and has that."""
        is_ours = self.file.startswith("jaxsqp/")
        found: Any = sys.modules.get(self.file.removesuffix(".py").replace("/", ".")) if is_ours else None
        for name in self.function.split("."):
            found = found and inspect.getattr_static(found, name, None)
        return " ".join(((found and found.__doc__) or "").split("\n\n")[0].split())


@functools.cache
def _shortened(file: str) -> str | None:
    if file.startswith(_TOOLS) or os.path.dirname(file) + os.sep == _PACKAGE:
        return None
    if file.startswith(_PACKAGE):
        return "jaxsqp/" + file.removeprefix(_PACKAGE).replace(os.sep, "/")
    return os.path.basename(file)


def _origin(file: str, qualified_name: str) -> Origin:
    """One of this package's nested functions counts as part of the function that holds it."""
    names = qualified_name.split(".<locals>.")
    return Origin(file, names[0] if file.startswith("jaxsqp/") else names[-1])


def _origin_of_code(code: CodeType) -> Origin | None:
    file = _shortened(code.co_filename)
    return None if file is None else _origin(file, code.co_qualname)


@functools.lru_cache(maxsize=4096)
def _source_info(file: str, qualified_name: str) -> Any:
    scope = source_info_util.new_name_stack(str(_origin(file, qualified_name)))
    return source_info_util.new_source_info().replace(name_stack=scope)


def caller() -> Any:
    """The `source_info` for an equation that is written now. It is far cheaper than JAX's, which holds a traceback."""
    frame: Any = sys._getframe(1)
    while frame is not None:
        if (file := _shortened(frame.f_code.co_filename)) is not None:
            return _source_info(file, frame.f_code.co_qualname)
        frame = frame.f_back
    return source_info_util.new_source_info()


def origin_of(equation: Any) -> Origin | None:
    """From what `caller` gave it, or else from JAX's traceback."""
    scopes, traceback = getattr(equation.source_info.name_stack, "stack", ()), equation.source_info.traceback
    file, separator, function = getattr(scopes[-1] if scopes else None, "name", "").partition(_SEPARATOR)
    if separator:
        return Origin(file, function)
    running = traceback.raw_frames()[0] if hasattr(traceback, "raw_frames") else ()
    return next(filter(None, map(_origin_of_code, running)), None)
