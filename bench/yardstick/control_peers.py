"""fatrop and IPOPT on the trajectory problems, through CasADi, with their derivatives compiled to C."""

import contextlib
import hashlib
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.common import RESULTS
from bench.yardstick.control import Plant, statement

PEERS = ("fatrop", "ipopt")
TOLERANCE, MOST_ITERATIONS = 1e-8, 1000
# Each stage's Jacobian and Hessian are then formed once, symbolically, which is CasADi's fastest way.
STAGE_OPTIONS = {"jac_penalty": 0, "cse": True, "der_options": {"jac_penalty": 0, "cse": True}}


class Answer(NamedTuple):
    """`seconds` is the process's CPU time."""

    objective: float
    solved: bool
    iterations: int
    seconds: float


def in_stage_order(plan: dict[str, Any]) -> np.ndarray:
    """A plan as one vector: each state followed by its control."""
    return np.r_[np.hstack([plan["state"][:-1], plan["control"]]).ravel(), plan["state"][-1]]


def casadi_problem(plant: Plant) -> tuple[dict[str, Any], list[bool]]:
    """The problem for `nlpsol`, in the stage order that fatrop needs, and which of its rows are equalities."""
    import casadi as ca

    sizes = len(plant.state_limit), len(plant.rest)
    symbols = [ca.SX.sym(name, size) for name, size in zip("xu", sizes, strict=True)]
    x, u = map(ca.vertsplit, symbols)
    advance = ca.Function("advance", symbols, [ca.vcat(plant.advance(x, u, ca))], STAGE_OPTIONS)
    running = ca.Function("running", symbols, [plant.running(x, u)])
    states = [ca.MX.sym("x", sizes[0]) for _ in range(plant.steps + 1)]
    controls, start = [ca.MX.sym("u", sizes[1]) for _ in range(plant.steps)], ca.MX.sym("start", sizes[0])
    rows, cost = [], plant.final(ca.vertsplit(states[-1]))
    for k, state in enumerate(states):
        if k < plant.steps:
            cost += running(state, controls[k])
            rows.append((states[k + 1] - advance(state, controls[k]), True))
        if k == 0:
            rows.append((state - start, True))
        elif plant.clear:
            rows += [(value, False) for value in plant.clear(ca.vertsplit(state))]
    variables = ca.vcat([part for pair in zip(states, controls, strict=False) for part in pair] + [states[-1]])
    problem = {"x": variables, "p": start, "f": cost, "g": ca.vcat([row for row, _ in rows])}
    return problem, [equal for row, equal in rows for _ in range(row.numel())]


def compiled_solver(name: str, problem: dict[str, Any], equality: list[bool]) -> Any:
    """Compiling takes up to a minute, so the library is kept under its source's hash."""
    import casadi as ca

    options = {name: {"print_level": 0, "tol": TOLERANCE, "max_iter": MOST_ITERATIONS}, "print_time": False}
    options[name] |= {"sb": "yes"} if name == "ipopt" else {}
    options |= {"equality": equality} | ({"structure_detection": "auto"} if name == "fatrop" else {})
    folder = RESULTS / "peers"
    folder.mkdir(parents=True, exist_ok=True)
    # In a folder of its own, since another benchmark may be building at the same time.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        with contextlib.chdir(scratch):
            source = Path(scratch, ca.nlpsol("solver", name, problem, options).generate_dependencies("stages.c"))
        library = folder / f"{hashlib.sha256(source.read_bytes()).hexdigest()[:16]}.so"
        if not library.exists():
            flags = ["-O2", "-march=native", "-fPIC", "-shared"]
            subprocess.run(["gcc", *flags, source, "-o", source.with_suffix(".so"), "-lm"], check=True)
            source.with_suffix(".so").replace(library)
    return ca.nlpsol("solver", name, str(library), options)


def peer(plant: Plant, name: str) -> Callable[[np.ndarray, dict[str, Any]], Answer]:
    """(start, guess) -> the answer."""
    problem, equality = casadi_problem(plant)
    return calling(compiled_solver(name, problem, equality), plant, equality)


def calling(solver: Any, plant: Plant, equality: list[bool]) -> Callable[[np.ndarray, dict[str, Any]], Answer]:
    """The same for any solver of `casadi_problem` that is called as CasADi's are."""
    import casadi as ca

    arguments = statement(plant, np.zeros(len(plant.state_limit)))
    lower, upper = (
        ca.DM(in_stage_order({key: np.broadcast_to(side[key], like.shape) for key, like in arguments["x0"].items()}))
        for side in arguments["bounds"]
    )
    limits = {"lbx": lower, "ubx": upper, "lbg": ca.DM(np.where(equality, 0, -np.inf)), "ubg": ca.DM(0)}

    def run(start: np.ndarray, guess: dict[str, Any]) -> Answer:
        x0, p, began = ca.DM(in_stage_order(guess)), ca.DM(start), time.process_time()
        found, seconds, stats = solver(x0=x0, p=p, **limits), time.process_time() - began, solver.stats()
        return Answer(float(found["f"]), stats["success"], stats["iter_count"], seconds)

    return run
