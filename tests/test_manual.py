"""`bench.manual` has a writer for each marked region, rewrites only what it has results for, and resumes."""

import re
import shutil

import numpy as np
import pytest

from bench import ampl, casadi_models, fits, matrix_free, sparse_fits, torch_layer
from bench.manual import pages, parts
from bench.manual.store import Job, Results
from bench.presolve.report import Convex, Counts, Peer, Timing
from bench.sparse.grids import Grid
from bench.sparse.runs import Run
from bench.speed import arm, controller, exported, first_solve, gradient, latency, statement, stiff, throughput
from bench.speed.measure import Measurement
from bench.sweep import schedule
from bench.sweep.records import Record
from bench.yardstick import fields
from bench.yardstick.control import PLANTS
from bench.yardstick.control_peers import Answer


def swept(solvers, problems=schedule.SETS, **choice):
    """Every run is solved, but for a false success on HS1 from its first far start."""
    runs = {solver: {} for solver in solvers}
    for key in schedule.keys_of(solvers, problems, **choice):
        wrong = (key.problem, key.start) == ("HS1", 1)
        runs[key.solver][key] = Record("CONVERGED", True, not wrong, wrong, n_grad=7)
    return runs


def timed(**microseconds):
    return {solver: Measurement(1e-6 * each, np.zeros(4)) for solver, each in microseconds.items()}


def answers(**milliseconds):
    return {solver: [Answer(2.0, True, 5, 1e-3 * each)] for solver, each in milliseconds.items()}


def run(seconds, solved=True):
    return Run(solved, False, solved, 10, seconds, first=seconds + 2)


def made_up():
    sparse = {"found": {"A": [run(1), run(2)], "B": [run(9), run(72)], "C": [run(1, False), run(1)]}, "timed": None}
    cold = answers(**{"minimize": 4, "control.Problem": 3, "fatrop": 12, "ipopt": 20})
    loop = answers(**{"warm": 1, "cold": 4, "fatrop from the plan": 9, "ipopt from the plan": 7})
    costs = {controller.FULL: 2.0, controller.FULL_SOFT: 4.0, controller.EXACT: 2.2, controller.SQUARES: 2.1}
    real_time = {label: controller.Loops(cost, np.array([1e-3, 2e-3]), np.ones(2)) for label, cost in costs.items()}
    steps = [f"{loop}, {steps}" for loop in ("undisturbed", "disturbed") for steps in ("every step", "under way")]
    decays = {fits.OURS: fits.Decays(1, 1e-5), fits.SCIPY: fits.Decays(1, 4e-3), fits.OPTIMISTIX: fits.Decays(1, 1e-4)}
    of_graph = sparse_fits.Solve(seconds=0.1, iterations=6, cost=20.0)
    field = fields.Answer(fun=1.0, violation=0.0, evaluations=9, seconds=0.5)
    flights = cold["minimize"]
    batch = timed(**{"jaxsqp": 2, throughput.CASADI: 16, throughput.IDEAL: 12})
    passes = {"jaxsqp": torch_layer.Timing(0.02, 3.0, 1.0), "qpth": torch_layer.Timing(0.15, 0.2, 0.5)}
    return {
        "sweep": swept(["jaxsqp"]),
        "sweep-peers": swept(["slsqp", "ipopt", "uno"]),
        "sweep-pounce": swept(["pounce"]),
        "restated": swept(["jaxsqp"], restated=True),
        "methods": swept(parts.METHODS, parts.METHODS_SET, starts="published"),
        **dict.fromkeys(["large", "networks", "programs"], sparse),
        "huge": {("a chain", "jaxsqp"): (True, 1.0, 20.0, 10.0, 2000.0)},
        "largest": {"portfolio": [run(1), run(20)], "horizons": [(run(3), 100_003, 900.0)]},
        "heating": [Grid(30, 3, 11, 600.0, 10.0, 37.0), Grid(40, 3, 11, 1500.0, np.nan, None)],
        "matrix-free": {"beam:6:2": matrix_free.Comparison(12, "CONVERGED", field, field, 2.0, 400.0)},
        "control": dict.fromkeys(PLANTS, cold),
        "loop": dict.fromkeys(PLANTS, loop),
        "realtime": dict.fromkeys(PLANTS, real_time),
        "arm": {arm.SQUARES: arm.Steps(4e-3, 3.9, 8.0), arm.BASELINE: arm.Steps(2e-2, 3.9, 60.0)},
        "statement": {
            "reentries": statement.Reentries({statement.OURS: flights, statement.PEER: flights}, flights),
            "horizons": {100: statement.Horizon(first=5.0, iteration=1e-3)},
        },
        "casadi": {"unicycle": casadi_models.Runs({"nlpsol": 3.0, "JAX": 2.0}, answers(nlpsol=5, JAX=4))},
        "fleet": {"solve": (3000.0, 2900.0, 1.0)},
        "source": {"a loop": exported.Figures([2e-5, 3e-5, 2e-5], [9, 9, 9], 90_000, 8000, 3000, 4.0)},
        "stiff": {"tank": stiff.Run(4.0, {"jaxsqp": cold["minimize"], "ipopt": cold["ipopt"]})},
        "fit-counts": {"nist": {"Misra1a": fits.Digits([9, 5], [8, 8], [4, 5])}, "far": {"two peaks": 120}},
        "fit-peers": {"nist": {"Misra1a": [3, 3]}, "far": {"two peaks": 100}},
        "fit-times": {"decays": decays, "million": fits.Million(9, 12, 1.4, 5.0, 14, 5.0)},
        "sparse-fits": {"a loop": sparse_fits.Run(600, of_graph, True, 3.0, 0.02, of_graph._replace(seconds=0.3))},
        "presolve": {
            "convex": {"lasso": Convex(Peer(1.0, 8e-3), Timing(True, 3.0, 2e-3), Timing(True, 2.0, np.nan))},
            "nonconvex": {"CB2": (Counts([False, True], [True, True]), Counts([True, True], [True, True]))},
        },
        "ampl": {
            "large": ampl.Solves(1000, [ampl.Run(True, True, seconds, 2.0) for seconds in (0.1, 0.9, 0.4)]),
            "wrong": ampl.Solves(2, [ampl.Run(True, False, 0.1, 2.0)] * 3),
        },
        "ampl-reading": {"a chain": [0.5, 0.4]},
        "batch": dict.fromkeys(parts.OPTIONS.workloads, batch),
        "python-peers": timed(jaxsqp=2, SLSQP=1000),
        "latency": {"hs71": timed(**dict.fromkeys(latency.SOLVERS, 30))},
        "compile": dict.fromkeys(first_solve.PROBLEMS, (first_solve.FirstSolve(1.5), first_solve.FirstSolve(0.25))),
        "warm": dict.fromkeys(steps, timed(warm=100, cold=250)),
        "gradient": {"arm": gradient.Timing(solve=1.0, gradient=1.25)},
        "torch": ({torch_layer.WORKLOADS[0]: passes}, "torch 2"),
        "papers": dict.fromkeys(parts.PAPERS, parts.Illustrated("A paper's table.", {})),
        **dict.fromkeys(["maratos", "tzallas-small", "tzallas-large"], "A summary.\n\n| A row |"),
        "pictures": {"path.png": b"paths"},
    }


@pytest.fixture
def copy(tmp_path):
    """The manual's pages, in a folder of their own."""
    for page in pages.pages():
        target = tmp_path / "clone" / page.relative_to(pages.ROOT)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(page, target)
    (tmp_path / "clone/docs/images").mkdir()
    return tmp_path / "clone"


def text_of(root):
    return "\n".join(page.read_text(encoding="utf-8") for page in pages.pages(root))


def regions(root):
    return {region["name"]: region["text"] for region in pages.REGION.finditer(text_of(root))}


def test_each_marked_region_has_a_writer_and_each_writer_one_region():
    text = text_of(pages.ROOT)
    assert sorted(region["name"] for region in pages.REGION.finditer(text)) == sorted(pages.WRITERS)
    assert len(re.findall("<!-- *measured", text)) == len(re.findall("<!-- *end", text)) == len(pages.WRITERS)


def test_every_region_and_picture_is_written_from_its_results(copy, tmp_path):
    results, before = Results(tmp_path), regions(copy)
    for name, value in made_up().items():
        results.finish(name, value, "A machine.")
    assert pages.write(results, copy) == {}

    after = regions(copy)
    assert not [name for name in before if after[name] == before[name]]
    assert pages.REGION.sub("", text_of(copy)) == pages.REGION.sub("", text_of(pages.ROOT))
    assert after["machine"].strip() == "A machine."
    headline = " ".join(after["headline"].split())
    for claim in ("1,361 of 1,362", "one wrong answer", "4 times faster than IPOPT", "3 times faster than fatrop"):
        assert claim in headline
    assert "in 1 of 2 runs" in headline and "400 times faster than SciPy" in headline
    assert "false success: HS1." in after["sweep"] and "| the default |  | 26 | 26 |" in after["methods"]
    assert "misses C." in after["sparse"] and "8 s: B." in after["sparse"]
    assert "from the shifted plan | 7.00 |" in after["control"] and "| 1.100 |" in after["realtime"]
    assert all(part in after["presolve"] for part in ("4.00 times as fast", "1.50 times as long", "starts | 1 | 2 |"))
    assert all(part in after["ampl"] for part in ("judge | 1 | 1 | 1 |", "misses wrong.", "4.00 times as fast"))
    assert "| 20.0 | 150 | 7.50 | 50.0% |" in after["torch"]
    assert "|" not in after["tzallas-rustem"] and "| A row |" in after["tzallas-rustem-tables"]
    drawn = {path.name for path in (copy / "docs/images").iterdir()}
    assert {"path.png", "profile-cutest.png", "profile-methods.png", "speed-batch.png"} <= drawn


def test_a_region_without_results_is_left_and_the_page_says_so(copy, tmp_path):
    results, before = Results(tmp_path), regions(copy)
    results.finish("maratos", "A new table.", "A machine.")
    results.finish("fleet", {"solve": (3000.0, 2900.0, 1.0)}, "Another machine.")
    left, after = pages.write(results, copy), regions(copy)
    assert {name for name in before if after[name] != before[name]} == {"machine", "maratos", "fleet"}
    assert left["batch"] == "batch" and "maratos" not in left
    assert "For `maratos`: A machine." in after["machine"] and "need `sweep`, " in after["machine"]


def test_a_part_resumes_after_its_last_step_and_runs_in_one_process_at_a_time(tmp_path):
    results = Results(tmp_path)
    assert Job(results.folder("large"), None).once("step", max, 1, 2) == 2
    assert Job(results.folder("large"), None).once("step", max, 3, 4) == 2 and "large" not in results
    results.forget("large")
    assert Job(results.folder("large"), None).once("step", max, 3, 4) == 4
    with results.claim("large") as first, results.claim("large") as second:
        assert first and not second
