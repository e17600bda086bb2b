"""Exported C, built by `gcc -O2`, against the object file that is made for this CPU."""

import functools
import re
import resource
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench.common import table
from bench.speed.isolation import isolated
from bench.speed.measure import Options
from bench.speed.report import number, target
from bench.yardstick.control import Plant, cartpole, quadrotor, staged_problem, unicycle
from bench.yardstick.judge import SEED
from bench.yardstick.workloads import WORKLOADS, jax_ops

STEPS, ROWS, TURNS = 30, 64, 5
# The object file, then the C for any CPU of this kind, then the C for this CPU. Each has gcc's options.
BUILDS = {"object": (), "plain": ("-std=c99", "-O2"), "native": ("-O2", "-march=native")}

# It calls the function on each input that it reads, again and again, and prints the least mean time of a call.
_MAIN = """
#include <stdio.h>
#include <time.h>
#include "timed.h"

static unsigned char workspace[TIMED_WORKSPACE_BYTES];
static timed_inputs in[64];
static timed_outputs out;

int main(void) {
    const size_t count = fread(in, sizeof *in, 64, stdin);
    double best = 1e9, total = 0;
    int iterations = 0;
    while (total < 0.1) {
        const clock_t start = clock();
        iterations = 0;
        for (size_t k = 0; k < count; k++) {
            timed(&in[k], &out, workspace);
            iterations += out.n_iter;
        }
        const double seconds = (double)(clock() - start) / CLOCKS_PER_SEC;
        best = seconds < best ? seconds : best;
        total += seconds;
    }
    printf("%g %d\\n", best / count, iterations);
    return 0;
}
"""

# A function to export, and its arguments in each of several calls.
Case = tuple[Callable[..., Any], list[tuple[Any, ...]]]


def _driven(steps: int, dt: float, rate: Callable[..., Any], states: int, controls: int) -> Plant:
    """A plant that is brought to rest by bounded controls. Its rate is a function of JAX's arrays."""
    return Plant(
        steps,
        dt,
        rate=lambda x, u, _: list(rate(jnp.stack(x), jnp.stack(u))),
        running=lambda x, u: x @ x + 0.1 * u @ u,
        final=lambda x: x @ x,
        state_limit=[np.inf] * states,
        control_bounds=(-2.0, 2.0),
        rest=[0.0] * controls,
        draw=lambda generator, count: generator.uniform(-0.5, 0.5, (count, states)),
    )


def _network() -> Plant:
    """Its rate is a random network with two hidden layers of 32 units."""
    generator = np.random.default_rng(SEED)
    first, second, last = (generator.normal(size=shape) / shape[1] ** 0.5 for shape in ((32, 5), (32, 32), (4, 32)))
    return _driven(20, 0.1, lambda x, u: last @ jnp.tanh(second @ jnp.tanh(first @ jnp.append(x, u))), 4, 1)


def _loop(plant: Plant, iterations: int | None = None) -> Case:
    """The steps of a closed loop with disturbances."""
    from jaxsqp import control

    controller, generator = control.Controller(staged_problem(plant), iterations), np.random.default_rng(SEED)

    def act(memory: Any, state: Any) -> dict[str, Any]:
        action, memory, result = controller.step(memory, state)
        return {"action": action, "memory": memory, "n_iter": result.stats.n_iter}

    state, calls = jnp.asarray(plant.draw(generator, 1)[0]), []
    memory = controller.init(state)
    for noise in generator.normal(size=(STEPS, state.size)):
        calls.append((memory, state))
        found = act(memory, state)
        following = plant.advance(list(np.asarray(state)), list(np.asarray(found["action"])), np)
        memory, state = found["memory"], jnp.asarray(np.array(following) + 0.1 * plant.dt * noise)
    return act, calls


def _solves(name: str) -> Case:
    import jaxsqp

    problem = WORKLOADS[name](jax_ops())

    def solve(start: Any, parameters: Any) -> dict[str, Any]:
        options = {"eq": problem.eq, "ineq": problem.ineq, "bounds": (problem.lo, problem.hi)}
        result = jaxsqp.minimize(problem.f, start, (parameters,), **options)
        return {"x": result.x, "n_iter": result.stats.n_iter}

    return solve, list(zip(*problem.draw(np.random.default_rng(SEED), ROWS), strict=True))


# Each with whether it is in float64.
CASES: dict[str, tuple[Callable[[], Case], bool]] = {
    "`hs71`, a solve": (functools.partial(_solves, "hs71"), True),
    "`arm`, a solve": (functools.partial(_solves, "arm"), True),
    "`mpc`, a solve": (functools.partial(_solves, "mpc"), True),
    "Unicycle, 20 steps": (lambda: _loop(unicycle(20)), True),
    "The same in float32": (lambda: _loop(unicycle(20)), False),
    "Cart and pole, 50 steps, `iterations=1`": (lambda: _loop(cartpole(50), 1), True),
    "Quadrotor, 20 steps": (lambda: _loop(quadrotor(20)), True),
    "A network as the model, 20 steps": (lambda: _loop(_network()), True),
}


class Figures(NamedTuple):
    """`seconds` are those of a call, and `iterations` those of all calls, each for the three `BUILDS`.

    The others are for the plain C: its code and constants, its workspace and its stack, in bytes, and the time of gcc.
    """

    seconds: list[float]
    iterations: list[float]
    code: int
    workspace: int
    stack: int
    building: float


def deepest_stack(graph: str) -> int:
    """The bytes along the longest chain of calls, from the file that gcc writes for -fcallgraph-info=su."""
    frames = {name: int(size) for name, size in re.findall(r'node: { title: "(.*?)" label: .*?(\d+) bytes', graph)}
    calls = set(re.findall(r'sourcename: "(.*?)" targetname: "(.*?)"', graph))

    @functools.cache
    def depth(name: str) -> int:
        return frames.get(name, 0) + max((depth(callee) for caller, callee in calls if caller == name), default=0)

    return max(map(depth, frames))


def _run(folder: Path, *command: str, given: bytes = b"") -> str:
    return subprocess.run(command, cwd=folder, input=given, capture_output=True, check=True).stdout.decode()


def measure(name: str) -> Figures:
    import jaxsqp
    from jaxsqp.api.c_header import struct_of

    build, is_double = CASES[name]
    jax.config.update("jax_enable_x64", is_double)
    function, calls = build()
    inputs = b"".join(struct_of(call).pack(list(map(np.asarray, jax.tree.leaves(call)))) for call in calls)
    with tempfile.TemporaryDirectory() as root:
        folders, building = [Path(root, build) for build in BUILDS], {}
        for folder, options in zip(folders, BUILDS.values(), strict=True):
            folder.mkdir()
            jaxsqp.export(function, *calls[0], path=folder / "timed", source=bool(options))
            if options:
                before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
                _run(folder, "gcc", *options, "-fcallgraph-info=su", "-c", "timed.c")
                building[folder] = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
            (folder / "main.c").write_text(_MAIN)
            _run(folder, "gcc", "-O2", "main.c", "timed.o", "-lm", "-o", "main")
        turns = [[_run(folder, "./main", given=inputs).split() for folder in folders] for _ in range(TURNS)]
        seconds, iterations = np.array(turns, float).min(axis=0).T
        plain = Path(root, "plain")
        return Figures(
            seconds=seconds.tolist(),
            iterations=iterations.tolist(),
            code=int(_run(plain, "size", "timed.o").splitlines()[1].split()[3]),
            workspace=int(re.findall(r"WORKSPACE_BYTES (\d+)", (plain / "timed.h").read_text())[0]),
            stack=deepest_stack((plain / "timed.ci").read_text()),
            building=building[plain],
        )


def report(results: dict[str, Figures]) -> str:
    header = ["", "Object file, µs", "C, times as long", "For each iteration", "With `-march=native`"]
    header += ["Code, kB", "Workspace, kB", "Stack, kB", "gcc, s"]
    rows = []
    for name, found in results.items():
        (of_object, plain, native), sizes = found.seconds, (found.code, found.workspace, found.stack)
        ratios = plain / of_object, plain / of_object * found.iterations[0] / found.iterations[1], native / of_object
        figures = (1e6 * of_object, *ratios, *(size / 1e3 for size in sizes), found.building)
        rows.append([name, *map(number, figures)])
    return table(header, rows)


def source_against_object(options: Options, images: Path) -> str:
    """Exported C at gcc -O2, against the object file; and its code, workspace and stack."""
    results = {name: isolated(measure, name) for name in CASES}
    slowest = max(found.seconds[1] / found.seconds[0] for found in results.values())
    unequal = max(abs(found.iterations[1] / found.iterations[0] - 1) for found in results.values())
    targets = [
        target("Largest time of the C over the object file's", slowest, at_most=2),
        f"- Largest difference in their iterations, which comes of rounding: {unequal:.1%}",
    ]
    return f"## Exported C, on one core\n\n{report(results)}\n\n" + "\n".join(targets)
