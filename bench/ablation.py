"""Switch off each heuristic of the interior-point method in turn, and count what that loses.

A problem is compiled once. Each heuristic is a function, which is replaced by one that chooses at run time between it
and its absence. A run counts as solved if it reports success; the other benchmarks judge whether it may.
"""

import argparse
import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from bench.common import table
from bench.speed.isolation import isolated
from bench.yardstick import cutest, judge, power
from bench.yardstick.case import Case
from jaxsqp.arrays import choose
from jaxsqp.compiler import machine
from jaxsqp.methods.interior_point import acceptance, direction, finish, newton, saddle, safeguards

MAX_ITER = 300
# An objective is higher than another if by more than this share.
HIGHER = 1e-5
# An answer is coarser than another if its complementarity is this many times theirs, and above the second value.
COARSER, EXACT = 3, 1e-12
# So many problems share a process.
CHUNK = {"small": 10, "large": 3, "networks": 3}


def never(*_: Any) -> Any:
    return False


# Each heuristic's module and function, and what stands for it when it is off.
HEURISTICS: list[tuple[Any, str, Callable[..., Any]]] = [
    (safeguards, "holds_barrier", never),
    (safeguards, "waits_for_convexity", never),
    (safeguards, "lowers_barrier_linearly", never),
    (safeguards, "raises_barrier", never),
    (safeguards, "rises_too_far", never),
    (safeguards, "slack_follows_row", never),
    (safeguards, "drops_multipliers", never),
    (safeguards, "with_new_row_sizes", lambda problem, state: state),
    (saddle, "may_be_saddle", never),
    (finish, "watch", lambda before, new, info, early: early),
    # These are the paper's own.
    (acceptance, "may_correct", never),
    (acceptance, "is_negligible", never),
    (direction, "linear_damping", lambda box, barrier: jnp.zeros_like(barrier)),
    (newton, "near_central_path", lambda dual, central: dual),
]
# The number of the heuristic that is off, while a step is traced. With none off it is -1.
_switch: list[Any] = []


class Run(NamedTuple):
    success: bool
    iterations: int
    fun: float
    complementarity: float


@dataclasses.dataclass(frozen=True)
class Switchable(jaxsqp.InteriorPoint):
    """It reads the number of the heuristic that is off from the problem's only argument."""

    def step(self, problem: Any, state: Any) -> Any:
        _switch[:] = problem.functions.parameters.args
        return super().step(problem, state)


def make_switchable() -> None:
    def switchable(number: int, on: Callable[..., Any], off: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args: choose(_switch[0] == number, off(*args), on(*args))

    for number, (module, name, off) in enumerate(HEURISTICS):
        setattr(module, name, switchable(number, getattr(module, name), off))


def runs_of(case: Case, starts: np.ndarray) -> list[list[Run]]:
    """For each start, the run with all heuristics and then one without each."""

    def ignoring_switch(function: Callable[..., Any] | None) -> Callable[..., Any] | None:
        return function and (lambda x, _: function(x))

    @jax.jit
    def solve(x0: jax.Array, switch: jax.Array) -> tuple[jax.Array, ...]:
        f, eq, ineq = map(ignoring_switch, (case.f, case.eq, case.ineq))
        limits = {"eq": eq, "ineq": ineq, "bounds": (case.lo, case.hi)}
        result = jaxsqp.minimize(f, x0, (switch,), **limits, method=Switchable(), max_iter=MAX_ITER)
        return result.success, result.stats.n_iter, result.fun, result.residuals.complementarity

    switches = np.arange(-1, len(HEURISTICS))
    return [[Run(*(value.item() for value in solve(x0, switch))) for switch in switches] for x0 in starts]


def measure(section: str, problems: list[tuple[Any, ...]]) -> list[list[Run]]:
    make_switchable()
    if section == "small":
        machine.LEVEL = 0  # Nearly all of their time is compiling.
    found = []
    for problem in problems:
        case = power.load(*problem) if section == "networks" else cutest.load(*problem)
        runs = runs_of(case, judge.starts(case) if section == "small" else case.x0[None])
        for row in runs:
            counts = (f"{run.iterations}{'' if run.success else '!'}" for run in row)
            print(problem[section == "networks"], *counts, file=sys.stderr, flush=True)
        found += runs
    return found


def summary(found: list[list[Run]]) -> str:
    rows = []
    for number, (_, name, _) in enumerate(HEURISTICS, 1):
        pairs = [(runs[0], runs[number]) for runs in found]
        both = [(on, off) for on, off in pairs if on.success and off.success]
        lost = sum(on.success and not off.success for on, off in pairs)
        gained = sum(off.success and not on.success for on, off in pairs)
        higher = sum(off.fun > on.fun + HIGHER * max(1, abs(on.fun)) for on, off in both)
        lower = sum(on.fun > off.fun + HIGHER * max(1, abs(on.fun)) for on, off in both)
        coarser = sum(off.complementarity > COARSER * on.complementarity + EXACT for on, off in both)
        ratio = np.exp(np.mean([np.log((off.iterations + 1) / (on.iterations + 1)) for on, off in both]))
        rows.append([f"`{name}`", lost, gained, higher, lower, coarser, f"{ratio:.3f}"])
    heads = ["Without", "Lost", "Gained", "Ends higher", "Ends lower", "Ends coarser", "Iterations, as a ratio"]
    solved = sum(runs[0].success for runs in found)
    return f"With all of them, {solved} of {len(found)} are solved.\n\n{table(heads, rows)}"


def problems_of(section: str, options: argparse.Namespace) -> dict[str, tuple[Any, ...]]:
    if section == "small":
        return {name: (name,) for names in cutest.SETS.values() for name in names}
    if section == "large":
        return {name: (name, *row["sizes"]) for name, row in json.loads(options.large.read_text()).items()}
    return {name: (options.data / "pglib", name) for name in power.buses(options.data / "pglib")}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.ablation", description=__doc__)
    parser.add_argument("sections", nargs="+", choices=CHUNK)
    parser.add_argument("--large", type=Path, help="as for bench.sparse")
    parser.add_argument("--data", type=Path, help="as for bench.sparse")
    parser.add_argument("--only", nargs="+", help="the names of the problems to run")
    options = parser.parse_args()
    for section, needed in (("large", "large"), ("networks", "data")):
        if section in options.sections and getattr(options, needed) is None:
            parser.error(f"{section} needs --{needed}")
    for section in options.sections:
        named = problems_of(section, options)
        problems = [problem for name, problem in named.items() if options.only is None or name in options.only]
        chunks = [problems[start : start + CHUNK[section]] for start in range(0, len(problems), CHUNK[section])]
        found = [runs for chunk in chunks for runs in isolated(measure, section, chunk)]
        print(f"## {section}\n\n{summary(found)}\n", flush=True)


if __name__ == "__main__":
    main()
