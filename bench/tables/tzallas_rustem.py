"""Tables 1 to 3 of Tzallas-Regas and Rustem. The paper's figures are in the CSV file beside this one."""

import csv
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from bench.common import table
from bench.tables._stopping import run_until
from bench.yardstick import cutest, quadratic
from bench.yardstick.case import Case

TOLERANCE = 1e-8
# Objectives that differ by less than this, relative to max(1, |f|), count as the same minimum.
SAME_OBJECTIVE = 1e-4
HESSIANS = {"": "exact-then-bfgs", "u": "bfgs", "e": "exact"}
# The problems of Table 3 that S2MPJ has, and the SIF parameters that come nearest to the table's sizes.
LARGE = {
    "hadamard": (8,),
    "minsurf": (),
    "obstclal": (10, 10),
    "oet1": (),
    "oet3": (),
    "reading3": (100,),
    "dittert": (8,),
    "core2": (),
}
# Those among the Maros-Mészáros programs, and their names there.
QUADRATIC = {"qpstair": "QPCSTAIR", "gouldqp2": "GOULDQP2"}
SIZE_HEADER = ["n", "paper", "m", "paper"]
HEADER = ["Problem", "Solved", "f", "best known", "k", "paper", "σ*", "paper", "k*", "paper", "Φ₁, Φ₂, Φ₃", "paper"]


class Figures(NamedTuple):
    """One row's k, σ*, k*, and the uses of Φ₁, Φ₂ and Φ₃."""

    iterations: int
    penalty: float
    last_short: int
    uses: tuple[int, ...]

    def cells(self) -> list[object]:
        return [self.iterations, f"{self.penalty:.6g}", self.last_short, ", ".join(map(str, self.uses))]


class Row(NamedTuple):
    """`best` is the best known objective, if one is recorded. `sizes` are the cells under SIZE_HEADER, in Table 3."""

    label: str
    solved: bool
    fun: float
    best: float | None
    ours: Figures
    paper: Figures
    sizes: tuple[int, ...]

    @property
    def above_best(self) -> bool:
        return self.best is not None and self.fun > self.best + SAME_OBJECTIVE * max(1, abs(self.best))

    def cells(self) -> list[object]:
        objectives = f"{self.fun:z.6g}", "" if self.best is None else f"{self.best:z.6g}"
        pairs = zip(self.ours.cells(), self.paper.cells(), strict=True)
        figures = (cell for pair in pairs for cell in pair)
        return [self.label, "yes" if self.solved else "no", *self.sizes, *objectives, *figures]


def as_case(program: quadratic.Program) -> Case:
    """The files give no start, so it is the point within the bounds that is nearest to zero."""
    curvature, equalities, inequalities = map(cutest.product, (program.P, program.A, program.G))
    return Case(
        program.name,
        lambda x: x @ curvature(x) / 2 + program.q @ x + program.constant,
        (lambda x: equalities(x) - program.b) if program.b.size else None,
        (lambda x: inequalities(x) - program.h) if program.h.size else None,
        np.clip(0.0, program.lo, program.hi),
        program.lo,
        program.hi,
    )


def ampl_hadamard(order: int = 8) -> Case:
    """Minimise |t| subject to |Q| ≤ t, |Q| ≤ 1 and Q'Q = order in every entry, as the AMPL edition of CUTE does.

    CUTEst's problem asks for zeros off the diagonal of Q'Q, and does not have the rows |Q| ≤ 1.
    """

    def eq(x: jax.Array) -> jax.Array:
        matrix = x[1:].reshape(order, order)
        return jnp.ravel(matrix.T @ matrix - order)

    def ineq(x: jax.Array) -> jax.Array:
        return jnp.concatenate([x[1:] - x[0], -x[1:] - x[0], jnp.abs(x[1:]) - 1])

    free = np.full(order**2, np.inf)
    x0, lo, hi = np.r_[0.0, np.ones(order**2)], np.r_[0.0, -free], np.r_[np.inf, free]
    return Case("hadamard-ampl", lambda x: jnp.abs(x[0]), eq, ineq, x0, lo, hi)


def supplied(name: str, folder: Path | None) -> tuple[Case, float] | None:
    """The problem and its best known objective, or None if we do not have it."""
    if name == "hadamard-ampl":
        return ampl_hadamard(), cutest.NO_BEST
    if name in QUADRATIC and folder:
        return as_case(quadratic.load(folder, QUADRATIC[name])), quadratic.optimum(folder, QUADRATIC[name])
    if name in LARGE or name in cutest.SETS["hock-schittkowski"]:
        return cutest.load(name.upper(), *LARGE.get(name, ())), cutest.BEST.get(name.upper(), cutest.NO_BEST)
    return None


def sizes(case: Case, entry: dict[str, str]) -> tuple[int, ...]:
    """The free variables and the constraints other than bounds, each beside the paper's count if it gives one."""
    if not entry["n"]:
        return ()
    return int(np.sum(case.lo < case.hi)), int(entry["n"]), case.size(case.eq) + case.size(case.ineq), int(entry["m"])


def is_stationary(info: dict[str, np.ndarray]) -> np.ndarray:
    """Section 7's first rule, which is a thousand times tighter at the start."""
    return info["residual"] < np.where(np.arange(info["residual"].size) == 0, TOLERANCE / 1000, TOLERANCE)


def solve(case: Case, best: float, entry: dict[str, str]) -> Row:
    method = jaxsqp.TzallasRustem(hessian=HESSIANS[entry["mark"]])
    run = run_until(case, method, lambda info: is_stationary(info) | (info["relative_step"] < TOLERANCE), best)
    history, steps = run.history, run.steps
    # The paper's k includes a last subproblem that shows no progress: its uses then add up to k − 1.
    idle = history.info["relative_step"][steps] < TOLERANCE and not is_stationary(history.info)[steps]
    ours = Figures(
        steps + int(idle),
        history.penalty[steps - 1] if steps else method.penalty,
        np.flatnonzero(history.step_size[:steps] < 1).max(initial=-1) + 1,
        tuple(int(np.sum(history.info["merit"][:steps] == merit)) for merit in (1, 2, 3)),
    )
    uses = tuple(int(entry[column]) for column in ("first", "second", "third"))
    paper = Figures(int(entry["k"]), float(entry["penalty"]), int(entry["last_short"]), uses)
    label, known = f"{entry['name']} {entry['mark']}".strip(), None if best == cutest.NO_BEST else best
    return Row(label, run.solved and run.stopped, run.fun, known, ours, paper, sizes(case, entry))


def section(title: str, entries: list[dict[str, str]], folder: Path | None = None) -> str:
    rows, missing = [], []
    for entry in entries:
        if (problem := supplied(entry["name"], folder)) is None:
            size = f" ({entry['n']}, {entry['m']})" if entry["n"] else ""
            missing.append(entry["name"] + size)
        else:
            rows.append(solve(*problem, entry))
    right = sum(row.solved for row in rows)
    ratio = np.median([row.ours.iterations / row.paper.iterations for row in rows])
    ours, theirs = np.sum([(row.ours.uses, row.paper.uses) for row in rows], axis=0)
    higher = [row.label.split()[0] for row in rows if row.solved and row.above_best]
    local = f" Of those, {len(higher)} end above the best known objective: {', '.join(higher)}." if higher else ""
    header = [*HEADER[:2], *SIZE_HEADER, *HEADER[2:]] if rows[0].sizes else HEADER
    not_run = "Not run, with the paper's n and m" if rows[0].sizes else "Not run"
    summary = (
        f"Solved: {right} of {len(rows)} ({right / len(rows):.0%}).{local} The median ratio of our k to the paper's is "
        f"{ratio:.2f}. Φ₁, Φ₂ and Φ₃ judged {ours[0]}, {ours[1]} and {ours[2]} steps; in the paper, {theirs[0]}, "
        f"{theirs[1]} and {theirs[2]}.\n\n{not_run}: {', '.join(missing)}."
    )
    return f"### {title}\n\n{summary}\n\n{table(header, [row.cells() for row in rows], text_columns=2)}"


def _entries() -> list[dict[str, str]]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def small_problems() -> str:
    return section("Tables 1 and 2", [entry for entry in _entries() if entry["table"] != "3"])


def large_problems(maros_meszaros: Path | None) -> str:
    return section("Table 3", [entry for entry in _entries() if entry["table"] == "3"], maros_meszaros)


def tables(maros_meszaros: Path | None = None) -> str:
    return f"{small_problems()}\n\n{large_problems(maros_meszaros)}"
