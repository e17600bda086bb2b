"""Running machine code from XLA, and freeing it.

XLA never forgets a handler, so one, `handler.ll`, serves all programs. Its first operand is a *package*: a program's
hash and its `linking.bundle`. The handler finds the loaded code by that hash, or has Python load it. So an executable
holds all that it needs, in JAX's persistent cache too, and code can be unloaded whenever no call is inside it.
"""

import contextlib
import ctypes
import functools
import itertools
import re
import string
import struct
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxsqp.compiler import linking, machine, signals
from jaxsqp.compiler.ir import BackendFailure, Unsupported
from jaxsqp.compiler.rules.readings import CLOCK, INTERRUPTED

TARGET = "jaxsqp_native"
# The foreign call with which a solve that XLA runs reads the clock and Ctrl-C.
READINGS_TARGET = "jaxsqp_readings"
BUCKETS = 1024
# The variable in `handler.ll` from which procedures take their threads.
IDLE_CORES = "jaxsqp_idle_cores"
# The oldest and the newest version of XLA's foreign function interface against which `handler.ll` has been checked.
OLDEST_INTERFACE, NEWEST_INTERFACE = (0, 3), (0, 6)
# The hash, the number of the callbacks' owner, and the length of the code that follows.
_HEADER = struct.Struct("16sQQ")


class _Slot(ctypes.Structure):
    """One program in the handler's hash table. Slots are never removed, so a search needs no lock."""

    _fields_ = (
        ("key", ctypes.c_uint8 * 16),
        ("next", ctypes.c_void_p),
        ("code", ctypes.c_void_p),
        ("calls", ctypes.c_int64),
    )


class Package:
    """A program's first operand. The code stays loaded, and the callbacks can be called, for as long as this lives.

    A callback gets the address of the scratch memory. `constants` are the program's, if XLA has only their address.
    """

    _numbers = itertools.count(1)

    def __init__(self, key: bytes, code: bytes, callbacks: Sequence[Callable[[int], None]]) -> None:
        self.key, self.code, self.callbacks = key, code, callbacks
        self.constants: Any = None
        self.number = next(self._numbers) if callbacks else 0
        _loader().adopt(self)

    def __call__(self) -> None:
        """JAX keeps an object alive through every call of an executable only if it takes it for a callback."""

    def link_all(self) -> None:
        """Compile its rare stages now."""
        _loader().load(self.key, self.code).link_all()

    def tobytes(self) -> bytes:
        return _HEADER.pack(self.key, self.number, len(self.code)) + self.code


def code_of(key: bytes) -> bytes | None:
    """The bundle of a program that is still in use."""
    return next((package.code for package in _loader().packages() if package.key == key), None)


def loaded_programs() -> int:
    return len(_loader().loaded)


class _Loader:
    def __init__(self) -> None:
        machine.SYMBOLS.update(signals.symbols())
        names = "handler", "readings_handler", "publish", "python", "buckets", "system_clock", CLOCK, INTERRUPTED
        self.handler = machine.Loaded(machine.object_code(handler_text(), machine.host()), *names, "advise", IDLE_CORES)
        if sys.platform == "linux":
            madvise = ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p)
            ctypes.c_void_p.from_address(self.handler.addresses["advise"]).value = madvise.value
        self.lock = threading.Lock()
        self.slots: dict[bytes, _Slot] = {}
        self.loaded: dict[bytes, linking.Linked] = {}
        self._packages: dict[int, weakref.ref[Package]] = {}
        self._with_callbacks = weakref.WeakValueDictionary[int, Package]()
        self._messages = threading.local()
        pointer = ctypes.c_void_p
        self._publish = ctypes.PYFUNCTYPE(ctypes.c_int64, pointer, pointer, pointer)(self.handler.addresses["publish"])
        self._python = ctypes.CFUNCTYPE(None, pointer, pointer, ctypes.c_int64, pointer)(self._answer)
        pointer.from_address(self.handler.addresses["python"]).value = ctypes.cast(self._python, pointer).value
        try:
            for target, name in ((TARGET, "handler"), (READINGS_TARGET, "readings_handler")):
                entry = ctypes.CFUNCTYPE(pointer, pointer)(self.handler.addresses[name])
                jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(entry), platform="cpu")
        except RuntimeError as error:
            raise BackendFailure(f"XLA, which refused the handler of native code ({error})") from error
        machine.SYMBOLS.update({name: self.handler.addresses[name] for name in (CLOCK, INTERRUPTED, IDLE_CORES)})
        signals.STATE.clock = self.handler.addresses["system_clock"]
        if signals.on_main_thread():
            signals.listen()

    def packages(self) -> list[Package]:
        return [package for reference in list(self._packages.values()) if (package := reference()) is not None]

    def adopt(self, package: Package) -> None:
        self._packages[id(package)] = weakref.ref(package)
        self._with_callbacks[package.number] = package
        weakref.finalize(package, self._forget, id(package)).atexit = False
        self.load(package.key, package.code)

    def _forget(self, identity: int) -> None:
        del self._packages[identity]
        # The collector may run this inside `load`. The next package to go then unloads this one too.
        if self.lock.acquire(blocking=False):
            try:
                for key in self.loaded.keys() - {package.key for package in self.packages()}:
                    self._unload(key)
            finally:
                self.lock.release()

    def _set(self, place: int, value: int | None, slot: _Slot) -> int:
        return self._publish(place, value, ctypes.addressof(slot) + _Slot.calls.offset)

    def _set_code(self, key: bytes, address: int | None) -> int:
        return self._set(ctypes.addressof(self.slots[key]) + _Slot.code.offset, address, self.slots[key])

    def _unload(self, key: bytes) -> None:
        if self._set_code(key, None):
            self._set_code(key, self.loaded[key].entry)
        else:
            self.loaded.pop(key).close()

    def load(self, key: bytes, code: bytes) -> linking.Linked:
        with self.lock:
            if key not in self.slots:
                bucket = self.handler.addresses["buckets"] + 8 * (int.from_bytes(key[:8], "little") % BUCKETS)
                slot = self.slots[key] = _Slot((ctypes.c_uint8 * 16)(*key), ctypes.c_void_p.from_address(bucket).value)
                self._set(bucket, ctypes.addressof(slot), slot)
            if key not in self.loaded:
                self.loaded[key] = linking.Linked(code)
            self._set_code(key, self.loaded[key].entry)
            return self.loaded[key]

    def _answer(self, package: int, scratch: int, number: int, message: int) -> None:
        """Run a callback, or for a negative number load the package's code."""
        outcome = None
        try:
            key, owner, length = _HEADER.unpack(ctypes.string_at(package, _HEADER.size))
            if number < 0:
                self.load(key, ctypes.string_at(package + _HEADER.size, length)).link_all()
            else:
                self._with_callbacks[owner].callbacks[number](scratch)
        except BaseException as error:
            text = "Error calling a callback: " + "".join(traceback.format_exception(error))
            outcome = self._messages.last = ctypes.create_string_buffer(text.encode(errors="replace"))
        ctypes.c_void_p.from_address(message).value = None if outcome is None else ctypes.addressof(outcome)


def handler_text() -> str:
    files = (Path(__file__).with_name(name) for name in ("signals.ll", "handler.ll"))
    source = string.Template("\n".join(file.read_text(encoding="utf-8") for file in files))
    own = _interface_of_jaxlib()
    if own[0] != NEWEST_INTERFACE[0]:
        raise BackendFailure(f"version {own[0]} of XLA's foreign function interface")
    # XLA refuses a version that is newer than its own, and decides for itself whether an older one is still sound.
    _, minor = min(own, NEWEST_INTERFACE)
    return source.substitute(signals.constants(), buckets=BUCKETS, minor=minor, cores=machine.usable_cores())


def _interface_of_jaxlib() -> tuple[int, int]:
    try:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text(encoding="utf-8")
        major, minor = map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))
    except (OSError, ValueError):
        return OLDEST_INTERFACE
    return major, minor


def register_handler() -> None:
    """Give XLA the handler now, since a deserialised executable needs it with no solve having been lowered.

    Until JAX starts its backend, it only queues a handler, and a refusal would then stop the backend from starting.
    So with an interface that might refuse this one, the first solve registers it. That also reports any failure.
    """
    if _interface_of_jaxlib() <= NEWEST_INTERFACE:
        has_handler()


def has_handler() -> bool:
    """Whether XLA has our handlers, or takes them now."""
    with contextlib.suppress(Unsupported):
        _loader()
        return True
    return False


_creation = threading.Lock()


def _loader() -> _Loader:
    with _creation:
        return _the_loader()


@functools.cache
def _the_loader() -> Any:
    return _Loader()
