"""Compiling a deferred call when it is first reached, and running it on NumPy arrays.

It is reached inside an XLA computation, which could wait for ever on another. So it runs without XLA, or, if LLVM
fails, on a client of XLA's that shares no queue or thread with that computation.
"""

import ctypes
import functools
import threading
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxsqp.cache import Key, recall
from jaxsqp.compiler import cache, linking, machine, policy, program, signals
from jaxsqp.compiler.ir import BackendFailure, Unsupported
from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.deferred import Call, deferred_calls
from jaxsqp.jaxpr.lazy import Lazy

Function = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]


class NumberedCall:
    """A deferred call within a lazy jaxpr. That is traced to find it only if the call's code is not in the cache."""

    def __init__(self, outer: Lazy, site: cache.Site) -> None:
        self._outer, self._number = outer, site.function
        self._types = [(place.shape, place.dtype) for place in site.arguments]
        self.n_results, self.x64 = len(site.results), outer.x64

    def key(self) -> Key | None:
        return cache.key_of("deferred", self._number, self._types, within=self._outer.key)

    @functools.cached_property
    def jaxpr(self) -> Any:
        # The analysis of a model has XLA evaluate some of its constants.
        with jax.default_device(internals.separate_cpu()):
            call = deferred_calls(self._outer.trace())[self._number]
            if [(each.shape, each.dtype) for each in call.types] != self._types:
                raise RuntimeError("The cached solver is not the one that was traced. Empty the cache's folder.")
            return call.jaxpr


AnyCall = Call | NumberedCall

_compiling = threading.Lock()
_functions = weakref.WeakKeyDictionary[AnyCall, Function]()


def run(call: AnyCall, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """The call's results. If native code does not take it, it warns, and those are the values that it was to revise."""
    if call not in _functions:
        with signals.clock_stopped(), _compiling:
            if call not in _functions:
                _functions[call] = _function(call)
    return _functions[call](arguments)


def _function(call: AnyCall) -> Function:
    try:
        return _Compiled(call)
    except Unsupported as obstacle:
        if isinstance(obstacle, BackendFailure) and (device := internals.separate_cpu()) is not None:
            obstacle.warn()
            return functools.partial(_by_xla, jax.jit(core.jaxpr_as_fun(call.jaxpr)), call.x64, device)
        return functools.partial(_skip, call.n_results, str(obstacle))


def _by_xla(function: Any, x64: bool, device: Any, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    with jax.enable_x64(x64), jax.default_device(device), jax.disable_jit(False):
        return jax.device_get(function(*jax.device_put(list(arguments), device)))


def _skip(count: int, obstacle: str, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    warnings.warn(
        f"A solve failed, and the method that would take over was not tried: it has no native code, because of "
        f'{obstacle}. To have it tried, pass layout="xla", or solve outside jit, vmap and grad.',
        RuntimeWarning,
        stacklevel=1,  # The caller is machine code.
    )
    return arguments[:count]


def _built(call: AnyCall) -> tuple[cache.Code, list[tuple[Any, np.dtype]]]:
    """Its code, and the shape and dtype of each result."""
    translation = program.build(call.jaxpr, (), policy.settings(call.jaxpr, 1, machine.host()), in_process=True)
    if translation.assembly.callbacks:
        raise Unsupported("a callback")
    return cache.compiled(translation), [(each.shape, each.dtype) for each in call.jaxpr.out_avals]


class _Compiled:
    def __init__(self, call: AnyCall) -> None:
        with jax.enable_x64(call.x64):
            key = call.key() if isinstance(call, NumberedCall) else None
            code, self._results = recall(key, functools.partial(_built, call))
        loaded, pointer = linking.Linked(code.bundle), ctypes.c_void_p
        loaded.link_all()
        weakref.finalize(self, loaded.close).atexit = False
        self._entry = ctypes.CFUNCTYPE(ctypes.c_char_p, pointer, pointer, pointer)(loaded.entry)
        self._constants, self._scratch, self._inputs = code.constants, code.scratch, code.inputs

    def __call__(self, arguments: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        inputs = [self._constants, *(arguments[k] for k in self._inputs)]
        outputs = [np.empty(self._scratch, np.uint8), *(np.empty(*each) for each in self._results)]
        lists = [np.array([array.ctypes.data for array in arrays], np.uintp) for arrays in (inputs, outputs)]
        if error := self._entry(lists[0].ctypes.data, lists[1].ctypes.data, None):
            raise RuntimeError(error.decode())
        return outputs[1:]
