"""Time one solve a call, where the cost of the call itself shows."""

from dataclasses import replace
from pathlib import Path

from bench.speed.measure import SLSQP_ROWS, Measurement, Options, Trial, measure
from bench.speed.report import section, speedup, target

SOLVERS = {
    "jaxsqp, jitted": "jaxsqp:jit",
    "jaxsqp, jitted, x alone": "jaxsqp:jit-x",
    "jaxsqp, eager": "jaxsqp:eager",
    "SLSQP": "slsqp",
}
BASELINE = "baseline, jitted"
TURNS = 2


def in_turns(name: str, options: Options, count: int = TURNS) -> dict[str, Measurement]:
    """Each solver's best of several turns. They alternate, since a shared machine can be slow for minutes."""
    trials = {label: Trial(solver, name, min(SLSQP_ROWS, options.rows)) for label, solver in SOLVERS.items()}
    if options.baseline:
        trials[BASELINE] = replace(trials["jaxsqp, jitted"], source=options.baseline)
    turns = [{label: measure(replace(t, turn=turn), options) for label, t in trials.items()} for turn in range(count)]
    return {label: replace(turns[0][label], seconds=min(turn[label].seconds for turn in turns)) for label in trials}


def single_solves(options: Options, images: Path) -> str:
    """One jitted or eager solve of each small workload, against SLSQP's and the baseline's."""
    results = {name: in_turns(name, options) for name in options.workloads if name != "mpc"}
    title = "One solve a call, on one core"
    if not results:
        return f"## {title}\n\nNo small workload was selected."
    targets = []
    for name, found in results.items():
        jitted, _, eager, slsqp, *baseline = found.values()
        targets += [target(f"{name}, times faster than the baseline", speedup(jitted, b), at_least=2) for b in baseline]
        targets.append(target(f"{name}, times faster than SLSQP", speedup(jitted, slsqp), at_least=10))
        targets.append(target(f"{name}, eager time / jitted time", speedup(jitted, eager), at_most=2))
    return section(title, results, targets)
