"""Time a solve in a large batch, against CasADi in C, SLSQP and the other JAX solvers."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bench.speed.measure import Measurement, Options, Trial, best_casadi, measure
from bench.speed.report import geometric_mean, plot_times, section, speedup, target
from bench.yardstick.peers import JAX_PEERS

CASADI = "CasADi in C"
IDEAL = "CasADi in C, scaled perfectly"
TURNS = 2


def under_vmap(options: Options, images: Path) -> str:
    """Plain `jax.vmap` on one core, against a loop of SLSQP and CasADi in C."""
    results, targets = {}, []
    for name in options.workloads:
        rows = options.rows_of(name)
        ours = measure(Trial("jaxsqp:vmap", name, rows), options)
        casadi = best_casadi(Trial("casadi-c", name, rows), options)
        slsqp = measure(Trial("slsqp", name, rows), options)
        results[name] = {"jaxsqp": ours, CASADI: casadi, "SLSQP": slsqp}
        if name in ("maratos", "hs71"):
            targets.append(target(f"{name}, times faster than SLSQP", speedup(ours, slsqp), at_least=100))
            targets.append(target(f"{name}, times faster than CasADi", speedup(ours, casadi), at_least=2))
    title = "Under jax.vmap, on one core"
    return section(title, results, targets)


def in_turns(name: str, options: Options) -> dict[str, Measurement]:
    """Each solver's best of several turns. They alternate, since a shared machine can be slow for minutes.

    CasADi's threads sometimes gain nothing on a short batch, so it is also credited with perfect scaling.
    """
    turns: dict[str, list[Measurement]] = {"jaxsqp": [], CASADI: [], IDEAL: []}
    for turn in range(TURNS):
        trial = Trial("jaxsqp:batch", name, options.rows_of(name), options.cores, turn=turn)
        turns["jaxsqp"].append(measure(trial, options))
        turns[CASADI].append(best_casadi(replace(trial, solver="casadi-c"), options))
        alone = best_casadi(replace(trial, solver="casadi-c", cores=1), options)
        turns[IDEAL].append(replace(alone, seconds=alone.seconds / options.cores))
    return {
        solver: replace(first, seconds=min(each.seconds for each in (first, *later) if each.failure == first.failure))
        for solver, (first, *later) in turns.items()
    }


def in_batch(options: Options, images: Path) -> str:
    """`jaxsqp.batch` against CasADi in C, on as many threads as cores."""
    results, targets = {name: in_turns(name, options) for name in options.workloads}, []
    for peer in (CASADI, IDEAL):
        ratios = [speedup(found["jaxsqp"], found[peer]) for found in results.values()]
        targets.append(target(f"Times faster than {peer}, geometric mean", geometric_mean(ratios), at_least=8))
        targets.append(target(f"Times faster than {peer}, worst workload", float(np.min(ratios)), at_least=2))
    title = f"With jaxsqp.batch, on {options.cores} core{'s' * (options.cores > 1)}"
    plot_times(title, results, images / "speed-batch.png")
    return section(title, results, targets)


def with_python_peers(name: str, options: Options) -> dict[str, Measurement]:
    rows = options.rows_of(name)
    return {
        "jaxsqp": measure(Trial("jaxsqp:vmap", name, rows), options),
        "SLSQP": measure(Trial("slsqp", name, rows), options),
        # A full batch would take these two many minutes.
        **{peer: measure(Trial(peer, name, max(2, rows // 256)), options) for peer in JAX_PEERS},
    }


def against_python_peers(options: Options, images: Path) -> str:
    """Against a loop of SLSQP, and septal and slsqp-jax under `vmap`, on one core."""
    results = {name: with_python_peers(name, options) for name in options.workloads}
    targets = []
    for peer in ("SLSQP", *JAX_PEERS):
        mean = geometric_mean(speedup(found["jaxsqp"], found[peer]) for found in results.values())
        bound = ", a lower bound" * any(found[peer].failure for found in results.values())
        targets.append(target(f"Times faster than {peer}, geometric mean{bound}", mean, at_least=100))
    title = "Against SLSQP and the JAX solvers, on one core"
    plot_times(title, results, images / "speed-peers.png")
    return section(title, results, targets)
