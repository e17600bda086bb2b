"""Waiting for an eager solve, so that Ctrl-C stops it and the KeyboardInterrupt carries its result."""

from collections.abc import Callable
from typing import Any

from jaxsqp.compiler import signals
from jaxsqp.compiler.signals import STATE
from jaxsqp.jaxpr.types import is_traced, under_trace
from jaxsqp.result import Result, Status

# A result, and the seconds that are left of `max_time`.
Solved = tuple[Result, Any]


def interruptible(solver: Callable[..., Solved], *args: Any) -> Solved:
    """`solver(*args)`. Once the solve has begun, a KeyboardInterrupt has its `Result` as the attribute `result`.

    The exception is raised as soon as Python sees the signal. The result's arrays are ready when the iteration ends.
    """
    if not signals.on_main_thread():
        return _on_other_thread(solver, args)
    if STATE.is_awaited or STATE.is_holding:  # Within another solve, which deals with the signal.
        return solver(*args)
    signals.listen()
    solved = None
    try:
        try:
            STATE.is_awaited = True
            solved = solver(*args)
        finally:
            STATE.is_awaited = STATE.is_holding = False
            if STATE.is_held:
                STATE.is_held = False
                raise KeyboardInterrupt
        _wait(solved[0])
    except KeyboardInterrupt as interrupt:
        if solved is not None and not under_trace():
            # The exception may have come from the user's own handler, of which machine code knows nothing.
            if not solved[0].status.is_ready():  # type: ignore[attr-defined]
                signals.stop_background()
            interrupt.result = solved[0]  # type: ignore[attr-defined]
        raise
    return solved


def _on_other_thread(solver: Callable[..., Solved], args: tuple[Any, ...]) -> Solved:
    """Ctrl-C is not meant for this solve. If it was stopped together with the main thread's, it is run again."""
    signals.note_other_thread()
    while True:
        count, solved = STATE.background_count, solver(*args)
        _wait(solved[0])
        status = solved[0].status
        if STATE.background_count == count or is_traced(status) or status != Status.INTERRUPTED:
            return solved


def _wait(result: Result) -> None:
    """Only a solve on a CPU can be stopped, so any other is left to run in the background."""
    status: Any = result.status
    if not is_traced(status) and not status.is_ready() and next(iter(status.devices())).platform == "cpu":
        status.block_until_ready()
