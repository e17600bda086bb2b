"""Real-time iterations on a robot arm, with `control.Squares` and without, and those of an older checkout."""

import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from bench.common import table
from bench.speed.controller import DISTURBANCE, best_of_three
from bench.speed.isolation import isolated
from bench.speed.measure import Options
from bench.speed.report import number, target
from bench.yardstick import heavy
from bench.yardstick.judge import SEED

STEPS, DT = 80, 0.025
# An older checkout may compile for minutes.
BASELINE_SECONDS = 900.0
SQUARES, EXACT, BASELINE = "`Squares`", "A plain cost", "A plain cost, in the last release"


class Steps(NamedTuple):
    """The seconds of the median step, the closed loop's cost, and the seconds of the first step, which compiles."""

    median: float
    cost: float
    first: float


def first_memory() -> bytes:
    """Pickled, so that a process can receive it before it has chosen which checkout to import."""
    from jaxsqp import control

    model = heavy.arm()
    memory = control.Controller(heavy.problem(model), 1).init(model.start, (model.weights,))
    assert memory.failures == 0
    return pickle.dumps(jax.device_get(memory))


def closed_loop(with_squares: bool, pickled: bytes) -> Steps:
    from jaxsqp import control

    model, m = heavy.arm(), heavy.maths("jax")
    controller, args = control.Controller(heavy.problem(model, with_squares), 1), (model.weights,)
    memory, state, cost, cases = jax.device_put(pickle.loads(pickled)), model.start, 0.0, []
    began = time.process_time()
    jax.block_until_ready(controller.step(memory, state, args))
    first = time.process_time() - began

    plant = jax.jit(lambda state, action: model.step(state, action, model.weights, m))
    for noise in np.random.default_rng(SEED).normal(size=(STEPS, state.size)):
        cases.append((memory, state, args))
        action, memory, _ = controller.step(*cases[-1])
        assert memory.failures == 0
        cost += model.cost(state, np.asarray(action), heavy.maths("numpy"))
        state = np.asarray(plant(state, action)) + DISTURBANCE * DT * noise
    return Steps(float(np.median(best_of_three({"step": (controller, cases)})["step"])), float(cost), first)


def measure(baseline: Path | None, once: Callable[..., Any] = lambda _, call: call()) -> dict[str, Steps]:
    """Each in a new process, from the same memory and with the same disturbances. `once` may keep each result."""
    memory = once("memory", lambda: isolated(first_memory))
    found = {
        SQUARES: once(SQUARES, lambda: isolated(closed_loop, True, memory)),
        EXACT: once(EXACT, lambda: isolated(closed_loop, False, memory)),
    }
    if baseline is not None:
        found[BASELINE] = once(
            BASELINE, lambda: isolated(closed_loop, False, memory, source=baseline, seconds=BASELINE_SECONDS)
        )
    return found


def report(found: dict[str, Steps]) -> str:
    ours = found[SQUARES].median
    rows = [
        [name, number(1e3 * each.median), number(each.median / ours), f"{each.cost:.4f}", number(each.first)]
        for name, each in found.items()
    ]
    return table(["Cost", "Median step, ms", "Times as long", "Closed-loop cost", "First step, s"], rows)


def real_time(options: Options, images: Path) -> str:
    """Real-time iterations on an arm of seven joints, with Squares and without, against the baseline's."""
    found = measure(options.baseline)
    text = f"## A loop of {STEPS} steps of an arm, on one core\n\n{report(found)}"
    if BASELINE not in found:
        return text
    ratio = found[BASELINE].median / found[SQUARES].median
    return f"{text}\n\n{target('Times faster than the baseline, with Squares', ratio, at_least=5)}"
