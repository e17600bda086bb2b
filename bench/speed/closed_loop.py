"""Time a step of `mpc` in a closed loop, with and without warm starts.

A cold controller finds other local minima, and so drives elsewhere. For both to solve the same problems, the
steps of the warm loops are recorded, and then solved again each way.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.speed.isolation import Failed, isolated
from bench.speed.measure import Measurement, Options, best_time, judged
from bench.speed.report import Results, section, speedup, target
from bench.speed.solvers import problem_arguments
from bench.yardstick.judge import SEED
from bench.yardstick.workloads import jax_ops, mpc

HORIZON = 10
LOOPS, STEPS = 8, 15
DISTURBANCES = {"undisturbed": 0.0, "disturbed": 0.01}
ARRIVED = 0.3  # The distance that one step can cover.


def resting_plan(pose: jax.Array) -> jax.Array:
    """The workload's own start: stay at the pose."""
    return jnp.concatenate([jnp.repeat(pose, HORIZON), jnp.zeros(2 * HORIZON)])


def shifted(plan: jax.Array) -> jax.Array:
    """The plan one step on, its last entries repeated."""
    series = plan.reshape(5, HORIZON)
    return jnp.hstack([series[:, 1:], series[:, -1:]]).ravel()


def run(options: Options) -> Results:
    """For each kind of step, warm and cold solves. A loop's first step is left out, as it is cold either way."""
    import jaxsqp

    workload, generator = mpc(jax_ops(), HORIZON), np.random.default_rng(SEED)
    arguments, origins = problem_arguments(workload), workload.draw(generator, LOOPS)[1]
    noise = generator.normal(size=(LOOPS, STEPS + 1, 3))
    blank = jaxsqp.cold_start(workload.f, resting_plan(origins[0]), (origins[0],), **arguments)

    def solve(pose: jax.Array, plan: jax.Array, warm_start: Any) -> Any:
        return jaxsqp.minimize(workload.f, plan, (pose,), warm_start=warm_start, **arguments)

    def step(start: tuple, disturbance: jax.Array) -> tuple[tuple, tuple]:
        result = solve(*start)
        return (result.x.reshape(5, HORIZON)[:3, 0] + disturbance, shifted(result.x), result.warm_start), start

    @jax.jit
    @jax.vmap
    def record(origin: jax.Array, disturbances: jax.Array) -> tuple:
        return jax.lax.scan(step, (origin, resting_plan(origin), blank), disturbances)[1]

    @partial(jax.jit, static_argnums=0)
    def replay(way: Callable, starts: tuple, chosen: jax.Array) -> jax.Array:
        def one(row: tuple) -> jax.Array:
            wanted, pose, plan, warm_start = row
            return jax.lax.cond(wanted, lambda: way(pose, plan, warm_start).x, lambda: plan)

        return jax.lax.map(one, (chosen, *starts))

    def timed(way: Callable, starts: tuple, chosen: np.ndarray) -> Measurement:
        replay(way, starts, chosen).block_until_ready()
        seconds, plans = best_time(lambda: np.asarray(replay(way, starts, chosen)), options)
        return Measurement(seconds / chosen.sum(), judged(workload, plans[chosen], np.asarray(starts[0])[chosen]))

    results = {}
    for name, size in DISTURBANCES.items():
        warm = jax.tree.map(lambda leaf: jnp.concatenate(leaf[:, 1:]), record(origins, size * noise))
        poses = warm[0]
        cold = poses, jax.vmap(resting_plan)(poses), jax.tree.map(jnp.zeros_like, warm[2])
        under_way = np.linalg.norm(poses[:, :2], axis=1) > ARRIVED
        ways = {"warm": (solve, warm), "cold": (solve, cold)}
        for part, chosen in (("every step", np.ones_like(under_way)), ("under way", under_way)):
            results[f"{name}, {part}"] = {label: timed(*way, chosen) for label, way in ways.items()}
    return results


def warm_starts(options: Options, images: Path) -> str:
    """A step of a closed `mpc` loop, warm against cold."""
    try:
        results = isolated(run, options)
    except Failed as error:
        failed = Measurement(failure=str(error) or "time limit")
        results = {"every step": {"warm": failed, "cold": failed}}
    targets = [
        target(f"Times faster than cold, {name}", speedup(found["warm"], found["cold"]), at_least=2)
        for name, found in results.items()
        if name.endswith("every step")
    ]
    return section(f"{LOOPS} closed loops of {STEPS} steps, on one core", results, targets, "Steps")
