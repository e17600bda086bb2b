"""CasADi's SQP on a workload, generated as C, compiled with -O3 and mapped over threads."""

import hashlib
import platform
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bench.yardstick.workloads import Workload

SETTINGS: dict[str, dict[str, str]] = {
    "exact": dict(convexify_strategy="regularize"),
    "clipped": dict(convexify_strategy="eigen-clip"),
    "reflected": dict(convexify_strategy="eigen-reflect"),
    "plain": dict(),
}
SQP_OPTIONS = dict(
    qpsol="qrqp",
    qpsol_options=dict(print_header=False, print_iter=False, print_info=False, error_on_fail=False),
    tol_pr=1e-8,
    tol_du=1e-6,
    max_iter=100,
    print_header=False,
    print_iteration=False,
    print_status=False,
)
IPOPT_OPTIONS = dict(ipopt=dict(print_level=0, sb="yes", max_iter=1000, bound_relax_factor=0.0))
MAX_THREADS = 64
FLAGS = ["-O3", "-march=native", "-fPIC", "-shared", f"-DCASADI_MAX_NUM_THREADS={MAX_THREADS}"]


def interpreted(workload: Workload, setting: str) -> Any:
    """A function (x0, p) -> x in CasADi's virtual machine. `setting` is one of SETTINGS, or "ipopt"."""
    import casadi

    n_parameters = workload.draw(np.random.default_rng(0), 1)[1].size
    x, p = casadi.SX.sym("x", workload.n), casadi.SX.sym("p", n_parameters)
    eq, ineq = (function(x, p) if function else casadi.SX(0, 1) for function in (workload.eq, workload.ineq))
    problem = dict(x=x, p=p, f=workload.f(x, p), g=casadi.vertcat(eq, ineq))
    plugin, options = ("ipopt", IPOPT_OPTIONS) if setting == "ipopt" else ("sqpmethod", SQP_OPTIONS | SETTINGS[setting])
    solver = casadi.nlpsol("solver", plugin, problem, options | dict(print_time=False, error_on_fail=False))
    x0, p0 = casadi.MX.sym("x0", workload.n), casadi.MX.sym("p", n_parameters)
    lower = np.r_[np.zeros(eq.numel()), np.full(ineq.numel(), -np.inf)]
    solution = solver(x0=x0, p=p0, lbx=workload.lo, ubx=workload.hi, lbg=lower, ubg=0)
    return casadi.Function("solve", [x0, p0], [solution["x"]])


def build(workload: Workload, setting: str, folder: Path) -> Any:
    """The same function compiled from C. The library stays in `folder`, and is built only once."""
    import casadi

    generator = casadi.CodeGenerator("solve.c", dict(thread_safe=True))
    generator.add(interpreted(workload, setting))
    source = generator.dump()
    # The host is part of the key because -march=native code may not run on another.
    key = hashlib.sha256(repr((source, FLAGS, platform.node())).encode()).hexdigest()[:16]
    library = folder / f"{setting}-{key}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(scratch, "solve.c").write_text(source)
            subprocess.run(["gcc", *FLAGS, "solve.c", "-o", "solve.so", "-lm"], cwd=scratch, check=True)
            Path(scratch, "solve.so").replace(library)
    return casadi.external("solve", str(library))


def batch(solve: Any, x0: np.ndarray, p: np.ndarray, threads: int) -> Callable[[], np.ndarray]:
    """A call that solves every row, its inputs converted beforehand."""
    import casadi

    mapped = solve.map(len(x0), "thread", min(threads, MAX_THREADS))
    starts, parameters = casadi.DM(x0.T), casadi.DM(p.T)
    return lambda: mapped(starts, parameters).full().T
