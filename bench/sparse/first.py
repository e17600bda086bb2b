"""First solves of the largest problems: their CPU time with tracing and compiling, and their process's peak memory."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.common import table
from bench.speed.isolation import isolated, peak_megabytes
from bench.speed.report import number
from bench.yardstick.case import Case
from bench.yardstick.heating import heating

SIDE, LENGTH = 300, 10**6
GRID, CHAIN = f"heating on a grid of {SIDE}², {2 * SIDE**2:,} variables", f"a chain of {LENGTH:,} variables"


class First(NamedTuple):
    """`again` is the time of a second solve, and for IPOPT that of the first without building CasADi's derivatives."""

    success: bool
    fun: float
    seconds: float
    again: float
    megabytes: float


def chain(size: int) -> Case:
    """A noisy wave, smoothed within limits on its height and its rise."""
    seen = np.sin(np.arange(size) / 50) + 0.3 * np.random.default_rng(0).normal(size=size)

    def misfit(x: jax.Array) -> jax.Array:
        return jnp.sum((x - seen) ** 2) + jnp.sum(jnp.diff(x) ** 4)

    return Case("chain", misfit, None, lambda x: jnp.diff(x) - 0.1, *np.outer([0, -0.9, 0.9], np.ones(size)))


def by_jaxsqp(build: Any, *sizes: int) -> First:
    import jaxsqp  # Not before, since it may come from another checkout.

    case, times, peaks = build(*sizes), [], []
    for _ in range(2):
        began = time.process_time()
        result = jaxsqp.minimize(case.f, case.x0, eq=case.eq, ineq=case.ineq, bounds=(case.lo, case.hi))
        jax.block_until_ready(result)
        times.append(time.process_time() - began)
        peaks.append(peak_megabytes())
    return First(bool(result.success), float(result.fun), seconds=times[0], again=times[1], megabytes=peaks[0])


def by_ipopt(build: Any, *sizes: int) -> First:
    from bench.yardstick import twin

    case, began = build(*sizes), time.process_time()
    answer = twin.ipopt(case, seconds=200.0)(case.x0)
    seconds = time.process_time() - began
    return First(answer.success, float(case.f(answer.x)), seconds, again=answer.seconds, megabytes=peak_megabytes())


def measure(baseline: Path | None = None) -> dict[tuple[str, str], First]:
    """By the problem and the solver. `baseline` is another checkout of jaxsqp, which gets the chain too."""
    found = {
        (GRID, "jaxsqp"): isolated(by_jaxsqp, heating, SIDE, 2),
        (GRID, "IPOPT"): isolated(by_ipopt, heating, SIDE, 2),
        (CHAIN, "jaxsqp"): isolated(by_jaxsqp, chain, LENGTH),
    }
    if baseline is not None:
        found[CHAIN, "the baseline"] = isolated(by_jaxsqp, chain, LENGTH, source=baseline)
    return found


def report(found: dict[tuple[str, str], First]) -> str:
    rows = []
    for names, (success, fun, seconds, again, megabytes) in found.items():
        objective = f"{fun:.6g}" if success else "not solved"
        later = "" if names[0] == GRID else number(again)  # `grids.py` reports the grid's.
        rows.append([*names, objective, number(seconds), later, f"{megabytes / 1e3:.2f}"])
    return table(["Problem", "Solver", "Objective", "First solve, s", "Without compiling, s", "Peak, GB"], rows, 2)
