"""Child processes that do the runs, so that a solver which aborts or hangs costs one run only."""

import multiprocessing
import os
import signal
import time
import warnings
from collections import deque
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path

import jax

from bench.common import compile_quickly, use_compilation_cache
from bench.sweep import runs
from bench.sweep.records import Key, Record


def serve(connection: Connection, log: Path, quick: bool) -> None:
    """Answer each key with its record, until the parent goes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    with log.open("a") as file:  # The peers print from Fortran, which would break up the progress bar.
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    if quick:
        compile_quickly()
    while True:
        key = connection.recv()
        try:
            record = runs.run(key)
        except Exception as error:
            record = Record(f"{type(error).__name__}: {error}".splitlines()[0][:200])
        connection.send(record)


class Worker:
    """A process, and the runs of one problem that it has still to do."""

    def __init__(self, log: Path, quick: bool) -> None:
        self.log, self.quick, self.deadline = log, quick, 0.0
        self.queue: deque[Key] = deque()
        self.start()

    def start(self) -> None:
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork.
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, self.log, self.quick), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()

    def send(self, time_limit: float) -> None:
        self.connection.send(self.queue[0])
        self.deadline = time.monotonic() + time_limit

    def collect(self) -> Record | None:
        """The current run's record if it has ended. A dead or overdue process is replaced."""
        try:
            if self.connection.poll():
                return self.connection.recv()
            if time.monotonic() < self.deadline:
                return None
            status = "time limit"
        except (EOFError, ConnectionError):
            status = "process aborted"
        self.stop()
        self.start()
        return Record(status)


def execute(keys: list[Key], jobs: int, time_limit: float, log: Path, quick: bool) -> Iterator[tuple[Key, Record]]:
    """Do the runs, yielding each as it ends. All runs of a problem go to one worker."""
    by_problem: dict[str, list[Key]] = {}
    for key in keys:
        by_problem.setdefault(key.problem, []).append(key)
    waiting = deque(by_problem.values())
    # Matrices this small gain nothing from BLAS threads, which would only contend with the other jobs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    workers = [Worker(log, quick) for _ in range(min(jobs, len(waiting)))]
    try:
        while waiting or any(worker.queue for worker in workers):
            for worker in workers:
                if waiting and not worker.queue:
                    worker.queue.extend(waiting.popleft())
                    worker.send(time_limit)
            busy = [worker for worker in workers if worker.queue]
            wait([worker.connection for worker in busy], timeout=1.0)
            for worker in busy:
                if (record := worker.collect()) is not None:
                    yield worker.queue.popleft(), record
                    if worker.queue:
                        worker.send(time_limit)
    finally:
        for worker in workers:
            worker.stop()
