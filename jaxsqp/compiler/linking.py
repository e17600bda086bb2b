"""A program's object code with that of its procedures and the text of its stages, which are compiled when needed.

The code calls stage k through entry k of its table. While that is null, it first calls `link(k)`, which fills it.
"""

import ctypes
import json
import struct
import threading
import zlib

from jaxsqp import cache
from jaxsqp.cache.digest import hashed
from jaxsqp.compiler import machine, signals
from jaxsqp.compiler.emit import ENTRY, LINK, STAGE, TABLE, ModuleText, Stage
from jaxsqp.compiler.procedures import code as procedures

# That of the object code, which comes first in a bundle.
_LENGTH = struct.Struct("<Q")
# It returns null, or the text of an error.
_Link = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int64)


def bundle(object_code: bytes, assembly: ModuleText) -> bytes:
    """All that `Linked` needs. It is a constant of XLA's program, so the texts are compressed."""
    called = {entry.name: procedures.object_code(entry).hex() for entry in assembly.procedures}
    stages = json.dumps([assembly.exports, assembly.stages, called]).encode()
    return _LENGTH.pack(len(object_code)) + object_code + zlib.compress(stages, level=1)


class Linked:
    """A bundle's code in this process, until `close`. `entry` is its address."""

    def __init__(self, code: bytes) -> None:
        end = _LENGTH.size + _LENGTH.unpack_from(code)[0]
        exports, stages, called = json.loads(zlib.decompress(code[end:]))
        self._stages = [Stage(*each) for each in stages]
        self._procedures = {name: machine.Loaded(bytes.fromhex(each), name) for name, each in called.items()}
        self._exports = {name: loaded.addresses[name] for name, loaded in self._procedures.items()}
        names = ENTRY, *exports, *[TABLE, LINK] * bool(self._stages)
        self._main = machine.Loaded(code[_LENGTH.size : end], *names, imports=self._exports)
        self._exports |= {name: self._main.addresses[name] for name in exports}
        self._loaded: dict[int, machine.Loaded] = {}
        self._lock, self._errors = threading.Lock(), threading.local()
        self.entry = self._main.addresses[ENTRY]
        if self._stages:
            self._answer = _Link(self._link_for_running_code)
            self._set(LINK, 0, ctypes.cast(self._answer, ctypes.c_void_p).value)

    def link_all(self) -> None:
        """After this, no call compiles anything."""
        for number in range(len(self._stages)):
            self._link(number)

    def close(self) -> None:
        for loaded in (*self._loaded.values(), self._main, *self._procedures.values()):
            loaded.close()

    def _link(self, number: int) -> None:
        with self._lock:
            if number not in self._loaded:
                code = _object_code(self._stages[number])
                self._loaded[number] = machine.Loaded(code, STAGE, imports=self._exports)
                self._set(TABLE, number, self._loaded[number].addresses[STAGE])

    def _link_for_running_code(self, number: int) -> int | None:
        try:
            with signals.clock_stopped():
                self._link(number)
        except BaseException as error:
            self._errors.last = ctypes.create_string_buffer(f"Error compiling a stage: {error!r}".encode())
            return ctypes.addressof(self._errors.last)
        return None

    def _set(self, symbol: str, index: int, address: int | None) -> None:
        place = self._main.addresses[symbol] + index * ctypes.sizeof(ctypes.c_void_p)
        ctypes.c_void_p.from_address(place).value = address


def _object_code(stage: Stage) -> bytes:
    key = cache.key_of(machine.host(), machine.version(), hashed(stage.text.encode()), stage.is_hasty, uses_jax=False)
    return cache.recall(key, lambda: machine.object_code(stage.text, machine.host(), is_hasty=stage.is_hasty))
