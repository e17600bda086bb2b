"""The judge of .nl and .sol files, and the peers on them. CasADi reads the files here, so none relies on our reader."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.yardstick.peers import IPOPT_OPTIONS, IPOPT_SUCCESSES

FEASIBILITY, STATIONARITY = 1e-6, 1e-5
MOST_SECONDS = 20.0
PEER_OPTIONS = IPOPT_OPTIONS | {"tol": 1e-8, "max_cpu_time": MOST_SECONDS}


class Model(NamedTuple):
    """`values(x)` gives `sign` times the file's objective, and the constraints.

    `lower` and `upper` hold the bounds of the variables, and then the limits of the constraints.
    """

    values: Any
    sign: float
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Answer(NamedTuple):
    """The duals have AMPL's sign."""

    x: np.ndarray
    duals: np.ndarray
    claimed: bool
    seconds: float = np.nan


def load(path: Path) -> Model:
    import casadi

    nl = casadi.NlpBuilder()
    nl.import_nl(str(path))
    values = casadi.Function("values", [casadi.vcat(nl.x)], [nl.f, casadi.vcat(nl.g)]).expand()
    is_maximised = any(line.split()[:2] == ["O0", "1"] for line in path.read_text().splitlines())
    sign = -1.0 if is_maximised else 1.0
    return Model(values, sign, np.array(nl.x_init), np.r_[nl.x_lb, nl.g_lb], np.r_[nl.x_ub, nl.g_ub])


def solution(path: Path) -> tuple[np.ndarray, np.ndarray, int]:
    """The variables, the duals and the result's code in a .sol file."""
    lines = path.read_text(encoding="utf-8").split("\nOptions\n")[1].splitlines()
    first = int(lines[0]) + 5
    _, n_duals, _, n = map(int, lines[first - 4 : first])
    end = first + n_duals + n
    numbers = np.array(lines[first:end], float)
    return numbers[n_duals:], numbers[:n_duals], int(lines[end].split()[2])


def residuals(model: Model, x: np.ndarray, duals: np.ndarray) -> tuple[float, float]:
    """The largest violation relative to max(1, |limit|), and the KKT residual relative to max(1, ‖∇f‖∞)."""
    import casadi

    symbols, weights = casadi.SX.sym("x", x.size), model.sign * duals
    f, g = model.values(symbols)
    lagrangian = f - casadi.dot(weights, g) if weights.size else f
    slopes = casadi.gradient(f, symbols), casadi.gradient(lagrangian, symbols)
    evaluate = casadi.Function("evaluate", [symbols], [f, g, *slopes])
    objective, constraints, gradient, remainder = (part.full().ravel() for part in evaluate(x))

    values, pushes = np.r_[x, constraints], np.r_[remainder, weights]
    if not np.isfinite(np.r_[objective, values]).all():
        return np.inf, np.inf
    nearest = np.clip(values, model.lower, model.upper)
    violation = np.max(np.abs(values - nearest) / np.maximum(1, np.abs(nearest)))
    # A limit absorbs what pushes against it.
    room = np.clip(np.where(pushes > 0, values - model.lower, model.upper - values), 0, 1)
    return float(violation), float(np.max(np.abs(pushes) * room) / max(1, np.abs(gradient).max()))


def is_stationary(model: Model, answer: Answer) -> bool:
    violation, residual = residuals(model, answer.x, answer.duals)
    return violation <= FEASIBILITY and residual <= STATIONARITY


def ipopt(model: Model) -> Callable[[], Answer]:
    """In CasADi, with exact sparse derivatives. Building it is the peer's compilation."""
    import casadi

    n = model.x0.size
    x = casadi.SX.sym("x", n)
    f, g = model.values(x)
    options = {"ipopt": PEER_OPTIONS, "print_time": False, "calc_lam_p": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": f, "g": g}, options)

    def solve() -> Answer:
        began = time.process_time()
        found = solver(x0=model.x0, lbx=model.lower[:n], ubx=model.upper[:n], lbg=model.lower[n:], ubg=model.upper[n:])
        seconds = time.process_time() - began
        duals = -model.sign * found["lam_g"].full().ravel()
        return Answer(found["x"].full().ravel(), duals, bool(solver.stats()["success"]), seconds)

    return solve


def pounce(model: Model, path: Path) -> Callable[[], Answer]:
    """With its own reader and derivatives. Reading is its compilation."""
    from pounce import read_nl, solve_nlp_batch

    problem = read_nl(str(path))

    def solve() -> Answer:
        began = time.process_time()
        ((x, info),) = solve_nlp_batch([problem], options=PEER_OPTIONS, parallel=False)
        seconds = time.process_time() - began
        duals = -model.sign * np.asarray(info["mult_g"])
        return Answer(np.asarray(x), duals, info["status"] in IPOPT_SUCCESSES, seconds)

    return solve
