"""Files in AMPL's format: solving a folder of them by the command, beside IPOPT and POUNCE; and reading large ones."""

import argparse
import contextlib
import os
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsqp
from _jaxsqp_command import main as command
from bench.common import table
from bench.fuzz.nl import files
from bench.fuzz.nl.files import Function, Problem
from bench.sparse.runs import best_time, timed
from bench.sparse.sets import TIMED_VARIABLES
from bench.speed.isolation import Failed, isolated
from bench.speed.report import geometric_mean, number, target
from bench.yardstick import ampl
from jaxsqp.ampl import read
from jaxsqp.ampl.command import ACCEPTABLE, FROM_ANOTHER_START

SOLVERS = ("jaxsqp", "IPOPT", "POUNCE")
# So many files share a process, and so its imports.
CHUNK = 16
MEGABYTES = (1, 4)


class Run(NamedTuple):
    """`seconds` leaves out compiling, which `first` holds with the reading. `code` is that of a .sol file."""

    claimed: bool
    stationary: bool
    seconds: float = np.nan
    first: float = np.nan
    code: int = 0

    @property
    def solved(self) -> bool:
        return self.claimed and self.stationary


class Solves(NamedTuple):
    """One file, with a run for each of `SOLVERS`."""

    variables: int
    runs: list[Run]


def solve_file(path: Path) -> Solves:
    model = ampl.load(path)
    peers = lambda: ampl.ipopt(ampl.load(path)), lambda: ampl.pounce(model, path)
    return Solves(model.x0.size, [_by_command(model, path), *(_by_peer(model, build) for build in peers)])


def _by_command(model: ampl.Model, path: Path) -> Run:
    """The verdict is on the .sol file. The command runs in this process, so a timed solve finds its compiled code."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        copy = Path(shutil.copy(path, folder))
        status, first = timed(lambda: command([str(copy), "-AMPL", f"max_time={ampl.MOST_SECONDS}"]))
        if status:
            return Run(False, False)
        x, duals, code = ampl.solution(copy.with_suffix(".sol"))
    # A code below 200 says that the problem is solved.
    run = Run(code < 200, ampl.is_stationary(model, ampl.Answer(x, duals, code < 200)), first=first, code=code)
    if x.size < TIMED_VARIABLES or not run.solved:
        return run
    if code:  # A success after a failure is too slow to repeat, and so counts with its compiling.
        return run._replace(seconds=first)
    arguments = read(path) | {"max_time": ampl.MOST_SECONDS}
    jaxsqp.minimize(**arguments)
    return run._replace(seconds=best_time(lambda: timed(lambda: jaxsqp.minimize(**arguments))[1]))


def _by_peer(model: ampl.Model, build: Callable[[], Callable[[], ampl.Answer]]) -> Run:
    solve, building = timed(build)
    answer = solve()
    is_repeated = model.x0.size >= TIMED_VARIABLES and answer.seconds < 0.5
    seconds = min(answer.seconds, solve().seconds, solve().seconds) if is_repeated else answer.seconds
    return Run(answer.claimed, ampl.is_stationary(model, answer), seconds, building + answer.seconds)


def _solve_files(paths: list[Path]) -> dict[str, Solves]:
    return {path.stem: solve_file(path) for path in paths}


def solve_chunk(paths: list[Path]) -> dict[str, Solves]:
    """In a new process. A file that ends its process, or takes too long, counts as solved by none."""
    try:
        return isolated(_solve_files, paths)
    except Failed as error:
        print(*(path.stem for path in paths), error, file=sys.stderr)
        if len(paths) == 1:
            return {paths[0].stem: Solves(0, [Run(False, False)] * len(SOLVERS))}
        return {name: found for path in paths for name, found in solve_chunk([path]).items()}


def solve_all(paths: list[Path], once: Callable[..., Any] = lambda _, call, chunk: call(chunk)) -> dict[str, Solves]:
    found: dict[str, Solves] = {}
    for start in range(0, len(paths), CHUNK):
        chunk = paths[start : start + CHUNK]
        found |= once(tuple(path.stem for path in chunk), solve_chunk, chunk)
    return found


def leads(found: dict[str, Solves]) -> dict[str, float]:
    """The faster peer's time over jaxsqp's, on each large file that the judge passes for both."""
    return {
        name: min(run.seconds for run in peers if run.solved) / ours.seconds
        for name, (variables, (ours, *peers)) in found.items()
        if variables >= TIMED_VARIABLES and ours.solved and any(run.solved for run in peers)
    }


def solves_report(found: dict[str, Solves]) -> str:
    columns = list(zip(*(each.runs for each in found.values()), strict=True))
    firsts = [statistics.median(run.first for run in column if run.claimed) for column in columns]
    rows = [
        [f"Reported as solved, of {len(found)}", *(sum(run.claimed for run in column) for column in columns)],
        ["Of those, passed by the judge", *(sum(run.solved for run in column) for column in columns)],
        ["Median time with reading and compiling, ms", *(number(1e3 * first) for first in firsts)],
    ]
    sentences = []
    if missed := [name for name, each in found.items() if not each.runs[0].solved]:
        sentences.append(f"jaxsqp misses {', '.join(missed)}.")
    for code, how in (ACCEPTABLE, "only with `tol=1e-6`"), (FROM_ANOTHER_START, "only from another start"):
        ours = {name: each.runs[0] for name, each in found.items() if each.runs[0].code == code}
        sentences += [f"It solves {name} {how}, in {number(run.first)} s." for name, run in ours.items() if run.solved]
    if ratios := leads(found):
        worst, best = min(ratios, key=ratios.__getitem__), max(ratios, key=ratios.__getitem__)
        sentences.append(
            f"On the {len(ratios)} files of {TIMED_VARIABLES:,} variables or more that it and a peer solve, it is "
            f"{number(geometric_mean(ratios.values()))} times as fast as the faster peer on each, compilation apart.\n"
            f"That is the geometric mean, of ratios from {number(ratios[worst])} on {worst} to "
            f"{number(ratios[best])} on {best}."
        )
    return table(["", *SOLVERS], rows) + "\n\n" + "\n".join(sentences)


def chained(n: int) -> Problem:
    """Copies of a formula in the objective, and of another in the constraints."""
    v = [("v", index) for index in range(n)]
    terms = [(5, (1, v[i + 1], (5, v[i], 2.0)), 2.0) for i in range(n - 1)]
    rows = [Function((2, v[i], (41, v[i + 1])), {i: 0.0, i + 1: 0.0, i + 2: 1.5}, (0, 1)) for i in range(n - 2)]
    return Problem([0.5] * n, [Function((54, *terms))], rows)


def linear(n: int) -> Problem:
    """A linear program with five entries in a row."""
    generator = np.random.default_rng(0)
    columns, values = generator.integers(n, size=(n, 5)).tolist(), generator.normal(size=(n, 5)).round(3).tolist()
    rows = [Function(0.0, dict(zip(*row, strict=True)), (-np.inf, 1)) for row in zip(columns, values, strict=True)]
    return Problem([0.0] * n, [Function(0.0, dict.fromkeys(range(n), 1.0))], rows)


def recurrence(n: int) -> Problem:
    """Defined variables, of which each is a function of the last."""
    steps = [Function((41, ("v", n + i - 1)), {i: 0.5}) for i in range(n)]
    return Problem([0.5] * n, [Function((5, ("v", 2 * n - 1), 2.0))], defined=steps)


def nested(n: int) -> Problem:
    """One expression, nested 2n deep."""
    expression: Any = ("v", 0)
    for _ in range(n):
        expression = (0, (41, expression), ("v", 1))
    return Problem([0.5, 0.5], [Function(expression)])


SHAPES = {
    "copies of two formulas": (chained, files.text),
    "the same in binary": (chained, files.binary),
    "a linear program": (linear, files.text),
    "a recurrence of defined variables": (recurrence, files.text),
    "one deeply nested expression": (nested, files.text),
}


def reading_times(shape: str) -> list[float]:
    """For each of `MEGABYTES`, the seconds for a megabyte to read the file and to trace its functions."""
    build, write = SHAPES[shape]
    sample = 5000
    per_megabyte = round(1e6 * sample / len(write(build(sample))))

    def seconds(path: Path) -> float:
        def read_and_trace() -> None:
            arguments = read(path)
            for function in (arguments["fun"], *([arguments["constraints"].fn] if arguments["constraints"] else [])):
                jax.make_jaxpr(function)(arguments["x0"])

        return timed(read_and_trace)[1]

    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder, "large.nl"), []
        for megabytes in MEGABYTES:
            size = path.write_bytes(write(build(megabytes * per_megabyte)))
            times.append(best_time(lambda: seconds(path)) * 1e6 / size)
    return times


def _reading_all() -> dict[str, list[float]]:
    return {shape: reading_times(shape) for shape in SHAPES}


def reading() -> dict[str, list[float]]:
    return isolated(_reading_all)


def reading_report(found: dict[str, list[float]]) -> str:
    header = ["File", *(f"Seconds a megabyte, at {megabytes} MB" for megabytes in MEGABYTES)]
    return table(header, [[shape, *map(number, times)] for shape, times in found.items()])


def _times_table(found: dict[str, Solves]) -> str:
    rows = [
        [name, f"{found[name].variables:,}", *(number(1e3 * run.seconds) for run in found[name].runs), number(lead)]
        for name, lead in leads(found).items()
    ]
    return table(["File", "Variables", *(f"{solver}, ms" for solver in SOLVERS), "Times faster"], rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.ampl", description=__doc__)
    parser.add_argument("section", choices=("solves", "reading"))
    parser.add_argument("paths", nargs="*", type=Path, help="for solves: .nl files in text, or folders of them")
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    if options.section == "reading":
        times = reading()
        print(reading_report(times), end="\n\n")
        print(target("The most seconds for a megabyte", max(map(max, times.values())), at_most=1))
        return
    paths = [file for path in options.paths for file in (sorted(path.glob("*.nl")) if path.is_dir() else [path])]
    if not paths:
        parser.error("solves needs .nl files, or a folder of them")
    found = solve_all(paths)
    print(_times_table(found), solves_report(found), sep="\n\n", end="\n\n")
    print(target("Times faster than the faster peer", geometric_mean(leads(found).values()), at_least=3))


if __name__ == "__main__":
    main()
