"""Time a PyTorch layer on a batch of small QPs, forward and backward, beside qpth and cvxpylayers.

    python -m bench.torch_layer

It needs PyTorch. A peer that is not installed is left out. qpth asks for NumPy 1 but works with NumPy 2, so install it
with `pip install --no-deps qpth`.
"""

import argparse
import importlib.metadata
import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bench.common import table
from bench.speed.isolation import isolated
from bench.speed.report import number, target
from bench.yardstick.judge import SEED

ROWS = 1024
ROUNDS = 5
LEAST_RATIO = 10
OURS = "jaxsqp"
# A row agrees if each of its numbers is this near to ours, relative to max(1, the largest of its array).
AGREEMENT = 1e-4

# A layer takes the tensors P, q, G, h, A and b, and returns x.
Layer = Callable[..., Any]


class Workload(NamedTuple):
    """min x'Px/2 + q'x subject to Gx ≤ h and Ax = b. If `shared`, all rows have the same P, G, h, A and b."""

    variables: int
    inequalities: int
    equalities: int
    shared: bool = False

    def draw(self, rows: int) -> list[np.ndarray]:
        """Random, strictly convex programs, each with a strictly feasible point."""
        generator, n = np.random.default_rng(SEED), self.variables
        batch = () if self.shared else (rows,)
        root, G, A = (generator.normal(size=(*batch, m, n)) for m in (n, self.inequalities, self.equalities))
        inside, slack = generator.normal(size=(*batch, n, 1)), generator.uniform(size=(*batch, self.inequalities))
        P, q = root @ root.mT / n + 0.1 * np.eye(n), generator.normal(size=(rows, n))
        return [P, q, G, (G @ inside)[..., 0] + slack, A, (A @ inside)[..., 0]]

    def label(self) -> str:
        return f"{self.variables}, {self.inequalities}, {self.equalities}" + ("; only q varies" if self.shared else "")


WORKLOADS = (Workload(5, 5, 1), Workload(10, 10, 2), Workload(20, 20, 5), Workload(10, 10, 2, shared=True))


class Timing(NamedTuple):
    """CPU seconds of the best pass and of the first, and how the answers compare with ours.

    `agreeing` is the share of rows with our x and our gradients. The gradients of shared data are sums over all rows.
    """

    seconds: float
    first: float
    agreeing: float
    sums_agree: bool = True

    def agreement(self) -> str:
        return f"{self.agreeing:.1%}" + ("" if self.sums_agree else " (the sums differ)")


def ours(workload: Workload) -> Layer:
    import jaxsqp

    def solve(P: Any, q: Any, G: Any, h: Any, A: Any, b: Any) -> jax.Array:
        return jaxsqp.solve_qp(P, q, ineq=(G, h), eq=(A, b)).x

    axis = None if workload.shared else 0
    return jaxsqp.torch.layer(jax.vmap(solve, (axis, 0, axis, axis, axis, axis)))


def qpth(workload: Workload) -> Layer:
    from qpth.qp import QPFunction

    solve = QPFunction(check_Q_spd=False)
    if not workload.shared:
        return solve
    # qpth would give shared data the mean of the rows' gradients, and not their sum.
    return lambda P, q, *limits: solve(P.expand(len(q), *P.shape), q, *(a.expand(len(q), *a.shape) for a in limits))


def cvxpylayers(workload: Workload) -> Layer:
    """With its default solver, Moreau, and with P itself as a parameter."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    n, m, p, _ = workload
    x, P = cp.Variable(n), cp.Parameter((n, n), PSD=True)
    q, G, h, A, b = map(cp.Parameter, (n, (m, n), m, (p, n), p))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [G @ x <= h, A @ x == b])
    layer = CvxpyLayer(problem, [P, q, G, h, A, b], [x])
    return lambda *data: layer(*data)[0]


PEERS = {"qpth": qpth, "cvxpylayers": cvxpylayers}


def agreement(found: list[np.ndarray], expected: list[np.ndarray]) -> tuple[float, bool]:
    """The share of rows that agree in all their arrays, and whether all the arrays without rows agree."""
    rows = len(expected[0])
    by_row, shared = [], []
    for mine, theirs in zip(expected, found, strict=True):
        has_rows = len(mine) == rows
        mine, theirs = (each.reshape(rows if has_rows else 1, -1) for each in (mine, theirs))
        agrees = np.abs(mine - theirs).max(axis=1) <= AGREEMENT * np.maximum(1, np.abs(mine).max(axis=1))
        (by_row if has_rows else shared).append(agrees)
    return float(np.all(by_row, axis=0).mean()), bool(np.all(shared))


def compare(workload: Workload, rows: int = ROWS) -> dict[str, Timing]:
    """Each installed solver's pass, in float64, with the gradients of all six arrays."""
    import torch

    torch.set_num_threads(1)
    data = [torch.tensor(array, requires_grad=True) for array in workload.draw(rows)]
    aim = torch.tensor(np.random.default_rng(SEED + 1).normal(size=(rows, workload.variables)))

    def timed_pass(layer: Layer) -> tuple[float, list[np.ndarray]]:
        began = time.process_time()
        x = layer(*data)
        gradients = torch.autograd.grad((x - aim).square().sum(), data)
        seconds = time.process_time() - began
        of_P, *others = (gradient.numpy() for gradient in gradients)
        # Only symmetric changes of P have a meaning, and the solvers share their gradient out in different ways.
        return seconds, [x.detach().numpy(), of_P + of_P.mT, *others]

    builders = {OURS: ours} | {name: build for name, build in PEERS.items() if importlib.util.find_spec(name)}
    layers = {name: build(workload) for name, build in builders.items()}
    first = {name: timed_pass(layer) for name, layer in layers.items()}
    # Taken in turn, so that a slow spell of the machine falls on all.
    rounds = [{name: timed_pass(layer)[0] for name, layer in layers.items()} for _ in range(ROUNDS)]
    return {
        name: Timing(min(each[name] for each in rounds), seconds, *agreement(answer, first[OURS][1]))
        for name, (seconds, answer) in first.items()
    }


def versions() -> str:
    """They may differ from those of the other benchmarks, since PyTorch may need an environment of its own."""
    names = [name for name in ("torch", "jax", *PEERS, "moreau") if importlib.util.find_spec(name)]
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)


def lead(found: dict[str, Timing]) -> float:
    return min((each.seconds for name, each in found.items() if name != OURS), default=np.nan) / found[OURS].seconds


def report(results: dict[Workload, dict[str, Timing]], used: str) -> str:
    names, rows = list(next(iter(results.values()))), []
    for workload, found in results.items():
        times = [number(1e3 * found[name].seconds) for name in names]
        shares = ", ".join(found[name].agreement() for name in names[1:])
        rows.append([workload.label(), *times, number(lead(found)), shares, number(found[OURS].first)])
    header = ["Variables, inequalities, equalities", f"{OURS}, ms", *names[1:]]
    header += ["Times faster than the faster peer", "Their rows that agree", "Our first pass, s"]
    return f"{table(header, rows)}\n\nThe versions are {used}."


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    argparse.ArgumentParser("python -m bench.torch_layer", description=__doc__, formatter_class=formatter).parse_args()
    results = {workload: isolated(compare, workload) for workload in WORKLOADS}
    targets = [target(f"{each.label()}: times faster", lead(found), LEAST_RATIO) for each, found in results.items()]
    print(report(results, versions()), "\n".join(targets), sep="\n\n")


if __name__ == "__main__":
    main()
