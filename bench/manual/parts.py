"""What the manual's figures are measured by. Each part calls an existing benchmark, and returns its raw results."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from bench import ampl, casadi_models, fits, maratos, matrix_free, pictures, sparse_fits, torch_layer
from bench.common import IMAGES, compile_quickly, environment
from bench.manual.store import Job, Results
from bench.presolve.report import measure_convex, measure_nonconvex
from bench.sparse import first, grids, runs, scale, sets
from bench.speed import closed_loop, controller, first_solve, gradient, latency, solvers, throughput, trajectories
from bench.speed.isolation import isolated
from bench.speed.measure import Options
from bench.sweep import schedule
from bench.sweep.records import Store
from bench.sweep.report import Runs
from bench.tables import tables_of, tzallas_rustem
from bench.yardstick import control_peers, native, natural
from bench.yardstick.control import PLANTS, unicycle
from bench.yardstick.fits import NIST
from bench.yardstick.workloads import WORKLOADS

OPTIONS = Options()
METHODS = "interior-point lucidi he-diao-gao tzallas-rustem hager garcia-mangasarian exact-lagrangian".split()
# Each method compiles for each problem, so the methods are compared on every fourth.
METHODS_SET = {"hock-schittkowski": schedule.SETS["hock-schittkowski"][::4]}
LATENCY_WORKLOADS, PEERS_WORKLOAD = ("hs71", "arm"), "hs71"
PAPERS = ("lucidi", "he-diao-gao", "hager", "garcia-mangasarian", "exact-lagrangian")


class Part(NamedTuple):
    """`minutes` is its rough CPU time. A part of two `cores` needs the machine to itself.

    `data` names the folders that it reads inside --data. A part of `peers_only` outlives any change to jaxsqp.
    """

    measure: Callable[[Job], Any]
    minutes: float
    cores: int = 1
    data: str = ""
    peers_only: bool = False


class Illustrated(NamedTuple):
    """A part's Markdown, and the contents of its pictures by file name."""

    text: str
    images: dict[str, bytes]


def _images(*names: str) -> dict[str, bytes]:
    return {name: (IMAGES / name).read_bytes() for name in names}


def _sweep(job: Job, names: list[str], problems: dict[str, list[str]], quick: bool = False, **choice: Any) -> Runs:
    return schedule.complete(Store(job.folder, names), schedule.keys_of(names, problems, **choice), quick=quick)


def sweep(job: Job) -> Runs:
    """The test problems, from every start."""
    return _sweep(job, ["jaxsqp"], schedule.SETS)


def sweep_peers(job: Job) -> Runs:
    """The same by SLSQP, IPOPT and Uno."""
    return _sweep(job, ["slsqp", "ipopt", "uno"], schedule.SETS)


def sweep_pounce(job: Job) -> Runs:
    """The same by POUNCE."""
    return _sweep(job, ["pounce"], schedule.SETS)


def peer_builds(job: Job) -> None:
    """Nothing. It compiles the peers' C ahead of the parts that would."""
    for plant in (*(build() for build in PLANTS.values()), unicycle(trajectories.BATCH_HORIZON)):
        for peer in control_peers.PEERS:
            control_peers.peer(plant, peer)
    for build in WORKLOADS.values():
        for setting in native.SETTINGS:
            solvers.casadi_map(f"casadi-c:{setting}", build, threads=1)


def restated(job: Job) -> Runs:
    """The test problems in other units and from other origins."""
    return _sweep(job, ["jaxsqp"], schedule.SETS, quick=True, restated=True)


def methods(job: Job) -> Runs:
    """The other methods, on Hock-Schittkowski problems."""
    return _sweep(job, METHODS, METHODS_SET, quick=True, starts="published")


def remedies(job: Job) -> str:
    """The remedies for the Maratos effect."""
    compile_quickly()
    return maratos.comparison()


def _sparse_set(job: Job, function: Callable[..., Any], problems: sets.Problems) -> sets.Found:
    found = {}
    for chunk in sets.in_chunks(problems):
        found |= job.once(tuple(chunk), sets.measure, function, {name: problems[name] for name in chunk})
    return found


def large(job: Job) -> dict[str, Any]:
    """Large CUTEst problems, beside IPOPT."""
    return {"found": _sparse_set(job, runs.cutest_problem, sets.large()), "timed": None}


def networks(job: Job) -> dict[str, Any]:
    """Power networks, beside IPOPT."""
    return {"found": _sparse_set(job, runs.network, sets.networks(job.data)), "timed": sets.timed_networks(job.data)}


def programs(job: Job) -> dict[str, Any]:
    """Quadratic programs, beside PIQP."""
    found = _sparse_set(job, runs.quadratic_program, sets.programs(job.data))
    return {"found": found, "timed": sets.timed_programs(job.data)}


def largest(job: Job) -> dict[str, Any]:
    """A portfolio beside IPOPT, and two long trajectories."""
    return {
        "portfolio": job.once("portfolio", isolated, scale.portfolio, scale.ASSETS, scale.SCENARIOS),
        "horizons": [job.once(n, isolated, scale.horizon, "unicycle", n, "auto") for n in scale.LONG_HORIZONS],
    }


def heating(job: Job) -> list[grids.Grid]:
    """The control of heat on grids, beside IPOPT."""
    return [job.once(grid, isolated, grids.measure, *grid) for grid in grids.GRIDS]


def huge(job: Job) -> dict[Any, Any]:
    """First solves of a grid beside IPOPT, and of a chain of a million variables."""
    return first.measure()


def fields(job: Job) -> dict[str, Any]:
    """Images and beams by the matrix-free method, beside L-BFGS-B and moving asymptotes."""
    return {name: job.once(name, isolated, matrix_free.compare, name) for name in matrix_free.PROBLEMS}


def _each_plant(job: Job, function: Callable[[str], Any]) -> dict[str, Any]:
    return {name: job.once(name, isolated, function, name) for name in PLANTS}


def control(job: Job) -> dict[str, Any]:
    """Cold solves of trajectories, beside fatrop and IPOPT."""
    return _each_plant(job, trajectories.cold_runs)


def loop(job: Job) -> dict[str, Any]:
    """A controller's steps, beside the same."""
    return _each_plant(job, controller.warm_runs)


def realtime(job: Job) -> dict[str, Any]:
    """The real-time iteration."""
    return _each_plant(job, controller.real_time_runs)


def fleet(job: Job) -> dict[str, Any]:
    """A batch of trajectories with their gradients."""
    return isolated(trajectories.batch_rates, OPTIONS.cores, cores=OPTIONS.cores)


def casadi(job: Job) -> dict[str, casadi_models.Runs]:
    """The trajectories written in CasADi, beside the same in JAX and IPOPT."""
    return {name: job.once(name, casadi_models.measure, name) for name in PLANTS}


def fit_counts(job: Job) -> dict[str, Any]:
    """NIST's regressions, and peaks from far starts."""
    compile_quickly()
    nist = {name: job.once(name, fits.nist_digits, job.data / "nist", name) for name in NIST}
    return {"nist": nist, "far": fits.far_counts()}


def fit_peers(job: Job) -> dict[str, Any]:
    """The same by SciPy."""
    nist = {name: fits.nist_digits_of_scipy(job.data / "nist", name) for name in NIST}
    return {"nist": nist, "far": fits.far_counts_of_scipy()}


def fit_times(job: Job) -> dict[str, Any]:
    """Many small fits and one large, beside SciPy and Optimistix."""
    return {
        "decays": job.once("decays", isolated, fits.decay_runs, fits.DECAYS),
        "million": job.once("million", isolated, fits.million_run),
    }


def graphs(job: Job) -> dict[str, Any]:
    """Pose graphs and bundle adjustment, beside GTSAM."""
    return {name: job.once(name, isolated, sparse_fits.run, *each) for name, each in sparse_fits.PROBLEMS.items()}


def presolve(job: Job) -> dict[str, Any]:
    """Problems with kinks and long sums, beside CVXPY and the same lifted by hand."""
    return {"convex": measure_convex(natural.problems(), job.once), "nonconvex": measure_nonconvex(job.once)}


def ampl_solves(job: Job) -> dict[str, ampl.Solves]:
    """Files in AMPL's format by the command, beside IPOPT and POUNCE."""
    return ampl.solve_all(sorted((job.data / "cute").glob("*.nl")), job.once)


def ampl_reading(job: Job) -> dict[str, list[float]]:
    """Reading large files in that format."""
    return ampl.reading()


def batch(job: Job) -> dict[str, Any]:
    """Batches, beside CasADi in C."""
    return {name: job.once(name, throughput.in_turns, name, OPTIONS) for name in OPTIONS.workloads}


def python_peers(job: Job) -> dict[str, Any]:
    """A batch, beside SLSQP, septal and slsqp-jax."""
    return throughput.with_python_peers(PEERS_WORKLOAD, OPTIONS)


def one_solve(job: Job) -> dict[str, Any]:
    """One solve a call."""
    return {name: job.once(name, latency.in_turns, name, OPTIONS, 1) for name in LATENCY_WORKLOADS}


def first_solves(job: Job) -> dict[str, Any]:
    """First solves, with an empty cache and in a second process."""
    problems = first_solve.PROBLEMS
    turns = [{name: job.once((name, turn), first_solve.twice, problems[name]) for name in problems} for turn in (1, 2)]
    return {name: [min(runs) for runs in zip(*(turn[name] for turn in turns), strict=True)] for name in problems}


def warm(job: Job) -> dict[str, Any]:
    """Warm starts."""
    return isolated(closed_loop.run, OPTIONS)


def gradients(job: Job) -> dict[str, Any]:
    """The cost of a gradient."""
    return {name: job.once(name, isolated, gradient.run, name, OPTIONS) for name in gradient.WITH_PARAMETERS}


def layers(job: Job) -> tuple[dict[Any, Any], str]:
    """A PyTorch layer, beside qpth and cvxpylayers. It needs PyTorch."""
    found = {each: job.once(each, isolated, torch_layer.compare, each) for each in torch_layer.WORKLOADS}
    return found, torch_layer.versions()


def papers(job: Job) -> dict[str, Illustrated]:
    """The tables of the methods' pages, but for the next."""

    def illustrated(paper: str) -> Illustrated:
        text = tables_of(paper)
        return Illustrated(text, _images("hager-figure-1.png") if paper == "hager" else {})

    compile_quickly()
    return {paper: job.once(paper, illustrated, paper) for paper in PAPERS}


def tzallas_small(job: Job) -> str:
    """Tzallas-Regas and Rustem's Tables 1 and 2."""
    compile_quickly()
    return tzallas_rustem.small_problems(tzallas_rustem.Folders(nl=job.data / "tzallas-rustem"))


def tzallas_large(job: Job) -> str:
    """Their Table 3."""
    return tzallas_rustem.large_problems(
        tzallas_rustem.Folders(job.data / "maros-meszaros", job.data / "tzallas-rustem")
    )


def drawings(job: Job) -> dict[str, bytes]:
    """The pictures of the README and of watching.md."""
    pictures.draw()
    return _images("path.png", "watching.png")


# Those of the README's headline figures come first.
PARTS = {
    "sweep": Part(sweep, 11),
    "sweep-peers": Part(sweep_peers, 9, peers_only=True),
    "sweep-pounce": Part(sweep_pounce, 3, peers_only=True),
    "peer-builds": Part(peer_builds, 6, peers_only=True),
    "batch": Part(batch, 4, cores=2),
    "compile": Part(first_solves, 1.5),
    "large": Part(large, 9),
    "networks": Part(networks, 4, data="pglib"),
    "largest": Part(largest, 1),
    "heating": Part(heating, 3),
    "huge": Part(huge, 1.5),
    "matrix-free": Part(fields, 2.5),
    "control": Part(control, 1.5),
    "casadi": Part(casadi, 2),
    "fit-counts": Part(fit_counts, 1.5, data="nist"),
    "fit-peers": Part(fit_peers, 0.5, data="nist", peers_only=True),
    "fit-times": Part(fit_times, 2),
    "sparse-fits": Part(graphs, 1.2),
    "presolve": Part(presolve, 6),
    "ampl": Part(ampl_solves, 6, data="cute"),
    "ampl-reading": Part(ampl_reading, 1),
    "loop": Part(loop, 2),
    "realtime": Part(realtime, 2.5),
    "fleet": Part(fleet, 0.7, cores=2),
    "programs": Part(programs, 8, data="maros-meszaros"),
    "restated": Part(restated, 6),
    "latency": Part(one_solve, 0.7),
    "python-peers": Part(python_peers, 0.7),
    "warm": Part(warm, 0.4),
    "gradient": Part(gradients, 0.8),
    "torch": Part(layers, 1.5),
    "maratos": Part(remedies, 0.2),
    "methods": Part(methods, 4.5),
    "papers": Part(papers, 3.5),
    "tzallas-small": Part(tzallas_small, 3.5, data="tzallas-rustem"),
    "tzallas-large": Part(tzallas_large, 3, data="maros-meszaros tzallas-rustem"),
    "pictures": Part(drawings, 0.2),
}


def run(name: str, root: Path, data: Path | None) -> None:
    """Measure one part and store it. It changes settings of JAX and of the compiler, so give it a new process."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's trial points overflow.
    results = Results(root)
    results.finish(name, PARTS[name].measure(Job(results.folder(name), data)), environment())
