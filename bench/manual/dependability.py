"""The tables and profiles of the sweeps, in docs/benchmarks.md."""

from collections.abc import Iterable
from pathlib import Path

from bench.common import table
from bench.manual.parts import METHODS_SET
from bench.manual.store import Results
from bench.sweep import report
from bench.sweep.records import NOT_ACCEPTED, Key, Record
from bench.sweep.schedule import SETS
from bench.yardstick.hard_cases import CASES

PEER_NAMES = {"slsqp": "SLSQP", "ipopt": "IPOPT", "pounce": "POUNCE", "uno": "Uno"}
STATEMENTS = {
    "": "As published",
    "units": "In other units",
    "offsets": "From another origin",
    "functions": "With weights",
    "all": "With all three",
}


def all_solvers(results: Results) -> report.Runs:
    peers = results["sweep-peers"] | results["sweep-pounce"]
    return results["sweep"] | {name: peers[peer] for peer, name in PEER_NAMES.items()}


def _missed(records: Iterable[tuple[Key, Record]]) -> list[tuple[Key, Record]]:
    return [(key, record) for key, record in records if not (record.solved or record.status.startswith(NOT_ACCEPTED))]


def _listed(missed: list[tuple[Key, Record]]) -> str:
    """The problems by how they ended, as in "`MAX_ITER`: HS1, HS2; `STALLED`: HS3"."""
    endings: dict[str, dict[str, None]] = {}
    for key, record in missed:
        ending = "false success" if record.false_success else f"`{record.status.partition(':')[0]}`"
        endings.setdefault(ending, {})[key.problem] = None
    return "; ".join(f"{ending}: {', '.join(problems)}" for ending, problems in endings.items())


def sweep(results: Results) -> str:
    missed = _listed(_missed(results["sweep"]["jaxsqp"].items()))
    text = report.summary(all_solvers(results), SETS)
    return f"{text}\n\njaxsqp's misses, by how they end, are {missed}." if missed else text


def restated(results: Results) -> str:
    records = results["sweep"]["jaxsqp"] | results["restated"]["jaxsqp"]
    columns = [{key: r for key, r in records.items() if key.kind == kind and key.start == 0} for kind in STATEMENTS]
    rows = []
    for is_hard, title in ((False, "Test problems"), (True, "Hard cases")):
        chosen = [[r for key, r in column.items() if (key.problem in CASES) == is_hard] for column in columns]
        rows.append([f"{title} solved ({len(chosen[0])})", *map(report.count, chosen)])
    rows.append(["False successes", *(sum(r.false_success for r in column.values()) for column in columns)])
    missed = _listed(_missed(results["restated"]["jaxsqp"].items()))
    text = table(["", *STATEMENTS.values()], rows)
    return f"{text}\n\nThe misses in any restatement are {missed}." if missed else text


def _all_methods(results: Results) -> report.Runs:
    (problems,) = METHODS_SET.values()
    default = {key: r for key, r in results["sweep"]["jaxsqp"].items() if key.problem in problems and key.start == 0}
    return {"jaxsqp": default} | results["methods"]


def all_methods(results: Results) -> str:
    rows = []
    for method, runs in _all_methods(results).items():
        records = list(runs.values())
        rows.append(
            [
                "the default" if method == "jaxsqp" else f'`"{method}"`',
                _listed(_missed(runs.items())),
                report.count_accepted(records),
                sum(record.solved for record in records),
                sum(record.false_success for record in records),
                report.median_gradients(records),
            ]
        )
    header = ["Method", "Misses", "Accepted", "Solved", "False successes", "Median gradient evaluations"]
    return table(header, rows, text_columns=2)


def _profiles(results: Results, folder: Path) -> None:
    report.plot_profiles(all_solvers(results), SETS, folder)


def _profile_of_methods(results: Results, folder: Path) -> None:
    report.plot_profiles(_all_methods(results), METHODS_SET, folder, name="methods")


WRITERS = {"sweep": sweep, "restated": restated, "methods": all_methods, "maratos": lambda results: results["maratos"]}
PICTURES = {"the solvers' profiles": _profiles, "the methods' profile": _profile_of_methods}
