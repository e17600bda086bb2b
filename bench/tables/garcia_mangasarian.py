"""Table 1 of Garcia Palomares and Mangasarian's paper."""

import jax
import numpy as np

import jaxsqp
from bench.common import table
from bench.tables._colville import colville, verdict

STOPPING = 1e-8
MAX_ITER = 400

# The problem, its start, and the paper's minimum. A start of None is Hock and Schittkowski's.
PAPER = (
    (1, "feasible", None, "-32.3487"),
    (2, "feasible", None, "32.3486"),
    (2, "infeasible", np.zeros(15), "32.3486"),
    (3, "feasible", np.array([78.62, 33.44, 31.07, 44.18, 35.22]), "-30665.5"),
    (3, "infeasible", None, "-30665.5"),
    (4, "feasible", None, "1e-11"),
    (6, "infeasible", None, "8884.90"),
    (7, "infeasible", None, "246.7"),
    (8, "feasible", None, "-1162.0"),
)


def run(number: int, x0: np.ndarray | None, hessian: str) -> list[str]:
    """The objective, the iterations and the judge's verdict, at the first step no longer than `STOPPING`."""
    method = jaxsqp.GarciaMangasarian(hessian)
    # With no tolerance the KKT test cannot end the solve before the paper's rule does.
    result = jax.device_get(
        colville(number).solve(x0, method=method, scale=None, tol=0.0, max_iter=MAX_ITER, history=True)
    )
    (met,) = np.nonzero(result.history.info["step_length"] <= STOPPING)
    steps = min(int(result.stats.n_iter), int(met[0]) + 1 if met.size else MAX_ITER)
    return [f"{result.history.fun[steps]:.7g}", str(steps), verdict(number, result.history.x[steps])]


def tables() -> str:
    rows = [
        [
            f"Colville {number}",
            start,
            minimum,
            *run(number, x0, "garcia-palomares"),
            *run(number, x0, "finite-difference"),
        ]
        for number, start, x0, minimum in PAPER
    ]
    header = [
        "Problem",
        "Start",
        "Paper's f",
        "f, update",
        "Iterations",
        "Solved",
        "f, differences",
        "Iterations",
        "Solved",
    ]
    return table(header, rows, text_columns=2)
