"""A sweep's summary table, its list of misses, and its performance profiles."""

from pathlib import Path

import numpy as np

from bench.common import figure, save, table
from bench.sweep.records import NOT_ACCEPTED, Key, Record
from bench.yardstick.hard_cases import CASES
from bench.yardstick.restate import KINDS

TITLES = {"hock-schittkowski": "Hock-Schittkowski", "cutest": "CUTEst", "named": "Other CUTEst problems"}

Runs = dict[str, dict[Key, Record]]  # By solver; every solver has the same runs in the same order.


def select(runs: Runs, problems: list[str], far: bool | None = None) -> list[list[Record]]:
    """Each solver's records for these problems: from far starts, from published ones, or from both."""
    return [
        [record for key, record in records.items() if key.problem in problems and far in (None, key.start > 0)]
        for records in runs.values()
    ]


def count_accepted(records: list[Record]) -> int:
    return sum(not record.status.startswith(NOT_ACCEPTED) for record in records)


def count(records: list[Record]) -> str:
    solved, accepted = sum(record.solved for record in records), count_accepted(records)
    return str(solved) if accepted == len(records) else f"{solved} of {accepted} accepted"


def median_gradients(records: list[Record]) -> str:
    counts = [record.n_grad for record in records if record.solved]
    return f"{np.median(counts):g}" if counts else "-"


def summary(runs: Runs, sets: dict[str, list[str]]) -> str:
    """Solved runs by set and kind of start, false successes, and the cost of a solve."""
    rows = []
    for name, title in TITLES.items():
        for far, kind in ((False, "published"), (True, "far")):
            columns = select(runs, sets.get(name, []), far)
            if columns[0]:
                rows.append([f"{title}, {kind} starts ({len(columns[0])})", *map(count, columns)])
    columns = select(runs, [problem for name in TITLES for problem in sets.get(name, [])])
    if columns[0]:
        false_successes = [sum(record.false_success for record in column) for column in columns]
        rows.append([f"False successes ({len(columns[0]):,} runs)", *false_successes])
    if (columns := select(runs, sets.get("hock-schittkowski", []), far=False))[0]:
        rows.append(["Median gradient evaluations, Hock-Schittkowski", *map(median_gradients, columns)])
    if (columns := select(runs, sets.get("hard", [])))[0]:
        rows.append([f"Hard cases ({len(columns[0])})", *map(count, columns)])
    return table(["", *runs], rows)


def restated(runs: Runs) -> str:
    """Solved runs and false successes, by the kind of restatement. The hard cases are counted apart."""
    rows = []
    for kind in KINDS:
        for is_hard, title in ((False, "test problems"), (True, "hard cases")):
            columns = [
                [record for key, record in records.items() if key.kind == kind and (key.problem in CASES) == is_hard]
                for records in runs.values()
            ]
            if columns[0]:
                cells = [f"{count(column)}; {sum(each.false_success for each in column)} false" for column in columns]
                rows.append([f"{kind}, {title} ({len(columns[0])})", *cells])
    return table(["", *runs], rows)


def misses(records: dict[Key, Record]) -> str:
    """One solver's unsolved runs, apart from those that it refused."""
    rows = [
        [
            key.problem,
            f"far {key.start}" if key.start else key.kind or "published",
            record.status.replace("|", "/") + (" (**false success**)" if record.false_success else ""),
            f"{record.objective:.8g}",
            f"{record.violation:.1e}",
            f"{record.kkt:.1e}",
            record.n_grad,
        ]
        for key, record in records.items()
        if not record.solved and not record.status.startswith(NOT_ACCEPTED)
    ]
    header = ["Problem", "Start", "Status", "Objective", "Violation", "KKT residual", "Gradients"]
    return table(header, rows, text_columns=3) if rows else "None."


def plot_profiles(runs: Runs, sets: dict[str, list[str]], folder: Path, name: str = "") -> None:
    """Dolan-Moré profiles of gradient evaluations: a file for each set, a panel for each kind of start.

    A solver's share is of the runs that it accepts, so that a method for equalities can reach 1. A file
    is named after its set, unless `name` is given.
    """
    for chosen, title in TITLES.items():
        kinds = {"published": False, "far": True}
        panels = {kind: found for kind, far in kinds.items() if (found := select(runs, sets.get(chosen, []), far))[0]}
        if not panels:
            continue
        canvas, axes = figure(len(panels))
        for panel, (kind, columns) in zip(axes, panels.items(), strict=True):
            costs = np.array([[max(r.n_grad, 1) if r.solved else np.nan for r in column] for column in columns])
            ratios = costs / np.fmin.reduce(costs)
            factors = np.unique(np.r_[1.0, 2 * np.nanmax(np.r_[1.0, ratios.ravel()]), ratios[np.isfinite(ratios)]])
            for solver, row, column in zip(runs, ratios, columns, strict=True):
                share = (row[:, None] <= factors[None, :]).sum(axis=0) / max(count_accepted(column), 1)
                panel.step(factors, share, where="post", label=solver, linewidth=2.5 if solver == "jaxsqp" else 1.3)
            panel.set_xscale("log", base=2)
            panel.set(title=f"{title}, {kind} starts", xlim=(1, factors[-1]), ylim=(0, 1.02))
            panel.set(xlabel="gradient evaluations, as a multiple of the fewest", ylabel="share of runs solved")
            panel.legend(loc="lower right")
        save(canvas, folder / f"profile-{name or chosen}.png")
