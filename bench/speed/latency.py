"""Time one solve a call, where the cost of the call itself shows."""

from pathlib import Path

from bench.speed.measure import SLSQP_ROWS, Options, Trial, measure
from bench.speed.report import section, speedup, target

SOLVERS = {
    "jaxsqp, jitted": "jaxsqp:jit",
    "jaxsqp, jitted, x alone": "jaxsqp:jit-x",
    "jaxsqp, eager": "jaxsqp:eager",
    "SLSQP": "slsqp",
}


def single_solves(options: Options, images: Path) -> str:
    """One jitted or eager solve of each small workload, against SLSQP's."""
    rows = min(SLSQP_ROWS, options.rows)
    results = {
        name: {label: measure(Trial(solver, name, rows), options) for label, solver in SOLVERS.items()}
        for name in options.workloads
        if name != "mpc"
    }
    title = "One solve a call, on one core"
    if not results:
        return f"## {title}\n\nNo small workload was selected."
    targets = []
    for name, found in results.items():
        jitted, _, eager, slsqp = found.values()
        targets.append(target(f"{name}, times faster than SLSQP", speedup(jitted, slsqp), at_least=10))
        targets.append(target(f"{name}, eager time / jitted time", speedup(jitted, eager), at_most=2))
    return section(title, results, targets)
