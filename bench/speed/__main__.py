"""Time jaxsqp beside its peers, and print Markdown tables. Compilation is timed by `compile` and `libraries`."""

import argparse
import sys
from pathlib import Path

from bench.common import IMAGES, RESULTS, environment
from bench.speed import (
    arm,
    closed_loop,
    controller,
    exported,
    first_solve,
    gpu,
    gradient,
    heavy,
    lanes,
    large,
    latency,
    libraries,
    scaling,
    statement,
    stiff,
    throughput,
    trajectories,
)
from bench.speed.isolation import CAN_PIN, available_cores
from bench.speed.measure import JUDGED_ROWS, Options
from bench.yardstick.workloads import WORKLOADS

SECTIONS = {
    "vmap": throughput.under_vmap,
    "compile": first_solve.first_solves,
    "libraries": libraries.first_solves,
    "batch": throughput.in_batch,
    "peers": throughput.against_python_peers,
    "latency": latency.single_solves,
    "warm": closed_loop.warm_starts,
    "gradient": gradient.gradients,
    "million": scaling.million_starts,
    "lanes": lanes.lane_use,
    "size": scaling.problem_size,
    "large": large.large_arrays,
    "memory": large.memory_kept,
    "control": trajectories.cold_solves,
    "heavy": heavy.heavy_models,
    "horizon": trajectories.horizons,
    "reentry": statement.reentry,
    "whole": statement.horizons,
    "stiff": stiff.reactors,
    "fleet": trajectories.batches,
    "loop": controller.warm_steps,
    "realtime": controller.real_time,
    "arm": arm.real_time,
    "source": exported.source_against_object,
}


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m bench.speed",
        description=__doc__,
        epilog="sections:\n" + "\n".join(f"  {name:9}{section.__doc__}" for name, section in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="section", help="default: all")
    add("--workloads", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    add("--rows", type=int, default=Options.rows, help="rows in a batch; mpc takes one 32nd of them")
    add("--cores", type=int, default=min(Options.cores, available_cores()), help="cores for batch and million")
    add("--repeats", type=int, default=Options.repeats, help="the most timings, within 2 s, to take the best of")
    add("--time-limit", type=float, default=Options.time_limit, help="seconds for one timed call")
    add("--device", choices=["cpu", "gpu"], default="cpu", help="gpu sweeps batch size and dtype instead")
    add("--baseline", type=Path, help="an older checkout, for arm, compile, heavy, libraries, latency, large, memory")
    add("--output", type=Path, default=IMAGES, help="folder of the plots")
    return parser


def main() -> None:
    parser = command_line()
    given = parser.parse_args()
    if unknown := [name for name in given.sections if name not in SECTIONS]:
        parser.error(f"no section named {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if not 1 <= given.cores <= available_cores():
        parser.error(f"--cores must be from 1 to the {available_cores()} available")
    if not 1 <= given.rows <= JUDGED_ROWS:
        parser.error(f"--rows must be from 1 to {JUDGED_ROWS}, so that every row is judged")
    if given.repeats < 1 or given.time_limit <= 0:
        parser.error("--repeats and --time-limit must be positive")
    if given.baseline and not (given.baseline / "jaxsqp" / "__init__.py").exists():
        parser.error(f"--baseline must be a checkout of jaxsqp, but {given.baseline} has no jaxsqp/__init__.py")
    options = Options(tuple(given.workloads), given.rows, given.cores, given.repeats, given.time_limit, given.baseline)

    if given.device == "gpu":
        if given.sections:
            parser.error("--device gpu is one sweep, and takes no section")
        if (name := gpu.find_gpu()) is None:
            sys.exit("JAX finds no GPU, so nothing was measured. Install JAX for your GPU, or omit --device gpu.")
        sections = {"gpu": lambda options, images: gpu.sweep(name, options, images)}
    else:
        sections = {name: SECTIONS[name] for name in given.sections or SECTIONS}

    folder = RESULTS / "speed"
    folder.mkdir(parents=True, exist_ok=True)
    print(environment())
    if not CAN_PIN:
        print("This system cannot pin a process to cores, so threads may be unequal.")
    for label, section in sections.items():
        text = section(options, given.output)
        print(f"\n{text}", flush=True)
        (folder / f"{label}.md").write_text(f"{text}\n\n{environment()}\n")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
