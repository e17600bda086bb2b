"""Table 1 of Lucidi's paper, and its runs on the Maratos problem."""

from typing import NamedTuple

import jax
import numpy as np

import jaxsqp
from bench.common import table
from jaxsqp.problems import Example, lucidi_table, maratos, maratos_starts

VARIANTS = ("autodiff", "finite-difference")
STOPPING = 1e-6
MAX_ITER = 300


class Row(NamedTuple):
    """Line searches, evaluations of S, evaluations of first derivatives, and f, ‖h‖ and ‖∇ₓL‖ at the end."""

    iterations: int
    merits: int
    gradients: int
    fun: float
    constraint_norm: float
    gradient_norm: float


# In the order of `lucidi_table`. The paper prints problem 78's f with its decimal point misplaced.
PAPER = (
    Row(11, 11, 22, -1.0, 1e-11, 1e-6),
    Row(6, 6, 12, -0.25, 7e-10, 3e-10),
    Row(13, 14, 27, 0.241505, 2e-11, 3e-7),
    Row(8, 9, 17, -2.9197, 1e-10, 7e-10),
    Row(13, 14, 27, 0.078777, 6e-13, 1e-8),
    Row(83, 263, 346, 13390.1, 1e-13, 3e-10),
    Row(13, 19, 32, -15.16, 1e-8, 4e-9),
)


def run(example: Example, derivative: str, scale: str | None = "auto") -> tuple[Row, jaxsqp.Result]:
    """The row under the paper's stopping rule, and a solve to the default tolerance."""
    options = {"method": jaxsqp.Lucidi(derivative), "scale": scale, "max_iter": MAX_ITER, "history": True}
    # The paper's rule may hold only after the KKT test would have ended the solve.
    longer, usual = (jax.device_get(example.solve(tol=tol, **options)) for tol in (0.0, 1e-8))
    info = longer.history.info
    (met,) = np.nonzero(info["stopping"] <= STOPPING)
    if not met.size:
        raise RuntimeError(f"{example.name} never met the paper's stopping rule: {longer.message}")
    steps = int(met[0])
    counts = (int(info[name][:steps].sum()) for name in ("n_fun", "n_grad"))
    ends = (column[steps] for column in (longer.history.fun, info["constraint_norm"], info["gradient_norm"]))
    return Row(steps, *counts, *ends), usual


def _beside(example: Example, ours: Row, theirs: Row) -> list[str]:
    formats = "d", "d", "d", ".6g", ".0e", ".0e"
    return [example.name, *(f"{a:{form}} ({b:{form}})" for a, b, form in zip(ours, theirs, formats, strict=True))]


def _totals(rows: list[Row]) -> list[str]:
    return [f"{sum(row[i] for row in rows)} ({sum(row[i] for row in PAPER)})" for i in range(3)]


def _unit_steps(derivative: str) -> list[list[object]]:
    def solve(x0: jax.Array, multiplier: jax.Array) -> jaxsqp.Result:
        warm_start = jaxsqp.WarmStart(jaxsqp.Multipliers(eq=multiplier))
        return maratos.solve(x0, method=jaxsqp.Lucidi(derivative), warm_start=warm_start, max_iter=50, history=True)

    printed, rows = 0.5 + 0.1 ** np.arange(1, 8), []
    for name, multipliers in (("the subproblem's", 0 * printed), ("as printed", printed), ("negated", -printed)):
        result = jax.device_get(jax.vmap(solve)(maratos_starts, multipliers))
        steps, unit = result.stats.n_iter.sum(), np.sum(result.history.step_size == 1)
        rows.append([derivative, name, f"{result.success.sum()} of 7", steps, unit])
    return rows


def tables() -> str:
    sections, totals = [], []
    for derivative in VARIANTS:
        for scale in ("auto", None):
            rows, usual = zip(*(run(example, derivative, scale) for example in lucidi_table), strict=True)
            reached = sum(abs(row.fun / e.optimum - 1) < 1e-4 for row, e in zip(rows, lucidi_table, strict=True))
            converged = f"{sum(int(r.stats.n_iter) for r in usual)}, {sum(bool(r.success) for r in usual)} converged"
            totals.append([derivative, f"`{scale}`", f"{reached} of 7", *_totals(list(rows)), converged])
            if scale:
                lines = [_beside(*entry) for entry in zip(lucidi_table, rows, PAPER, strict=True)]
                header = ["problem", "iterations", "values of S", "gradients", "f", "‖h‖", "‖∇ₓL‖"]
                sections += [f'With `derivative="{derivative}"`:', table(header, lines)]
            jax.clear_caches()
    header = ["derivative", "scale", "optima", "iterations", "values of S", "gradients", "iterations at default `tol`"]
    sections += ["All seven together:", table(header, totals, text_columns=2)]
    header = ["derivative", "first multipliers", "solved", "steps", "unit steps"]
    rows = [row for derivative in VARIANTS for row in _unit_steps(derivative)]
    return "\n\n".join([*sections, "The seven Maratos starts:", table(header, rows, text_columns=2)])
