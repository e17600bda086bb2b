"""Run one measurement in a fresh process, on chosen cores and under a time limit."""

import contextlib
import multiprocessing
import os
import resource
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax

CAN_PIN = hasattr(os, "sched_setaffinity")
PROCESS_SECONDS = 300.0  # For everything in one process, compilation included.


class Failed(Exception):
    """The measurement gave no answer."""


class TooSlow(Failed):
    """A solver ran past its `time_limit`."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if CAN_PIN else os.cpu_count() or 1


@contextlib.contextmanager
def pinned(cores: int | None) -> Iterator[None]:
    """A child started here inherits these cores before any library has sized its thread pool."""
    if cores is None or not CAN_PIN:
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[-cores:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """End this process if the block overruns: native code cannot be interrupted more gently."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    # On Linux getrusage also counts the parent's peak from before the exec.
    if status.exists() and "VmHWM:" in (text := status.read_text()):
        return int(text.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e3 if status.exists() else 1e6)


def resident_megabytes() -> float:
    """The memory that this process holds now, where the system tells; otherwise its peak."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmRSS:")[1].split()[0]) * 1024 / 1e6 if status.exists() else peak_megabytes()


def child(connection: Connection, function: Callable, arguments: tuple, device: str, source: Path | None) -> None:
    if source is not None:
        assert "jaxsqp" not in sys.modules
        sys.path.insert(0, str(source))
    os.setsid()  # Its own group, so that a compiler it starts ends with it.
    os.dup2(2, 1)  # Standard output is the report's.
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["JAXSQP_CACHE"] = ""
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    try:
        connection.send(function(*arguments))
    except Exception as error:
        connection.send(Failed(f"{type(error).__name__}: {error}".splitlines()[0][:160]))


def isolated(
    function: Callable,
    *arguments: Any,
    cores: int | None = 1,
    device: str = "cpu",
    source: Path | None = None,
    seconds: float | None = None,
) -> Any:
    """The value of `function(*arguments)` in a new process, in float64 and with no compilation cache.

    With `source`, that process imports jaxsqp from this other checkout. It gets `PROCESS_SECONDS`, or these `seconds`.
    """
    seconds = seconds or PROCESS_SECONDS
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=child, args=(theirs, function, arguments, device, source))
    with pinned(cores):
        process.start()
    theirs.close()
    try:
        if not ours.poll(seconds):
            raise Failed(f"over {seconds:g} s, compilation included")
        answer = ours.recv()
    except EOFError:
        process.join()
        if process.exitcode == -signal.SIGALRM:
            raise TooSlow from None
        raise Failed(f"process ended with code {process.exitcode}") from None
    finally:
        if process.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
        process.join()
        ours.close()
    if isinstance(answer, Failed):
        raise answer
    return answer
