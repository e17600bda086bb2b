"""Time a step of `mpc` in a closed loop, with and without warm starts."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.speed.isolation import Failed, TooSlow, isolated
from bench.speed.measure import Measurement, Options, best_time, judged
from bench.speed.report import section, speedup, target
from bench.speed.solvers import problem_arguments
from bench.yardstick.judge import SEED
from bench.yardstick.workloads import jax_ops, mpc

HORIZON = 10
LOOPS, STEPS = 8, 15
DISTURBANCE = 0.01  # Without one, the shifted plan would already be nearly the answer.


def resting_plan(pose: jax.Array) -> jax.Array:
    """The workload's own start: stay at the pose."""
    return jnp.concatenate([jnp.repeat(pose, HORIZON), jnp.zeros(2 * HORIZON)])


def shifted(plan: jax.Array) -> jax.Array:
    """The plan one step on, its last entries repeated."""
    series = plan.reshape(5, HORIZON)
    return jnp.hstack([series[:, 1:], series[:, -1:]]).ravel()


def run(keep_plan: bool, keep_warm_start: bool, options: Options) -> Measurement:
    """Several closed loops, each one `lax.scan`, that hand on what the flags say."""
    import jaxsqp

    workload, generator = mpc(jax_ops(), HORIZON), np.random.default_rng(SEED)
    arguments = problem_arguments(workload)

    def step(carry: tuple, disturbance: jax.Array) -> tuple[tuple, tuple]:
        pose, plan, warm_start = carry
        x0 = plan if keep_plan else resting_plan(pose)
        result = jaxsqp.minimize(workload.f, x0, (pose,), warm_start=warm_start, **arguments)
        reached = result.x.reshape(5, HORIZON)[:3, 0] + disturbance
        return (reached, shifted(result.x), result.warm_start if keep_warm_start else None), (result.x, pose)

    def loop(pose: jax.Array, disturbances: jax.Array) -> Any:
        plan = resting_plan(pose)
        cold = jaxsqp.cold_start(workload.f, plan, (pose,), **arguments) if keep_warm_start else None
        return jax.lax.scan(step, (pose, plan, cold), disturbances)[1]

    poses, disturbances = (
        workload.draw(generator, LOOPS)[1],
        generator.normal(0, DISTURBANCE, (LOOPS, STEPS, 3)),
    )
    inputs = jax.device_put(list(zip(poses, disturbances, strict=True)))
    compiled = jax.jit(loop).lower(*inputs[0]).compile()
    seconds, loops = best_time(lambda: [jax.block_until_ready(compiled(*each)) for each in inputs], options)
    plans, visited = map(np.concatenate, zip(*loops, strict=True))
    return Measurement(seconds / (LOOPS * STEPS), judged(workload, plans, visited))


def attempt(keep_plan: bool, keep_warm_start: bool, options: Options) -> Measurement:
    try:
        return isolated(run, keep_plan, keep_warm_start, options)
    except TooSlow:
        return Measurement(options.time_limit / (LOOPS * STEPS), failure="time limit")
    except Failed as error:
        return Measurement(failure=str(error))


def warm_starts(options: Options, images: Path) -> str:
    """A step of a closed `mpc` loop, warm against cold."""
    warm, cold = attempt(True, True, options), attempt(False, False, options)
    found = {
        "shifted plan and warm start": warm,
        "shifted plan alone": attempt(True, False, options),
        "cold": cold,
    }
    targets = [target("Times faster than cold", speedup(warm, cold), at_least=2)]
    return section(f"{LOOPS} closed loops of {STEPS} steps, on one core", {"mpc": found}, targets)
