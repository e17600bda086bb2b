"""Measurements as Markdown and as plots, and whether they meet their targets."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bench.common import figure, save, table
from bench.speed.measure import SOLVED_SHARE, Measurement

OBJECTIVE_MARGIN = 1e-3

Results = dict[str, dict[str, Measurement]]  # By workload, then by solver; jaxsqp's comes first.


def number(value: float) -> str:
    """About three figures, never with an exponent."""
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def target(claim: str, value: float, at_least: float = -math.inf, at_most: float = math.inf) -> str:
    """A list item that says whether the value meets its target."""
    limit = f"at least {at_least:g}" if math.isfinite(at_least) else f"at most {at_most:g}"
    if math.isnan(value):
        return f"- {claim} ({limit}): **not measured**"
    return f"- {claim} ({limit}): {number(value)}, {'met' if at_least <= value <= at_most else '**missed**'}"


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def speedup(ours: Measurement, peer: Measurement) -> float:
    """How many times faster ours is; a lower bound if the peer ran out of time."""
    return math.nan if ours.failure else peer.seconds / ours.seconds


def excess(ours: Measurement, peer: Measurement) -> float:
    """How far our mean objective lies above the peer's, relatively, on the rows that both solved.

    Means are compared because on a single row either may reach the better of two local minima.
    """
    rows = min(ours.objectives.size, peer.objectives.size)
    mine, theirs = ours.objectives[:rows], peer.objectives[:rows]
    both = np.isfinite(mine + theirs)
    return (mine - theirs)[both].mean() / max(1.0, abs(theirs[both].mean())) if both.any() else math.nan


def comparison(results: Results, first_column: str = "Workload") -> str:
    """A line for each solver on each workload, compared with the workload's first solver."""
    rows = []
    for workload, measurements in results.items():
        ours = next(iter(measurements.values()))
        for solver, found in measurements.items():
            bound = "> " if found.failure and math.isfinite(found.seconds) else ""
            ratio, above = (math.nan,) * 2 if found is ours else (speedup(ours, found), excess(ours, found))
            note = found.failure or found.setting
            rows.append(
                [
                    workload,
                    f"{solver} ({note})" if note else solver,
                    bound + number(found.seconds * 1e6),
                    "-" if math.isnan(ratio) else bound + number(ratio),
                    "-" if found.failure else f"{found.solved_share:.1%} of {found.objectives.size:,}",
                    "-" if math.isnan(above) else f"{above:+.2%}",
                ]
            )
    header = [first_column, "Solver", "µs a solve", "Time / first", "Solved", "First's objective above it"]
    return table(header, rows, text_columns=2)


def quality(results: Results) -> str:
    """The conditions under which the times count: the first solver's rows solved, and solved as well."""
    shares, excesses = [], []
    for ours, *others in (measurements.values() for measurements in results.values()):
        shares.append(math.nan if ours.failure else 100 * ours.solved_share)
        excesses += [100 * value for other in others if not math.isnan(value := excess(ours, other))]
    lines = [target("Lowest share of rows solved, in %", float(np.min(shares)), at_least=100 * SOLVED_SHARE)]
    if excesses:
        lines.append(
            target("Largest excess of the mean objective, in %", max(excesses), at_most=100 * OBJECTIVE_MARGIN)
        )
    return "\n".join(lines)


def section(title: str, results: Results, targets: list[str], first_column: str = "Workload") -> str:
    checks = "\n".join([*targets, quality(results)])
    return f"## {title}\n\n{comparison(results, first_column)}\n\n{checks}"


def plot_times(title: str, results: Results, path: Path) -> None:
    """Bars of the time a solve. A hatched bar is a lower bound."""
    canvas, (panel,) = figure()
    names = list(next(iter(results.values())))
    width = 0.8 / len(names)
    for index, solver in enumerate(names):
        found = [measurements[solver] for measurements in results.values()]
        places = np.arange(len(found)) + (index - (len(names) - 1) / 2) * width
        bars = panel.bar(places, [each.seconds * 1e6 for each in found], width, label=solver, log=True)
        for bar, each in zip(bars, found, strict=True):
            bar.set_hatch("//" if each.failure else "")
        panel.bar_label(bars, [">" * bool(each.failure) + number(each.seconds * 1e6) for each in found], fontsize=6)
    panel.set_xticks(range(len(results)), list(results))
    panel.set(title=title, ylabel="µs a solve")
    canvas.legend(loc="outside lower center", ncols=len(names), frameon=False)
    save(canvas, path)
