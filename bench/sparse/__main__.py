"""The command line, and the tables. Every problem runs on one core, in a process that it shares with its peer."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bench.common import table
from bench.sparse import first as first_solves
from bench.sparse import grids, runs, scale, sets
from bench.sparse.sets import measure
from bench.speed.isolation import isolated
from bench.yardstick import cutest
from bench.yardstick.restate import KINDS
from jaxsqp.methods.sqp import SparseSQP


def _mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values)))) if len(values) else np.nan


def summary(found: sets.Found, peer: str, timed: list[str] | None = None) -> str:
    """The counts, and the ratio of times over the `timed` problems that both solve."""
    rows = []
    for label, column in zip(("jaxsqp", peer), zip(*found.values(), strict=False), strict=False):
        solved, missed = (
            [run for run in column if run.solved],
            [n for n, run in zip(found, column, strict=True) if not run.solved],
        )
        counts = (
            f"{len(solved)} of {len(column)}",
            sum(run.claimed for run in solved),
            sum(run.false_success for run in column),
        )
        rows.append([label, ", ".join(missed), *counts, f"{1e3 * _mean([run.seconds for run in solved]):.3g}"])
    text = table(["Solver", "Not solved", "Solved", "and said so", "False successes", "Mean time, ms"], rows, 2)
    ratios = sets.ratios(found, timed)
    if not ratios:
        return text
    spread = f"{len(ratios)} problems, from {min(ratios):.2g} to {max(ratios):.2g}"
    return f"{text}\n\n{peer} takes {_mean(ratios):.2f} times as long, in the geometric mean of {spread}."


def large(options: argparse.Namespace) -> str:
    return summary(measure(runs.cutest_problem, sets.large(options.large, options.method)), "IPOPT")


def restated(options: argparse.Namespace) -> str:
    problems = {name: problem[:-1] for name, problem in sets.large(options.large, options.method).items()}
    found, rows = measure(runs.restated_problem, problems, len(KINDS)), []
    for kind, column in zip(KINDS, zip(*found.values(), strict=True), strict=True):
        missed = [name for name, run in zip(found, column, strict=True) if not run.solved]
        solved = f"{len(column) - len(missed)} of {len(column)}"
        rows.append([kind, ", ".join(missed), solved, sum(run.false_success for run in column)])
    return table(["Restatement", "Not solved", "Solved", "False successes"], rows, 2)


def networks(options: argparse.Namespace) -> str:
    found = measure(runs.network, sets.networks(options.data, options.method))
    return summary(found, "IPOPT", sets.timed_networks(options.data))


def programs(options: argparse.Namespace) -> str:
    found = measure(runs.quadratic_program, sets.programs(options.data))
    return summary(found, "PIQP", sets.timed_programs(options.data))


def small(_: argparse.Namespace) -> str:
    names = cutest.SETS["hock-schittkowski"]
    return summary(
        measure(runs.cutest_problem, {n: (n, [], cutest.BEST[n], "interior-point", False) for n in names}), ""
    )


def first(options: argparse.Namespace) -> str:
    ours, theirs = isolated(runs.network, options.data / "pglib", "case1354_pegase", "auto", True)
    return f"A first solve of case1354_pegase takes {ours.first:.1f} s; with CasADi and IPOPT, {theirs.first:.1f} s."


def portfolio(_: argparse.Namespace) -> str:
    return summary({"cvar": isolated(scale.portfolio, scale.ASSETS, scale.SCENARIOS)}, "IPOPT")


def horizon(_: argparse.Namespace) -> str:
    rows = []
    for steps in scale.LONG_HORIZONS:
        run, size, peak = isolated(scale.horizon, "unicycle", steps, "auto")
        rows.append(
            [
                f"{size:,}",
                run.solved,
                run.iterations,
                f"{1e3 * run.seconds / run.iterations:.3g}",
                f"{run.first:.1f}",
                f"{peak:.0f}",
            ]
        )
    return table(["Variables", "Solved", "Iterations", "An iteration, ms", "First solve, s", "Peak, MB"], rows, 0)


def heating(_: argparse.Namespace) -> str:
    return grids.report([isolated(grids.measure, *grid) for grid in grids.GRIDS])


def huge(options: argparse.Namespace) -> str:
    return first_solves.report(first_solves.measure(options.baseline))


def gradient(_: argparse.Namespace) -> str:
    cases = ("unicycle", 1000), ("cartpole", 100), ("quadrotor", 50)
    return table(
        ["Problem", "With the gradient"], [[f"{c[0]}({c[1]})", f"{isolated(scale.gradient, *c):.2f}"] for c in cases]
    )


def choice(_: argparse.Namespace) -> str:
    rows, methods = [], ("sqp", "interior-point")
    for name, steps in (
        ("unicycle", 5),
        ("unicycle", 10),
        ("unicycle", 20),
        ("cartpole", 20),
        ("quadrotor", 6),
        ("unicycle", 60),
    ):
        (dense, size, _), (sparse, _, _) = (isolated(scale.horizon, name, steps, method) for method in methods)
        rows.append([f"{name}({steps})", size, f"{dense.seconds / sparse.seconds:.2g}"])
    for size, share in (100, 0.03), (100, 0.1), (100, 0.3), (300, 0.03), (300, 0.1), (300, 0.3):
        dense, sparse = (isolated(scale.filled, size, share, method) for method in methods)
        rows.append([f"random, {share:.0%} full", size, f"{dense / sparse:.2g}"])
    return table(["Problem", "Variables", "SQP's time over the interior-point method's"], rows)


SECTIONS = {
    each.__name__: each
    for each in (large, restated, networks, programs, small, first, portfolio, horizon, heating, huge, gradient, choice)
}
NEED_DATA = ("networks", "programs", "first")
METHODS = {"auto": "auto", "interior-point": "interior-point", "sparse-sqp": SparseSQP()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.sparse", description=__doc__)
    parser.add_argument("sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--data", type=Path, help="a folder that holds pglib/*.npz and maros-meszaros/*.mat")
    parser.add_argument(
        "--large",
        type=Path,
        default=cutest.LARGE_SET,
        help="another list of CUTEst problems, like yardstick/large.json",
    )
    parser.add_argument(
        "--method", choices=METHODS, default="auto", help="for large, restated and networks; others run without IPOPT"
    )
    parser.add_argument("--baseline", type=Path, help="for huge: another checkout of jaxsqp, which gets the chain too")
    options = parser.parse_args()
    options.method = METHODS[options.method]
    for name in options.sections:
        if name in NEED_DATA and options.data is None:
            parser.error(f"{name} needs --data")
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    for name in options.sections:
        print(f"## {name}\n\n{SECTIONS[name](options)}\n", flush=True)


if __name__ == "__main__":
    main()
