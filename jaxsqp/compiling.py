"""What surrounds a compilation: its stack, how much of it may wait, and the report of its stages on standard error.

A verbose solve reports every stage. Any other does so only on a terminal, and once it has compiled for a while.
"""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# On a terminal, a compilation is reported once it has taken this long. A small problem's is over by then.
QUIET_SECONDS = 4.0
# A stage that begins this long after the last one ended belongs to another compilation.
LONGEST_GAP = 1.0
# The event that `jax.monitoring` records as XLA begins to compile, and again as it ends.
_XLA_EVENT = "/jax/core/compile/backend_compile_duration"


class _Report:
    """That of one compilation. Each stage is named once.

    Attributes:
        stages: those that are under way, the innermost last.
        timer: names the stage that is under way when the quiet time ends, since that may last for minutes.
    """

    def __init__(self, quiet_seconds: float) -> None:
        self.began = self.last_active = time.monotonic()
        self.quiet_until = self.began + quiet_seconds
        self.stages: list[str] = []
        self.named: set[str] = set()
        self.timer: threading.Timer | None = None
        self.expects_xla = self.is_in_xla = False

    @property
    def is_over(self) -> bool:
        return not self.stages and time.monotonic() - self.last_active > LONGEST_GAP

    def enter(self, stage: str) -> None:
        self.stages.append(stage)
        if (wait := self.quiet_until - time.monotonic()) <= 0:
            self.name_stage()
        elif self.timer is None:
            self.timer = threading.Timer(wait, self.name_stage)
            self.timer.daemon = True
            self.timer.start()

    def leave(self) -> None:
        self.stages.pop()
        self.last_active = time.monotonic()
        if not self.stages and self.timer is not None:
            self.timer.cancel()
            self.timer = None

    def name_stage(self) -> None:
        for stage in set(self.stages[-1:]) - self.named:
            self.named.add(stage)
            with contextlib.suppress(AttributeError, OSError, ValueError):  # Standard error is missing or closed.
                sys.stderr.write(f"jaxsqp is compiling, {time.monotonic() - self.began:.1f} s so far: {stage}\n")
                sys.stderr.flush()


class _Thread(threading.local):
    verbose = False
    report: _Report | None = None
    may_wait: bool | None = None


_thread = _Thread()


def begin(verbose: bool) -> None:
    """A solver has been called. What this thread compiles from now on is its doing, unless it is inside another."""
    if _thread.report is None or not _thread.report.stages:
        _thread.verbose, _thread.report = verbose, None


class waiting:
    """Within this block, whether native code may put off compiling its rare stages. The outermost block decides."""

    def __init__(self, is_allowed: bool) -> None:
        self.is_allowed = is_allowed

    def __enter__(self) -> None:
        self.outer = _thread.may_wait
        _thread.may_wait = self.is_allowed if self.outer is None else self.outer

    def __exit__(self, *_: Any) -> None:
        _thread.may_wait = self.outer


def may_wait() -> bool:
    return bool(_thread.may_wait)


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):
        return False


class stage:
    """A stage of compilation, as a `with` block or a decorator. If it `precedes_xla`, XLA's work is reported too."""

    def __init__(self, doing: str, *, precedes_xla: bool = False) -> None:
        self.doing, self.precedes_xla = doing, precedes_xla

    def __enter__(self) -> None:
        if _thread.report is None or _thread.report.is_over:
            is_wanted = _thread.verbose or _on_terminal()
            _thread.report = _Report(0 if _thread.verbose else QUIET_SECONDS) if is_wanted else None
        self.report = _thread.report
        if self.report is not None:
            self.report.enter(self.doing)

    def __exit__(self, *_: Any) -> None:
        if self.report is not None:
            self.report.leave()
            if self.precedes_xla:
                _listen_to_jax()
                self.report.expects_xla = True

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            with stage(self.doing, precedes_xla=self.precedes_xla):
                return function(*args, **kwargs)

        return on_a_large_stack(call)


def on_a_large_stack(function: Callable[P, T]) -> Callable[P, T]:
    """CPython keeps its frames in blocks of 16 KiB, and unmaps a block as soon as its first frame returns.

    Tracing and translating cross such an edge thousands of times. A frame of just over 512 KiB gets a block of twice
    that size, whose other half holds all the frames that follow.
    """

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return function(*args, **kwargs)

    call.__code__ = call.__code__.replace(co_stacksize=2**16)
    return functools.wraps(function)(call)


@functools.cache
def _listen_to_jax() -> None:
    """XLA compiles after our last line has run, so only JAX can say when."""
    jax.monitoring.register_scalar_listener(_on_start)
    jax.monitoring.register_event_duration_secs_listener(_on_end)


def _on_start(event: str, value: float, **_: Any) -> None:
    report = _thread.report
    if event == _XLA_EVENT and report is not None and report.expects_xla:
        report.expects_xla, report.is_in_xla = False, True
        report.enter("waiting for XLA's compiler")


def _on_end(event: str, duration_secs: float, **_: Any) -> None:
    report = _thread.report
    if event == _XLA_EVENT and report is not None and report.is_in_xla:
        report.is_in_xla = False
        report.leave()
