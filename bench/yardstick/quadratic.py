"""The convex quadratic programs of Maros and Mészáros, the rule for "solved", and PIQP as their peer.

The data is not part of the project. A folder of it has `optima.json`, which maps each name to its published
optimum, and one MATLAB file `NAME.mat` for each program. That file states min x'Px/2 + q'x + r subject to
l ≤ Ax ≤ u, and the last rows of its A are the identity, for the bounds.
"""

import json
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from jax.typing import ArrayLike

INFINITY = 9e19  # The files write a missing limit as about 1e20.
TOLERANCE = 1e-6


@dataclass
class Program:
    """Minimise x'Px/2 + q'x + constant subject to Ax = b, Gx ≤ h and lo ≤ x ≤ hi."""

    name: str
    P: scipy.sparse.csc_matrix
    q: np.ndarray
    constant: float
    A: scipy.sparse.csc_matrix
    b: np.ndarray
    G: scipy.sparse.csc_matrix
    h: np.ndarray
    lo: np.ndarray
    hi: np.ndarray


def names(folder: Path | str) -> list[str]:
    """The programs in the folder, in alphabetical order."""
    return sorted(path.stem for path in Path(folder).glob("*.mat"))


def optimum(folder: Path | str, name: str) -> float:
    """The published optimal objective."""
    return float(json.loads((Path(folder) / "optima.json").read_text(encoding="utf-8"))[name])


def load(folder: Path | str, name: str) -> Program:
    """The named program. G has one row for each finite side of an inequality, the upper sides first."""
    with (Path(folder) / f"{name}.mat").open("rb") as file:
        data = scipy.io.loadmat(file)
    q, low, high = (np.ravel(data[key]).astype(float) for key in ("q", "l", "u"))
    low[low < -INFINITY], high[high > INFINITY] = -np.inf, np.inf
    count = low.size - q.size
    rows = scipy.sparse.csr_matrix(data["A"], dtype=float)[:count]
    (low, lo), (high, hi) = np.split(low, [count]), np.split(high, [count])
    equal = low == high
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    return Program(
        name=name,
        P=scipy.sparse.csc_matrix(data["P"], dtype=float),
        q=q,
        constant=float(data["r"].item()),
        A=rows[equal].tocsc(),
        b=low[equal],
        G=scipy.sparse.vstack([rows[above], -rows[below]], format="csc"),
        h=np.r_[high[above], -low[below]],
        lo=lo,
        hi=hi,
    )


def solved(program: Program, x: ArrayLike, best: float, slack: float = 1.0) -> bool:
    """Whether x is feasible and as low as `best`, both to 1e-6 times `slack`.

    A violation is relative to the sum of its row's absolute terms, and the objective to |best|, where those exceed 1.
    """
    x, tolerance = np.asarray(x, float), TOLERANCE * slack
    size = np.abs(x)
    violations = np.r_[np.abs(program.A @ x - program.b), program.G @ x - program.h, program.lo - x, x - program.hi]
    terms = np.r_[abs(program.A) @ size, abs(program.G) @ size, size, size]
    objective = x @ (program.P @ x) / 2 + program.q @ x + program.constant
    feasible = np.all(violations <= tolerance * np.maximum(1.0, terms))
    return bool(feasible and objective <= best + tolerance * max(1.0, abs(best)))


def piqp(program: Program) -> tuple[np.ndarray, bool, float]:
    """PIQP's point, whether it claims success, and the CPU seconds of its set-up and solve."""
    import piqp

    solver, no_limit = piqp.SparseSolver(), np.full(program.h.size, -np.inf)
    start = time.process_time()
    solver.setup(program.P, program.q, program.A, program.b, program.G, no_limit, program.h, program.lo, program.hi)
    status = solver.solve()
    seconds = time.process_time() - start
    return np.array(solver.result.x), status == piqp.PIQP_SOLVED, seconds
