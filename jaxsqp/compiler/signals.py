"""The clock and Ctrl-C, for running code. This is the Python side of `signals.ll`.

Python runs a signal's handler only between bytecodes, and so never while the main thread is in machine code. So a
handler in machine code goes in front of Python's, and counts the signals. A solve stops when the count has changed
since its execution began, so later ones are not affected. That handler is there only while Ctrl-C would raise
KeyboardInterrupt: `signal.signal` removes it, and a solve puts it back only in front of Python's default.

Ctrl-C is meant for the main thread. Which calls it stops depends on the thread that they run on:

    the main thread                     always
    one of XLA's, or one of `batch`'s   unless another Python thread uses jaxsqp too, whose solve it might be
    any other Python thread             never

While the main thread is in machine code, the first signal is *held*, and Python gets it afterwards. Otherwise it would
be raised within a callback, or before the result has been stored. A second signal goes through at once.
"""

import _signal  # type: ignore[import-not-found]
import atexit
import contextlib
import ctypes
import functools
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsqp.compiler.instructions import literal
from jaxsqp.compiler.ir import FLOAT64

# To see whether our handler is still there takes a system call. An execution looks when it starts, and a solve after
# every so many iterations, but no sooner than so many seconds after the last look.
ITERATIONS_A_CHECK, CHECK_SECONDS = 64, 1e-3
# While the user has a handler, a look takes the GIL too, for which it may wait 5 ms.
RETRY_SECONDS = 0.25
# So many executions can run at once and be told apart.
EXECUTIONS = 64
MAIN_ROLE, HELPER_ROLE = 1, 2

Clock = ctypes.CFUNCTYPE(ctypes.c_double)


class State(ctypes.Structure):
    """The variables that Python and `signals.ll` share.

    Attributes:
        python_handler: the C function with which Python handles every signal.
        clock: the `Clock` that solves read.
        next_check: when next to look whether our handler is there, if `may_install`; and `is_installed` what was seen.
        count: how many interrupts there have been.
        background_count: what that was at the last one that applied to XLA's threads.
        other_threads: how many living threads, besides the main one, have called a solver.
        is_awaited: whether Python will end a hold, so that machine code need not.
        is_holding: whether a signal would be held, and `is_held` whether one is.
    """

    _fields_ = (
        ("python_handler", ctypes.c_void_p),
        ("clock", ctypes.c_void_p),
        ("next_check", ctypes.c_double),
        ("may_install", ctypes.c_int32),
        ("is_installed", ctypes.c_int32),
        ("count", ctypes.c_uint32),
        ("background_count", ctypes.c_uint32),
        ("other_threads", ctypes.c_int32),
        ("is_awaited", ctypes.c_int32),
        ("is_holding", ctypes.c_int32),
        ("is_held", ctypes.c_int32),
    )


def _python_function(name: str, result: Any, *arguments: Any) -> Any:
    """One of Python's C interface, with a prototype of our own, since those of `ctypes.pythonapi` are shared."""
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


def _new_key() -> int:
    """For a pointer of which each thread has its own."""
    key = _python_function("PyThread_tss_alloc", ctypes.c_void_p)()
    _python_function("PyThread_tss_create", ctypes.c_int, ctypes.c_void_p)(key)
    return key


STATE = State()
# Machine code may still read the state while the interpreter shuts down, so it is never freed.
_python_function("Py_IncRef", None, ctypes.py_object)(STATE)
_ROLE_KEY, _CALL_KEY = _new_key(), _new_key()
_get_for_thread = _python_function("PyThread_tss_get", ctypes.c_void_p, ctypes.c_void_p)
_set_for_thread = _python_function("PyThread_tss_set", ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)
_c_handler_of = _python_function("PyOS_getsig", ctypes.c_void_p, ctypes.c_int)
# `signal.getsignal` wraps this in Python code, which would raise a pending KeyboardInterrupt.
_get_handler = functools.partial(_signal.getsignal, int(signal.SIGINT))
_C_INTERFACE = """PyOS_getsig PyOS_setsig PyThread_tss_get PyThread_tss_set PyGILState_GetThisThreadState
PyGILState_Ensure PyGILState_Release PyObject_CallNoArgs Py_DecRef""".split()


def _system_clock() -> tuple[Any, str, float]:
    """The function that reads the system's monotonic clock, its first argument for LLVM, and its tick in seconds."""
    if sys.platform == "win32":
        kernel, frequency = ctypes.WinDLL("kernel32"), ctypes.c_int64()
        kernel.QueryPerformanceFrequency(ctypes.byref(frequency))
        return kernel.QueryPerformanceCounter, "%parts", 1 / frequency.value
    return ctypes.CDLL(None).clock_gettime, f"inttoptr (i64 {time.CLOCK_MONOTONIC} to ptr)", 1.0


def constants() -> dict[str, Any]:
    """What fills the gaps in `signals.ll`. None is an address."""
    _, first_argument, tick = _system_clock()
    return {
        "first_argument": first_argument,
        "tick": literal(tick, FLOAT64),
        "sigint": int(signal.SIGINT),
        # Windows removes a handler each time that it calls it.
        "resets_handlers": literal(sys.platform == "win32", np.dtype(bool)),
        "iterations_a_check": ITERATIONS_A_CHECK,
        "check_seconds": literal(CHECK_SECONDS, FLOAT64),
        "retry_seconds": literal(RETRY_SECONDS, FLOAT64),
        "executions": EXECUTIONS,
        "main_role": MAIN_ROLE,
        "helper_role": HELPER_ROLE,
    }


def symbols() -> dict[str, int]:
    """The address of each external name in `signals.ll`."""
    functions = {name: ctypes.pythonapi[name] for name in _C_INTERFACE} | {"read_ticks": _system_clock()[0]}
    return {
        **{name: ctypes.cast(function, ctypes.c_void_p).value or 0 for name, function in functions.items()},
        **{name: ctypes.addressof(STATE) + getattr(State, name).offset for name, *_ in State._fields_},
        "role_key": _ROLE_KEY,
        "call_key": _CALL_KEY,
        "get_handler": id(_get_handler),
        "default_handler": id(signal.default_int_handler),
    }


def on_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def listen() -> None:
    """From the main thread: let solves put our handler in place. The next one does, unless the user has a handler."""
    _find_python_handler()
    if not STATE.is_installed and _get_handler() is signal.default_int_handler:
        STATE.next_check = 0


@functools.cache
def _find_python_handler() -> None:
    """A library may have put its own handler on SIGINT, which ours must not replace. So a spare signal is tried."""
    _set_for_thread(_ROLE_KEY, MAIN_ROLE)
    for name in ("SIGURG", "SIGWINCH", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number is not None and _c_handler_of(number) is None:
            with contextlib.suppress(ValueError):  # A subinterpreter has no signals.
                signal.signal(number, lambda *_: None)
                STATE.python_handler = _c_handler_of(number)
                signal.signal(number, signal.SIG_DFL)
                STATE.may_install = True
            break
    # A thread that asks for the GIL while the interpreter shuts down never gets it.
    atexit.register(setattr, STATE, "may_install", False)


class _OtherThread:
    """It is counted for as long as its thread lives."""

    def __init__(self) -> None:
        self.state = STATE
        self.state.other_threads += 1

    def __del__(self) -> None:
        self.state.other_threads -= 1


_this_thread = threading.local()


def note_other_thread() -> None:
    """From any thread but the main one: it uses jaxsqp, so a solve on one of XLA's threads may be its own."""
    if not hasattr(_this_thread, "mark"):
        _this_thread.mark = _OtherThread()


def serve_main_thread() -> None:
    """From a thread that works for the main one: let Ctrl-C stop its solves."""
    _set_for_thread(_ROLE_KEY, HELPER_ROLE)


def stop_background() -> None:
    """Stop the solves that are running on XLA's threads, and on those that serve the main one."""
    STATE.count += 1
    STATE.background_count = STATE.count


@contextlib.contextmanager
def clock_stopped() -> Iterator[None]:
    """Within a callback from machine code: keep this time off the clock that the calling code reads."""
    if (call := _get_for_thread(_CALL_KEY)) is None:
        yield
        return
    clock = Clock(STATE.clock)
    began = clock()
    try:
        yield
    finally:
        ctypes.c_double.from_address(call).value += clock() - began
