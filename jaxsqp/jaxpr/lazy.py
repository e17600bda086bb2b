"""A jaxpr that is not traced until something looks inside it. A solve that is in the cache has one as its body."""

from collections.abc import Sequence
from typing import Any


class Lazy:
    """It has no effect, holds no collective and no other solve, and calls Python only for its deferred calls.

    Like a closed jaxpr it has `jaxpr` and `consts`, so the walker takes it. Reading those traces it.

    Attributes:
        key: its key in the cache, or None.
        x64: the setting under which it is traced.
    """

    key: Any
    x64: bool
    effects: frozenset[Any] = frozenset()
    out_avals: Sequence[Any]

    def trace(self) -> Any:
        """The jaxpr, which is the same object every time."""
        raise NotImplementedError

    @property
    def jaxpr(self) -> Any:
        return self.trace().jaxpr

    @property
    def consts(self) -> Sequence[Any]:
        return self.trace().consts

    def work(self, *, repeats: bool) -> int:
        """`work.work` of the jaxpr, without tracing it."""
        raise NotImplementedError


def traced(value: Any) -> Any:
    """The jaxpr of a `Lazy`, and any other value as it is."""
    return value.trace() if isinstance(value, Lazy) else value
