"""Noticing that a function does more than return a value, before tracing would hide that.

A traced function runs once, so its counter would stop and its log would fill with tracers. The objects that the
function can reach are therefore compared before and after one ordinary call, and standard output is watched during it.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import operator
import sys
import threading
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

# Limits on the search, which keep it short beside a solve.
MOST_OBJECTS = 1000
MOST_ITEMS = 64
# Arrays are copied up to this many bytes in all, and after that only the small ones.
MOST_BYTES, SMALL_ARRAY = 2**21, 2**12

# Their objects hold no state of the user's, or change by themselves.
_LIBRARIES = {"builtins", "jax", "jaxlib", "jaxsqp", "numpy", "scipy", "logging", "matplotlib", "IPython", "ipykernel"}
_CONTAINERS = (list, tuple, set, dict, collections.deque)
_ATOMS = {int, float, complex, bool, str, bytes, type(None), types.ModuleType, np.float64}


@dataclasses.dataclass
class Seen:
    """`effect` says what a call did besides returning a value, if anything."""

    effect: str | None = None


@contextlib.contextmanager
def watch(fun: Callable[..., Any], args: tuple[Any, ...]) -> Iterator[Seen]:
    """Call `fun` inside this context. Afterwards its value has the answer."""
    seen, before, output = Seen(), _snapshots(fun, args), _Output(sys.stdout)
    if sys.stdout is not None:
        sys.stdout = output
    try:
        yield seen
    finally:
        output.is_watched = False
        # Other threads may have put theirs on top, and whichever ends last removes them all.
        while isinstance(sys.stdout, _Output) and not sys.stdout.is_watched:
            sys.stdout = sys.stdout.stream
    if output.was_written:
        seen.effect = "it prints"
    elif not all(snapshot.is_current() for snapshot in before):
        seen.effect = "it has side effects"


class _Output:
    """Passes everything on to a stream, and notes whether this thread writes."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.thread = stream, threading.get_ident()
        self.is_watched, self.was_written = True, False

    def write(self, text: str) -> int:
        self.was_written |= threading.get_ident() == self.thread
        return self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


class _Snapshot(NamedTuple):
    """What `read` gave at first. It keeps those objects alive, so that a new one cannot pass for an old one."""

    read: Callable[[], Any]
    contents: Any

    def is_current(self) -> bool:
        now = self.read()
        if isinstance(now, bytes):
            return now == self.contents
        return len(now) == len(self.contents) and all(map(operator.is_, now, self.contents))


def _snapshots(fun: Callable[..., Any], args: tuple[Any, ...]) -> list[_Snapshot]:
    """Those of the objects that can be reached, nearest first."""
    waiting, found = collections.deque([fun, *args]), list[_Snapshot]()
    visited, n_bytes = dict[int, Any](), 0
    # The packages of the objects that were given are the user's, even if they are installed.
    packages = set(map(_package, _given(fun, *args)))
    while waiting and len(visited) < MOST_OBJECTS:
        item = waiting.popleft()
        if type(item) in _ATOMS or id(item) in visited:
            continue
        visited[id(item)] = item
        if _is_proxy(item):
            continue
        if isinstance(item, np.ndarray):
            if item.nbytes <= max(SMALL_ARRAY, MOST_BYTES - n_bytes):
                n_bytes += item.nbytes
                found.append(_Snapshot(item.tobytes, item.tobytes()))
        elif isinstance(item, types.MethodType | functools.partial):
            waiting += _given(item)
        elif isinstance(item, _CONTAINERS):
            found += _snapshot(_length, item), _snapshot(_latest, item)
            waiting += found[-1].contents
        elif _package(item) not in _LIBRARIES:
            found.append(_snapshot(_attributes, item))
            waiting += found[-1].contents
            if _package(item) in packages or not _is_installed(_module(item)):
                for namespace in _namespaces(item):
                    if id(namespace) not in visited:
                        visited[id(namespace)] = namespace
                        found.append(_snapshot(_members, namespace))
                        waiting += found[-1].contents
    return found


def _snapshot(read: Callable[[Any], Any], item: Any) -> _Snapshot:
    return _Snapshot(functools.partial(read, item), read(item))


def _given(*items: Any) -> Iterator[Any]:
    """The items, with methods and partial functions taken apart."""
    for item in items:
        if isinstance(item, types.MethodType):
            yield from _given(item.__func__, item.__self__)
        elif isinstance(item, functools.partial):
            yield from _given(item.func, *item.args, *item.keywords.values())
        else:
            yield item


def _is_proxy(item: Any) -> bool:
    """Whether merely looking at it would run code, as for a lazy object. Any global is met, used or not."""
    kind = type(item)
    return kind in weakref.ProxyTypes or any("__class__" in vars(owner) for owner in kind.__mro__[:-1])


def _module(item: Any) -> str:
    return str((item if isinstance(item, type | types.FunctionType) else type(item)).__module__)


def _package(item: Any) -> str:
    return _module(item).partition(".")[0]


def _is_installed(module: str) -> bool:
    path = str(getattr(sys.modules.get(module), "__file__", ""))
    return module.partition(".")[0] in sys.stdlib_module_names or "site-packages" in path or "dist-packages" in path


def _length(container: Any) -> bytes:
    return len(container).to_bytes(8)


def _latest(container: Any) -> list[Any]:
    items = dict.values(container) if isinstance(container, dict) else container
    return list(itertools.islice(items if isinstance(items, set) else reversed(items), MOST_ITEMS))


def _attributes(item: Any) -> list[Any]:
    """What the object itself holds. For a function, that includes its closure and its defaults."""
    if isinstance(item, type):
        return []
    held = list(itertools.islice(getattr(item, "__dict__", {}).values(), MOST_ITEMS))
    if isinstance(item, types.FunctionType):
        for cell in item.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell is still empty.
                held.append(cell.cell_contents)
        return [*held, item.__defaults__, item.__kwdefaults__]
    owners = (owner for owner in type(item).__mro__ if "__slots__" in vars(owner))
    slots = (name for owner in owners for name, each in vars(owner).items() if type(each) is types.MemberDescriptorType)
    return [*held, *(getattr(item, name, None) for name in slots)]


def _namespaces(item: Any) -> list[Any]:
    """Where the object's code finds names: a function's globals, or else its classes."""
    if isinstance(item, types.FunctionType):
        return [item.__globals__]
    classes = (item if isinstance(item, type) else type(item)).__mro__
    return [each for each in classes if _package(each) not in _LIBRARIES]


def _members(namespace: Any) -> list[Any]:
    """Without those that Python adds by itself, such as a module's `__warningregistry__`."""
    members = dict(vars(namespace) if isinstance(namespace, type) else namespace)
    return [value for name, value in members.items() if name == "__call__" or not name.startswith("__")]
