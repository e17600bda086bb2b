"""Sweep the batch size and the dtype on a GPU."""

import math
from pathlib import Path

import jax

from bench.common import figure, save, table
from bench.speed.isolation import Failed, isolated
from bench.speed.measure import Options, Trial, measure
from bench.speed.report import number

BATCHES = (2**8, 2**11, 2**14, 2**17, 2**20)
DTYPES = ("float32", "float64")


def device_kind() -> str:
    return jax.devices("gpu")[0].device_kind


def find_gpu() -> str | None:
    """The GPU's name. A child asks, because a process that opens a GPU holds most of its memory."""
    try:
        return isolated(device_kind, cores=None, device="gpu")
    except Failed:
        return None


def sweep(name: str, options: Options, images: Path) -> str:
    """The time a solve of `jaxsqp.batch`, for each workload, dtype and batch size."""
    canvas, axes = figure(len(DTYPES))
    rows = []
    for panel, dtype in zip(axes, DTYPES, strict=True):
        for workload in options.workloads:
            times = [math.nan] * len(BATCHES)
            for index, size in enumerate(BATCHES):
                found = measure(Trial("jaxsqp:batch", workload, size, None, dtype=dtype, device="gpu"), options)
                if found.failure:
                    rows.append([workload, dtype, f"{size:,}", found.failure, "-"])
                    break  # A larger batch would run out of time or memory too.
                times[index] = found.seconds * 1e6
                rows.append([workload, dtype, f"{size:,}", number(times[index]), f"{found.solved_share:.1%}"])
            panel.loglog(BATCHES, times, "o-", label=workload)
        panel.set(title=f"{name}, {dtype}", xlabel="rows in the batch", ylabel="µs a solve")
        panel.legend()
    save(canvas, images / "speed-gpu.png")
    header = ["Workload", "Dtype", "Rows", "µs a solve", "Solved"]
    return f"## With jaxsqp.batch, on {name}\n\n{table(header, rows, text_columns=2)}"
