"""Trying one seed after another until the time is up."""

import argparse
import faulthandler
import itertools
import sys
import time
import warnings
from collections.abc import Callable

import jax


def search(
    command: str, description: str | None, check: Callable[[int, int], object], seconds: float, steps: int
) -> int:
    """Run `check(seed, steps)` as the command line says, and print each seed that raises. Returns the exit code."""
    parser = argparse.ArgumentParser(command, description=description)
    parser.add_argument("--seconds", type=float, default=seconds, help="when to stop; 0 runs the first seed alone")
    parser.add_argument("--seed", type=int, default=1000, help="the first seed")
    parser.add_argument("--steps", type=int, default=steps, help="operations in a program")
    parser.add_argument("--patience", type=float, default=300.0, help="seconds after which a seed counts as hung")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # A solve that fell back to XLA would agree with XLA.
    warnings.filterwarnings("error", "This solve runs through XLA")
    began, failures = time.monotonic(), 0
    for count, seed in enumerate(itertools.count(options.seed), 1):
        print(f"\rseed {seed}", end="", file=sys.stderr, flush=True)  # The last one shows, should the process die.
        # A seed that hangs, even inside LLVM, shows where and ends the run.
        faulthandler.dump_traceback_later(options.patience, exit=True)
        try:
            check(seed, options.steps)
        except Exception as error:
            failures += 1
            print(f"\nSeed {seed}: {type(error).__name__}: {str(error)[:500]}", flush=True)
        faulthandler.cancel_dump_traceback_later()
        if count % 50 == 0:
            jax.clear_caches()
        if time.monotonic() - began >= options.seconds:
            break
    print(f"\n{count} programs, {failures} disagreements.")
    return int(failures > 0)
