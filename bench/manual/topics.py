"""The measurements at the ends of the pages on one topic, such as docs/sparse.md and docs/control.md."""

import json
import math
from typing import Any

import numpy as np

from bench import ampl, casadi_models, fits, sparse_fits, torch_layer
from bench.common import table
from bench.manual.store import Results
from bench.presolve.report import convex_table, nonconvex_table
from bench.sparse import first, grids, runs, scale, sets
from bench.speed import arm, controller, exported, statement, stiff
from bench.speed.report import geometric_mean, number
from bench.speed.trajectories import STARTS, mean_objectives, mean_seconds
from bench.yardstick import cutest
from bench.yardstick.control_peers import PEERS, Answer

PLANT_NAMES = {"unicycle": "Unicycle", "cartpole": "Cart and pole", "quadrotor": "Quadrotor"}


def large_sizes() -> str:
    sizes = [row["n"] for row in json.loads(cutest.LARGE_SET.read_text()).values()]
    return f"{min(sizes):,} to {max(sizes):,} variables"


def sparse_ratio(part: dict[str, Any]) -> float:
    ratios = sets.ratios(part["found"], part["timed"])
    return geometric_mean(ratios) if ratios else math.nan


def sparse_sets(results: Results) -> str:
    described = {
        "large": (f"from CUTEst, of {large_sizes()}", "IPOPT", ""),
        "networks": ("AC optimal power flows of PGLib-OPF", "IPOPT", f", from {sets.TIMED_BUSES} buses"),
        "programs": ("convex QPs of Maros and Mészáros", "PIQP", f", from {sets.TIMED_VARIABLES:,} variables"),
    }
    rows, every = [], {}
    for name, (problems, peer, timed) in described.items():
        found = results[name]["found"]
        ours, theirs = (sum(run.solved for run in column) for column in zip(*found.values(), strict=True))
        false = sum(run.false_success for run, _ in found.values())
        ratio = number(sparse_ratio(results[name])) + timed
        rows.append([f"`{name}`", f"{len(found)} {problems}", ours, false, f"{peer}, {theirs}", ratio])
        every |= {problem: run for problem, (run, _) in found.items()}
    late = [n for n, (run, _) in results["large"]["found"].items() if run.solved and run.seconds > runs.PEER_LIMIT]
    remarks = {
        "jaxsqp misses": [problem for problem, run in every.items() if not run.solved],
        "It satisfies the judge, but does not end `CONVERGED`, on": [
            problem for problem, run in every.items() if run.solved and not run.claimed
        ],
        f"Its count includes these, on which it took longer than IPOPT's {runs.PEER_LIMIT:g} s:": late,
    }
    header = ["Section", "Problems", "jaxsqp solves", "Its false successes", "The peer solves", "Times faster"]
    sentences = [f"{opening} {', '.join(names)}." for opening, names in remarks.items() if names]
    return table(header, rows, text_columns=2) + "\n\n" + "\n".join(sentences)


def _if_solved(run: runs.Run, seconds: float) -> str:
    return f"{number(seconds)} s" if run.solved else "not solved"


def sparse_largest(results: Results) -> str:
    ours, peer = results["largest"]["portfolio"]
    portfolio = f"the least CVaR of {scale.ASSETS} assets in {scale.SCENARIOS:,} scenarios"
    rows = [["`portfolio`", portfolio, f"{_if_solved(ours, ours.seconds)}; IPOPT, {_if_solved(peer, peer.seconds)}"]]
    for run, size, megabytes in results["largest"]["horizons"]:
        iteration = number(1e3 * run.seconds / max(run.iterations, 1))
        cost = f"{iteration} ms an iteration; a first solve, {_if_solved(run, run.first)} and {megabytes / 1e3:.1f} GB"
        rows.append(["`horizon`", f"a trajectory of {size:,} variables", cost])
    return table(["Section", "Problem", "Result"], rows, text_columns=3)


def _faster_peer(found: dict[str, list[Answer]]) -> str:
    return min((solver for solver in found if solver.startswith(PEERS)), key=lambda name: mean_seconds(found[name]))


def lead_over_peer(found: dict[str, list[Answer]], solver: str) -> float:
    return mean_seconds(found[_faster_peer(found)]) / mean_seconds(found[solver])


def _control_column(cold: dict[str, Any], loop: dict[str, Any]) -> dict[tuple, Any]:
    """One plant's figures, by section and by what is measured."""
    objectives, solve, step = mean_objectives(cold), mean_seconds(cold["minimize"]), mean_seconds(loop["warm"])
    objective = objectives["minimize"] / objectives[_faster_peer(cold)]
    return {
        ("`control`", "a cold solve by `minimize`, which is told nothing of the stages, in ms"): number(1e3 * solve),
        ("", "times faster than the peer"): number(lead_over_peer(cold, "minimize")),
        ("", f"the starts that it solves, of {STARTS}"): sum(answer.solved for answer in cold["minimize"]),
        ("", "their mean objective, over the peer's"): f"{objective:.3f}",
        ("", "the time of `control.Problem`, over that of `minimize`"): number(
            mean_seconds(cold["control.Problem"]) / solve
        ),
        ("`loop`", "a controller's step to convergence in a disturbed loop, in ms"): number(1e3 * step),
        ("", "times faster than a cold solve"): number(mean_seconds(loop["cold"]) / step),
        ("", "times faster than the peer from the shifted plan"): number(lead_over_peer(loop, "warm")),
    }


def control(results: Results) -> str:
    cold, loop = results["control"], results["loop"]
    columns = [_control_column(cold[plant], loop[plant]) for plant in cold]
    rows = [[*label, *(column[label] for column in columns)] for label in columns[0]]
    return table(["Section", "Measures", *(PLANT_NAMES[plant] for plant in cold)], rows, text_columns=2)


def real_time(results: Results) -> str:
    return controller.real_time_table({PLANT_NAMES[plant]: found for plant, found in results["realtime"].items()})


def fleet(results: Results) -> str:
    names = {"solve": "jaxsqp", "solve and gradient": "jaxsqp, with gradients", "ipopt": "IPOPT"}
    rows = [[names.get(key, key), number(rate), f"{share:.1%}"] for key, (rate, _, share) in results["fleet"].items()]
    return table(["Solver", "Problems a second", "Solved"], rows)


def fitting(results: Results) -> str:
    ours, peer, times = results["fit-counts"], results["fit-peers"], results["fit-times"]
    parameters, errors, peer_parameters = fits.nist_counts(ours["nist"], peer["nist"])
    decays, million = [times["decays"][name] for name in (fits.OURS, fits.SCIPY, fits.OPTIMISTIX)], times["million"]
    nist = f"NIST's {len(ours['nist'])} regressions from both starts"
    large = f"{number(million.seconds)} s, or {number(million.first)} s with compiling; {million.gigabytes:.1f} GB"
    large += "" if np.isclose(million.cost, million.peer_cost) else "; the costs differ"
    rows = [
        [f"{nist}: parameters right to {fits.PARAMETER_DIGITS} digits", parameters, peer_parameters, ""],
        [f"Their standard errors right to {fits.ERROR_DIGITS} digits, without {fits.EXACT_FIT}", errors, "", ""],
        [f"{fits.DECAYS:,} bounded decays: at the best cost", *(f"{each.share:.1%}" for each in decays)],
        ["Their time for each fit, in µs", *(number(1e6 * each.seconds) for each in decays)],
        *(
            [f"At the best cost from {fits.FAR_STARTS} far starts: {name}", count, peer["far"][name], ""]
            for name, count in ours["far"].items()
        ),
        ["A million residuals of 20 parameters", large, f"{number(million.peer_seconds)} s", ""],
    ]
    return table(["", "jaxsqp", "SciPy", "Optimistix"], rows)


def presolve(results: Results) -> str:
    found = results["presolve"]
    return f"{convex_table(found['convex'])}\n\n{nonconvex_table(found['nonconvex'])}"


WRITERS = {
    "presolve": presolve,
    "ampl": lambda results: ampl.solves_report(results["ampl"]),
    "ampl-reading": lambda results: ampl.reading_report(results["ampl-reading"]),
    "sparse": sparse_sets,
    "largest": sparse_largest,
    "heating": lambda results: grids.report(results["heating"]),
    "huge": lambda results: first.report(results["huge"]),
    "control": control,
    "realtime": real_time,
    "arm": lambda results: arm.report(results["arm"]),
    "fleet": fleet,
    "reentry": lambda results: statement.reentry_table(results["statement"]["reentries"]),
    "whole-statement": lambda results: statement.horizon_table(results["statement"]["horizons"]),
    "source": lambda results: exported.report(results["source"]),
    "stiff": lambda results: stiff.report(results["stiff"]),
    "casadi": lambda results: casadi_models.report(results["casadi"]),
    "torch": lambda results: torch_layer.report(*results["torch"]),
    "fits": fitting,
    "sparse-fits": lambda results: sparse_fits.report(results["sparse-fits"]),
}
