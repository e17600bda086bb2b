"""Pose graphs and bundle adjustment, beside GTSAM: `python -m bench.sparse_fits [problems]`. Times are CPU times."""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxsqp
from bench.common import table
from bench.fits import cpu_time
from bench.speed.isolation import isolated
from bench.yardstick import bundles

REPEATS = 3
# GTSAM's default of 1e-5 stops it at a higher cost.
PEER_TOLERANCE = 1e-10
# Each problem's builder, in `graphs` or `bundles`, and its arguments.
PROBLEMS = {
    "3,000 poses in a plane": ("plane", 3000),
    "10,000 poses in a plane": ("plane", 10_000),
    "2,500 poses on a sphere": ("sphere", 2500),
    "30 cameras and 4,000 points": ("bundle", 30, 4000),
}


class Solve(NamedTuple):
    """The cost is that of our residuals, at either solver's answer."""

    seconds: float
    iterations: int
    cost: float


class Run(NamedTuple):
    """`first` is the time of our call that compiles, and `of_errors` what all the standard errors add to a solve."""

    n_variables: int
    ours: Solve
    success: bool
    first: float
    of_errors: float
    peer: Solve


def _build(kind: str, *sizes: int) -> Any:
    from bench.yardstick import graphs

    return graphs.of_bundle(bundles.bundle(*sizes)) if kind == "bundle" else getattr(graphs, kind)(*sizes)


def _by_gtsam(graph: Any, cost: Callable[[Any], Any]) -> Solve:
    import gtsam

    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(PEER_TOLERANCE)

    def solve() -> tuple[Any, int]:
        solver = gtsam.LevenbergMarquardtOptimizer(graph.factors, graph.values, options)
        return solver.optimize(), solver.iterations()

    seconds, (values, iterations) = cpu_time(solve, 2)
    return Solve(seconds, iterations, float(cost(graph.as_x(values))))


def run(kind: str, *sizes: int) -> Run:
    graph = _build(kind, *sizes)
    cost = jax.jit(lambda x: (ravel_pytree(graph.residual(x))[0] ** 2).sum() / 2)
    solve = functools.partial(jaxsqp.least_squares, graph.residual, graph.x0)
    (first, _), (seconds, fit) = cpu_time(solve, 1), cpu_time(solve, REPEATS)
    with_errors, errors = cpu_time(lambda: solve(covariance="diagonal").standard_errors, REPEATS + 1)
    assert not np.isnan(ravel_pytree(errors)[0]).any()
    return Run(
        n_variables=sum(leaf.size for leaf in jax.tree.leaves(graph.x0)),
        ours=Solve(seconds, int(fit.stats.n_iter), float(cost(fit.x))),
        success=bool(fit.success),
        first=first,
        of_errors=with_errors - seconds,
        peer=_by_gtsam(graph, cost),
    )


def report(runs: dict[str, Run]) -> str:
    rows = [
        [
            name + " (failed)" * (not each.success),
            f"{each.n_variables:,}",
            f"{each.ours.seconds:.2f} s, {each.ours.iterations} steps",
            f"{each.peer.seconds:.2f} s, {each.peer.iterations} steps",
            f"{each.ours.cost / each.peer.cost:.6f}",
            f"{each.of_errors:.2f} s",
            f"{each.first:.1f} s",
        ]
        for name, each in runs.items()
    ]
    return table(["", "Variables", "jaxsqp", "GTSAM", "Cost over GTSAM's", "All standard errors", "First solve"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="such as plane:500, sphere:900 or bundle:20:1000")
    asked = {text: text.split(":") for text in parser.parse_args().problems}
    problems = {text: (kind, *map(int, sizes)) for text, (kind, *sizes) in asked.items()} or PROBLEMS
    if unknown := {kind for kind, *_ in problems.values()} - {kind for kind, *_ in PROBLEMS.values()}:
        parser.error(f"there is no problem {unknown.pop()!r}")
    print(report({name: isolated(run, *problem) for name, problem in problems.items()}))


if __name__ == "__main__":
    main()
