"""Time problems whose work is in large arrays, and measure the memory that compiled solvers keep."""

import gc
import math
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.common import table
from bench.speed.isolation import Failed, isolated, resident_megabytes
from bench.speed.measure import Options, best_time
from bench.speed.report import number, target

VARIABLES, OBSERVATIONS, FEATURES = 500, 500_000, 8
TURNS = 2
# Problems that warm the process up, and those that are then measured.
WARM_UP, DISTINCT = 3, 8


def dense(generator: np.random.Generator) -> dict[str, Any]:
    """A robust fit in which every variable meets every other, under curved equalities and bounds."""
    n, m = VARIABLES, VARIABLES // 5
    matrix, rows = (generator.normal(size=(count, n)) / n**0.5 for count in (n, m))
    return {
        "fun": lambda x, matrix, aim, rows: jnp.sum(jnp.logaddexp(matrix @ x - aim, aim - matrix @ x)) + 0.1 * x @ x,
        "x0": np.zeros(n),
        "args": jax.device_put((matrix, generator.normal(size=n), rows)),
        "eq": lambda x, matrix, aim, rows: rows @ x + 0.1 * x[:m] ** 2 - 0.3,
        "bounds": (-1, 1),
    }


def likelihood(generator: np.random.Generator) -> dict[str, Any]:
    """A logistic regression with its weights in a ball."""
    features = generator.normal(size=(OBSERVATIONS, FEATURES))
    labels = 1.0 * (generator.logistic(size=OBSERVATIONS) < features @ generator.normal(size=FEATURES))
    return {
        "fun": lambda w, features, labels: jnp.mean(jnp.logaddexp(0, features @ w) - labels * (features @ w)),
        "x0": np.zeros(FEATURES),
        "args": jax.device_put((features, labels)),
        "ineq": lambda w, *_: w @ w - 2,
    }


PROBLEMS = {f"dense, {VARIABLES} variables": dense, f"likelihood, {OBSERVATIONS:,} rows": likelihood}


def seconds(build: Callable[..., dict[str, Any]], options: Options) -> float:
    import jaxsqp

    solve = partial(jaxsqp.minimize, **build(np.random.default_rng(0)))
    return best_time(lambda: solve().x.block_until_ready(), options)[0] if solve().success else math.nan


def attempt(function: Callable[..., Any], *arguments: Any, **placing: Any) -> Any:
    try:
        return isolated(function, *arguments, **placing)
    except Failed:
        return math.nan


def sources(options: Options) -> dict[str, Path | None]:
    return {"jaxsqp": None} | ({"baseline": options.baseline} if options.baseline else {})


def large_arrays(options: Options, images: Path) -> str:
    """A dense problem and a long likelihood, against the baseline."""
    rows, targets, versions = [], [], sources(options)
    for name, build in PROBLEMS.items():
        timed = partial(attempt, seconds, build, options, cores=options.cores)
        best = np.min([[timed(source=source) for source in versions.values()] for _ in range(TURNS)], axis=0)
        rows.append([name, *(number(each * 1e3) for each in best)])
        targets += [target(f"{name}, times faster than the baseline", each / best[0], at_least=1) for each in best[1:]]
    header = ["Problem", *(f"{version}, ms a solve" for version in versions)]
    return "\n\n".join([f"## Large arrays, on {options.cores} cores", table(header, rows), "\n".join(targets)])


def growth(keep: bool) -> float:
    """The megabytes that the process grows by for each distinct problem, with or without its solver."""
    import jaxsqp

    # The cache of solvers is private, and lies elsewhere in each version.
    models = sys.modules.get("jaxsqp.model.cache")
    solvers = models.model_of if models else sys.modules[jaxsqp.minimize.__module__].compiled
    marks = []
    for k in range(WARM_UP + DISTINCT):
        jaxsqp.minimize(lambda x, k=k: jnp.sum((x - k) ** 4), np.ones(4), eq=lambda x: x @ x - 4, bounds=(-5, 5))
        if not keep:
            solvers.cache_clear()
        gc.collect()
        marks.append(resident_megabytes())
    return (marks[-1] - marks[WARM_UP - 1]) / DISTINCT


def memory_kept(options: Options, images: Path) -> str:
    """The memory that each distinct problem keeps, with its solver and once that is dropped."""
    rows = [
        [version, *(number(attempt(growth, keep, source=source)) for keep in (True, False))]
        for version, source in sources(options).items()
    ]
    return "## Memory for each distinct problem\n\n" + table(["Version", "MB with its solver", "MB after it"], rows)
