"""Time the gradient of a loss on the solutions of a batch, against the solves alone."""

import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.common import table
from bench.speed.isolation import Failed, isolated
from bench.speed.measure import SOLVED_SHARE, Options, best_time, judged
from bench.speed.report import number, target
from bench.speed.solvers import problem_arguments
from bench.yardstick.judge import SEED
from bench.yardstick.workloads import WORKLOADS, jax_ops

WITH_PARAMETERS = ("arm", "mpc")
MOST_RATIO = 1.5
ROUNDS = 3
DIFFERENCE_STEP, AGREEMENT = 1e-5, 1e-3


class Timing(NamedTuple):
    """Seconds a row; the share of rows solved; and the share whose gradient central differences confirm."""

    solve: float = math.nan
    gradient: float = math.nan
    solved: float = math.nan
    confirmed: float = math.nan
    failure: str = ""


def run(name: str, options: Options) -> Timing:
    import jaxsqp

    workload, generator = WORKLOADS[name](jax_ops()), np.random.default_rng(SEED)
    x0, p = jax.device_put(workload.draw(generator, options.rows_of(name)))
    arguments, aim = problem_arguments(workload), generator.normal(size=workload.n)

    def solve(start: jax.Array, parameters: jax.Array) -> jax.Array:
        return jaxsqp.minimize(workload.f, start, (parameters,), **arguments).x

    def losses(x: jax.Array) -> jax.Array:
        return jnp.sum((x - aim) ** 2, axis=1)

    def loss(starts: jax.Array, parameters: jax.Array) -> jax.Array:
        return losses(jax.vmap(solve)(starts, parameters)).sum()

    alone, both = (jax.jit(f).lower(x0, p).compile() for f in (jax.vmap(solve), jax.value_and_grad(loss, 1)))
    # Taken in turn, so that a slow spell of the machine falls on both.
    times = [
        [best_time(lambda f=f: jax.block_until_ready(f(x0, p)), options)[0] for f in (alone, both)]
        for _ in range(ROUNDS)
    ]
    x, direction = alone(x0, p), generator.normal(size=p.shape)
    slopes = np.sum(both(x0, p)[1] * direction, axis=1)
    # Starting from the solution keeps each row at its own local minimum.
    above, below = (losses(alone(x, p + sign * DIFFERENCE_STEP * direction)) for sign in (1, -1))
    agree = np.isclose(slopes, (above - below) / (2 * DIFFERENCE_STEP), rtol=AGREEMENT, atol=AGREEMENT)
    solved = np.isfinite(judged(workload, np.asarray(x), np.asarray(p)))
    return Timing(*np.min(times, axis=0) / len(p), solved.mean(), agree.mean())


def attempt(name: str, options: Options) -> Timing:
    try:
        return isolated(run, name, options)
    except Failed as error:
        return Timing(failure=str(error) or "time limit")


def gradients(options: Options, images: Path) -> str:
    """`value_and_grad` of a loss on x against the solve alone, under `vmap`."""
    rows, targets = [], []
    for name in (name for name in WITH_PARAMETERS if name in options.workloads):
        found = attempt(name, options)
        ratio, label = found.gradient / found.solve, f"{name} ({found.failure})" if found.failure else name
        shares = ["-" if found.failure else f"{share:.1%}" for share in (found.solved, found.confirmed)]
        rows.append([label, number(found.solve * 1e6), number(found.gradient * 1e6), number(ratio), *shares])
        targets.append(target(f"{name}, times the solve alone", ratio, at_most=MOST_RATIO))
        targets.append(target(f"{name}, gradients confirmed, in %", 100 * found.confirmed, at_least=100 * SOLVED_SHARE))
    header = ["Workload", "µs a solve", "µs with its gradient", "Ratio", "Solved", "Confirmed by differences"]
    return "\n\n".join(["## The gradient of a loss on x, on one core", table(header, rows), "\n".join(targets)])
