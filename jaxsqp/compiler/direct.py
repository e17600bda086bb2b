"""Compiling a deferred call when it is first reached, and running it on NumPy arrays.

It is reached inside an XLA computation, which could wait for ever on another. So it runs without XLA.
"""

import ctypes
import functools
import threading
import warnings
import weakref
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxsqp.compiler import cache, machine, policy, program
from jaxsqp.compiler.emit import ENTRY
from jaxsqp.compiler.ir import Unsupported
from jaxsqp.jaxpr.deferred import Call

Function = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]

_compiling = threading.Lock()
_functions = weakref.WeakKeyDictionary[Call, Function]()


def run(call: Call, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """The call's results. If it has no native code, it warns, and those are the values that it was to revise."""
    with _compiling:
        if call not in _functions:
            try:
                _functions[call] = _Compiled(call)
            except Unsupported as obstacle:
                _functions[call] = functools.partial(_skip, call.n_results, str(obstacle))
    return _functions[call](arguments)


def _skip(count: int, obstacle: str, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    warnings.warn(
        f"A solve failed, and the method that would take over was not tried: it has no native code, because of "
        f'{obstacle}. To have it tried, pass layout="xla", or solve outside jit, vmap and grad.',
        RuntimeWarning,
        stacklevel=1,  # The caller is machine code.
    )
    return arguments[:count]


class _Compiled:
    def __init__(self, call: Call) -> None:
        with jax.enable_x64(call.x64):
            built = program.build(call.jaxpr, (), policy.settings(call.jaxpr, 1, machine.host()))
        if built.assembly.callbacks:
            raise Unsupported("a callback")
        loaded, pointer = machine.Loaded(cache.compiled(built.assembly.text)[1], ENTRY), ctypes.c_void_p
        weakref.finalize(self, loaded.close).atexit = False
        self._entry = ctypes.CFUNCTYPE(pointer, pointer, pointer, pointer)(loaded.addresses[ENTRY])
        self._constants, self._scratch = np.frombuffer(built.constants, np.uint8), built.scratch
        self._inputs, self._results = built.inputs, call.jaxpr.out_avals

    def __call__(self, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        inputs = [self._constants, *(arguments[k] for k in self._inputs)]
        outputs = [np.empty(self._scratch, np.uint8), *(np.empty(each.shape, each.dtype) for each in self._results)]
        lists = [np.array([array.ctypes.data for array in arrays], np.uintp) for arrays in (inputs, outputs)]
        self._entry(lists[0].ctypes.data, lists[1].ctypes.data, None)
        return outputs[1:]
