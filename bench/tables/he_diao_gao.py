"""Table 1 of He, Diao and Gao."""

from typing import NamedTuple

import numpy as np

import jaxsqp
from bench.common import table
from bench.tables._stopping import Run, run_until
from bench.yardstick import cutest


class Row(NamedTuple):
    """The paper's columns No, NIT, NF, ACT, FV and EPS."""

    number: int
    iterations: int
    evaluations: int
    corrections: int
    fun: float
    tolerance: float = 1e-9


PAPER = [
    Row(4, 2, 2, 0, 2.666666666),
    Row(6, 10, 14, 3, 0.0),
    Row(8, 4, 4, 1, -1.0),
    Row(12, 7, 10, 1, -30.0),
    Row(24, 7, 9, 0, -1.0),
    Row(26, 20, 26, 2, 0.0),
    Row(27, 24, 28, 4, 0.03999999),
    Row(32, 3, 5, 1, 1.0),
    Row(33, 7, 8, 0, -4.5857864),
    Row(39, 12, 12, 0, -1.0),
    Row(47, 25, 37, 14, 0.0, 1e-7),
    Row(49, 16, 20, 1, 0.0),
    Row(50, 15, 25, 1, 0.0),
    Row(60, 9, 10, 0, 0.0325682),
    Row(61, 9, 14, 1, -143.64614),
    Row(78, 8, 10, 1, -2.9197004),
    Row(79, 10, 11, 0, 0.07877682),
    Row(80, 6, 7, 0, 0.05394985),
    Row(81, 10, 11, 0, 0.05394985),
    Row(119, 15, 15, 0, 249.294724, 1e-7),
]


def solve(row: Row) -> Run:
    """Section 5's rule: stop when ‖d‖, or ‖∇L‖ with the QP's multipliers, is below ε."""
    return run_until(
        cutest.load(f"HS{row.number}"),
        jaxsqp.HeDiaoGao(),
        lambda info: np.minimum(info["direction_norm"], info["gradient_norm"]) < row.tolerance,
    )


def counts(row: Row, run: Run) -> list[int]:
    """Iterations, evaluations and corrections, each followed by the paper's."""
    evaluations, corrections = (run.history.info[name][: run.steps].sum() for name in ("evaluations", "corrected"))
    return [run.steps, row.iterations, 1 + evaluations, row.evaluations, corrections, row.corrections]


def tables() -> str:
    runs = [(row, solve(row)) for row in PAPER]
    right = [run.solved and run.stopped for _, run in runs]
    totals = np.sum([counts(row, run) for row, run in runs], axis=0)
    rows = [
        [f"HS{row.number}", "yes" if yes else "no", *counts(row, run), f"{run.fun:.8g}", f"{row.fun:.8g}"]
        for (row, run), yes in zip(runs, right, strict=True)
    ]
    header = ["Problem", "Solved"]
    for name in ("Iterations", "Evaluations", "Corrections", "f"):
        header += [name, "paper"]
    summary = f"Solved: {sum(right)} of {len(runs)}, in {totals[0] / totals[1]:.3f} times the paper's iterations."
    return f"{summary}\n\n{table(header, [*rows, ['All', sum(right), *totals, '', '']], text_columns=2)}"
