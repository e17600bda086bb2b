"""Measure the manual's figures, and write them into its pages. Finished work is kept, so a run resumes.

python -m bench.manual --data FOLDER        measure what is missing, and write
python -m bench.manual --fresh sweep        measure this part again, as after a change to the solver
python -m bench.manual --write              only write, from the stored results

Several runs may share the results, each pinned to a core: one skips the part that another is measuring.
"""

import argparse
import multiprocessing
import os
import sys
import time
from pathlib import Path

from bench.common import RESULTS, table
from bench.manual import pages
from bench.manual.parts import PARTS, run
from bench.manual.store import Results
from bench.speed.isolation import available_cores


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m bench.manual", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="part", help="in this order; default: all")
    add("--data", type=Path, help="a folder that holds the data folders that --list names")
    add("--results", type=Path, default=RESULTS, help="folder of the raw results")
    add("--fresh", action="store_true", help="forget these parts' results first; the peers' counts only if named")
    step = parser.add_mutually_exclusive_group().add_argument
    step("--list", action="store_true", help="print the parts, with their rough CPU minutes")
    step("--write", action="store_true", help="measure nothing")
    step("--no-write", action="store_true", help="leave the pages as they are")
    return parser


def listing(results: Results) -> str:
    rows = [
        [name, part.measure.__doc__, "yes" if name in results else "no", part.data, part.cores, f"{part.minutes:g}"]
        for name, part in PARTS.items()
    ]
    left = sum(part.minutes * part.cores for name, part in PARTS.items() if name not in results)
    text = table(["Part", "Measures", "Stored", "Data", "Cores", "Minutes on each"], rows, text_columns=4)
    return f"{text}\n\nAbout {left:.0f} CPU minutes are left. A part of two cores needs the machine to itself."


def obstacle(name: str, data: Path | None) -> str:
    """Why this part cannot be measured here, or nothing."""
    part = PARTS[name]
    if part.cores > available_cores():
        return f"needs {part.cores} cores, and this process may use {available_cores()}"
    for folder in part.data.split():
        if not (data and (data / folder).is_dir()):
            return f"needs --data, a folder that holds {folder}/"
    return ""


def measure(name: str, results: Results, data: Path | None, fresh: bool) -> bool:
    """Measure one part in a new process, unless it is stored or being measured. False if it could not be."""
    with results.claim(name) as free:
        if not free or (name in results and not fresh):
            print(f"{name}: {'stored' if free else 'another run is measuring it'}", flush=True)
            return True
        if reason := obstacle(name, data):
            print(f"{name}: {reason}", flush=True)
            return False
        if fresh:
            results.forget(name)
        began = time.monotonic()
        process = multiprocessing.get_context("spawn").Process(target=run, args=(name, results.root, data))
        process.start()
        process.join()
        outcome = "done" if name in results else "FAILED"
        print(f"{name}: {outcome}, after {(time.monotonic() - began) / 60:.1f} minutes", flush=True)
        return name in results


def main() -> None:
    parser = command_line()
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"no part named {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if (options.write or options.list) and (options.parts or options.fresh):
        parser.error("--write and --list measure nothing, so they take no part and no --fresh")
    results, data = Results(options.results.resolve()), options.data and options.data.resolve()
    if options.list:
        print(listing(results))
        return

    # A hit in jaxsqp's own cache would pass for a first solve, and BLAS threads would add to the CPU times.
    os.environ.update(BENCH_RESULTS=str(results.root), JAXSQP_CACHE="", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    failed = []
    for name in [] if options.write else options.parts or PARTS:
        fresh = options.fresh and (name in options.parts or not PARTS[name].peers_only)
        if not measure(name, results, data, fresh):
            failed.append(name)
    if not options.no_write:
        for name, part in pages.write(results).items():
            print(f"Left as it was: {name}, for lack of the part {part}.")
    if failed:
        sys.exit(f"Not measured: {', '.join(failed)}.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command, without --fresh, resumes.")
