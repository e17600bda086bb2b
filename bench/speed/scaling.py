"""How time and memory grow with the batch, and with the size of the problem."""

import math
import time
from pathlib import Path

import numpy as np

from bench.common import figure, save, table
from bench.speed import solvers
from bench.speed.isolation import Failed, isolated, peak_megabytes
from bench.speed.measure import Measurement, Options, Trial, best_casadi, judged, measure
from bench.speed.report import number, quality, section, speedup, target
from bench.yardstick.judge import SEED
from bench.yardstick.workloads import jax_ops, maratos

MILLION = 1_000_000
BATCHES = (MILLION // 10, MILLION)
TURNS = 8
HORIZONS = (10, 20, 50, 100)
POSES = 4


def time_batches() -> dict[int, Measurement]:
    """Each size's best turn. A turn is a million rows at either size, or the shorter would find quieter moments."""
    workload = maratos(jax_ops())
    x0, p = workload.draw(np.random.default_rng(SEED), MILLION)
    calls = {rows: solvers.ours("batch", maratos, x0[:rows], p[:rows]) for rows in BATCHES}
    seconds = dict.fromkeys(BATCHES, math.inf)
    for rows in TURNS * BATCHES:
        began = time.perf_counter()
        for _ in range(MILLION // rows):
            calls[rows]()
        seconds[rows] = min(seconds[rows], (time.perf_counter() - began) / MILLION)
    peak = peak_megabytes()
    return {
        rows: Measurement(seconds[rows], judged(workload, np.asarray(call()), p[:rows]), peak)
        for rows, call in calls.items()
    }


def million_starts(options: Options, images: Path) -> str:
    """Time and memory of `jaxsqp.batch` on up to a million `maratos` starts."""
    try:
        found = isolated(time_batches, cores=options.cores)
    except Failed as error:
        found = dict.fromkeys(BATCHES, Measurement(failure=str(error)))
    rows = [[f"{size:,}", each.failure or number(each.seconds * size)] for size, each in found.items()]
    small, large = found.values()
    return "\n".join(
        [
            "## A million starts of maratos\n",
            table(["Starts", "Seconds"], rows) + "\n",
            target("Peak memory of the process, MB", large.megabytes, at_most=1000),
            target("Time for ten times the batch", 10 * speedup(small, large), at_most=11),
            quality({str(size): {"jaxsqp": each} for size, each in found.items()}),
        ]
    )


def problem_size(options: Options, images: Path) -> str:
    """Time and memory of `mpc` with 10 to 100 steps, beside the sparse IPOPT and CasADi."""
    # CasADi is not compiled here: gcc -O3 would take minutes for each horizon and setting.
    results = {
        str(steps): {
            "jaxsqp": measure(Trial("jaxsqp:jit", "mpc", POSES, steps=steps), options),
            "IPOPT, sparse": measure(Trial("casadi:ipopt", "mpc", POSES, steps=steps), options),
            "CasADi, not compiled": best_casadi(Trial("casadi", "mpc", POSES, steps=steps), options),
        }
        for steps in HORIZONS
    }
    names = list(results[str(HORIZONS[0])])
    canvas, (times, memory) = figure(2)
    for solver in names:
        found = [measurements[solver] for measurements in results.values()]
        times.loglog(HORIZONS, [math.nan if each.failure else each.seconds * 1e3 for each in found], "o-", label=solver)
        memory.semilogx(HORIZONS, [each.added_megabytes for each in found], "o-")
    for panel, label in ((times, "ms a solve"), (memory, "peak MB added, compilation included")):
        panel.set(xlabel="steps (5 variables each)", ylabel=label)
        panel.set_xticks(HORIZONS, map(str, HORIZONS))
        panel.set_xticks([], minor=True)
    times.legend()
    save(canvas, images / "speed-size.png")

    beaten = [
        steps
        for steps, found in results.items()
        if any(
            not peer.failure
            and peer.solved_share >= found["jaxsqp"].solved_share
            and peer.seconds < found["jaxsqp"].seconds
            for peer in found.values()
        )
    ]
    crossing = f"- Steps at which a sparse solver is faster: {', '.join(beaten) or 'none measured'}"
    megabytes = [
        [steps, *(number(each.added_megabytes) for each in found.values())] for steps, found in results.items()
    ]
    return "\n\n".join(
        [
            section("mpc against its horizon, on one core", results, [crossing], "Steps"),
            "Peak memory added to the process, in MB, compilation included:",
            table(["Steps", *names], megabytes),
        ]
    )
