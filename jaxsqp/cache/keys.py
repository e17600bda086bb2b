"""The key of a piece of work, and doing that work only if no process has done it yet."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

from jaxsqp.cache import environment, files, records
from jaxsqp.cache.digest import digest

T = TypeVar("T")

# The keys of the work that is under way, the outermost first.
_under_way = contextvars.ContextVar[tuple["Key", ...]]("under_way", default=())


class Key:
    """Its `name` is a digest of the parts, of the key within which the work is done, and of the environment."""

    def __init__(self, parts: tuple[Any, ...], within: "Key | None", uses_jax: bool = True) -> None:
        self._parts, self._within, self._settings = parts, within, environment.settings() if uses_jax else {}
        self.name = self._digest(afresh=False)
        self.is_unchanged, self.has_warned = True, False

    def _digest(self, afresh: bool) -> bytes:
        outer = None if self._within is None else self._within.name
        return digest((environment.SOURCE, environment.versions(), self._settings, outer, self._parts), afresh=afresh)

    def check(self) -> None:
        """Call this after tracing. A setting, or a global that a derivative rule reads, may have changed by then."""
        try:
            # A module that was imported meanwhile may have added settings.
            is_same = self._settings.items() <= environment.settings().items() and self._digest(True) == self.name
        except Exception:
            is_same = False
        self.is_unchanged &= is_same

    @property
    def describes_the_work(self) -> bool:
        return self.is_unchanged and (self._within is None or self._within.describes_the_work)


def key_of(*parts: Any, within: Key | None = None, uses_jax: bool = True) -> Key | None:
    """None if the cache is off, or if some part cannot be told by its contents from all that means something else.

    JAX's settings are part of it only if the work `uses_jax`.
    """
    if environment.SOURCE is None or files.folder() is None:
        return None
    try:
        return Key(parts, within, uses_jax)
    except Exception:  # Not only `Undigestible`: another version of a dependency may lack what is read from it.
        return None


def recall(key: Key | None, work: Callable[[], T]) -> T:
    """`work()`, or what it returned for this key in any process. Only plain data is kept, and never an exception."""
    if key is None:
        return work()
    if (data := files.read(key.name)) is not None:
        with contextlib.suppress(Exception):  # Pickle refuses in many ways.
            return records.decoded(data)
    token = _under_way.set((*_under_way.get(), key))
    try:
        result = work()
    finally:
        _under_way.reset(token)
    may_be_kept = key.describes_the_work and not key.has_warned
    if may_be_kept and (data := records.encoded(result, files.SHARE * files.MOST_BYTES)) is not None:
        files.write(key.name, data)
    return result


def keep_nothing() -> None:
    """The work that is under way has given a warning. It is not kept, so that the next process gives that too."""
    for key in _under_way.get():
        key.has_warned = True
