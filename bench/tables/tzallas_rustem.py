"""Tables 1 to 3 of Tzallas-Regas and Rustem. The paper's figures are in the CSV file beside this one."""

import csv
import dataclasses
import importlib.util
from collections.abc import Iterator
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
from bench.yardstick.peers import IPOPT_OPTIONS, IPOPT_SUCCESSES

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
LABEL_HEADER = ["Problem", "Start", "Solved"]
HEADER = ["f", "best known", "k", "paper", "σ*", "paper", "k*", "paper", "Φ₁, Φ₂, Φ₃", "paper"]


class Folders(NamedTuple):
    """Where the data files are. Without a folder, its rows are not run."""

    maros_meszaros: Path | None = None
    nl: Path | None = None


class Problem(NamedTuple):
    """A row's problem, its best known objective, and a word for where its start comes from."""

    case: Case
    best: float
    start: str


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
    start: str
    solved: bool
    fun: float
    best: float | None
    ours: Figures
    paper: Figures
    sizes: tuple[int, ...]

    @property
    def title(self) -> str:
        """The problem, with its start if that is our choice."""
        return self.label.split()[0] + (f" from {self.start}" if self.start in ("zero", "one") else "")

    @property
    def above_best(self) -> bool:
        return self.best is not None and self.fun > self.best + SAME_OBJECTIVE * max(1, abs(self.best))

    def cells(self) -> list[object]:
        objectives = f"{self.fun:z.6g}", "" if self.best is None else f"{self.best:z.6g}"
        pairs = zip(self.ours.cells(), self.paper.cells(), strict=True)
        figures = (cell for pair in pairs for cell in pair)
        return [self.label, self.start, "yes" if self.solved else "no", *self.sizes, *objectives, *figures]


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


def read_case(path: Path) -> Case:
    """The problem in an .nl file, with its start moved inside the bounds."""
    arguments = jaxsqp.ampl.read(path)
    (lo, hi), rows, eq, ineq = arguments["bounds"], arguments["constraints"], None, None
    if rows:
        is_equality = rows.lower == rows.upper
        above, below = ~is_equality & np.isfinite(rows.upper), ~is_equality & np.isfinite(rows.lower)

        def equalities(x: jax.Array) -> jax.Array:
            return rows.fn(x)[is_equality] - rows.upper[is_equality]

        def inequalities(x: jax.Array) -> jax.Array:
            values = rows.fn(x)
            return jnp.concatenate([values[above] - rows.upper[above], rows.lower[below] - values[below]])

        eq, ineq = equalities if is_equality.any() else None, inequalities if (above | below).any() else None
    return Case(path.stem, arguments["fun"], eq, ineq, np.clip(arguments["x0"], lo, hi), lo, hi)


def objective_of_peer(path: Path, x0: np.ndarray) -> float:
    """The minimum that POUNCE finds, if it is installed and succeeds. It has a reader of its own."""
    if importlib.util.find_spec("pounce") is None:
        return cutest.NO_BEST
    import pounce

    ((_, info),) = pounce.solve_nlp_batch([pounce.read_nl(str(path))], [x0], options=IPOPT_OPTIONS, parallel=False)
    return info["obj_val"] if info["status"] in IPOPT_SUCCESSES else cutest.NO_BEST


def from_file(path: Path, has_start: bool) -> Iterator[Problem]:
    """A file without a start gets AMPL's default, zero, and then one."""
    case = read_case(path)
    starts = {"file": case.x0} if has_start else {"zero": case.x0, "one": np.clip(1.0, case.lo, case.hi)}
    for start, x0 in starts.items():
        yield Problem(dataclasses.replace(case, x0=x0), objective_of_peer(path, x0), start)


def supplied(name: str, folders: Folders) -> Iterator[Problem]:
    """The problem from each start that may be tried; or nothing, if we do not have it."""
    is_small = name.startswith("HS")
    file = f"hs{int(name[2:]):03}.nl" if is_small else f"{name}.nl"
    if name == "hadamard-ampl":
        yield Problem(ampl_hadamard(), cutest.NO_BEST, "published")
    elif name in QUADRATIC and folders.maros_meszaros:
        source = folders.maros_meszaros, QUADRATIC[name]
        yield Problem(as_case(quadratic.load(*source)), quadratic.optimum(*source), "zero")
    elif name in LARGE or name in cutest.SETS["hock-schittkowski"]:
        case = cutest.load(name.upper(), *LARGE.get(name, ()))
        yield Problem(case, cutest.BEST.get(name.upper(), cutest.NO_BEST), "published")
    elif folders.nl and (folders.nl / file).is_file():
        yield from from_file(folders.nl / file, has_start=is_small)


def sizes(case: Case, entry: dict[str, str]) -> tuple[int, ...]:
    """The free variables and the constraints other than bounds, each beside the paper's count if it gives one."""
    if not entry["n"]:
        return ()
    return int(np.sum(case.lo < case.hi)), int(entry["n"]), case.size(case.eq) + case.size(case.ineq), int(entry["m"])


def is_stationary(info: dict[str, np.ndarray]) -> np.ndarray:
    """Section 7's first rule, which is a thousand times tighter at the start."""
    return info["residual"] < np.where(np.arange(info["residual"].size) == 0, TOLERANCE / 1000, TOLERANCE)


def solve(problem: Problem, entry: dict[str, str]) -> Row:
    case, best, start = problem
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
    return Row(label, start, run.solved and run.stopped, run.fun, known, ours, paper, sizes(case, entry))


def runs_of(entry: dict[str, str], folders: Folders) -> list[Row]:
    """A row for each start, up to the first that is solved."""
    rows = []
    for problem in supplied(entry["name"], folders):
        rows.append(solve(problem, entry))
        if rows[-1].solved:
            break
    return rows


def section(title: str, entries: list[dict[str, str]], folders: Folders) -> str:
    rows, missing = [], []
    for entry in entries:
        rows += (runs := runs_of(entry, folders))
        if not runs:
            size = f" ({entry['n']}, {entry['m']})" if entry["n"] else ""
            missing.append(entry["name"] + size)
    right = sum(row.solved for row in rows)
    ratio = np.median([row.ours.iterations / row.paper.iterations for row in rows])
    ours, theirs = np.sum([(row.ours.uses, row.paper.uses) for row in rows], axis=0)
    higher = [row.title for row in rows if row.solved and row.above_best]
    local = f" Of those, {len(higher)} end above the best known objective: {', '.join(higher)}." if higher else ""
    failed = [row.title for row in rows if not row.solved]
    header = [*LABEL_HEADER, *(SIZE_HEADER if rows[0].sizes else ()), *HEADER]
    not_run = "Not run, with the paper's n and m" if rows[0].sizes else "Not run"
    summary = (
        f"Solved: {right} of {len(rows)} runs ({right / len(rows):.0%}).{local} The median ratio of our k to the "
        f"paper's is {ratio:.2f}. Φ₁, Φ₂ and Φ₃ judged {ours[0]}, {ours[1]} and {ours[2]} steps; in the paper, "
        f"{theirs[0]}, {theirs[1]} and {theirs[2]}."
    )
    for opening, names in (("Not solved", failed), (not_run, missing)):
        summary += f"\n\n{opening}: {', '.join(names)}." if names else ""
    return f"### {title}\n\n{summary}\n\n{table(header, [row.cells() for row in rows], text_columns=3)}"


def _entries() -> list[dict[str, str]]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def small_problems(folders: Folders) -> str:
    return section("Tables 1 and 2", [entry for entry in _entries() if entry["table"] != "3"], folders)


def large_problems(folders: Folders) -> str:
    return section("Table 3", [entry for entry in _entries() if entry["table"] == "3"], folders)


def tables(maros_meszaros: Path | None = None, nl: Path | None = None) -> str:
    folders = Folders(maros_meszaros, nl)
    return f"{small_problems(folders)}\n\n{large_problems(folders)}"
