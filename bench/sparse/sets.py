"""The sets of problems, each as the arguments of its function in `runs`, and running a set in child processes."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bench.sparse import runs
from bench.sparse.runs import Run
from bench.speed.isolation import Failed, isolated
from bench.yardstick import cutest, power, quadratic

Problems = dict[str, tuple[Any, ...]]
Found = dict[str, list[Run]]  # For each problem, jaxsqp's run and then its peer's.

# Times are compared from these sizes. Below them they are mostly the cost of a call.
TIMED_BUSES, TIMED_VARIABLES = 100, 1000
# So many problems share a process, and so its imports.
CHUNK = 6
_LOST = Run(False, False, False, 0, np.nan, np.nan)


def large(listing: Path = cutest.LARGE_SET, method: Any = "auto") -> Problems:
    """For `runs.cutest_problem`. Only the default method is set against IPOPT."""
    listed = json.loads(listing.read_text())
    return {name: (name, row["sizes"], row["best"], method, method == "auto") for name, row in listed.items()}


def networks(data: Path, method: Any = "auto") -> Problems:
    """For `runs.network`."""
    return {name: (data / "pglib", name, method, method == "auto") for name in power.buses(data / "pglib")}


def timed_networks(data: Path) -> list[str]:
    return [name for name, buses in power.buses(data / "pglib").items() if buses >= TIMED_BUSES]


def programs(data: Path) -> Problems:
    """For `runs.quadratic_program`."""
    return {name: (data / "maros-meszaros", name) for name in quadratic.names(data / "maros-meszaros")}


def timed_programs(data: Path) -> list[str]:
    return [name for name, file in programs(data).items() if quadratic.load(*file).q.size >= TIMED_VARIABLES]


def in_chunks(problems: Problems) -> list[list[str]]:
    names = list(problems)
    return [names[start : start + CHUNK] for start in range(0, len(names), CHUNK)]


def measure(function: Callable[..., list[Run]], problems: Problems, width: int = 2) -> Found:
    """Each problem's runs, at most `width`. One that ends its process, or takes too long, counts as not solved."""
    found, chunks = {}, in_chunks(problems)
    while chunks:
        chunk = chunks.pop(0)
        try:
            found |= dict(zip(chunk, isolated(runs.each, function, [problems[name] for name in chunk]), strict=True))
        except Failed as error:
            print(chunk, error, file=sys.stderr)
            if len(chunk) > 1:
                chunks[:0] = [[name] for name in chunk]
                continue
            found[chunk[0]] = [_LOST] * width
        for name in chunk:
            print(
                name,
                *(f"{r.solved:d}{r.claimed:d} {r.iterations} {1e3 * r.seconds:.1f} ms;" for r in found[name]),
                file=sys.stderr,
            )
    return found


def ratios(found: Found, timed: list[str] | None = None) -> list[float]:
    """The peer's time over jaxsqp's, on each of the `timed` problems that both solve; by default on all."""
    pairs = [pair for name, pair in found.items() if len(pair) > 1 and (timed is None or name in timed)]
    return [peer.seconds / ours.seconds for ours, peer in pairs if ours.solved and peer.solved]
