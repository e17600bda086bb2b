"""A progress bar on standard error."""

import sys
import time

WIDTH = 30
# Seconds between redraws. A log file keeps every one of them, so it gets fewer.
ON_TERMINAL, IN_FILE = 0.1, 2.0


class Bar:
    """One line that is redrawn in place. Only one thread may use it."""

    def __init__(self, total: int) -> None:
        self.total, self.done, self.began = total, 0, time.monotonic()
        self.interval = ON_TERMINAL if sys.stderr.isatty() else IN_FILE
        self._draw()

    def show(self, done: int) -> None:
        self.done = done
        if time.monotonic() - self.drawn >= self.interval:
            self._draw()

    def close(self) -> None:
        self._draw(end="\n")

    def _draw(self, end: str = "") -> None:
        self.drawn = time.monotonic()
        spent, filled = self.drawn - self.began, WIDTH * self.done // self.total
        left = f", {spent * (self.total / self.done - 1):.0f} s left" if 0 < self.done < self.total else ""
        bar = f"{100 * self.done // self.total:3}% [{'#' * filled:{WIDTH}}]"
        clock = f"{spent:.0f} s{left}"
        print(f"\r{bar} {self.done:,}/{self.total:,} rows, {clock:24}", end=end, file=sys.stderr, flush=True)
