"""The tables of `bench.speed` on small problems, in docs/benchmarks.md and docs/derivatives.md."""

import math
from pathlib import Path

from bench.common import table
from bench.manual.parts import OPTIONS
from bench.manual.store import Results
from bench.speed.closed_loop import DISTURBANCES
from bench.speed.first_solve import FirstSolve
from bench.speed.measure import Measurement
from bench.speed.report import geometric_mean, number, plot_times, speedup
from bench.speed.throughput import CASADI, IDEAL


def _microseconds(found: Measurement) -> str:
    """A solver that ran out of time has a lower bound."""
    is_bound = bool(found.failure) and math.isfinite(found.seconds)
    return "over " * is_bound + number(1e6 * found.seconds)


def _solved(found: Measurement) -> str:
    return "-" if found.failure else f"{found.solved_share:.1%}"


def batch_ratios(results: Results, peer: str = CASADI) -> dict[str, float]:
    return {name: speedup(found["jaxsqp"], found[peer]) for name, found in results["batch"].items()}


def batch(results: Results) -> str:
    ratios = [batch_ratios(results, peer) for peer in (CASADI, IDEAL)]
    rows = []
    for name, found in results["batch"].items():
        times = _microseconds(found["jaxsqp"]), _microseconds(found[CASADI])
        rows.append([f"`{name}`", _solved(found["jaxsqp"]), *times, *(number(each[name]) for each in ratios)])
    rows.append(["Geometric mean", "", "", "", *(number(geometric_mean(each.values())) for each in ratios)])
    header = ["Workload", "Solved", "jaxsqp, µs a solve", CASADI, "Times faster", "If CasADi scaled perfectly"]
    return table(header, rows)


def python_peers(results: Results) -> str:
    found = results["python-peers"]
    rows = [
        [solver, _solved(each), _microseconds(each), number(speedup(found["jaxsqp"], each))]
        for solver, each in found.items()
    ]
    return table(["Solver", "Solved", "µs a solve", "Times as long"], rows)


def latency(results: Results) -> str:
    rows = [[f"`{name}`", *map(_microseconds, found.values())] for name, found in results["latency"].items()]
    return table(["Workload", "Jitted, µs", "Jitted, returning `x` alone", "Eager", "SLSQP"], rows)


def first_solves(results: Results) -> str:
    def cell(run: FirstSolve) -> str:
        return "not solved" if run.outcome == "nan" else number(run.seconds)

    rows = [[name, *map(cell, pair)] for name, pair in results["compile"].items()]
    return table(["Problem", "Empty cache, s", "Second process, s"], rows)


def warm(results: Results) -> str:
    rows = []
    for name in DISTURBANCES:
        every, early = (results["warm"][f"{name}, {steps}"] for steps in ("every step", "under way"))
        times = _microseconds(every["cold"]), _microseconds(every["warm"])
        ratios = (number(speedup(found["warm"], found["cold"])) for found in (every, early))
        rows.append([name.capitalize(), _solved(every["warm"]), *times, *ratios])
    header = ["Loop", "Solved", "Cold, µs a step", "Warm", "Cold / warm", "The same until the goal is one step away"]
    return table(header, rows)


def gradient(results: Results) -> str:
    rows = [[f"`{name}`", number(found.gradient / found.solve)] for name, found in results["gradient"].items()]
    return table(["Workload", "Times as long with the gradient"], rows)


def _batch_picture(results: Results, folder: Path) -> None:
    plot_times(f"With jaxsqp.batch, on {OPTIONS.cores} cores", results["batch"], folder / "speed-batch.png")


WRITERS = {
    "batch": batch,
    "python-peers": python_peers,
    "latency": latency,
    "compile": first_solves,
    "warm": warm,
    "gradient": gradient,
}
PICTURES = {"the picture of batches": _batch_picture}
